"""`wiener_filter` beside diagonally preconditioned conjugate gradients on ducc0, with Planck's noise and a mask.

A whole run of the rival takes hours, so its time is estimated: that of a joint iteration, times the iterations that
temperature alone needs, with the joint solution as its answer. Polarization could only add to their number. They stop
at our error, or at `--patience` times our time, and the ratio is then a lower limit.
Errors are the worst over T, E, B and octaves of l, against a solve to 1e-6.
With `--plancklens`, which must be importable, the rival is its default multigrid, at the least lmax that it takes.
That run and the reference are slow, so `--keep FOLDER` stores them, for later runs on the same machine.
"""

import argparse
import os
import tempfile
import time
from pathlib import Path

import ducc0
import healpy as hp
import numpy as np
from harness import describe_machine, in_fresh_process, peak_gigabytes, row

import lenssim
from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sky.gaussian import Component, Stream, cholesky_factor, draw_sky
from lenssim.sphere.alm import mixed
from lenssim.theory.instrument import ARCMIN, PRESETS, gaussian_beam
from lenssim.theory.spectra import field_covariance

TINY = ["--lmax 16 --patience 1"]
BATCH, HOLES, TOLERANCE = 4, 1500, 1e-3


def _survey(lmax: int, count: int) -> tuple[FloatArray, lenssim.Spectra, FloatArray, FloatArray]:
    """A wavy galactic cut that leaves 73%, holes of 9′ to 36′, and hits that rise sevenfold to the ecliptic poles."""
    nside, rng, planck = 2 ** int(np.ceil(np.log2(lmax / 2))), np.random.default_rng(0), PRESETS["planck"]
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    mask = np.abs(z) > 0.25 + 0.1 * x + 0.05 * np.sin(9 * y)
    for centre in rng.normal(size=(HOLES, 3)):
        mask[hp.query_disc(nside, centre / np.linalg.norm(centre), ARCMIN * rng.choice([9, 12, 18, 36]))] = False
    hits = (1.02 - (0.87 * y + 0.5 * z) ** 2 / 1.0069) ** -0.5
    depth = np.array([planck.noise_t, planck.noise_p, planck.noise_p])[:, None] * ARCMIN
    variance = depth**2 * hits.mean() / hits / hp.nside2pixarea(nside)
    signal, beam = lenssim.read_spectra("planck-2018", kind="lensed").up_to(lmax), gaussian_beam(planck.beam_fwhm, lmax)
    maps = np.empty((count, 3, len(x)), np.float32)
    for number, sky in enumerate(maps):
        alm = draw_sky(Stream(0, number, Component.CMB), signal) * beam[hp.Alm.getlm(lmax)[0]]
        sky[:] = hp.alm2map(alm, nside) + np.sqrt(variance) * rng.normal(size=sky.shape)
    return maps, signal, mask / variance, beam


def octave_error(found: ComplexArray, expected: ComplexArray) -> float:
    ell = hp.Alm.getlm(hp.Alm.getlmax(found.shape[-1]))[0]
    octave = np.log2(ell.clip(1)).astype(int)
    sums = [[np.bincount(octave, np.abs(field) ** 2)[1:] for field in sky] for sky in (found - expected, expected)]
    return float(np.sqrt(np.divide(*sums).max()))


def reference(lmax: int, path: str) -> None:
    maps, signal, weights, beam = _survey(lmax, 1)
    np.save(path, lenssim.wiener_filter(maps[0], signal, weights, beam=beam, lmax=lmax, tolerance=1e-6))


def ours(lmax: int, path: str) -> dict[str, float]:
    """The time includes making the preconditioner."""
    (maps, signal, weights, beam), steps = _survey(lmax, BATCH), []
    start = time.process_time()
    found = lenssim.wiener_filter(
        maps, signal, weights, beam=beam, lmax=lmax, tolerance=TOLERANCE, progress=steps.append
    )
    seconds, error = (time.process_time() - start) / BATCH, octave_error(found[0], np.load(path))
    return {"seconds": seconds, "error": error, "iterations": len(steps), "gigabytes": peak_gigabytes()}


