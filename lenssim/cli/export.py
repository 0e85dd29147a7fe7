"""The command that hands skies or estimates to another pipeline: export."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lenssim.cli import options
from lenssim.cli.terminal import plain
from lenssim.errors import IncompleteRunError, InputError
from lenssim.files.output import check_folder

if TYPE_CHECKING:
    from lenssim.execution.clusters.profile import Profile


def export(
    out: Annotated[Path, typer.Option(metavar="FOLDER", help="For the files.", show_default=False)],
    file: options.CampaignFile = None,
    nside: Annotated[int | None, typer.Option(help="Write maps of this nside, in place of alm.")] = None,
    estimator: Annotated[
        list[str] | None, typer.Option(metavar="NAME", help="What is estimated. Repeatable. Default: the best.")
    ] = None,
    store: Annotated[
        str | None, typer.Option(help="Write this store's estimates of κ and their input, in place of skies.")
    ] = None,
    variant: Annotated[str | None, typer.Option(metavar="NAME", help="With --store, one of its variants.")] = None,
    partners: Annotated[bool, typer.Option("--partners", help="Add four skies to each, for N0 and N1.")] = False,
    workers: Annotated[int | None, typer.Option(help="Local workers, or batch jobs. Default: fit the machine.")] = None,
    cluster: Annotated[Path | None, typer.Option(metavar="PROFILE.toml", help="A cluster to start.")] = None,
    scheduler: Annotated[str | None, typer.Option(metavar="ADDRESS", help="A Dask cluster that is running.")] = None,
    assignments: options.Assignments = None,
    lmax: options.Lmax = None,
    realizations: options.Realizations = None,
    seed: options.Seed = None,
) -> None:
    """Write observed skies and their potentials as FITS. A campaign file beside them reads your estimates back.

    With a store it writes that store's estimates of the convergence, less their mean field, and the true convergence.
    """
    check_folder(out / "estimates")  # before the slow imports

    from lenssim.execution.clusters.choice import chosen_profile
    from lenssim.execution.export import export as write_skies
    from lenssim.files.estimates import check_nside
    from lenssim.theory.quantities import best_estimator
    from lenssim.theory.weights import choices

    if store is None and file is not None and (file / "zarr.json").exists():
        store, file = str(file), None
    if store is not None:
        if file or assignments or partners or (lmax, realizations, seed) != (None, None, None):
            raise InputError(
                "A store brings its own settings. Leave out the campaign file, its settings and --partners."
            )
        _export_estimates(store, variant, out, estimator, nside, scheduler, chosen_profile(cluster, workers, scheduler))
        return
    if variant is not None:
        raise InputError("--variant is one of a store's analyses. Give the store with --store.")
    campaign = options.campaign_from(file, assignments, lmax, realizations, seed)
    names = estimator or [best_estimator(list(campaign.reconstruction.estimators or ["MV"]))]
    if unknown := [name for name in names if name not in choices()]:
        raise InputError(f"--estimator {unknown[0]} is unknown. Give any of {', '.join(choices())}.")
    profile = chosen_profile(cluster, workers, scheduler)
    check_nside(nside, maps=3)
    try:
        read_back = write_skies(campaign, out, nside, names, scheduler, profile, file, partners=partners)
    except KeyboardInterrupt:
        raise _stopped(out) from None
    print(plain(f"Wrote the skies and their potentials to {out}."))
    wanted = " and ".join(f"estimates/{name}_N.fits" for name in names)
    print(plain(f"For each sky_N.fits, write {wanted}, with the same digits for N. Then: lenssim run {read_back}"))


def _export_estimates(
    store: str,
    variant: str | None,
    out: Path,
    estimators: list[str] | None,
    nside: int | None,
    scheduler: str | None,
    profile: "Profile",
) -> None:
    from lenssim.analysis.band_powers import BandSamples, map_response
    from lenssim.analysis.noise_curves import exported_noise
    from lenssim.execution.export_estimates import EstimateWriter, export_estimates
    from lenssim.files.estimates import check_nside
    from lenssim.store.location import Location
    from lenssim.store.variants import BASELINE, as_dataset
    from lenssim.theory.quantities import best_estimator

    bands = BandSamples.of(dataset := as_dataset(store, variant))
    names = list(dict.fromkeys(estimators or [best_estimator(bands.fixed.names)]))
    if unknown := [name for name in names if name not in bands.fixed.names]:
        raise InputError(f"The store has no estimator {unknown[0]}. Give any of {', '.join(bands.fixed.names)}.")
    check_nside(nside, maps=len(names))
    writer = EstimateWriter(out.absolute(), variant or BASELINE, names, map_response(bands), nside)
    noise, origins = exported_noise(dataset, bands.fixed, writer.response, names)
    try:
        count = export_estimates(Location.of(store), dataset, bands.fixed, writer, noise, origins, scheduler, profile)
    except KeyboardInterrupt:
        raise _stopped(out) from None
    print(plain(f"Wrote {', '.join(names)} of {count} realizations to {out}, as kappa_N.fits with input_kappa_N.fits."))


def _stopped(out: Path) -> IncompleteRunError:
    return IncompleteRunError(f"Stopped. The finished files are kept in {out}, and the same command resumes.")
