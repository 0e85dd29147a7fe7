"""The quadratic estimators, described once. Map products, normalization, noise and N1 all derive from this."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from lenssim.arrays import FloatArray, inverse, resized
from lenssim.errors import InputError
from lenssim.sphere.products import Product, raising
from lenssim.theory.channels import TO_PLAIN
from lenssim.theory.couplings import (
    CATALOGUE,
    LENSING_KERNEL,
    Ladder,
    Pair,
    joint_mixing,
    joint_pairs,
    lensing_terms,
    modulation_terms,
    optimal_te_pairs,
    pairs_of,
    plain_filters,
    shear_terms,
    source_term,
)
from lenssim.theory.spectra import Spectra, T, cmb_rows, field_covariance

TEFilter = Literal["separable", "optimal"]
Harden = str | ArrayLike | Sequence[str | ArrayLike]

FIVE = ("TT", "TE", "EE", "TB", "EB")
ESTIMATORS = (*FIVE, "MV")  # the default choice
OF_TEMPERATURE = ("TT", "SHEAR", "TT_CLEANED")  # these read no polarization
MAP = "MAP"  # the most probable φ. It is not quadratic: its product is that of the estimator which it iterates
MAX_LMAX = 10_000


@dataclass(frozen=True)
class Multipoles:
    """The CMB multipoles used, and the highest L reconstructed."""

    lmin_t: int
    lmax_t: int
    lmin_p: int
    lmax_p: int
    lmax_phi: int
    lmin_b: int

    @property
    def lmax(self) -> int:
        return max(self.lmax_t, self.lmax_p)

    @classmethod
    def of(cls, lmin: int, lmax: int, lmax_phi: int | None, *, prefix: str = "", **limits: int | None) -> "Multipoles":
        """Fill in and check the limits. `limits` may hold lmin_t, lmax_t, lmin_p, lmax_p and lmin_b."""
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
        if (lmin_b := int(given.get("lmin_b") or used[2])) >= used[3]:
            raise InputError(f"{prefix}lmin_b = {lmin_b} leaves no B modes, which end at l = {used[3]}. Lower it.")
        return cls(used[0], used[1], used[2], used[3], int(lmax_phi or max(used)), lmin_b)


def inverse_variance(total: Spectra, multipoles: Multipoles) -> FloatArray:
    """1/C_l of T, E and B inside their ranges and 0 outside, as (3, lmax + 1)."""
    ell = np.arange(multipoles.lmax + 1)
    lowest = np.array([[multipoles.lmin_t], [multipoles.lmin_p], [multipoles.lmin_b]])
    highest = np.array([[multipoles.lmax_t], [multipoles.lmax_p], [multipoles.lmax_p]])
    return np.where((lowest <= ell) & (ell <= highest), inverse(resized(cmb_rows(total)[:3], ell[-1])), 0.0)


class ProductKey(NamedTuple):
    """The estimator that a product belongs to, and the field that it estimates: φ or a contaminant."""

    estimator: str
    field: str = "phi"


@dataclass(frozen=True, eq=False)
class Estimators(dict[ProductKey, Product]):
    """The unnormalized products that a choice of estimators needs.

    Each estimator in `pairs` has a product for φ, and one for each contaminant that it responds to. `names` are the
    estimators shown. Legs read the fields `mixing`, (field, T E B, l).

    With TT_CLEANED, the last field is T of the plain ILC, which also adds a sky's fourth row. That row holds no CMB,
    and so has no part in any response. `to_plain` has its spectra with each row, (row, l).
    """

    names: tuple[str, ...]
    pairs: dict[str, list[Pair]]
    mixing: FloatArray
    contaminants: tuple[str, ...]
    profile: FloatArray
    response: Spectra
    total: Spectra
    multipoles: Multipoles
    to_plain: FloatArray | None = None

    def __post_init__(self) -> None:
        self.update(self.products(partial(raising, lmax=self.multipoles.lmax)))

    def products(self, ladder: Ladder) -> dict[ProductKey, Product]:
        """With `ladder` as the gradient's factor, which differs between the sphere and the plane."""
        products = {}
        for name, pairs in self.pairs.items():
            if name == "SHEAR":
                response, total = (resized(x.tt, self.multipoles.lmax) for x in (self.response, self.total))
                products[ProductKey(name)] = Product.of(2, shear_terms(pairs, response, total, ladder))
            else:
                products[ProductKey(name)] = Product.of(1, lensing_terms(pairs, ladder))
            for field in self.contaminants:
                if field == "mask" or name == "GMV" or CATALOGUE[name][0].spectrum == "tt":
                    products[ProductKey(name, field)] = self._contaminant(field, pairs)
        return products

    def only(self, name: str) -> "Estimators":
        return replace(self, names=(name,), pairs={x: self.pairs[x] for x in (FIVE if name == "MV" else [name])})

    def of_temperature(self) -> "Estimators":
        """These estimators, with no terms left in any that reads polarization."""
        result = replace(self)
        result.update({key: Product.of(x.spin, ()) for key, x in self.items() if key.estimator not in OF_TEMPERATURE})
        return result

    def reweighted(self, weights: FloatArray) -> "Estimators":
        """The estimators as they act on a sky whose T, E and B are first multiplied by `weights`, (T E B, l)."""

        def leg(field: int, weight: FloatArray) -> tuple[int, FloatArray]:
            return field, weight * weights[field] if field < len(weights) else weight

        pairs = {
            name: [pair._replace(filtered=leg(*pair.filtered), predicted=leg(*pair.predicted)) for pair in own]
            for name, own in self.pairs.items()
        }
        # The first fields are T, E and B themselves, which kernels read too, and which must stay as they are.
        mixing = np.concatenate([self.mixing[: len(weights)], self.mixing[len(weights) :] * weights])
        return replace(self, pairs=pairs, mixing=mixing)

    def contaminant_kernels(self) -> dict[str, Product]:
        """How each contaminant couples the modes of unit fields."""
        pairs = _unfiltered_pairs(self.response, self.multipoles.lmax)
        return {field: self._contaminant(field, pairs) for field in self.contaminants}

    def mixing_of(self, rows: int) -> FloatArray:
        """The fields that the legs read, (field, row, l), of skies with 3 rows or 4."""
        mixing = np.pad(self.mixing, [(0, 0), (0, rows - TO_PLAIN), (0, 0)])
        mixing[-1, TO_PLAIN:] = mixing[-1, T]
        return mixing

    def covariance(self, of_sky: FloatArray) -> FloatArray:
        """The covariance of the fields which the legs read, from that of a sky's rows as (row, row, l)."""
        mixing = self.mixing_of(len(of_sky))
        return np.asarray(np.einsum("aXl,XYl,bYl->abl", mixing, of_sky, mixing))

    def of_observed_sky(self, spectra: Spectra) -> FloatArray:
        """The covariance, (row, row, l), of a sky whose T, E and B have these spectra."""
        covariance = field_covariance(spectra.up_to(self.multipoles.lmax))  # its fourth field is overwritten
        if self.to_plain is None:
            return covariance[:TO_PLAIN, :TO_PLAIN]
        covariance[TO_PLAIN] = covariance[:, TO_PLAIN] = resized(self.to_plain, self.multipoles.lmax)
        return covariance

    def _contaminant(self, field: str, pairs: Sequence[Pair]) -> Product:
        if field == "mask":
            return Product.of(0, modulation_terms(pairs))
        return Product.of(0, [source_term(pairs[0].filtered, self.profile)])  # the first pair is T with T


