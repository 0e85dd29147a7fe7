"""A team's own skies, potentials and estimates, read by number on the worker that needs them."""

import logging
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, get_args

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, inverse
from lenssim.campaign.plan import Role
from lenssim.campaign.simulations import LensingFiles, Simulations, SkyFiles
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError, LenssimWarning
from lenssim.estimators.reconstructor import Estimates
from lenssim.files.band_powers import BandedSpectrum, read_band_powers
from lenssim.files.lensing import read_lensing
from lenssim.files.sky import MapOptions, UserSky, holds_one_field, read_sky
from lenssim.files.sky_units import TO_MICROKELVIN
from lenssim.simulation.drawn import DrawnSource
from lenssim.simulation.series import SAME_UNITS, TELLING_LMAX, Read, Series, amplitude, low_power
from lenssim.simulation.stages import Data, Filter, Recorded, Seen
from lenssim.sky.gaussian import Family
from lenssim.sphere.alm import alm_ell, alm_size
from lenssim.sphere.transforms import make_transform
from lenssim.theory.instrument import usable_beam
from lenssim.theory.quantities import LABELS, Quantity, power_factor

log = logging.getLogger("lenssim.files.simulations")

# Units are a factor of 1000 apart. A part in the wrong one is this far below the noise, or this far above the sky.
_FAINTEST_PART, _BRIGHTEST_PART = 3e-3, 100.0


def for_files(fixed: Fixed, files: Simulations, chosen_filter: Filter) -> Fixed:
    """The fixed part, for the files' estimators. The first files are read, so that a common fault shows at once."""
    if files.estimates:
        fixed = fixed.only([name for name in fixed.names if name in files.estimates])
        fixed = Fixed(fixed.dataset.assign_attrs(reconstructed_by="pipeline in simulations.estimates"), fixed.plan)
    drawn = DrawnSource(fixed, make_transform("ducc0", 1))
    source = FileSource(fixed, files, drawn, keep_maps=chosen_filter.nside is not None)
    every: list[Series[Any]] = [source.phi, *source.parts, *FileEstimator(fixed, files).series]
    for series in every:
        number, read = series.typical
        log.info("Read %s, as the rest of %s: %s", series.files.path(number), series.setting, read.description)
    _check_potential(files.potential.path(source.phi.typical[0]), fixed, files.potential)
    if files.observed and files.sky and chosen_filter.nside:
        chosen_filter(Recorded([[series.read(series.typical[0]).content for series in source.parts]]))
    if not files.power:
        return fixed
    return fixed.with_arrays(power_band=np.array([x.band for x in _read_power(fixed, fixed.plan.numbers.start)]))


def given_power(fixed: Fixed, number: int) -> FloatArray:
    """The debiased spectra of one realization, (estimator, L), with 0 for an estimator that has none."""
    spectra = _read_power(fixed, number)
    for name, spectrum, bands in zip(fixed.names, spectra, np.asarray(fixed.power_band), strict=True):
        if not np.array_equal(spectrum.band, bands):
            path = fixed.plan.given_power[name].path(number)
            raise InputError(f"{path} has other bands than the first file of simulations.power.{name}. Give the same.")
    return np.array([spectrum.values for spectrum in spectra])


def _read_power(fixed: Fixed, number: int) -> list[BandedSpectrum]:
    spectra = dict.fromkeys(fixed.names, BandedSpectrum(*np.zeros((2, len(fixed.L)))))
    for name, files in fixed.plan.given_power.items():
        spectra[name] = read_band_powers(
            files.path(number), files.column, f"simulations.power.{name}", len(fixed.L) - 1
        )
    return [spectra[name] for name in fixed.names]


