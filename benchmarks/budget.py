"""The bias budget against its oracles and against maps that healpy spoils, and its cost."""

import argparse
import logging
import sys
import tempfile
import time
import warnings
from collections.abc import Callable
from pathlib import Path

import healpy as hp
import numpy as np
from distributed import Client, LocalCluster
from harness import describe_machine, row, sized

import lenssim
from lenssim.add_ons.contaminants.spoiled import Spoiler

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from budgets import (
    against_oracle,
    matrix_contaminants,
    oracle_of,
    pattern,
    scalar_map,
    source_survey,
    survey,
    ten_contaminants,
)
from channel_surveys import chain_of
from support import compute, random_alm, random_sky

TINY = ["matrices --skies 2", "sources --skies 2", "held-out --skies 2", "cost --skies 2"]
ESTIMATORS = ["TT", "EB", "MV"]
# The primary, secondary and trispectrum biases in per cent that sums over multipoles give for the sources below.
EXPECTED = {
    ("plain", "TT"): (-3.66, -0.47, 0.603),
    ("hardened", "TT"): (0, -0.56, 0),
    ("plain", "SHEAR"): (0.60, -0.82, 0.027),
}


def in_per_cent(samples: np.ndarray) -> str:
    return f"{100 * samples.mean():+.3f} ± {100 * samples.std(ddof=1) / len(samples) ** 0.5:.3f}"


def scale_model_by_20(realizations: int, **settings: object) -> lenssim.Campaign:
    sizes = sized({"lmax": 96, "sky_lmax": 128}, tiny={"lmax": 16, "sky_lmax": 24})
    return survey(
        realizations, scale=20, **sizes, reconstruction__lmin=10, reconstruction__estimators=ESTIMATORS, **settings
    )


def matrices(skies: int, folder: Path) -> None:
    """Each error that is a matrix, against sums over 3j symbols."""
    campaign = scale_model_by_20(skies)
    cases = matrix_contaminants(campaign)
    contaminants = {name: settings for name, (settings, _) in cases.items()}
    dataset = compute(campaign.with_settings({"contaminants": contaminants, "budget.realizations": skies}))
    oracle, misses = oracle_of(campaign), []
    print("Shift of the amplitude in %, found | expected (error): with RDN0, and with the fixed N0")
    for name, (_, signs) in cases.items():
        for estimator in ESTIMATORS:
            both = against_oracle(dataset, oracle, name, signs, estimator)
            print(f"{name:<11}{estimator}", *(f"{100 * x:+8.3f} |{100 * y:+8.3f} ({100 * e:.3f})" for x, y, e in both))
            misses += [abs(x - y) / (0.03 * abs(y) + 3 * error) for x, y, error in both if error]
    row("largest difference, over 3% of the shift plus three standard errors", [max(misses)], at_most=1)
    if skies >= 16:
        result = lenssim.budget(dataset, bands=[2, 12, 24, 36, 48]).sel(estimator="MV")
        print(f"MV has σ = {100 * float(result['amplitude_error']):.1f}%. The error of its shift from 16 skies, in %:")
        print((100 * result["shift_error"] * (skies / 16) ** 0.5).to_pandas().round(2).to_dict())


