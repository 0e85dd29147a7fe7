"""Common mistakes, each as the factor that it puts on an estimator's response at each L."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.expected import assumed_cmb, lensed_cmb, relative_response
from lenssim.campaign.variables import Fixed
from lenssim.theory.expected import kernel, of_gradients
from lenssim.theory.noise import noise_dataset, response_to
from lenssim.theory.quantities import power_factor
from lenssim.theory.spectra import Spectra, from_rows
from lenssim.theory.weights import lensing_kernel


class Cause(NamedTuple):
    """`factor` is (estimator, L). A `subtle` cause is a gentle curve, which another small error could mimic."""

    label: str
    factor: FloatArray
    subtle: bool = False


def causes(fixed: Fixed) -> list[Cause]:
    ell, ones, area = fixed.L, np.ones(fixed.normalization.shape), fixed.mask_moment(2)
    plain: list[tuple[str, FloatArray | float]] = [
        ("the convergence κ in place of φ", np.sqrt(power_factor(ell, "convergence"))),
        ("the deflection in place of φ", np.sqrt(power_factor(ell, "deflection"))),
        ("a factor of 2 too much", 2.0),
        ("a factor of 2 too little", 0.5),
    ]
    if area < 1:
        plain += [
            (f"a division by the mask's mean square, {area:.3g}, which the verdict makes itself", 1 / area),
            (f"a factor of the mask's mean square, {area:.3g}, too much", area),
        ]
    found = [Cause("the wrong sign", -ones)]
    for label, factor in plain:
        found += [Cause(label, factor * ones), Cause(f"{label}, with the wrong sign", -factor * ones)]
    return [*found, *_of_theory(fixed)]


def _of_theory(fixed: Fixed) -> Iterator[Cause]:
    ours, names = fixed.products, fixed.names
    used, beam = ours.multipoles, fixed.beam[: ours.multipoles.lmax + 1]
    blurred = kernel({spins: w * beam for spins, w in of_gradients(ours.response).items()}, beam)
    yield Cause("a beam left in the sky", relative_response(ours, fixed.dataset, blurred)[0], subtle=True)
    if sources := fixed.plan.sky.sources:
        points = replace(ours, contaminants=("source",), profile=np.ones(used.lmax + 1)).contaminant_kernels()["source"]
        bias = response_to(ours, fixed.dataset, points) * sources.power * sources.contrast(used.lmax_phi)
        yield Cause('the point sources; set reconstruction.harden = ["source"]', 1 + bias)
    for kind, other in _other_responses(fixed):
        theirs = fixed.plan.products(other, ours.total, fixed.source_profile)
        theory = noise_dataset(theirs, other, ours.total, used, curl=False)
        rows = [list(theory["estimator"].values).index(name) for name in names]
        for factor in (  # in the weights and A_L; in A_L's kernel alone; in both of A_L's factors
            relative_response(theirs, theory, lensing_kernel(ours.response, used.lmax))[0, rows],
            inverse(relative_response(ours, fixed.dataset, lensing_kernel(other, used.lmax))[0]),
            np.nan_to_num(theory["normalization"].values[rows], posinf=0) * inverse(fixed.normalization),
        ):
            yield Cause(f"the {kind} spectra as the response", factor, subtle=True)


def _other_responses(fixed: Fixed) -> Iterator[tuple[str, Spectra]]:
    plan, unlensed = fixed.plan, from_rows(fixed.cl_unlensed)
    lmax = plan.multipoles.lmax
    if plan.response != "unlensed":
        yield "unlensed", unlensed.up_to(lmax)
    if plan.response != "lensed":
        rows = assumed_cmb(fixed) if plan.sky.exact else lensed_cmb(fixed, lmax, exact=True)
        tt, ee = rows[:2].clip(0)
        yield "lensed", Spectra(tt=tt, ee=ee, te=rows[3] * (rows[3] ** 2 <= tt * ee))
