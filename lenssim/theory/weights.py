"""The quadratic estimators, described once. Map products, normalization and noise all derive from this."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from typing import Literal, NamedTuple

import numpy as np

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.errors import InputError
from lenssim.sphere.products import Leg, Product, Term, raising
from lenssim.theory.first_order import PHASE
from lenssim.theory.spectra import B, E, Spectra, T, cmb_rows

TEFilter = Literal["separable", "optimal"]

FIVE = ("TT", "TE", "EE", "TB", "EB")
ESTIMATORS = (*FIVE, "MV")
MAX_LMAX = 10_000


class Pairing(NamedTuple):
    """The field `observed`, times the gradient of the unlensed field `unlensed` as predicted from `source`."""

    observed: int
    unlensed: int
    source: int
    spectrum: str


# Table I of the paper: one pairing for each term of f.
PAIRINGS = {
    "TT": (Pairing(T, T, T, "tt"),),
    "TE": (Pairing(T, T, E, "te"), Pairing(E, E, T, "te")),
    "EE": (Pairing(E, E, E, "ee"),),
    "TB": (Pairing(B, E, T, "te"),),
    "EB": (Pairing(B, E, E, "ee"), Pairing(E, B, B, "bb")),
    "BB": (Pairing(B, B, B, "bb"),),
}

# For each of T, E and B: the field that fills its place in a pairing, and the weight given to it.
Filters = dict[int, tuple[int, FloatArray]]
Spectrum = Callable[[str], FloatArray]  # the response spectrum of a name
Ladder = Callable[[int], FloatArray]  # the factor that ð puts on a harmonic of a spin


@dataclass(frozen=True)
class Multipoles:
    """The CMB multipoles used, and the highest L reconstructed."""

    lmin_t: int
    lmax_t: int
    lmin_p: int
    lmax_p: int
    lmax_phi: int

    @property
    def lmax(self) -> int:
        return max(self.lmax_t, self.lmax_p)

    @classmethod
    def of(cls, lmin: int, lmax: int, lmax_phi: int | None, *, prefix: str = "", **limits: int | None) -> "Multipoles":
        """Fill in and check the limits. `limits` may hold lmin_t, lmax_t, lmin_p and lmax_p."""
        given = {"lmin": lmin, "lmax": lmax, "lmax_phi": lmax_phi, **limits}
        for name, value in given.items():
            top = 2 * MAX_LMAX if name == "lmax_phi" else MAX_LMAX
            if value is not None and not (isinstance(value, int | np.integer) and 2 <= value <= top):
                raise InputError(f"{prefix}{name} = {value!r} is out of range. Give a whole number from 2 to {top}.")
        used: list[int] = []
        for field in "tp":
            low, high = (f"{end}_{field}" if given.get(f"{end}_{field}") else end for end in ("lmin", "lmax"))
            used += [int(given[low] or 0), int(given[high] or 0)]
            if used[-2] >= used[-1]:
                raise InputError(
                    f"{prefix}{low} = {used[-2]} is not below {prefix}{high} = {used[-1]}. "
                    "Lower it, or raise the other."
                )
        if lmax_phi is not None and lmax_phi > 2 * max(used):
            raise InputError(
                f"{prefix}lmax_phi = {lmax_phi} is out of reach of multipoles up to {max(used)}. "
                f"Lower it to {2 * max(used)} or less."
            )
        return cls(used[0], used[1], used[2], used[3], int(lmax_phi or max(used)))


def inverse_variance(total: Spectra, multipoles: Multipoles) -> FloatArray:
    """1/C_l of T, E and B inside their ranges and 0 outside, as (3, lmax + 1)."""
    ell = np.arange(multipoles.lmax + 1)
    temperature = (multipoles.lmin_t <= ell) & (ell <= multipoles.lmax_t)
    polarization = (multipoles.lmin_p <= ell) & (ell <= multipoles.lmax_p)
    return np.where([temperature, polarization, polarization], inverse(resized(cmb_rows(total)[:3], ell[-1])), 0.0)


def plain_filters(weights: FloatArray) -> Filters:
    return {field: (field, weights[field]) for field in (T, E, B)}


def estimator_terms(name: str, response: Spectrum, filters: Filters, ladder: Ladder) -> Iterator[Term]:
    """T̄ ðT_w and ½(conj(P̄) ðP_w + P̄ conj(ð̄P_w)): a spin-1 map whose gradient part, times √(L(L+1)), estimates φ.

    The weights may be given at any multipoles, so the flat sky uses this too.
    """
    for pairing in PAIRINGS[name]:
        observed, bar = filters[pairing.observed]
        source, weight = filters[pairing.source]
        weight = weight * response(pairing.spectrum)
        if pairing.observed == T:
            yield Term(1, Leg(observed, 0, bar), Leg(source, 1, weight * ladder(0)))
            continue
        phase = PHASE[pairing.observed].conjugate() * PHASE[pairing.unlensed] / 2
        yield Term(phase, Leg(observed, -2, bar), Leg(source, 3, weight * ladder(2)))
        yield Term(phase.conjugate(), Leg(observed, 2, bar), Leg(source, -1, weight * ladder(-2)))


def full_sky_terms(name: str, response: Spectra, filters: Filters) -> Iterator[Term]:
    lmax = len(filters[T][1]) - 1
    return estimator_terms(name, lambda xy: resized(getattr(response, xy), lmax), filters, partial(raising, lmax=lmax))


def optimal_te_terms(response: Spectra, total: Spectra, weights: FloatArray) -> Iterator[Term]:
    """The paper's general filter g for TE, as a short sum of separable ones.

    g = [f₁₂ / (TT₁ EE₂) − ρ₁ ρ₂ f₂₁] / (1 − r₁² r₂²), with ρ = TE / (TT·EE) and r² = ρ·TE.
    The second term is the first with T and E in each other's place.
    """
    te = resized(total.te, weights.shape[-1] - 1)
    rho = te * weights[T] * weights[E]
    r_squared = rho * te
    if r_squared.max() > 0.99:
        raise InputError(
            f"The total spectra make T and E fully correlated at l = {r_squared.argmax()}, where the optimal TE "
            'filter is singular. Add noise to them, or use te = "separable".'
        )
    for factor in separable_factors(r_squared):
        yield from full_sky_terms("TE", response, {T: (T, weights[T] * factor), E: (E, weights[E] * factor)})
        for term in full_sky_terms("TE", response, {T: (E, rho * factor), E: (T, rho * factor)}):
            yield Term(-term.coefficient, term.left, term.right)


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


def check_spectra(response: Spectra, total: Spectra, lmax: int) -> None:
    for role, spectra in (("response", response), ("total", total)):
        if not isinstance(spectra, Spectra):
            raise InputError(f"{role} is a {type(spectra).__name__}. Give lenssim.Spectra(tt=..., ee=..., ...).")
        if spectra.lmax < lmax:
            raise InputError(
                f"The {role} spectra end at l = {spectra.lmax}, but the reconstruction needs l = {lmax}. "
                "Give longer spectra, or lower lmax."
            )
    if not np.isfinite(cmb_rows(response)).all():
        raise InputError("The response spectra are infinite somewhere. Noise belongs in the total spectra alone.")


def estimator_products(
    response: Spectra, total: Spectra, multipoles: Multipoles, *, te: TEFilter, bb: bool
) -> dict[str, Product]:
    """The unnormalized estimators: the five, and BB on request."""
    if te not in ("separable", "optimal"):
        raise InputError(f'te = {te!r} is unknown. Use "separable" or "optimal".')
    check_spectra(response, total, multipoles.lmax)
    weights = inverse_variance(total, multipoles)
    names = (*FIVE, "BB") if bb else FIVE
    products = {name: Product.of(1, full_sky_terms(name, response, plain_filters(weights))) for name in names}
    if te == "optimal":
        products["TE"] = Product.of(1, optimal_te_terms(response, total, weights))
    return products


def lensing_kernel(response: Spectra, lmax: int) -> Product:
    """The paper's f for every pair of fields: an estimator's covariance with it, on unit fields, is Σ g f."""
    unit = plain_filters(np.ones((3, lmax + 1)))
    return Product.of(1, (term for name in PAIRINGS for term in full_sky_terms(name, response, unit)))
