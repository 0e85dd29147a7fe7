"""The source of a team's own skies, which are read by number on the worker that needs them."""

import logging
import warnings
from collections.abc import Iterator, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from lenssim.arrays import COMPLEX, ComplexArray
from lenssim.campaign.simulations import Simulations
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError, LenssimWarning
from lenssim.files.sky import UserSky, sky_of_maps
from lenssim.simulation.drawn import DrawnSource
from lenssim.simulation.lensing_files import FileEstimator, check_potential, lensing_series, potential_lmax, read_power
from lenssim.simulation.partner_check import difference, skies_to_compare
from lenssim.simulation.series import (
    NEIGHBOURS,
    Series,
    last_ell,
    of_a_neighbour,
)
from lenssim.simulation.sky_files import SkyReader
from lenssim.simulation.stages import Cache, Data, Filter, Recorded, Simulated, SplitNoise
from lenssim.simulation.team_noise import TeamNoise
from lenssim.sky.channels import combined_signal
from lenssim.sky.gaussian import Family
from lenssim.sky.steps import StepsOfFiles
from lenssim.sphere.alm import alm_ell, alm_size, per_mode
from lenssim.sphere.healpix import nside_of, to_stokes
from lenssim.sphere.transforms import make_transform

log = logging.getLogger("lenssim.files.simulations")


def for_files(fixed: Fixed, files: Simulations, chosen_filter: Filter, steps: StepsOfFiles) -> Fixed:
    """The fixed part, for the files' estimators. The first files are read, so that a common fault shows at once."""
    if files.estimates:
        fixed = fixed.only([name for name in fixed.names if name in files.estimates])
        fixed = Fixed(fixed.dataset.assign_attrs(reconstructed_by="pipeline in simulations.estimates"), fixed.plan)
    drawn = DrawnSource(fixed, make_transform("ducc0", 1))
    source = FileSource(fixed, files, drawn, steps, keep_maps=chosen_filter.nside is not None)
    every: list[Series[Any]] = [source.phi, *source.series, *FileEstimator(fixed, files).series]
    for series in every:
        number, read = series.typical
        log.info("Read %s, as the rest of %s: %s", series.files.path(number), series.setting, read.description)
    check_potential(files.potential.path(source.phi.typical[0]), fixed, files.potential)
    if chosen_filter.nside and (recorded := source.series if files.observed else source.noise_series):
        chosen_filter(Recorded([[series.read(series.typical[0]).content for series in recorded]]))
    if files.sky and files.observed:
        first = source.series[0]
        keywords = " ".join(sorted(first.read(first.typical[0]).content.keywords))
        fixed = Fixed(fixed.dataset.assign_attrs(keywords_of_files=keywords), fixed.plan)
    if files.has_split_noise:
        source.split_noise(source.noise_series[0].typical[0], fixed.plan.measurement.splits)
    if files.sky and not files.estimates and (fixed.plan.measurement.pairs or not fixed.plan.filter.predicts_cmb):
        fixed = Fixed(fixed.dataset.assign_attrs(_differences(fixed, files, source, chosen_filter)), fixed.plan)
    if not files.power:
        return fixed
    return fixed.with_arrays(power_band=np.array([x.band for x in read_power(fixed, fixed.plan.numbers.start)]))


def _differences(fixed: Fixed, files: Simulations, source: "FileSource", chosen_filter: Filter) -> dict[str, str]:
    """The attributes that record how the first files differ from their partners, and from skies that lenssim draws."""
    numbers, found = skies_to_compare(fixed), {}
    with suppress(InputError):  # the blocks report a damaged file
        own = chosen_filter(source.data(numbers)).observed

        def unlike(data: Data) -> str:
            return difference(own, chosen_filter(data).observed, fixed)

        if files.partner and (how := unlike(source.data(numbers, Family.PARTNER, source.potentials(numbers)))):
            found["unlike_partners"] = (
                f"simulations.sky has {how} of simulations.partner. Give partners that were processed like the skies."
            )
        if how := unlike(source.drawn_partners(numbers)):
            declare = (
                f"simulations.sky has {how} of skies that lenssim draws. Declare the files' processing and noise under "
                "[experiment] (fourier_cut, transfer, holes, beam), with simulations.filtered if they have had it"
            )
            found["unlike_drawn"] = f"{declare}."
            if fixed.plan.measurement.pairs and not files.partner:
                found["unlike_partners"] = f"{declare}; or give their own partners as simulations.partner."
    if "unlike_partners" in found:
        warnings.warn(f"Band powers will be refused. {found['unlike_partners']}", LenssimWarning, stacklevel=2)
    return found


