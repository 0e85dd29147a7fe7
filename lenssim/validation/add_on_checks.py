"""What the verdict asks of an add-on."""

from collections.abc import Iterator, Sequence
from typing import Protocol

from lenssim.analysis.bands import Edges
from lenssim.campaign.add_ons import Hooks
from lenssim.campaign.variables import Fixed
from lenssim.files.prediction import Prediction
from lenssim.validation.causes import Cause
from lenssim.validation.checks import Check, Kind
from lenssim.validation.probe import Probe, Values


class AddOnTally(Protocol):
    """A check that is no probe. It gets each slice of the realizations."""

    def add(self, values: Values) -> None: ...

    def checks(self) -> Iterator[Check]: ...

    def notes(self) -> Iterator[str]: ...


class CheckHooks(Hooks):
    """An add-on's checks, and the words that go with them."""

    module = "checks"
    probed: tuple[Kind, ...] = ()  # the kinds of its probes
    of_the_skies: tuple[Kind, ...] = ()  # those that bear on every estimator's verdict

    def probes(self, fixed: Fixed, table: Prediction, edges: Edges) -> Iterator[Probe]:
        raise NotImplementedError

    def tallies(self, fixed: Fixed) -> list[AddOnTally]:
        return []

    def not_judged(self, fixed: Fixed) -> list[str]:
        """A phrase for each thing that the verdict does not judge."""
        return []

    def note_on_a_pass(self, fixed: Fixed) -> str:
        """A sentence for the summary of a pass, if it needs one."""
        return ""

    def causes(self, fixed: Fixed, probe: Probe) -> list[Cause]:
        """The faults to fit to a probe that failed, each with one row."""
        return []

    def usual_causes(self, probe: Probe) -> list[str]:
        """What to suspect if none of those fits."""
        return []

    def diagnoses(self, checks: Sequence[Check]) -> list[str]:
        """A line for each of its tallies that failed."""
        return []
