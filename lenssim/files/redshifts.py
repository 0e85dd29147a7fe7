"""The redshift distribution of a sample of galaxies."""

import logging
from pathlib import Path
from typing import NamedTuple

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.table import read_table

log = logging.getLogger(__name__)

_ADVICE = "--dndz takes a table of two columns, z and then n(z)."
# No galaxy is further. A table that goes beyond is one of multipoles or of distances.
_HIGHEST = 30


class Redshifts(NamedTuple):
    """n(z) at rising z, in any normalization."""

    z: FloatArray
    density: FloatArray


def read_redshifts(path: Path) -> Redshifts:
    """The distribution in a table of two columns."""
    table = read_table(path, _ADVICE)
    is_numbered = table.names[:1] == ["l"] and (table.values[:, 0] == np.arange(len(table.values))).all()
    columns = table.values.T[int(is_numbered) :]  # the rows of a FITS or NumPy table get numbers as l
    if len(columns) != 2:
        raise InputError(f"{table.name} has {len(columns)} columns. {_ADVICE}")
    z, density = columns
    faults = {
        "z or n(z) is missing, NaN or infinite. Mend the line.": ~np.isfinite(z) | ~np.isfinite(density),
        f"z is outside 0 to {_HIGHEST}. {_ADVICE}": (z < 0) | (z > _HIGHEST),
        f"z repeats or runs backward. {_ADVICE}": np.append(False, z[1:] <= z[:-1]),
    }
    for problem, rows in faults.items():
        if rows.any():
            raise table.error(int(rows.argmax()), problem)
    if len(z) < 3 or density.sum() <= 0:
        raise InputError(f"{table.name} needs three rows or more, and an n(z) whose sum is positive. {_ADVICE}")
    log.info("Read %s: n(z) for z = %g to %g", table.name, z[0], z[-1])
    return Redshifts(z, density)
