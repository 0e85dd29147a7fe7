"""Common mistakes, each as the factor that it puts on an estimator's response, or on its spectrum, at each L."""

from bisect import bisect_left
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import cache
from typing import NamedTuple, cast

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.expected import as_response, assumed_cmb, lensed_cmb, relative_response
from lenssim.campaign.simulations import PowerQuantity, spectrum_factor
from lenssim.campaign.variables import Fixed
from lenssim.sphere.alm import pair_spectra
from lenssim.sphere.products import raising
from lenssim.theory.expected import kernel, of_gradients
from lenssim.theory.n1 import n1
from lenssim.theory.noise import noise_dataset, response_to
from lenssim.theory.quantities import LABELS, power_factor
from lenssim.theory.spectra import T_CMB, Spectra, from_rows
from lenssim.theory.weights import lensing_kernel
from lenssim.validation.power import in_pipelines_bands, power_unit

# The share of its own effect to which a cause is known. Those of the response are computed for a whole sky and our
# filters, and the biases of a spectrum for our noise too.
_ROUGH_RESPONSE, _ROUGH_BIAS = 0.1, 0.3


class Cause(NamedTuple):
    """`factor` is (estimator, L). A cause with a `roughness` is a gentle curve, which another error could mimic."""

    label: str
    factor: FloatArray
    roughness: float = 0.0
    fitted: bool = False  # whether its size was chosen to match
    is_filter: bool = False  # whether it is C/(C + N), and its roughness that of N

    def uncertainty(self, row: int) -> FloatArray:
        """The uncertainty of one estimator's factor, (L)."""
        factor = self.factor[row]
        return np.asarray(self.roughness * (factor - 1) * (factor if self.is_filter else 1))


def response_causes(fixed: Fixed) -> list[Cause]:
    ones, area = np.ones(fixed.normalization.shape), fixed.mask_moment(2)
    plain: list[tuple[str, FloatArray | float]] = [
        ("the convergence κ in place of φ", np.sqrt(power_factor(fixed.L, "convergence"))),
        ("the deflection in place of φ", np.sqrt(power_factor(fixed.L, "deflection"))),
        ("the A_L of the convergence κ in place of φ", power_factor(fixed.L, "convergence")),
        ("the A_L of the deflection in place of φ", power_factor(fixed.L, "deflection")),
        ("estimates that are not normalized by A_L", inverse(fixed.normalization)),
        ("a factor of 2 too much", 2.0),
        ("a factor of 2 too little", 0.5),
        ("skies in other units: ΔT/T taken for kelvin", (1e6 / T_CMB) ** 2),
        ("skies in other units: kelvin taken for ΔT/T", (T_CMB / 1e6) ** 2),
    ]
    steps = np.nan_to_num(fixed.normalization[:, 1:], posinf=0) * inverse(fixed.normalization[:, :-1])
    plain += [
        ("an A_L that is shifted by one L", np.pad(steps, [(0, 0), (0, 1)], constant_values=1)),
        ("an A_L that is shifted by one L", np.pad(inverse(steps), [(0, 0), (1, 0)])),
    ]
    if area < 1:
        plain += [
            (f"a division by the mask's mean square, {area:.3g}, which the verdict makes itself", 1 / area),
            (f"a factor of the mask's mean square, {area:.3g}, too much", area),
        ]
    wiener = fixed.cl_input_expected * inverse(fixed.cl_input_expected + fixed.variance)
    found = [
        Cause("the wrong sign", -ones),
        Cause("a Wiener-filtered map; divide it by its filter", wiener, _ROUGH_BIAS, is_filter=True),
    ]
    for label, factor in plain:
        found += [Cause(label, factor * ones), Cause(f"{label}, with the wrong sign", -factor * ones)]
    return [*found, *_of_theory(fixed)]


def noise_causes(fixed: Fixed) -> list[Cause]:
    """The faults of a prediction whose N_L is of another quantity than it is read as."""
    found = []
    for quantity in ("convergence", "deflection"):
        factor, label = power_factor(fixed.L, quantity) * np.ones(fixed.normalization.shape), LABELS[quantity]
        found += [
            Cause(f"{label} in place of φ in the prediction; say so, as in N_EB[{quantity}]", inverse(factor)),
            Cause(f"φ in place of {label} in the prediction; say so, as in N_EB[phi]", factor),
        ]
    return found


