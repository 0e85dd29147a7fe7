"""A team's own skies, potentials and estimates, read by number on the worker that needs them."""

import logging
import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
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
from lenssim.files.sky import MapOptions, UserSky, holds_one_field, read_sky, sky_of_maps
from lenssim.files.sky_units import TO_MICROKELVIN
from lenssim.simulation.drawn import DrawnSource
from lenssim.simulation.likeness import difference, skies_to_compare
from lenssim.simulation.series import (
    NEIGHBOURS,
    SAME_UNITS,
    TELLING_LMAX,
    Read,
    Series,
    amplitude,
    low_power,
    of_a_neighbour,
)
from lenssim.simulation.stages import Data, Filter, Recorded, Seen, Simulated, SplitNoise
from lenssim.simulation.team_noise import TeamNoise
from lenssim.sky.gaussian import Family
from lenssim.sphere.alm import alm_ell, alm_size, per_mode
from lenssim.sphere.healpix import nside_of, to_stokes
from lenssim.sphere.transforms import make_transform
from lenssim.theory.instrument import Footprint, usable_beam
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
    every: list[Series[Any]] = [source.phi, *source.series, *FileEstimator(fixed, files).series]
    for series in every:
        number, read = series.typical
        log.info("Read %s, as the rest of %s: %s", series.files.path(number), series.setting, read.description)
    _check_potential(files.potential.path(source.phi.typical[0]), fixed, files.potential)
    if chosen_filter.nside and (recorded := source.series if files.observed else source.noise_series):
        chosen_filter(Recorded([[series.read(series.typical[0]).content for series in recorded]]))
    if files.has_split_noise:
        source.split_noise(source.noise_series[0].typical[0], fixed.plan.splits)
    if files.sky and not files.estimates and (fixed.plan.pairs or not fixed.plan.predicts_cmb):
        fixed = Fixed(fixed.dataset.assign_attrs(_differences(fixed, files, source, chosen_filter)), fixed.plan)
    if not files.power:
        return fixed
    return fixed.with_arrays(power_band=np.array([x.band for x in _read_power(fixed, fixed.plan.numbers.start)]))


def _differences(fixed: Fixed, files: Simulations, source: "FileSource", chosen_filter: Filter) -> dict[str, str]:
    """The attributes that record how the first files differ from their partners, and from skies that lenssim draws."""
    numbers, found = skies_to_compare(fixed), {}
    with suppress(InputError):  # the blocks report a damaged file
        own = chosen_filter(source.data(numbers)).observed
        if files.partner and (
            how := difference(
                own, chosen_filter(source.data(numbers, Family.PARTNER, source.potentials(numbers))).observed, fixed
            )
        ):
            found["unlike_partners"] = (
                f"simulations.sky has {how} of simulations.partner. Give partners that were processed like the skies."
            )
        if how := difference(own, chosen_filter(source.drawn_partners(numbers)).observed, fixed):
            declare = (
                f"simulations.sky has {how} of skies that lenssim draws. Declare the files' processing and noise under "
                "[experiment] (fourier_cut, transfer, holes, beam), with simulations.filtered if they have had it"
            )
            found["unlike_drawn"] = f"{declare}."
            if fixed.plan.pairs and not files.partner:
                found["unlike_partners"] = f"{declare}; or give their own partners as simulations.partner."
    if "unlike_partners" in found:
        warnings.warn(f"Band powers will be refused. {found['unlike_partners']}", LenssimWarning, stacklevel=2)
    return found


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
    """A team's skies. Their partners and their noise are the team's too if it gives them, and are otherwise drawn."""

    def __init__(self, fixed: Fixed, files: Simulations, drawn: DrawnSource, *, keep_maps: bool) -> None:
        plan, self._fixed, self._files, self._drawn, self._keep_maps = fixed.plan, fixed, files, drawn, keep_maps
        self._plan, self._needed = plan, _potential_lmax(fixed)
        self.phi = _lensing_series(fixed, "simulations.potential", files.potential, "POTENTIAL", self._needed)
        self._skies, self._partners = self._sum("sky", files.sky), self._sum("partner", files.partner or ())
        self.noise_series = [self._series("noise", [split], added=True) for split in files.noise_files()]
        self._noise = TeamNoise(self.noise_series, plan.at_once + len(NEIGHBOURS)) if files.noise else None
        self.series = [*self._skies, *self._partners, *self.noise_series]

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
        """A partner with another φ is a neighbour's partner, if the team gives those."""
        if family != Family.PARTNER:
            skies = (_read(self._skies, number) for number in self._named(numbers, family))
        elif not self._partners:
            return self.drawn_partners(numbers, phi)
        elif phi is None:
            skies = (of_a_neighbour(x, self._plan.numbers, partial(_read, self._partners)) for x in numbers)
        else:
            skies = (_read(self._partners, number) for number in numbers)
        if self._files.observed:
            noise = self._noise_files(numbers, family)
            return Recorded([*sky, *own] for sky, own in zip(skies, noise, strict=True))
        signal = np.zeros((len(numbers), 3, alm_size(self._plan.sky.lmax_observed)), COMPLEX[self._plan.sky.precision])
        for sky, files in zip(signal, skies, strict=True):
            for file in files:
                sky += file.alm
        return self._with_noise(self._drawn.with_foregrounds(signal, numbers, family), numbers, family)

    def drawn_partners(self, numbers: Sequence[int], phi: ComplexArray | None = None) -> Data:
        data = self._drawn.data(numbers, Family.PARTNER, None if phi is None else self._completed(numbers, phi))
        return self._with_noise(data, numbers, Family.PARTNER)

    def noise(self, numbers: Sequence[int], family: Family = Family.MAIN) -> Data:
        return Recorded(self._noise_files(numbers, family)) if self._noise else self._drawn.noise(numbers, family)

    def split_noise(self, number: int, splits: int) -> SplitNoise:
        if not self._noise:
            return self._drawn.split_noise(number, splits)
        files, weights = self._noise.splits(number)
        return SplitNoise(Recorded([file] for file in files), weights=weights)

    def _named(self, numbers: Sequence[int], family: Family) -> Sequence[int]:
        """The numbers of their files."""
        return [self._plan.set_aside[index] for index in numbers] if family == Family.MEAN_FIELD else numbers

    def _noise_files(self, numbers: Sequence[int], family: Family) -> Iterator[list[UserSky]]:
        """For each sky the team's noise, if there is any. A partner takes that of a neighbour."""
        for number in self._named(numbers, family):
            if not self._noise:
                yield []
            elif family == Family.PARTNER:
                yield [of_a_neighbour(number, self._plan.numbers, self._noise.coadd)]
            else:
                yield [self._noise.coadd(number)]

    def _with_noise(self, data: Simulated, numbers: Sequence[int], family: Family) -> Data:
        """The same skies, with the team's noise in place of ours if it gives any."""
        if not self._noise:
            return data
        pairs = zip(np.asarray(data.signal), self._noise_files(numbers, family), strict=True)
        return Recorded([self._like_a_file(signal, noise), noise] for signal, (noise,) in pairs)

    def _like_a_file(self, signal: ComplexArray, noise: UserSky) -> UserSky:
        """A true sky with its beam: as coefficients, or on the pixels of the noise if the filter needs maps."""
        alm = signal * per_mode(self._fixed.beams, signal)
        if noise.maps is None:
            return replace(noise, alm=alm, polarized=True, masked=False, filtered=False)
        return sky_of_maps(to_stokes(alm, nside_of(noise.maps)), self._plan.multipoles.lmax, self._fixed.footprint)

    def _sum(self, setting: str, patterns: Sequence[SkyFiles]) -> list[Series[UserSky]]:
        return [self._series(setting, group, added=index > 0) for index, group in enumerate(self._grouped(patterns))]

    def _series(self, setting: str, group: Sequence[SkyFiles], *, added: bool) -> Series[UserSky]:
        read = partial(self._read_sky, setting, group, added)
        return Series(f"simulations.{setting}", group[0], self._plan.numbers, read)

    def _completed(self, numbers: Sequence[int], phi: ComplexArray) -> ComplexArray:
        """The potentials, drawn beyond the files' last L, so that partner skies keep the campaign's spectra."""
        if (end := _last_ell(phi, self._needed)) == self._needed:
            return phi
        return np.where(alm_ell(self._needed) > end, self._drawn.potentials(numbers), phi)

    def _options(self, setting: str, part: SkyFiles) -> MapOptions:
        stated = part.units, part.convention, part.columns, part.hdu, part.pixel_window
        masked, filtered, prefix = self._files.masked, self._files.filtered, f"simulations.{setting}."
        return MapOptions(*stated, masked=masked, keep_maps=self._keep_maps, prefix=prefix, filtered=filtered)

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
                return holds_one_field(part.path(number), self._options("sky", part))
        return False

    def _read_sky(self, setting: str, group: Sequence[SkyFiles], added: bool, number: int) -> Read[UserSky]:
        paths, units = [part.path(number) for part in group], self._skies[0].typical[1].units if added else None
        options, observed = self._options(setting, group[0]), self._files.observed or setting == "noise"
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