def sources(skies: int, folder: Path) -> None:
    """The three biases of point sources, and what each cure leaves of them."""
    size = {"depth": 9.0 * 30, "density": 30 / 30**2, "bias": 3}
    sizes = sized({"lmax": 100, "sky_lmax": 130, "reconstruction__lmax_phi": 33}, tiny={"lmax": 24, "sky_lmax": 32})
    print("Shift of the amplitude in %: primary, secondary and trispectrum")
    for kind in ("plain", "hardened", "cleaned"):
        chain = chain_of(source_survey(folder, kind, size, skies, scale=30, reconstruction__lmin=17, **sizes))
        fixed, spoiler = chain.fixed, Spoiler(chain)
        batches = fixed.plan.batches(fixed.plan.numbers)
        parts = np.array([each[:, 0] for numbers in batches for each in spoiler.foreground_parts("sources", numbers)])
        L, pp = fixed.L[2:], fixed.cl_input_expected[2:]
        for index, name in enumerate(fixed.names):
            weights = (2 * L + 1) * pp / (pp + fixed.variance[index, 2:]) ** 2
            found = (parts[:, :, index, 2:] @ weights / (weights @ pp)).T
            print(
                f"{kind:<9}{name:<11}",
                *map(in_per_cent, found),
                f"expected {EXPECTED.get((kind, name), (0, '< 0', 0))}",
                sep="   ",
            )
            sigmas = found.mean(axis=1) / (found.std(axis=1, ddof=1) + 1e-9) * skies**0.5
            expected = EXPECTED.get((kind, name), (0,))[0] / 100
            miss = abs(found[0].mean() - expected) / (
                0.05 * abs(expected) + 3 * found[0].std(ddof=1) / skies**0.5 + 1e-6
            )
            row("  miss of the primary bias, over 5% of it plus three standard errors", [miss], at_most=1)
            row("  secondary bias below 0, in standard errors", [-sigmas[1]], at_least=3)


def held_out(skies: int, folder: Path) -> None:
    """Under a mask with a cut and splits: the budget, against `measure` on other skies that healpy has spoiled."""
    nside, bands, rng = sized(64, tiny=16), sized([2, 12, 24, 48], tiny=[2, 8]), np.random.default_rng(1)
    gain = hp.read_map(scalar_map(folder / "gain.fits", pattern(3, 0.04), nside))
    angle = hp.read_map(scalar_map(folder / "angle.fits", pattern(4, 2.0), nside))

    def turned(maps: np.ndarray, degrees: np.ndarray | float) -> np.ndarray:
        polarization = (maps[1] + 1j * maps[2]) * np.exp(2j * np.radians(degrees))
        return np.array([maps[0], polarization.real, polarization.imag])

    cases: dict[str, tuple[dict[str, object], Callable[[np.ndarray, int], np.ndarray], tuple[int, ...]]] = {
        "efficiency": ({"polarization_efficiency": 0.03}, lambda maps, _: maps * [[1], [1.03], [1.03]], (1,)),
        "angle": ({"polarization_angle": 2.0}, lambda maps, sign: turned(maps, 2.0 * sign), (1, -1)),
        "gain_map": ({"gain_map": folder / "gain.fits"}, lambda maps, sign: maps * (1 + sign * gain), (1, -1)),
        "angle_map": ({"angle_map": folder / "angle.fits"}, lambda maps, sign: turned(maps, sign * angle), (1, -1)),
    }
    cases = sized(cases, tiny={"efficiency": cases["efficiency"]})
    count = sized(32, tiny=6)
    ground = {
        "experiment.mask": {"latitude": 20, "apodization": 10},
        "experiment.fourier_cut.m": 2,
        "experiment.splits": 4,
    }
    ground |= {"biases.mean_field": count, "budget.realizations": count, "reconstruction.estimators": ["MV"]}
    campaign = scale_model_by_20(count).with_settings(ground | {"contaminants": {x: y[0] for x, y in cases.items()}})
    dataset = compute(campaign)
    result = lenssim.budget(dataset, bands=bands).sel(estimator="MV")
    unlensed, lmax = campaign.spectra.unlensed.data, campaign.sky.lmax
    depth = campaign.experiment.noise_t * np.array([[1], [2**0.5], [2**0.5]]) / hp.nside2resol(nside, arcmin=True)

    def amplitudes(maps: np.ndarray, noise: np.ndarray) -> np.ndarray:
        """The ordinary amplitude with the fixed N0, and the cross-only one with RDN0, up to a constant."""
        files = [folder / f"map{index}.fits" for index in range(5)]
        for file, own in zip(files, [noise.mean(axis=0), *noise], strict=True):
            hp.write_map(file, maps + own, dtype=float, overwrite=True, column_units="uK_CMB")
        options = {"bands": bands, "work": folder / "work", "progress": False}
        ordinary = lenssim.measure(dataset, files[0], **options)
        cross_only = lenssim.measure(dataset, files[0], splits=files[1:], rdn0=2, **options)
        pairs = (ordinary, "amplitude_weight"), (cross_only, "amplitude_weight_cross_only")
        return np.array([each["band_power"].values[0, 0] @ result[weight].values for each, weight in pairs])

    found: dict[str, list[np.ndarray]] = {name: [] for name in cases}
    for _ in range(skies):
        sky = lenssim.lens_exact(random_sky(rng, lmax, unlensed), random_alm(rng, lmax, unlensed.pp))
        maps = hp.alm2map(sky, nside, fwhm=np.radians(campaign.experiment.beam_fwhm / 60))
        noise = 2 * depth * rng.normal(size=(4, *maps.shape))
        clean = amplitudes(maps, noise)
        for name, (_, spoil, signs) in cases.items():
            found[name].append(np.mean([amplitudes(spoil(maps, sign), noise) for sign in signs], axis=0) - clean)
    print(f"Shift of the MV amplitude in %, whose σ is {100 * float(result['amplitude_error']):.1f}%")
    misses = []
    for name, samples in found.items():
        own = result.sel(contaminant=name)
        for kind, each in zip(("shift_fixed_n0", "shift_cross_only"), np.transpose(samples), strict=True):
            shift, error = float(own[kind]), float(own[f"{kind}_error"])
            print(f"{name:<11}{kind:<17} budget {100 * shift:+.3f} ± {100 * error:.3f}   held out {in_per_cent(each)}")
            misses.append(abs(each.mean() - shift) / np.hypot(error, each.std(ddof=1) / skies**0.5))
        odd, error = (100 * float(own[key].sel(part="odd")) for key in ("part_shift", "part_shift_error"))
        print(f"{name:<11}its odd part      budget {odd:+.3f} ± {error:.3f}")
    row("largest difference, in standard errors", [max(misses)], at_most=3)


