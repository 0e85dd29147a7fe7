"""How often correct maps and splits, made by healpy, are warned of or refused."""

import argparse
from itertools import cycle, islice

import healpy as hp
import numpy as np
from harness import sized

import lenssim
from lenssim.analysis.agreement import check_splits
from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.map_power import StoredPower
from lenssim.files.sky import sky_of_maps
from lenssim.simulation.chain import build_chain
from lenssim.simulation.stages import Recorded
from lenssim.theory.instrument import Footprint

TINY = ["--maps 2"]
LMAX, NSIDE, POOL = sized((64, 64, 200), tiny=(16, 16, 8))
STORE_SIZES = sized([8, 16, 64] * 10, tiny=[4, 8])
MASKS = {"half the sky": {"latitude": 25, "apodization": 10}, "a tenth": {"latitude": 60, "apodization": 8}}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--maps", type=int, default=1000, help="for each mask")
    count, rng = parser.parse_args().maps, np.random.default_rng(0)
    np.random.seed(0)  # noqa: NPY002 (healpy's)
    for name, mask in MASKS.items():
        settings = {
            "experiment": {"mask": mask},
            "sky": {"lensing": "exact"},
            "biases": {"mean_field": 0, "pairs": False},
        }
        campaign = lenssim.Campaign(realizations=POOL, reconstruction={"lmax": LMAX, "estimators": ["TT"]}, **settings)
        pool = lenssim.simulate(campaign).compute(scheduler="synchronous")
        chain, warned, refused = build_chain(BandSamples.of(pool).fixed), 0, 0
        fixed, lensed = chain.fixed, lenssim.read_spectra("okamoto-hu", kind="lensed", lmax=2 * LMAX)
        weights = hp.ud_grade(fixed.mask, NSIDE)
        subsets = (np.sort(rng.choice(POOL, size, replace=False)) for size in STORE_SIZES)
        stores = [StoredPower(x := pool.isel(realization=rows), BandSamples.of(x)) for rows in subsets]
        for stored in islice(cycle(stores), count):
            spectra = [lensed.tt, lensed.ee, lensed.bb, lensed.te]
            signal = hp.synfast(spectra, NSIDE, new=True, fwhm=np.radians(campaign.experiment.beam_fwhm / 60))
            depths = rng.uniform(1, 2.5, 4)
            depths *= np.sqrt(np.sum(depths**-2)) * campaign.experiment.noise_t / hp.nside2resol(NSIDE, arcmin=True)
            splits = signal + rng.normal(size=(4, *signal.shape)) * np.outer(depths, [1, 2**0.5, 2**0.5])[..., None]
            sky, *parts = (
                sky_of_maps(x, LMAX, Footprint(weights)) for x in (np.average(splits, 0, depths**-2), *splits)
            )
            warned += bool(stored.against_map(sky, chain.filter(Recorded([[sky]])).observed[0], "TT"))
            try:
                check_splits(sky, parts)
            except lenssim.InputError:
                refused += 1
        print(f"{name}: of {count}, {warned} maps are warned of, and {refused} sets of splits are refused", flush=True)


if __name__ == "__main__":
    main()
