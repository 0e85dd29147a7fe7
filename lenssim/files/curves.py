"""Noise curves, beams, and the spectra of foregrounds."""

import logging
import re
import warnings
from pathlib import Path

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError, LenssimWarning
from lenssim.files.binned import by_centres, unbinned
from lenssim.files.columns import (
    PLAUSIBLE_DEPTH,
    TO_MICROKELVIN,
    UNIT_LABELS,
    Rows,
    Wanted,
    consecutive_rows,
    curve_column,
    curve_scaling,
    declared_units,
    multipole_index,
    to_raw,
)
from lenssim.files.headings import BRACKETS, curve_meaning, plain_name, plain_names
from lenssim.files.recognition import OTHER_TABLES, looks_like_lensing_noise, looks_like_spectra, refuse_other_tables
from lenssim.files.sources import BeamSource, ForegroundSource, NoiseSource, ProfileSource
from lenssim.files.table import Table, read_table
from lenssim.theory.instrument import ARCMIN, MAX_NOISE
from lenssim.theory.spectra import CMB_SPECTRA, Spectra

log = logging.getLogger(__name__)

_FIELD = r"(?<![A-Z])(?:TT|EE|BB|TE)(?![A-Za-z])"
_BEAM_SYMBOLS = r"(b|w|beam|window|beam(window|transfer)(function)?|beamb)l?"
_BEAMS = {
    "beam": ("the beam b_l", _BEAM_SYMBOLS, ("tt",)),
    "beam_p": ("the beam b_l of Q and U", _BEAM_SYMBOLS, ("ee", "polarization", "bb")),
}


def read_noise(source: NoiseSource, field: str, lmax: int, setting: str = "") -> FloatArray:
    """Beam-deconvolved N_l in µK² for `field` ("tt", "ee" or "bb"), infinite outside the file's multipoles."""
    setting, fields = setting or f"experiment.noise_{field}", (field,) if field == "tt" else (field, "polarization")
    wanted = Wanted(setting, f"the noise N_l of {field.upper()}", "(n|c|d|noisen?)l?", fields)
    table = curve_table(source.file, wanted)
    refuse_other_tables(table, allowed="noise")
    if not (source.units or source.column) and looks_like_lensing_noise(table):
        raise InputError(f"{table.name} holds {OTHER_TABLES['forecast']}. If it is N_l after all, set {setting}.units.")
    named = set(map(curve_meaning, table.headings)) & {"tt", "ee", "bb", "polarization", "cross"}
    if source.column is None and named and named.isdisjoint(fields):
        raise InputError(
            f"{table.name} has the columns {', '.join(table.headings)}, and no values for {field.upper()}. "
            f"If another will do, name it in {setting}.column."
        )
    column = curve_column(table, _by_position(table, field) if source.column is None else source.column, wanted)
    rows = unpadded_rows(table, column, lmax)
    values = rows.column(column)
    rows.require(values > 0, values, "N_l", "Give positive noise, or inf for a multipole that is not observed.")
    scaling = curve_scaling(table, column, source.scaling, setting) or "Cl"
    units = source.units or declared_units(table, [column], f"{setting}.") or "uK"
    noise = values * to_raw(rows.ell, scaling) * TO_MICROKELVIN[units]
    ell = table.values[:, multipole_index(table)]
    everywhere = table.values[:, column] * to_raw(ell.clip(1), scaling) * TO_MICROKELVIN[units]
    depth = np.sqrt(everywhere[everywhere > 0].min()) / ARCMIN
    if not source.units and not PLAUSIBLE_DEPTH[0] < depth < PLAUSIBLE_DEPTH[1]:
        raise InputError(
            f"Read as {UNIT_LABELS[units]}, {table.name} has a best depth of {depth:.2g} µK·arcmin, so its units seem "
            f'not to be those of the signal. Set {setting}.units to "uK", "mK", "K" or "dimensionless".'
        )
    spoken = set(re.findall(r"\((TT|EE|BB)\)", table.comments))
    if len(spoken) == 1 and field.upper() not in spoken:
        message = f"The header of {table.name} speaks of {spoken.pop()}, but it is given as {setting}."
        warnings.warn(message, LenssimWarning, stacklevel=2)
    log.info(
        "Read %s: column %d as %s noise, %s in %s, used for l = %d to %d",
        table.name, column + 1, field.upper(), "raw N_l" if scaling == "Cl" else "D_l", UNIT_LABELS[units],
        rows.ell[0], rows.last,
    )  # fmt: skip
    return rows.from_zero(np.where(noise < MAX_NOISE, noise, np.inf), lmax, np.inf)


