"""What a table of CMB spectra holds, judged from its header, its name and its numbers."""

import re
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path

import numpy as np

from lenssim.arrays import FloatArray, IntArray
from lenssim.errors import InputError, LenssimWarning
from lenssim.files.columns import TO_MICROKELVIN, UNIT_LABELS, declared_scaling, multipole_index, to_raw
from lenssim.files.headings import curve_meaning, plain_names
from lenssim.files.sources import SpectraSource
from lenssim.files.table import Table
from lenssim.theory.spectra import T_CMB, Kind, built_in

# Tables without a header, by their number of columns.
_LAYOUTS = {
    4: ["l tt ee te"],
    5: ["l tt ee bb te", "l tt ee te bb", "l tt te ee bb"],
    6: ["l tt ee te pp tp", "l tt te ee bb pp", "l tt ee bb te pp"],
    7: ["l tt ee te pp tp ep", "l tt ee te bb pp tp"],
    8: ["l tt ee bb te pp tp ep", "l tt ee te bb pp tp ep"],
}

# What each convention multiplies C_L of the potential by, given w = L(L+1).
POTENTIAL_FACTORS: dict[str, Callable[[FloatArray, FloatArray], FloatArray]] = {
    "phi": lambda ell, w: np.ones(len(ell)),
    "deflection": lambda ell, w: w,
    "convergence": lambda ell, w: w**2 / 4,
    "camb": lambda ell, w: w**2 / (2 * np.pi),
    "class": lambda ell, w: w / (2 * np.pi),
    "scalCls": lambda ell, w: ell**4 * T_CMB**2,
}

# Any cosmology near ours: D_l^TT at l = 10 to 40 in µK², and [L(L+1)]² C_L / 2π there.
_PLATEAU, _POTENTIAL_PEAK = 1000.0, 1.2e-7


def column_names(table: Table, source: SpectraSource, setting: str) -> list[str]:
    width = table.values.shape[1]
    if source.columns is not None:
        if len(source.columns) != width:
            raise InputError(f"{setting}columns has {len(source.columns)} names; {table.name} has {width}. Name each.")
        return plain_names(source.columns)
    refuse_other_tables(table)
    if "tt" in table.names:
        return table.names
    fitting = [
        x.split() for x in _LAYOUTS.get(width, []) if _is_a_sky(dict(zip(x.split(), table.values.T, strict=True)))
    ]
    order = re.findall(r"\b(?:tt|ee|bb|te)\b", table.comments.split("\n")[-1].lower())
    if len(order) > 2 and not table.headings:  # a header that does not line up
        fitting = [x for x in fitting if order == [name for name in x if name in ("tt", "ee", "bb", "te")]]
    if len(fitting) != 1:
        raise InputError(
            f"{table.name} has {width} columns, and neither a header nor their signs and sizes say which spectrum "
            f'each is. Add a header line, or name them: {setting}columns = ["l", "TT", "EE", "BB", "TE", ...].'
        )
    return fitting[0]


def _is_a_sky(columns: Mapping[str, FloatArray]) -> bool:
    rows = (columns["l"] >= 2) & (columns["l"] <= 1500)
    tt, ee, te, bb, pp = (columns.get(name, 0 * columns["l"])[rows] for name in ("tt", "ee", "te", "bb", "pp"))
    possible = (ee > 0) & (ee < tt / 2) & (te**2 <= tt * ee) & (bb >= 0) & (bb <= ee) & (pp >= 0)
    return bool(rows.any() and possible.mean() > 0.9 and ("pp" not in columns or pp.any()))


@np.errstate(all="ignore")
def other_kind(table: Table) -> str | None:
    """The kind of a table that plainly holds no CMB spectra: "beam", "noise" or "forecast"."""
    values = table.values[np.isfinite(table.values).all(axis=1)][2:, 1:]
    names = set(table.names)
    if names & {"nmv", "att", "ntttt"} or (values.shape[1] == 14 and "tt" not in names):
        return "forecast"
    if not values.size or "te" in names:
        return None
    if abs(values[0, 0] - 1) < 0.02 and values[:, 0].max() < 1.05 and values[-1, 0] <= values[0, 0]:
        return "beam"
    alike = values.shape[1] > 1 and (values > 0).all() and np.median(values.min(axis=1) / values.max(axis=1)) > 0.05
    return "noise" if "tt" not in names and (alike or "noise" in table.comments.lower()) else None


