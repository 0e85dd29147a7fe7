"""What is measured on each realization. The store's layout, a block's work and its memory derive from this."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Variable
from lenssim.sphere.alm import alm_lmax, alm_size, cross_spectra, pair_spectra, resize_alm
from lenssim.theory.spectra import CMB_SPECTRA

MODES_LMAX = 64


@dataclass(frozen=True)
class Sample:
    """One realization. `estimates` and `curl` are (sky, estimator, nalm): lensed, its twin if paired, and control.

    With files, `neighbours` holds the potentials numbered one lower and one higher.
    """

    sky: ComplexArray
    phi: ComplexArray
    estimates: ComplexArray
    curl: ComplexArray
    mean_field: ComplexArray
    neighbours: Any = None

    @cached_property
    def spectra(self) -> FloatArray:
        """Among the estimates on the lensed sky and, last, φ."""
        return cross_spectra([*self.estimates[0], self.phi])


class Partners(NamedTuple):
    """2 q(S, S')² and Q(S) × Q(S') for a partner S' with another CMB and noise, and with the same φ or another.

    `n0` is `mixed_other`, or the same for an S' from the user's files.
    """

    mixed_same: FloatArray
    common_same: FloatArray
    mixed_other: FloatArray
    common_other: FloatArray
    n0: FloatArray


def mixed_power(of_sums: ComplexArray, own: ComplexArray, theirs: Iterable[ComplexArray]) -> FloatArray:
    """2 q(S, S')², where q = [Q(S + S') − Q(S) − Q(S')] / 2 has one leg on each sky. `of_sums` is overwritten."""
    of_sums -= own
    for row, other in zip(of_sums, theirs, strict=True):
        row -= other
    return pair_spectra(of_sums, of_sums) / 2


class Splits(NamedTuple):
    """The cross-only power, and 2 q(S, S')² for independent skies without their noise."""

    power: FloatArray
    noiseless: FloatArray


Of = TypeVar("Of", Sample, Partners, Splits, FloatArray)


@dataclass(frozen=True)
class Measurement(Generic[Of]):
    dimensions: str
    long_name: str
    compute: Callable[[Of], NDArray[Any]]
    present: Callable[[Plan], object] = lambda plan: True
    units: str = "1"


def _linear(estimates: ComplexArray) -> ComplexArray:
    """Half the difference for +φ and −φ, if the sky is paired."""
    result: ComplexArray = estimates[0] if len(estimates) == 2 else (estimates[0] - estimates[1]) / 2
    return result


def _low(alm: ComplexArray) -> ComplexArray:
    return resize_alm(alm, min(alm_lmax(alm), MODES_LMAX))


OF_SAMPLE: dict[str, Measurement[Sample]] = {
    "cl_input": Measurement("L", "potential x potential", lambda s: s.spectra[-1, -1]),
    "cl_cross": Measurement("estimator L", "estimate x potential, on the lensed sky", lambda s: s.spectra[:-1, -1]),
    "cl_lensed": Measurement("estimator other L", "estimate x estimate, on the lensed sky",
        lambda s: s.spectra[:-1, :-1]),
    "cl_control": Measurement("estimator other L", "estimate x estimate, on a Gaussian sky with the total spectra",
        lambda s: cross_spectra(s.estimates[-1]), lambda plan: not plan.given_estimates),
    "cl_cmb": Measurement("spectrum ell", "spectra of the observed sky",
        lambda s: cross_spectra(s.sky)[tuple(np.transpose(list(CMB_SPECTRA.values())))],
        lambda plan: not plan.files or plan.files.sky, units="uK2"),
    "cl_neighbours": Measurement("neighbour estimator L", "estimate x the potentials numbered one lower and one higher",
        lambda s: pair_spectra(s.estimates[0], s.neighbours[:, None]), lambda plan: plan.files),
    "cl_paired": Measurement("estimator L", "half the difference of the estimates for +phi and -phi, x potential",
        lambda s: pair_spectra(_linear(s.estimates), s.phi), lambda plan: plan.paired),
    "mode_residual": Measurement("estimator low_mode", "paired estimate minus potential, at low L",
        lambda s: _linear(_low(s.estimates)) - _low(s.phi), lambda plan: plan.paired and plan.fixed_potential),
    "cl_curl_cross": Measurement("estimator L", "curl estimate (paired, if the sky is) x potential",
        lambda s: pair_spectra(_linear(s.curl), s.phi), lambda plan: plan.curl),
    "cl_curl_control": Measurement("estimator L", "curl estimate x itself, on the control sky",
        lambda s: pair_spectra(s.curl[-1], s.curl[-1]), lambda plan: plan.curl),
    "cl_corrected": Measurement("estimator L", "(estimate - mean field A) x (estimate - mean field B)",
        lambda s: pair_spectra(*(s.estimates[0] - half for half in s.mean_field)), lambda plan: plan.mean_field_skies),
    "cl_corrected_cross": Measurement("estimator L", "(estimate - mean field) x potential",
        lambda s: pair_spectra(s.estimates[0] - s.mean_field.mean(axis=0), s.phi), lambda plan: plan.mean_field_skies),
    "alm_input": Measurement("mode", "potential, in healpy's layout", lambda s: s.phi.copy(), lambda plan: plan.alms),
    "alm_estimate": Measurement("estimator mode", "estimate on the lensed sky, in healpy's layout",
        lambda s: s.estimates[0].copy(), lambda plan: plan.alms),
}  # fmt: skip

# These are present with `biases.pairs`.
OF_PARTNERS: dict[str, Measurement[Partners]] = {
    "cl_n0": Measurement("estimator L", "Monte Carlo N0, from two independent skies", lambda p: p.n0),
    "cl_n1": Measurement("estimator L", "Monte Carlo N1, from two skies that share the potential",
        lambda p: p.mixed_same - p.mixed_other),
    "cl_signal": Measurement("estimator L", "power common to the estimates of two skies that share the potential",
        lambda p: p.common_same - p.common_other),
}  # fmt: skip

# With the optimal filter; `OptimalSkies.fisher` computes it.
FISHER: Measurement[FloatArray] = Measurement(
    "estimator L", "estimate x likelihood gradient, on Gaussian skies behind the filter: the response", lambda x: x
)

OF_SPLITS: dict[str, Measurement[Splits]] = {
    "cl_split": Measurement("estimator L", "cross-only power of the splits, less its mean field", lambda s: s.power),
    "cl_split_n0": Measurement("estimator L", "Monte Carlo N0 of the cross-only power", lambda s: s.noiseless),
}


def mean_fields(halves: ComplexArray, estimators: int) -> tuple[ComplexArray, ComplexArray]:
    """A store's halves of the mean field, and those of noiseless skies, whose rows follow if there are splits."""
    return halves[:, :estimators], halves[:, -estimators:]


def measured(plan: Plan) -> dict[str, Variable]:
    """What a block returns."""
    declared: dict[str, Measurement[Any]] = {**OF_SAMPLE, **(OF_PARTNERS if plan.pairs else {})}
    declared |= OF_SPLITS if plan.splits else {}
    declared |= {"cl_fisher": FISHER} if plan.optimal else {}
    return {
        name: Variable(("realization", *each.dimensions.split()), each.long_name, each.units)
        for name, each in declared.items()
        if each.present(plan)
    }


def dimension_sizes(plan: Plan, estimators: int) -> dict[str, int]:
    lmax = plan.multipoles.lmax_phi
    sizes = {"realization": len(plan.numbers), "estimator": estimators, "other": estimators, "L": lmax + 1}
    sizes |= {"mode": alm_size(lmax), "low_mode": alm_size(min(lmax, MODES_LMAX)), "spectrum": len(CMB_SPECTRA)}
    sizes["estimator_twice"] = 2 * estimators
    return sizes | {"ell": plan.multipoles.lmax + 1, "half": 2, "neighbour": 2, "group": len(plan.mean_field_groups)}


def dtype_of(variable: Variable, plan: Plan) -> np.dtype[Any]:
    return np.dtype(COMPLEX[plan.precision] if variable.dimensions[-1].endswith("mode") else float)
