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
from lenssim.campaign.variables import Fixed

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from budget_oracle import FlatTT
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
# The primary biases that sums over multipoles give for the sources below, after each cure.
CURED_PRIMARY = {"plain SHEAR": 0.0060, "hardened TT": 0.0, "cleaned TT_CLEANED": 0.0}
_ROUNDING = 1e-12  # of the oracle, where the shift is exactly 0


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
            misses += [abs(x - y) / (0.03 * abs(y) + 3 * error + _ROUNDING) for x, y, error in both]
    row("largest difference, over 3% of the shift plus three standard errors", [max(misses)], at_most=1)
    if skies >= 16:
        result = lenssim.budget(dataset, bands=[2, 12, 24, 36, 48]).sel(estimator="MV")
        print(f"MV has σ = {100 * float(result['amplitude_error']):.1f}%. The error of its shift from 16 skies, in %:")
        print((100 * result["shift_error"] * (skies / 16) ** 0.5).to_pandas().round(2).to_dict())


def oracle_for_sources(campaign: lenssim.Campaign, fixed: Fixed, size: dict[str, float]) -> np.ndarray:
    """TT's primary, secondary and trispectrum biases of the power, (part, L). The secondary is the flat sky's."""
    power, density = np.radians(size["depth"] / 60) ** 2, size["density"] * np.degrees(1) ** 2
    oracle, pp, ell = (
        oracle_of(campaign, fixed.cl_foreground[0]),
        fixed.cl_potential,
        np.arange(len(fixed.cl_potential)),
    )
    x, contrast, used = oracle.response_to_sources(), size["bias"] * ell * (ell + 1) / 2, slice(len(fixed.L))
    flat = (
        FlatTT(oracle.signal[0, 0], oracle.total[0, 0], oracle.lmin, L, sized(400_000, tiny=1000)) for L in fixed.L[2:]
    )
    secondary = [0, 0, *(each.secondary(power * contrast * pp) for each in flat)]
    trispectrum = (x * power) ** 2 * (1 / density + (contrast**2 * pp)[used])
    return np.array([2 * x * power * (contrast * pp)[used], secondary, trispectrum])


def sources(skies: int, folder: Path) -> None:
    """The three biases of point sources, and what each cure leaves of them."""
    size = {"depth": 9.0 * 30, "density": 30 / 30**2, "bias": 3}
    sizes = sized({"lmax": 100, "sky_lmax": 130, "reconstruction__lmax_phi": 33}, tiny={"lmax": 24, "sky_lmax": 32})
    found = {}
    print("Shift of the amplitude in %: primary, secondary and trispectrum")
    for kind in ("plain", "hardened", "cleaned"):
        campaign = source_survey(folder, kind, size, skies, scale=30, reconstruction__lmin=sized(17, tiny=6), **sizes)
        fixed, spoiler = (chain := chain_of(campaign)).fixed, Spoiler(chain)
        batches = fixed.plan.batches(fixed.plan.numbers)
        parts = np.array([each[:, 0] for numbers in batches for each in spoiler.foreground_parts("sources", numbers)])
        L, pp = fixed.L[2:], fixed.cl_input_expected[2:]
        weights = (2 * L + 1) * pp / (pp + fixed.variance[:, 2:]) ** 2
        weights /= (weights @ pp)[:, None]
        if kind == "plain":
            expected = oracle_for_sources(campaign, fixed, size)[:, 2:] @ weights[fixed.names.index("TT")]
            print(f"{'oracle for TT':<20}", *(f"{100 * x:<+14.3f}" for x in expected), sep="   ")
        for index, name in enumerate(fixed.names):
            found[f"{kind} {name}"] = each = (parts[:, :, index, 2:] @ weights[index]).T
            print(f"{f'{kind} {name}':<20}", *map(in_per_cent, each), sep="   ")
    plain = found.pop("plain TT")
    allowed = 0.05 * abs(expected) + 3 * plain.std(axis=1, ddof=1) / skies**0.5
    row(
        "TT's largest difference, over 5% of the bias plus three standard errors",
        [max(abs(plain.mean(axis=1) - expected) / allowed)],
        at_most=1,
    )
    for name, (primary, secondary, _) in found.items():
        row(
            f"{name}: share of TT's primary bias that is left",
            [abs(primary.mean() / plain[0].mean())],
            at_most=0.27 if "SHEAR" in name else 0.05,
        )
        known = CURED_PRIMARY[name]
        miss = abs(primary.mean() - known) / (0.05 * known + 3 * primary.std(ddof=1) / skies**0.5 + 1e-6)
        row(f"{name}: miss of the primary bias, over 5% of it plus three standard errors", [miss], at_most=1)
        row(f"{name}: secondary bias over TT's", [secondary.mean() / plain[1].mean()], at_least=0.8)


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
    parts = {"matrices": (matrices, 96), "sources": (sources, 640), "held-out": (held_out, 8), "cost": (cost, 16)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=parts)
    parser.add_argument("--skies", type=int, help="Default: 96, 640, 8 and 16 for the four parts.")
    options = parser.parse_args()
    warnings.simplefilter("ignore", lenssim.LenssimWarning)
    describe_machine()
    part, default = parts[options.part]
    with tempfile.TemporaryDirectory() as folder:
        part(options.skies or default, Path(folder))


if __name__ == "__main__":
    main()
