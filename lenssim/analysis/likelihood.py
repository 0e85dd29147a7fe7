"""A Gaussian likelihood for one sky's band powers."""

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import BandSamples
from lenssim.arrays import FloatArray, inverse
from lenssim.errors import InputError


def check_likelihood(bands: BandSamples) -> None:
    """Refuse, before a map is read, a campaign that cannot give one."""
    plan, count, size = bands.fixed.plan, len(bands.numbers), len(bands.limits)
    if not (plan.sky.exact and plan.pairs):
        raise InputError(
            'A likelihood needs a campaign with sky.lensing = "exact" and biases.pairs = true. Run a new one.'
        )
    if size < 2:
        raise InputError("A likelihood needs two bands or more, and there is one. Give more edges with --bands.")
    if count < (needed := 2 * (size + 2)):
        raise InputError(
            f"{count} realizations are too few for the covariance of {size} bands. "
            f"Run the campaign to {needed} or more, or give fewer bands with --bands."
        )


def band_likelihood(bands: BandSamples, estimator: str, power: FloatArray, rdn0_skies: int = 0) -> xr.Dataset:
    """The debiased `power` (band) of one estimator, with its `covariance` and its linear model.

    `correction` includes N0's, unless that was realization-dependent. Bands with no response are left out.
    """
    check_likelihood(bands)
    bands = bands.only(estimator)
    model, samples, count = bands.linear_model().isel(estimator=0), bands.samples, len(bands.numbers)
    scale = inverse(bands.corrections()["scale"][0])
    raw, n0, rest = (x[:, 0] * scale for x in (samples["raw"], samples["n0"], samples["n1"] + samples["signal"]))
    rest -= samples["input"][:, 0]  # the scatter of φ itself is taken out of the coupling
    # That of one sky, and the Monte Carlo errors of the mean field and of the corrections.
    skies = bands.fixed.plan.mean_field_skies
    covariance = np.cov(raw.T) * (1 + (2 / skies**2 if skies else 0))
    if rdn0_skies:  # the mean of 4 q(d, S)² − 2 q(S, S′)², whose first term is twice N0
        covariance += np.cov(rest.T) / count + 5 * np.cov(n0.T) / rdn0_skies
    else:
        covariance += np.cov((n0 + rest).T) / count
        model["correction"] = model["correction"] + model["n0_correction"]
    alive = np.flatnonzero(covariance.diagonal())
    if len(alive) < 2:
        raise InputError(f"{estimator} responds in fewer than two bands. Give lower edges with --bands.")
    low, high = np.array(bands.limits).T
    result = model.drop_vars("n0_correction").assign(
        band_power=("band", power),
        input=("band", bands.matrix @ bands.fixed.cl_input_expected),
        covariance=(("band", "other_band"), covariance * hartlap(count, len(alive))),
    )
    return result.assign_coords(lmin=("band", low), lmax=("band", high)).isel(band=alive, other_band=alive)


def hartlap(realizations: int, bands: int) -> float:
    """The factor on a sample covariance that makes its inverse unbiased (Hartlap et al. 2007)."""
    return (realizations - 1) / (realizations - bands - 2)
