"""Tables of a tracer's spectra."""

import logging
import re

import numpy as np

from lenssim.add_ons.tracers.settings import CrossQuantity, CrossSource
from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.files.columns import Wanted, curve_column, curve_scaling, to_raw
from lenssim.files.curves import curve_table, unpadded_rows
from lenssim.files.sources import ScaledSource
from lenssim.files.table import Table
from lenssim.theory.quantities import LABELS, power_factor

log = logging.getLogger("lenssim.files.curves")

# Plain names of a tracer's spectra: C_L alone, or with the two fields.
_GALAXIES, _KAPPA = r"(g|gal|galaxy|galaxies|delta)\d*", "(k|kappa|κ)"
_CROSS_SYMBOLS = rf"([cd]l?)?({_KAPPA}x?{_GALAXIES}|{_GALAXIES}x?{_KAPPA}|cross)|[cd]l?"
_POWER_SYMBOLS = rf"([cd]l?)?({_GALAXIES}x?{_GALAXIES}|auto|power)|[cd]l?"
# Words for the lensing field in a cross-spectrum's header. CAMB's is PxW1, and CLASS's phi-dens[1].
_WITH_KAPPA = re.compile(r"kappa|κ|convergence|(?<![a-z])(cl?)?(kx?g|gx?k)(?![a-z])", re.IGNORECASE)
_WITH_PHI = re.compile(
    r"[φϕ]|potential|defl|(?<![a-z])(cl?)?((g|gal)?x?phi(?!l)|([pd]x?[gw]|[gw]\d*x?[pd])(?![a-z]))", re.IGNORECASE
)


def read_tracer_spectrum(source: ScaledSource, setting: str, lmax: int) -> FloatArray:
    """A tracer's raw C_L, with itself or, from a `CrossSource`, with the convergence. It is 0 outside the file's L."""
    is_cross = isinstance(source, CrossSource)
    quantity = "the tracer's spectrum with the convergence" if is_cross else "the tracer's power with its shot noise"
    table = curve_table(source.file, Wanted(setting, quantity))
    # Beside a column of noise, the one that is headed as the power may lack that noise.
    has_noise = re.search(r"shot|noise|\bn_?(el)?l?_?(gg)?\b", " ".join(table.headings), re.IGNORECASE)
    symbols = _CROSS_SYMBOLS if is_cross else "" if has_noise else _POWER_SYMBOLS
    column = curve_column(table, source.column, Wanted(setting, quantity, symbols))
    rows = unpadded_rows(table, column, lmax)
    lensing = _lensing_quantity(table, column, source, setting) if isinstance(source, CrossSource) else "convergence"
    scaling = curve_scaling(table, column, "planck" if lensing == "planck" else source.scaling, setting) or "Cl"
    if lensing == "planck":
        lensing, scaling = "deflection", "Dl"
    to_convergence = np.sqrt(power_factor(rows.ell, "convergence") / power_factor(rows.ell, lensing))
    form = ("raw C_L" if scaling == "Cl" else "D_L") + (f" with {LABELS[lensing]}" if is_cross else "")
    log.info(
        "Read %s: column %d as %s, %s, for L = %d to %d", table.name, column + 1, setting, form, *rows.ell[[0, -1]]
    )
    return rows.from_zero(rows.finite(column, "C_L") * to_raw(rows.ell, scaling) * to_convergence, lmax)


def _lensing_quantity(table: Table, column: int, source: CrossSource, setting: str) -> CrossQuantity:
    """The lensing field in a cross-spectrum. Codes scale spectra with φ in several ways, so the user must say which."""
    said = next(
        (x for x in (table.heading(column), table.comments) if _WITH_KAPPA.search(x) or _WITH_PHI.search(x)), ""
    )
    if source.quantity is None and (word := _WITH_PHI.search(said)) and not _WITH_KAPPA.search(said):
        raise InputError(
            f"{table.name} speaks of {word[0]!r}, so its spectrum seems to be with φ or the deflection, and not κ. "
            f'Set {setting}.quantity to "phi", as for CLASS; "planck", for [L(L+1)]^(3/2) C_L / 2π of φ as CAMB '
            'gives it; "deflection"; or "convergence".'
        )
    return source.quantity or "convergence"
