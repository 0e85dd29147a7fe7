"""Running, resuming and extending a campaign."""

import logging
import os
import posixpath
import shutil
import time
from collections.abc import Iterable, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

import xarray as xr
from dask.utils import format_bytes
from distributed import Client

from lenssim.campaign.plan import Plan, recorded_plan
from lenssim.campaign.settings import Campaign
from lenssim.campaign.variant_settings import BASELINE
from lenssim.campaign.variants import JointPlan
from lenssim.errors import IncompleteRunError, InputError
from lenssim.execution.clusters.choice import Starter, chosen_profile, cluster_for
from lenssim.execution.scheduling import run_stages
from lenssim.execution.work_left import work_left
from lenssim.simulation.chain import prepared_analyses
from lenssim.simulation.function import Reconstruct
from lenssim.simulation.measurements import add_on_variables
from lenssim.simulation.memory import worker_memory
from lenssim.store.add_ons import add_ons_of, without_add_ons
from lenssim.store.layout import Layout
from lenssim.store.location import SECONDS_TO_APPEAR, Location, writable
from lenssim.store.lock import Driver, driving
from lenssim.store.reading import fixed_part, open_store, stored_attributes, stored_chunks
from lenssim.store.record import read_record, variant_records
from lenssim.store.stamps import (
    STAMPS,
    Changes,
    Stamp,
    check_moved_files,
    find_changes,
    forget_changed,
    stamps_are_lost,
)
from lenssim.store.sums import discard_sums
from lenssim.store.variants import (
    analysis_attributes,
    check_analyses,
    folder_of,
    left_behind,
    location_of,
    open_analyses,
    prepare_analyses,
)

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
    """The dataset of a campaign, once it has been run, resumed or extended in a store.

    Parameters
    ----------
    campaign : Campaign
        The settings. For a store that exists, only the number of realizations may grow; and variants, and the
        sections of add-ons, may be added.
    out : path or URL
        The Zarr store: a folder, or a place on S3.
    client : distributed.Client or str, optional
        A Dask cluster that is running, or the address of its scheduler.
    workers : int, optional
        How many local processes, or batch jobs, to start. Default: as many as the cores and the memory allow.
    cluster : path, optional
        A profile in TOML of a cluster to start.
    reconstruct : callable, optional
        Your own estimator, in the place of ours. It gets one observed sky, (3, nalm) in µK with the beam undone, and
        returns a dictionary of normalized φ_LM under any of the estimators' names.
    progress : bool
        Show the progress on standard error.

    Returns
    -------
    xarray.Dataset
        The baseline's variables, backed by Dask. Functions with ``variant`` find the other analyses.

    Raises
    ------
    IncompleteRunError
        If a block kept failing or the disk filled. The same call then resumes.
    InputError
        For a bad setting or file. One that only some realizations meet is raised when all the others are stored.

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=8, reconstruction={"lmax": 24, "estimators": ["TT"]})
    >>> dataset = lenssim.run(campaign, "example.zarr", workers=1, progress=False)
    >>> bool(dataset["done"].all())
    True
    """
    location = Location.of(out)
    fill_store(campaign, location, client, workers=workers, cluster=cluster, reconstruct=reconstruct, progress=progress)
    return open_analyses(location)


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
    plan = JointPlan(campaign)
    if campaign.variants and not campaign.output.block_size and (begun := _stored_plans(location, [BASELINE])):
        # Variants change the default, and may be added to a store.
        plan = JointPlan(campaign.with_settings({"output.block_size": begun[BASELINE].output.block_size}))
    profile = chosen_profile(cluster, workers, client)
    with cluster_for(plan, client, profile) as start, ExitStack() as stack:
        stored = _stored_plans(location, plan.analyses)
        fixed = prepared_analyses(plan.analyses, reconstruct, stored, _stored_theory(location, stored))
        check_analyses(location, fixed)
        with writable(location):
            driver = stack.enter_context(driving(location))
            _prepare(location, plan, fixed)
        del fixed
        stack.callback(location.remove_partial_files)
        try:
            _run_stages(location, plan, start, driver, reconstruct, progress=progress)
        except Exception as error:
            if isinstance(error, OSError) or type(error).__module__.startswith("botocore"):
                raise IncompleteRunError(f"The run stopped on a fault of a disk or the network: {error}.") from None
            raise
        changes = _changes(location, plan)
        for name, each in plan.analyses.items():
            discard_sums(location_of(location, name))
            forget_changed(location_of(location, name), each, changes[name])
        if files := next((each for each in changes.values() if each.changed), None):
            raise IncompleteRunError(f"{files} changed during the run, so what depends on that was dropped.")


