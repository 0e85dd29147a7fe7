"""Against a real Slurm and a real MPI, which .ci/with-slurm starts in a private network namespace."""

import os
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from distributed import Client
from support import ROOT, blocks_done, campaign, command, finish, start, store_bytes, wait_until

from lenssim.execution.clusters.job_keeper import slurm_queue

pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(
        "LENSSIM_TEST_CLUSTER" not in os.environ,
        reason="Slurm and MPI listen on every interface, so these run only under .ci/with-slurm",
    ),
]

RUN = ["run", "--lmax", 32, "--realizations", 240]
MPI = {
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_MCA_hwloc_base_binding_policy": "none",
    "OMPI_MCA_btl": "self,vader",
    "OMPI_MCA_oob_tcp_if_include": "lo",
}


@pytest.fixture(autouse=True)
def empty_queue():
    """This Slurm is the tests' own."""
    yield
    subprocess.run(["scancel", "--quiet", "--user=root"], check=True)
    wait_until(lambda: not jobs(), interval=0.2)


def jobs(*options):
    return subprocess.check_output(["squeue", "--noheader", "--format=%i", *options], text=True).split()


def slurm_profile(tmp_path, text=""):
    (tmp_path / "p.toml").write_text(f'kind = "slurm"\nmemory = "2GB"\ninterface = "lo"\nfolder = "logs"\n{text}')
    return ["--cluster", tmp_path / "p.toml", "--out", tmp_path / "store"]


def test_a_cancelled_job_is_replaced(tmp_path, undisturbed):
    driver = start(*RUN, *slurm_profile(tmp_path, "cores = 2"))
    wait_until(lambda: blocks_done(tmp_path / "store") or driver.poll() is not None)
    (job,), (key,) = jobs(), tmp_path.glob("logs/*/key.pem")
    subprocess.run(["scancel", job], check=True)
    assert (key.stat().st_mode & 0o777, key.parent.stat().st_mode & 0o777) == (0o600, 0o700)
    # Without the key, the scheduler turns a client away.
    log = "".join(path.read_text() for path in key.parent.glob("*.err"))
    address = log.split("Registered to:")[1].split()[0]
    assert address.startswith("tls://127.")
    with pytest.raises(OSError, match=r"Timed out|closed"):
        Client(address.replace("tls", "tcp"), timeout=1, set_as_default=False)
    done = finish(driver)
    assert done.returncode == 0, done.stderr
    assert "is replaced" in done.stderr
    assert not key.exists()
    assert store_bytes(tmp_path / "store") == undisturbed(campaign(240))
    assert not jobs("--states=PENDING,RUNNING")


def test_sigterm_releases_the_jobs(tmp_path):
    """The second job never finds room, and waits in the queue."""
    driver = start(*RUN, *slurm_profile(tmp_path, "cores = 5\njobs = 2"))
    wait_until(lambda: blocks_done(tmp_path / "store") or driver.poll() is not None)
    assert len(jobs("--states=PENDING")) == 1
    driver.send_signal(signal.SIGTERM)
    done = finish(driver)
    assert done.returncode == 3, done.stderr
    assert not jobs("--states=PENDING,RUNNING")


def test_jobs_on_another_cluster_are_watched_and_cancelled_there(tmp_path):
    """A second cluster needs an accounting database. So scripts make this one answer only to --clusters=far."""
    only_far = '[ "${@: -1}" = --clusters=far ] && touch "$0.asked" && exec REAL "${@:1:$#-1}"'
    scripts = {
        "sbatch": 'grep -q clusters=far "$1" && echo "$(grep -v clusters=far "$1" | REAL) on cluster far"',
        "squeue": only_far,
        "scancel": '[ "$1" = --clusters=far ] && exec REAL "$2"',
    }
    for name, script in scripts.items():
        (tmp_path / name).write_text("#!/bin/bash\n" + script.replace("REAL", shutil.which(name)))
        (tmp_path / name).chmod(0o755)
    profile = slurm_profile(tmp_path, 'directives = ["--clusters=far", "--hold"]')
    driver = start(*RUN, *profile, env={"PATH": f"{tmp_path}:{os.environ['PATH']}"})
    wait_until(lambda: (tmp_path / "squeue.asked").exists() or driver.poll() is not None, timeout=90, interval=0.2)
    assert len(jobs("--states=PENDING")) == 1
    driver.send_signal(signal.SIGTERM)
    assert "is replaced" not in finish(driver).stderr
    assert not jobs("--states=PENDING,RUNNING")


def test_a_job_that_slurm_refuses_is_explained(tmp_path):
    assert "invalid partition" in command(*RUN, *slurm_profile(tmp_path, 'queue = "absent"'), status=2).stderr.lower()


def test_under_mpirun(tmp_path, undisturbed):
    (tmp_path / "p.toml").write_text('kind = "mpi"\ninterface = "lo"')
    done = command(*RUN[:-1], 68, "--cluster", "p.toml", cwd=tmp_path, prefix=["mpirun", "-np", "4"], env=MPI)
    assert "2 MPI workers, with TLS" in done.stderr
    assert done.stdout.count("Verdict:") == 1
    assert store_bytes(tmp_path / "lenssim.zarr") == undisturbed(campaign(68))


@pytest.mark.parametrize(("script", "size"), [("node-job.sh", "--cpus-per-task=2"), ("mpi-job.sh", "--ntasks=3")])
def test_the_shipped_job_scripts(tmp_path, undisturbed, script, size):
    environment = os.environ | MPI | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    job = [f"cluster/{script}", "workflows/laptop.toml", "--lmax=32", "--realizations=20", f"--out={tmp_path}/store"]
    done = subprocess.run(
        ["sbatch", "--wait", size, f"--output={tmp_path}/log", *job], cwd=ROOT, env=environment, timeout=300
    )
    assert done.returncode == 0, (tmp_path / "log").read_text()
    assert store_bytes(tmp_path / "store") == undisturbed(campaign(20))


def test_a_job_in_a_hidden_partition_is_seen(tmp_path, monkeypatch):
    """Root sees everything, so squeue runs as an ordinary user, who has also set defaults for it."""
    subprocess.run(["scontrol", "create", "PartitionName=hidden", "Nodes=ALL", "Hidden=YES"], check=True)
    job = subprocess.check_output(["sbatch", "--parsable", "--hold", "--partition=hidden", "--wrap=true"], text=True)
    (tmp_path / "squeue").write_text(f'#!/bin/sh\nexec setpriv --reuid=nobody {shutil.which("squeue")} "$@"')
    (tmp_path / "squeue").chmod(0o755)
    with monkeypatch.context() as user:
        user.setenv("PATH", f"{tmp_path}:{os.environ['PATH']}")
        assert not jobs()
        user.setenv("SQUEUE_STATES", "RUNNING")
        assert slurm_queue() == {job.strip()}
