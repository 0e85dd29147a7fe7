"""The command for a user's map: reconstruct."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from lenssim.cli import options
from lenssim.cli.options import Quantity
from lenssim.cli.terminal import plain
from lenssim.errors import InputError

MapUnits = Literal["K", "mK", "uK", "dimensionless"]
Convention = Literal["cosmo", "iau"]


def reconstruct(
    sky: Annotated[Path, typer.Argument(metavar="MAP.fits", help="T or T, Q, U maps; or alm.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="PATH", help="FILE.fits, or a folder.", show_default=False)],
    file: options.CampaignFile = None,
    store: Annotated[
        str | None, typer.Option(help="A finished campaign, whose mask, mean field and corrections are applied.")
    ] = None,
    quantity: Annotated[Quantity, typer.Option(help="What to write.")] = "phi",
    nside: Annotated[int | None, typer.Option(help="Write maps of this nside, in place of alm.")] = None,
    units: Annotated[MapUnits | None, typer.Option(help="Default: the header's, or else by the size of T.")] = None,
    convention: Annotated[Convention | None, typer.Option(help="Default: POLCCONV, or else cosmo.")] = None,
    columns: Annotated[
        str | None, typer.Option(metavar="T[,Q,U]", help="The fields, by name or by number from 1.")
    ] = None,
    hdu: Annotated[str | None, typer.Option(help="The FITS extension, by name or number. Default: all.")] = None,
    pixel_window: Annotated[bool, typer.Option("--pixel-window", help="Undo the pixel window too.")] = False,
    rdn0: Annotated[int, typer.Option(min=0, help="Skies of the store for realization-dependent N0.")] = 0,
    bands: options.Bands = None,
    split: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="A split of the map, for cross-only power. Repeatable.")
    ] = None,
    likelihood: Annotated[
        Path | None, typer.Option(metavar="FOLDER", help="Write the best estimator's band powers for cobaya.")
    ] = None,
    threads: Annotated[int, typer.Option(min=1, max=1024)] = 1,
    assignments: options.Assignments = None,
    lmax: options.Lmax = None,
    realizations: options.Realizations = None,
    seed: options.Seed = None,
) -> None:
    """Estimate the lensing potential from a map, and write it with its noise curves."""
    from lenssim.campaign.plan import Plan, plan_of
    from lenssim.campaign.settings import inputs_at_risk
    from lenssim.files.cmblikes import check_likelihood_folder, write_cmblikes
    from lenssim.files.estimates import check_nside, write_car_estimates, write_estimates
    from lenssim.files.output import check_name, check_named, check_unnamed
    from lenssim.files.prediction import noise_columns
    from lenssim.files.provenance import check_table, provenance, sidecar, write_csv
    from lenssim.files.sky import MapOptions
    from lenssim.sphere.car import CarPixels
    from lenssim.store.reading import as_dataset

    if store is None and file is not None and (file / "zarr.json").exists():
        store, file = str(file), None
    if store is not None and (file or assignments or lmax is not None):
        raise InputError("A store brings its own settings. Leave out the campaign file, --set and --lmax.")
    if store is None and (rdn0 or bands or split or likelihood):
        raise InputError(
            "--split, --likelihood, --rdn0 and --bands are for band powers, which need a campaign's skies. "
            "Give its store with --store."
        )
    campaign = options.campaign_from(file, assignments, lmax, realizations, seed)
    dataset = None if store is None else as_dataset(store)
    plan = Plan(campaign) if dataset is None else plan_of(dataset)
    check_nside(nside, maps=len(plan.estimators))
    fits = out if out.suffix.lower() == ".fits" else out / f"{'kappa' if quantity == 'convergence' else quantity}.fits"
    tables = {name: fits.with_name(f"{fits.stem}_{name}.csv") for name in ("noise", "band_powers")}
    inputs = [sky, *(split or ()), *inputs_at_risk(plan.campaign, [fits]), *filter(None, [file])]
    for path in (sky, *(split or ())):
        check_name(path)
    if fits == out:
        check_named(fits, inputs)
    else:
        check_unnamed(fits, inputs)
    check_unnamed(car := fits.with_name(f"{fits.stem}_car.fits"), inputs)
    for table in tables.values():
        check_table(table, inputs)
    if likelihood:
        check_likelihood_folder(likelihood, inputs)

    from lenssim.analysis.user_map import reconstruct_map, reconstruct_with_store  # only now, to refuse sooner
    from lenssim.validation.standing import standing

    verdict = {} if dataset is None else standing(dataset)
    how = MapOptions(
        units, convention, columns.replace(",", " ").split() if columns else None, hdu, pixel_window, threads
    )
    if dataset is None:
        result = reconstruct_map(sky, campaign, how)
    else:
        result = reconstruct_with_store(
            sky,
            dataset,
            how,
            rdn0,
            options.band_edges(bands),
            splits=split or (),
            likelihood=bool(likelihood),
        )
    taken = {"units": result.sky.units, "convention": result.sky.convention, "columns": how.columns, "hdu": hdu}
    taken_as = taken | {"pixel_window": pixel_window, "store": store, "rdn0": rdn0, "bands": bands}
    files = {"map": sky} | {f"split {number}": path for number, path in enumerate(split or (), 1)}
    record = provenance(result.theory.attrs, quantity, files=files, options=taken_as) | verdict
    for stale in (car, tables["band_powers"], sidecar(tables["band_powers"])):  # they are of an earlier map
        stale.unlink(missing_ok=True)
    write_estimates(fits, result.estimates, quantity, nside, result.sky.frame, record)
    print(plain(f"Wrote {fits}: {', '.join(result.estimates)}, as {'maps' if nside else 'alm'} of {quantity}"))
    if isinstance(pixels := result.sky.pixels, CarPixels):
        write_car_estimates(car, result.estimates, quantity, pixels, record)
        print(plain(f"Wrote {car}: the same, on the map's own CAR pixels"))
    write_csv(tables["noise"], noise_columns(result.theory, quantity), record)
    print(plain(f"Wrote {tables['noise']}"))
    if result.band_powers:
        write_csv(tables["band_powers"], result.band_powers, record | {"quantity": "convergence"})
        print(plain(f"Wrote {tables['band_powers']}"))
    if likelihood and result.likelihood is not None:
        print(plain(f"Wrote {write_cmblikes(likelihood, result.likelihood, record)}"))
