"""The full-sky quadratic estimators."""

from collections.abc import Mapping, Sequence

import numpy as np
import xarray as xr

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, Precision
from lenssim.errors import InputError
from lenssim.notebook import html_table, sample_multipoles
from lenssim.sphere.alm import alm_lmax, alm_size, as_sky, per_mode, resize_alm
from lenssim.sphere.products import Part, Product, Transform
from lenssim.sphere.transforms import choose_transform, make_transform
from lenssim.theory.noise import noise_dataset, product_factors
from lenssim.theory.spectra import Spectra, field_covariance
from lenssim.theory.weights import FIVE, Estimators, Harden, Multipoles, TEFilter, estimator_products


class Reconstructor:
    """Estimates of the lensing potential from skies. The arguments are those of `reconstruction_noise`.

    Calling it on beam-deconvolved T, E, B, (..., 3, nalm), gives normalized φ_LM, (..., nalm), under the names
    of the estimators. `bb` adds BB, and `curl` adds "curl_TT" and so on. `theory` holds A_L and N_L.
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
        bb: bool = False,
        curl: bool = False,
        estimators: Sequence[str] | None = None,
        harden: Harden | None = None,
    ) -> None:
        multipoles = Multipoles.of(lmin, lmax, lmax_phi, lmin_t=lmin_t, lmax_t=lmax_t, lmin_p=lmin_p, lmax_p=lmax_p)
        self._lmax, self._precision, self._threads, self._curl = multipoles.lmax, precision, threads, curl
        self._transforms: dict[str, Transform] = {}
        self._transform(batch=False)  # refuses bad values
        self._products = estimator_products(
            response, total, multipoles, te=te, bb=bb, estimators=estimators, harden=harden
        )
        self.theory = noise_dataset(self._products, response, total, multipoles, curl=curl)

    def __call__(self, sky: ComplexArray) -> dict[str, ComplexArray]:
        sky = as_sky(sky)
        if alm_lmax(sky) < self._lmax:
            raise InputError(
                f"The sky ends at l = {alm_lmax(sky)}, but the reconstruction needs l = {self._lmax}. "
                "Give more multipoles, or lower lmax."
            )
        skies = sky.reshape(-1, *sky.shape[-2:]).astype(COMPLEX[self._precision], copy=False)
        transform = self._transform(batch=len(skies) > 1)
        estimates = estimate(skies, self._products, self.theory, transform, curl=self._curl)
        names = [str(name) for name in self.theory["estimator"].values]
        names += [f"curl_{name}" for name in names if self._curl]
        return {name: estimates[:, row].reshape(*sky.shape[:-2], estimates.shape[-1]) for row, name in enumerate(names)}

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


def estimate(
    skies: ComplexArray, products: Mapping[str, Product], theory: xr.Dataset, transform: Transform, *, curl: bool
) -> ComplexArray:
    """Normalized estimates (n, estimator, nalm) in the order of `theory`, followed by the curl ones if asked."""
    names, lmax = [str(name) for name in theory["estimator"].values], theory.sizes["L"] - 1
    prefixes = ("", "curl_")[: 1 + curl]
    result = np.zeros((len(skies), len(prefixes), len(names), alm_size(lmax)), skies.dtype)
    # Each product is analysed once: into its own estimator's row, or into MV's if that one is not shown.
    owners = [key.split()[0] for key in products]
    rows = [names.index(owner if owner in names else "MV") for owner in owners]
    parts = []
    for part, prefix in enumerate(prefixes):
        factors = product_factors(products, theory, prefix)
        for index, (row, product) in enumerate(zip(rows, products.values(), strict=True)):
            if product.spin or not part:
                parts.append(Part(index, result[:, part, row], factors[row, index], curl=bool(part)))
    fields = list(skies.swapaxes(0, 1))
    if isinstance(products, Estimators) and len(products.mixing) > len(fields):
        fields += list(mixed(skies, products.mixing[len(fields) :]).swapaxes(0, 1))
    transform(fields, list(products.values()), parts)
    if "MV" in names and (shown := len(set(names) & set(FIVE))):
        for part, prefix in enumerate(prefixes):
            _add_minimum_variance(result[:, part], per_mode(theory[prefix + "mv_weight"].values[:shown], result))
    return result.reshape(len(skies), len(prefixes) * len(names), alm_size(lmax))


def unfiltered(skies: ComplexArray, total: Spectra) -> ComplexArray:
    """C X̄ of inverse-variance filtered skies (n, 3, nalm), so that the estimators' own filter gives X̄ back.

    `total` is what their filter inverts on an even, full sky: without TE if T and E were filtered apart.
    """
    return mixed(skies, field_covariance(total.up_to(min(total.lmax, alm_lmax(skies))))[:3, :3])


def mixed(skies: ComplexArray, mixing: FloatArray) -> ComplexArray:
    """The fields (n, field, nalm) that `mixing`, (field, T E B, l), makes of skies."""
    lmax = mixing.shape[-1] - 1
    result = np.zeros((len(skies), len(mixing), alm_size(lmax)), skies.dtype)
    weights = {(i, j): per_mode(mixing[i, j], result) for i, j in np.argwhere(mixing.any(axis=-1))}
    for fields, whole in zip(result, skies, strict=True):
        sky = resize_alm(whole, lmax)
        for (i, j), weight in weights.items():
            fields[i] += sky[j] * weight
    return result


def _add_minimum_variance(estimates: ComplexArray, weights: np.ndarray) -> None:
    """Add the weighted sum of the first rows to the row after them, in pieces that stay in the cache."""
    for sky in estimates:
        for start in range(0, sky.shape[-1], 1 << 13):
            piece = slice(start, start + (1 << 13))
            sky[len(weights), piece] += np.sum(sky[: len(weights), piece] * weights[:, piece], axis=0)
