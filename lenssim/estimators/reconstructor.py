"""The full-sky quadratic estimators."""

import math
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, Precision
from lenssim.errors import InputError
from lenssim.notebook import html_table, sample_multipoles
from lenssim.sphere.alm import alm_lmax, alm_size, as_sky, mixed, per_mode
from lenssim.sphere.pairs import SkyPair
from lenssim.sphere.products import Part, Product, RowsOfAlm, Transform
from lenssim.sphere.transforms import choose_transform, make_transform
from lenssim.theory.noise import noise_dataset, product_factors
from lenssim.theory.spectra import B, E, Spectra, T, field_covariance
from lenssim.theory.weights import FIVE, Estimators, Harden, Multipoles, ProductKey, TEFilter, estimator_products

_MODES_IN_CACHE = 1 << 13


class Estimates(NamedTuple):
    """Normalized estimates of φ and, if they were asked for, of the curl; each is (sky, estimator, nalm)."""

    gradient: ComplexArray
    curl: ComplexArray | None = None


class Reconstructor:
    """The quadratic estimators. Calling one on a sky gives estimates of the lensing potential.

    Parameters
    ----------
    response : Spectra
        The spectra in the estimators' weights, which say how the sky responds to a lens: the unlensed ones for
        first-order lensing, and the gradient spectra for the real sky.
    total : Spectra
        The spectra of the observed sky, with its beam-deconvolved noise. The filters are their inverse.
    lmin, lmax : int
        The lowest and the highest CMB multipole used.
    lmax_phi : int, optional
        The highest L, at most 2 `lmax`. Default: `lmax`.
    te : {"separable", "optimal"}
        The filter of TE. The optimal one has about 1% less noise, and needs several times as many transforms.
    precision : {"double", "single"}
        Single precision is several times as fast for a batch of skies.
    threads : int
        How many threads the transforms use.
    lmin_t, lmax_t, lmin_p, lmax_p : int, optional
        The same limits for temperature alone, and for polarization alone.
    lmin_b : int, optional
        The lowest multipole of B alone. Default: `lmin_p`.
    bb : bool
        Add the estimator BB, which needs unlensed B modes and stays out of MV.
    curl : bool
        Also treat the curl of the deflection, which lensing does not make.
    estimators : sequence of str, optional
        Any of TT, TE, EE, TB, EB, MV, GMV, POL and SHEAR. Default: the first six.
    harden : sequence, optional
        The fields that the estimators must not respond to: "source", "mask", or an array u_l from l = 0 in the place of
        "source", for sources of that profile.

    Attributes
    ----------
    theory : xarray.Dataset
        A_L and N_L, as `reconstruction_noise` returns them.

    Examples
    --------
    >>> campaign = lenssim.Campaign(reconstruction={"lmax": 64})
    >>> response, total = lenssim.assumed_spectra(campaign)
    >>> reconstruct = lenssim.Reconstructor(response, total, lmax=64, estimators=["TT", "EB"])
    >>> sky = hp.synalm([total.tt, total.ee, total.bb, total.te], new=True)
    >>> {name: phi.shape for name, phi in reconstruct(sky).items()}
    {'TT': (2145,), 'EB': (2145,)}
    """

    def __init__(
        self,
        response: Spectra,
        total: Spectra,
        *,
        lmin: int = 2,
        lmax: int,
        lmax_phi: int | None = None,
        te: TEFilter = "separable",
        precision: Precision = "double",
        threads: int = 1,
        lmin_t: int | None = None,
        lmax_t: int | None = None,
        lmin_p: int | None = None,
        lmax_p: int | None = None,
        lmin_b: int | None = None,
        bb: bool = False,
        curl: bool = False,
        estimators: Sequence[str] | None = None,
        harden: Harden | None = None,
    ) -> None:
        multipoles = Multipoles.of(
            lmin, lmax, lmax_phi, lmin_t=lmin_t, lmax_t=lmax_t, lmin_p=lmin_p, lmax_p=lmax_p, lmin_b=lmin_b
        )
        self._lmax, self._precision, self._threads, self._curl = multipoles.lmax, precision, threads, curl
        self._transforms: dict[str, Transform] = {}
        self._transform(batch=False)  # refuses bad values
        self._products = estimator_products(
            response, total, multipoles, te=te, bb=bb, estimators=estimators, harden=harden
        )
        self.theory = noise_dataset(self._products, response, total, multipoles, curl=curl)

    def __call__(self, sky: ComplexArray, *, gradient: ComplexArray | None = None) -> dict[str, ComplexArray]:
        """Normalized estimates of φ_LM, by estimator.

        Parameters
        ----------
        sky : complex array, (..., 3, nalm)
            Beam-deconvolved T, E and B in µK, in healpy's layout. Leading axes are a batch.
        gradient : complex array, optional
            Another sky, from which the gradient leg is taken. Its leading axes broadcast against those of `sky`. With
            Q(a) for the estimate from one sky, the two orders of a and b add up to Q(a + b) − Q(a) − Q(b).

        Returns
        -------
        dict of complex arrays, (..., nalm)
            With ``curl``, it also has "curl_TT" and so on.
        """
        skies, pairs = self._checked(sky, "sky"), None
        batch_shape = skies.shape[:-2]
        rows = list(skies.reshape(-1, *skies.shape[-2:]))
        if gradient is not None:
            others = self._checked(gradient, "gradient")
            batch_shape, pairs = _broadcast_pairs(batch_shape, others.shape[:-2])
            rows += list(others.reshape(-1, *others.shape[-2:]))
        transform = self._transform(batch=math.prod(batch_shape) > 1)
        estimates = estimate(rows, self._products, self.theory, transform, curl=self._curl, pairs=pairs)
        names = [str(name) for name in self.theory["estimator"].values]
        found = {name: estimates.gradient[:, row] for row, name in enumerate(names)}
        if estimates.curl is not None:
            found |= {f"curl_{name}": estimates.curl[:, row] for row, name in enumerate(names)}
        return {name: alm.reshape(*batch_shape, alm.shape[-1]) for name, alm in found.items()}

    def _checked(self, sky: ComplexArray, name: str) -> ComplexArray:
        sky = as_sky(sky, name)
        if not sky.size:
            raise InputError(f"The {name} has shape {sky.shape}, which is an empty batch. Give one sky or more.")
        if alm_lmax(sky) < self._lmax:
            raise InputError(
                f"The {name} ends at l = {alm_lmax(sky)}, but the reconstruction needs l = {self._lmax}. "
                "Give more multipoles, or lower lmax."
            )
        return sky.astype(COMPLEX[self._precision], copy=False)

    def _repr_html_(self) -> str:
        noise, names = np.einsum("iiL->Li", self.theory["noise"].values), self.theory["estimator"].values
        hardened = "".join(f", hardened against the {field}" for field in self._products.contaminants)
        title = f"Reconstructor for l ≤ {self._lmax} in {self._precision} precision{hardened}: N_L of φ"
        rows = ([x, *(f"{value:.3e}" for value in noise[x])] for x in sample_multipoles(len(noise) - 1))
        return html_table(title, ["L", *names], rows)

    def _transform(self, *, batch: bool) -> Transform:
        name = choose_transform(self._precision, self._lmax, batch=batch)
        if name not in self._transforms:
            self._transforms[name] = make_transform(name, self._threads)
        return self._transforms[name]