class FileSource:
    """A team's skies. Their partners and their noise are the team's too if it gives them, and are otherwise drawn."""

    def __init__(
        self, fixed: Fixed, files: Simulations, drawn: DrawnSource, steps: StepsOfFiles, *, keep_maps: bool
    ) -> None:
        plan, self._fixed, self._files, self._drawn = fixed.plan, fixed, files, drawn
        self._plan, self._needed = plan, potential_lmax(fixed)
        self.phi = lensing_series(fixed, "simulations.potential", files.potential, "POTENTIAL", self._needed)
        reader = SkyReader(fixed, files, steps, keep_maps=keep_maps)
        self._skies, self._partners, self.noise_series = reader.skies, reader.partners, reader.noise
        self._noise = TeamNoise(self.noise_series, plan.output.at_once + len(NEIGHBOURS)) if files.noise else None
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
        cache: Cache | None = None,
    ) -> Data:
        """The skies of these numbers. A partner with another φ is a neighbour's partner, if the team gives those."""
        if family != Family.PARTNER:
            skies = (_read(self._skies, number) for number in self._named(numbers, family))
        elif not self._partners:
            return self.drawn_partners(numbers, phi, cache)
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

    def drawn_partners(
        self, numbers: Sequence[int], phi: ComplexArray | None = None, cache: Cache | None = None
    ) -> Data:
        data = self._drawn.data(
            numbers, Family.PARTNER, None if phi is None else self._completed(numbers, phi), cache=cache
        )
        return self._with_noise(data, numbers, Family.PARTNER)

    def noise(self, numbers: Sequence[int], family: Family = Family.MAIN) -> Data:
        return Recorded(self._noise_files(numbers, family)) if self._noise else self._drawn.noise(numbers, family)

    def split_noise(self, number: int, splits: int) -> SplitNoise:
        if not self._noise:
            return self._drawn.split_noise(number, splits)
        files, weights = self._noise.splits(number)
        return SplitNoise(Recorded([file] for file in files), weights=weights)

    def _named(self, numbers: Sequence[int], family: Family) -> Sequence[int]:
        """The numbers of these skies' files."""
        return (
            [self._plan.measurement.set_aside[index] for index in numbers] if family == Family.MEAN_FIELD else numbers
        )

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
        """The skies of `data`, with the team's noise in place of ours if it gives any."""
        if not self._noise:
            return data
        signals = combined_signal(np.asarray(data.signal), data.noise, self._fixed.channels)
        pairs = zip(signals, self._noise_files(numbers, family), strict=True)
        return Recorded([self._like_a_file(signal, noise), noise] for signal, (noise,) in pairs)

    def _like_a_file(self, signal: ComplexArray, noise: UserSky) -> UserSky:
        """A true sky with its beam: as coefficients, or on the pixels of the noise if the filter needs maps."""
        alm = signal * per_mode(self._fixed.beams[self._fixed.channels.fields], signal)
        if noise.maps is None:
            return replace(noise, alm=alm, polarized=True, steps=frozenset())
        return sky_of_maps(to_stokes(alm, nside_of(noise.maps)), self._plan.multipoles.lmax, self._fixed.footprint)

    def _completed(self, numbers: Sequence[int], phi: ComplexArray) -> ComplexArray:
        """The potentials, drawn beyond the files' last L, so that partner skies keep the campaign's spectra."""
        if (end := last_ell(phi, self._needed)) == self._needed:
            return phi
        return np.where(alm_ell(self._needed) > end, self._drawn.potentials(numbers), phi)


def _read(parts: Sequence[Series[UserSky]], number: int) -> list[UserSky]:
    return [part(number) for part in parts]
