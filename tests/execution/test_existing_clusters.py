"""Schedulers that the user started, and stores on S3."""

import shutil
import socket
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path
from unittest import mock

import pytest
import xarray as xr
from distributed import LocalCluster
from support import blocks_done, campaign, command, finish, private_mounts, start, store_bytes, wait_until

import lenssim
from lenssim.execution.clusters.pool import Pool

pytestmark = pytest.mark.slow

RUN = ["run", "--lmax", 32, "--realizations", 20]


@contextmanager
def scheduler_with_worker(*prefix, cwd=None):
    with LocalCluster(n_workers=0, host="127.0.0.1", dashboard_address="127.0.0.1:0") as cluster:
        options = ["--host", "127.0.0.1", "--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        arguments = [*prefix, sys.executable, "-m", "distributed.cli.dask_worker", cluster.scheduler_address, *options]
        with subprocess.Popen(arguments, cwd=cwd, stderr=subprocess.DEVNULL) as worker:
            try:
                yield cluster.scheduler_address
            finally:
                worker.kill()


def test_a_worker_with_several_threads(tmp_path, undisturbed):
    with scheduler_with_worker() as address:
        command(*RUN, "--scheduler", address, "--out", tmp_path / "store")
    assert store_bytes(tmp_path / "store") == undisturbed(campaign(20))


def test_a_worker_with_another_version_is_reported(tmp_path):
    shutil.copytree(Path(lenssim.__file__).parent, tmp_path / "lenssim")
    (tmp_path / "lenssim" / "version.py").write_text('__version__ = "0.0.0"')
    with scheduler_with_worker(cwd=tmp_path) as address:
        done = command(*RUN, "--scheduler", address, "--out", tmp_path / "store", status=2)
    assert "has lenssim 0.0.0" in done.stderr
    assert not blocks_done(tmp_path / "store")


def test_a_worker_that_cannot_see_the_store_is_reported(tmp_path, monkeypatch):
    monkeypatch.setattr("lenssim.execution.clusters.pool.SECONDS_TO_APPEAR", 1)
    hidden = [*private_mounts(), "sh", "-c", 'mount -t tmpfs none "$0" && exec "$@"', tmp_path]
    with scheduler_with_worker(*hidden) as address, pytest.raises(lenssim.InputError, match="cannot see the store"):
        lenssim.run(campaign(20), tmp_path / "store", address, progress=False)


def test_a_store_that_is_slow_to_appear_on_a_node_is_waited_for(tmp_path, undisturbed):
    """As on NFS. A mount hides the store from the worker until that has been asked about it."""
    script = 'mount -t tmpfs none "$0" && { (until [ -e "$0.show" ]; do sleep 0.1; done; umount "$0") & exec "$@"; }'
    (shared := tmp_path / "shared").mkdir()
    may_yet_see = Pool._may_yet_see

    def show(*arguments):
        (tmp_path / "shared.show").touch()
        return may_yet_see(*arguments)

    with (
        scheduler_with_worker(*private_mounts(), "sh", "-c", script, shared) as address,
        mock.patch.object(Pool, "_may_yet_see", show),
    ):
        try:
            lenssim.run(campaign(20), shared / "store", address, progress=False)
        finally:
            (tmp_path / "shared.show").touch()
    assert store_bytes(shared / "store") == undisturbed(campaign(20))


def test_no_scheduler_at_the_address(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as ours:
        address = f"tcp://127.0.0.1:{ours.getsockname()[1]}"
        assert "No Dask scheduler answers" in command(*RUN, "--scheduler", address, cwd=tmp_path, status=2).stderr
    assert not list(tmp_path.iterdir())


def test_a_store_on_s3_is_killed_resumed_extended_and_read(s3, tmp_path, undisturbed):
    options = ["run", "--lmax", 32, "--workers", 1, "--out", "s3://bucket/my store", "--realizations"]
    driver = start(*options, 26)
    wait_until(lambda: s3.exists("bucket/my store/done/c.0") or driver.poll() is not None, interval=0.1)
    driver.kill()
    assert finish(driver).returncode < 0
    assert "34 of 34 realizations" in command(*options, 34).stdout
    s3.get("bucket/my store", str(tmp_path / "copy"), recursive=True)
    assert store_bytes(tmp_path / "copy") == undisturbed(campaign(34))
    assert xr.open_zarr("s3://bucket/my store", storage_options={"skip_instance_cache": True}).done.all()
    assert "absent" in command("run", "--lmax", 32, "--out", "s3://absent/store", status=2).stderr
