"""The dry run's schedules, for times that are given. benchmarks/busy_cores.py sets them beside real runs."""

from dataclasses import replace

import pytest
from support import campaign

from lenssim.campaign.plan import Plan
from lenssim.execution.cost import estimate_cost
from lenssim.execution.dealing import Dealer
from lenssim.execution.wall_time import Schedules
from lenssim.execution.work_left import Lacking, Times, stages_for
from lenssim.simulation.chain import prepared
from lenssim.store.layout import Layout

HOUR = 3600


@pytest.fixture(scope="module")
def cost():
    """40 realizations of an hour each in blocks of 4, after 20 skies of the mean field of a quarter of an hour each."""
    settings = campaign(40, 8, experiment={"mask": {"latitude": 20}}, output={"block_size": 4})
    found = estimate_cost(Plan(settings.with_settings({"biases.mean_field": 20, "biases.pairs": False})))
    times = Times(inside=HOUR, outside=HOUR, mean_field=HOUR / 4, sky=HOUR / 4, for_any_batch=(0, 0, 0))
    return replace(found, seconds={"baseline": times}, core_hours=45, serial=0.2, worker_start_seconds=0)


@pytest.mark.parametrize(
    ("workers", "hours"),
    [
        (1, 45),
        (20, 2.25),  # a sky of the mean field and two realizations each, though there are ten blocks and four groups
        (40, 1.25),  # half of the workers first take a sky of the mean field
        (60, 1),  # the mean field ends before the realizations need it
        (600, 1),
    ],
)
def test_the_wall_time_and_the_busy_share(cost, workers, hours):
    assert Schedules(cost, threads=1).on(workers) == pytest.approx((hours * HOUR, 45 / hours / workers), rel=1e-3)


def test_threads_count_by_amdahls_law(cost):
    assert Schedules(cost, threads=4).on(1) == pytest.approx((45 * HOUR * 0.4, 1 / (0.4 * 4)), rel=1e-3)


def test_a_wait_for_the_mean_field_and_a_small_batch_take_time(cost):
    slow = replace(cost, seconds={"baseline": cost.seconds["baseline"]._replace(mean_field=0.85 * HOUR)})
    assert Schedules(slow, threads=1).on(60).seconds == pytest.approx(1.25 * HOUR, rel=1e-3)
    shared = replace(cost, seconds={"baseline": cost.seconds["baseline"]._replace(for_any_batch=(0.1, 0.1, 0.1))})
    assert Schedules(shared, threads=1).on(60).seconds == pytest.approx(1.3 * HOUR, rel=1e-3)


def test_the_longest_blocks_begin_before_the_mean_field_ends():
    """Two blocks of six have partner skies, and take much longer. The mean field can do without their workers."""
    survey = {"sky.lensing": "exact", "biases.mean_field": 16, "biases.share": 0.3, "output.block_size": 8}
    plan = Plan(campaign(48, 8, experiment={"mask": {"latitude": 20}}).with_settings(survey))
    layout = Layout(prepared(plan))
    stages = stages_for(
        {"baseline": layout}, {"baseline": Lacking.everything(layout)}, {"baseline": Times.relative(plan)}
    )
    dealer = Dealer(stages)
    first = [dealer.deal(0, workers=6) for _ in range(6)]
    assert [(task.stage, len(task.rows)) for task in first[:4]] == [(0, 4)] * 4
    assert all(task.stage == 2 and plan.in_share(layout.numbers(task.chunk)[0]) for task in first[4:])


@pytest.mark.parametrize("workers", [2, 20])
def test_a_large_campaign_is_scheduled_by_a_part_of_it(cost, workers, monkeypatch):
    whole = Schedules(cost, threads=1).on(workers)
    monkeypatch.setattr("lenssim.execution.wall_time._MOST_BLOCKS", 5)
    monkeypatch.setattr("lenssim.execution.wall_time._FEWEST_WORKERS", 2)
    assert Schedules(cost, threads=1).on(workers) == pytest.approx(whole, rel=1e-3)


def test_the_jobs_past_which_more_do_not_help(cost):
    jobs, schedule = Schedules(cost, threads=1).enough(workers_in_a_job=10)
    assert (jobs, schedule.seconds) == (4, pytest.approx(1.25 * HOUR, rel=1e-3))  # a run starts no more than 40 workers