def _stored_plans(location: Location, analyses: Iterable[str]) -> dict[str, Plan]:
    """The plan that the store records for each of these analyses that it has."""
    attributes = {name: analysis_attributes(location, name) for name in analyses}
    return {name: recorded_plan(each["campaign"]) for name, each in attributes.items() if each}


def _stored_theory(location: Location, analyses: Iterable[str]) -> dict[str, xr.Dataset]:
    """The fixed part of each of these analyses, without its add-ons and a user's own arrays.

    One that is damaged is left out.
    """
    found = {}
    for name in analyses:
        with suppress(InputError):
            dataset, record = open_store(own := location_of(location, name)), read_record(own)
            assert record
            dataset = dataset.drop_vars([array for array in dataset.data_vars if array not in record.arrays])
            found[name] = fixed_part(without_add_ons(dataset, add_ons_of(dataset.attrs)))
    return found


def _changes(location: Location, plan: JointPlan) -> dict[str, Changes]:
    """The changes in each analysis's numbered files, by its name."""
    known: dict[Path, Stamp] = {}
    return {name: find_changes(location_of(location, name), each, known=known) for name, each in plan.analyses.items()}


def _prepare(location: Location, plan: JointPlan, fixed: Mapping[str, xr.Dataset]) -> None:
    """Make the store ready, and drop from it whatever came from a file that has changed."""
    changes = _changes(location, plan)
    for name, each in plan.analyses.items():
        if stored_attributes(own := location_of(location, name)) and stamps_are_lost(own, each):
            lost = posixpath.join(folder_of(name), STAMPS)
            log.warning("%s was damaged. A file that has changed until now goes unnoticed.", lost)
        check_moved_files(own, each, changes[name])
    for name in (name for name in variant_records(location) if name not in plan.analyses):
        if changes[BASELINE].changed:
            raise left_behind(location, name, f"the changes in {changes[BASELINE]}")
        log.info("The store's variant %s is not in the campaign, and stays as it is", name)
    prepare_analyses(location, fixed)
    for files in dict.fromkeys(str(each) for each in changes.values() if each.changed):
        log.warning("%s changed since the last run. What depends on that is computed again.", files)
    for name, each in plan.analyses.items():
        forget_changed(location_of(location, name), each, changes[name])


def _as_asked(location: Location, analysis: str, plan: Plan) -> xr.Dataset:
    """The stored dataset of an analysis, without the add-ons that its plan lacks. Those call for no work."""
    dataset = open_store(location_of(location, analysis))
    inherited = sorted(add_ons_of(dataset.attrs) - add_on_variables(plan).keys())
    for name in inherited:
        log.info("The store's [%s] is not in the campaign. It stays, and any new realization gets it too", name)
    return without_add_ons(dataset, inherited)


def _run_stages(
    location: Location,
    plan: JointPlan,
    start: Starter,
    driver: Driver,
    reconstruct: Reconstruct | None,
    *,
    progress: bool,
) -> None:
    datasets = {name: _as_asked(location, name, each) for name, each in plan.analyses.items()}
    # The bits of a user's function may depend on its batch, which must then not depend on the cluster.
    stages, analyses, remaining = work_left(location, datasets, may_cut=reconstruct is None)
    if not stages:
        log.info("%s already holds every realization", location)
        return
    if len(analyses) < len(plan.analyses):
        log.info("Computing only %s", ", ".join(analyses))
    if location.is_local and (free := shutil.disk_usage(location.url).free) < remaining:
        log.warning("The run will write %s, and the disk has %s free.", format_bytes(remaining), format_bytes(free))
    run_stages(
        stages,
        start,
        location,
        worker_memory(plan),
        driver,
        analyses=analyses,
        reconstruct=reconstruct,
        progress=progress,
    )
    for name in analyses:
        _await_chunks(location_of(location, name), Layout(datasets[name]))


def _await_chunks(location: Location, layout: Layout) -> None:
    """Wait until this node sees every chunk that the workers wrote. The verdict names any that never appears."""
    deadline = time.monotonic() + SECONDS_TO_APPEAR
    for name in layout.variables:
        while len(stored_chunks(location, name)) < layout.chunk_count(name) and time.monotonic() < deadline:
            time.sleep(0.5)
