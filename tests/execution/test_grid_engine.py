"""Against a real Grid Engine, which .ci/with-grid-engine starts in a private network namespace."""

import os
import subprocess

import pytest
from support import blocks_done, campaign, command, finish, start, store_bytes, wait_until

from lenssim.execution.clusters.job_keeper import grid_engine_queue

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        "LENSSIM_TEST_GRID_ENGINE" not in os.environ,
        reason="Grid Engine listens on every interface, so these run only under .ci/with-grid-engine",
    ),
]

RUN = ["run", "--lmax", 32, "--realizations", 240]


@pytest.fixture(autouse=True)
def empty_queue():
    """This Grid Engine is the tests' own."""
    yield
    subprocess.run(["qdel", "-u", "root"], capture_output=True)
    wait_until(lambda: not qstat(), interval=0.2)


def qstat():
    return subprocess.check_output(["qstat"], text=True)


def profile(tmp_path, text=""):
    (tmp_path / "p.toml").write_text(f'kind = "sge"\nmemory = "2GB"\ninterface = "lo"\nfolder = "logs"\n{text}')
    return ["--cluster", tmp_path / "p.toml", "--out", tmp_path / "store"]


def test_a_deleted_job_is_replaced(tmp_path, undisturbed):
    """The queue's own shell is csh, which could not run the script."""
    options = profile(tmp_path, 'cores = 2\ndirectives = ["-pe smp 2", "-l mem_free=1G"]')
    driver = start(*RUN, *options, cwd=tmp_path)
    wait_until(lambda: blocks_done(tmp_path / "store") or driver.poll() is not None)
    (job,) = grid_engine_queue()
    subprocess.run(["qdel", job], check=True)
    done = finish(driver)
    assert done.returncode == 0, done.stderr
    assert "Submitted 1 sge jobs, each with 2 workers" in done.stderr
    assert "is replaced" in done.stderr
    assert store_bytes(tmp_path / "store") == undisturbed(campaign(240))
    wait_until(lambda: not qstat(), timeout=30, interval=0.2)


def test_a_resource_that_the_site_lacks_is_explained(tmp_path):
    assert 'unknown resource "m_mem_free"' in command(*RUN, *profile(tmp_path), cwd=tmp_path, status=2).stderr


def test_a_job_that_cannot_start_counts_as_lost_and_one_that_waits_does_not(tmp_path):
    def submit(*options):
        return subprocess.check_output(["qsub", "-terse", "-b", "y", *options, "true"], text=True).strip()

    held, _ = submit("-h"), submit("-wd", tmp_path / "absent")
    wait_until(lambda: "Eqw" in qstat(), interval=0.2)
    assert grid_engine_queue() == {held}
