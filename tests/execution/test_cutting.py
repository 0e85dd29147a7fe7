"""Tasks are cut to fit the cluster, and start before the mean field has ended. No bit of a store depends on either."""

import logging
import random
import threading
import time

import numpy as np
import pytest
from distributed import Client
from hypothesis import given
from hypothesis import strategies as st
from support import campaign, store_bytes
from tracers import survey, tracer

import lenssim
from lenssim.execution import scheduling, tasks
from lenssim.execution.clusters.pool import Pool
from lenssim.execution.dealing import Cutting, Dealer, Portion, TaskSet
from lenssim.store.location import Location

MASKED = campaign(4, 16, experiment={"mask": {"latitude": 20}}, reconstruction={"estimators": ["TT"]})
MASKED = MASKED.with_settings({"biases.mean_field": 6, "biases.pairs": False, "output.block_size": 2})
GROUND = {"first": 6, "biases.pairs": True, "biases.share": 0.5, "output.block_size": 4, "sky.lensing": "exact"}
GROUND |= {"experiment.splits": 4, "experiment.fourier_cut": {"m": 1, "ky": 2}, "reconstruction.estimators": ["GMV"]}
KINDS = {
    "ground": GROUND | {"reconstruction.transform": "batched", "reconstruction.curl": True, "output.alms": True},
    "double": {"reconstruction.precision": "double", "sky.paired": True, "biases.pairs": True},
    "optimal": {"reconstruction.filter": "optimal", "experiment.noise_t": 300, "biases.mean_field": 4},
    "variants": {"variants.fewer.biases.mean_field": 2, "variants.more.biases.mean_field": 18},
}


@pytest.fixture
def dealt(monkeypatch):
    """The tasks that runs submit."""
    found, submit = [], scheduling._Tasks._submit
    monkeypatch.setattr(
        scheduling._Tasks, "_submit", lambda self, task, *x: found.append(task) or submit(self, task, *x)
    )
    return found


@pytest.fixture(scope="module")
def here():
    """Two workers in this process, so that a test can step into their tasks."""
    options = {"host": "127.0.0.1", "protocol": "tcp://", "dashboard_address": "127.0.0.1:0", "memory_limit": 0}
    options |= {"silence_logs": logging.CRITICAL, "set_as_default": False}
    with Client(processes=False, n_workers=2, threads_per_worker=1, **options) as client:
        yield client


def as_if_on(monkeypatch, workers, threads=1):
    """Tasks are then cut for so many workers, of which most are still in a queue."""
    pool = "lenssim.execution.clusters.choice._existing_pool"
    monkeypatch.setattr(pool, lambda client: Pool(client, threads, planned=workers))


@given(st.lists(st.integers(1, 9), min_size=1, max_size=12), st.integers(1, 40), st.integers())
def test_each_row_is_dealt_once_and_joined_after_all_parts(sizes, workers, seed):
    cutting = Cutting(lambda chunk, rows: float(len(rows)), sum(sizes), tasks.part_of_block, tasks.joined_block)
    stage = TaskSet(
        "", tasks.block, np.arange(len(sizes)), sum(sizes), sum(sizes), sizes.__getitem__, str, cutting=cutting
    )
    dealer, rng, running, rows, written = Dealer([stage]), random.Random(seed), [], [], []
    for now in range(1000):
        while len(running) < workers and (task := dealer.deal(now, workers)):
            assert task.portion is not Portion.JOIN or all((task.chunk, row) in rows for row in task.rows)
            running.append(task)
        if now == 0 and workers >= sum(sizes):
            assert len(running) == sum(sizes)
        if not running:
            break
        task = running.pop(rng.randrange(len(running)))
        dealer.ended(task, now + 1)
        dealer.done(task)
        rows += [] if task.portion is Portion.JOIN else [(task.chunk, row) for row in task.rows]
        written += [] if task.portion is Portion.PART else [task.chunk]
    assert sorted(rows) == [(chunk, row) for chunk, size in enumerate(sizes) for row in range(size)]
    assert sorted(written) == list(range(len(sizes)))


@pytest.mark.slow
@pytest.mark.usefixtures("coarse_flat_sky")
@pytest.mark.parametrize("kind", [*KINDS, "add-ons"])
def test_single_skies_on_threads_give_the_bits_of_whole_blocks(kind, tmp_path, client, monkeypatch, dealt):
    if kind == "add-ons":
        settings = survey(
            2, {"biases.pairs": True}, tracer(tmp_path), {"delensing": {"lmax": 8, "tracers": ["galaxies"]}}
        )
    else:
        settings = MASKED.with_settings(KINDS[kind])
    lenssim.run(settings, tmp_path / "whole", client, progress=False)
    assert {task.portion for task in dealt} == {Portion.WHOLE}
    dealt.clear()
    as_if_on(monkeypatch, workers=100, threads=3)
    lenssim.run(settings, tmp_path / "cut", client, progress=False)
    assert {task.stage for task in dealt if task.portion is Portion.PART and len(task.rows) == 1} == {
        0,
        dealt[-1].stage,
    }
    assert store_bytes(tmp_path / "cut") == store_bytes(tmp_path / "whole")


