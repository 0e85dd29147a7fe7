"""A survey realization beside the same skies and estimates by lenspyx and healpy, on one thread.

    python benchmarks/real_skies.py [--lenspyx CHECKOUT]

A realization lenses three skies exactly by two potentials, smooths them by the beam, masks them, and takes six
estimates of GMV. Our time is that of a campaign's whole block. The peers' is added up from their parts, each timed
once. They compute a deflection once for the two skies that share it, and pay nothing for draws, noise, filters,
normalization or spectra.

The errors are those of such a sky, against lenspyx in double precision on rings too fine to alias. The peers get the
coarsest of `NSIDES` that is as accurate as we are.
lenspyx's estimators are in its repository (carronj/lenspyx) and not in its wheel, hence the checkout. Without it,
only the skies are timed for the peers.
"""

import argparse
import tempfile
import time
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from estimators import lenspyx_seconds
from harness import describe_machine, in_fresh_process, in_rounds, peak_gigabytes, ratios, row, sized

import lenssim
from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.estimators.reconstructor import Estimates
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import Chain, OurEstimator, build_chain, prepared
from lenssim.sky.gaussian import Component, Stream, draw_potential, draw_sky
from lenssim.sky.survey import Survey, survey_grid
from lenssim.sphere.alm import alm_lmax, per_mode
from lenssim.sphere.grid import Grid, remapping_grid
from lenssim.sphere.transforms import make_transform
from lenssim.theory.cuts import Cut
from lenssim.theory.instrument import PRESETS, Footprint, gaussian_beam

TINY = ["--lmax 32 --rounds 1 --block 1 --tilted"]
# A campaign's defaults: how far beyond lmax its skies are drawn and lensed.
SKY_MARGIN, LEAKAGE_MARGIN = sized((500, 128), tiny=(32, 16))
POTENTIALS, SKIES, ESTIMATES = 2, 3, 6  # of one realization
LATITUDE, TAPER = 20, 10
# Resolutions that suit the FFT, in units of the power of 2 just above lmax.
NSIDES = (5 / 8, 3 / 4, 25 / 32, 27 / 32, 15 / 16, 1)


def _draw(lmax: int, number: int) -> tuple[ComplexArray, ComplexArray]:
    spectra = lenssim.read_spectra("planck-2018").up_to(lmax + SKY_MARGIN)
    sky = draw_sky(Stream(0, number, Component.CMB), spectra, "single")
    return sky, draw_potential(Stream(0, number, Component.POTENTIAL), spectra.pp, "single")


def _mask(theta: FloatArray) -> FloatArray:
    """Zero near the equator. It is smooth, so that every grid sees the same mask."""
    return np.sin(np.pi / 2 * np.clip((np.abs(90 - np.degrees(theta)) - LATITUDE) / TAPER, 0, 1)) ** 2


def _healpix_mask(nside: int) -> FloatArray:
    return _mask(hp.pix2ang(nside, np.arange(12 * nside**2))[0])


def _mask_on_rings(grid: Any) -> FloatArray:
    """On a geometry of lenspyx."""
    order = np.argsort(grid.ofs)
    return np.repeat(_mask(grid.theta[order]), grid.nph[order].astype(int))


def _beam(lmax: int) -> FloatArray:
    return gaussian_beam(PRESETS["planck"].beam_fwhm, lmax)


def _times(sky: ComplexArray, factor: FloatArray) -> ComplexArray:
    return sky * per_mode(factor, sky)


def _analysed(grid: Any, maps: Sequence[FloatArray], lmax: int) -> ComplexArray:
    """T, E, B from T, Q, U on a geometry of lenspyx."""
    parts = ((0, maps[:1]), (2, maps[1:]))
    return np.concatenate([grid.adjoint_synthesis(np.array(x), spin, lmax, lmax, 1) for spin, x in parts])


def _masked_on_rings(grid: Any, mask: FloatArray, sky: ComplexArray, lmax: int) -> ComplexArray:
    band, parts = alm_lmax(sky), ((0, sky[:1]), (2, sky[1:]))
    return _analysed(grid, mask * np.concatenate([grid.synthesis(x, spin, band, band, 1) for spin, x in parts]), lmax)


