"""CMB and lensing spectra from a built-in name, a user's table, CAMB's results or an array."""

import logging
import os
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.errors import InputError
from lenssim.files import recognition
from lenssim.files.columns import (
    TO_MICROKELVIN,
    UNIT_LABELS,
    Rows,
    consecutive_rows,
    declared_scaling,
    declared_units,
    to_raw,
)
from lenssim.files.npy import is_numpy
from lenssim.files.parsing import parsed
from lenssim.files.sources import IN_PYTHON, Potential, Scaling, SpectraSource, Units
from lenssim.files.table import Table, read_table
from lenssim.theory.spectra import BUILT_IN, CMB_SPECTRA, Kind, Spectra, built_in, from_camb

log = logging.getLogger(__name__)

# Recognition looks at these multipoles, however few are needed.
_TELLING_LMAX = 1000


def read_spectra(
    source: Any,
    *,
    lmax: int | None = None,
    kind: Kind | None = None,
    columns: str | list[str] | None = None,
    scaling: Scaling | None = None,
    units: Units | None = None,
    potential: Potential | None = None,
) -> Spectra:
    """Spectra from a table, as raw C_l in µK² that are zero below l = 2.

    The layouts of CAMB, CLASS and healpy are recognized. The options state what a table's content cannot settle.

    Parameters
    ----------
    source : path, str, array or CAMB results
        A file; "okamoto-hu" or "planck-2018"; an array (row, column); or what ``camb.get_results`` returned.
    lmax : int, optional
        The last multipole of the result. The table must be sound that far, and need not be further.
    kind : {"unlensed", "lensed", "gradient"}, optional
        Which spectra of a built-in or of CAMB results to take. Default: the unlensed ones.
    columns : str or list of str, optional
        A name for each column: l, TT, EE, BB, TE, and PP, DD or KK. Other names are passed over.
    scaling : {"Cl", "Dl"}, optional
        Whether the CMB's columns hold C_l or l(l+1) C_l / 2π.
    units : {"uK", "mK", "K", "dimensionless"}, optional
        The unit whose square they are in.
    potential : {"phi", "deflection", "convergence", "camb", "class", "scalCls"}, optional
        What the lensing column holds: the raw C_L of one of the first three, or that of φ as the named code scales it.

    Returns
    -------
    Spectra
        TT, EE, BB, TE and, if the table has it, the spectrum of the potential.

    Examples
    --------
    >>> cl = lenssim.read_spectra("planck-2018", kind="lensed", lmax=1000)
    >>> int(np.argmax(np.arange(1001) ** 2 * cl.tt)) // 10  # the first acoustic peak is near l = 220
    22
    """
    given = {"file": source} if isinstance(source, str | os.PathLike) else {"file": IN_PYTHON, "data": source}
    options = {"kind": kind, "columns": columns, "scaling": scaling, "units": units, "potential": potential}
    spectra = load_spectra(parsed(SpectraSource, given | options), lmax=lmax)
    return spectra if lmax is None else spectra.up_to(lmax)


def load_spectra(
    source: SpectraSource,
    *,
    role: Kind | None = None,
    lmax: int | None = None,
    lmax_phi: int = 0,
    lmin: int | None = None,
    need: str = "",
    remedy: str = "",
) -> Spectra:
    """The spectra for `role`, sound up to `lmax` and, for the potential, `lmax_phi`. `need` says why so far.

    `lmin` is reconstruction.lmin, if the CMB spectra are not used below it. Their faults there become zeros.
    """
    spectra = _load(source, role, None if lmax is None else max(lmax, lmax_phi), lmin)
    name = f"The built-in {source.file}" if source.file in BUILT_IN else source.file
    if lmax_phi and not spectra.pp.any():
        raise InputError(
            f"{name} has no spectrum of the lensing potential. Give a table with a PP column, such as CAMB's "
            "lenspotentialCls."
        )
    needs = {"tt": lmax, "ee": lmax, "bb": lmax if role == "lensed" else None, "pp": lmax_phi}
    for field, needed in needs.items():
        values = getattr(spectra, field)
        end = int(np.flatnonzero(values).max(initial=0))
        if needed and end < needed and (end or field == "tt"):
            how = "ends at" if end == spectra.lmax else f"has {field.upper()} padded with zeros above"
            raise InputError(
                f"{name} {how} l = {end}, but l = {needed} is needed{need}. Give a longer table"
                + (f", or {remedy.format(end=end)}." if remedy else ", or lower lmax.")
            )
    return spectra


def load_potential(source: SpectraSource, role: Kind, lmax_phi: int, lmin: int | None = None) -> FloatArray:
    """C_L of the potential, with zeros beyond what the source has."""
    return _load(source, role, lmax_phi, lmin).up_to(lmax_phi).pp


