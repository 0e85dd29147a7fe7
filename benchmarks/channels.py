"""A survey with three channels: the cost of a realization, and the measurement of maps that lenssim did not make.

    python benchmarks/channels.py cost [LMAX [ROUNDS]]
    python benchmarks/channels.py maps [ESTIMATOR [SKIES [HELD_OUT [SPLITS]]]]

`cost` sets three channels with two foregrounds beside one map, on one thread, on the default sky and on a survey's.
`maps` measures skies that lenspyx lenses and healpy observes, under a mask. They are a scale model: l stands for 20 l.
"""

import contextlib
import sys
import tempfile
import time
import warnings
from functools import partial
from pathlib import Path

import healpy as hp
import numpy as np
import xarray as xr
from harness import describe_machine, in_rounds, ratios, row, sized
from scipy import stats

import lenssim
from lenssim.analysis.measurement import MapMeasurement
from lenssim.analysis.sky_powers import MapRequest
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.execution.remaking import remaker_for
from lenssim.files.sky import MapOptions, NamedArray
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import Chain, build_chain, prepared
from lenssim.store.variants import analyses, with_variants

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
import channel_surveys
from skies import scale_model
from support import random_alm, random_sky

TINY = ["cost 32 1", "maps GMV 8 2"]
QUIETER = 4  # than the tests' survey, which leaves 2 µK·arcmin at 90 GHz before scaling
CHANNELS = {
    "f090": {"frequency": 93, "noise_t": 8, "beam_fwhm": 2.2},
    "f150": {"frequency": 145, "noise_t": 10, "beam_fwhm": 1.4},
    "f220": {"frequency": 225, "noise_t": 22, "beam_fwhm": 1.0},
}


def seconds_for_a_realization(chain: Chain) -> float:
    count, start = chain.fixed.plan.output.at_once, time.process_time()
    measure_block(chain, range(count))
    return (time.process_time() - start) / count


def cost(folder: Path, lmax: int = 1000, rounds: int = 3) -> None:
    ell, foregrounds = np.arange(2, 2 * lmax + 200), {}
    for name, power in {"tsz": 4 + 0 * ell, "cib": 10 * (ell / 3000) ** 0.8}.items():
        np.savetxt(folder / f"{name}.txt", np.column_stack([ell, power]))
        foregrounds[name] = {"power": {"file": folder / f"{name}.txt", "scaling": "Dl"}, "law": name}
    hp.write_map(folder / "hits.fits", 10 + 3 * hp.pix2vec(64, np.arange(12 * 64**2))[0], dtype=float)
    hits = {"file": folder / "hits.fits", "kind": "hits"}
    three = {"channels": CHANNELS, "foregrounds": foregrounds, "reconstruction.deproject": ["tsz"]}
    survey = {"sky.lensing": "exact", "experiment.mask": {"latitude": 32}, "experiment.depth": hits}
    for sky, settings in {"the default sky": {}, "a survey's sky": survey}.items():
        one = lenssim.Campaign(reconstruction={"lmax": lmax}).with_settings(settings)
        campaigns = {"one map": one, "three channels": one.with_settings(three)}
        if settings:
            campaigns["own depth maps"] = one.with_settings(three | {"channels.f090.depth": hits})
        chains = {name: build_chain(Fixed(prepared(Plan(each)))) for name, each in campaigns.items()}
        for chain in chains.values():
            measure_block(chain, range(1))  # loads the compiled code, and prepares what a worker keeps
        seconds = in_rounds({name: partial(seconds_for_a_realization, x) for name, x in chains.items()}, rounds)
        row(f"{sky}: seconds with one map", of_one := seconds.pop("one map"))
        for name, found in seconds.items():
            row(f"{sky}: {name} over one map", ratios(found, of_one), at_most=1.3 if name == "three channels" else None)


