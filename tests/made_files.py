"""Files in other people's layouts, written without lenssim, and a survey that they describe."""

import contextlib
import logging
import warnings

import healpy as hp
import numpy as np
from astropy.io import fits
from support import random_sky

import lenssim
from lenssim.campaign.inputs import real_sky

NSIDE, LMAX, ARCMIN = 64, 128, np.radians(1 / 60)
ELL = np.arange(301)
BEAM = hp.gauss_beam(20 * ARCMIN, 300)
PIXELS = np.arange(12 * NSIDE**2)
X, Y, Z = hp.pix2vec(NSIDE, PIXELS)
SURVEY = {
    "spectra.unlensed": "planck-2018",
    "experiment.noise_t": 4.0,
    "experiment.noise_p": 6.0,
    "experiment.beam_fwhm": 20.0,
    "reconstruction.lmax": LMAX,
}


def survey(**settings):
    """`experiment__mask` stands for experiment.mask."""
    return lenssim.Campaign().with_settings(SURVEY | {key.replace("__", "."): x for key, x in settings.items()})


def inputs(**settings):
    return real_sky(survey(**settings))


def observed_sky(seed, lmax=LMAX):
    rng, ones = np.random.default_rng(seed), np.ones(lmax + 1)
    signal = random_sky(rng, lmax, lenssim.read_spectra("planck-2018", kind="lensed"))
    noise = random_sky(rng, lmax, lenssim.Spectra(tt=16 * ones, ee=36 * ones, bb=36 * ones)) * ARCMIN
    return np.array([hp.almxfl(field, BEAM) for field in signal]) + noise


def text_table(path, header, *columns):
    np.savetxt(path, np.transpose(columns), header=header)
    return path


def extension(columns, unit=None, **cards):
    """A table, with `unit` on its columns of real numbers."""
    unit_hdu = fits.BinTableHDU(np.rec.fromarrays(list(columns.values()), names=list(columns)))
    for column, values in zip(unit_hdu.columns, columns.values(), strict=True):
        if unit and values.dtype.kind == "f":
            column.unit = unit
    unit_hdu.header.update({key: value for key, value in cards.items() if value is not None})
    return unit_hdu


def healpix(columns, unit=None, **cards):
    return extension(columns, unit, **{"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": NSIDE} | cards)


def car_image(planes, **cards):
    """An image whose last two axes are rows and columns of 10° pixels, centred on the equator."""
    rows, columns = planes.shape[-2:] if planes.ndim > 1 else (1, len(planes))
    longitude = {"CTYPE1": "RA---CAR", "CDELT1": -10.0, "CRPIX1": (columns + 1) / 2, "CRVAL1": 0.0}
    latitude = {"CTYPE2": "DEC--CAR", "CDELT2": 10.0, "CRPIX2": (rows + 1) / 2, "CRVAL2": 0.0}
    return fits.ImageHDU(planes, fits.Header(list((longitude | latitude | cards).items())))


def saved(path, content, **primary_cards):
    """One FITS extension or a list of them; or, for NumPy, an array or a dictionary of arrays."""
    if isinstance(content, np.ndarray | dict):
        with path.open("wb") as file:
            np.savez(file, **content) if isinstance(content, dict) else np.save(file, content)
        return path
    primary = fits.PrimaryHDU(header=fits.Header(list(primary_cards.items())))
    fits.HDUList([primary, *(content if isinstance(content, list) else [content])]).writeto(path, overwrite=True)
    return path


@contextlib.contextmanager
def no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error", lenssim.LenssimWarning)
        yield


@contextlib.contextmanager
def noted(caplog, words):
    with caplog.at_level(logging.INFO, "lenssim"), no_warning():
        yield
    assert words in caplog.text
