"""How a campaign's optimal filter converges under steps in depth, and what its tolerance does to the estimates.

`steps` counts the iterations for each preset, with a patch of 7.5% of the sky that has many times the hits of the rest.
`dense` sets the largest step beside a dense solve, whose matrix comes from healpy, with skies that end at lmax.
`tolerance` reconstructs the same skies at several tolerances. `whole` times one solve of a survey of real size.
`memory` gives the solver's peak on the survey that takes the most wavelets.
"""

import argparse
import itertools
import tempfile
import time
from functools import cache
from pathlib import Path
from typing import Any, NamedTuple

import filter_gain
import healpy as hp
import numpy as np
from harness import peak_gigabytes, row, sized
from optimal_filter import octave_error
from scipy import sparse
from scipy.linalg import block_diag, solve

import lenssim
from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.expected import filter_nside
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.estimators.wiener import weighted_sum
from lenssim.simulation import optimal
from lenssim.simulation.chain import build_chain
from lenssim.sky.gaussian import Component, Stream, draw_sky
from lenssim.sphere.alm import pair_spectra
from lenssim.sphere.sizes import buffer_bytes, skies_solved_at_once
from lenssim.sphere.transforms import make_transform
from lenssim.theory.instrument import PRESETS

TINY = ["steps --lmax 6", "dense --lmax 6", "tolerance --lmax 12", "whole --lmax 8", "memory --lmax 8"]
CAMPAIGNS_TOLERANCE = optimal.TOLERANCE


def survey(folder: Path, preset: str, step: float, lmax: int, *, masked: bool, **experiment: Any) -> lenssim.Campaign:
    """The mask is a wavy galactic cut that leaves 75%, and runs through the deep patch's side."""
    nside = 2 ** int(np.ceil(np.log2(lmax / 2)))
    x, y, z = hp.pix2vec(nside, np.arange(12 * nside**2))
    hp.write_map(folder / "hits.fits", np.where(0.6 * x + 0.8 * z > 0.85, step, 1.0), dtype="f4", overwrite=True)
    hp.write_map(
        folder / "mask.fits", 1.0 * (abs(z) > 0.25 + 0.2 * x + 0.05 * np.sin(9 * y)), dtype="f4", overwrite=True
    )
    experiment |= {"preset": preset, "depth": {"file": folder / "hits.fits", "kind": "hits"}}
    return lenssim.Campaign(
        experiment=experiment | ({"mask": folder / "mask.fits"} if masked else {}),
        sky={"lensing": "exact"},
        reconstruction={"lmax": lmax, "filter": "optimal", "estimators": ["TT", "EB", "GMV"]},
    )


class Solved(NamedTuple):
    """One Gaussian sky's problem, and its solution by a campaign's solver, with the time that this took."""

    maps: FloatArray
    signal: lenssim.Spectra
    weights: list[FloatArray]
    solution: ComplexArray
    iterations: int
    seconds: float


def solved(campaign: lenssim.Campaign, tolerance: float = CAMPAIGNS_TOLERANCE) -> Solved:
    fixed = make_fixed(Plan(campaign))
    pixels = optimal._Pixels(fixed, filter_nside(fixed), make_transform(fixed.plan.estimator.transform, 1), 1)
    signal, weights, stream = pixels.model.isotropic, pixels._inverse_variances(), Stream(0, 0, Component.CONTROL)
    maps, solver, steps = pixels.observed(draw_sky(stream, signal), stream), pixels.solver, list[float]()
    weighted, start = weighted_sum(maps, weights, signal.lmax, 1)[None], time.process_time()
    (solution,) = solver.solve(weighted, steps.append, remedy="", tolerance=tolerance)
    return Solved(maps, signal, weights, solution, len(steps), time.process_time() - start)


@cache
def _harmonics(nside: int, lmax: int) -> tuple[ComplexArray, FloatArray, FloatArray]:
    """Real modes as coefficients (mode, nalm), and their maps: (mode, T) and (E then B mode, Q then U)."""
    m = hp.Alm.getlm(lmax)[1]
    modes = np.concatenate([np.diag(np.where(m > 0, 0.5**0.5, 1)), 0.5**0.5 * 1j * np.eye(len(m))[m > 0]])
    of_e, of_b = (np.array([hp.alm2map(np.outer(on, x), nside) for x in modes]) for on in ([1, 1, 0], [0, 0, 1]))
    return modes, of_e[:, 0], np.concatenate([of_e[:, 1:], of_b[:, 1:]]).reshape(2 * len(modes), -1)


def dense_errors(found: Solved) -> list[float]:
    """Those of T, E and B in the worst octave, against X = (1 + S Yᵀ N⁻¹ Y)⁻¹ S Yᵀ N⁻¹ d with a free T at l < 2."""
    signal, (t, q, u) = found.signal, found.weights
    modes, of_t, of_p = _harmonics(hp.get_nside(t), signal.lmax)
    of_pixels = np.concatenate([q, u])
    whitened = (of_t * np.sqrt(t, dtype=float), of_p * np.sqrt(of_pixels, dtype=float))
    matrix = block_diag(*(x @ x.T for x in whitened))
    target = np.concatenate([of_t @ (t * found.maps[0]), of_p @ (of_pixels * found.maps[1:].ravel())])
    ell = hp.Alm.getlm(signal.lmax)[0][abs(modes).argmax(axis=1)]
    rows = np.where(ell < 2, 1, signal.tt[ell]), signal.ee[ell], signal.bb[ell], signal.te[ell]
    tt, ee, bb, te = map(sparse.diags, rows)
    covariance = sparse.bmat([[tt, te, None], [te, ee, None], [None, None, bb]], format="csr")
    matrix = covariance @ matrix
    matrix[np.diag_indices(len(target))] += np.concatenate([ell >= 2, np.ones(2 * len(ell))])
    expected = solve(matrix, covariance @ target, overwrite_a=True)
    return [
        octave_error(a[None], b[None]) for a, b in zip(found.solution, expected.reshape(3, -1) @ modes, strict=True)
    ]