def _load(source: SpectraSource, role: Kind | None, needed: int | None, lmin: int | None) -> Spectra:
    kind = source.kind or role or "unlensed"
    if isinstance(source.data, Spectra):
        return source.data
    if hasattr(source.data, "get_unlensed_total_cls"):
        return from_camb(source.data, kind)
    if source.data is None and source.file in BUILT_IN:
        log.info("Read the built-in %s: %s spectra", source.file, kind)
        return built_in(source.file, kind)
    table = _table(source)
    try:
        return _from_table(table, source, role, needed, lmin)
    except InputError as error:
        if len(table.faults) < 10 or ", line " in str(error):
            raise
        raise table.error(min(table.faults), "") from None  # so many bad cells are why nothing was recognized


def _table(source: SpectraSource) -> Table:
    if source.data is None:
        path = Path(source.file)
        if not os.path.lexists(path) and not path.suffix:
            raise InputError(f"{path} is neither a file nor a built-in. The built-ins are {' and '.join(BUILT_IN)}.")
        table = read_table(path)
        return _with_multipoles(table, source) if is_numpy(path) else table
    values = np.asarray(source.data)
    if values.ndim != 2 or values.dtype.kind not in "fiu" or values.shape[0] <= values.shape[1]:
        raise InputError(
            f"A {type(source.data).__name__} of shape {values.shape} is no table of spectra. Give a path, CAMB results "
            "or an array with a row for each l; or use lenssim.Spectra(tt=..., ee=..., ...)."
        )
    return _with_multipoles(Table("The array", values.astype(float), np.arange(1, len(values) + 1)), source)


def _with_multipoles(table: Table, source: SpectraSource) -> Table:
    """The table with a column l, if it lacks one and starts with two rows of zeros, as CAMB's arrays do."""
    if table.headings or source.columns is not None or table.values[:2].any():
        return table
    return replace(table, values=np.column_stack([np.arange(len(table.values)), table.values]))


def _from_table(
    table: Table, source: SpectraSource, role: Kind | None, needed: int | None, lmin: int | None
) -> Spectra:
    setting = f"spectra.{role}." if role else ""
    with np.errstate(all="ignore"):
        names = recognition.column_names(table, source, setting)
        rows, sample = _rows(table, names, needed, setting)
        heading = table.headings[names.index("tt")] if table.headings else ""
        tt = sample.column(names.index("tt"))
        scaling = recognition.scaling_of(table, sample.ell, tt, heading, source, setting)
        cmb = [names.index(name) for name in CMB_SPECTRA if name in names]
        stated = {declared_scaling(table, table.headings[i]) for i in cmb if table.headings}
        if {"Cl", "Dl"} <= stated and not source.scaling:
            raise InputError(f"{table.name} mixes C_l and D_l: {', '.join(table.headings)}. Convert them to one.")
        declared = None if source.units else declared_units(table, cmb, setting)
        units = recognition.units_of(table, sample.ell, tt * to_raw(sample.ell, scaling), declared, source, setting)

        def raw(rows: Rows, name: str) -> FloatArray:
            return rows.column(names.index(name)) * to_raw(rows.ell, scaling) * TO_MICROKELVIN[units]

        kind, evidence = recognition.lensedness(table, sample.ell, raw(sample, "bb") if "bb" in names else None)
        if source.kind:
            kind, evidence = source.kind, "the setting"
        _check_role(table, kind, evidence, role, has_bb="bb" in names)
        if needed is None and (end := _end_of_accuracy(rows.ell, *(raw(rows, x) for x in ("tt", "ee", "te")))):
            log.info("%s is used up to l = %d: above that it holds the rounding errors of its maker", table.name, end)
            rows = _rows(table, names, end, setting)[0]
        columns = {name: raw(rows, name) for name in CMB_SPECTRA if name in names}
        description = f"{scaling[0]}_l, {UNIT_LABELS[units]}"
        if name := next((name for name in ("pp", "dd", "kk") if name in names), None):
            values = sample.column(names.index(name))
            if values.any():
                convention = recognition.potential_of(table, sample.ell, values, name, scaling, source, setting)
                columns["pp"] = rows.column(names.index(name)) / recognition.potential_factor(rows.ell, convention)
                description += f', potential as "{convention}"'
        last = _check_values(rows, columns, lmin, lensed=kind == "lensed")
    lensing = f"{kind}, by {evidence}" if kind else f"taken as {role or 'given'}: nothing in it tells"
    listed = " ".join(name if name == "l" else name.upper() for name in names)
    log.info("Read %s: columns %s; %s; %s", table.name, listed, description, lensing)
    end = last if needed is None else rows.last
    return Spectra(**{name: rows.from_zero(values, end) for name, values in columns.items()})