def estimator_products(
    response: Spectra,
    total: Spectra,
    multipoles: Multipoles,
    *,
    te: TEFilter,
    bb: bool,
    estimators: Sequence[str] | None = None,
    harden: Harden | None = None,
    to_plain: FloatArray | None = None,
    iterate: str = "",
) -> Estimators:
    """The chosen estimators, and BB on request. The arguments are those of `reconstruction_noise`, and two more.

    `to_plain` is for TT_CLEANED, and `iterate` names the estimator that MAP iterates.
    """
    if te not in ("separable", "optimal"):
        raise InputError(f'te = {te!r} is unknown. Use "separable" or "optimal".')
    check_spectra(response, total, lmax := multipoles.lmax)
    names = (*chosen_estimators(estimators), "BB") if bb else chosen_estimators(estimators)
    if MAP in names and not iterate:
        raise InputError(
            "MAP is not quadratic: it needs the unlensed spectra and the noise apart, and Monte Carlo for its "
            "response. Name it in a campaign's reconstruction.estimators."
        )
    spectrum = partial(_spectrum, response, lmax)
    weights = inverse_variance(total, multipoles)
    mixing = np.eye(3)[:, :, None] * np.ones(lmax + 1)
    pairs: dict[str, list[Pair]] = {}
    for name in (*FIVE, *(name for name in (*choices(), "BB") if name not in ESTIMATORS)):
        if name not in names and not (name in FIVE and "MV" in names):
            continue
        quadratic = iterate if name == MAP else name
        if name == MAP and iterate in pairs:
            pairs[name] = pairs[iterate]
        elif quadratic == "GMV":
            mixing = np.concatenate([mixing, joint_mixing(spectrum, resized(total.te, lmax), weights)])
            pairs[name] = joint_pairs(spectrum, mixing, weights)
        elif name == "TT_CLEANED":
            (pair,) = pairs_of(CATALOGUE[name], spectrum, plain_filters(weights))
            pairs[name] = [pair._replace(filtered=(len(mixing), _of_plain_map(total, to_plain, weights[T])))]
            mixing = np.concatenate([mixing, mixing[T, None]])
        elif name == "TE" and te == "optimal":
            pairs[name] = list(optimal_te_pairs(spectrum, resized(total.te, lmax), weights))
        else:
            pairs[name] = list(pairs_of(CATALOGUE[quadratic], spectrum, plain_filters(weights)))
    contaminants, profile = _contaminants(harden, multipoles)
    return Estimators(names, pairs, mixing, contaminants, profile, response, total, multipoles, to_plain)


