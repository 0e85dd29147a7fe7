"""Whether a user's map has the power that the filters assume."""

import warnings

import numpy as np
import xarray as xr

from lenssim.analysis.bands import Bands
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.fixed import mask_moment
from lenssim.campaign.plan import plan_of
from lenssim.errors import LenssimWarning
from lenssim.files.sky import UserSky
from lenssim.sphere.alm import pair_spectra
from lenssim.store.reading import done_flags
from lenssim.theory.first_order import added_power
from lenssim.theory.spectra import from_rows
from lenssim.theory.weights import inverse_variance

# Below this l, polarization is that of reionization, which cosmologies differ on and lensing hardly uses.
_REIONIZATION = 20
_SKIES_COMPARED = 64


def stored_power(dataset: xr.Dataset) -> FloatArray:
    """Of a store's skies, which show what its mask does, with the lensing B modes that their band limit cuts."""
    plan, total = plan_of(dataset), dataset["cl_total"].values
    used = inverse_variance(from_rows(total), plan.multipoles) > 0
    power = dataset["cl_cmb"][np.flatnonzero(done_flags(dataset)[0])[:_SKIES_COMPARED], :3].values.copy()
    if plan.files:
        return np.where(used, power, 0)
    unlensed, lmax = from_rows(dataset["cl_unlensed"].values, dataset["cl_potential"].values), plan.multipoles.lmax
    simulated = added_power(unlensed, lmax_sky=plan.lmax_sky, lmax_phi=plan.lmax_potential, lmax=lmax)[2]
    simulated += sum(dataset[name].values[2, : lmax + 1] for name in ("cl_unlensed", "cl_noise", "cl_foreground"))
    power[:, 2, used[2]] += mask_moment(dataset, 2) * (total[2, used[2]] - simulated[used[2]])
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
