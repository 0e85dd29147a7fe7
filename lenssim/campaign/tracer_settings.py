"""The settings of tracers of the lenses, such as galaxies, and of the template of lensing B modes."""

from collections.abc import Mapping
from typing import Annotated, Any

from pydantic import BeforeValidator, Field

from lenssim.campaign.effects import MEASUREMENT, Effect, Settings, Stage
from lenssim.campaign.sections import MASK_OPTIONS, Multipole, as_list
from lenssim.campaign.simulations import Numbered
from lenssim.campaign.variant_settings import named_sections
from lenssim.errors import InputError
from lenssim.files.parsing import parsed
from lenssim.files.sources import CrossSource, Flag, MaskSource, ScaledSource, Whole
from lenssim.theory.weights import choices

_OF_A_TRACER = Effect(Stage.MEASUREMENT, for_all_analyses=True)


class Tracer(Settings):
    cross: Annotated[CrossSource, _OF_A_TRACER]
    """A table of L and the raw C_L of the tracer with the convergence. Options: `column`, `scaling`, and `quantity`,
    which is "phi", "deflection" or "planck" for a spectrum with another lensing field."""
    power: Annotated[ScaledSource, _OF_A_TRACER]
    """A table of L and the tracer's own raw C_L, with its shot noise. Options: `column` and `scaling`."""
    mask: Annotated[MaskSource | None, Effect(Stage.MEASUREMENT, options=MASK_OPTIONS, for_all_analyses=True)] = None
    """The tracer's footprint, in the form of `experiment.mask`. Default: the whole sphere."""
    maps: Annotated[Numbered | None, _OF_A_TRACER] = None
    """Your own maps of it, one for each of `simulations.potential`, without the mask. Default: lenssim draws them."""
    column: Annotated[Whole | str | None, _OF_A_TRACER] = None
    """Which field of a file is the tracer, in those maps and in the data's. Default: the only one."""
    pixel_window: Annotated[Flag, _OF_A_TRACER] = False
    """Whether those maps hold a pixel window to undo, as counts in pixels do."""


class Delensing(Settings):
    lmax: Annotated[Multipole | None, Effect(Stage.MEASUREMENT, is_multipole=True)] = None
    """The highest l of the B modes that are cleaned. Default: 200, or the highest l of polarization if that is less."""
    tracers: Annotated[
        Annotated[tuple[str, ...], BeforeValidator(as_list), Field(min_length=1)] | None, MEASUREMENT
    ] = None
    """The estimators and tracers whose φ is combined for the template. Default: the best estimator."""


def parsed_tracers(given: Any) -> dict[str, Tracer] | None:
    """Each tracer's settings, in the order of the names. Bad names are refused."""
    if given is None:
        return None
    tracers: dict[str, Tracer] = {}
    for name, settings in named_sections(given, "tracer"):
        if name in (*choices(), "BB", "cmb_convergence") or name.lower() in map(str.lower, tracers):
            raise InputError(f"{name!r} cannot name a tracer, since an estimator or another tracer has it. Rename it.")
        if not isinstance(settings, Mapping | Tracer):
            raise InputError(f"tracers.{name} = {settings!r} cannot be used. Give [tracers.NAME] with cross and power.")
        try:
            tracers[name] = settings if isinstance(settings, Tracer) else parsed(Tracer, settings)
        except InputError as error:
            raise InputError(f"In tracers.{name}, {error}") from None
    return dict(sorted(tracers.items())) or None
