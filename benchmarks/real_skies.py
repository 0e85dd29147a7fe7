"""Exact lensing with a mask: speed and accuracy beside `lenspyx.alm2lenmap` with `healpy.map2alm`.

The reference is lenspyx in double precision, on Gauss-Legendre rings fine enough that nothing aliases. The peers are
tried at several resolutions, and the one that counts is the fastest that is as accurate as we are.
"""

import argparse
import tempfile
import time
from collections.abc import Callable
from functools import partial
from pathlib import Path

import healpy as hp
import lenspyx
import numpy as np
from harness import describe_machine, in_fresh_process, in_rounds, peak_gigabytes, ratios, row

import lenssim
from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sky.gaussian import Component, Stream, draw_potential, draw_sky
from lenssim.sky.survey import Survey
from lenssim.sphere.alm import alm_lmax
from lenssim.sphere.transforms import make_transform
from lenssim.theory.cuts import Cut
from lenssim.theory.instrument import Footprint

# A campaign's defaults: its block, and how far beyond lmax its skies are drawn and lensed.
BATCH, SKY_MARGIN, LEAKAGE_MARGIN = 8, 500, 128


def _draw(lmax: int, number: int) -> tuple[ComplexArray, ComplexArray]:
    spectra = lenssim.read_spectra("planck-2018").up_to(lmax + SKY_MARGIN)
    sky = draw_sky(Stream(0, number, Component.CMB), spectra, "single")
    return sky, draw_potential(Stream(0, number, Component.POTENTIAL), spectra.pp, "single")


def _mask(theta: FloatArray) -> FloatArray:
    """Zero within 20° of the equator, and tapered over 10°. It is smooth, so that every grid sees the same mask."""
    return np.sin(np.pi / 2 * np.clip((np.abs(90 - np.degrees(theta)) - 20) / 10, 0, 1)) ** 2


def _healpix_mask(nside: int) -> FloatArray:
    return _mask(hp.pix2ang(nside, np.arange(12 * nside**2))[0])


def _deflection(phi: ComplexArray) -> ComplexArray:
    ell = np.arange(alm_lmax(phi) + 1.0)
    return hp.almxfl(phi, np.sqrt(ell * (ell + 1)))


def reference(lmax: int, path: str) -> None:
    sky, phi = (x.astype(complex) for x in _draw(lmax, 0))
    rings = ("gl", {"lmax": (3 * (lmax + SKY_MARGIN) + lmax) // 2 + 200})
    t, q, u = lenspyx.alm2lenmap(sky[:2], _deflection(phi), geometry=rings, epsilon=1e-10, nthreads=1)
    grid = lenspyx.get_geom(rings)
    mask = np.repeat(_mask(grid.theta[np.argsort(grid.ofs)]), grid.nph[0])
    parts = [grid.adjoint_synthesis(mask * np.array(x), spin, lmax, lmax, 1) for spin, x in ((0, [t]), (2, [q, u]))]
    np.save(path, np.concatenate(parts))


def _measure(call: Callable[[], ComplexArray], skies: int, path: str) -> dict[str, object]:
    """Processor seconds for each sky, and for T, E and B the rms over l of the first sky's relative error."""
    start = time.process_time()
    found = call()
    seconds, expected = (time.process_time() - start) / skies, np.load(path)
    errors = [np.sqrt(np.mean(hp.alm2cl(a - b)[2:] / hp.alm2cl(b)[2:])) for a, b in zip(found, expected, strict=True)]
    return {"seconds": seconds, "errors": errors, "gigabytes": peak_gigabytes()}


def ours(lmax: int, path: str) -> dict[str, object]:
    skies, potentials = map(np.array, zip(*(_draw(lmax, number) for number in range(BATCH)), strict=True))
    transform, band = make_transform("batched", 1), lmax + LEAKAGE_MARGIN
    survey = Survey(Footprint(_healpix_mask(1024)), np.ones((3, band + 1)), Cut(lmax), transform)
    transform.remap(skies[:1, :, :10], potentials[:1, :10] * 0, 3)  # loads the compiled code
    return _measure(lambda: survey(transform.remap(skies, potentials, band))[0], BATCH, path)


def peers(lmax: int, path: str, nside: int, iterations: int) -> dict[str, object]:
    """In single precision, which is lenspyx's fastest, and without the B modes, which are zero."""
    (sky, phi), mask = _draw(lmax, 0), _healpix_mask(nside)

    def call() -> ComplexArray:
        pixels = ("healpix", {"nside": nside})
        maps = lenspyx.alm2lenmap(sky[:2], _deflection(phi), geometry=pixels, epsilon=1e-5, nthreads=1)
        return hp.map2alm([mask * values for values in maps], lmax=lmax, iter=iterations)

    return _measure(call, 1, path)


def compare(lmax: int, rounds: int, path: str) -> None:
    in_fresh_process(reference, lmax=lmax, path=path)
    coarse = 2 ** int(np.ceil(np.log2(lmax / 2)))
    contestants = {"lenssim": partial(in_fresh_process, ours, lmax=lmax, path=path)}
    for nside, iterations in ((coarse, 0), (coarse, 1), (2 * coarse, 0)):
        options = {"lmax": lmax, "path": path, "nside": nside, "iterations": iterations}
        contestants[f"peers at nside {nside}, iter {iterations}"] = partial(in_fresh_process, peers, **options)
    results = in_rounds(contestants, rounds)
    seconds = {name: [result["seconds"] for result in values] for name, values in results.items()}
    errors = {name: np.array(values[0]["errors"]) for name, values in results.items()}
    for name, values in seconds.items():
        described = ", ".join(f"{error:.1e}" for error in errors[name])
        row(f"lmax {lmax}: seconds, {name} (errors {described})", values)
    names = sorted(list(results)[1:], key=lambda name: np.median(seconds[name]))
    as_accurate = [name for name in names if errors[name].max() <= errors["lenssim"].max()]
    counted = as_accurate[0] if as_accurate else min(names, key=lambda name: errors[name].max())
    for name in names:
        speed = ratios(seconds[name], seconds["lenssim"])
        row(f"lmax {lmax}: times as fast as {name}", speed, at_least=2.2 if name == counted else None)
    row(f"lmax {lmax}: peak GB, batch of {BATCH}", [result["gigabytes"] for result in results["lenssim"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, nargs="*", default=[1000, 2000])
    parser.add_argument("--rounds", type=int, default=3)
    arguments = parser.parse_args()
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        for lmax in arguments.lmax:
            compare(lmax, arguments.rounds, str(Path(folder, "reference.npy")))


if __name__ == "__main__":
    main()
