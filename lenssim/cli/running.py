"""The commands that make and tend stores: run, status and merge."""

import json
import shlex
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lenssim.cli import options
from lenssim.cli.judging import Variant, variants_verdicts
from lenssim.cli.terminal import INCOMPLETE, plain, print_tables, print_validation, tell
from lenssim.errors import IncompleteRunError

if TYPE_CHECKING:
    import xarray as xr

    from lenssim.campaign.settings import Campaign


def run(
    file: options.CampaignFile = None,
    out: Annotated[
        str | None, typer.Option(metavar="STORE", help="Default: the campaign file's name with .zarr, or lenssim.zarr.")
    ] = None,
    workers: Annotated[int | None, typer.Option(help="Local workers, or batch jobs. Default: fit the machine.")] = None,
    cluster: Annotated[Path | None, typer.Option(metavar="PROFILE.toml", help="A cluster to start.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster that is running.")] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Print the job script and the cost; run nothing.")] = False,
    assignments: options.Assignments = None,
    lmax: options.Lmax = None,
    realizations: options.Realizations = None,
    seed: options.Seed = None,
) -> None:
    """Run, resume or extend a campaign, and print its verdict."""
    out = out or f"{file.stem if file else 'lenssim'}.zarr"
    try:
        campaign = options.campaign_from(file, assignments, lmax, realizations, seed)
        if dry_run:
            _print_dry_run(campaign, cluster, workers)
            return
        from lenssim.execution.runner import fill_store
        from lenssim.store.location import Location

        fill_store(campaign, Location.of(out), scheduler, workers=workers, cluster=cluster)
        from lenssim.validation.verdict import validate  # only now, to start sooner
    except KeyboardInterrupt:
        raise IncompleteRunError(f"Stopped. {_how_to_resume(out)}") from None
    except IncompleteRunError as error:
        raise IncompleteRunError(f"{error} {_how_to_resume(out)}") from None
    tell(f"Stored in {out}.")
    print_validation(validate(out), variants_verdicts(out), brief=True)
    sys.stdout.flush()
    store = shlex.quote(out)
    tell(f"Next, `lenssim validate {store}` shows every check, and `lenssim report {store}` draws them.")


def _how_to_resume(out: str) -> str:
    command = shlex.join(["lenssim", *sys.argv[1:]])
    if "://" in out or Path(out, "zarr.json").expanduser().exists():
        return f"What is finished is kept in {out}. To resume, run the same command: {command}"
    return f"No store was made. To start again, run the same command: {command}"


def _print_dry_run(campaign: "Campaign", cluster: Path | None, workers: int | None) -> None:
    from dask.utils import format_bytes

    from lenssim.campaign.variants import JointPlan
    from lenssim.execution.clusters.batch import job_script, job_share, lifetime
    from lenssim.execution.clusters.choice import chosen_profile
    from lenssim.execution.clusters.local import local_share
    from lenssim.execution.clusters.profile import BATCH_SYSTEMS
    from lenssim.execution.cost import estimate_cost
    from lenssim.execution.progress import duration
    from lenssim.execution.resources import Share
    from lenssim.execution.wall_time import Schedules

    plan = JointPlan(campaign)
    profile = chosen_profile(cluster, workers)
    script, share, jobs = None, Share(1, profile.cores or 1), profile.jobs or 1
    if profile.kind in BATCH_SYSTEMS:
        script, share = job_script(plan, profile), job_share(plan, profile)
    elif profile.kind == "local":
        share = local_share(plan, profile)
    tell("Timing a sample…")
    cost = estimate_cost(plan, share.threads)
    if script:
        print(plain(script))
    print(f"Core-hours: {cost.core_hours:.3g} on this processor, from a sample at lmax {cost.sample_lmax}")
    if cost.suggestion:
        print("With biases.share = {:g}: {:.3g}, and a map's errors grow by under 1%".format(*cost.suggestion))
    print(f"One block: {duration(cost.seconds_per_block)} on one core")
    schedules = Schedules(cost, share.threads)
    if profile.kind != "mpi":  # whose number of ranks only mpirun knows
        workers = share.workers * schedules.started(jobs, share.workers) if script else schedules.started(share.workers)
        schedule = schedules.on(workers)
        # Cores that a job holds and gives to no worker are idle too.
        used = share.workers * share.threads / (profile.cores or 1) if script else 1
        print(
            f"Wall time: {duration(cost.theory_seconds + schedule.seconds)} on {_counted(workers, 'worker')} of "
            f"{_counted(share.threads, 'thread')}, with {duration(cost.theory_seconds)} for the theory"
        )
        print(f"Cores busy: {used * schedule.busy:.0%}")
    enough, fastest = schedules.enough(share.workers if script else 1)
    print(
        f"More than {_counted(enough, 'job' if script else 'worker')} would hardly help: those take "
        f"{duration(cost.theory_seconds + fastest.seconds)}"
    )
    print(f"Memory for each worker: {format_bytes(cost.worker_bytes)}")
    print(f"Store size: {format_bytes(cost.store_bytes)} in {cost.files} files")
    if cost.scratch_bytes:
        print(f"Until the run ends, the mean field's sums take {format_bytes(cost.scratch_bytes)} more")
    if script and 4 * cost.seconds_per_block > lifetime(profile)[0]:
        tell(
            "Warning: a job lasts fewer than four blocks, and loses the last. "
            "Raise walltime, or lower output.block_size."
        )


