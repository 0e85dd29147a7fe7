"""The command for a user's map: reconstruct."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Literal

import typer

from lenssim.cli import options
from lenssim.cli.options import Quantity
from lenssim.cli.terminal import EXIT_STATUS, plain, print_tables
from lenssim.errors import IncompleteRunError, InputError

if TYPE_CHECKING:
    import xarray as xr

    from lenssim.analysis.user_map import MapReconstruction
    from lenssim.files.provenance import Record

MapUnits = Literal["K", "mK", "uK", "dimensionless"]
Convention = Literal["cosmo", "iau"]


def reconstruct(
    sky: Annotated[
        Path | None,
        typer.Argument(metavar="MAP.fits", help="T or T, Q, U maps; or alm. None with --channel.", show_default=False),
    ] = None,
    file: options.CampaignFile = None,
    out: Annotated[
        Path | None, typer.Option(metavar="PATH", help="FILE.fits, or a folder. Only --release does without.")
    ] = None,
    store: Annotated[
        str | None, typer.Option(help="A finished campaign, whose mask, mean field and corrections are applied.")
    ] = None,
    quantity: Annotated[Quantity | None, typer.Option(help="What to write to --out. Default: phi.")] = None,
    nside: Annotated[int | None, typer.Option(help="Write maps of this nside, in place of alm.")] = None,
    units: Annotated[MapUnits | None, typer.Option(help="Default: the header's, or else by the size of T.")] = None,
    convention: Annotated[Convention | None, typer.Option(help="Default: POLCCONV, or else cosmo.")] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="T[,Q,U]", help="The fields, by name or by number from 1.")
    ] = None,
    hdu: Annotated[str | None, typer.Option(help="The FITS extension, by name or number. Default: all.")] = None,
    pixel_window: Annotated[bool, typer.Option("--pixel-window", help="Undo the pixel window too.")] = False,
    filtered: Annotated[
        bool, typer.Option("--filtered", help="The map has had the store's holes, cut and transfer already.")
    ] = False,
    masked: Annotated[bool, typer.Option("--masked", help="The map has had the store's mask already.")] = False,
    rdn0: Annotated[int, typer.Option(min=0, help="Skies of the store for realization-dependent N0.")] = 0,
    bands: options.Bands = None,
    channel: Annotated[
        list[str] | None,
        typer.Option(metavar="NAME=FILE", help="The map of one of the campaign's channels. Repeatable."),
    ] = None,
    split: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]FILE", help="A split of the map or of a channel, for cross-only power. Repeatable."
        ),
    ] = None,
    likelihood: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write the best estimator's band powers for cobaya.")
    ] = None,
    null: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]FILE", help="A map of the coadd's noise alone. Repeat a NAME for its splits."),
    ] = None,
    tracer: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]FILE", help="Your map of one of the campaign's tracers. Repeatable."),
    ] = None,
    blind: Annotated[
        bool, typer.Option("--blind", help="Give the tests, and nothing that tells the amplitude.")
    ] = False,
    page: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="FILE.html, or FILE.pdf for its figures. Repeatable.")
    ] = None,
    title: Annotated[str | None, typer.Option(help="The page's title.")] = None,
    sacc: Annotated[
        Path | None, typer.Option(metavar="FILE", help="Write the best band powers with sacc, in two forms.")
    ] = None,
    dndz: Annotated[
        list[str] | None,
        typer.Option(metavar="[NAME=]FILE", help="A tracer's table of z and n(z), for sacc files. Repeatable."),
    ] = None,
    release: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write a data release: maps, tables and a README.")
    ] = None,
    simulations: Annotated[int, typer.Option(min=0, help="Skies of the store to put in the release.")] = 0,
    workers: Annotated[int | None, typer.Option(help="Local workers, or batch jobs, to make skies again.")] = None,
    cluster: Annotated[Path | None, typer.Option(metavar="PROFILE.toml", help="A cluster to start for that.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster that is running.")] = None,
    work: Annotated[
        str | None,
        typer.Option(metavar="FOLDER", help="Where that work is kept and resumed. Default: beside the results."),
    ] = None,
    threads: Annotated[int, typer.Option(min=1, max=1024)] = 1,
    assignments: options.Assignments = None,
    lmax: options.Lmax = None,
    realizations: options.Realizations = None,
    seed: options.Seed = None,
) -> None:
    """Estimate the lensing potential from a map, and write it with its noise curves.

    With a store it also gives band powers, the amplitude and null tests. The exit status is 1 if a test fails.
    """
    from lenssim.analysis.windows import require_windows
    from lenssim.campaign.plan import Plan, plan_of
    from lenssim.campaign.settings import inputs_at_risk, numbered_files
    from lenssim.cli.map_outputs import Outputs, for_others, require_sacc
    from lenssim.files.estimates import check_nside
    from lenssim.files.output import check_name
    from lenssim.files.provenance import provenance
    from lenssim.files.redshifts import read_redshifts
    from lenssim.files.sky import MapOptions
    from lenssim.store.variants import analyses

    channels = _named_files(channel or [], "channel")
    if channels and sky and not file and (sky.is_dir() or sky.suffix == ".toml"):
        sky, file = None, sky  # with no map before it, the campaign is the first argument
    if bool(channels) == bool(sky):
        raise InputError("Give either one map, as MAP.fits, or the map of each channel, as --channel NAME=FILE.")
    maps, splits = sky or channels, _split_files(split or [], list(channels))
    if store is None and file is not None and (file / "zarr.json").exists():
        store, file = str(file), None
    if store is not None and (file or assignments or lmax is not None):
        raise InputError("A store brings its own settings. Leave out the campaign file, --set and --lmax.")
    if store is not None and (seed is not None or realizations is not None):
        raise InputError(
            "A store brings its own skies. Leave out --seed and --realizations; --rdn0 says how many are made again."
        )
    of_measurement = {"--null": null, "--tracer": tracer, "--blind": blind, "--page": page, "--sacc": sacc}
    of_measurement |= {"--dndz": dndz}
    of_store = {"--split": split, "--likelihood": likelihood, "--rdn0": rdn0, "--bands": bands, "--work": work}
    of_store |= {"--workers": workers, "--cluster": cluster, "--scheduler": scheduler, "--filtered": filtered}
    of_store |= {"--masked": masked, "--release": release}
    if store is None and (given := [flag for flag, value in (of_store | of_measurement).items() if value]):
        raise InputError(f"{given[0]} needs a campaign's skies. Give its store with --store.")
    of_out = {"--quantity": None if quantity == "convergence" else quantity, "--nside": nside}
    _check_release_flags(release, simulations, blind, out, of_out)
    quantity = quantity or "phi"
    campaign = options.campaign_from(file, assignments, lmax, realizations, seed)
    nulls = _null_files(null or [])
    tracers = _named_files(tracer or [], "tracer")
    distributions = _named_files(dndz or [], "dndz")
    if distributions:
        _check_dndz(distributions, tracers, is_written=bool(sacc or release))
        require_sacc("--dndz")
    datasets = [] if store is None else list(analyses(store).values())
    plans = [plan_of(dataset) for dataset in datasets] or [Plan(campaign)]
    check_nside(nside, maps=len(plans[0].estimator.names))
    files = _labelled("map", maps)
    for number, of_split in enumerate(splits, 1):
        files |= _labelled(f"split {number}", of_split)
    for name, of_null in nulls.items():
        if isinstance(of_null, Path):
            files[f"null {name}"] = of_null
        else:
            files |= {f"null {name}, split {number}": path for number, path in enumerate(of_null, 1)}
    files |= {f"tracer {name}": path for name, path in tracers.items()}
    files |= {f"dndz {name}": path for name, path in distributions.items()}
    for path in files.values():
        check_name(path)
    title = title or f"CMB lensing of {sky.name if sky else ', '.join(channels)}"
    outputs = Outputs(out, quantity, nside, blind, page or (), title, likelihood, sacc)
    of_campaign = [x for plan in plans for x in inputs_at_risk(plan.campaign, outputs.paths)]
    inputs = [*files.values(), *of_campaign, *filter(None, [file, cluster])]
    outputs.check(inputs)
    redshifts = {name: read_redshifts(path) for name, path in distributions.items()}

    from lenssim.analysis.band_powers import require_band_powers  # only now, to refuse sooner
    from lenssim.analysis.sky_powers import MapRequest
    from lenssim.analysis.user_map import reconstruct_map, reconstruct_request
    from lenssim.execution.remaking import remaker_for
    from lenssim.validation.measurement import with_verdicts
    from lenssim.validation.store_verdicts import store_verdicts

    chosen = columns.replace(",", " ").split() if columns else None
    how = MapOptions(units, convention, chosen, hdu, pixel_window, threads, masked or None, filtered=filtered or None)

    def record_of(result: "MapReconstruction") -> "Record":
        taken_as = {
            "units": result.sky.units,
            "convention": result.sky.convention,
            "columns": chosen,
            "hdu": hdu,
            "pixel_window": pixel_window,
            "masked": masked,
            "filtered": filtered,
            "store": store is not None,
            "rdn0": rdn0,
            "bands": bands,
        }
        record = provenance(result.theory.attrs, quantity, files=files, options=taken_as)
        return record if result.measurement is None else record | {"n0": result.measurement.attrs["n0"]}

    if not datasets:
        result = reconstruct_map(maps, campaign, how)
        outputs.write(result, record_of(result), redshifts)
        return
    if any(of_measurement.values()):
        require_band_powers(datasets[0])
    if sacc or release:
        require_windows(plan_of(datasets[0]))
    edges, released = options.band_edges(bands), None
    if release:
        from lenssim.cli.release import Release  # Matplotlib is slow to import

        released = Release(release, datasets[0], simulations, edges)
        released.check(inputs, outputs.paths)
    with_likelihood = bool(likelihood or (released and released.has_likelihood))
    request = MapRequest(maps, how, edges, rdn0, splits, nulls, blind, with_likelihood, tracers)
    work = work or (str(outputs.beside("work")) if out else f"{os.path.abspath(str(release))}_work")  # noqa: PTH100
    try:
        with remaker_for(datasets[0], work, scheduler, workers=workers, cluster=cluster) as remaker:
            verdict = store_verdicts(datasets[0])
            result = reconstruct_request(datasets[0], request, remaker)
            if result.measurement is not None:
                result = replace(result, measurement=with_verdicts(result.measurement, datasets[0], verdict))
            of_skies = [files.file for plan in plans for files in numbered_files(plan.campaign).values()]
            result = for_others(result, [*inputs, *of_skies])
            record = record_of(result) | verdict
            outputs.write(result, record, redshifts)
            if released:
                released.write(result, record, redshifts, remaker.start)
                print(plain(f"Wrote the release to {release}. Its README.md says what it holds."))
    except KeyboardInterrupt:
        raise IncompleteRunError(f"Stopped. {_how_to_resume(work, release)}") from None
    except IncompleteRunError as error:
        raise IncompleteRunError(f"{error} {_how_to_resume(work, release)}") from None
    if result.measurement is not None:
        _print_measurement(result.measurement)
        if result.measurement["failed"].any():
            raise typer.Exit(EXIT_STATUS["fail"])


def _check_release_flags(
    release: Path | None, simulations: int, blind: bool, out: Path | None, of_out: Mapping[str, object]
) -> None:
    """`of_out` has the values of the flags that act on --out alone."""
    if release and blind:
        raise InputError("--blind hides the map and the band powers, which --release publishes. Leave out one of them.")
    if simulations and not release:
        raise InputError("--simulations says how many go into a release. Give its folder with --release.")
    if not (out or release):
        raise InputError("Nothing says where the results go. Give --out, a FITS file or a folder; or --release.")
    if not out and (given := [flag for flag, value in of_out.items() if value is not None]):
        raise InputError(
            f"{given[0]} is for the files of --out, and a release holds coefficients of the convergence. "
            "Give --out too, or leave it out."
        )


def _check_dndz(distributions: dict[str, Path], tracers: dict[str, Path], *, is_written: bool) -> None:
    if not is_written:
        raise InputError("--dndz goes into sacc files. Give --sacc or --release, or leave it out.")
    if unknown := [name for name in distributions if name not in tracers]:
        raise InputError(f"--dndz is for {unknown[0]!r}, and no --tracer has that name. Give both as NAME=FILE.")


def _how_to_resume(work: str, release: Path | None) -> str:
    kept = [work] if "://" in work or Path(work).expanduser().exists() else []
    if release and release.exists():
        kept.append(str(release))
    if kept:
        return f"What is finished is kept in {' and '.join(kept)}. To resume, run the same command."
    return "Nothing was finished yet. To start again, run the same command."


def _name_and_file(item: str) -> tuple[str, Path]:
    """From NAME=FILE, or from a file that gives its own name."""
    name, _, path = item.partition("=")
    if not (name and path) or Path(item).exists():
        return Path(item).stem, Path(item)
    return name, Path(path)


def _named_files(items: list[str], flag: str) -> dict[str, Path]:
    files: dict[str, Path] = {}
    for name, path in map(_name_and_file, items):
        if name in files:
            kind = "tables" if flag == "dndz" else "maps"
            raise InputError(f"Two {flag} {kind} are named {name!r}. Give each a name of its own: --{flag} NAME=FILE.")
        files[name] = path
    return files


def _split_files(items: list[str], channels: list[str]) -> Sequence[Path | dict[str, Path]]:
    """Each split's file; or, with channels, its file for each of them."""
    from lenssim.files.sky import splits_by_number

    if not channels:
        return list(map(Path, items))
    by_channel: dict[str, list[Path]] = {}
    for name, path in map(_name_and_file, items):
        if name not in channels:
            raise InputError(f"The split {path} is of none of the channels. Give it as --split {channels[0]}=FILE.")
        by_channel.setdefault(name, []).append(path)
    return splits_by_number(by_channel, channels)


def _labelled(label: str, files: Path | dict[str, Path]) -> dict[str, Path]:
    """One file, or that of each channel, by what it is."""
    return {label: files} if isinstance(files, Path) else {f"{label}, {name}": path for name, path in files.items()}


def _null_files(items: list[str]) -> dict[str, Path | list[Path]]:
    """Each null map's file by its name. Several files of one name are its splits."""
    files: dict[str, list[Path]] = {}
    for name, path in map(_name_and_file, items):
        files.setdefault(name, []).append(path)
    return {name: paths if len(paths) > 1 else paths[0] for name, paths in files.items()}


def _print_measurement(measurement: "xr.Dataset") -> None:
    from lenssim.report.measurement_tables import add_on_tables, amplitude_table, headline, null_table, suite_lines

    tables = [] if measurement.attrs["blind"] else [amplitude_table(measurement), *add_on_tables(measurement)]
    print_tables([table for table in (*tables, null_table(measurement)) if table.rows], numbers=False)
    for line in (headline(measurement), *suite_lines(measurement)):
        print(plain(line))