def limit_causes(fixed: Fixed, overall: Callable[[FloatArray], float], found: float) -> Iterator[Cause]:
    """A_L for other multipoles than the filter's: the limits whose `overall` factor is nearest the one `found`."""
    used, products = fixed.plan.multipoles, fixed.products
    lmin, ell = min(used.lmin_t, used.lmin_p), np.arange(used.lmax + 1)
    unit = lensing_kernel(products.response, used.lmax)
    whole = response_to(products, fixed.dataset, unit)

    @cache
    def kept(low: int, high: int) -> FloatArray:
        """The share of the response that comes from these multipoles."""
        inside = np.where((ell >= low) & (ell <= high), 1.0, 0.0) * np.ones((3, 1))
        return response_to(products.reweighted(inside), fixed.dataset, unit) * inverse(whole)

    def factor(limits: tuple[int, int]) -> FloatArray:
        return inverse(kept(*limits)) if found > 1 else kept(*limits)

    cuts = range(1, (used.lmax - lmin) // 2)
    for candidates in ([(lmin, used.lmax - cut) for cut in cuts], [(lmin + cut, used.lmax) for cut in cuts]):
        beyond = bisect_left(candidates, abs(found - 1), key=lambda limits: abs(overall(factor(limits)) - 1))
        near = candidates[max(0, beyond - 1) : beyond + 1]
        for low, high in sorted(near, key=lambda limits: abs(overall(factor(limits)) - found))[:1]:
            fewer = f"l = {low} to about {high}" if low == lmin else f"l = about {low} to {high}"
            narrow, wide = ("an A_L", "a filter") if found > 1 else ("a filter", "an A_L")
            label = f"{narrow} for {fewer}, and {wide} for {lmin} to {used.lmax}"
            yield Cause(label, factor((low, high)), _ROUGH_RESPONSE, fitted=True)


def power_causes(fixed: Fixed, mean_field: ComplexArray | None, raw: FloatArray) -> list[Cause]:
    """The known faults of a pipeline's debiased spectra.

    `mean_field` is (half, estimator, nalm), if the campaign has one, and `raw` the mean power of the estimates less it.
    """
    signal, square, fourth = fixed.cl_input_expected, fixed.mask_moment(2), fixed.mask_moment(4)
    biases = {
        "N1 that is not subtracted": n1(
            fixed.products, fixed.dataset, from_rows(fixed.cl_response, fixed.cl_potential)
        ),
        "N0 that is not subtracted": np.nan_to_num(fixed.variance, posinf=0),
    }
    if fixed.plan.survey.uneven:  # a mask adds to N0 what theory does not know
        biases["N0 that is not subtracted"] = raw / fourth - signal
    biases["N0 that is subtracted twice"] = -biases["N0 that is not subtracted"]
    if mean_field is not None:
        biases["a mean field that is left in"] = pair_spectra(*mean_field) / fourth
    found = []
    for label, bias in biases.items():
        rows = zip(fixed.names, bias, strict=True)
        excess = [in_pipelines_bands(fixed, x, row) * inverse(in_pipelines_bands(fixed, x, signal)) for x, row in rows]
        found.append(Cause(label, 1 + np.array(excess), _ROUGH_BIAS))
    masks = {
        f"a missing mask factor: divide by the mean of the mask's fourth power, {fourth:.3g}": fourth,
        f"a mask factor, {fourth:.3g}, that is divided out twice": 1 / fourth,
        "the mask's mean square as the mask factor, in place of the mean of its fourth power": fourth / square,
    }
    ones = np.ones(fixed.normalization.shape)
    for quantity, label in (LABELS | {"planck": "Planck's form, [L(L+1)]² C_L / 2π, which is 2/π times κ's"}).items():
        factors = [_in_other_quantity(fixed, name, cast(PowerQuantity, quantity)) for name in fixed.names]
        remedy = f'set simulations.power.NAME.quantity = "{quantity}"'
        found.append(Cause(f"spectra of another quantity, {label}; {remedy}", np.array(factors)))
    return found + [Cause(label, factor * ones) for label, factor in masks.items() if square < 1]


def _in_other_quantity(fixed: Fixed, name: str, quantity: PowerQuantity) -> FloatArray:
    """The factor on an estimator's band powers, (L), if its files hold this quantity."""
    signal = fixed.cl_input_expected
    if name not in fixed.plan.source.given_power:
        return np.ones(len(signal))
    other = signal * spectrum_factor(fixed.L, quantity) * inverse(power_unit(fixed, name))
    return in_pipelines_bands(fixed, name, other) * inverse(in_pipelines_bands(fixed, name, signal))


def _of_theory(fixed: Fixed) -> Iterator[Cause]:
    ours, theory = fixed.products, fixed.dataset
    used, beam = ours.multipoles, fixed.beam[: ours.multipoles.lmax + 1]
    blurred = kernel({spins: w * beam for spins, w in of_gradients(ours.response).items()}, beam)
    yield Cause("a beam left in the sky", relative_response(ours, theory, blurred)[0], _ROUGH_RESPONSE)
    truncated = lensing_kernel(ours.response, used.lmax, lambda spin: np.floor(raising(spin, used.lmax)))
    yield Cause(
        "gradient factors that are cut to integers", relative_response(ours, theory, truncated)[0], _ROUGH_RESPONSE
    )
    if sources := fixed.plan.sky.sources:
        points = replace(ours, contaminants=("source",), profile=np.ones(used.lmax + 1)).contaminant_kernels()["source"]
        bias = response_to(ours, theory, points) * sources.power * sources.contrast(used.lmax_phi)
        yield Cause('the point sources; set reconstruction.harden = ["source"]', 1 + bias)
    for kind, other in _other_responses(fixed):
        theirs = fixed.plan.products(other, ours.total, fixed.source_profile, ours.to_plain)
        their_theory = noise_dataset(theirs, other, ours.total, used, curl=False)
        rows = [theirs.names.index(name) for name in fixed.names]
        for factor in (  # in the weights and A_L; in A_L's kernel alone; in both of A_L's factors
            relative_response(theirs, their_theory, lensing_kernel(ours.response, used.lmax))[0, rows],
            inverse(relative_response(ours, theory, lensing_kernel(other, used.lmax))[0]),
            np.nan_to_num(their_theory["normalization"].values[rows], posinf=0) * inverse(fixed.normalization),
        ):
            yield Cause(f"the {kind} spectra as the response", factor, _ROUGH_RESPONSE)


def _other_responses(fixed: Fixed) -> Iterator[tuple[str, Spectra]]:
    plan, lmax = fixed.plan, fixed.plan.multipoles.lmax
    if plan.estimator.response != "unlensed":
        yield "unlensed", from_rows(fixed.cl_unlensed).up_to(lmax)
    if plan.estimator.response != "lensed":
        lensed = assumed_cmb(fixed) if plan.sky.exact else lensed_cmb(fixed, lmax, exact=True)
        yield "lensed", as_response(lensed)
