"""A Gaussian likelihood for one sky's band powers."""

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.chi_squared import skies_needed
from lenssim.analysis.windows import require_windows
from lenssim.arrays import FloatArray
from lenssim.errors import InputError


def check_likelihood(bands: BandSamples) -> None:
    """Refuse, before a map is read, a campaign that cannot give one."""
    plan, count, size = bands.fixed.plan, len(bands.numbers), len(bands.limits)
    require_windows(plan)
    if not (plan.sky.exact and plan.measurement.pairs):
        raise InputError(
            'A likelihood needs a campaign with sky.lensing = "exact" and biases.pairs = true. Run a new one.'
        )
    bands.fixed.require_like_partners()
    if size < 2:
        raise InputError("A likelihood needs two bands or more, and there is one. Give more edges with --bands.")
    if count < (needed := skies_needed(size)):
        raise InputError(
            f"{count} realizations are too few for the covariance of {size} bands. "
            f"Run the campaign to {needed} or more, or give fewer bands with --bands."
        )


def band_likelihood(
    bands: BandSamples,
    estimator: str,
    power: FloatArray,
    rdn0_skies: int = 0,
    covariance: FloatArray | None = None,
    systematic: FloatArray | float = 0.0,
) -> xr.Dataset:
    """The debiased `power` (band) of one estimator, with its `covariance` and its linear model.

    `correction` includes N0's, unless that was realization-dependent. Bands with no response are left out.
    A `systematic` covariance is added without Hartlap's factor.
    """
    check_likelihood(bands)
    bands = bands.only(estimator)
    model, count = bands.linear_model().isel(estimator=0), len(bands.numbers)
    covariance = bands.covariance(rdn0_skies)[0] if covariance is None else covariance
    if not rdn0_skies:
        model["correction"] = model["correction"] + model["n0_correction"]
    usable = np.flatnonzero(covariance.diagonal())
    if len(usable) < 2:
        raise InputError(f"{estimator} responds in fewer than two bands. Give lower edges with --bands.")
    result = model.drop_vars("n0_correction").assign(
        band_power=("band", power),
        input=("band", bands.matrix @ bands.fixed.cl_input_expected),
        covariance=(("band", "other_band"), covariance * hartlap(count, len(usable)) + systematic),
    )
    return result.assign_coords(bands.band_coordinates).isel(band=usable, other_band=usable)


def hartlap(realizations: int, bands: int) -> float:
    """The factor on a sample covariance that makes its inverse unbiased (Hartlap et al. 2007)."""
    return (realizations - 1) / (realizations - bands - 2)
