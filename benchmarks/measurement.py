"""Whether the PTEs of `lenssim.measure` are uniform, and its amplitudes' errors true, on skies that lenspyx makes.

The survey is a scale model: its spectra are the real ones at 30 times the multipole, so that lmax 48 lenses as strongly
as the real sky does at 1440. Each campaign measures a few skies, so that no one campaign's luck decides.
"""

import argparse
import logging
import tempfile
import warnings
from contextlib import redirect_stdout
from dataclasses import replace
from pathlib import Path

import dask
import healpy as hp
import lenspyx
import numpy as np
import xarray as xr
from scipy import stats

import lenssim
from lenssim.analysis.measurement import MapMeasurement
from lenssim.analysis.sky_powers import MapRequest
from lenssim.execution.remaking import SkyRemaker
from lenssim.files.sky import MapOptions
from lenssim.store.location import Location
from lenssim.store.variants import analyses, with_variants
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.spectra import from_rows

TINY = [f"--campaigns 1 --realizations 12 --skies 2 --rdn0 2 {x}" for x in ("", "--splits --noise 1.5")]
SCALE, LMAX, SKY_LMAX, NSIDE, DEPTH = 30, 48, 80, 64, 90.0
BANDS, SPLITS = [4, 14, 24, 36, 48], 4
X, _, Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))


def scaled_spectra() -> lenssim.Spectra:
    real, ell = lenssim.read_spectra("planck-2018"), np.arange(SKY_LMAX + 1)
    rows = {name: SCALE**2 * getattr(real, name)[SCALE * ell] * (ell >= 2) for name in ("tt", "ee", "te")}
    return lenssim.Spectra(**rows, pp=SCALE**6 * real.pp[SCALE * ell] * (ell >= 2))


def survey(folder: Path, realizations: int, seed: int = 0) -> lenssim.Campaign:
    """The baseline sees north of −30°, and the variant "north" north of the equator."""
    for name, edge in (("wide", -0.5), ("north", 0.0)):
        mask = np.sin(np.pi / 2 * np.clip((Z - edge) / 0.3, 0, 1)) ** 2
        hp.write_map(folder / f"{name}.fits", mask, dtype=float, overwrite=True)
    unlensed = scaled_spectra()
    rows = as_rows(lensed(of_fields(unlensed), unlensed.pp, SKY_LMAX)) * (np.arange(SKY_LMAX + 1) >= 2)
    return lenssim.Campaign(
        seed=seed,
        realizations=realizations,
        spectra={"unlensed": unlensed, "lensed": from_rows(rows)},
        experiment={"noise_t": DEPTH, "beam_fwhm": 0, "mask": folder / "wide.fits"},
        sky={"lensing": "exact", "lmax": SKY_LMAX},
        reconstruction={"lmin": 6, "lmax": LMAX, "estimators": ["GMV"], "curl": True},
        biases={"mean_field": 16},
        variants={
            "temperature": {"reconstruction": {"estimators": ["TT"], "curl": False}},
            "hardened": {"reconstruction": {"harden": ["source"], "curl": False}},
            "north": {"experiment": {"mask": folder / "north.fits"}, "reconstruction": {"curl": False}},
        },
    )


def survey_with_splits(folder: Path, realizations: int, seed: int = 0) -> lenssim.Campaign:
    """The same baseline with splits, and with one variant."""
    temperature = {"reconstruction": {"estimators": ["TT"], "curl": False}}
    baseline = survey(folder, realizations, seed).model_copy(update={"variants": {}})
    return baseline.with_settings({"experiment.splits": SPLITS, "variants.temperature": temperature})


def lensed_maps(rng: np.random.Generator, amplitude: float = 1.0, curl: float = 0.0) -> np.ndarray:
    """T, Q and U. `amplitude` and `curl` are the powers of φ and of a curl potential, over the survey's C^φφ."""
    spectra, ell = scaled_spectra(), np.arange(SKY_LMAX + 1.0)
    np.random.seed(rng.integers(2**32))  # noqa: NPY002 (healpy's)
    sky = hp.synalm([spectra.tt, spectra.ee, spectra.bb, spectra.te], new=True)
    deflection = [hp.synalm(size * ell * (ell + 1) * spectra.pp) for size in (amplitude, curl)]
    with redirect_stdout(None):  # lenspyx finds a scale model's deflections too large
        return np.array(lenspyx.alm2lenmap(list(sky), deflection, geometry=("healpix", {"nside": NSIDE}), nthreads=1))


def noise_maps(rng: np.random.Generator) -> np.ndarray:
    return rng.normal(size=(3, len(Z))) * [[1], [2**0.5], [2**0.5]] * DEPTH / hp.nside2resol(NSIDE, arcmin=True)


