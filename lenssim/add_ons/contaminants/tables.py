"""The tables of a budget."""

from collections.abc import Iterator, Mapping
from typing import ClassVar

import numpy as np
import xarray as xr

from lenssim.add_ons.contaminants.budget import MATTERS, RESOLVED, SEEN
from lenssim.add_ons.contaminants.measurements import FOREGROUND_PARTS
from lenssim.add_ons.contaminants.settings import Contaminant
from lenssim.report.tables import FAILED, TableHooks, TextTable
from lenssim.validation.checks import Kind

KINDS_OF_SHIFT = {
    "shift": "with RDN0",
    "shift_fixed_n0": "with fixed N0",
    "shift_cross_only": "cross-only, RDN0",
    "shift_cross_only_fixed_n0": "cross-only, fixed N0",
}


def in_per_cent(shift: float, error: float) -> str:
    """A shift and its error in per cent, to two digits of the error."""
    if not np.isfinite(shift) or not error:
        return "0" if shift == 0 else "–"
    decimals = int(np.clip(1 - np.floor(np.log10(100 * error)), 0, 4))
    return f"{100 * shift:+.{decimals}f} ± {100 * error:.{decimals}f}"


def requirement(factor: float, settings: Contaminant) -> str:
    """The size that is `factor` times the stated one, in the contaminant's own setting if it has just one."""
    if not np.isfinite(factor):
        return "not resolved" if np.isnan(factor) else "never"
    if len(settings.sizes) != 1:
        return f"{factor:.2g} × as stated"
    ((key, size),) = settings.sizes.items()
    return f"{key} = {abs(factor * size):.2g}"


def budget_tables(
    result: xr.Dataset, contaminants: Mapping[str, Contaminant], estimator: str | None = None
) -> Iterator[TextTable]:
    """The tables of what `lenssim.budget` returned. Most are for one `estimator`, by default the best."""
    estimator = estimator or result.attrs["best"]
    rows = {name: result.sel(contaminant=name, estimator=estimator) for name in contaminants}
    kinds = {kind: words for kind, words in KINDS_OF_SHIFT.items() if kind in result}

    def cell(row: xr.Dataset, kind: str) -> str:
        return in_per_cent(float(row[kind]), float(row[f"{kind}_error"]))

    yield TextTable(
        f"Shift of the {estimator} amplitude in %, and in its error σ = "
        f"{100 * float(result['amplitude_error'].sel(estimator=estimator)):.3g}%",
        ["contaminant", *(words for each in kinds.values() for words in (each, "σ")), f"reaches {MATTERS}σ at"],
        [
            [
                name,
                *(text for kind in kinds for text in (cell(row, kind), f"{float(row[f'{kind}_sigmas']):+.2f}")),
                requirement(float(row["size_limit"]), contaminants[name]),
            ]
            for name, row in rows.items()
        ],
    )
    if foregrounds := [name for name, each in contaminants.items() if each.emission]:
        parts = [*FOREGROUND_PARTS, "even"]
        yield TextTable(
            "Its parts for foregrounds, with RDN0, in %",
            ["contaminant", *FOREGROUND_PARTS, "power that the skies lack"],
            [[name, *(cell(rows[name].sel(part=part), "part_shift") for part in parts)] for name in foregrounds],
        )
    yield _in_sigmas("Shift of each estimator's amplitude with RDN0, in its σ", result["shift_sigmas"])
    bands = [f"{low}–{high}" for low, high in zip(result["lmin"].values, result["lmax"].values, strict=True)]
    by_band = result["band_shift_sigmas"].sel(estimator=estimator).assign_coords(band=bands)
    yield _in_sigmas(f"Shift of the {estimator} power in each band of L with RDN0, in its σ", by_band)
    yield TextTable(
        f"Signal in each test, in σ. A test sees {SEEN} about half the time",
        ["contaminant", *map(str, result["test"].values), "seen by"],
        [
            [name, *("–" if np.isnan(z) else f"{z:.2f}" for z in row["test_signal"].values), _seen_by(row)]
            for name, row in rows.items()
        ],
    )


def budget_lines(result: xr.Dataset) -> Iterator[str]:
    """What a reader of the tables must not miss."""
    best = result.sel(estimator=result.attrs["best"])
    for name in map(str, result["contaminant"].values):
        own = best.sel(contaminant=name)
        odd, error = (float(own[key].sel(part="odd")) for key in ("part_shift", "part_shift_error"))
        if abs(odd) > RESOLVED * error and abs(odd) > MATTERS / 10 * float(own["amplitude_error"]):
            yield (
                f"The shift of {name} is the mean for both its signs. With the sign that it has, the "
                f"{result.attrs['best']} amplitude moves by a further {in_per_cent(odd, error)}%."
            )
    matters, unseen = (
        list(map(str, result["contaminant"].values[result[key].values])) for key in ("matters", "unseen")
    )
    if unseen:
        yield f"Over {MATTERS}σ, and seen by no test: {', '.join(unseen)}."
    elif matters:
        yield f"Over {MATTERS}σ, and seen by a test: {', '.join(matters)}."
    else:
        yield f"With RDN0, no contaminant moves the {result.attrs['best']} amplitude by {MATTERS}σ."


def _in_sigmas(title: str, values: xr.DataArray) -> TextTable:
    """A table of values (contaminant, column), with the columns' labels."""
    rows = [[str(row["contaminant"].values), *(f"{x:+.2f}" for x in row.values)] for row in values]
    return TextTable(title, ["contaminant", *map(str, values[values.dims[1]].values)], rows)


def _seen_by(row: xr.Dataset) -> str:
    tests = row["test"].values[row["test_signal"].values >= SEEN]
    return ", ".join(tests) or ("none" + FAILED if row["unseen"] else "none")


class BudgetTables(TableHooks):
    titles: ClassVar[Mapping[Kind, str]] = {}

    def of_measurement(self, measurement: xr.Dataset) -> list[TextTable]:
        if "contaminant_shift" not in measurement:
            return []
        rows = [
            [
                str(row["contaminant"].values),
                in_per_cent(float(row["contaminant_shift"]), float(row["contaminant_shift_error"])),
                f"{float(row['contaminant_shift_sigmas']):+.2f}",
                "yes" if row["contaminant_marginalized"] else "no",
            ]
            for row in (measurement.isel(contaminant=index) for index in range(measurement.sizes["contaminant"]))
        ]
        return [
            TextTable("", ["contaminant", "shift of the amplitude in %", "in statistical σ", "in the errors"], rows)
        ]


HOOKS = BudgetTables()
