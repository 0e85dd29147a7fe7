"""Whether a user's map has the power that the filters assume."""

import warnings

import numpy as np
import xarray as xr

from lenssim.analysis.bands import Bands
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.expected import assumed_cmb, lensed_cmb
from lenssim.campaign.variables import Fixed
from lenssim.errors import LenssimWarning
from lenssim.files.sky import UserSky
from lenssim.sphere.alm import pair_spectra
from lenssim.store.reading import done_flags
from lenssim.theory.spectra import B, from_rows
from lenssim.theory.weights import inverse_variance

# Below this l, polarization is that of reionization, which cosmologies differ on and lensing hardly uses.
_REIONIZATION = 20
_SKIES_COMPARED = 64


def stored_power(dataset: xr.Dataset, fixed: Fixed) -> FloatArray:
    """TT, EE and BB of a store's skies, (sky, field, l), with the lensing B modes that their band limit cuts."""
    plan, lmax = fixed.plan, fixed.plan.multipoles.lmax
    used = (inverse_variance(from_rows(fixed.cl_total), plan.multipoles) > 0) & fixed.has_observed_skies
    power = dataset["cl_cmb"][np.flatnonzero(done_flags(dataset)[0])[:_SKIES_COMPARED], :3].values.copy()
    if plan.draws_skies:
        power[:, B] += fixed.mask_moment(2) * (assumed_cmb(fixed) - lensed_cmb(fixed, lmax, exact=False))[B]
    return np.where(used, power, 0)


def warn_of_power(sky: UserSky, alm: ComplexArray, expected: FloatArray, sky_fraction: float = 1.0) -> None:
    """`expected` is (sky, field, l), and 0 where unused: the theory, or `stored_power`."""
    power, expected = pair_spectra(alm, alm), expected.copy()
    expected[:, 1:, :_REIONIZATION] = 0
    misfits = {
        name: misfit
        for i, name in enumerate(("TT", "EE", "BB")[: 3 if sky.polarized else 1])
        if (misfit := _worst_band(power[i], expected[:, i], sky_fraction))
    }
    remedy = "Check the units, the beam and the noise."
    # The wrong sign of U shares the power of polarization out evenly between E and B, and keeps its sum.
    ee, bb = expected.mean(axis=0)[1:]
    weight = np.arange(len(ee)) * (ee - bb) * inverse(ee + bb) ** 2
    even = abs(weight @ (power[1] - power[2])) < 0.3 * weight @ (ee - bb)
    if sky.convention and "BB" in misfits and even and not _worst_band(power[1:].sum(0), (ee + bb)[None], sky_fraction):
        other = "iau" if sky.convention == "cosmo" else "cosmo"
        remedy = f"E and B are mixed, as they are if U has the other sign: try --convention {other}."
    for name, misfit in misfits.items():
        message = f"The map's {name} power is {misfit}, so the noise curves and the normalization will not hold."
        warnings.warn(f"{message} {remedy}", LenssimWarning, stacklevel=2)


def _worst_band(power: FloatArray, expected: FloatArray, sky_fraction: float) -> str | None:
    """The band that is furthest off, among those that are off by more than a quarter and by more than chance."""
    mean = expected.mean(axis=0)
    bands = Bands.of(inverse(mean), mean)
    modes = np.array([(high + 1) ** 2 - low**2 for low, high in bands.limits]) * sky_fraction
    scatter = np.maximum(np.sqrt(2 / modes), bands(expected).std(axis=0))
    ratio = bands(power)
    off = abs(ratio - 1) * (abs(ratio - 1) > 0.25 + 5.6 * scatter)
    if not off.any():
        return None
    low, high = bands.limits[off.argmax()]
    return f"{ratio[off.argmax()]:.3g} times the assumed spectrum at l = {low}–{high}"
