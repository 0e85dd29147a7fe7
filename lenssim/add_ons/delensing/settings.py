"""The settings of the template of lensing B modes."""

from collections.abc import Iterable, Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from lenssim.campaign.effects import MEASUREMENT, Effect, Settings, Stage
from lenssim.campaign.sections import Multipole, Sky, as_list
from lenssim.campaign.simulations import Simulations
from lenssim.theory.weights import choices


class Delensing(Settings):
    lmax: Annotated[Multipole | None, Effect(Stage.MEASUREMENT, is_multipole=True)] = None
    """The highest l of the B modes that are cleaned. Default: 200, or the highest l of polarization if that is less."""
    tracers: Annotated[
        Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)] | None, MEASUREMENT
    ] = None
    """The estimators and tracers whose φ is combined for the template. Default: the best estimator."""


def template_conflicts(delensing: Delensing | None, sky: Sky, files: Simulations | None) -> dict[str, object]:
    """Each combination with a template that is refused: its reason, and whether this campaign has it."""
    return {
        '[delensing] is judged by a mean over potentials. Set sky.potential = "random".': (
            delensing and sky.potential == "fixed"
        ),
        "[delensing] needs the skies' E and B. Give simulations.sky, or leave it out.": (
            delensing and files and not files.sky
        ),
    }


def template_changes(
    delensing: Delensing | None, tracers: Iterable[str], changes: Mapping[str, Any]
) -> dict[str, None]:
    """What a variant with these `changes` changes too: it loses the baseline's template, if it cannot make that."""
    if delensing is None or any(key.startswith("delensing") for key in changes):
        return {}
    fields = {*as_list(changes.get("reconstruction.estimators", choices())), *tracers}
    return {} if fields.issuperset(delensing.tracers or ()) else {"delensing": None}
