"""What is measured on each realization. The store's layout, a block's work, its progress and its cost follow from this.

A measurement needs one kind of sample, and `batch.py` makes the kinds that any measurement of a campaign needs.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike, NDArray

from lenssim.arrays import COMPLEX, BoolArray, ComplexArray, FloatArray, inverse
from lenssim.campaign.add_ons import Hooks, hooks_of
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import ADD_ONS
from lenssim.campaign.variables import Variable
from lenssim.simulation.places import PLACES
from lenssim.simulation.residual import PROJECTIONS, curl_comparison, in_octaves, octaves, order_groups
from lenssim.sphere.alm import alm_lmax, alm_size, cross_spectra, pair_spectra, resize_alm
from lenssim.theory.spectra import CMB_SPECTRA, B, E, T

MODES_LMAX = 64


class MeanField:
    """Two independent halves, (half, estimator, nalm), of the mean field, and of that of skies without noise.

    `read` gives a store's `mean_field`, if it has one. It is called at the first need, so work can begin before that.
    """

    def __init__(self, read: Callable[[], ComplexArray | None], estimators: int) -> None:
        self._read, self._estimators = read, estimators

    @classmethod
    def of(cls, stored: ComplexArray | None, estimators: int) -> "MeanField":
        """From a store's `mean_field`, if it has one."""
        return cls(lambda: stored, estimators)

    @cached_property
    def _rows(self) -> ComplexArray:
        """With splits, the noiseless skies' rows follow the others."""
        stored = self._read()
        return np.zeros((2, 1, 1), np.complex64) if stored is None else stored

    @property
    def halves(self) -> ComplexArray:
        return self._rows[:, : self._estimators]

    @property
    def noiseless(self) -> ComplexArray:
        return self._rows[:, -self._estimators :]

    @property
    def mean(self) -> ComplexArray:
        """The mean field from both halves, (estimator, nalm)."""
        return np.asarray(self.halves.mean(axis=0))


@dataclass(frozen=True)
class Observed:
    """The sky, (3, nalm), with the noise and the mask, and with the beam undone; and its expected spectra."""

    sky: ComplexArray
    expected: FloatArray

    @cached_property
    def spectra(self) -> FloatArray:
        """Every spectrum among T, E and B, (3, 3, l)."""
        return cross_spectra(self.sky)


class SkyEstimates(NamedTuple):
    """Estimates, each (estimator, nalm): on the lensed sky, on its twin with −φ, and on the Gaussian control sky."""

    lensed: ComplexArray
    twin: ComplexArray | None
    control: ComplexArray | None

    @property
    def linear(self) -> ComplexArray:
        """Half the difference for +φ and −φ if the sky has a twin, and else the lensed sky's."""
        return self.lensed if self.twin is None else (self.lensed - self.twin) / 2


class Solved(NamedTuple):
    """One solve for the most probable φ. The `MEASUREMENTS` whose names begin with map_ say what each number is."""

    chi_squared: float
    degrees: int
    adjoint: float
    gradient: float
    steps: int
    iterations: int


@dataclass(frozen=True)
class Estimated:
    """One realization's potential, and its estimates."""

    phi: ComplexArray
    gradient: SkyEstimates
    curl: Any  # `SkyEstimates`, with reconstruction.curl
    mean_field: ComplexArray
    # With reconstruction.reference: our own estimates on the lensed sky, and the `Fit` of the pipeline's to them.
    reference: Any
    fit: Any
    # With output.diagnostics too: our curl, and the `Residual` of that fit.
    reference_curl: Any
    residual: Any
    solved: Any  # `Solved`, with MAP

    @cached_property
    def spectra(self) -> FloatArray:
        """Every spectrum among the estimates on the lensed sky and, last, φ."""
        return cross_spectra([*self.gradient.lensed, self.phi])


class Neighbours(NamedTuple):
    """The estimates, and the potentials numbered one lower and one higher, which are 0 where there is none."""

    estimates: ComplexArray
    potentials: ComplexArray


class Partnered(NamedTuple):
    """Spectra of a sky S with a partner S' that has another CMB and noise, and either the same φ or another.

    The mixed power is 2 q(S, S')², where q has one leg on each sky, and the common power is Q(S) × Q(S').
    """

    mixed_same: FloatArray
    common_same: FloatArray
    mixed_other: FloatArray
    common_other: FloatArray


class Independent(NamedTuple):
    """The mixed power of a sky and an independent one, which is its partner or its neighbour."""

    mixed: FloatArray


class Splits(NamedTuple):
    """The cross-only power."""

    power: FloatArray