def _deflection(phi: ComplexArray) -> ComplexArray:
    ell = np.arange(alm_lmax(phi) + 1.0)
    return hp.almxfl(phi, np.sqrt(ell * (ell + 1)))


def reference(lmax: int, path: str) -> None:
    import lenspyx  # here, so that a checkout can take its place in another process

    sky, phi = (x.astype(complex) for x in _draw(lmax, 0))
    rings = ("gl", {"lmax": (3 * (lmax + SKY_MARGIN) + lmax) // 2 + 200})
    maps = lenspyx.alm2lenmap(sky[:2], _deflection(phi), geometry=rings, epsilon=1e-10, nthreads=1)
    grid, band = lenspyx.get_geom(rings), lmax + LEAKAGE_MARGIN
    smoothed = _times(_analysed(grid, maps, band), _beam(band))
    np.save(path, _times(_masked_on_rings(grid, _mask_on_rings(grid), smoothed, lmax), 1 / _beam(lmax)))


def _error(found: ComplexArray, path: str) -> float:
    """The rms over l of the relative error, in the worst of T, E and B."""
    pairs = zip(found, np.load(path), strict=True)
    return max(np.sqrt(np.mean(hp.alm2cl(a - b)[2:] / hp.alm2cl(b)[2:])) for a, b in pairs)


def our_error(lmax: int, path: str) -> float:
    """A sky's result does not depend on its batch, so one sky will do."""
    (sky, phi), transform, band = _draw(lmax, 0), make_transform("batched", 1), lmax + LEAKAGE_MARGIN
    survey = Survey(Footprint(_healpix_mask(sized(1024, tiny=32))), np.array([_beam(band)] * 3), Cut(lmax), transform)
    return _error(survey(transform.remap(sky[None], phi[None], band))[0], path)


@dataclass(frozen=True)
class _TimedEstimator(OurEstimator):
    seconds: list[float]

    def on_pairs(self, *arguments: Any) -> Estimates:
        start = time.process_time()
        estimates = super().on_pairs(*arguments)
        self.seconds.append(time.process_time() - start)
        return estimates


def _chain(lmax: int, mask: Any) -> Chain:
    campaign = lenssim.Campaign(
        experiment={"preset": "planck", "mask": mask},
        sky={"lensing": "exact"},
        reconstruction={"lmax": lmax, "estimators": ["GMV"], "transform": "batched"},
    )
    return build_chain(Fixed(prepared(Plan(campaign))))


def ours(lmax: int, mask: Any, block: int) -> dict[str, float]:
    """Processor seconds for each realization of a block, those of them in the estimator, and the peak memory."""
    measure_block(_chain(32, {"latitude": LATITUDE}), [0])  # loads the compiled code
    chain = _chain(lmax, mask)
    estimator = _TimedEstimator(chain.fixed, chain.ours.transform, [])
    start = time.process_time()
    measure_block(replace(chain, estimator=estimator), range(block))
    seconds = time.process_time() - start
    return {"seconds": seconds / block, "estimates": sum(estimator.seconds) / block, "gigabytes": peak_gigabytes()}


def peers(lmax: int, path: str | None, nside: int | None) -> dict[str, float]:
    """Processor seconds for a realization's skies, and their error. Without `nside`, on rings like ours.

    This is `lenspyx.alm2lenmap` in its parts: in single precision, its fastest, and without B modes, which are zero.
    """
    import lenspyx
    from lenspyx.cachers import cacher_mem
    from lenspyx.remapping.deflection_029 import deflection

    def thinned(ours: Grid) -> Any:
        return lenspyx.get_geom(("thingauss", {"lmax": len(ours.theta) - 1, "smax": 2}))

    (sky, phi), band = _draw(lmax, 0), lmax + LEAKAGE_MARGIN
    if nside:
        grid, mask = lenspyx.get_geom(("healpix", {"nside": nside})), _healpix_mask(nside)
    else:
        grid = thinned(remapping_grid(lmax + SKY_MARGIN, lmax + SKY_MARGIN, band, order=1))
        mask = _mask_on_rings(mask_grid := thinned(survey_grid(band, lmax))).astype("f4")
    start = time.process_time()
    lens = deflection(grid, _deflection(phi), None, epsilon=1e-5, numthreads=1, cacher=cacher_mem(safe=False))
    lens._get_ptg()
    deflected = time.process_time()
    maps = [*lens.gclm2lenmap(sky[:1], None, 0, False), *lens.gclm2lenmap(sky[1:2], None, 2, False)]
    smoothed = _times(hp.map2alm(maps, lmax=band, iter=0) if nside else _analysed(grid, maps, band), _beam(band))
    lensed = time.process_time()
    if nside:
        found = hp.map2alm(mask * hp.alm2map(smoothed, nside), lmax=lmax, iter=0)
    else:
        found = _masked_on_rings(mask_grid, mask, smoothed, lmax)
    parts = {"deflection": deflected - start, "lensing": lensed - deflected, "mask": time.process_time() - lensed}
    seconds = POTENTIALS * parts["deflection"] + SKIES * (parts["lensing"] + parts["mask"])
    return parts | {"seconds": seconds, "error": _error(_times(found, 1 / _beam(lmax)), path) if path else np.nan}


def compare(lmax: int, options: argparse.Namespace, folder: Path) -> None:
    path = str(folder / "reference.npy")
    in_fresh_process(reference, lmax=lmax, path=path)
    error, fine = in_fresh_process(our_error, lmax=lmax, path=path), 2 ** int(np.ceil(np.log2(lmax)))
    peer = partial(in_fresh_process, peers, lmax=lmax, path=path)
    block = partial(in_fresh_process, ours, lmax=lmax, block=options.block)
    for nside in (int(share * fine) for share in NSIDES):
        theirs = peer(nside=nside)["error"]
        print(f"lmax {lmax}: the peers' error at nside {nside} is {theirs:.1e}, and ours {error:.1e}", flush=True)
        if theirs <= error:
            break
    grids = {f"with healpy at nside {nside}": nside, "alone, on rings": None}
    contestants = {name: partial(peer, nside=x) for name, x in grids.items()}
    contestants["ours"] = partial(block, mask={"latitude": LATITUDE, "apodization": TAPER})
    if options.lenspyx:
        contestants["GMV"] = partial(in_fresh_process, lenspyx_seconds, lmax=lmax, checkout=options.lenspyx)
    results = in_rounds(contestants, options.rounds)

    def of(name: str, quantity: str) -> FloatArray:
        return np.array([result[quantity] for result in results[name]])

    print(f"lmax {lmax}, in blocks of {options.block}")
    seconds = of("ours", "seconds")
    row(f"  lenssim: seconds for a realization (error {error:.1e})", list(seconds))
    row("    of those, for its estimates", list(of("ours", "estimates")))
    row("    peak GB", list(of("ours", "gigabytes")))
    for name in grids:
        row(f"  lenspyx {name}: seconds for the skies (error {of(name, 'error')[0]:.1e})", list(of(name, "seconds")))
    if options.lenspyx:
        their_estimates = ESTIMATES * np.array(results["GMV"])
        row("  lenspyx: seconds for its estimates", list(their_estimates))
        for name in grids:
            speed = ratios(list(of(name, "seconds") + their_estimates), list(seconds))
            row(f"  a realization: times as fast as lenspyx {name}", speed, at_least=7 if grids[name] else 4.5)
    if options.tilted:
        x, _, z = hp.pix2vec(256, np.arange(12 * 256**2))
        hp.write_map(mask := folder / "tilted.fits", _mask(np.arccos(0.75**0.5 * x + 0.5 * z)), overwrite=True)
        row("  lenssim: seconds with the mask tilted by 60°", [block(mask=str(mask))["seconds"]])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--lenspyx", metavar="FOLDER", default="", help="without it, that comparison is left out")
    parser.add_argument("--lmax", type=int, nargs="*", default=[1000, 2000])
    parser.add_argument("--rounds", type=int, default=3)
    parser.add_argument("--block", type=int, default=8, help="realizations in our block; 8 is a campaign's default")
    parser.add_argument("--tilted", action="store_true", help="also time us with a mask that spares hardly any ring")
    options = parser.parse_args()
    if options.lenspyx and not Path(options.lenspyx, "lenspyx", "qest").is_dir():
        parser.error(f"{options.lenspyx} has no folder lenspyx/qest. Give the top of a checkout of carronj/lenspyx.")
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        for lmax in options.lmax:
            compare(lmax, options, Path(folder))


if __name__ == "__main__":
    main()
