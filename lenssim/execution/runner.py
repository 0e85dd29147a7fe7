"""Running, resuming and extending a campaign."""

import json
import logging
import os
import shutil
from collections.abc import Iterator
from contextlib import ExitStack

import cloudpickle
import numpy as np
import xarray as xr
from dask.utils import format_bytes
from distributed import Client

from lenssim.campaign.plan import Plan, recorded_plan
from lenssim.campaign.settings import Campaign
from lenssim.errors import IncompleteRunError, InputError
from lenssim.execution import tasks
from lenssim.execution.clusters.choice import Starter, cluster_for, with_workers
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.progress import display
from lenssim.execution.scheduling import Stage, run_stage
from lenssim.simulation.chain import prepared
from lenssim.simulation.function import Reconstruct
from lenssim.simulation.memory import worker_memory
from lenssim.store.identity import check_resumable
from lenssim.store.layout import Layout
from lenssim.store.location import Location, writable
from lenssim.store.lock import Driver, driving
from lenssim.store.reading import blocks_with, missing_chunks, open_store, stored_attributes, whole_realizations
from lenssim.store.stamps import STAMPS, check_moved_files, find_changes, forget_changed, stamps_are_lost
from lenssim.store.writing import prepare_store

log = logging.getLogger(__name__)


def run(
    campaign: Campaign,
    out: str | os.PathLike[str],
    client: Client | str | None = None,
    *,
    workers: int | None = None,
    cluster: str | os.PathLike[str] | None = None,
    reconstruct: Reconstruct | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Run, resume or extend a campaign in the store `out`, and return the store as a Dask-backed dataset.

    The work goes to `client` (a Client, or a scheduler's address), to the cluster of the profile `cluster`, or else to
    `workers` local processes, by default as many as the cores and memory allow. `reconstruct` is as in `simulate`.
    Raises IncompleteRunError if a block kept failing or the disk filled; the same call then resumes.
    An InputError that only some realizations meet is raised when all the others are stored.
    """
    location = Location.of(out)
    fill_store(campaign, location, client, workers=workers, cluster=cluster, reconstruct=reconstruct, progress=progress)
    return open_store(location, dask=True)


def fill_store(
    campaign: Campaign,
    location: Location,
    client: Client | str | None,
    *,
    workers: int | None,
    cluster: str | os.PathLike[str] | None,
    reconstruct: Reconstruct | None = None,
    progress: bool = True,
) -> None:
    plan = Plan(campaign)
    if client is not None and (workers is not None or cluster is not None):
        raise InputError("An existing scheduler brings its own workers. Leave out --workers and --cluster, or it.")
    profile = with_workers(Profile() if cluster is None else Profile.from_toml(cluster), workers)
    with cluster_for(plan, client, profile) as start, ExitStack() as stack:
        stored = stored_attributes(location)
        # A store from before there was a reference goes on without one.
        fixed = prepared(plan, reconstruct, reference=not stored or recorded_plan(stored["campaign"]).reference)
        check_resumable(location, fixed)
        with writable(location):
            driver = stack.enter_context(driving(location))
            if stored and stamps_are_lost(location, plan):
                log.warning("%s was damaged. A file that has changed until now goes unnoticed.", STAMPS)
            changes = find_changes(location, plan)
            check_moved_files(location, plan, changes)
            prepare_store(location, fixed)
            if changes.changed:
                log.warning("%s changed since the last run. What depends on that is computed again.", changes)
            forget_changed(location, plan, changes)
        stack.callback(location.remove_partial_files)
        try:
            _run_stages(location, start, driver, reconstruct, progress=progress)
        except Exception as error:
            if isinstance(error, OSError) or type(error).__module__.startswith("botocore"):
                raise IncompleteRunError(f"The run stopped on a fault of a disk or the network: {error}.") from None
            raise
        if (changes := find_changes(location, plan, touched=True)).changed:
            forget_changed(location, plan, changes)
            raise IncompleteRunError(f"{changes} changed during the run, so what depends on that was dropped.")


def _run_stages(
    location: Location, start: Starter, driver: Driver, reconstruct: Reconstruct | None, *, progress: bool
) -> None:
    dataset = open_store(location)
    stages = [stage for stage in _stages(dataset) if stage.left]
    if not stages:
        log.info("%s already holds every realization", location)
        return
    layout = Layout(dataset)
    remaining = layout.nbytes() * len(stages[-1].pending) // len(layout.blocks)
    if location.is_local and (free := shutil.disk_usage(location.url).free) < remaining:
        log.warning("The run will write %s, and the disk has %s free.", format_bytes(remaining), format_bytes(free))
    with start(max(len(stage.pending) for stage in stages)) as pool, display(progress) as shown:
        job = tasks.Job(location, json.dumps(stored_attributes(location)), cloudpickle.dumps(reconstruct), pool.threads)
        for stage in stages:
            run_stage(stage, job, pool, worker_memory(layout.plan), driver, shown)


def _stages(dataset: xr.Dataset) -> Iterator[Stage]:
    """What is missing or damaged, in the order in which it is needed."""
    layout = Layout(dataset)
    if groups := layout.plan.mean_field_groups:
        sizes, name = np.array([len(group) for group in groups]), "Group {} of the mean field".format
        lacking = np.array(missing_chunks(dataset, "mean_field_sum"), int)
        left, total = int(sizes[lacking].sum()), int(sizes.sum())
        yield Stage("mean-field skies", tasks.group, lacking, left, total, lambda group: len(groups[group]), name)
        halves, name = np.array(missing_chunks(dataset, "mean_field"), int), "Half {} of the mean field".format
        yield Stage("halves of the mean field", tasks.half, halves, len(halves), 2, lambda half: 1, name)

    def block_name(block: int) -> str:
        return f"Block {block} (realizations {layout.numbers(block)[0]} to {layout.numbers(block)[-1]})"

    whole, damaged = whole_realizations(dataset)
    for block in blocks_with(damaged, layout.block_size):
        log.warning("%s is damaged, and is computed again.", block_name(block))
    if whole.any() and not whole.all():
        log.info("Resuming, with %d of %d realizations stored", whole.sum(), len(whole))
    blocks = blocks_with(~whole, layout.block_size)
    left = (len(blocks) - 1) * layout.block_size + len(layout.numbers(blocks[-1])) if len(blocks) else 0
    yield Stage("realizations", tasks.block, blocks, left, len(whole), lambda b: len(layout.numbers(b)), block_name)
