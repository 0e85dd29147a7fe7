"""The filters that stand before an estimator's legs: diagonal, the paper's general one for TE, and the joint one."""

from collections.abc import Iterator

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.theory.couplings import CATALOGUE, Filters, Pair, Spectrum, pairs_of
from lenssim.theory.spectra import B, E, T

# The joint filter's legs read mixtures of T and E, which follow T, E and B as further fields.
T_BAR, E_BAR, T_PREDICTED, E_PREDICTED = range(3, 7)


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
