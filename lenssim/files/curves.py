"""Noise curves, beams and foreground spectra."""

import logging
import re
import warnings
from pathlib import Path

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError, LenssimWarning
from lenssim.files.columns import (
    TO_MICROKELVIN,
    UNIT_LABELS,
    consecutive_rows,
    declared_scaling,
    declared_units,
    multipole_column,
    to_raw,
)
from lenssim.files.recognition import looks_like_spectra, refuse_other_tables
from lenssim.files.sources import BeamSource, ForegroundSource, NoiseSource
from lenssim.files.table import Table, plain_name, read_table
from lenssim.theory.instrument import ARCMIN, MAX_NOISE
from lenssim.theory.spectra import CMB_SPECTRA, Spectra

log = logging.getLogger(__name__)

# A best depth outside this range, in µK·arcmin, means that the units are not what they seem.
_PLAUSIBLE_DEPTH = (0.02, 5000.0)


def read_noise(source: NoiseSource, field: str, lmax: int) -> FloatArray:
    """Beam-deconvolved N_l in µK² for `field` ("tt", "ee" or "bb"), infinite outside the file's multipoles."""
    table, setting = _table(source.file, allowed="noise"), f"experiment.noise_{field}"
    column = _column(table, source.column, field, setting)
    heading = table.headings[column] if table.headings else ""
    rows = consecutive_rows(table, multipole_column(table), lmax)
    values = rows.column(column)
    rows.require(values > 0, values, "N_l", "Give positive noise, or inf for a multipole that is not observed.")
    scaling = source.scaling or declared_scaling(table, heading) or "Cl"
    units = source.units or declared_units(table) or "uK"
    noise = values * to_raw(rows.ell, scaling) * TO_MICROKELVIN[units]
    everywhere = table.values[:, column] * to_raw(multipole_column(table).clip(1), scaling) * TO_MICROKELVIN[units]
    depth = np.sqrt(everywhere[everywhere > 0].min()) / ARCMIN
    if not source.units and not _PLAUSIBLE_DEPTH[0] < depth < _PLAUSIBLE_DEPTH[1]:
        raise InputError(
            f"Read as {UNIT_LABELS[units]}, {table.name} has a best depth of {depth:.2g} µK·arcmin, so its units seem "
            f'not to be those of the signal. Set {setting}.units to "uK", "mK", "K" or "dimensionless".'
        )
    named = {name.lower() for name in re.findall(r"\((TT|EE|BB)\)", table.comments)}
    if len(named) == 1 and field not in named:
        message = f"The header of {table.name} speaks of {named.pop().upper()}, but it is given as {setting}."
        warnings.warn(message, LenssimWarning, stacklevel=2)
    log.info(
        "Read %s: column %d as %s noise, %s in %s, used for l = %d to %d",
        table.name, column + 1, field.upper(), "raw N_l" if scaling == "Cl" else "D_l", UNIT_LABELS[units],
        rows.ell[0], rows.last,
    )  # fmt: skip
    return rows.from_zero(np.where(noise < MAX_NOISE, noise, np.inf), lmax, np.inf)


def read_beam(source: BeamSource, lmax: int) -> FloatArray:
    """b_l, which is 0 outside the file's multipoles and from its first zero on."""
    table = _table(source.file, allowed="beam")
    column = _column(table, source.column, "tt", "experiment.beam")
    rows = consecutive_rows(table, multipole_column(table), lmax)
    values = rows.column(column)
    rows.require(np.isfinite(values), values, "b_l", "Mend the line, or give a table that is whole.")
    if not 0.5 < values.max() < 1.5:
        raise InputError(f"{table.name} peaks at {values.max():g}, where a beam b_l is near 1. Normalize it.")
    values = np.where(np.minimum.accumulate(values) > 0, values, 0) ** (0.5 if source.squared else 1)
    what = "b_l²" if source.squared else "the amplitude b_l, not its square"
    log.info("Read %s: column %d as %s, used for l = %d to %d", table.name, column + 1, what, rows.ell[0], rows.last)
    return rows.from_zero(values, lmax)


