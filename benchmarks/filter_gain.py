"""The optimal filter on 60% of the sky with a depth that varies tenfold: its verdict, and its gain over the diagonal.

The survey is a scale model, so that it takes minutes: every angle is SCALE times as large as in a survey
to l = 1600 with 10 µK·arcmin and a 5′ beam. The convergence has about the power of the noise at every L,
since the real, red spectrum would need ten times the skies for the same verdict.
"""

import argparse
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
import xarray as xr
from harness import sized

import lenssim
from lenssim.arrays import FloatArray
from lenssim.campaign.variables import Fixed
from lenssim.sphere.alm import pair_spectra

TINY = ["--realizations 4"]
SCALE, LMAX, NSIDE, BAND = sized((8, 200, 128, 10), tiny=(8, 12, 16, 4))
ESTIMATORS = ["TT", "EB", "GMV"]


def survey(folder: Path, realizations: int) -> lenssim.Campaign:
    x, y, z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    hp.write_map(folder / "mask.fits", 1.0 * (abs(0.6 * x + 0.8 * z) > 0.4), dtype="f4", overwrite=True)
    hp.write_map(folder / "hits.fits", 10**y, dtype="f4", overwrite=True)
    real, ell = lenssim.read_spectra("planck-2018"), SCALE * np.arange(LMAX + 17)
    spectra = {name: SCALE**2 * getattr(real, name)[ell] * (ell > SCALE) for name in ("tt", "ee", "te")}
    pp = SCALE**6 * 4 * 2e-8 * (1 + (ell / 500) ** 2) * (ell > SCALE) / (ell * (ell + SCALE)).clip(1) ** 2.0
    return lenssim.Campaign(
        realizations=realizations,
        spectra={"unlensed": lenssim.Spectra(**spectra, pp=pp)},
        experiment={
            "noise_t": 10 * SCALE,
            "beam_fwhm": 5 * SCALE,
            "mask": folder / "mask.fits",
            "depth": folder / "hits.fits",
        },
        sky={"paired": True, "lmax": LMAX + 16},
        reconstruction={"lmax": LMAX, "estimators": ESTIMATORS, "filter": "optimal"},
        biases={"mean_field": 0, "pairs": False},
        output={"alms": True},
    )


def simulated(campaign: lenssim.Campaign) -> xr.Dataset:
    start = time.process_time()
    dataset = lenssim.simulate(campaign).compute(scheduler="synchronous")
    print(f"{campaign.reconstruction.filter} filter: {time.process_time() - start:.0f} s", flush=True)
    return dataset


def band_errors(dataset: xr.Dataset) -> FloatArray:
    """The scatter of one sky's band powers, less the mean field, over their response; (estimator, band)."""
    estimates, signal = dataset["alm_estimate"].values, dataset["cl_input_expected"].values
    estimates = estimates - estimates.mean(axis=0)

    def banded(power: FloatArray) -> FloatArray:
        return (power[..., BAND:LMAX] / signal[BAND:LMAX]).reshape(*power.shape[:-1], -1, BAND).mean(axis=-1)

    response = banded(dataset["cl_paired"].values).mean(axis=0) / banded(dataset["cl_input"].values).mean(axis=0)
    scale = response**2 * Fixed(dataset).mask_moment(4) / Fixed(dataset).mask_moment(2) ** 2
    if "response_spread" in dataset:
        scale *= banded(dataset["response_spread"].values * signal)
    return banded(pair_spectra(estimates, estimates)).std(axis=0) / scale


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realizations", type=int, default=48)
    with tempfile.TemporaryDirectory() as folder:
        campaign = survey(Path(folder), parser.parse_args().realizations)
        optimal = simulated(campaign)
        for factor in (1, 1.03, 0.97):
            result = lenssim.validate(
                optimal.assign({name: factor * optimal[name] for name in ("cl_cross", "cl_paired")})
            )
            print(f"responses times {factor}: {result}")
            for check in result.checks:
                if check.overall and check.kind == "paired response":
                    print(f"  {check.name}: {check.value:.4f} ± {check.error:.4f}, {check.status}")
        rough = optimal["cl_fisher"].mean("realization") / optimal["response_expected"]
        print("response over response_expected:", rough.sel(L=slice(BAND, None)).mean("L").values.round(3))
        for taper in (0, 8):
            mask = {"file": Path(folder, "mask.fits"), "apodization": taper}
            diagonal = simulated(campaign.with_settings({"reconstruction.filter": "diagonal", "experiment.mask": mask}))
            ratios = np.log(band_errors(optimal) / band_errors(diagonal))
            for name, ratio in zip(ESTIMATORS, ratios, strict=True):
                mean, error = np.exp(ratio.mean()), ratio.std(ddof=1) / len(ratio) ** 0.5
                print(f"{name}: errors are {mean:.2f} ± {mean * error:.2f} of the diagonal's, with a {taper}° taper")


if __name__ == "__main__":
    main()
