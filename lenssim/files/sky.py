"""A user's map or coefficients, as T, E, B in µK."""

import logging
import warnings
from dataclasses import dataclass
from pathlib import Path
from typing import Literal

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.errors import InputError, LenssimWarning
from lenssim.files.footprint import frame_of
from lenssim.files.maps import TO_MICROKELVIN, SkyFile, declared_unit, read_sky
from lenssim.sphere import healpix
from lenssim.sphere.alm import alm_size, cross_spectra

log = logging.getLogger(__name__)

MapUnits = Literal["K", "mK", "uK"]
Convention = Literal["cosmo", "iau"]


@dataclass(frozen=True)
class UserSky:
    """`alm` is (3, nalm), masked but still convolved with the beam; E and B are zero unless `polarized`."""

    alm: ComplexArray
    polarized: bool
    nside: int | None
    frame: str | None


def load_sky(
    path: Path, lmax: int, *, units: MapUnits | None, convention: Convention | None, mask: FloatArray | None
) -> UserSky:
    file = read_sky(path, lmax)
    polarized = len(file.values) == 3
    stated = str(file.header.get("POLCCONV", "")).strip().lower()
    if polarized and convention is None and stated not in ("", "cosmo", "iau"):
        raise InputError(f"{path} has POLCCONV = {stated.upper()!r}. Say which it means: --convention cosmo or iau.")
    iau = polarized and (convention or stated) == "iau"
    if file.nside is not None:
        alm = _transformed(file, lmax, mask, iau=iau)
    elif mask is not None:
        raise InputError(f"{path} holds coefficients, but a mask applies to pixels. Give the map instead.")
    elif iau:
        raise InputError(f"{path} holds coefficients marked IAU, which have no agreed sign. Give the map instead.")
    else:
        alm = file.values
    names = [units] * len(alm) if units else _units(file, alm[0])
    sky = np.zeros((3, alm_size(lmax)), complex)
    sky[: len(alm)] = alm * np.array([TO_MICROKELVIN[name] for name in names])[:, None]
    form = f"nside {file.nside}, {file.header['ORDERING']}" if file.nside else "harmonic coefficients"
    fields = f"T and polarization ({'IAU' if iau else 'COSMO'})" if polarized else "T alone"
    log.info("Read %s: %s; %s; in %s", path, form, fields, ", ".join(dict.fromkeys(names)))
    return UserSky(sky, polarized, file.nside, frame_of(file.header))


def _transformed(file: SkyFile, lmax: int, mask: FloatArray | None, *, iau: bool) -> ComplexArray:
    maps, nside = file.values, file.nside or 0
    if lmax > 3 * nside - 1:
        raise InputError(
            f"{file.path} has nside {nside}, which supports l up to {3 * nside - 1} at most, but lmax is {lmax}. "
            f"Use --lmax {2 * nside} or less, or a finer map."
        )
    if lmax > 2 * nside:
        message = f"lmax {lmax} is above 2·nside = {2 * nside}, where the analysis of a HEALPix map loses accuracy."
        warnings.warn(message, LenssimWarning, stacklevel=2)
    weight = np.ones(maps.shape[1]) if mask is None else healpix.interpolated(mask, nside)
    unseen = np.isnan(maps).any(axis=0)
    # Interpolation lets an apodized mask reach slightly past its zeros.
    if count := np.count_nonzero(unseen & (weight > 0.01)):
        raise InputError(
            f"{file.path} has {count} UNSEEN or NaN pixels{'' if mask is None else ' outside the mask'}. "
            "Run a campaign whose experiment.mask covers them and give it with --store, or fill them in."
        )
    maps[:, unseen] = 0
    maps[0] -= np.average(maps[0], weights=weight)  # a monopole would leak, through the mask and the pixels
    maps *= weight
    if iau:
        maps[2] *= -1
    return healpix.to_alm(maps, lmax)


def _units(file: SkyFile, temperature: ComplexArray) -> list[str]:
    """From the header, or else from the size of T: the three units are a factor of 1000 apart."""
    power = cross_spectra([temperature])[0, 0]
    rms = np.sqrt(((2 * np.arange(len(power)) + 1) * power)[2:].sum() / (4 * np.pi))
    guess = next((name for name, factor in TO_MICROKELVIN.items() if 8 < rms * factor < 800), None)
    declared = [declared_unit(text) for text in file.units]
    first = declared[0] or guess
    if first is None or (guess and first != guess):
        says = f"its header says {first}" if first else "its header gives no unit"
        raise InputError(
            f"T in {file.path} has an rms of {rms:.3g}, where the CMB has about 100 µK, and {says}. "
            "Say which it is with --units K, mK or uK."
        )
    return [name or first for name in declared]