OTHER_TABLES = {
    "beam": "a beam, b_l. It belongs in experiment.beam",
    "noise": "instrument noise, N_l. It belongs in experiment.noise_tt, noise_ee or noise_bb",
    "forecast": (
        "a forecast of lensing noise, N_L. Compare it with `lenssim noise`, or give it to `lenssim validate "
        "--prediction` with a header such as L, N_TT, N_MV"
    ),
}


def refuse_other_tables(table: Table, *, allowed: str | None = None) -> None:
    kind = other_kind(table)
    if kind is not None and kind != allowed:
        raise InputError(f"{table.name} holds {OTHER_TABLES[kind]}.")


@np.errstate(all="ignore")
def looks_like_spectra(table: Table) -> bool:
    """Whether a table has a TE that changes sign, or the first acoustic peak. Noise has neither."""
    names = table.names
    layouts = [names] if "tt" in names else map(str.split, _LAYOUTS.get(table.values.shape[1], []))
    for layout in layouts:
        columns = dict(zip(layout, table.values.T, strict=True))
        if {"l", "ee", "te"} <= set(layout) and _is_a_sky(columns) and columns["te"].min() < 0 < columns["te"].max():
            return True
    ell = table.values[:, multipole_index(table)]
    tt = table.values[:, names.index("tt") if "tt" in names else 1]
    rows = (ell >= 30) & (ell <= 600)
    if rows.sum() < 10 or ell[rows].min() > 100 or ell[rows].max() < 300:
        return False
    whole = ell[rows].astype(int)
    ratio = tt[rows] / built_in("planck-2018", "lensed").tt[whole]
    return any(0 < x.max() < 1.6 * x.min() for x in (ratio, ratio * to_raw(whole, "Dl")))


def looks_like_lensing_noise(table: Table) -> bool:
    """Whether a table's words speak of lensing noise, which in κ has the size of a deep survey's N_l in µK²."""
    meanings = {curve_meaning(heading) for heading in table.headings}
    if "lensing" in meanings or ("pp" in meanings and not meanings & {"tt", "ee", "bb"}):
        return True
    field, symbol = r"kk|dd|kappa|κ|(phi)+(?![a-z])|φ", r"nl|nell|(?<![a-z])n(oise|_?(el)?l)?"
    words = rf"(lensing|reconstruction|convergence|kappa|kk|deflection)[ _-]noise|({symbol})[\W_0]*({field})"
    in_kelvin = re.search(r"(u|µ|μ|mu|micro)k|\bk\^?2", table.comments, re.IGNORECASE)
    return not in_kelvin and bool(re.search(words, f"{Path(table.name).name} {table.comments}", re.IGNORECASE))


def _level(ell: IntArray, values: FloatArray, low: int, high: int) -> float:
    chosen = values[(ell >= low) & (ell <= high) & (values > 0)]
    return float(np.median(chosen)) if len(chosen) else np.nan


