"""The estimator MAP: beside delensalot, and in a scale model beside its forecast.

peer        one sky of E and B at 1 µK·arcmin, on one thread. delensalot and plancklens must be importable
model       the squared correlation with φ, the lensing B that a template leaves, and the map at 30 µK·arcmin
amplitudes  skies with 0.8 and 1.2 times the lensing power, measured with a fiducial campaign

The scale model has 1 µK·arcmin in polarization before scaling, and its l stands for 24 l.
"""

import argparse
import contextlib
import sys
import tempfile
import time
import warnings
from itertools import pairwise
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import xarray as xr
from harness import describe_machine, in_fresh_process, peak_gigabytes, row, sized
from scipy import stats

import lenssim
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.chain import Chain, build_chain, prepared
from lenssim.sphere.alm import resize_alm
from lenssim.theory.instrument import gaussian_beam
from lenssim.theory.iterated import joint_response, wiener_weight, with_all_of_phi
from lenssim.theory.spectra import from_rows

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from skies import scale_model
from support import random_alm, random_sky

TINY = ["peer --lmax 16", "model --skies 1", "amplitudes --skies 2"]
OUTSIDE_THE_SHARE = 8  # the first realization that takes one solve, and not three
# The squared correlations that an independent code found on two skies of the scale model.
ON_TWO_SKIES = {"POL": (0.83, 0.68, 0.43, 0.20), "MAP": (0.95, 0.88, 0.70, 0.37)}
DEPTH, BEAM = 1.0, 1.0  # before scaling: µK·arcmin in polarization, and arcmin
PEERS_LMAX, PEERS_SKY_LMAX, PEERS_STEPS = 3000, 4500, 15


def survey(scale: int, lmax: int, sky_lmax: int, depth: float = DEPTH) -> lenssim.Campaign:
    """A whole sky of E and B, whose l stands for `scale` times l."""
    unlensed, lensed = scale_model(scale, sky_lmax)
    return lenssim.Campaign(
        spectra={"unlensed": unlensed, "lensed": lensed},
        experiment={"noise_t": scale * depth / 2**0.5, "noise_p": scale * depth, "beam_fwhm": scale * BEAM},
        sky={"lensing": "exact", "lmax": sky_lmax},
        reconstruction={"lmax": lmax, "estimators": ["MAP"], "iterate": "POL", "response": "lensed"},
    )


