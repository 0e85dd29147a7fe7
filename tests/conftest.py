import logging
import os
from pathlib import Path

import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

SLOW = set(Path(__file__).with_name("slow.txt").read_text().split())

# The tests run two at a time, and their subprocesses inherit this.
os.environ.setdefault("OMP_NUM_THREADS", "1")

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_itemcollected(item):
    """slow.txt names files and tests that take seconds each, as the mark does."""
    file = item.path.relative_to(Path(__file__).parent).as_posix()
    if SLOW & {file, f"{file}::{item.originalname}"}:
        item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def client():
    """One worker process on loopback, shared by the tests that need no cluster of their own."""
    options = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with (
        LocalCluster(n_workers=1, threads_per_worker=1, **options) as cluster,
        Client(cluster, set_as_default=False) as connected,
    ):
        yield connected


@pytest.fixture(scope="session")
def undisturbed(client, tmp_path_factory):
    """The files of a campaign that one worker ran without a break."""
    from support import store_bytes

    import lenssim

    known = {}

    def files(campaign):
        if (key := campaign.model_dump_json()) not in known:
            lenssim.run(campaign, path := tmp_path_factory.mktemp("undisturbed") / "store", client, progress=False)
            known[key] = store_bytes(path)
        return known[key]

    return files