class FileSource:
    """Partner skies alone are drawn, since no file holds another CMB for the same φ."""

    def __init__(self, fixed: Fixed, files: Simulations, drawn: DrawnSource, *, keep_maps: bool) -> None:
        plan, self._fixed, self._files, self._drawn, self._keep_maps = fixed.plan, fixed, files, drawn, keep_maps
        self._plan, self._needed = plan, _potential_lmax(fixed)
        self.phi = _lensing_series(fixed, "simulations.potential", files.potential, "POTENTIAL", self._needed)
        self.parts = [
            Series("simulations.sky", group[0], plan.numbers, partial(self._read_sky, group, index > 0))
            for index, group in enumerate(self._grouped(files.sky))
        ]

    def potentials(self, numbers: Sequence[int], family: Family = Family.MAIN) -> ComplexArray:
        return np.array([self.phi(number) for number in numbers])

    def data(
        self,
        numbers: Sequence[int],
        family: Family = Family.MAIN,
        phi: ComplexArray | None = None,
        *,
        paired: bool = False,
    ) -> Data:
        if family == Family.PARTNER:
            return self._drawn.data(numbers, family, None if phi is None else self._completed(numbers, phi))
        named = [self._plan.set_aside[index] for index in numbers] if family == Family.MEAN_FIELD else numbers
        skies = ([part(number) for part in self.parts] for number in named)
        if self._files.observed:
            return Recorded(skies)
        signal = np.zeros((len(numbers), 3, alm_size(self._plan.sky.lmax_observed)), COMPLEX[self._plan.sky.precision])
        for sky, files in zip(signal, skies, strict=True):
            for file in files:
                sky += file.alm
        return self._drawn.with_foregrounds(signal, numbers, family)

    def _completed(self, numbers: Sequence[int], phi: ComplexArray) -> ComplexArray:
        """The potentials, drawn beyond the files' last L, so that partner skies keep the campaign's spectra."""
        if (end := _last_ell(phi, self._needed)) == self._needed:
            return phi
        return np.where(alm_ell(self._needed) > end, self._drawn.potentials(numbers), phi)

    def _options(self, part: SkyFiles) -> MapOptions:
        stated = part.units, part.convention, part.columns, part.hdu, part.pixel_window
        return MapOptions(*stated, masked=self._files.masked, keep_maps=self._keep_maps, prefix="simulations.sky.")

    def _grouped(self, patterns: Sequence[SkyFiles]) -> list[Sequence[SkyFiles]]:
        """The parts of the sum. If it starts with a file for each field, any later three such are one part too."""
        single = [len(patterns) >= 3 and self._holds_one_field(part) for part in patterns]
        groups, start = [], 0
        while start < len(patterns):
            size = 3 if single[:3] == single[start : start + 3] == [True] * 3 else 1
            groups.append(patterns[start : start + size])
            start += size
        return groups

    def _holds_one_field(self, part: SkyFiles) -> bool:
        for number in self._plan.numbers[:3]:
            with suppress(InputError):  # the series reports a damaged file
                return holds_one_field(part.path(number), self._options(part))
        return False

    def _read_sky(self, group: Sequence[SkyFiles], added: bool, number: int) -> Read[UserSky]:
        paths, units = [part.path(number) for part in group], self.parts[0].typical[1].units if added else None
        options, observed = self._options(group[0]), self._files.observed
        sky = read_for_campaign(paths, options, self._fixed, observed=observed, part_in=units)
        if not (sky.polarized or added):
            raise InputError(
                f"{paths[0]} holds T alone, and a campaign needs polarization too. Give all three fields, in one file "
                "or as a list of three."
            )
        size = amplitude(low_power(sky.alm))
        if added and not sky.states_units:
            _check_size_of_part(sky, size, self._fixed)
        return Read(sky, size / TO_MICROKELVIN[sky.units], sky.description, sky.units)


def _check_size_of_part(sky: UserSky, size: float, fixed: Fixed) -> None:
    """Refuse a part of a sum for which the first part's unit is absurd. `size` is its `amplitude` in µK."""
    noise, total = (
        amplitude(np.nan_to_num(x[:3, :TELLING_LMAX], posinf=0).sum(axis=0)) for x in (fixed.cl_noise, fixed.cl_total)
    )
    if 0 < size < _FAINTEST_PART * noise or size > _BRIGHTEST_PART * total:
        raise InputError(
            f"{sky.name} states no unit. In that of the first part, {sky.units}, it is {size / (noise or total):.2g} "
            f"times as large as the campaign's {'noise' if noise else 'sky'}. Give that part its own `units` in "
            "simulations.sky."
        )


