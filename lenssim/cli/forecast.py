"""The command that forecasts: noise."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from lenssim.cli import options
from lenssim.cli.options import Quantity
from lenssim.cli.terminal import print_tables, tell
from lenssim.errors import InputError
from lenssim.files.output import check_named, check_unnamed, replacing
from lenssim.files.provenance import (
    as_attributes,
    attributes_without_folders,
    figure_bytes,
    provenance,
    sidecar,
    write_csv,
)

if TYPE_CHECKING:
    import xarray as xr

_PLOTS = (".png", ".pdf", ".svg")


def noise(
    file: options.CampaignFile = None,
    out: Annotated[
        list[Path] | None, typer.Option(metavar="FILE", help="FILE.csv, .zarr, .png, .pdf or .svg. Repeatable.")
    ] = None,
    quantity: Annotated[Quantity, typer.Option(help="Whose spectra to give.")] = "phi",
    fsky: Annotated[float | None, typer.Option(help="Sky fraction for the S/N. Default: the mask's, or 1.")] = None,
    as_simulated: Annotated[
        bool, typer.Option("--as-simulated", help="For the campaign's own skies, which may be first-order.")
    ] = False,
    n1: Annotated[bool, typer.Option("--n1", help="Add the N1 bias.")] = False,
    iterative: Annotated[
        bool, typer.Option("--iterative", help="Add the noise and the B power left after iterated delensing.")
    ] = False,
    assignments: options.Assignments = None,
    lmax: options.Lmax = None,
    realizations: options.Realizations = None,
    seed: options.Seed = None,
) -> None:
    """Forecast A_L, N_L and the signal-to-noise for the real, lensed sky. Nothing is simulated."""
    from lenssim.analysis.forecast import forecast
    from lenssim.campaign.settings import inputs_at_risk
    from lenssim.report.forecast_tables import forecast_tables

    campaign = options.campaign_from(file, assignments, lmax, realizations, seed)
    if fsky is not None and not 0 < fsky <= 1:
        raise InputError(f"--fsky {fsky} is no fraction of the sky. Give a number above 0 and up to 1.")
    for path in out or []:
        if path.suffix.lower() not in (".csv", ".zarr", *_PLOTS):
            raise InputError(f"--out {path} has no known ending. Use .csv, .zarr, {', '.join(_PLOTS)}.")
        if path.suffix.lower() == ".zarr" and path.exists():
            raise InputError(
                f"--out {path} exists, and a folder is never overwritten. Remove it, or give another name."
            )
        inputs = [*inputs_at_risk(campaign, [path]), *filter(None, [file])]
        check_named(path, inputs)
        if path.suffix.lower() == ".csv":
            check_unnamed(sidecar(path), inputs)
    theory = forecast(campaign, n1=n1, iterative=iterative, as_simulated=as_simulated)
    fsky = fsky or theory.attrs["sky_fraction"]
    print_tables(forecast_tables(theory, quantity, fsky))
    for path in out or []:
        _write_forecast(path, theory, quantity, {"as_simulated": as_simulated, "n1": n1, "iterative": iterative})
        tell(f"Wrote {path}")


def _write_forecast(out: Path, theory: "xr.Dataset", quantity: Quantity, options: dict[str, object]) -> None:
    from lenssim.analysis.forecast import lensing_columns
    from lenssim.files.prediction import noise_columns
    from lenssim.theory.quantities import in_quantity

    record = provenance(theory.attrs, quantity, options=options)
    if out.suffix.lower() == ".csv":
        write_csv(out, noise_columns(theory, quantity) | lensing_columns(theory, quantity), record)
    elif out.suffix.lower() in _PLOTS:
        from lenssim.report.noise_plot import noise_figure

        with replacing(out) as path:
            path.write_bytes(figure_bytes(noise_figure(theory, quantity), out.suffix, record))
    else:
        with replacing(out) as path, warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Consolidated metadata")
            names = {name: theory[name].astype(object) for name in ("estimator", "other")}
            result = in_quantity(theory, quantity).assign_coords(names)
            result.assign_attrs(attributes_without_folders(result.attrs) | as_attributes(record)).to_zarr(path)
