"""Writing estimates as FITS files that healpy reads."""

from collections.abc import Mapping
from pathlib import Path

import healpy as hp
import numpy as np
from astropy.io import fits

from lenssim.arrays import ComplexArray
from lenssim.errors import InputError
from lenssim.files.maps import MAX_NSIDE
from lenssim.sphere.alm import alm_lmax, per_mode
from lenssim.sphere.healpix import to_map
from lenssim.theory.quantities import Quantity, power_factor


def check_nside(nside: int | None) -> None:
    if nside is not None and not (1 <= nside <= MAX_NSIDE and hp.isnsideok(nside, nest=True)):
        raise InputError(f"--nside {nside} cannot be used. Give a power of 2 up to {MAX_NSIDE}.")


def write_estimates(
    path: Path, estimates: Mapping[str, ComplexArray], quantity: Quantity, nside: int | None, frame: str | None
) -> None:
    """One named table of coefficients for each estimate of φ or, with `nside`, one named column of a map."""
    alms = np.array(list(estimates.values()))
    ell = np.arange(alm_lmax(alms) + 1)
    # The dipole is dominated by our own motion, and would swamp a map of φ.
    alms *= per_mode(np.sqrt(power_factor(ell, quantity)) * (ell >= 2), alms)
    cards = {"QUANTITY": quantity} | ({"COORDSYS": frame} if frame else {})
    if nside:
        maps = [to_map(alm, nside) for alm in alms]
        hp.write_map(str(path), maps, column_names=list(estimates), extra_header=list(cards.items()), dtype=np.float64)
        return
    hp.write_alm(str(path), list(alms))
    with fits.open(path, mode="update") as units:
        for unit, name in zip(units[1:], estimates, strict=True):
            unit.name = name
            unit.header.update(cards)
