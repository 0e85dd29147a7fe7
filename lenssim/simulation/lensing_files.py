"""Files of potentials, and of another pipeline's estimates and spectra."""

import re
import warnings
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import get_args

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, inverse
from lenssim.campaign.plan import Plan
from lenssim.campaign.plan_parts import Role
from lenssim.campaign.simulations import LensingFiles, PowerQuantity, Simulations
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError, LenssimWarning
from lenssim.estimators.reconstructor import Estimates
from lenssim.files.band_powers import BandedSpectrum, read_band_powers
from lenssim.files.headings import FACTOR, formula
from lenssim.files.lensing import read_lensing
from lenssim.files.prediction import quantities_in
from lenssim.simulation.series import (
    SAME_UNITS,
    Read,
    Series,
    amplitude,
    last_ell,
    low_power,
)
from lenssim.simulation.stages import FilteredSkies
from lenssim.theory.quantities import LABELS, Quantity, power_factor

# As Planck and CAMB head it, as a D_L of φ, or written out: [L(L+1)]^2 C_L^phiphi / 2pi.
_PLANCKS_HEADING = r"pp|d_?l?[_^]?(pp|phiphi|φφ)|[\[(]l\*?\(l\+1\)[\])](\^2|²)[^\d]*/\(?2\*?(pi|π)\)?"


class FileEstimator:
    """Another pipeline's estimates, which it has made of the skies already."""

    def __init__(self, fixed: Fixed, files: Simulations) -> None:
        lmax, names = fixed.plan.multipoles.lmax_phi, [name for name in fixed.names if name in files.estimates]
        self._step = fixed.plan.source.partner_step
        self.series = [lensing_series(fixed, f"simulations.estimates.{x}", files.estimates[x], x, lmax) for x in names]
        self.curl_series = [
            lensing_series(fixed, f"simulations.curl.{x}", files.curl[x], f"CURL_{x}", lmax)
            for x in names
            if files.curl
        ]

    def input(self, filter_skies: Callable[[], FilteredSkies]) -> ComplexArray:
        return np.zeros(0, complex)

    def __call__(self, skies: ComplexArray, numbers: Sequence[int], *, curl: bool = False) -> Estimates:
        estimates = np.array([[series(number) for series in self.series] for number in numbers])
        for estimate, number in zip(estimates, numbers, strict=True):
            if self._step and number // self._step in (Role.SUM_WITH_SAME, Role.SUM_WITH_OTHER):
                estimate *= 2  # a sum is exported over √2, so that it is a sky like any other
        curls = np.array([[series(number) for series in self.curl_series] for number in numbers]) if curl else None
        return Estimates(estimates, curls)


def given_power(fixed: Fixed, number: int) -> FloatArray:
    """The debiased spectra of one realization, (estimator, L), with 0 for an estimator that has none."""
    spectra = read_power(fixed, number)
    for name, spectrum, bands in zip(fixed.names, spectra, np.asarray(fixed.power_band), strict=True):
        if not np.array_equal(spectrum.band, bands):
            path = fixed.plan.source.given_power[name].path(number)
            raise InputError(f"{path} has other bands than the first file of simulations.power.{name}. Give the same.")
    return np.array([spectrum.values for spectrum in spectra])


def read_power(fixed: Fixed, number: int) -> list[BandedSpectrum]:
    """A pipeline's spectrum of one sky for each estimator, which is 0 for those that have no files."""
    spectra = dict.fromkeys(fixed.names, BandedSpectrum(*np.zeros((2, len(fixed.L)))))
    for name, files in fixed.plan.source.given_power.items():
        spectra[name] = read_band_powers(
            files.path(number), files.column, f"simulations.power.{name}", len(fixed.L) - 1
        )
    return [spectra[name] for name in fixed.names]


def with_headed_quantities(plan: Plan, stored: Plan | None) -> Plan:
    """The plan with a quantity for each series of band powers that sets none: its store's, or its first heading's."""
    for name, files in plan.source.given_power.items():
        if "quantity" not in files.model_fields_set:
            known = stored.source.given_power.get(name) if stored else None
            quantity = known.quantity if known else _headed_quantity(plan, name)
            power = plan.source.given_power | {name: files.model_copy(update={"quantity": quantity})}
            plan = plan.changed({"simulations.power": power})
    return plan


def _headed_quantity(plan: Plan, name: str) -> PowerQuantity:
    files, setting = plan.source.given_power[name], f"simulations.power.{name}"
    path = files.path(plan.numbers.start)
    heading = read_band_powers(path, files.column, setting, plan.multipoles.lmax_phi).heading
    if re.fullmatch(_PLANCKS_HEADING, formula(heading)):
        return "planck"
    if len(named := quantities_in(heading)) > 1 or FACTOR.search(formula(heading)) or "l+1" in formula(heading):
        raise InputError(
            f"The heading {heading!r} in {path} holds a factor, or two quantities. Take any number out of the values, "
            f"and set {setting}.quantity to one of {', '.join(get_args(PowerQuantity))}."
        )
    return named[0] if named else "convergence"


def potential_lmax(fixed: Fixed) -> int:
    """The highest L to read of a potential: all of it, unless it is only compared with the estimates."""
    return fixed.plan.sky.lmax_phi if fixed.plan.needs_all_of_phi else fixed.plan.multipoles.lmax_phi


def lensing_series(fixed: Fixed, setting: str, files: LensingFiles, field: str, lmax: int) -> Series[ComplexArray]:
    plan, is_input = fixed.plan, field == "POTENTIAL"
    # The verdict looks at an estimate's monopole and dipole.
    lmin = 0 if plan.output.has_residual and not is_input else 2

    def read(number: int) -> Read[ComplexArray]:
        path, least = files.path(number), min(lmax, plan.multipoles.lmax_phi)
        phi, quantity = read_lensing(path, files, setting, field, lmax, least, whole_sky=is_input, lmin=lmin)
        power = low_power(phi)
        size = amplitude(power * power_factor(np.arange(len(power)), quantity))
        return Read(phi.astype(COMPLEX[plan.sky.precision]), size, LABELS[quantity])

    # A batch's potentials are asked for again as neighbours.
    return Series(setting, files, plan.numbers, read, kept=plan.output.at_once + 2 if is_input else 0)


def check_potential(path: Path, fixed: Fixed, files: LensingFiles) -> None:
    """Refuse a file that is not the quantity that it is said to be, and warn of one that ends early."""
    needed = potential_lmax(fixed)
    phi, quantity = read_lensing(path, files, "simulations.potential", "POTENTIAL", needed, 2, whole_sky=True)
    power = low_power(phi)[: len(fixed.cl_potential)]
    ell, expected = np.arange(len(power)), fixed.cl_potential[: len(power)] * (power > 0)
    sizes = {
        name: amplitude(power * power_factor(ell, quantity) * inverse(power_factor(ell, name) * expected))
        for name in get_args(Quantity)
    }
    fitting = [name for name, size in sizes.items() if 1 / SAME_UNITS < size < SAME_UNITS]
    if quantity not in fitting:
        remedy = f'Set simulations.potential.quantity = "{fitting[0]}"' if fitting else "Check its hdu and column"
        raise InputError(f"Read as {quantity}, {path} is {sizes[quantity]:.3g} times the campaign's. {remedy}.")
    if fixed.plan.measurement.pairs and (end := last_ell(phi[None], needed)) < fixed.plan.multipoles.lmax:
        message = f"{path} has no power above L = {end}, so N1 lacks the lenses beyond that. Give more of φ."
        warnings.warn(message, LenssimWarning, stacklevel=2)
