"""The inputs of published tables."""

import healpy as hp
import numpy as np
from support import sample

import lenssim


def carrons_planck():
    """Response and total spectra of N0sN1s_Planck.dat (Maniyar et al. 2021): a 5′ beam, 35 and 60 µK·arcmin."""
    response = lenssim.read_spectra(sample("FFP10_wdipole_gradlensedCls.dat"), kind="gradient", lmax=3000)
    lensed = lenssim.read_spectra(sample("FFP10_wdipole_lensedCls.dat"), kind="lensed", lmax=3000)
    pp = lenssim.read_spectra(sample("FFP10_wdipole_lenspotentialCls.dat")).pp[:6001]
    white = np.radians(1 / 60) ** 2 / hp.gauss_beam(np.radians(5 / 60), 3000) ** 2
    noise = lenssim.Spectra(tt=35**2 * white, ee=60**2 * white, bb=60**2 * white)
    return response.replace(bb=None, pp=pp), lensed + noise
