"""The settings of tracers of the lenses, such as galaxies."""

from collections.abc import Mapping
from typing import Annotated, Any, Literal

from pydantic import model_validator

from lenssim.campaign.effects import Effect, Settings, Stage
from lenssim.campaign.sections import MASK_OPTIONS, Sky
from lenssim.campaign.simulations import Numbered, Simulations
from lenssim.campaign.variant_settings import named_sections
from lenssim.errors import InputError
from lenssim.files.parsing import parsed
from lenssim.files.sources import Flag, MaskSource, ScaledSource, Whole
from lenssim.theory.quantities import Quantity
from lenssim.theory.weights import choices

_OF_A_TRACER = Effect(Stage.MEASUREMENT, for_all_analyses=True)


CrossQuantity = Literal[Quantity, "planck"]


class CrossSource(ScaledSource):
    """A tracer's spectrum with the lensing `quantity`. "planck" is [L(L+1)]^(3/2) C_L / 2π of φ."""

    quantity: CrossQuantity | None = None

    @model_validator(mode="after")
    def _has_one_scaling(self) -> "CrossSource":
        if self.quantity == "planck" and self.scaling:
            raise ValueError('quantity = "planck" has a scaling of its own, so leave out scaling')
        return self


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


def tracer_conflicts(tracers: Mapping[str, Tracer], sky: Sky, files: Simulations | None) -> dict[str, object]:
    """Each combination with tracers that is refused: its reason, and whether this campaign has it."""
    return {
        'Tracers are judged by a mean over potentials. Set sky.potential = "random".': (
            tracers and sky.potential == "fixed"
        ),
        "A tracer's maps follow potentials of your own. Give those as simulations.potential, or leave out its maps.": (
            files is None and any(tracer.maps for tracer in tracers.values())
        ),
    }
