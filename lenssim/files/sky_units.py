"""The unit of a sky: as its file states it, or else the only one in which it has the size of the CMB."""

import re
from pathlib import Path

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.errors import InputError
from lenssim.files.maps import AnyLayer
from lenssim.files.units import factor_to, parse_unit
from lenssim.sphere.alm import alm_ell, alm_lmax, pair_spectra, resize_alm
from lenssim.theory.spectra import T_CMB, built_in

TEMPERATURES = {"uK": 1.0, "mK": 1e3, "K": 1e6}
TO_MICROKELVIN = TEMPERATURES | {"dimensionless": T_CMB}
# A beam or a filter may lower the power in some of these bands of l, and noise may raise it, but not in all.
_BANDS = (slice(2, 30), slice(30, 100), slice(100, 300))
# Read as K, ΔT/T has 0.13 of the CMB's power. Read as mK, E in µK has 5 times as much, or more.
_FAINTEST, _BRIGHTEST = 0.37, 2.7


def declared_units(path: Path, layer: AnyLayer, option: str) -> str | None:
    """The unit in the header, if there is one. `option` is how the user would give another."""
    remedy = f"Convert it to thermodynamic K, mK or µK, and say so with {option}."
    # A name may carry the mark of antenna temperature too.
    text = f"{layer.unit or 'K'}_RJ" if re.search(r"(^|[\W_]|K)RJ($|[\W_])", layer.name.upper()) else layer.unit
    if (unit := parse_unit(text, str(path), remedy)) is None:
        return None
    for name in TEMPERATURES:
        if factor_to(unit, name) == 1:
            return name
    raise InputError(f"{path} has the unit {layer.unit!r}. {remedy}")


def checked_units(path: Path, alm: ComplexArray, area: float, declared: str | None, option: str) -> str:
    """The declared unit, or else the one that the size of T shows. `area` is the mean square of the mask on `alm`."""
    rms = np.sqrt(variances(alm[0]) / area)
    guess = next((name for name, factor in TEMPERATURES.items() if 8 < rms * factor < 800), None)
    units, remedy = declared or guess, f"Say which it is with {option} K, mK, uK or dimensionless."
    says = f"its header says {declared}" if declared else "its header gives no unit"
    if units is None or (guess and units != guess):
        raise InputError(f"T in {path} has an rms of {rms:.3g}, where the CMB has about 100 µK, and {says}. {remedy}")
    if declared:
        return declared
    ratios = _over_cmb(alm[0]) * TEMPERATURES[units] ** 2 / area
    faint, bright = ratios.max() < _FAINTEST, ratios.min() > _BRIGHTEST and units != "uK"
    if faint and units == "K":
        cause = f"It looks dimensionless, as ΔT/T. {remedy}"
    elif len(alm) == 1 and (faint or bright):
        cause = f"Its one field looks like polarization: give T, or all three. If it is T, say its unit with {option}."
    else:
        return units
    raise InputError(f"Read in {units}, {path} has {ratios[-1]:.3g} times the CMB's TT, and {says}. {cause}")


def variances(alm: ComplexArray) -> FloatArray:
    """The variance over the sphere of each field, from l = 2."""
    weight = 2.0 * (alm_ell(alm_lmax(alm)) >= 2)
    weight[: alm_lmax(alm) + 1] /= 2
    return np.asarray((alm.real**2 + alm.imag**2) @ weight / (4 * np.pi))


def _over_cmb(temperature: ComplexArray) -> FloatArray:
    """The power of a temperature over that of the CMB in µK², in each of the bands that it reaches."""
    lmax = min(alm_lmax(temperature), _BANDS[-1].stop)
    low, ell = resize_alm(temperature, lmax), np.arange(lmax + 1)
    power, cmb = pair_spectra(low, low), built_in("planck-2018", "lensed").tt[: lmax + 1]
    return np.array([np.average(power[x] / cmb[x], weights=2 * ell[x] + 1) for x in _BANDS if x.start <= lmax])