def _read(parts: Sequence[Series[UserSky]], number: int) -> list[UserSky]:
    return [part(number) for part in parts]


def _check_size_of_part(sky: UserSky, size: float, fixed: Fixed) -> None:
    """Refuse a part of a sum for which the first part's unit is absurd. `size` is its `amplitude` in µK."""
    noise, total = (
        amplitude(np.nan_to_num(x[:3, :TELLING_LMAX], posinf=0).sum(axis=0)) for x in (fixed.cl_noise, fixed.cl_total)
    )
    if 0 < size < _FAINTEST_PART * noise or size > _BRIGHTEST_PART * total:
        raise InputError(
            f"{sky.name} states no unit. In that of the first part, {sky.units}, it is {size / (noise or total):.2g} "
            f"times as large as the campaign's {'noise' if noise else 'sky'}. Give that part its own `units`."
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
    band, footprint = fixed.plan.sky.lmax_observed, fixed.footprint if observed else Footprint()
    lmax, mixes_rings = fixed.plan.multipoles.lmax if observed else band, bool(fixed.cut.ky)
    sky = read_sky(files, lmax, options, footprint, part_in=part_in, band=band, maps_to_band=mixes_rings)
    if sky.frame and fixed.frame not in (None, sky.frame):
        raise InputError(f"{sky.name} is in coordinates {sky.frame}, and the mask in {fixed.frame}. Rotate one.")
    if sky.masked and not footprint.changes_maps:
        raise InputError(
            f"{sky.name} is masked already. Give its mask as experiment.mask and, for simulations, set "
            "simulations.observed = true."
        )
    if sky.filtered and not observed:
        raise InputError(f"{sky.name} is marked FILTERED, and so holds its beam. Set simulations.observed = true.")
    end = _last_ell(sky.alm, band) if footprint.changes_maps and not sky.masked else band
    if end < band and usable_beam(fixed.beam)[band]:
        raise InputError(
            f"{sky.name} ends at l = {end}, but a mask applies to pixels, and brings power down from "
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
    """The last l at which any row, up to `lmax`, has a coefficient."""
    return int(alm_ell(lmax)[alm.any(axis=0)].max(initial=0))
