import gc
import logging
import os
import sys

import dask
import pytest
from distributed import Client, LocalCluster
from hypothesis import HealthCheck, settings

# The tests run side by side, and their subprocesses inherit this.
os.environ.setdefault("OMP_NUM_THREADS", "1")
# glibc would return each large array's pages to the system, and take fresh ones for the next.
os.environ |= {"MALLOC_TRIM_THRESHOLD_": str(256 << 20), "MALLOC_MMAP_THRESHOLD_": str(32 << 20)}
# cobaya would start MPI in this process, which aborts it where the only network is loopback.
os.environ["COBAYA_NOMPI"] = "1"
# A cluster that has no work would spend a tenth of a core on watching itself.
os.environ |= {
    "DASK_DISTRIBUTED__WORKER__PROFILE__ENABLED": "False",
    "DASK_DISTRIBUTED__WORKER__MEMORY__MONITOR_INTERVAL": "2s",
    "DASK_DISTRIBUTED__ADMIN__TICK__INTERVAL": "1s",
    "DASK_DISTRIBUTED__ADMIN__SYSTEM_MONITOR__INTERVAL": "10s",
}
dask.config.refresh()

settings.register_profile(
    "seeded", derandomize=True, database=None, deadline=None, max_examples=25, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


def pytest_collection_modifyitems(items):
    """Files with slow tests come first, so that no core ends up idle. The manual's build is the longest of all."""
    slow = {item.path for item in items if item.get_closest_marker("slow")}
    items.sort(key=lambda item: (item.path.name != "test_manual.py", item.path not in slow))
    gc.freeze()  # or each collection would go through all the libraries' objects


@pytest.fixture
def fewer_points_for_templates(monkeypatch):
    """They leave 0.5% in the terms of one sky, which the tests' few skies cannot see."""
    monkeypatch.setattr("lenssim.add_ons.delensing.flat_sky._POINTS", 2**12)
    monkeypatch.setattr("lenssim.add_ons.delensing.flat_sky._TRIAL_POINTS", 2**10)


@pytest.fixture
def coarse_flat_sky(monkeypatch):
    """For tests that judge none of N1, a cut's response and a template's theory, which take seconds at any lmax."""
    monkeypatch.setattr("lenssim.theory.flat_n1.POINTS", 24)
    monkeypatch.setattr("lenssim.theory.cuts._FOR_A_RESPONSE", 2**12)
    monkeypatch.setattr("lenssim.add_ons.delensing.flat_sky._POINTS", 2**6)
    monkeypatch.setattr("lenssim.add_ons.delensing.flat_sky._TRIAL_POINTS", 2**6)


@pytest.fixture
def cobaya():
    """Imported without Numba, with which it would spend 6 s on compiling a part of its sampler."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(sys.modules, "numba", None)
        pytest.importorskip("cobaya.functions")
    return sys.modules["cobaya"]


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


@pytest.fixture
def s3(monkeypatch):
    """A bucket on a server of the test's own."""
    import fsspec
    from moto.server import ThreadedMotoServer

    server = ThreadedMotoServer("127.0.0.1", 0, verbose=False)
    server.start()
    settings = {"ENDPOINT_URL": f"http://127.0.0.1:{server.get_host_and_port()[1]}", "EC2_METADATA_DISABLED": "true"}
    settings |= {"ACCESS_KEY_ID": "test", "SECRET_ACCESS_KEY": "test", "DEFAULT_REGION": "us-east-1"}
    for name, value in settings.items():
        monkeypatch.setenv(f"AWS_{name}", value)
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    fsspec.get_filesystem_class("s3").clear_instance_cache()  # of an earlier server
    system = fsspec.filesystem("s3", skip_instance_cache=True, use_listings_cache=False)
    system.mkdir("bucket")
    yield system
    system.rm("bucket", recursive=True)  # moto keeps its buckets in this process
    server.stop()
