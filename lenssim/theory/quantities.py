"""The potential φ, the deflection d = √(L(L+1)) φ and the convergence κ = L(L+1) φ / 2."""

from collections.abc import Sequence
from typing import Literal

import numpy as np
import xarray as xr

from lenssim.arrays import ComplexArray, FloatArray, IntArray, inverse
from lenssim.sphere.alm import alm_lmax, per_mode

Quantity = Literal["phi", "deflection", "convergence"]

LABELS = {"phi": "the potential φ", "deflection": "the deflection d", "convergence": "the convergence κ"}
SIGNAL_COLUMNS = {"phi": "C_phiphi", "deflection": "C_dd", "convergence": "C_kappakappa"}


def power_factor(ell: IntArray | FloatArray, quantity: Quantity) -> FloatArray:
    """What a spectrum of φ is multiplied by."""
    w = ell * (ell + 1.0)
    factors: dict[Quantity, FloatArray] = {"phi": np.ones(len(w)), "deflection": w, "convergence": w**2 / 4}
    return factors[quantity]


def in_convergence(phi: ComplexArray) -> ComplexArray:
    """κ_LM from φ_LM, with the sign for which κ is positive on an overdensity."""
    return phi * per_mode(np.sqrt(power_factor(np.arange(alm_lmax(phi) + 1), "convergence")), phi)


def signal_to_noise(signal: FloatArray, noise: FloatArray, sky_fraction: float) -> float:
    """The S/N of the lensing spectrum's amplitude, from L = 2: √(f_sky Σ (L + ½) [C_L / (C_L + N_L)]²)."""
    terms = (np.arange(len(signal)) + 0.5) * (signal * inverse(signal + noise)) ** 2
    return float(np.sqrt(sky_fraction * terms[2:].sum()))


def in_quantity(theory: xr.Dataset, quantity: Quantity) -> xr.Dataset:
    """A forecast with its spectra converted, and labelled so. The signal is `cl_signal`."""
    result = theory.rename(cl_potential="cl_signal").assign_attrs(quantity=quantity)
    factor = power_factor(theory["L"].values, quantity)
    for name, values in list(result.data_vars.items()):
        if "weight" not in str(name) and "L" in values.dims:
            meaning = values.attrs["long_name"].replace("potential", "potential" if quantity == "phi" else quantity)
            result[name] = (values.dims, values.values * factor, values.attrs | {"long_name": meaning})
    return result


def best_estimator(names: Sequence[str]) -> str:
    """The one that combines the most, or else the first."""
    return next((name for name in ("MAP", "GMV", "MV", "POL") if name in names), str(names[0]))
