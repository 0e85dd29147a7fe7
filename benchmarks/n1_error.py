"""The error of the flat-sky N1 against the sphere, L by L.

On the sphere N1_L = ⟨Tr[Q P Q P]⟩ / 2, where the estimate of φ_L0 is Xᵀ Q X / 2, and P is the change that a random φ
makes in the sky's covariance. Random vectors give the trace, with an error that falls as 1/lmax even at the lowest L.
"""

import argparse
from collections import defaultdict
from collections.abc import Sequence

import numpy as np

import lenssim
from lenssim.campaign.inputs import Inputs
from lenssim.campaign.plan import Plan
from lenssim.sphere.alm import alm_ell, alm_m, alm_size
from lenssim.sphere.products import Leg, Part, Product, Term, raising
from lenssim.sphere.transforms import make_transform
from lenssim.theory.n1 import n1, n1_allowance
from lenssim.theory.noise import noise_dataset, product_factors
from lenssim.theory.spectra import cmb_rows
from lenssim.theory.weights import choices, estimator_products, lensing_kernel

TINY = ["--lmax 12 --samples 2 -L 2 8 --estimators TT EB --compress 30"]


def gradient(
    products: Sequence[Product], tests: Sequence[np.ndarray], mixing: np.ndarray, sky: np.ndarray
) -> np.ndarray:
    """The derivative by the sky of Σ test · (the product's gradient part). Each product has its own test field."""
    ell = alm_ell(mixing.shape[-1] - 1)
    fields, terms, legs = np.einsum("fXi,Xi->fi", mixing[..., ell], sky), defaultdict(list), {}
    for index, (product, test) in enumerate(zip(products, tests, strict=True)):
        probe = Leg(len(fields) + index, product.spin, np.ones(int((2 * len(test)) ** 0.5)))
        for term in product.terms:
            for leg, other in ((term.left, term.right), (term.right, term.left)):
                rest = Term(complex(term.coefficient).conjugate() * (-1) ** abs(other.spin), other.flipped(), probe)
                terms[leg.key].append(rest if leg.spin >= 0 else rest.flipped())
                legs[leg.key] = leg
    result = np.zeros_like(fields)
    make_transform("ducc0", 1)(
        [x[None] for x in (*fields, *tests)],
        [Product.of(abs(leg.spin), terms[key]) for key, leg in legs.items()],
        [Part(index, result[leg.field][None], leg.weight) for index, leg in enumerate(legs.values())],
    )
    return np.einsum("fXi,fi->Xi", mixing[..., ell], result)


def white(rng: np.random.Generator, lmax: int, *shape: int) -> np.ndarray:
    """Unit power in every mode, with random phases."""
    phases = np.exp(2j * np.pi * rng.random((*shape, alm_size(lmax))))
    return np.where(alm_m(lmax), phases, np.sign(phases.real))


def traces(products, theory, signal, multipoles: Sequence[int], rng: np.random.Generator) -> np.ndarray:
    """One sample of N1, (estimator, L)."""
    lmax, factors = products.multipoles.lmax, product_factors(products, theory)
    phi = white(rng, signal.lmax) * (np.sqrt(signal.pp) * raising(0, signal.lmax))[alm_ell(signal.lmax)]
    kernel, unit = lensing_kernel(signal, lmax), products.mixing[:3]
    scale = np.sqrt(cmb_rows(products.total.up_to(lmax))[:3] + 1e-30)[:, alm_ell(lmax)]
    z = white(rng, lmax, 3) * (alm_ell(lmax) >= 2)
    lensed = gradient([kernel], [phi], unit, z / scale)
    result = np.zeros((len(factors), len(multipoles)))
    for column, L in enumerate(multipoles):
        mode = [np.eye(1, alm_size(L), L, dtype=complex)[0]]
        each = [[gradient([p], mode, products.mixing, x) for x in (z * scale, lensed)] for p in products.values()]
        for row, (first, second) in enumerate(np.tensordot(factors[..., L], each, axes=1)):
            overlap = (gradient([kernel], [phi], unit, first) * second.conj()).real
            result[row, column] = (overlap * np.where(alm_m(lmax), 2, 1)).sum() / 2
    return result


def compressed(campaign: lenssim.Campaign, scale: int, lmax: int) -> dict[str, object]:
    """The settings of a scale model, whose acoustic peaks are a few multipoles wide."""
    ell, experiment = scale * np.arange(lmax + 1), campaign.experiment
    settings: dict[str, object] = {"reconstruction.response": "lensed"}
    for kind in ("unlensed", "lensed"):
        real = lenssim.read_spectra("planck-2018", kind=kind).up_to(ell[-1])
        cmb = {name: scale**2 * getattr(real, name)[ell] * (ell > scale) for name in ("tt", "ee", "bb", "te")}
        settings[f"spectra.{kind}"] = lenssim.Spectra(**cmb, pp=scale**6 * real.pp[ell] * (ell > scale))
    scaled = {name: scale * getattr(experiment, name) for name in ("noise_t", "noise_p", "beam_fwhm")}
    return settings | {"experiment": scaled}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=128)
    parser.add_argument("--samples", type=int, default=16)
    parser.add_argument("--preset", default="okamoto-hu")
    parser.add_argument("--estimators", nargs="*", default=choices())
    parser.add_argument("--harden", nargs="*")
    parser.add_argument("-L", type=int, nargs="*", default=[2, 3, 5, 10, 20, 40, 80, 128])
    parser.add_argument("--compress", type=int, default=1, help="a scale model: C_l becomes s² C_sl")
    options = parser.parse_args()
    reconstruction = {"lmax": options.lmax, "lmax_phi": max(options.lmax, *options.L)}
    campaign = lenssim.Campaign(
        sky={"lensing": "exact"}, experiment={"preset": options.preset}, reconstruction=reconstruction
    )
    if options.compress > 1:
        campaign = campaign.with_settings(compressed(campaign, options.compress, 2 * options.lmax))
    inputs = Inputs(Plan(campaign))
    spectra, used = (inputs.response, inputs.total), inputs.plan.multipoles
    choice = {"estimators": options.estimators, "harden": options.harden}
    products = estimator_products(*spectra, used, te="separable", bb=False, **choice)
    theory, signal = noise_dataset(products, *spectra, used, curl=False), inputs.response.replace(pp=inputs.unlensed.pp)
    rng, flat = np.random.default_rng(0), n1(products, theory, signal)
    samples = np.array([traces(products, theory, signal, options.L, rng) for _ in range(options.samples)])
    sphere, error = samples.mean(axis=0), samples.std(axis=0, ddof=1) / len(samples) ** 0.5
    allowed = n1_allowance(products, theory, flat)[:, options.L]
    print(
        "(flat − sphere) / flat in %, its standard error, and [the allowance]\nL    ", *(f"{L:>19}" for L in options.L)
    )
    for row, name in enumerate(products.names):
        cells = (
            100 * np.array([flat[row, options.L] - sphere[row], error[row], allowed[row]]) / abs(flat[row, options.L])
        )
        print(f"{name:5}", *(f"{f'{x:.1f} ±{e:.1f} [{a:.0f}]':>19}" for x, e, a in cells.T))


if __name__ == "__main__":
    main()