def _slope(ell: IntArray, values: FloatArray) -> float:
    """d ln(values) / d ln l between l ≈ 5 and 30, where D_l^TT and the lensing power are nearly flat."""
    top = min(int(ell[-1]), 40)
    low, high = (3, 7), (top * 2 // 3, top)
    if top < 12:
        return np.nan
    rise = np.log(_level(ell, values, *high) / _level(ell, values, *low))
    return float(rise / np.log((sum(high) + 1) / (sum(low) + 1)))


def scaling_of(table: Table, ell: IntArray, tt: FloatArray, heading: str, source: SpectraSource, setting: str) -> str:
    slope, declared = _slope(ell, tt), declared_scaling(table, heading)
    shape = "Dl" if abs(slope) < 0.7 else "Cl" if abs(slope + 2) < 0.7 else None
    if source.scaling:
        if shape and shape != source.scaling:
            message = (
                f'{setting}scaling is "{source.scaling}", but TT in {table.name} has the shape of {shape[0]}_l. '
                f'Set it to "{shape}"'
            )
            if not source.units:
                raise InputError(f"{message}; or, if these spectra are not the CMB's, set {setting}units too.")
            warnings.warn(f"{message}, unless these spectra are not the CMB's.", LenssimWarning, stacklevel=2)
        return source.scaling
    if declared and shape and declared != shape:
        raise InputError(
            f"The header of {table.name} says {declared}, but its TT has the shape of {shape}. "
            f'Say which it is: {setting}scaling = "Dl" for l(l+1) C_l / 2π, or "Cl".'
        )
    if scaling := declared or shape:
        return scaling
    raise InputError(
        f"Neither the header of {table.name} nor the shape of its TT says whether it holds C_l or l(l+1) C_l / 2π. "
        f'Set {setting}scaling = "Cl" or "Dl".'
    )


def units_of(
    table: Table, ell: IntArray, raw_tt: FloatArray, declared: str | None, source: SpectraSource, setting: str
) -> str:
    plateau = _level(ell, raw_tt / to_raw(ell, "Dl"), min(10, int(ell[-1])), 40)
    misfit = {units: abs(np.log(plateau * factor / _PLATEAU)) for units, factor in TO_MICROKELVIN.items()}
    nearest = min(misfit, key=lambda units: misfit[units])
    if source.units:
        if nearest != source.units and misfit[nearest] < np.log(1.5):
            message = f'{setting}units is "{source.units}", but TT in {table.name} has the CMB\'s size as "{nearest}".'
            warnings.warn(message, LenssimWarning, stacklevel=2)
        return source.units
    # K² and dimensionless differ by a factor of 7.4 only, and a missing 2π must not pass for µK².
    if misfit[nearest] < np.log(3.0 if nearest == "uK" else 1.8) and declared in (None, nearest):
        return nearest
    if declared == nearest and misfit[nearest] < np.log(100):
        return nearest
    says = f"its header says {UNIT_LABELS[declared]}" if declared else "its header gives no unit"
    raise InputError(
        f"{table.name} has l(l+1) C_l / 2π = {plateau:.3g} for TT near l = 20, where the CMB has about 1000 µK², and "
        f'{says}. Set {setting}units to "uK", "mK", "K" or "dimensionless".'
    )


def potential_of(
    table: Table, ell: IntArray, values: FloatArray, name: str, scaling: str, source: SpectraSource, setting: str
) -> str:
    """The convention of a lensing column: the one in which its power is flat at low L, and of a sensible size."""
    if source.potential:
        return source.potential
    candidates = {
        ("pp", "Dl"): ["camb", "class", "scalCls", "phi"],
        ("pp", "Cl"): ["phi"],
        ("dd", "Dl"): ["camb"],
        ("dd", "Cl"): ["deflection"],
        ("kk", "Cl"): ["convergence"],
    }.get((name, scaling), [])
    for convention in candidates:
        power = values * potential_factor(ell, "camb") / potential_factor(ell, convention)
        if not abs(_slope(ell, power) - 0.3) > 0.9 and 1e-5 < _level(ell, power, 2, 40) / _POTENTIAL_PEAK < 1e3:
            return convention
    raise InputError(
        f"The size and shape of the {name.upper()} column of {table.name} do not settle its convention. Set "
        f'{setting}potential to "phi", "deflection" or "convergence" for a raw C_L, or to "camb", "class" or "scalCls".'
    )


def potential_factor(ell: IntArray, convention: str) -> FloatArray:
    return POTENTIAL_FACTORS[convention](ell * 1.0, ell * (ell + 1.0))


def lensedness(table: Table, ell: IntArray, bb: FloatArray | None) -> tuple[Kind | None, str]:
    """The kind of spectra, if anything tells, and the evidence. `bb` is raw, in µK²."""
    name, first_line = Path(table.name).name.lower(), table.comments.split("\n")[0].lower()
    if "grad" in name and (bb is None or bb.any()):
        return "gradient", "its name"
    if bb is not None and bb.any():
        # Lensing makes BB nearly white up to l = 1000, where tensor modes have long died away.
        first, top = int(ell[np.argmax(bb > 0)]), min(int(ell[-1]), 1000)
        high = _level(ell, bb, top * 4 // 5, top)
        low = _level(ell, bb, first, first + 8)
        if high > 5e-8 if top >= 500 else 5e-7 < high < 1e-5 and 0.7 < low / high < 2:
            return "lensed", "its BB, at the level that lensing makes"
    if "total lensed" in first_line:
        return "lensed", "its header"
    if re.search("unlensed|lenspotential|scalcls|totcls", name) and "lensedtot" not in name:
        return "unlensed", "its name"
    if re.search("lensed|theory_cl", name):
        return "lensed", "its name"
    if bb is not None and (not bb.any() or ell[-1] >= 500):
        return "unlensed", "its BB, which shows no lensing"
    return None, ""
