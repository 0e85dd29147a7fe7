"""The steps by which a survey processes its maps, and which of them a file has had already.

A step says what it adds to the `Processing`. `sky.survey` applies that to skies in one fused pass, and `theory.cuts`
gives what it does to the response. The steps come in the order in which [experiment] declares their settings.
"""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.theory.cuts import POLE_TO_POLE, Cut
from lenssim.theory.instrument import Footprint

# The keywords by which a file's header says that it has had some steps.
MASKED, FILTERED = "MASKED", "FILTERED"


class Processing(NamedTuple):
    """What is done to a sky that holds its beam and noise: the holes and masks of `footprint`, and then `cut`."""

    footprint: Footprint
    cut: Cut

    def times(self, factor: FloatArray) -> "Processing":
        """This processing, followed by a real factor on each coefficient, (T E B, nalm)."""
        transfer = factor if self.cut.transfer is None else self.cut.transfer * factor
        return self._replace(cut=replace(self.cut, transfer=transfer))


@dataclass(frozen=True)
class Step:
    """A step with the values of those of its `settings` that are given, by name. With none, it does nothing."""

    settings: Mapping[str, Any]

    name: ClassVar[str]  # for messages
    keyword: ClassVar[str] = FILTERED
    cuts_modes: ClassVar[bool] = True  # or else it is a map

    @property
    def joins_rings(self) -> bool:
        """Whether it needs whole maps in memory."""
        return False

    def added_to(self, earlier: Processing, stored: Processing) -> Processing:
        """The `earlier` steps' processing, followed by this step. `stored` has what the campaign read from files."""
        raise NotImplementedError

    def may_come_late(self, stored: Processing) -> bool:
        """Whether a file that has had a later step may still be given this one."""
        return False


class Holes(Step):
    name, cuts_modes = "filling of holes", False

    @property
    def joins_rings(self) -> bool:
        return bool(self.settings)

    def added_to(self, earlier: Processing, stored: Processing) -> Processing:
        return earlier._replace(footprint=replace(earlier.footprint, holes=stored.footprint.holes))

    def may_come_late(self, stored: Processing) -> bool:
        return stored.footprint.holes is None  # the optimal filter gives holes no weight, and fills none


class Mask(Step):
    """The stored masks also leave out the pixels that a depth map has not observed."""

    name, keyword, cuts_modes = "mask", MASKED, False

    def added_to(self, earlier: Processing, stored: Processing) -> Processing:
        masked = replace(earlier.footprint, mask=stored.footprint.mask, mask_p=stored.footprint.mask_p)
        return earlier._replace(footprint=masked)

    def may_come_late(self, stored: Processing) -> bool:
        return True  # teams filter a wide map, and then choose the mask


class FourierModes(Step):
    name = "Fourier cut"

    @property
    def joins_rings(self) -> bool:
        return bool(self.settings and self.settings["fourier_cut"].ky)

    def added_to(self, earlier: Processing, stored: Processing) -> Processing:
        if (given := self.settings.get("fourier_cut")) is None:
            return earlier
        cut = replace(earlier.cut, m=stored.cut.m, ky=given.ky or 0, latitudes=given.latitudes or POLE_TO_POLE)
        return earlier._replace(cut=cut)


class Transfer(Step):
    name = "transfer function"

    def added_to(self, earlier: Processing, stored: Processing) -> Processing:
        return earlier if stored.cut.transfer is None else earlier.times(stored.cut.transfer)


Steps = frozenset[type[Step]]
# For each step in order, the numbers and digests that decide what it does. A step that is not in use has none.
Parameters = Mapping[type[Step], Mapping[str, Any]]


class OtherStepsError(InputError):
    """A file has had other steps than an analysis's, or in another order."""


class StepsOfFiles(NamedTuple):
    """Tells which of an analysis's `own` steps a file has had. What a header claims is the `baseline`'s processing.

    `late` are the steps that a file may be given after later ones.
    """

    own: Parameters
    baseline: Parameters
    late: Steps = frozenset()

    def done(self, file: str, keywords: Collection[str], option: str = "--filtered") -> Steps:
        """The steps that a file with these keywords is not given again. `option` is how a user marks it FILTERED."""
        had = {step: parameters for step, parameters in self.baseline.items() if step.keyword in keywords}
        order = list(self.own)
        for step, parameters in self.own.items():
            if had.get(step) == parameters:
                continue
            if had.get(step):
                raise OtherStepsError(
                    f"{file} has had the baseline's {step.name}, and this analysis has "
                    f"{'another' if parameters else 'none'}. Give the file from before that step."
                )
            later = [other for other in order[order.index(step) + 1 :] if had.get(other)]
            if parameters and later and step not in self.late:
                or_declare = "" if step in had else f", or, if it has had both, say so with {option}"
                raise OtherStepsError(
                    f"{file} has had the {later[0].name}, and the {step.name} comes before that. "
                    f"Give the file from before the {later[0].name}{or_declare}."
                )
        return frozenset(step for step, parameters in had.items() if self.own[step] == parameters)
