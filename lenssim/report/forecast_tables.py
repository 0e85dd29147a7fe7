"""The tables of a forecast."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.settings import ADD_ONS
from lenssim.files.prediction import noise_columns
from lenssim.report.tables import TableHooks, TextTable
from lenssim.theory.quantities import LABELS, SIGNAL_COLUMNS, Quantity, power_factor, signal_to_noise

_SHOWN = (2, 10, 20, 40, 100, 200, 400, 700, 1000, 1500, 2000, 3000, 4000, 5000)


def forecast_tables(theory: xr.Dataset, quantity: Quantity, sky_fraction: float) -> Iterator[TextTable]:
    """The normalization and the noise, and then N1 and delensing where the forecast has them."""
    columns = noise_columns(theory, quantity)
    names = [str(name) for name in theory["estimator"].values]

    def column_rows(headings: list[str]) -> list[list[str]]:
        from_zero = np.pad([columns[name] for name in headings], [(0, 0), (2, 0)])  # a column starts at L = 2
        return curve_rows(from_zero, ".3e")

    def totals(noise: FloatArray) -> list[str]:
        return [f"{signal_to_noise(theory['cl_potential'].values, row, sky_fraction):.1f}" for row in noise]

    norms = [f"A_{name}" for name in names if name != "MV"]
    yield TextTable(f"Normalization, for {LABELS[quantity]}", ["L", *norms], column_rows(norms))
    spectra = [SIGNAL_COLUMNS[quantity], *(f"N_{name}" for name in names)]
    noise = np.einsum("iiL->iL", theory["noise"].values)
    title = f"Raw spectra of {LABELS[quantity]}; total signal-to-noise for a sky fraction of {sky_fraction:.3g}"
    yield TextTable(title, ["L", *spectra], [*column_rows(spectra), ["S/N", "", *totals(noise)]])
    factor = power_factor(theory["L"].values, quantity)
    if "n1" in theory:
        yield TextTable(f"N1, for {LABELS[quantity]}", ["L", *names], curve_rows(theory["n1"].values * factor, ".3e"))
    if "iterated_noise" in theory:
        noise = theory["iterated_noise"].values
        title = f"Noise after iteration, for {LABELS[quantity]}"
        yield TextTable(title, ["L", *names], [*curve_rows(noise * factor, ".3e"), ["S/N", *totals(noise)]])
        left = theory["residual_bb"].values * inverse(theory["lensed_bb"].values)
        yield TextTable("Fraction of the B power left by delensing", ["l", *names], curve_rows(left, ".3f"))
    for add_on in hooks_of(TableHooks, ADD_ONS):
        yield from add_on.of_forecast(theory)


def curve_rows(curves: FloatArray, form: str) -> list[list[str]]:
    """A row for each of a few multipoles of the curves, (curve, multipole), and for their last."""
    last = curves.shape[-1] - 1
    shown = [*(x for x in _SHOWN if x < last), last]
    return [[str(x), *(format(value, form) for value in curves[:, x])] for x in shown]