def read_beam(source: BeamSource, lmax: int, setting: str = "experiment.beam") -> FloatArray:
    """b_l, which is 0 outside the file's multipoles, and from its first zero beyond them on."""
    wanted = Wanted(setting, *_BEAMS[setting.rpartition(".")[2]])
    table = curve_table(source.file, wanted)
    if not _central_value(table, int(multipole_index(table) == 0)):
        refuse_other_tables(table, allowed="beam")
    choice = _by_position(table, wanted.fields[0]) if source.column is None and not table.headings else source.column
    column = curve_column(table, choice, wanted)
    if "squared" not in source.model_fields_set:
        heading = table.heading(column)
        question = f"{heading} in {table.name} seems to be b_l². Set {setting}.squared = true or false."
        if re.search(r"(\^|\*\*)\W?2|²|sq|^b_?(el)?l_?2$", BRACKETS.sub("", heading), re.IGNORECASE):
            raise InputError(question)
        if plain_name(heading) in ("w", "wl"):
            warnings.warn(question, LenssimWarning, stacklevel=2)
    rows = unpadded_rows(table, column, lmax)
    values = rows.finite(column, "b_l")
    if not 0.5 < values.max() < 1.5:
        if not (centre := _central_value(table, column)):
            raise InputError(f"{table.name} peaks at {values.max():g}, where {setting} is near 1. Normalize it.")
        log.info("%s is normalized to 1 at l = 0, where it has %g", table.name, centre)
        values = values / centre
    values = np.where(np.minimum.accumulate(values) > 0, values, 0) ** (0.5 if source.squared else 1)
    rows.require(values[:1] > 0, rows.column(column), "b_l", "Give a beam that starts positive.")
    what = "b_l²" if source.squared else "the amplitude b_l, not its square"
    log.info("Read %s: column %d as %s, used for l = %d to %d", table.name, column + 1, what, rows.ell[0], rows.last)
    return rows.from_zero(values, lmax)


def read_profile(source: ProfileSource, lmin: int, lmax: int) -> FloatArray:
    """The sources' u_l, whose scale does not matter. It must cover the multipoles used."""
    wanted = Wanted("reconstruction.harden", "the sources' profile u_l", "(u|profile)l?")
    table = curve_table(source.file, wanted)
    column = curve_column(table, source.column, wanted)
    rows = unpadded_rows(table, column, lmax)
    if rows.ell[0] > lmin or rows.last < lmax:
        raise InputError(
            f"{table.name} gives u_l for l = {rows.ell[0]} to {rows.last}, but T is used from {lmin} to {lmax}. "
            "Give a longer table, or narrow the reconstruction's range."
        )
    log.info("Read %s: column %d as the amplitude u_l of the sources' profile", table.name, column + 1)
    return rows.from_zero(rows.finite(column, "u_l"), lmax)


def read_foreground(source: ForegroundSource, lmax: int, setting: str = "experiment.foreground") -> Spectra:
    """Extra power in any of TT, EE, BB and TE. A table of two columns is TT."""
    table = read_table(Path(source.file), Wanted(setting, "power in any of TT, EE, BB and TE").advice)
    width, headings = table.values.shape[1], source.columns or table.headings
    names = plain_names(headings)
    if width == 2 and not set(names) & set(CMB_SPECTRA):
        names = ["l", (curve_meaning(headings[-1]) if headings else None) or "tt"]
    used = {name: names.index(name) for name in CMB_SPECTRA if name in names}
    unread = [name for name in names if name not in used and curve_meaning(name) in {"tt", "ee", "bb"} - set(used)]
    if len(names) != width or "l" not in names or not used or unread or any(names.count(name) > 1 for name in used):
        raise InputError(
            f"{table.name} has {width} columns ({', '.join(headings) or 'unnamed'}), which must be l and one each of "
            f'any of TT, EE, BB and TE. Add a header line, or set {setting}.columns = ["l", "TT", ...].'
        )
    scalings = {curve_scaling(table, i, source.scaling, setting) or "" for i in used.values()} - {""}
    if len(scalings) != 1:
        raise InputError(
            f"Nothing in {table.name} says whether all of it is C_l or l(l+1) C_l / 2π, and foregrounds have any "
            f'shape. Set {setting}.scaling = "Cl" or "Dl".'
        )
    scaling = scalings.pop()
    units = source.units or declared_units(table, used.values(), f"{setting}.") or "uK"
    table = unbinned(table, names.index("l"), lmax)
    rows = consecutive_rows(table, table.values[:, names.index("l")], lmax)
    if rows.last < lmax:
        raise InputError(f"{table.name} ends at l = {rows.last}, but l = {lmax} is needed. Give a longer table.")
    columns = {}
    for name, index in used.items():
        values = rows.column(index)
        good = np.isfinite(values) & ((values >= 0) | (name == "te"))
        rows.require(good, values, name.upper(), "Give finite power, and none that is negative.")
        columns[name] = rows.from_zero(values * to_raw(rows.ell, scaling) * TO_MICROKELVIN[units], lmax)
    spectra = Spectra(**columns)
    if (spectra.te**2 > spectra.tt * spectra.ee * (1 + 1e-4)).any():
        raise InputError(f"{table.name} has TE without the TT and EE that it needs. Add them.")
    log.info("Read %s: foreground %s as %s_l, %s", table.name, " ".join(used).upper(), scaling[0], UNIT_LABELS[units])
    return spectra


