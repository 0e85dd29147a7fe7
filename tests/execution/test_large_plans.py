"""Work follows what is stored and not what is planned. benchmarks/start_up.py has the seconds."""

import os
import sys
from contextlib import contextmanager

import pytest
from support import campaign
from zarr.storage import LocalStore

import lenssim
from lenssim.store.reading import done_flags
from lenssim.store.variants import as_dataset


@contextmanager
def calls_counted():
    """Of Python functions, on this thread."""
    calls = []
    sys.setprofile(lambda frame, event, _: event == "call" and calls.append(None))
    try:
        yield calls
    finally:
        sys.setprofile(None)


@pytest.mark.slow
def test_starting_and_reading_progress_do_not_visit_every_planned_block(tmp_path, client, monkeypatch):
    reads, get = [], LocalStore.get
    monkeypatch.setattr(LocalStore, "get", lambda *x, **y: reads.append(x[1]) or get(*x, **y))
    monkeypatch.setattr("lenssim.execution.scheduling._MOST_FAILURES_IN_A_ROW", 1)
    settings = campaign(400_000, lmax=8, output={"block_size": 1})
    ours, driver = lenssim.Reconstructor(*lenssim.assumed_spectra(settings), lmax=8), os.getpid()

    def only_on_the_driver(sky):
        if os.getpid() != driver:
            raise lenssim.InputError("far enough")
        return ours(sky)

    with calls_counted() as calls, pytest.raises(lenssim.InputError, match="far enough"):
        lenssim.run(settings, tmp_path / "store", client, reconstruct=only_on_the_driver, progress=False)
    assert not done_flags(as_dataset(tmp_path / "store"))[0].any()
    assert len(reads) < 1000
    assert len(calls) < 400_000
