"""How lensing, a modulation and sources couple pairs of modes, as terms of a product.

Behind a filter, a field's terms are its unnormalized estimator. Behind none, they are the kernel that it responds to.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

from lenssim.arrays import FloatArray
from lenssim.sphere.products import Leg, Term
from lenssim.theory.first_order import PHASE
from lenssim.theory.spectra import B, E, T

Weighted = tuple[int, FloatArray]  # a field, and the weight given to it
Filters = dict[int, Weighted]  # what fills the place of each of T, E and B in a pairing
Spectrum = Callable[[str], FloatArray]  # the response spectrum of a name
Ladder = Callable[[int], FloatArray]  # the factor that ð puts on a harmonic of a spin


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


def lensing_terms(pairs: Iterable[Pair], ladder: Ladder) -> Iterator[Term]:
    """T̄ ðT_w and ½(conj(P̄) ðP_w + P̄ conj(ð̄P_w)): a spin-1 map whose gradient part, times √(L(L+1)), estimates φ."""
    for pair in pairs:
        (observed, bar), (source, weight) = pair.filtered, pair.predicted
        if pair.observed == T:
            yield Term(pair.sign, Leg(observed, 0, bar), Leg(source, 1, weight * ladder(0)))
            continue
        yield Term(pair.phase / 2, Leg(observed, -2, bar), Leg(source, 3, weight * ladder(2)))
        yield Term(pair.phase.conjugate() / 2, Leg(observed, 2, bar), Leg(source, -1, weight * ladder(-2)))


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
