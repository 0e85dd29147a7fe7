"""One driver for each store, and no store locked without one."""

import errno
import json
import shutil
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import pytest
from support import wait_until

import lenssim
from lenssim.store import lock
from lenssim.store.location import Location


@pytest.fixture(autouse=True)
def quick_beats(monkeypatch):
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.2)


def refuse_flock(monkeypatch, number):
    def flock(*_):
        raise OSError(number, "as a network file system says")

    monkeypatch.setattr(lock.fcntl, "flock", flock)


def test_a_copy_of_a_running_store_is_not_locked(tmp_path):
    with lock.driving(original := Location.of(tmp_path / "store")):
        copy = Location.of(shutil.copytree(original.url, tmp_path / "copy"))
        assert lock.running_driver(original)
        assert not lock.running_driver(copy)
        with lock.driving(copy):
            assert lock.running_driver(copy)


@pytest.mark.parametrize("number", [524, errno.EIO, errno.ENOLCK])
def test_the_heartbeat_stands_in_where_files_cannot_be_locked(tmp_path, monkeypatch, number):
    refuse_flock(monkeypatch, number)
    with lock.driving(store := Location.of(tmp_path)):
        with pytest.raises(lenssim.InputError, match="Another driver"), lock.driving(store):
            pass
        assert lock.running_driver(store)
    assert not store.entries()


@pytest.fixture(params=["s3", "no flock"])
def without_flock(request, tmp_path, monkeypatch):
    if request.param == "s3":
        request.getfixturevalue("s3")
        return Location.of("s3://bucket/store")
    refuse_flock(monkeypatch, 524)
    return Location.of(tmp_path)


@pytest.mark.slow
@pytest.mark.parametrize("left", [None, b"[]", {"host": "elsewhere"}], ids=["new", "garbled", "dead driver"])
def test_of_two_drivers_that_start_together_one_runs(without_flock, monkeypatch, left):
    """Both look before either writes, and the second is the slower at every write."""
    monkeypatch.setattr(lock, "_BEAT_SECONDS", 0.2 if without_flock.is_local else 1.0)
    monkeypatch.setattr(lock, "_SILENT_BEATS", 1)
    if isinstance(left, dict):
        left = json.dumps(left | {"pid": 1, "started": 0, "token": "", "time": 0, "seconds_left": None}).encode()
    if left:
        without_flock.write(lock.HEARTBEAT_FILE, left)
    both, arrived = threading.Barrier(2, timeout=30), set()

    class Raced(Location):
        def meet(self):
            if threading.get_ident() not in arrived:
                arrived.add(threading.get_ident())
                time.sleep(both.wait() * lock._BEAT_SECONDS / 4)

        def write(self, *arguments, **options):
            self.meet()
            super().write(*arguments, **options)

        def remove(self, key):
            self.meet()
            super().remove(key)

    def runs(_):
        try:
            with lock.driving(Raced(without_flock.url)) as driver:
                both.wait()
                return lock.read_heartbeat(without_flock) is not None and driver.check() is None
        except lenssim.InputError:
            both.wait()
            return None

    with ThreadPoolExecutor(2) as threads:
        assert sorted(threads.map(runs, range(2)), key=bool) == [None, True]


@pytest.mark.slow
def test_the_heartbeat_outlasts_an_error_of_s3(s3, monkeypatch):
    from botocore.exceptions import EndpointConnectionError

    store, refused = Location.of("s3://bucket/store"), []

    def unreachable(*_):
        refused.append(True)
        raise EndpointConnectionError(endpoint_url="the test's")

    with lock.driving(store):
        with monkeypatch.context() as outage:
            outage.setattr(Location, "read", unreachable)
            wait_until(lambda: refused)
        last = lock.read_heartbeat(store)
        wait_until(lambda: lock.read_heartbeat(store) != last, timeout=10, interval=0.1)