def curve_table(file: str, wanted: Wanted) -> Table:
    """A table with a column of multipoles and some of values. The CMB's own spectra are refused."""
    table = by_centres(read_table(Path(file), wanted.advice))
    named, steps = "l" in table.names, np.diff(table.values[:, 0])
    if table.values.shape[1] < 2 or (not named and (table.headings or 2 * (abs(steps) < 0.5).sum() > len(steps))):
        raise InputError(
            f"{table.name} has no curve: the column of l is missing, or the values are. Give l in the first column, "
            f"and values beside it. {wanted.advice}"
        )
    if looks_like_spectra(table):
        raise InputError(
            f"{table.name} holds CMB spectra. It belongs in spectra.unlensed, lensed or gradient. {wanted.advice}"
        )
    return table


def _by_position(table: Table, field: str) -> int | None:
    """The number of a field's column where no heading names a field, if the comments or custom give one.

    They may list the fields in order, or name one alone, whose versions the columns then are. Otherwise T comes first.
    """
    spoken = [name.lower() for name in re.findall(_FIELD, table.comments.split("\n")[-1])]
    if any(map(curve_meaning, table.headings)) or multipole_index(table):
        return None
    if field in spoken and len(spoken) == table.values.shape[1] - 1:
        return 2 + spoken.index(field)
    anywhere = re.findall(_FIELD, table.comments)
    is_first = len(set(anywhere)) == 1 or (field == "tt" and not table.headings and anywhere[:1] in ([], ["TT"]))
    return 2 if is_first else None


def unpadded_rows(table: Table, column: int, lmax: int) -> Rows:
    """A curve's rows at every l. Zeros before its first value and after its last stand for l that it does not cover."""
    multipoles = multipole_index(table)
    covered = table.values[table.values[:, column] != 0, multipoles]
    table = unbinned(table, multipoles, lmax)
    rows = consecutive_rows(table, table.values[:, multipoles], lmax)
    kept = rows.column(column) != 0
    if not kept.any():
        raise InputError(f"Column {column + 1} of {table.name} is 0 up to l = {rows.last}. Give one that has values.")
    kept |= (rows.ell > rows.ell[kept][0]) & (rows.ell < np.nanmax(covered))
    if not kept.all():
        log.info("%s has zeros outside l = %d to %d, which get no weight", table.name, *rows.ell[kept][[0, -1]])
    return Rows(table, rows.rows[kept], rows.ell[kept])


@np.errstate(all="ignore")
def _central_value(table: Table, column: int) -> float | None:
    """The value at l = 0 of a curve with a beam's shape: level at first, and then falling."""
    ell, values = table.values[table.values[:, column] > 0][:, [multipole_index(table), column]].T
    if len(ell) < 5 or not (np.diff(ell) > 0).all() or (table.headings and re.match("[Nn]", table.headings[column])):
        return None
    other = min(int(np.searchsorted(ell, 2 * ell[0] + 10)), len(ell) - 1)
    (near, far), drop = ell[[0, other]] * (ell[[0, other]] + 1), values[other] / values[0]
    if not (drop > 0.8 and values.max() < 1.1 * values[0] and values[-1] < 0.999 * values[0] and ell[0] <= 100):
        return None
    return float(values[0] * drop ** (-near / (far - near)))  # as a Gaussian would go on