def written_splits(folder: Path, name: str, signal: np.ndarray | float, noise: list[np.ndarray]) -> list[Path]:
    """The files of the coadd and then of each split, from maps of noise that have the coadd's depth."""
    splits = [signal + len(noise) ** 0.5 * each for each in noise]
    paths = [folder / f"{name}{number}.fits" for number in range(1 + len(splits))]
    for path, maps in zip(paths, [np.mean(splits, axis=0), *splits], strict=True):
        hp.write_map(path, maps, dtype=float, overwrite=True)
    return paths


def held_out(folder: Path, rng: np.random.Generator, *, splits: bool, noise: float = 1.0) -> MapRequest:
    """A new sky and a null map, with `noise` times the survey's rms. With splits, the null map is given both ways."""
    count, signal = SPLITS if splits else 1, lensed_maps(rng)
    sky, *of_sky = written_splits(folder, "sky", signal, [noise * noise_maps(rng) for _ in range(count)])
    null, *of_null = written_splits(folder, "null", 0, [noise * noise_maps(rng) for _ in range(count)])
    if not splits:
        return MapRequest(sky, MapOptions("uK"), BANDS, nulls={"null": null})
    return MapRequest(sky, MapOptions("uK"), BANDS, splits=of_sky, nulls={"null": null, "null's splits": of_null})


def computed(campaign: lenssim.Campaign) -> xr.Dataset:
    return with_variants(*dask.compute(analyses(lenssim.simulate(campaign)), scheduler="synchronous"))


def measured(folder: Path, options: argparse.Namespace, seed: int) -> dict[int, list[xr.Dataset]]:
    """One campaign's measurements, by the number of skies for realization-dependent N0."""
    dataset = computed((survey_with_splits if options.splits else survey)(folder, options.realizations, seed))
    rng, results = np.random.default_rng(seed), {0: [], options.rdn0: []}
    for _ in range(options.skies):
        request = held_out(folder, rng, splits=options.splits, noise=options.noise)
        for rdn0, found in results.items():
            remaker = SkyRemaker(Location.of(folder / "work"))
            found.append(MapMeasurement(dataset, replace(request, rdn0_skies=rdn0), remaker).dataset())
    return results


def summarize(result: xr.Dataset, rng: np.random.Generator) -> None:
    best, skies = result.sel(estimator=result["best"]), result.attrs["realizations"]
    ptes = {str(name): result["pte"].sel(test=name).values for name in result["test"].values}
    # The suite's PTE is a rank, which is uniform once it is spread over its step.
    ptes["suite"] = result["suite_pte"].values - rng.uniform(size=result.sizes["sky"]) / (skies + 1)
    ptes["fit of the amplitude"] = best["amplitude_pte"].sel(variant="baseline").values
    for name, values in ptes.items():
        chance, low = stats.kstest(values, "uniform").pvalue, np.mean(values < 0.05)
        print(f"  PTE of {name:<22} mean {values.mean():.3f}; under 0.05: {low:.3f}; Kolmogorov–Smirnov p {chance:.3f}")
    print(f"  skies with a failed test: {int(result['failed'].any('test').sum())} of {result.sizes['sky']}")
    for name in best["variant"].values:
        value, error = (best[x].sel(variant=name).values for x in ("amplitude", "amplitude_error"))
        scatter, stated = value.std(ddof=1), np.sqrt(np.mean(error**2))
        print(f"  amplitude of {name:<12} mean {value.mean():.3f}; scatter {scatter:.3f}; stated error {stated:.3f}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--campaigns", type=int, default=10)
    parser.add_argument("--realizations", type=int, default=48, help="of each campaign")
    parser.add_argument("--skies", type=int, default=20, help="held out for each campaign")
    parser.add_argument("--rdn0", type=int, default=16)
    parser.add_argument("--splits", action="store_true", help="measure cross-only power, with one variant")
    parser.add_argument("--noise", type=float, default=1.0, help="the held-out skies' rms over the campaign's")
    options = parser.parse_args()
    warnings.simplefilter("ignore", lenssim.LenssimWarning)
    logging.disable(logging.INFO)
    campaigns = []
    for seed in range(options.campaigns):
        with tempfile.TemporaryDirectory() as folder:
            campaigns.append(measured(Path(folder), options, seed))
    for rdn0 in (0, options.rdn0):
        print(f"With realization-dependent N0 from {rdn0} skies" if rdn0 else "With the campaign's N0")
        results = [result for campaign in campaigns for result in campaign[rdn0]]
        summarize(xr.concat(results, "sky", coords="minimal", compat="override"), np.random.default_rng(0))


if __name__ == "__main__":
    main()
