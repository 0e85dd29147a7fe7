"""How lensing, a modulation and sources couple pairs of modes, as terms of a product.

Behind a filter, a field's terms are its unnormalized estimator. Behind none, they are the kernel that it responds to.
The filters are the diagonal one, the paper's general one for TE, and the joint one.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np

from lenssim.arrays import FloatArray, inverse
from lenssim.errors import InputError
from lenssim.sphere.products import Leg, Term
from lenssim.theory.first_order import PHASE
from lenssim.theory.spectra import B, E, T

Weighted = tuple[int, FloatArray]  # a field, and the weight given to it
Filters = dict[int, Weighted]  # what fills the place of each of T, E and B in a pairing
Spectrum = Callable[[str], FloatArray]  # the response spectrum of a name
Ladder = Callable[[int], FloatArray]  # the factor that ð puts on a harmonic of a spin

# The joint filter's legs read mixtures of T and E, which follow T, E and B as further fields.
T_BAR, E_BAR, T_PREDICTED, E_PREDICTED = range(3, 7)


class Pairing(NamedTuple):
    """The field `observed`, times the unlensed field `unlensed` as predicted from `source`."""

    observed: int
    unlensed: int
    source: int
    spectrum: str


# Table I of the paper: one pairing for each term of f. This is physics, which no choice of estimators changes.
LENSING_KERNEL = (
    Pairing(T, T, T, "tt"),
    Pairing(T, T, E, "te"),
    Pairing(E, E, T, "te"),
    Pairing(E, E, E, "ee"),
    Pairing(B, E, T, "te"),
    Pairing(B, E, E, "ee"),
    Pairing(E, B, B, "bb"),
    Pairing(B, B, B, "bb"),
)

# The catalogue of estimators that filter each field alone, by the pairings that each of them sums.
CATALOGUE = {
    "TT": (Pairing(T, T, T, "tt"),),
    "TE": (Pairing(T, T, E, "te"), Pairing(E, E, T, "te")),
    "EE": (Pairing(E, E, E, "ee"),),
    "TB": (Pairing(B, E, T, "te"),),
    "EB": (Pairing(B, E, E, "ee"), Pairing(E, B, B, "bb")),
    "BB": (Pairing(B, B, B, "bb"),),
    # E and B are uncorrelated, so without T the joint filter weights each of them alone.
    "POL": (Pairing(E, E, E, "ee"), Pairing(B, E, E, "ee"), Pairing(E, B, B, "bb"), Pairing(B, B, B, "bb")),
    # Two forms of TT that foregrounds bias less: its part that is due to shear, and one with a cleaned gradient.
    "SHEAR": (Pairing(T, T, T, "tt"),),
    "TT_CLEANED": (Pairing(T, T, T, "tt"),),
}


class Pair(NamedTuple):
    """A pairing behind a filter: `filtered` is X̄ of the field `observed`, and `predicted` is X^WF of `unlensed`."""

    observed: int
    unlensed: int
    filtered: Weighted
    predicted: Weighted
    sign: int = 1

    @property
    def phase(self) -> complex:
        return self.sign * PHASE[self.observed].conjugate() * PHASE[self.unlensed]


def pairs_of(pairings: Iterable[Pairing], response: Spectrum, filters: Filters, sign: int = 1) -> Iterator[Pair]:
    """The pairings behind these filters. The weights may be given at any multipoles, so the flat sky uses this too."""
    for pairing in pairings:
        source, weight = filters[pairing.source]
        predicted = source, weight * response(pairing.spectrum)
        yield Pair(pairing.observed, pairing.unlensed, filters[pairing.observed], predicted, sign)


def plain_filters(weights: FloatArray) -> Filters:
    return {field: (field, weights[field]) for field in (T, E, B)}


def joint_mixing(response: Spectrum, te: FloatArray, weights: FloatArray) -> FloatArray:
    """X̄ = C⁻¹ X and X^WF = C^w X̄ of T and E, as (4, T E B, l). Where one has no weight, the other is filtered alone."""
    rho, r_squared = _correlation(te, weights, "GMV's filter", "leave GMV out")
    zero = np.zeros_like(rho)
    t, e = np.array([[weights[T], -rho, zero], [-rho, weights[E], zero]]) / (1 - r_squared)
    return np.array([t, e, response("tt") * t + response("te") * e, response("te") * t + response("ee") * e])


def joint_pairs(response: Spectrum, mixing: FloatArray, weights: FloatArray) -> list[Pair]:
    """Every pairing behind the joint filter. Those that predict the same field share a leg."""
    t, e, t_predicted, e_predicted = ((f, mixing[f].any(axis=0) * 1.0) for f in range(T_BAR, E_PREDICTED + 1))
    b, b_predicted = (B, weights[B]), (B, weights[B] * response("bb"))
    return [
        Pair(T, T, t, t_predicted),
        Pair(E, E, e, e_predicted),
        Pair(B, E, b, e_predicted),
        Pair(E, B, e, b_predicted),
        Pair(B, B, b, b_predicted),
    ]


def optimal_te_pairs(response: Spectrum, te: FloatArray, weights: FloatArray) -> Iterator[Pair]:
    """The paper's general filter g for TE, as a short sum of separable ones.

    g = [f₁₂ / (TT₁ EE₂) − ρ₁ ρ₂ f₂₁] / (1 − r₁² r₂²). The second term is the first with T and E in each other's place.
    """
    rho, r_squared = _correlation(te, weights, "the optimal TE filter", 'use te = "separable"')
    for factor in separable_factors(r_squared):
        yield from pairs_of(CATALOGUE["TE"], response, {T: (T, weights[T] * factor), E: (E, weights[E] * factor)})
        yield from pairs_of(CATALOGUE["TE"], response, {T: (E, rho * factor), E: (T, rho * factor)}, sign=-1)


def separable_factors(x: FloatArray, tolerance: float = 1e-8) -> list[FloatArray]:
    """Functions u_k with Σ u_k(l₁) u_k(l₂) = 1/(1 − x₁ x₂) to within `tolerance`, by pivoted Cholesky."""
    factors: list[FloatArray] = []
    residual = 1 / (1 - x * x)
    while residual.max() > tolerance:
        pivot = residual.argmax()
        column = 1 / (1 - x * x[pivot]) - sum(factor * factor[pivot] for factor in factors)
        factors.append(column / np.sqrt(residual[pivot]))
        residual = residual - factors[-1] ** 2
    return factors


def _correlation(te: FloatArray, weights: FloatArray, what: str, remedy: str) -> tuple[FloatArray, FloatArray]:
    """ρ = TE / (TT·EE) and r² = ρ·TE of the total spectra, where T and E both have weight."""
    rho = te * weights[T] * weights[E]
    r_squared = rho * te
    if r_squared.max() > 0.99:
        raise InputError(
            f"The total spectra make T and E fully correlated at l = {r_squared.argmax()}, where {what} "
            f"is singular. Add noise to them, or {remedy}."
        )
    return rho, r_squared


def lensing_terms(pairs: Iterable[Pair], ladder: Ladder) -> Iterator[Term]:
    """T̄ ðT_w and ½(conj(P̄) ðP_w + P̄ conj(ð̄P_w)): a spin-1 map whose gradient part, times √(L(L+1)), estimates φ."""
    for pair in pairs:
        (observed, bar), (source, weight) = pair.filtered, pair.predicted
        if pair.observed == T:
            yield Term(pair.sign, Leg(observed, 0, bar), Leg(source, 1, weight * ladder(0)))
            continue
        yield Term(pair.phase / 2, Leg(observed, -2, bar), Leg(source, 3, weight * ladder(2)))
        yield Term(pair.phase.conjugate() / 2, Leg(observed, 2, bar), Leg(source, -1, weight * ladder(-2)))


def shear_terms(pairs: Iterable[Pair], response: FloatArray, total: FloatArray, ladder: Ladder) -> Iterator[Term]:
    """T times a spin-2 map of T: a product whose gradient part reads φ from the shear alone (Schaan & Ferraro 2019).

    `pairs` are those of TT. With C its `response` and C^total its `total` spectrum, the first leg is unfiltered, and
    the second has the weight C (d ln C / d ln l) / (C^total)².
    """
    total, slope = np.nan_to_num(total, posinf=0), np.zeros(len(response))
    if len(ell := 2 + np.flatnonzero(response[2:] > 0)) > 1:
        slope[ell] = np.gradient(np.log(response[ell]), np.log(ell))
    for pair in pairs:
        (observed, bar), (source, weight) = pair.filtered, pair.predicted
        quadrupole = weight * slope * inverse(total) * ladder(1) * inverse(ladder(0))
        yield Term(1, Leg(observed, 0, bar * total), Leg(source, 2, quadrupole))


def modulation_terms(pairs: Iterable[Pair]) -> Iterator[Term]:
    """T̄ T_w and conj(P̄) P_w: a spin-0 map whose real part estimates a mask or gain that multiplies the sky."""
    for pair in pairs:
        (observed, bar), (source, weight) = pair.filtered, pair.predicted
        spin = 0 if pair.observed == T else 2
        yield Term(pair.phase, Leg(observed, -spin, bar), Leg(source, spin, weight))


def source_term(temperature: Weighted, profile: FloatArray) -> Term:
    """(u T̄)²/2: a spin-0 map that estimates the local power of unpolarized sources with the profile u_l."""
    leg = Leg(temperature[0], 0, temperature[1] * profile)
    return Term(0.5, leg, leg)
