"""What debiased band powers are expected to be on a sky whose spectra are not the campaign's.

input + window @ (C^φφ − fiducial) + Σ correction @ (C − fiducial), summed over TT, EE, BB, TE and PP
"""

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.campaign.expected import products_of
from lenssim.campaign.fixed import mask_moment
from lenssim.campaign.plan import plan_of
from lenssim.theory.correlations import as_rows, lensed, masked, of_fields
from lenssim.theory.derivatives import noise_derivatives, response_derivatives
from lenssim.theory.expected import first_order_spectra
from lenssim.theory.n1 import n1_derivatives
from lenssim.theory.quantities import power_factor
from lenssim.theory.spectra import NAMES, Spectra, from_rows


def linear_model(
    fixed: xr.Dataset, matrix: FloatArray, corrections: dict[str, FloatArray], *, cross_only: bool = False
) -> xr.Dataset:
    """For the bands `matrix` (band, L), and the Monte Carlo `corrections` of the estimators in `fixed`.

    `correction` is the change of the response and of N1. `n0_correction` is that of N0, which applies too unless the
    N0 subtracted was realization-dependent. All derivatives are those of the full sky.
    """
    plan, response, total = plan_of(fixed), from_rows(fixed["cl_response"].values), from_rows(fixed["cl_total"].values)
    lmax, lmax_phi = plan.multipoles.lmax, plan.multipoles.lmax_phi
    products, reach = products_of(fixed), max(lmax, lmax_phi, plan.lmax_potential)
    pp, cmb = resized(fixed["cl_potential"].values, reach), _simulated_spectra(fixed)
    unit = (mask_moment(fixed, 4) * inverse(corrections["scale"]))[..., None]

    # Lensing B modes are not lensed in turn, so BB has no part in the response or in N1.
    slopes = n1_derivatives(products, fixed, response.replace(pp=pp), ("tt", "ee", "te", "pp"), matrix)
    of_response = response_derivatives(products, fixed, 2 * matrix * pp[: lmax_phi + 1])
    for name in ("tt", "ee", "te"):
        # N1's grid reaches to lmax + 1, where `fiducial` is zero and a theory code's spectra are not.
        slopes[name] = resized(slopes[name][..., : lmax + 1] + of_response[name], reach)
    correction = np.stack([unit * slopes.get(name, 0 * slopes["pp"]) for name in NAMES], axis=2)
    observed = total
    if cross_only:
        observed = from_rows(cmb + fixed["cl_foreground"].values[:, : lmax + 1])
        if plan.sources:
            observed += Spectra(tt=plan.sources.spectrum(pp, lmax))
    of_n0 = [unit * resized(x, reach) for x in noise_derivatives(products, fixed, observed, matrix).values()]

    # The window's height makes all that grows with C^φφ add up to what Monte Carlo finds.
    shape, signal = _coupled(fixed, matrix, reach), matrix @ pp[: lmax_phi + 1] + corrections["coupling"]
    signal = signal + corrections["n1"] * inverse(corrections["scale"]) - correction[:, :, -1] @ pp
    by_spectrum = ("estimator", "band", "spectrum", "ell")
    window = (signal * inverse(shape @ pp))[..., None] * shape
    variables = {
        "window": (("estimator", "band", "ell"), window, "band power per C_L of the potential"),
        "correction": (by_spectrum, correction, "band power per C_l, through the response and N1"),
        "n0_correction": (by_spectrum, np.stack([*of_n0, 0 * of_n0[0]], axis=2), "band power per C_l, through N0"),
        "fiducial": (by_spectrum[2:], np.vstack([resized(cmb, reach), pp]), "raw spectra of the campaign's skies"),
    }  # fmt: skip
    return xr.Dataset(
        {name: (dimensions, x, {"long_name": meaning}) for name, (dimensions, x, meaning) in variables.items()},
        {"estimator": fixed["estimator"].values, "spectrum": [x.upper() for x in NAMES], "ell": np.arange(reach + 1)},
    )


def _simulated_spectra(fixed: xr.Dataset) -> FloatArray:
    """The CMB's, with the band limits of the campaign's skies, and no noise or mask."""
    plan, unlensed, pp = plan_of(fixed), from_rows(fixed["cl_unlensed"].values), fixed["cl_potential"].values
    if plan.exact_lensing:
        rows = as_rows(lensed(of_fields(unlensed), pp, plan.multipoles.lmax))
    else:
        rows = first_order_spectra(unlensed.replace(pp=pp), plan.lmax_sky, plan.lmax_potential, plan.multipoles.lmax)
    rows[:3] = rows[:3].clip(0)
    return np.asarray(rows * (np.arange(rows.shape[-1]) >= 2))


def _coupled(fixed: xr.Dataset, matrix: FloatArray, reach: int) -> FloatArray:
    """The bands, widened: under a mask, the estimate is of the convergence times the mask squared."""
    matrix, ell = resized(matrix, reach), np.arange(reach + 1)
    if "mask" not in fixed:
        return matrix
    from lenssim.sky.footprint import footprint_spectra  # healpy is slow to import

    plan, mask = plan_of(fixed), fixed["mask"].values
    squared = footprint_spectra(mask, mask, plan.lmax_observed, plan.multipoles.lmax)[1]
    weight = (2 * ell + 1) * power_factor(ell, "convergence")
    return (
        np.array([masked({(0, 0): row * inverse(weight)}, squared, reach)[0, 0] for row in matrix]) * weight * (ell > 1)
    )