class Noiseless(NamedTuple):
    """The mixed power of two independent skies without their noise."""

    mixed: FloatArray


class Growth(NamedTuple):
    """The derivative of the estimates' power, (estimator, L), by the amplitude of C^φφ."""

    power: FloatArray


class Response(NamedTuple):
    """Our estimators' response, (estimator, L), as the filter's control skies measure it."""

    sample: FloatArray


class Debiased(NamedTuple):
    """Another pipeline's own spectrum of its estimates, (estimator, L)."""

    power: FloatArray


def _on_all(plan: Plan, numbers: ArrayLike) -> BoolArray:
    return np.ones(np.shape(numbers), bool)


Sample = TypeVar("Sample")


@dataclass(frozen=True)
class Measurement(Generic[Sample]):
    """One variable of the store: its dimensions after `realization`, and how to compute it from one sample.

    `present` says whether a campaign has it, and `on` which realizations do. The others hold NaN. If it is
    `sparse` they are most, and their chunks are neither written nor read.
    """

    needs: type[Sample]
    dimensions: tuple[str, ...]
    long_name: str
    compute: Callable[[Sample], NDArray[Any]]
    present: Callable[[Plan], object] = lambda plan: True
    units: str = "1"
    on: Callable[[Plan, ArrayLike], BoolArray] = _on_all
    sparse: bool = False


def _low_modes(alm: ComplexArray) -> ComplexArray:
    return resize_alm(alm, min(alm_lmax(alm), MODES_LMAX))


def cmb_spectra(sky: ComplexArray) -> FloatArray:
    """TT, EE, BB and TE of one sky."""
    spectra = cross_spectra(sky)
    return np.array([spectra[fields] for fields in CMB_SPECTRA.values()])


def _parity_spectra(sample: Observed) -> FloatArray:
    """EB and TB of one sky in octaves of l, over the square root of the two fields' expected power."""
    scale = np.sqrt(inverse(sample.expected[[E, T]]).clip(0) * inverse(sample.expected[B]).clip(0))
    return in_octaves(sample.spectra[[E, T], B] * scale)


def _of_solve(field: str, long_name: str) -> Measurement[Estimated]:
    return Measurement(
        Estimated, (), long_name, lambda s: np.array(getattr(s.solved, field)), lambda plan: plan.estimator.iterate
    )


_EACH, _EACH_TWO = ("estimator", "L"), ("estimator", "other", "L")