def cost(skies: int, folder: Path) -> None:
    """Ten contaminants that are added to a finished store, in the processor time of its driver and its worker."""
    baseline = scale_model_by_20(sized(400, tiny=4)).with_settings({"reconstruction.estimators": None})
    larger = baseline.with_settings({"contaminants": ten_contaminants(folder, 20), "budget.realizations": skies})
    local = {"host": "127.0.0.1", "dashboard_address": "127.0.0.1:0", "silence_logs": logging.CRITICAL}
    with LocalCluster(n_workers=1, threads_per_worker=1, **local) as cluster, Client(cluster) as client:

        def seconds(campaign: lenssim.Campaign, store: str) -> float:
            before = time.process_time() + sum(client.run(time.process_time).values())
            lenssim.run(campaign, folder / store, client, progress=False)
            return time.process_time() + sum(client.run(time.process_time).values()) - before

        seconds(larger.with_settings({"realizations": 2}), "imports")
        of_baseline, of_budget = seconds(baseline, "store"), seconds(larger, "store")
    print(f"{baseline.realizations} realizations took {of_baseline:.0f} s, and the contaminants {of_budget:.0f} s")
    row(f"ten contaminants on {skies} skies, over the baseline", [of_budget / of_baseline], at_most=0.25)


def main() -> None:
    parts = {"matrices": (matrices, 96), "sources": (sources, 192), "held-out": (held_out, 8), "cost": (cost, 16)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--skies", type=int, help="Default: 96, 192, 8 and 16 for the four parts.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", lenssim.LenssimWarning)
    describe_machine()
    part, default = parts[options.part]
    with tempfile.TemporaryDirectory() as folder:
        part(options.skies or default, Path(folder))


if __name__ == "__main__":
    main()
