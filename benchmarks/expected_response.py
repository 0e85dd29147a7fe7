"""Monte Carlo against the expected response, and what that prediction costs beside a realization."""

import argparse
import resource
import tempfile
import time
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from harness import sized

import lenssim
from lenssim.campaign.expected import with_expectations
from lenssim.campaign.variables import Fixed
from lenssim.store.reading import fixed_part

TINY = ["exact --lmax 16 --realizations 4", "sharp --realizations 4", "memory --lmax 16"]
EXACT = {"sky.lensing": "exact", "spectra.unlensed": "planck-2018", "biases.pairs": False, "biases.mean_field": 0}


def compare(settings: dict[str, Any]) -> None:
    campaign = lenssim.Campaign().with_settings(settings)
    lazy = lenssim.simulate(campaign)
    start = time.process_time()
    with_expectations(Fixed(fixed_part(lazy)))
    middle = time.process_time()
    dataset = lazy.compute(scheduler="synchronous")
    each = (time.process_time() - middle) / campaign.realizations
    print(f"  the prediction takes {middle - start:.1f} s, or {(middle - start) / each:.2f} realizations")
    result = lenssim.validate(dataset)
    for c in result.checks:
        if c.overall and c.kind in ("paired response", "power"):
            print(f"  {c.name}: {c.value:.4f} ± {c.error:.4f}; expected {c.expected:.4f} ± {c.allowance:.4f}")
    print(f"  failed: {[check.name for check in result.failures]}", flush=True)


def sharp_masks(realizations: int, lmax: int) -> None:
    """Stripes and holes without apodization, under beams that leave 100%, 82% and 44% of the amplitude at lmax."""
    x, y, z = hp.pix2vec(64, np.arange(12 * 64**2))
    masks = {"stripes": np.sin(20 * z) > -0.3, "holes": np.sin(15 * x) * np.sin(15 * y) * np.sin(15 * z) < 0.1}
    unlensed = lenssim.read_spectra("planck-2018")
    settings = {"spectra.unlensed": unlensed.replace(pp=1000 * unlensed.pp), "realizations": realizations}
    settings |= {"reconstruction.lmin": 10, "reconstruction.lmax": lmax, "sky.paired": True, "experiment.noise_t": 0.1}
    with tempfile.TemporaryDirectory() as folder:
        for name, mask in masks.items():
            hp.write_map(path := Path(folder) / f"{name}.fits", mask, dtype=float)
            for fwhm in sized([0, 80, 160], tiny=[80]):
                print(f"{name}, beam of {fwhm}′")
                footprint = {"experiment.mask": path, "experiment.beam_fwhm": fwhm}
                compare(settings | footprint | {"biases.pairs": False, "biases.mean_field": 0})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("part", choices=["exact", "sharp", "memory"])
    parser.add_argument("--lmax", type=int, default=2000)
    parser.add_argument("--realizations", type=int, default=10)
    arguments = parser.parse_args()
    size = {"reconstruction.lmax": arguments.lmax, "realizations": arguments.realizations}
    if arguments.part == "exact":
        compare(EXACT | size | {"sky.paired": True})
    elif arguments.part == "sharp":
        sharp_masks(arguments.realizations, sized(64, tiny=16))
    else:
        lenssim.simulate(lenssim.Campaign().with_settings(EXACT | size | {"experiment.mask.latitude": 20}))
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"all the theory of a masked, exactly lensed campaign: {time.process_time():.0f} s and {peak:.2f} GB")


if __name__ == "__main__":
    main()