MEASUREMENTS: dict[str, Measurement[Any]] = {
    "cl_input": Measurement(Estimated, ("L",), "potential x potential", lambda s: s.spectra[-1, -1]),
    "cl_cross": Measurement(Estimated, _EACH, "estimate x potential, on the lensed sky", lambda s: s.spectra[:-1, -1]),
    "cl_lensed": Measurement(Estimated, _EACH_TWO, "estimate x estimate, on the lensed sky",
        lambda s: s.spectra[:-1, :-1]),
    "cl_control": Measurement(Estimated, _EACH_TWO, "estimate x estimate, on a Gaussian sky with the total spectra",
        lambda s: cross_spectra(s.gradient.control), lambda plan: not plan.source.given_estimates, on=Plan.in_share),
    "cl_cmb": Measurement(Observed, ("spectrum", "ell"), "spectra of the observed sky",
        lambda s: np.array([s.spectra[fields] for fields in CMB_SPECTRA.values()]),
        lambda plan: plan.source.has_skies, units="uK2"),
    "cl_neighbours": Measurement(Neighbours, ("neighbour", *_EACH),
        "estimate x the potentials numbered one lower and one higher",
        lambda s: pair_spectra(s.estimates, s.potentials[:, None]), lambda plan: not plan.source.draws_skies),
    "cl_paired": Measurement(Estimated, _EACH, "half the difference of the estimates for +phi and -phi, x potential",
        lambda s: pair_spectra(s.gradient.linear, s.phi), lambda plan: plan.sky.paired),
    "mode_residual": Measurement(Estimated, ("estimator", "low_mode"), "paired estimate minus potential, at low L",
        lambda s: _low_modes(s.gradient.linear) - _low_modes(s.phi),
        lambda plan: plan.sky.paired and plan.sky.fixed_potential),
    "cl_curl_cross": Measurement(Estimated, _EACH, "curl estimate (paired, if the sky is) x potential",
        lambda s: pair_spectra(s.curl.linear, s.phi), lambda plan: plan.estimator.curl),
    "cl_curl_control": Measurement(Estimated, _EACH, "curl estimate x itself, on the control sky",
        lambda s: pair_spectra(s.curl.control, s.curl.control),
        lambda plan: plan.estimator.curl and not plan.source.given_estimates, on=Plan.in_share),
    "cl_corrected": Measurement(Estimated, _EACH, "(estimate - mean field A) x (estimate - mean field B)",
        lambda s: pair_spectra(*(s.gradient.lensed - x for x in s.mean_field)),
        lambda plan: plan.measurement.mean_field_skies),
    "cl_corrected_cross": Measurement(Estimated, _EACH, "(estimate - mean field) x potential",
        lambda s: pair_spectra(s.gradient.lensed - s.mean_field.mean(axis=0), s.phi),
        lambda plan: plan.measurement.mean_field_skies),
    "alm_input": Measurement(Estimated, ("mode",), "potential, in healpy's layout",
        lambda s: s.phi, lambda plan: plan.output.alms),
    "alm_estimate": Measurement(Estimated, ("estimator", "mode"), "estimate on the lensed sky, in healpy's layout",
        lambda s: s.gradient.lensed, lambda plan: plan.output.alms),
    "cl_n0": Measurement(Independent, _EACH, "Monte Carlo N0, from two independent skies",
        lambda s: s.mixed, lambda plan: plan.measurement.pairs, on=Plan.has_n0),
    "cl_n1": Measurement(Partnered, _EACH, "Monte Carlo N1, from two skies that share the potential",
        lambda s: s.mixed_same - s.mixed_other, lambda plan: plan.measurement.pairs, on=Plan.in_share),
    "cl_signal": Measurement(Partnered, _EACH, "power common to the estimates of two skies that share the potential",
        lambda s: s.common_same - s.common_other, lambda plan: plan.measurement.pairs, on=Plan.in_share),
    "cl_split": Measurement(Splits, _EACH, "cross-only power of the splits, less its mean field",
        lambda s: s.power, lambda plan: plan.measurement.splits),
    "cl_split_n0": Measurement(Noiseless, _EACH, "Monte Carlo N0 of the cross-only power",
        lambda s: s.mixed, lambda plan: plan.measurement.splits, on=Plan.in_share),
    "cl_fisher": Measurement(Response, _EACH,
        "estimate x likelihood gradient, on Gaussian skies behind the filter: the response",
        lambda s: s.sample, lambda plan: plan.filter.measures_response, on=Plan.in_share),
    "cl_reference_cross": Measurement(Estimated, _EACH, "our estimate x potential, on the lensed sky",
        lambda s: pair_spectra(s.reference, s.phi), lambda plan: plan.estimator.reference),
    "cl_reference": Measurement(Estimated, _EACH, "our estimate x itself, on the lensed sky",
        lambda s: s.fit.our_power, lambda plan: plan.estimator.reference),
    "cl_with_reference": Measurement(Estimated, _EACH, "estimate x our estimate, on the lensed sky",
        lambda s: s.fit.cross, lambda plan: plan.estimator.reference),
    "residual_by_place": Measurement(Estimated, ("estimator", "place_product", "place"),
        "residual x ours, ours x ours and residual x residual, in places of equal observed area",
        lambda s: s.residual.by_place, lambda plan: plan.output.has_residual),
    "residual_by_order": Measurement(Estimated, ("estimator", "residual_or_ours", "orders", "odd_m", "odd_l_plus_m"),
        "residual x ours and ours x ours, for M = 0, M = 1 and octaves of M",
        lambda s: s.residual.by_order, lambda plan: plan.output.has_residual),
    "residual_projections": Measurement(Estimated, ("estimator", "residual_or_ours", "projection"),
        "fixed random projections of the residual and of our estimate",
        lambda s: s.residual.projections, lambda plan: plan.output.has_residual),
    "residual_with_curl": Measurement(Estimated, ("estimator", "octave"), "correlation of the residual with our curl",
        lambda s: s.residual.with_curl, lambda plan: plan.output.has_residual),
    "curl_with_reference": Measurement(Estimated, ("estimator", "curl_product", "octave"),
        "curl x our curl and curl x curl, over the power of ours; correlation of its residual with our estimate",
        lambda s: curl_comparison(s.curl.lensed, s.reference_curl, s.reference),
        lambda plan: plan.output.has_residual and plan.estimator.curl),
    "cmb_parity": Measurement(Observed, ("odd_spectrum", "cmb_octave"),
        "EB and TB of the observed sky in octaves, as correlation coefficients",
        _parity_spectra, lambda plan: plan.output.diagnostics and plan.source.has_skies),
    "cl_power": Measurement(Debiased, _EACH, "another pipeline's debiased spectrum, in its own quantity and bands",
        lambda s: s.power, lambda plan: plan.source.given_power),
    "cl_growth": Measurement(Growth, _EACH, "derivative of the estimates' power by the amplitude of the lenses' power",
        lambda s: s.power, lambda plan: plan.measures_growth, on=Plan.in_share),
    "map_chi_squared": _of_solve("chi_squared", "chi-squared of the sky in MAP's model, at the true potential"),
    "map_degrees": _of_solve("degrees", "degrees of freedom of that chi-squared"),
    "map_adjoint": _of_solve("adjoint", "relative error of the adjoint of lensing by the true potential"),
    "map_gradient": _of_solve("gradient", "gradient that is left at our most probable potential, over its size"),
    "map_steps": _of_solve("steps", "evaluations of the gradient in MAP's solve"),
    "map_iterations": _of_solve("iterations", "iterations of the filter in MAP's solve"),
}  # fmt: skip