def steps(folder: Path, lmax: int, tolerance: float) -> None:
    for preset, step, masked in itertools.product(sized(PRESETS, tiny=["planck"]), (1e2, 1e4), (False, True)):
        found = solved(survey(folder, preset, step, lmax, masked=masked), tolerance)
        row(f"iterations: {preset}, step {step:g}, {'masked' if masked else 'whole'}", [found.iterations], at_most=300)
    found = solved(survey(folder, "okamoto-hu", 1, min(lmax, 32), masked=True, noise_t=0.5), tolerance)
    row(f"iterations: 0.5 µK·arcmin, masked, lmax {min(lmax, 32)}", [found.iterations], at_most=300)


def dense(folder: Path, lmax: int, tolerance: float) -> None:
    for preset, masked in itertools.product(sized(PRESETS, tiny=["planck"]), (False, True)):
        found = solved(survey(folder, preset, 1e4, lmax, masked=masked).with_settings({"sky.lmax": lmax}), tolerance)
        errors = "errors of T {:.0e}, E {:.0e} and B {:.0e}".format(*dense_errors(found))
        row(f"iterations: {preset}, {'masked' if masked else 'whole'} ({errors})", [found.iterations], at_most=300)


def tolerances(name: str, campaign: lenssim.Campaign) -> None:
    """The change of two skies' estimates from those at 1e-6, in the worst estimator and tenth of the range of L."""
    chain, estimates = build_chain(make_fixed(Plan(campaign))), {}
    for optimal.TOLERANCE in (1e-6, 1e-4, CAMPAIGNS_TOLERANCE, 1e-3, 1e-2):
        estimates[optimal.TOLERANCE] = chain.ours(chain.skies([0, 1]), [0, 1]).gradient
    exact = estimates.pop(1e-6)
    power = pair_spectra(exact, exact).mean(axis=0)[:, 2:]

    def worst(spectra: FloatArray) -> float:
        bands = np.array_split(spectra.mean(axis=0)[:, 2:] / power, 10, axis=-1)
        return max(abs(band.mean(axis=-1)).max() for band in bands)

    for tolerance, found in estimates.items():
        rms, bias = (
            worst(pair_spectra(found - exact, found - exact)) ** 0.5,
            worst(pair_spectra(found - exact, found + exact)),
        )
        print(
            f"{name}, tolerance {tolerance:g}: estimates change by {rms:.1e} rms, and their power by {bias:.1e}",
            flush=True,
        )


def solver_peak(campaign: lenssim.Campaign) -> None:
    """Two iterations of a full batch, the last with its check in double precision, use every array of a whole solve."""
    fixed = make_fixed(Plan(campaign))
    transform = make_transform(fixed.plan.estimator.transform, 1, buffer_bytes(fixed.plan.multipoles.lmax))
    pixels = optimal._Pixels(fixed, filter_nside(fixed), transform, 1)
    solver, signal = pixels.solver, pixels.model.isotropic
    count = skies_solved_at_once(signal.lmax)
    skies = np.array([draw_sky(Stream(0, number, Component.CONTROL), signal) for number in range(count)], complex)
    solver.solve(skies, lambda _: None, remedy="", tolerance=1e30, max_iterations=2)
    row(f"peak GB of the filter alone, for {count} skies", [peak_gigabytes()])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("what", choices=["steps", "dense", "tolerance", "whole", "memory"])
    parser.add_argument("--lmax", type=int, help="default: 60, but 2000 for `whole` and 1000 for `memory`")
    parser.add_argument("--tolerance", type=float, default=CAMPAIGNS_TOLERANCE, help="for `steps` and `dense`")
    arguments = parser.parse_args()
    lmax = arguments.lmax or {"whole": 2000, "memory": 1000}.get(arguments.what, 60)
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        if arguments.what == "tolerance":
            tolerances("scale model", filter_gain.survey(folder, 2))
            tolerances("step of 1e4", survey(folder, "simons-observatory", 1e4, lmax, masked=True))
        elif arguments.what == "memory":
            solver_peak(survey(folder, "simons-observatory", 1e4, lmax, masked=True))
        elif arguments.what == "whole":
            found = solved(survey(folder, "planck", 10, lmax, masked=True))
            row(f"processor seconds for one sky alone ({found.iterations} iterations)", [found.seconds])
            row("peak GB, with its maps", [peak_gigabytes()])
        elif arguments.what == "dense":
            dense(folder, lmax, arguments.tolerance)
        else:
            steps(folder, lmax, arguments.tolerance)


if __name__ == "__main__":
    main()