def _rows(table: Table, names: list[str], needed: int | None, setting: str) -> tuple[Rows, Rows]:
    """The rows needed, and those from which the table is recognized."""
    for name in ("l", *CMB_SPECTRA, "pp"):
        if names.count(name) > 1:
            raise InputError(f"{table.name} has {names.count(name)} columns for {name.upper()}. Remove or rename one.")
    missing = [name.upper() for name in ("tt", "ee", "te") if name not in names]
    if missing:
        raise InputError(
            f"{table.name} has no column for {' or '.join(missing)}, among {' '.join(names).upper()}. "
            f"Add it, with zeros if it is meant to vanish, or name the columns with {setting}columns."
        )
    if "l" in names:
        ell = table.values[:, names.index("l")]
    elif not table.values[:2, names.index("tt")].any():
        ell = np.arange(len(table.values), dtype=float)
    else:
        raise InputError(f"{table.name} has no column of multipoles, and may start at l = 0, 1 or 2. Add a column l.")
    rows = consecutive_rows(table, ell, needed)
    if rows.ell[0] > 2:
        raise table.error(int(rows.rows[0]), f"the table starts at l = {rows.ell[0]}. Give one that starts by l = 2.")
    sample = np.flatnonzero((ell >= 2) & (ell <= _TELLING_LMAX))
    return rows, Rows(table, sample, ell[sample].astype(int))


def _end_of_accuracy(ell: IntArray, tt: FloatArray, ee: FloatArray, te: FloatArray) -> int | None:
    """The l before the first impossible row, if that lies so deep in the damping tail that interpolation made it."""
    impossible = np.flatnonzero((tt < 0) | (ee < 0) | (te**2 > tt * ee * (1 + 1e-4)))
    if len(impossible) and ell[impossible[0]] > 4000 and abs(ee[impossible[0]]) < 1e-6 * np.nanmax(ee[500:]):
        return int(ell[impossible[0]]) - 1
    return None


def _check_role(table: Table, kind: Kind | None, evidence: str, role: Kind | None, *, has_bb: bool) -> None:
    if role is None or kind == role or (kind, role) in (("lensed", "gradient"), (None, "unlensed"), (None, "gradient")):
        if role == "lensed" and not has_bb and evidence != "the setting":
            raise InputError(
                f"{table.name} has no BB, which lensed spectra need for the noise of TB and EB. Give a table with BB, "
                'or set spectra.lensed.kind = "lensed" to go without.'
            )
        return
    if kind is None:
        raise InputError(f'Nothing in {table.name} says that it is lensed. If so, set spectra.lensed.kind = "lensed".')
    raise InputError(
        f"{table.name} holds {kind} spectra, by {evidence}, but is given as spectra.{role}. It belongs in "
        f'spectra.{kind}. If it really is {role}, set spectra.{role}.kind = "{role}".'
    )


def _check_values(rows: Rows, columns: dict[str, FloatArray], lmin: int | None, *, lensed: bool) -> int:
    """The last l before any padding with zeros. Impossible values are refused by their line, or zeroed below `lmin`."""

    def require(good: np.ndarray, name: str, remedy: str) -> None:
        file, faulty = rows.table.name, rows.ell[~good]
        if len(faulty) and lmin is not None and name != "pp":
            if faulty[-1] < lmin:
                log.info("%s: %s is unsound up to l = %d, and is not used there", file, name.upper(), faulty[-1])
                columns[name][~good] = 0
                return
            if faulty[-1] < rows.last / 2:
                remedy += f" Or leave these rows out: raise reconstruction.lmin to {faulty[-1] + 1}."
        rows.require(good, columns[name], name.upper(), remedy)

    last = rows.last
    for name, values in columns.items():
        require(np.isfinite(values), name, "Mend the line, or give a table that is whole.")
        if name == "te":
            continue
        require(values >= 0, name, "An auto-spectrum cannot be negative: check the columns' order.")
        if values.any() and (name != "bb" or lensed):
            end = int(rows.ell[np.flatnonzero(values)[-1]])
            require((values > 0) | (rows.ell > end), name, "Fill in this hole in the spectrum.")
            last = last if name == "pp" else min(last, end)
    tt, ee, te = (columns[name] for name in ("tt", "ee", "te"))
    possible = (te**2 <= tt * ee * (1 + 1e-4)) | (tt == 0) & (rows.ell > last) | (ee == 0) & (rows.ell > last)
    require(possible, "te", "That is larger than √(TT·EE), which no sky can have: check the columns' order.")
    te[(tt == 0) | (ee == 0)] = 0
    return last
