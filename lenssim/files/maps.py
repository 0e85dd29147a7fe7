"""HEALPix maps and harmonic coefficients in FITS files."""

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np

from lenssim.errors import InputError
from lenssim.files.fits import open_fits
from lenssim.sphere.alm import alm_size, m_offsets
from lenssim.theory.weights import MAX_LMAX

MAX_NSIDE = 8192
TO_MICROKELVIN = {"uK": 1.0, "mK": 1e3, "K": 1e6}


@dataclass(frozen=True)
class SkyFile:
    """`values` is (field, pixel) in RING order with NaN where unseen, or (field, nalm) if `nside` is None."""

    path: Path
    values: Any
    nside: int | None
    names: tuple[str, ...]
    units: tuple[str, ...]
    header: dict[str, Any]


def read_map(path: Path) -> SkyFile:
    """The first column of a HEALPix map: a mask, or a map of depth."""
    with open_fits(path) as tables:
        return _map(path, tables[0], 1)


def read_sky(path: Path, lmax: int) -> SkyFile:
    """T, or T, Q, U maps; or T, or T, E, B coefficients up to `lmax`."""
    with open_fits(path) as tables:
        names = [name.upper() for name in tables[0].columns.names]
        if names[0] == "INDEX":
            return _coefficients(path, tables, lmax)
        names = names[names[0] == "PIXEL" :]
        extra = [bool(re.search("HIT|OBS|COV|VAR|MASK|WEIGHT|INP|SIG|ERR", name)) for name in names[1:3]]
        polarized = len(names) >= 3 and not any(extra)
        initials = [re.match("[QU]?", name)[0] for name in names[:3]]  # type: ignore[index]
        if initials[0] or initials[1:2] == ["U"] or (len(names) == 2 and not extra[0]):
            raise InputError(f"{path} has the columns {', '.join(names)}. Give T alone, or T, Q and U in that order.")
        return _map(path, tables[0], 3 if polarized else 1)


def _map(path: Path, table: Any, count: int) -> SkyFile:
    header = dict(table.header)
    if "NSIDE" not in header:
        raise InputError(
            f"{path} is not a HEALPix map: its header has no NSIDE. If it holds spectra, it belongs under [spectra]."
        )
    nside, ordering = int(header["NSIDE"]), str(header.get("ORDERING", "")).strip().upper()
    if nside > MAX_NSIDE:
        raise InputError(f"{path} has nside {nside}; the limit is {MAX_NSIDE}. Degrade it with healpy.ud_grade.")
    if ordering not in ("RING", "NESTED", "NEST"):
        raise InputError(f"{path} does not say whether it is RING or NESTED. Set ORDERING in its header.")
    partial = table.columns.names[0].upper() == "PIXEL"
    columns = table.columns[int(partial) : count + partial]
    values = np.full((count, 12 * nside**2), np.nan)
    for row, column in zip(values, columns, strict=True):
        row[table.data.field(0).ravel() if partial else slice(None)] = table.data[column.name].ravel()
        row[hp.mask_bad(row) | np.isinf(row)] = np.nan
        if ordering != "RING":
            row[:] = hp.reorder(row, n2r=True)
    units = tuple(str(column.unit or "") for column in columns)
    return SkyFile(path, values, nside, tuple(column.name for column in columns), units, header)


def _coefficients(path: Path, tables: list[Any], lmax: int) -> SkyFile:
    if len(tables) not in (1, 3):
        raise InputError(f"{path} holds {len(tables)} sets of coefficients. Give T alone, or T, E and B.")
    values = np.zeros((len(tables), alm_size(lmax)), complex)
    for row, table in zip(values, tables, strict=True):
        if table.header["NAXIS2"] > alm_size(3 * MAX_LMAX):
            raise InputError(f"{path} reaches beyond l = {3 * MAX_LMAX}, the limit. Cut it with healpy.resize_alm.")
        index = table.data.field(0).astype(np.int64) - 1  # l² + l + m
        ell = np.sqrt(index).astype(np.int64)
        m, kept = index - ell * (ell + 1), ell <= lmax
        kept &= m >= 0
        if kept.sum() != alm_size(lmax):
            raise InputError(
                f"{path} ends at l = {ell.max(initial=0)} and m = {m.max(initial=0)}, but every coefficient up to "
                f"{lmax} is needed. Give a longer file, or lower reconstruction.lmax."
            )
        row[m_offsets(lmax)[m[kept]] + ell[kept]] = table.data.field(1)[kept] + 1j * table.data.field(2)[kept]
    if not np.isfinite(values).all():
        raise InputError(f"{path} holds NaN or infinite coefficients. Fill the map's gaps before transforming it.")
    units = tuple(str(table.columns[1].unit or "") for table in tables)
    return SkyFile(path, values, None, ("T", "E", "B")[: len(tables)], units, dict(tables[0].header))


def declared_unit(text: str) -> str | None:
    """ "uK", "mK" or "K" from a FITS unit such as K_CMB or 'mK, thermodynamic'; None if it names none."""
    unit = re.sub(r"[\s_,]|cmb|thermodynamic|unknown", "", text.lower())
    unit = re.sub("^(µ|μ|mu|micro)", "u", unit).replace("milli", "m").replace("kelvin", "k")
    if unit and unit not in ("uk", "mk", "k"):
        raise InputError(
            f"The map's unit is {text!r}. Convert it to thermodynamic K, mK or µK, and say so with --units."
        )
    return unit.replace("k", "K") or None