def _chain(lmax: int, depth: float = DEPTH) -> Chain:
    scale = PEERS_LMAX // lmax
    return build_chain(Fixed(prepared(Plan(survey(scale, lmax, PEERS_SKY_LMAX // scale, depth)))))


def ours(lmax: int, depth: float, folder: str) -> dict[str, float]:
    """Processor seconds from an observed sky to its map, and the peak memory. The files are for the peer."""
    chain = _chain(lmax, depth)
    fixed, skies = chain.fixed, chain.through_filter(chain.data([0]))
    chain.ours(skies.filtered, [0])  # loads the compiled code
    start = time.process_time()
    estimate = chain.our_estimates(skies, [0]).gradient[0, 0]
    seconds = time.process_time() - start
    used, rest = with_all_of_phi(fixed.plan.multipoles, fixed.plan.sky.lmax_phi), from_rows(fixed.cl_noise)
    quadratic = chain.ours(skies.filtered, [0]).gradient[0, 0].astype(complex)
    np.savez(
        Path(folder, "sky.npz"),
        sky=skies.observed[0, 1:].astype(complex),
        ours=hp.almxfl(estimate.astype(complex), wiener_weight(fixed.cl_potential, fixed.variance[0])),
        start=resize_alm(
            hp.almxfl(quadratic, wiener_weight(fixed.cl_potential, fixed.normalization[0])), used.lmax_phi
        ),
        response=joint_response(from_rows(fixed.cl_unlensed), rest, used, "POL"),
        e_filter=np.nan_to_num((fixed.cl_total - fixed.cl_noise)[1] / fixed.cl_total[1].clip(1e-30)),
        ee=fixed.cl_unlensed[1],
        pp=fixed.cl_potential,
    )
    return {"seconds": seconds, "gigabytes": peak_gigabytes()}


def delensalot(lmax: int, depth: float, folder: str) -> dict[str, float]:
    """The same for its iterator, with its defaults for a whole sky. It is given its start and its response for free."""
    import lenspyx
    from delensalot.core.cg import cd_solve
    from delensalot.core.iterator import cs_iterator, steps
    from delensalot.core.opfilt.MAP_opfilt_iso_p import alm_filter_nlev_wl
    from lenspyx.remapping.deflection_029 import deflection

    given = dict(np.load(Path(folder, "sky.npz")))
    lmax_sky, lmax_phi = len(given["ee"]) - 1, len(given["response"]) - 1
    scale = PEERS_LMAX // lmax
    beam = gaussian_beam(scale * BEAM, lmax) * (np.arange(lmax + 1) >= 2)
    grid, nothing = lenspyx.get_geom(("thingauss", {"lmax": lmax_sky, "smax": 3})), 0 * given["start"]
    start = time.process_time()
    lens = deflection(grid, nothing, lmax_phi, numthreads=1, epsilon=1e-7)
    iterator = cs_iterator.iterator_cstmf(
        lib_dir=str(Path(folder, "delensalot")),
        h="p",
        lm_max_dlm=(lmax_phi, lmax_phi),
        dat_maps=np.array([hp.almxfl(alm, beam) for alm in given["sky"]]),
        plm0=given["start"],
        mf0=nothing,
        pp_h0=given["response"],
        cpp_prior=given["pp"],
        cls_filt={"ee": given["ee"]},
        ninv_filt=alm_filter_nlev_wl(scale * depth, lens, beam, (lmax_sky, lmax_sky), (lmax, lmax)),
        k_geom=grid,
        chain_descr=[[0, ["diag_cl"], lmax_sky, 2048, np.inf, 1e-5, cd_solve.tr_cg, cd_solve.cache_mem()]],
        stepper=steps.harmonicbump(lmax_phi, lmax_phi, xa=400, xb=1500, a=0.5, b=0.499),
        wflm0=lambda: resize_alm(hp.almxfl(given["sky"][0], given["e_filter"]), lmax_sky),
    )
    for step in range(PEERS_STEPS + 1):
        iterator.iterate(step, "p")
    seconds = time.process_time() - start
    np.save(Path(folder, "theirs.npy"), iterator.get_hlm(PEERS_STEPS, "p"))
    return {"seconds": seconds, "gigabytes": peak_gigabytes()}


def in_bands(spectrum: FloatArray, edges: Any) -> FloatArray:
    """The sum over the modes of each band of a spectrum of φ, as that of κ."""
    ell = np.arange(spectrum.shape[-1], dtype=float)
    weighted = (2 * ell + 1) * (ell * (ell + 1)) ** 2 * spectrum
    return np.stack([weighted[..., low:high].sum(axis=-1) for low, high in pairwise(edges)], axis=-1)


def differences(found: ComplexArray, expected: ComplexArray, edges: Any) -> FloatArray:
    """The rms difference of two maps in each band, over the second's rms."""
    return np.sqrt(in_bands(hp.alm2cl(found - expected), edges) / in_bands(hp.alm2cl(expected), edges))


def peer(options: argparse.Namespace, folder: Path) -> None:
    lmax = options.lmax
    found = in_fresh_process(ours, lmax=lmax, depth=options.depth, folder=str(folder))
    row(f"lmax {lmax}: seconds for a sky", [found["seconds"]])
    row("  peak GB", [found["gigabytes"]], at_most=4)
    if options.delensalot:
        theirs = in_fresh_process(delensalot, lmax=lmax, depth=options.depth, folder=str(folder))
        row(f"delensalot: seconds for {PEERS_STEPS} steps", [theirs["seconds"]])
        row("times as fast", [theirs["seconds"] / found["seconds"]], at_least=5 if options.depth == DEPTH else None)
        edges = [2, *(lmax * percent // 100 for percent in (2, 5, 10, 20, 40, 70)), lmax + 1]
        maps = np.load(folder / "sky.npz")["ours"], resize_alm(np.load(folder / "theirs.npy"), lmax)
        for (low, high), difference in zip(pairwise(edges), differences(*maps, edges), strict=True):
            row(f"  L = {low} to {high - 1}: per cent by which the maps differ", [100 * difference], at_most=1)
        quadratic = resize_alm(np.load(folder / "sky.npz")["start"], lmax)
        for name, found_map in zip(("ours", "delensalot's"), maps, strict=True):
            apart = differences(found_map, quadratic, [2, lmax + 1])
            row(f"per cent by which {name} differs from the Wiener-filtered POL", list(100 * apart))


def simulated(campaign: lenssim.Campaign, **settings: Any) -> xr.Dataset:
    changed = campaign.with_settings({key.replace("__", "."): value for key, value in settings.items()})
    return lenssim.simulate(changed).compute(scheduler="synchronous")


def scale_model_by_24(**options: float) -> lenssim.Campaign:
    return survey(24, *sized((96, 128), tiny=(16, 20)), **options).with_settings({"first": OUTSIDE_THE_SHARE})


def removed_by_template(name: str, skies: int) -> tuple[FloatArray, float]:
    """The share of the lensing B up to l = 12 that an estimator's template removes: on each sky, and in theory."""
    template = {"delensing": {"lmax": 12, "tracers": [name]}, "reconstruction__lmin_b": 13}
    dataset = simulated(scale_model_by_24(), realizations=skies, reconstruction__estimators=["POL", "MAP"], **template)
    modes = 2 * np.arange(13) + 1
    found, expected = (
        (2 * dataset[f"cl_template_cross{kind}"] - dataset[f"cl_template{kind}"]).values @ modes
        for kind in ("", "_expected")
    )
    lensing = (
        dataset["cl_cmb"].sel(spectrum="BB")[:, :13].values - dataset["cl_noise"].sel(spectrum="BB")[:13].values
    ) @ modes
    return found / lensing.mean(), float(expected / (dataset["cl_lensing_b"].values @ modes))


def model(options: argparse.Namespace, folder: Path) -> None:
    both = {"realizations": options.skies, "reconstruction__estimators": ["POL", "MAP"]}
    dataset = simulated(scale_model_by_24(), **both)
    edges, mean = sized([8, 16, 28, 44, 64], tiny=[2, 4, 6, 8, 10]), dataset.mean("realization")
    print("Squared correlation with φ, as the mean over each band's modes: found, and by the forecast")
    fixed, modes = Fixed(dataset), 2 * dataset["L"].values + 1
    for index, name in enumerate(fixed.names):
        power = mean["cl_lensed"].values[index, index] * mean["cl_input"].values
        squares = (
            mean["cl_cross"].values[index] ** 2 * inverse(power),
            wiener_weight(fixed.cl_potential, fixed.variance[index]),
        )
        for (low, high), known in zip(pairwise(edges), ON_TWO_SKIES[name], strict=True):
            found, forecast = (np.average(each[low:high], weights=modes[low:high]) for each in squares)
            row(
                f"  {name}, L = {low} to {high - 1}: forecast {forecast:.3f}, found",
                [found],
                at_least=known - 0.03,
                at_most=known + 0.03,
            )

    removed = {name: removed_by_template(name, options.skies) for name in ("POL", "MAP")}
    for name, (samples, forecast) in removed.items():
        print(f"{name}'s template removes {samples.mean():.3f} of the lensing B, and by the forecast {forecast:.3f}")
    gain = (removed["MAP"][0] - removed["POL"][0]) / (removed["MAP"][1] - removed["POL"][1])
    row(f"MAP's gain over the forecast's, ± {stats.sem(gain):.2f}", [gain.mean()], at_least=0.9, at_most=1.1)

    dataset = simulated(scale_model_by_24(depth=30), **both | {"realizations": 1, "output__alms": True})
    fixed = Fixed(dataset)
    maps = [
        hp.almxfl(alm.astype(complex), wiener_weight(fixed.cl_potential, noise))
        for alm, noise in zip(dataset["alm_estimate"][0].values, fixed.variance, strict=True)
    ]
    print(f"At 30 µK·arcmin, MAP and Wiener-filtered POL differ by {differences(*maps, [2, edges[-1]]).item():.1%} rms")
    between, of_first, of_second = (in_bands(hp.alm2cl(*pair), [2, edges[-1]]) for pair in (maps, maps[:1], maps[1:]))
    row("  their correlation", list(between / np.sqrt(of_first * of_second)), at_least=0.98)


def amplitudes(options: argparse.Namespace, folder: Path) -> None:
    """lenspyx lenses each sky with the three amplitudes, so the differences have little scatter."""
    from lenspyx import lensing

    campaign = scale_model_by_24().with_settings({"first": 0, "realizations": sized(48, tiny=6)})
    dataset, unlensed = simulated(campaign), campaign.spectra.unlensed.data
    lmax, band, experiment = campaign.reconstruction.lmax, campaign.sky.lmax, campaign.experiment
    ell, found, errors = np.arange(band + 1), {0.8: list[float](), 1.0: [], 1.2: []}, []
    for seed in range(options.skies):
        rng = np.random.default_rng(seed)
        sky, phi = list(random_sky(rng, band, unlensed)), random_alm(rng, band, unlensed.pp)
        depths = np.radians(np.array([experiment.noise_t, experiment.noise_p, experiment.noise_p]) / 60)
        noise = np.array([random_alm(rng, lmax, np.full(lmax + 1, depth**2)) for depth in depths])
        for power, samples in found.items():
            deflection = hp.almxfl(phi, np.sqrt(power * ell * (ell + 1)))
            with contextlib.redirect_stdout(None):  # it remarks on the scale model's large deflections
                maps = lensing.alm2lenmap(sky, deflection, geometry=("healpix", {"nside": 2 * band}), nthreads=1)
            seen = [hp.almxfl(alm, gaussian_beam(experiment.beam_fwhm, lmax)) for alm in hp.map2alm(maps, lmax, iter=0)]
            result = lenssim.measure(
                dataset, seen + noise, units="uK", bands=sized([4, 16, 28, 44, 64], tiny=[2, 8]), progress=False
            )
            samples.append(result["amplitude"].item())
            errors.append(result["amplitude_error"].item())
    sigma = float(np.mean(errors))
    print(f"One sky's error is {sigma:.3f}, and the fiducial skies scatter by {np.std(found[1.0], ddof=1):.3f}")
    for power, samples in found.items():
        changes = np.subtract(samples, found[1.0])
        print(f"{power}: {np.mean(samples):.3f}, or the fiducial {changes.mean():+.4f} ± {stats.sem(changes):.4f}")
        row("  bias over one sky's error", [abs(np.mean(samples) - power) / sigma], at_most=1 / 3)


def main() -> None:
    parts = {part.__name__: part for part in (peer, model, amplitudes)}
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--lmax", type=int, default=1000, help="of the sky that the peer gets")
    parser.add_argument("--depth", type=float, default=DEPTH, help="its noise before scaling, in µK·arcmin")
    parser.add_argument("--delensalot", action="store_true", help="without it, the peer is left out")
    parser.add_argument("--skies", type=int, default=32, help="of the scale model")
    options = parser.parse_args()
    warnings.simplefilter("ignore", lenssim.LenssimWarning)
    describe_machine()
    with tempfile.TemporaryDirectory() as folder:
        parts[options.part](options, Path(folder))


if __name__ == "__main__":
    main()
