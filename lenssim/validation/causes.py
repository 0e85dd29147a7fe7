"""Common mistakes, each as the factor that it puts on an estimator's response at each L."""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.expected import products_of, relative_response
from lenssim.campaign.fixed import mask_moment
from lenssim.campaign.plan import plan_of
from lenssim.theory.correlations import as_rows, lensed, of_fields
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


def causes(fixed: xr.Dataset) -> list[Cause]:
    ell, ones, area = fixed["L"].values, np.ones(fixed["normalization"].shape), mask_moment(fixed, 2)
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


def _of_theory(fixed: xr.Dataset) -> Iterator[Cause]:
    ours, names = products_of(fixed), fixed["estimator"].values
    used, beam = ours.multipoles, fixed["beam"].values[: ours.multipoles.lmax + 1]
    blurred = kernel({spins: w * beam for spins, w in of_gradients(ours.response).items()}, beam)
    yield Cause("a beam left in the sky", relative_response(ours, fixed, blurred)[0], subtle=True)
    if sources := plan_of(fixed).sources:
        points = replace(ours, contaminants=("source",), profile=np.ones(used.lmax + 1)).contaminant_kernels()["source"]
        bias = response_to(ours, fixed, points) * sources.power * sources.contrast(used.lmax_phi)
        yield Cause('the point sources; set reconstruction.harden = ["source"]', 1 + bias)
    for kind, other in _other_responses(fixed):
        theirs = products_of(fixed, other)
        theory = noise_dataset(theirs, other, ours.total, used, curl=False)
        rows = [list(theory["estimator"].values).index(name) for name in names]
        for factor in (  # in the weights and A_L; in A_L's kernel alone; in both of A_L's factors
            relative_response(theirs, theory, lensing_kernel(ours.response, used.lmax))[0, rows],
            inverse(relative_response(ours, fixed, lensing_kernel(other, used.lmax))[0]),
            np.nan_to_num(theory["normalization"].values[rows], posinf=0) * inverse(fixed["normalization"].values),
        ):
            yield Cause(f"the {kind} spectra as the response", factor, subtle=True)


def _other_responses(fixed: xr.Dataset) -> Iterator[tuple[str, Spectra]]:
    plan, unlensed = plan_of(fixed), from_rows(fixed["cl_unlensed"].values)
    lmax = plan.multipoles.lmax
    if plan.response != "unlensed":
        yield "unlensed", unlensed.up_to(lmax)
    if plan.response != "lensed":
        if plan.exact_lensing:
            extra = (fixed["cl_noise"] + fixed["cl_foreground"]).values[:, : lmax + 1]
            rows = np.nan_to_num(fixed["cl_total"].values - extra)
        else:
            rows = as_rows(lensed(of_fields(unlensed), fixed["cl_potential"].values, lmax))
        tt, ee = rows[:2].clip(0)
        yield "lensed", Spectra(tt=tt, ee=ee, te=rows[3] * (rows[3] ** 2 <= tt * ee))