class MeasurementHooks(Hooks):
    """An add-on's variables in a store. They go by the section of their settings, each of which can be added alone."""

    module = "measurements"

    def measurements(self, plan: Plan) -> dict[str, dict[str, Measurement[Any]]]:
        """The measurements of each of the add-on's sections, by variable name and in the order of writing."""
        raise NotImplementedError

    def fixed_variables(self, section: str) -> list[str]:
        """The names of the fixed variables that one section may have."""
        raise NotImplementedError

    def dimension_sizes(self, plan: Plan) -> dict[str, int]:
        """The lengths of the add-on's own dimensions. A plan without the add-on is asked too, since it may get it."""
        return {}

    def needed_sections(self, plan: Plan) -> dict[str, list[str]]:
        """For any section that is of no use without others, the names of those."""
        return {}


def measurements_of(plan: Plan) -> dict[str, Measurement[Any]]:
    """The measurements that a campaign has, by variable name."""
    found = {name: each for name, each in MEASUREMENTS.items() if each.present(plan)}
    for add_on in hooks_of(MeasurementHooks, plan.add_ons):
        for of_section in add_on.measurements(plan).values():
            found |= of_section
    return found


def add_on_variables(plan: Plan) -> dict[str, list[str]]:
    """The measured variables of each add-on, in the order of writing, by the section of its settings."""
    add_ons = hooks_of(MeasurementHooks, plan.add_ons)
    return {section: list(each) for add_on in add_ons for section, each in add_on.measurements(plan).items()}


def add_on_inputs(section: str) -> list[str]:
    """The names of the fixed variables that an add-on may have, by the section of its settings."""
    (add_on,) = hooks_of(MeasurementHooks, [section.partition(".")[0]])
    return add_on.fixed_variables(section)


def measured(plan: Plan) -> dict[str, Variable]:
    """The variables that a block returns."""
    return {
        name: Variable(("realization", *each.dimensions), each.long_name, each.units, sparse=each.sparse)
        for name, each in measurements_of(plan).items()
    }


def dimension_sizes(plan: Plan, estimators: int) -> dict[str, int]:
    lmax = plan.multipoles.lmax_phi
    sizes = {"realization": len(plan.numbers), "estimator": estimators, "other": estimators, "L": lmax + 1}
    sizes |= {"mode": alm_size(lmax), "low_mode": alm_size(min(lmax, MODES_LMAX)), "spectrum": len(CMB_SPECTRA)}
    sizes |= {"estimator_twice": 2 * estimators}
    for add_on in hooks_of(MeasurementHooks, ADD_ONS):
        sizes |= add_on.dimension_sizes(plan)
    sizes |= {"place": PLACES, "projection": PROJECTIONS, "orders": len(order_groups(lmax))}
    sizes |= {"octave": len(octaves(lmax)), "cmb_octave": len(octaves(plan.multipoles.lmax))}
    sizes |= {"place_product": 3, "curl_product": 3, "residual_or_ours": 2}
    sizes |= {"odd_m": 2, "odd_l_plus_m": 2, "odd_spectrum": 2}
    return sizes | {
        "ell": plan.multipoles.lmax + 1,
        "half": 2,
        "neighbour": 2,
        "group": len(plan.measurement.mean_field_groups),
    }


def dtype_of(variable: Variable, plan: Plan) -> np.dtype[Any]:
    if {"place", "residual_or_ours"} & set(variable.dimensions):  # these are of order 1, and only their size counts
        return np.dtype(np.float32)
    return np.dtype(COMPLEX[plan.sky.precision] if variable.dimensions[-1] in ("mode", "low_mode") else float)
