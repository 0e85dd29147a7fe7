"""Writing estimates and skies as FITS files that healpy reads."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
from astropy.io import fits

from lenssim.arrays import ComplexArray
from lenssim.errors import InputError
from lenssim.files.coefficients import fits_index
from lenssim.files.maps import MAX_NSIDE
from lenssim.files.output import BLANK_SEAL, replacing, seal
from lenssim.files.provenance import Record, fits_cards
from lenssim.machine import require_free_memory
from lenssim.sphere.alm import alm_lmax, per_mode
from lenssim.sphere.car import CarPixels
from lenssim.sphere.healpix import nside_of, to_map
from lenssim.theory.quantities import Quantity, power_factor


def check_nside(nside: int | None, maps: int) -> None:
    """Refuse an nside at which a file of so many maps cannot be made."""
    if nside is None:
        return
    if not (1 <= nside <= MAX_NSIDE and hp.isnsideok(nside, nest=True)):
        raise InputError(f"--nside {nside} cannot be used. Give a power of 2 up to {MAX_NSIDE}.")
    copies = 2  # the maps, and the FITS table made of them
    require_free_memory(copies * maps * 8 * hp.nside2npix(nside), f"--nside {nside}", "Lower it, or leave it out.")


def write_estimates(
    path: Path,
    estimates: Mapping[str, ComplexArray],
    quantity: Quantity,
    nside: int | None,
    frame: str | None,
    record: Record,
) -> None:
    """One named table of coefficients for each estimate of φ or, with `nside`, one named column of a map."""
    alms = [_in_quantity(alm, quantity) for alm in estimates.values()]
    values = [to_map(alm, nside) for alm in alms] if nside else alms
    write_fields(path, dict(zip(estimates, values, strict=True)), record, COORDSYS=frame)


def write_car_estimates(
    path: Path, estimates: Mapping[str, ComplexArray], quantity: Quantity, pixels: CarPixels, record: Record
) -> None:
    """One named image on these pixels for each estimate of φ. The first is the primary one, which pixell reads."""
    from pixell import curvedsky, enmap  # it has read the sky that these pixels are of

    with replacing(path) as temporary:
        for index, (name, alm) in enumerate(estimates.items()):
            image = enmap.empty(pixels.shape, pixels.wcs, np.float32)
            curvedsky.alm2map(_in_quantity(alm, quantity).astype(np.complex64), image, spin=0, nthread=1)
            header = fits.Header([("SEAL", BLANK_SEAL)] if index == 0 else [])
            header.extend([("EXTNAME", name), *pixels.wcs.to_header(relax=True).cards, *fits_cards(record)])
            fits.append(temporary, np.asarray(image), header)
        seal(temporary)


def _in_quantity(phi: ComplexArray, quantity: Quantity) -> ComplexArray:
    """Without the dipole, which is dominated by our own motion, and would swamp a map of φ."""
    ell = np.arange(alm_lmax(phi) + 1)
    return np.asarray(phi * per_mode(np.sqrt(power_factor(ell, quantity)) * (ell >= 2), phi))


def write_fields(path: Path, fields: Mapping[str, Any], record: Record, unit: str | None = None, **more: Any) -> None:
    """Real arrays as the columns of a HEALPix map in RING order, or complex ones as a table of coefficients each.

    Coefficients are in double precision, since healpy takes no cross-spectrum of any others.
    """
    first = next(iter(fields.values()))
    if np.iscomplexobj(first):
        lmax = alm_lmax(first)
        index = fits.Column("index", "J", "l*l+l+m+1", array=fits_index(lmax))
        columns = {
            name: [index, *(fits.Column(part, "D", unit, array=getattr(alm, part)) for part in ("real", "imag"))]
            for name, alm in fields.items()
        }
        cards: dict[str, Any] = {"MAX-LPOL": lmax, "MAX-MPOL": lmax}
    else:
        real = "D" if first.dtype == float else "E"
        columns = {"MAPS": [fits.Column(name, real, unit, array=values) for name, values in fields.items()]}
        cards = {"PIXTYPE": "HEALPIX", "ORDERING": "RING", "NSIDE": nside_of(first), "INDXSCHM": "IMPLICIT"}
        cards["OBJECT"] = "FULLSKY"
    header = fits.Header([*(card for card in (cards | more).items() if card[1] is not None), *fits_cards(record)])
    tables = [fits.BinTableHDU.from_columns(each, header, name=name) for name, each in columns.items()]
    with replacing(path) as temporary:
        primary = fits.PrimaryHDU(header=fits.Header([("SEAL", BLANK_SEAL), *fits_cards(record)]))
        fits.HDUList([primary, *tables]).writeto(temporary)
        seal(temporary)