def read_foreground(source: ForegroundSource, lmax: int) -> Spectra:
    """Extra power in any of TT, EE, BB and TE. A table of two columns is TT."""
    table, setting = read_table(Path(source.file)), "experiment.foreground"
    width = table.values.shape[1]
    names = [plain_name(name) for name in source.columns or table.headings]
    if width == 2 and not set(names) & set(CMB_SPECTRA):
        names = ["l", "tt"]
    if len(names) != width or "l" not in names or not set(names) & set(CMB_SPECTRA):
        raise InputError(
            f"{table.name} has {width} columns, which must be named l and any of TT, EE, BB and TE. "
            f'Add a header line, or set {setting}.columns = ["l", "TT", ...].'
        )
    scaling = source.scaling or declared_scaling(table, table.headings[-1] if table.headings else "")
    if scaling is None:
        raise InputError(
            f"Nothing in {table.name} says whether it holds C_l or l(l+1) C_l / 2π, and foregrounds have any shape. "
            f'Set {setting}.scaling = "Cl" or "Dl".'
        )
    units = source.units or declared_units(table) or "uK"
    rows = consecutive_rows(table, table.values[:, names.index("l")], lmax)
    if rows.last < lmax:
        raise InputError(f"{table.name} ends at l = {rows.last}, but l = {lmax} is needed. Give a longer table.")
    columns = {}
    for name in (name for name in CMB_SPECTRA if name in names):
        values = rows.column(names.index(name))
        good = np.isfinite(values) & ((values >= 0) | (name == "te"))
        rows.require(good, values, name.upper(), "Give finite power, and none that is negative.")
        columns[name] = rows.from_zero(values * to_raw(rows.ell, scaling) * TO_MICROKELVIN[units], lmax)
    spectra = Spectra(**columns)
    if (spectra.te**2 > spectra.tt * spectra.ee * (1 + 1e-4)).any():
        raise InputError(f"{table.name} has TE without the TT and EE that it needs. Add them.")
    log.info(
        "Read %s: foreground %s as %s_l, %s", table.name, " ".join(columns).upper(), scaling[0], UNIT_LABELS[units]
    )
    return spectra


def _table(file: str, *, allowed: str) -> Table:
    table = read_table(Path(file))
    with np.errstate(all="ignore"):
        if looks_like_spectra(table):
            raise InputError(f"{table.name} holds CMB spectra. It belongs in spectra.unlensed, lensed or gradient.")
        refuse_other_tables(table, allowed=allowed)
    return table


def _column(table: Table, choice: int | str | None, field: str, setting: str) -> int:
    """The index of the column chosen by number or name; by default the one named `field`, or else the second."""
    names, width = [plain_name(heading) for heading in table.headings], table.values.shape[1]
    multipoles = names.index("l") if "l" in names else 0
    if width < 2 or (names and "l" not in names):
        raise InputError(f"{table.name} has no column of multipoles. Give l in the first column, and values beside it.")
    if choice is None:
        if field not in names and set(names) & {"tt", "ee", "bb"}:
            raise InputError(
                f"{table.name} has the columns {', '.join(table.headings)}, and no values for {field.upper()}. "
                f"If another will do, name it in {setting}.column."
            )
        return names.index(field) if field in names else int(multipoles == 0)
    index = choice - 1 if isinstance(choice, int) else [*names, plain_name(choice)].index(plain_name(choice))
    if not 0 <= index < width or index == multipoles or not (names or isinstance(choice, int)):
        named = f", or one of {', '.join(table.headings)}" if names else ""
        raise InputError(
            f"{setting}.column = {choice!r} is not among the values of {table.name}. "
            f"Give a number from 2 to {width}, where l is column 1{named}."
        )
    return index