class FileEstimator:
    """Another pipeline's estimates, which it has made of the skies already."""

    def __init__(self, fixed: Fixed, files: Simulations) -> None:
        lmax, names = fixed.plan.multipoles.lmax_phi, [name for name in fixed.names if name in files.estimates]
        self._step = fixed.plan.partner_step
        self.series = [_lensing_series(fixed, f"simulations.estimates.{x}", files.estimates[x], x, lmax) for x in names]

    def input(self, seen: Callable[[], Seen]) -> ComplexArray:
        return np.zeros(0, complex)

    def __call__(self, skies: ComplexArray, numbers: Sequence[int], *, curl: bool = False) -> Estimates:
        estimates = np.array([[series(number) for series in self.series] for number in numbers])
        if self._step and numbers[0] // self._step in (Role.SUM_WITH_SAME, Role.SUM_WITH_OTHER):
            estimates *= 2  # a sum is exported over √2, so that it is a sky like any other
        return Estimates(estimates)


def read_for_campaign(
    files: Path | Sequence[Path],
    options: MapOptions,
    fixed: Fixed,
    *,
    observed: bool = True,
    part_in: str | None = None,
) -> UserSky:
    """A simulation or a user's own sky, checked against a campaign. `observed` says that it holds beam and noise."""
    band, mask = fixed.plan.sky.lmax_observed, fixed.mask if observed else None
    sky = read_sky(files, fixed.plan.multipoles.lmax if observed else band, options, mask, part_in=part_in, band=band)
    path = sky.name
    if sky.frame and fixed.frame not in (None, sky.frame):
        raise InputError(f"{path} is in coordinates {sky.frame}, and the mask in {fixed.frame}. Rotate one.")
    if sky.masked and mask is None:
        raise InputError(
            f"{path} is masked already. Give its mask as experiment.mask and, for simulations, set "
            "simulations.observed = true."
        )
    if mask is not None and not sky.masked and _last_ell(sky.alm, band) < band and usable_beam(fixed.beam)[band]:
        raise InputError(
            f"{path} ends at l = {_last_ell(sky.alm, band)}, but a mask applies to pixels, and brings power down from "
            f"l = {band}. Give maps or longer files, or lower sky.lmax or reconstruction.lmax."
        )
    return sky


def _potential_lmax(fixed: Fixed) -> int:
    """Partner skies are lensed by all of φ, and otherwise it is only compared with the estimates."""
    return fixed.plan.sky.lmax_phi if fixed.plan.pairs else fixed.plan.multipoles.lmax_phi


def _lensing_series(fixed: Fixed, setting: str, files: LensingFiles, field: str, lmax: int) -> Series[ComplexArray]:
    plan, is_input = fixed.plan, field == "POTENTIAL"

    def read(number: int) -> Read[ComplexArray]:
        path, least = files.path(number), min(lmax, plan.multipoles.lmax_phi)
        phi, quantity = read_lensing(path, files, setting, field, lmax, least, whole_sky=is_input)
        power = low_power(phi)
        size = amplitude(power * power_factor(np.arange(len(power)), quantity))
        return Read(phi.astype(COMPLEX[plan.sky.precision]), size, LABELS[quantity])

    # A batch's potentials are asked for again as neighbours.
    return Series(setting, files, plan.numbers, read, kept=plan.at_once + 2 if is_input else 0)


def _check_potential(path: Path, fixed: Fixed, files: LensingFiles) -> None:
    """Refuse a file that is not the quantity that it is said to be, and warn of one that ends early."""
    needed = _potential_lmax(fixed)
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
    if fixed.plan.pairs and (end := _last_ell(phi[None], needed)) < fixed.plan.multipoles.lmax:
        message = f"{path} has no power above L = {end}, so N1 lacks the lenses beyond that. Give more of φ."
        warnings.warn(message, LenssimWarning, stacklevel=2)


def _last_ell(alm: ComplexArray, lmax: int) -> int:
    """The last l at which any row has a coefficient with m = 0."""
    return int(np.flatnonzero(alm[:, : lmax + 1].any(axis=0)).max(initial=0))