def _of_plain_map(total: Spectra, to_plain: FloatArray | None, weights: FloatArray) -> FloatArray:
    """1/C_l of the plain ILC's T, where the deprojected map's `weights` are not 0."""
    if to_plain is None:
        raise InputError(
            "TT_CLEANED reads two maps of T, so it needs a campaign with channels. For two maps of your own, use TT "
            "and give the cleaned one as `gradient`."
        )
    lmax = len(weights) - 1
    power = resized(total.tt, lmax) + resized(2 * to_plain[T] + to_plain[TO_PLAIN], lmax)
    return np.asarray(inverse(power) * (weights > 0))


def lensing_kernel(response: Spectra, lmax: int, ladder: Ladder | None = None) -> Product:
    """The paper's f for every pair of fields: an estimator's covariance with it, on unit fields, is Σ g f.

    `ladder` is the gradient's factor, by default that of the sphere.
    """
    return Product.of(1, lensing_terms(_unfiltered_pairs(response, lmax), ladder or partial(raising, lmax=lmax)))


def choices() -> tuple[str, ...]:
    """The estimators that can be asked for by name, in the canonical order."""
    return (*ESTIMATORS, "GMV", *(name for name in CATALOGUE if name not in (*FIVE, "BB")), MAP)


def chosen_estimators(estimators: Sequence[str] | None) -> tuple[str, ...]:
    """Checked, and in the canonical order."""
    if estimators is None:
        return ESTIMATORS
    given = list(estimators) if np.iterable(estimators) and not isinstance(estimators, str) else [estimators]
    remedy = f"Choose from {', '.join(choices())}; BB has an option of its own."
    if not given:
        raise InputError(f"estimators is empty. {remedy}")
    for name in given:
        if not isinstance(name, str) or name not in choices():
            raise InputError(f"The estimator {name!r} is unknown. {remedy}")
    return tuple(name for name in choices() if name in given)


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


def _contaminants(harden: Harden | None, multipoles: Multipoles) -> tuple[tuple[str, ...], FloatArray]:
    """The fields to harden against, and the sources' profile, whose scale does not matter."""
    if isinstance(harden, list | tuple) and not (harden and all(isinstance(x, int | float) for x in harden)):
        given = list(harden)
    else:
        given = [] if harden is None else [harden]
    names = {str(x) for x in given if isinstance(x, str)}
    profiles = [np.asarray(x) for x in given if not isinstance(x, str)]
    remedy = 'Use "source", "mask", or an array u_l from l = 0 in place of "source".'
    if unknown := names - {"source", "mask"}:
        raise InputError(f"harden = {min(unknown)!r} is unknown. {remedy}")
    if len(profiles) + ("source" in names) > 1:
        raise InputError('harden names more than one kind of source. Give "source" or one profile u_l.')
    profile: FloatArray = np.ones(multipoles.lmax + 1)
    for values in profiles:
        if values.ndim != 1 or values.dtype.kind not in "fiu":
            raise InputError(f"harden holds {values.dtype} of shape {values.shape}. {remedy}")
        if len(values) <= multipoles.lmax_t:
            raise InputError(
                f"The source profile ends at l = {len(values) - 1}, but T is used to l = {multipoles.lmax_t}. "
                "Give a longer one, or lower lmax."
            )
        profile = resized(values[: multipoles.lmax_t + 1], multipoles.lmax)
        profile[: multipoles.lmin_t] = 0
        if not (np.isfinite(profile).all() and profile.any()):
            raise InputError("The source profile is NaN, infinite or all zero at the multipoles used. Give finite u_l.")
        profile, names = profile / np.abs(profile).max(), names | {"source"}
    return tuple(field for field in ("source", "mask") if field in names), profile


def _spectrum(spectra: Spectra, lmax: int, name: str) -> FloatArray:
    return resized(getattr(spectra, name), lmax)


def _unfiltered_pairs(response: Spectra, lmax: int) -> list[Pair]:
    unit = plain_filters(np.ones((3, lmax + 1)))
    return list(pairs_of(LENSING_KERNEL, partial(_spectrum, response, lmax), unit))