def test_the_longest_blocks_go_first(tmp_path, client, dealt):
    settings = campaign(24, 8, first=16, biases={"pairs": True, "share": 0.25}, reconstruction={"estimators": ["TT"]})
    lenssim.run(settings, tmp_path / "store", client, progress=False)
    assert [task.chunk for task in dealt] == [2, 0, 1]


def test_a_function_gets_the_same_batches_on_any_cluster(tmp_path, client, monkeypatch, dealt):
    as_if_on(monkeypatch, workers=100)
    ours = lenssim.Reconstructor(*lenssim.assumed_spectra(MASKED), lmax=16, estimators=["TT"])
    lenssim.run(MASKED, tmp_path / "store", client, reconstruct=lambda skies, numbers: ours(skies), progress=False)
    assert {task.portion for task in dealt} == {Portion.WHOLE}


def test_a_chunk_whose_part_fails_is_computed_whole(tmp_path, here, undisturbed, monkeypatch, dealt):
    expected, measure = undisturbed(MASKED), tasks.measure_block
    dealt.clear()
    as_if_on(monkeypatch, workers=100)
    monkeypatch.setattr(
        tasks, "measure_block", lambda chain, some, *x, **y: 1 / (list(some) != [2]) and measure(chain, some, *x, **y)
    )
    lenssim.run(MASKED, tmp_path / "store", here, progress=False)
    assert [task.chunk for task in dealt if task.stage == 2 and task.portion is Portion.WHOLE] == [1]
    assert store_bytes(tmp_path / "store") == expected


@pytest.mark.slow
@pytest.mark.parametrize("gives_up", [False, True], ids=["waits", "gives up"])
def test_a_block_starts_before_the_mean_field_ends(gives_up, tmp_path, here, undisturbed, monkeypatch, dealt):
    """The mean field's last half is held back until a block has asked for it, or has stopped asking."""
    expected, half, ask, asked = (
        undisturbed(MASKED),
        tasks.mean_field_half,
        tasks.Context.mean_field_of,
        threading.Event(),
    )
    halves = []

    def late_half(*arguments):
        halves.append(None)
        assert len(halves) == 1 or asked.wait(60)
        return half(*arguments)

    def asking(*arguments):
        if not gives_up:
            asked.set()
        try:
            return ask(*arguments)
        finally:
            asked.set()

    dealt.clear()
    monkeypatch.setattr(tasks, "_SHORTEST_WAIT", 0.5 if gives_up else 60)
    monkeypatch.setattr(tasks, "mean_field_half", late_half)
    monkeypatch.setattr(tasks.Context, "mean_field_of", asking)
    lenssim.run(MASKED, tmp_path / "store", here, progress=False)
    blocks = [task for task in dealt if task.stage == 2]
    assert (len(halves), blocks.count(blocks[0])) == (2, 2 if gives_up else 1)
    assert store_bytes(tmp_path / "store") == expected


@pytest.mark.slow
def test_chunks_that_are_slow_to_appear_are_waited_for(tmp_path, here, undisturbed, monkeypatch):
    """Each chunk of the mean field is hidden for longer than a task waits, as NFS may hide it from another node."""
    expected, entries, first_seen = undisturbed(MASKED), Location.entries, {}

    def old_entries(location, folder=""):
        names, now = entries(location, folder), time.monotonic()
        if not folder.startswith("mean_field"):
            return names
        return [x for x in names if not x.startswith("c.") or now - first_seen.setdefault((folder, x), now) > 1]

    monkeypatch.setattr(tasks, "_SHORTEST_WAIT", 0.2)
    monkeypatch.setattr(tasks, "_WAIT_OVER_WORK", 0)
    monkeypatch.setattr(Location, "entries", old_entries)
    lenssim.run(MASKED, tmp_path / "store", here, progress=False)
    assert store_bytes(tmp_path / "store") == expected
    monkeypatch.setattr(Location, "entries", lambda x, folder="": [] if folder == "mean_field" else entries(x, folder))
    monkeypatch.setattr(scheduling, "SECONDS_TO_APPEAR", 0)
    with pytest.raises(lenssim.InputError, match=r"cannot see chunk 0 of .*/mean_field\. Put the store"):
        lenssim.run(MASKED, tmp_path / "never", here, progress=False)