def _counted(count: int, noun: str) -> str:
    return f"{count} {noun}{'' if count == 1 else 's'}"


def status(store: options.Store, variant: Variant = None) -> None:
    """Show a store's settings, progress and time left. The exit status is 3 until it is complete."""
    from lenssim.execution.progress import duration
    from lenssim.report.tables import TextTable
    from lenssim.store.add_ons import unfinished_notes
    from lenssim.store.location import Location
    from lenssim.store.lock import running_driver
    from lenssim.store.reading import done_flags, stored_attributes
    from lenssim.store.variants import analyses, as_dataset, location_of, variant_names

    location = Location.of(store)
    if stored_attributes(location) is None and running_driver(location):
        print(plain(f"{location} is being created."))
        raise typer.Exit(INCOMPLETE)
    datasets = analyses(store) if variant is None else {variant: as_dataset(store, variant)}
    (first, dataset), *variants = datasets.items()
    settings, driver = _settings(dataset), running_driver(location)
    tables = [TextTable(str(location_of(location, first)), ["setting", "value"], [*map(list, settings.items())])]
    for name, other in variants:
        own = dict.fromkeys(settings, "not set") | _settings(other)
        rows = [[key, value] for key, value in own.items() if value != settings.get(key)]
        tables.append(TextTable(f"Variant {name}", ["setting", "value"], rows))
    print_tables(tables, numbers=False)
    complete = variant is not None or len(variants) == len(variant_names(dataset))
    for name, dataset in datasets.items():
        done, _ = done_flags(dataset)
        unfinished = unfinished_notes(dataset)
        complete = complete and bool(done.all()) and not unfinished
        heading = "" if name == first else f"Variant {name}: "
        print(f"{heading}{done.sum()} of {len(done)} realizations are done ({done.mean():.0%}).")
        for note in unfinished.values():
            print(f"{heading}{note}")
    if driver:
        left = "not yet known" if driver["seconds_left"] is None else duration(driver["seconds_left"])
        print(plain(f"Running, as process {driver['pid']} on {driver['host']}. Time left: {left}."))
    elif not complete:
        print("Nothing is running. The campaign's `lenssim run` command resumes it.")
    raise typer.Exit(0 if complete else INCOMPLETE)


def _settings(dataset: "xr.Dataset") -> dict[str, str]:
    """The settings that a dataset records, as text under dotted keys."""
    from lenssim.files.parsing import flattened

    settings = flattened(json.loads(dataset.attrs["campaign"]))
    return {key: value if isinstance(value, str) else json.dumps(value) for key, value in settings.items()}


def merge(
    stores: Annotated[
        list[str], typer.Argument(metavar="STORE...", help="Ranges of one campaign.", show_default=False)
    ],
    out: Annotated[str, typer.Option(metavar="STORE", help="The joined store.", show_default=False)],
) -> None:
    """Join ranges of one campaign. No realization is counted twice."""
    from lenssim.store.location import Location
    from lenssim.store.merge import merge as merge_stores

    present = merge_stores([Location.of(store) for store in stores], Location.of(out))
    print(plain(f"{out} holds {present.sum()} of the {len(present)} realizations in its range."))
    if not present.all():
        tell("Warning: the range has gaps. `lenssim run` on this store, with its first and realizations, fills them.")
