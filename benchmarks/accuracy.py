"""Single precision against ducc0 in double precision, as the rms error at each L over the rms value there."""

import argparse

import healpy as hp
import numpy as np
from harness import row

import lenssim
from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sky.gaussian import Component, Stream, draw_sky, unit_alm
from lenssim.sphere.products import Leg, Part, Product, Term
from lenssim.sphere.transforms import make_transform

TINY = ["--transforms 16 --estimates 16"]


def error_at_each_ell(value: ComplexArray, expected: ComplexArray) -> FloatArray:
    error, power = (hp.alm2cl(alm.astype(complex)) for alm in (value - expected, expected))
    return np.sqrt(error / np.where(power > 0, power, np.inf))


def transforms(lmax: int) -> None:
    """A field of each spin times one of spin 0. Half of their power is in spots on the two poles."""
    fields = np.array([unit_alm(Stream(0, 0, Component.CMB), field, lmax, "double") for field in (0, 1)])
    ell, unit = np.arange(lmax + 1), np.ones(lmax + 1)
    fields[1, : lmax + 1] += np.sqrt(2 * ell + 1) * (1 + (-1) ** ell)
    products = [Product.of(spin, [Term(1, Leg(0, 0, unit), Leg(1, spin, unit * (ell >= 3)))]) for spin in range(4)]
    results = []
    for name, dtype in (("batched", "c8"), ("ducc0", "c16")):
        out = np.zeros((4, 1, fields.shape[1]), dtype)
        parts = [Part(spin, out[spin], unit) for spin in range(4)]
        make_transform(name, 1)(list(fields[:, None].astype(dtype)), products, parts)
        results.append(out[:, 0])
    for spin, pair in enumerate(zip(*results, strict=True)):
        row(f"lmax {lmax}: batched transform, spin {spin}, worst L", [error_at_each_ell(*pair).max()], at_most=1e-5)


def estimates(lmax: int) -> None:
    spectra = lenssim.assumed_spectra(lenssim.Campaign(sky={"lensing": "exact"}, reconstruction={"lmax": lmax}))
    sky = draw_sky(Stream(0, 0, Component.CONTROL), spectra[1], "single")
    expected = lenssim.Reconstructor(*spectra, lmax=lmax)(sky)
    single = lenssim.Reconstructor(*spectra, lmax=lmax, precision="single")
    found = {"batched": {name: pair[0] for name, pair in single(np.array([sky, sky])).items()}, "ducc0": single(sky)}
    for path, values in found.items():
        errors = np.max([error_at_each_ell(values[name], expected[name]) for name in expected], axis=0)
        above = 2 + np.flatnonzero(errors[2:] > 1e-5)
        row(f"lmax {lmax}: {path} estimates, worst L (over 1e-5 up to L = {above.max(initial=0)})", [errors[2:].max()])
        row(f"lmax {lmax}: {path} estimates, median over L", [np.median(errors[2:])])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--transforms", type=int, nargs="*", default=[1000, 4000], metavar="LMAX")
    parser.add_argument("--estimates", type=int, nargs="*", default=[1000], metavar="LMAX")
    arguments = parser.parse_args()
    for lmax in arguments.transforms:
        transforms(lmax)
    for lmax in arguments.estimates:
        estimates(lmax)


if __name__ == "__main__":
    main()
