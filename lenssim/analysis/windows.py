"""What debiased band powers are expected to be on a sky whose spectra are not the campaign's.

input + window @ (C^φφ − fiducial) + Σ correction @ (C − fiducial), summed over TT, EE, BB, TE and PP
"""

from dataclasses import replace

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.campaign.expected import even_areas, foregrounds, lensed_cmb
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.theory.correlations import coupled_bands
from lenssim.theory.derivatives import noise_derivatives, response_derivatives
from lenssim.theory.n1 import n1_derivatives
from lenssim.theory.quantities import power_factor
from lenssim.theory.spectra import NAMES, from_rows


def require_windows(plan: Plan) -> None:
    """Refuse a campaign whose band powers have none."""
    if plan.estimator.iterate:
        raise InputError(
            "A campaign with MAP has no windows and no likelihood: MAP is not quadratic, so theory cannot say how its "
            "response and its noise follow the spectra. Use its band powers and their covariance, or a campaign "
            "without MAP."
        )


def linear_model(
    fixed: Fixed, matrix: FloatArray, corrections: dict[str, FloatArray], *, cross_only: bool = False
) -> xr.Dataset:
    """For the bands `matrix` (band, L), and the Monte Carlo `corrections` of the estimators in `fixed`.

    `correction` is the change of the response and of N1. `n0_correction` is that of N0, which applies too unless the
    N0 subtracted was realization-dependent. Derivatives are those of a whole sky, summed over areas of even noise.
    """
    require_windows(fixed.plan)
    lmax, lmax_phi = fixed.plan.multipoles.lmax, fixed.plan.multipoles.lmax_phi
    reach = max(lmax, lmax_phi, fixed.plan.sky.lmax_phi)
    pp = resized(fixed.cl_potential, reach)
    cmb = lensed_cmb(fixed, lmax) * (np.arange(lmax + 1) >= 2)
    cmb[:3] = cmb[:3].clip(0)
    correction, n0_correction = np.zeros((2, len(fixed.names), len(matrix), len(NAMES), reach + 1))
    for area in even_areas(fixed):
        # Lensing B modes are not lensed in turn, so BB has no part in the response or in N1.
        signal_spectra = from_rows(fixed.cl_response, pp)
        of_n1 = n1_derivatives(area.products, fixed.dataset, signal_spectra, ("tt", "ee", "te", "pp"), matrix)
        of_signal = 2 * area.response[:, None] * matrix * pp[: lmax_phi + 1]  # that of response² C^φφ, by the response
        of_response = response_derivatives(area.products, fixed.dataset, of_signal)
        observed = cmb + foregrounds(fixed)[:, : lmax + 1] if cross_only else fixed.cl_total + area.extra_noise
        products = replace(area.products, to_plain=fixed.channels.noiseless.to_plain) if cross_only else area.products
        of_n0 = noise_derivatives(products, fixed.dataset, from_rows(observed), matrix)
        correction[:, :, NAMES.index("pp")] += area.fraction * of_n1.pop("pp")
        for name, slopes in of_n1.items():
            # N1's grid reaches to lmax + 1, where `fiducial` is zero and a theory code's spectra are not.
            correction[:, :, NAMES.index(name), : lmax + 1] += area.fraction * (
                slopes[..., : lmax + 1] + of_response[name]
            )
        for name, slopes in of_n0.items():
            n0_correction[:, :, NAMES.index(name), : lmax + 1] += area.fraction * slopes
    for slopes in (correction, n0_correction):
        slopes *= inverse(corrections["scale"])[..., None, None]
    # Band powers grow with C^φφ through the window and through N1. The window is scaled so that, for the campaign's
    # own spectrum, the two add up to the signal and N1 that Monte Carlo found.
    shape, signal = _coupled(fixed, matrix, reach), matrix @ pp[: lmax_phi + 1] + corrections["coupling"]
    signal = signal + corrections["n1"] * inverse(corrections["scale"]) - correction[:, :, NAMES.index("pp")] @ pp
    by_spectrum = ("estimator", "band", "spectrum", "ell")
    window = (signal * inverse(shape @ pp))[..., None] * shape
    variables = {
        "window": (("estimator", "band", "ell"), window, "band power per C_L of the potential"),
        "correction": (by_spectrum, correction, "band power per C_l, through the response and N1"),
        "n0_correction": (by_spectrum, n0_correction, "band power per C_l, through N0"),
        "fiducial": (by_spectrum[2:], np.vstack([resized(cmb, reach), pp]), "raw spectra of the campaign's skies"),
    }  # fmt: skip
    return xr.Dataset(
        {name: (dimensions, x, {"long_name": meaning}) for name, (dimensions, x, meaning) in variables.items()},
        {"estimator": fixed.names, "spectrum": [x.upper() for x in NAMES], "ell": np.arange(reach + 1)},
    )


def convergence_windows(fixed: Fixed, matrix: FloatArray) -> FloatArray:
    """The weights, (band, L), on the convergence's C_L. They give the plain band powers for the campaign's spectrum."""
    require_windows(fixed.plan)
    reach = max(fixed.plan.multipoles.lmax_phi, fixed.plan.sky.lmax_phi)
    shape = _coupled(fixed, matrix, reach)
    pp = resized(fixed.cl_potential, reach)
    scale = (resized(matrix, reach) @ pp) * inverse(shape @ pp)
    return np.asarray(scale[:, None] * shape * inverse(power_factor(np.arange(reach + 1), "convergence")))


def _coupled(fixed: Fixed, matrix: FloatArray, reach: int) -> FloatArray:
    """The bands, widened: under a mask, the estimate is of the convergence times the mask squared."""
    if fixed.mask is None:
        return resized(matrix, reach)
    from lenssim.sky.survey import weight_spectra  # healpy is slow to import

    plan, mask = fixed.plan, fixed.mask
    squared = weight_spectra([[mask, mask]], plan.sky.lmax_observed, plan.multipoles.lmax)[0, 0]
    ell = np.arange(reach + 1)
    to_kappa = power_factor(ell, "convergence")
    return coupled_bands(resized(matrix, reach) * inverse(to_kappa), squared, reach) * to_kappa * (ell > 1)
