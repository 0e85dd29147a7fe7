"""Files of skies and of noise, read and checked against a campaign."""

from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

import numpy as np

from lenssim.campaign.simulations import Simulations, SkyFiles
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.files.sky import GivenMap, MapOptions, UserSky, holds_one_field, read_sky
from lenssim.files.sky_units import TO_MICROKELVIN
from lenssim.simulation.channel_maps import combined
from lenssim.simulation.series import (
    TELLING_LMAX,
    Read,
    Series,
    amplitude,
    last_ell,
    low_power,
)
from lenssim.sky.steps import FILTERED, MASKED, Mask, StepsOfFiles
from lenssim.theory.instrument import Footprint, usable_beam

# Units are a factor of 1000 apart. A part in the wrong one is this far below the noise, or this far above the sky.
_FAINTEST_PART, _BRIGHTEST_PART = 3e-3, 100.0


class SkyReader:
    """Makes the series of a campaign's skies, partners and noise. `skies` are the parts of the sum that is its sky."""

    def __init__(self, fixed: Fixed, files: Simulations, steps: StepsOfFiles, *, keep_maps: bool) -> None:
        self._steps = steps
        self._fixed, self._plan, self._files, self._keep_maps = fixed, fixed.plan, files, keep_maps
        self.skies, self.partners = self._sum("sky", files.sky), self._sum("partner", files.partner or ())
        self.noise = [self._series("noise", [split], added=True) for split in files.noise_files()]

    def _sum(self, setting: str, patterns: Sequence[SkyFiles]) -> list[Series[UserSky]]:
        return [self._series(setting, group, added=index > 0) for index, group in enumerate(self._grouped(patterns))]

    def _series(self, setting: str, group: Sequence[SkyFiles], *, added: bool) -> Series[UserSky]:
        name, channels = f"simulations.{setting}", self._fixed.channels
        if not group[0].has_channel:
            return Series(name, group[0], self._plan.numbers, partial(self._read_sky, setting, group, added))
        each = {
            channel: self._series(setting, [part.of_channel(channel) for part in group], added=added)
            for channel in (channels.names[index] for index in channels.used)
        }

        def read(number: int) -> Read[UserSky]:
            skies = {channel: series(number) for channel, series in each.items()}
            sky = combined(skies, channels, self._fixed.beams)
            return Read(sky, 1.0, sky.description, sky.units)  # each channel's own series has checked its size

        return Series(name, group[0], self._plan.numbers, read)

    def _options(self, setting: str, part: SkyFiles) -> MapOptions:
        stated = part.units, part.convention, part.columns, part.hdu, part.pixel_window
        masked, filtered, prefix = self._files.masked, self._files.filtered, f"simulations.{setting}."
        return MapOptions(*stated, masked=masked, keep_maps=self._keep_maps, prefix=prefix, filtered=filtered)

    def _grouped(self, patterns: Sequence[SkyFiles]) -> list[Sequence[SkyFiles]]:
        """The parts of the sum. If it starts with a file for each field, any later three such are one part too."""
        single = [len(patterns) >= 3 and self._holds_one_field(part) for part in patterns]
        by_field = len(single) >= 3 and all(single[:3])
        groups, start = [], 0
        while start < len(patterns):
            size = 3 if by_field and sum(single[start : start + 3]) == 3 else 1
            groups.append(patterns[start : start + size])
            start += size
        return groups

    def _holds_one_field(self, part: SkyFiles) -> bool:
        channel = next(iter(self._plan.survey.channels), "")
        for number in self._plan.numbers[:3]:
            with suppress(InputError):  # the series reports a damaged file
                return holds_one_field(part.of_channel(channel).path(number), self._options("sky", part))
        return False

    def _read_sky(self, setting: str, group: Sequence[SkyFiles], added: bool, number: int) -> Read[UserSky]:
        paths, units = [part.path(number) for part in group], self.skies[0].typical[1].units if added else None
        options, observed = self._options(setting, group[0]), self._files.observed or setting == "noise"
        sky = read_for_campaign(paths, options, self._fixed, self._steps, observed=observed, part_in=units)
        may_be_t_alone = added and setting != "noise"  # a foreground
        if not (sky.polarized or may_be_t_alone):
            raise InputError(
                f"{paths[0]} holds T alone, and a campaign needs polarization too. Give all three fields, in one file "
                "or as a list of three."
            )
        if added and not sky.states_units:
            check_borrowed_unit(sky, self._fixed, "the first part", "Give that part its own `units`.")
        return Read(sky, amplitude(low_power(sky.alm)) / TO_MICROKELVIN[sky.units], sky.description, sky.units)


def read_for_campaign(
    files: GivenMap | Sequence[Path],
    options: MapOptions,
    fixed: Fixed,
    steps: StepsOfFiles,
    *,
    observed: bool = True,
    part_in: str | None = None,
) -> UserSky:
    """A simulation or a user's own sky, checked against a campaign. `observed` says that it holds beam and noise."""
    band, footprint = fixed.plan.sky.lmax_observed, fixed.footprint if observed else Footprint()
    lmax, mixes_rings = fixed.plan.multipoles.lmax if observed else band, bool(fixed.cut.ky)
    sky = read_sky(files, lmax, options, footprint, steps, part_in=part_in, band=band, maps_to_band=mixes_rings)
    if sky.frame and fixed.frame not in (None, sky.frame):
        raise InputError(f"{sky.name} is in coordinates {sky.frame}, and the mask in {fixed.frame}. Rotate one.")
    if MASKED in sky.keywords and not footprint.changes_maps:
        raise InputError(
            f"{sky.name} is masked already. Give its mask as experiment.mask and, for simulations, set "
            "simulations.observed = true."
        )
    if FILTERED in sky.keywords and not observed:
        raise InputError(f"{sky.name} is marked FILTERED, and so holds its beam. Set simulations.observed = true.")
    end = last_ell(sky.alm, band) if footprint.changes_maps and Mask not in sky.steps else band
    if end < band and usable_beam(fixed.beam)[band]:
        raise InputError(
            f"{sky.name} ends at l = {end}, but a mask applies to pixels, and brings power down from "
            f"l = {band}. Give maps or longer files, or lower sky.lmax or reconstruction.lmax."
        )
    return sky


def check_borrowed_unit(sky: UserSky, fixed: Fixed, lender: str, remedy: str) -> None:
    """Refuse a file that states no unit, and whose size is absurd in that of the `lender`."""
    size = amplitude(low_power(sky.alm))
    noise, total = (
        amplitude(np.nan_to_num(x[:3, :TELLING_LMAX], posinf=0).sum(axis=0)) for x in (fixed.cl_noise, fixed.cl_total)
    )
    if 0 < size < _FAINTEST_PART * noise or size > _BRIGHTEST_PART * total:
        raise InputError(
            f"{sky.name} states no unit. In that of {lender}, {sky.units}, it is {size / (noise or total):.2g} "
            f"times as large as the campaign's {'noise' if noise else 'sky'}. {remedy}"
        )
