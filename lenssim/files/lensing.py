"""The lensing potential from a file of φ, the deflection or κ."""

from pathlib import Path
from typing import cast

import numpy as np

from lenssim.arrays import ComplexArray, inverse
from lenssim.errors import InputError
from lenssim.files.fields import open_layers
from lenssim.files.maps import chosen_layer
from lenssim.files.pixels import mask_weights, read_maps
from lenssim.files.sources import LensingSource
from lenssim.sphere.alm import per_mode, resize_alm
from lenssim.theory.quantities import LABELS, Quantity, power_factor


def read_lensing(
    path: Path,
    source: LensingSource,
    setting: str,
    field: str,
    lmax: int,
    least: int,
    *,
    whole_sky: bool,
    lmin: int = 2,
) -> tuple[ComplexArray, Quantity]:
    """φ from `lmin`, with zeros where the file ends between `least` and `lmax`; and the quantity that it holds.

    Of several fields, the one named `field` is taken.
    """
    with open_layers(path, lmax, least, source.hdu) as layers:
        named = [x for x in layers if x.name.upper() == field and source.column is None]
        layer = chosen_layer(path, named or layers, source.column, f"{setting}.hdu or .column")
        stated = layer.stated("QUANTITY").lower().replace("kappa", "convergence").replace("potential", "phi")
        quantity: Quantity = source.quantity or (cast(Quantity, stated) if stated in LABELS else "phi")
        if stated not in ("", quantity) and (stated in LABELS or not source.quantity):
            raise InputError(f"{path} has QUANTITY = {stated!r}, not {quantity}. Check {setting}.file and .quantity.")
        if layer.pixels is None:
            alm = layer.read()
        else:
            reach = max(least, min(lmax, layer.pixels.accurate_lmax))
            maps = read_maps(path, [layer], layer.pixels, reach)
            if whole_sky:
                mask_weights(path, maps, layer.pixels, None)
            alm = resize_alm(layer.pixels.to_alm(np.nan_to_num(maps), reach)[0], lmax)
    ell = np.arange(lmax + 1)
    return alm * per_mode(inverse(np.sqrt(power_factor(ell, quantity))) * (ell >= lmin), alm), quantity
