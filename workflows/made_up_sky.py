"""Write sky.fits and null.fits, which stand in for a survey's maps in workflows/measurement.toml."""

import healpy as hp
import numpy as np

import lenssim

NSIDE, LMAX = 256, 1500
experiment = lenssim.Campaign(experiment={"preset": "cmb-s4"}).experiment
cl, rng = lenssim.read_spectra("planck-2018", lmax=LMAX), np.random.default_rng(0)
np.random.seed(0)  # noqa: NPY002 (healpy's)

lensed = lenssim.lens_exact(hp.synalm([cl.tt, cl.ee, cl.bb, cl.te], new=True), hp.synalm(cl.pp), lmax=2 * NSIDE)
signal = hp.alm2map(lensed, NSIDE, fwhm=np.radians(experiment.beam_fwhm / 60))
rms = np.array([[experiment.noise_t], [experiment.noise_p], [experiment.noise_p]]) / hp.nside2resol(NSIDE, arcmin=True)
first, second = signal + 2**0.5 * rms * rng.normal(size=(2, *signal.shape))  # two seasons

for name, maps in (("sky.fits", (first + second) / 2), ("null.fits", (first - second) / 2)):
    hp.write_map(name, maps, column_units="uK_CMB", dtype=np.float32, overwrite=True)