def outside_maps(seed: int, unlensed: lenssim.Spectra, nside: int, splits: int) -> dict[str, np.ndarray]:
    """By channel, the splits of one sky, (split, T Q U, pixel). No code of lenssim makes them."""
    from lenspyx import lensing

    rng, band = np.random.default_rng([39, seed]), unlensed.lmax
    ell = np.arange(band + 1)
    deflection = hp.almxfl(random_alm(rng, band, unlensed.pp), np.sqrt(ell * (ell + 1)))
    geometry = ("healpix", {"nside": 2 * nside})
    with contextlib.redirect_stdout(None):  # it remarks on the scale model's large deflections
        lensed = lensing.alm2lenmap(list(random_sky(rng, band, unlensed)), deflection, geometry=geometry, nthreads=1)
    observed = channel_surveys.observed(rng, hp.map2alm(lensed, band, iter=1), splits=splits, quieter=QUIETER)
    return {name: np.array([hp.alm2map(split, nside) for split in each]) for name, each in observed.items()}


def maps(folder: Path, estimator: str = "GMV", skies: int = 128, held_out: int = 100, splits: int = 0) -> None:
    lmax, band, nside = sized((64, 96, 64), tiny=(16, 24, 16))
    unlensed, lensed = scale_model(20, band)
    nulls = {"f090-f150": {"f090": 1, "f150": -1}, "f150-f220": {"f150": 1, "f220": -1}}
    campaign = channel_surveys.survey(
        folder,
        skies,
        lmax,
        quieter=QUIETER,
        spectra={"unlensed": unlensed, "lensed": lensed},
        sky={"lensing": "exact", "lmax": band},
        experiment={"mask": {"latitude": 12, "apodization": 20}, "splits": splits or None},
        reconstruction__estimators=[estimator],
        reconstruction__lmin=8,
        nulls={name: {"weights": weights} for name, weights in nulls.items()},
        variants={"only090": {"reconstruction.channels": ["f090"]}, "no_tsz": {"reconstruction.deproject": ["tsz"]}},
    )
    lazy = analyses(lenssim.simulate(campaign))
    dataset = with_variants({name: each.compute(scheduler="synchronous") for name, each in lazy.items()})

    def measured(given: dict[str, np.ndarray]) -> xr.Dataset:
        sky = {name: NamedArray(name, each.mean(axis=0)) for name, each in given.items()}
        of_splits = [{name: NamedArray(name, each[split]) for name, each in given.items()} for split in range(splits)]
        request = MapRequest(sky, MapOptions("uK"), [2, lmax // 4, lmax // 2, lmax], splits=of_splits)
        with remaker_for(dataset, folder / "work", progress=False) as remaker, warnings.catch_warnings(action="ignore"):
            return MapMeasurement(dataset, request, remaker).dataset()

    sound, faulty = [], []
    for seed in range(held_out):
        given = outside_maps(seed, unlensed, nside, splits or 1)
        sound.append(measured(given))
        if seed < 10:
            failed = measured(given | {"f090": 1.03 * given["f090"]})["failed"]
            faulty.append(failed[failed["test"].str.startswith("f090-f150")].values)
    for variant in sound[0]["variant"].values:
        amplitudes = [result["amplitude"].sel(variant=variant).item() for result in sound]
        error = np.std(amplitudes, ddof=1) * np.sqrt(1 / held_out + 1 / skies)  # the store's corrections scatter too
        what = f"{variant}: the mean amplitude is {np.mean(amplitudes):.3f} ± {error:.3f}; standard errors from 1"
        row(what, [abs(np.mean(amplitudes) - 1) / error], at_most=3)
    for test in sound[0]["test"].values:
        ptes = [result["pte"].sel(test=test).item() for result in sound]
        row(f"{test}: the chance that uniform PTEs look less so", [stats.kstest(ptes, "uniform").pvalue], at_least=0.01)
    row("share of sound skies with a failed test", [np.mean([result["failed"].any() for result in sound])])
    row("with 3% more gain at 90 GHz, share of skies whose null fails", [np.any(faulty, axis=1).mean()], at_least=1)
    row("  and whose test on all fields does", [np.mean(faulty, axis=0)[0]])


if __name__ == "__main__":
    describe_machine()
    with tempfile.TemporaryDirectory() as temporary:
        {"cost": cost, "maps": maps}[sys.argv[1]](
            Path(temporary), *(int(x) if x.isdigit() else x for x in sys.argv[2:])
        )