def _broadcast_pairs(first: tuple[int, ...], second: tuple[int, ...]) -> tuple[tuple[int, ...], list[SkyPair]]:
    """The common shape of two batches, and the pair at each place in it. The second's rows follow the first's."""
    left = np.arange(math.prod(first)).reshape(first)
    right = left.size + np.arange(math.prod(second)).reshape(second)
    try:
        both = np.broadcast(left, right)
    except ValueError:
        raise InputError(
            f"The sky is a batch of shape {first}, and the gradient one of {second}. Give as many of each, or one."
        ) from None
    return both.shape, [SkyPair(int(a), int(b), symmetric=False) for a, b in both]


def estimate(
    skies: RowsOfAlm,
    products: Mapping[ProductKey, Product],
    theory: xr.Dataset,
    transform: Transform,
    *,
    curl: bool,
    pairs: Sequence[SkyPair] | None = None,
) -> Estimates:
    """The estimates that `theory` lists, in its order, for each of the skies (n, 3, nalm) or of their `pairs`."""
    names, lmax = [str(name) for name in theory["estimator"].values], theory.sizes["L"] - 1
    prefixes = ("", "curl_") if curl else ("",)
    shape = (len(pairs or skies), len(names), alm_size(lmax))
    results = {prefix: np.zeros(shape, skies[0].dtype) for prefix in prefixes}
    parts = []
    for prefix, result in results.items():
        factors = product_factors(products, theory, prefix)
        for index, (key, product) in enumerate(products.items()):
            # Each product is analysed once: into its own estimator's row, or into MV's if that one is not shown.
            owner = "MV" if key.estimator in FIVE and key.estimator not in names else key.estimator
            if owner in names and (product.spin or not prefix):
                row = names.index(owner)
                parts.append(Part(index, result[:, row], factors[row, index], curl=bool(prefix)))
    fields: list[RowsOfAlm] = [[sky[field] for sky in skies] for field in (T, E, B)]
    if isinstance(products, Estimators) and len(products.mixing) > len(fields):
        fields += list(mixed(skies, products.mixing_of(len(skies[0]))[len(fields) :]).swapaxes(0, 1))
    transform(fields, list(products.values()), parts, pairs)
    for prefix, result in results.items():
        add_minimum_variance(result, names, per_mode(theory[prefix + "mv_weight"].values, result))
    return Estimates(*results.values())


def add_minimum_variance(estimates: ComplexArray, names: Sequence[str], weights: FloatArray) -> None:
    """Add to MV's row of `estimates`, (sky, estimator, mode), those of the five times `weights`, (estimator, mode)."""
    rows = [row for row, name in enumerate(names) if name in FIVE]
    for sky in estimates if "MV" in names and rows else ():
        for start in range(0, sky.shape[-1], _MODES_IN_CACHE):
            piece = slice(start, start + _MODES_IN_CACHE)
            sky[names.index("MV"), piece] += np.sum(sky[rows, piece] * weights[rows, piece], axis=0)


def unfiltered(skies: ComplexArray, total: Spectra) -> ComplexArray:
    """C X̄ of inverse-variance filtered skies (n, 3, nalm), so that the estimators' own filter gives X̄ back.

    `total` is what their filter inverts on an even, full sky: without TE if T and E were filtered apart.
    """
    return mixed(skies, field_covariance(total.up_to(min(total.lmax, alm_lmax(skies))))[:3, :3])
