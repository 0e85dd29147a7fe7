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