def rival(lmax: int, path: str, fields: int, error: float, most: int) -> dict[str, float]:
    """The same unknowns as ours, S^−½ X, in double precision on the map's own pixels."""
    (_, signal, weights, beam), expected, ell = _survey(lmax, 0), np.load(path)[:fields], hp.Alm.getlm(lmax)[0]
    pixels = ducc0.healpix.Healpix_Base(hp.get_nside(weights), "RING").sht_info() | {"lmax": lmax, "nthreads": 1}
    root, prior, weights = cholesky_factor(signal)[:fields, :fields], np.ones(expected.shape), weights[:fields]
    root[..., :2] = root[..., 2:3]
    prior[0, ell < 2], parts = 0, [(0, slice(1)), (2, slice(1, 3))][:fields]
    seen = (root * beam)[..., ell]
    diagonal = 1 / (1 + np.einsum("Xfk,X->fk", seen**2, weights.sum(axis=1) / (4 * np.pi)))

    def apply(y: ComplexArray) -> ComplexArray:
        alm = np.einsum("Xfk,fk->Xk", seen, y)
        for spin, rows in parts:
            maps = ducc0.sht.synthesis(alm=alm[rows], spin=spin, **pixels)
            maps *= weights[rows]
            alm[rows] = ducc0.sht.adjoint_synthesis(map=maps, spin=spin, **pixels)
        return prior * y + np.einsum("Xfk,Xk->fk", seen, alm)

    def dot(a: ComplexArray, b: ComplexArray) -> float:
        return 2 * np.vdot(a, b).real - np.vdot(a[:, : lmax + 1], b[:, : lmax + 1]).real

    residual = apply(np.einsum("kfX,Xk->fk", np.linalg.inv(root.transpose(2, 0, 1))[ell], expected))
    y, direction, spent, iterations, reached = 0 * residual, diagonal * residual, 0.0, 0, np.inf
    energy = dot(residual, direction)
    while reached > error and iterations < most:
        start = time.process_time()
        for _ in range(10):
            image = apply(direction)
            step = energy / dot(direction, image)
            y += step * direction
            residual -= step * image
            correction, last = diagonal * residual, energy
            energy = dot(residual, correction)
            direction = correction + energy / last * direction
        spent, iterations = spent + time.process_time() - start, iterations + 10
        reached = octave_error(np.einsum("Xfk,fk->Xk", root[..., ell], y), expected)
    return {"seconds": spent / iterations, "error": reached, "iterations": iterations}


def multigrid(lmax: int, path: str) -> None:
    """plancklens's `cinv_tp` on one sky, to its own default residual. Its answer and its seconds are saved."""
    os.environ.update(PLANCKLENS_NOMPI="1", USE_PLANCKLENS_MPI="0")
    from plancklens.filt.filt_cinv import cinv_tp

    maps, signal, weights, beam = _survey(lmax, 1)
    cl, nside = {name: getattr(signal, name) for name in ("tt", "te", "ee", "bb")}, hp.get_nside(weights)
    with tempfile.TemporaryDirectory() as folder:
        files = [[str(Path(folder, f"weights_{name}.fits"))] for name in "TP"]
        for (file,), weight in zip(files, weights, strict=False):
            hp.write_map(file, weight)
        start = time.process_time()
        solver = cinv_tp(folder, lmax, nside, cl, beam, files, marge_monopole=True, marge_dipole=True)
        ready = time.process_time()
        filtered = np.array([solver.apply_ivf(maps[0].astype(float))])
        seconds = time.process_time() - ready
    (solution,) = mixed(filtered, field_covariance(signal)[:3, :3])
    np.savez(path, solution=solution, seconds=seconds, set_up=ready - start)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=1000)
    parser.add_argument("--patience", type=float, default=15)
    parser.add_argument("--plancklens", action="store_true")
    parser.add_argument("--keep", type=Path, metavar="FOLDER")
    arguments = parser.parse_args()
    describe_machine()
    lmax = max(arguments.lmax, 1024 * arguments.plancklens)
    with tempfile.TemporaryDirectory() as temporary:
        folder = arguments.keep or Path(temporary)
        folder.mkdir(parents=True, exist_ok=True)
        exact, theirs = folder / f"reference-{lmax}.npy", folder / f"plancklens-{lmax}.npz"
        case = {"lmax": lmax, "path": str(exact)}
        if not exact.exists():
            in_fresh_process(reference, **case)
        we = in_fresh_process(ours, **case)
        row(f"seconds for each sky, lenssim ({we['iterations']} iterations, error {we['error']:.1e})", [we["seconds"]])
        row("our error", [we["error"]], at_most=1e-3)
        row(f"peak GB, batch of {BATCH}", [we["gigabytes"]])
        if arguments.plancklens:
            if not theirs.exists():
                in_fresh_process(multigrid, lmax=lmax, path=str(theirs))
            they = np.load(theirs)
            error, seconds = octave_error(they["solution"], np.load(exact)), float(they["seconds"])
            row(f"seconds, plancklens (error {error:.1e}, set-up {they['set_up']:.0f} s more)", [seconds])
            row("times as fast", [seconds / we["seconds"]], at_least=12)
            return
        each = in_fresh_process(rival, fields=3, error=0, most=10, **case)["seconds"]
        most = int(arguments.patience * we["seconds"] / each)
        they = in_fresh_process(rival, fields=1, error=we["error"], most=most, **case)
    seconds = each * they["iterations"]
    row(f"seconds, diagonal ({they['iterations']} iterations, error {they['error']:.1e})", [seconds])
    limit = " (at least: the rival was stopped)" * (they["error"] > we["error"])
    row(f"times as fast{limit}", [seconds / we["seconds"]], at_least=10)


if __name__ == "__main__":
    main()
