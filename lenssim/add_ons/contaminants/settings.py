"""The settings of contaminants, which are in the data and not in the simulations that correct them."""

from collections.abc import Mapping
from functools import partial
from typing import Annotated, Any

from pydantic import BeforeValidator, Field, model_validator

from lenssim.campaign.channel_settings import ChannelSettings, Law, law_conflicts
from lenssim.campaign.effects import Effect, Settings, Stage
from lenssim.campaign.sections import MAX_REALIZATIONS, Sources
from lenssim.errors import InputError
from lenssim.files.parsing import flattened
from lenssim.files.sources import Flag, LensingSource, Real, Section, Source, Whole
from lenssim.theory.quantities import Quantity

# No correction depends on a contaminant. So it has the stage of a measurement, and can be added to a finished store.
_OF_A_CONTAMINANT = Effect(Stage.MEASUREMENT, exported=False, for_all_analyses=True)
_NOT_IDENTIFYING = Effect(Stage.MEASUREMENT, identifies=False, exported=False, for_all_analyses=True)

MOST_FRACTION, MOST_DEGREES = 0.5, 45.0


def _within(limit: float, remedy: str, size: Any) -> Any:
    if isinstance(size, int | float) and abs(size) > limit:
        raise ValueError(f"an error beyond ±{limit:g} is absurd. {remedy}")
    return size


_IS_A_FRACTION = BeforeValidator(
    partial(_within, MOST_FRACTION, "Give a fraction, with 0 for none: 0.01 for 1%, and not 1 or 1.01")
)
_IS_AN_ANGLE = BeforeValidator(partial(_within, MOST_DEGREES, "Give degrees"))
_Skies = Annotated[Whole, Field(ge=2, le=MAX_REALIZATIONS)]


class FieldSource(Source):
    """A table or a map, of which one `column` is read. That is its name, or its number from 1."""

    file: str
    column: Whole | str | None = None


class PointingSource(Source):
    """A file of two maps, along θ and along φ."""

    file: str


class KappaSource(LensingSource):
    quantity: Quantity | None = "convergence"


class Leakage(Section):
    """The share of T that is added to E, and to B."""

    e: Annotated[Real | FieldSource, _IS_A_FRACTION] = 0.0
    b: Annotated[Real | FieldSource, _IS_A_FRACTION] = 0.0


class ForegroundMap(FieldSource):
    kappa: KappaSource
    law: Law | None = None

    @model_validator(mode="before")
    @classmethod
    def _has_kappa(cls, given: Any) -> Any:
        if not isinstance(given, ForegroundMap) and not (isinstance(given, Mapping) and given.get("kappa")):
            raise ValueError(
                "a foreground biases lensing by following the lenses, so it needs the κ of its own simulation. "
                'Give both, as in { file = "tsz.fits", kappa = "kappa.fits" }'
            )
        return given


class SourcesWithLaw(Sources):
    law: Law | None = None


class Contaminant(Settings):
    gain: Annotated[Real | None, _IS_A_FRACTION, _OF_A_CONTAMINANT] = None
    """T, Q and U are multiplied by 1 plus this."""
    polarization_efficiency: Annotated[Real | None, _IS_A_FRACTION, _OF_A_CONTAMINANT] = None
    """Q and U are multiplied by 1 plus this."""
    polarization_angle: Annotated[Real | None, _IS_AN_ANGLE, _OF_A_CONTAMINANT] = None
    """An angle α in degrees: Q + iU, in the COSMO convention, is multiplied by exp(2iα)."""
    beam_error: Annotated[Real | FieldSource | None, _IS_A_FRACTION, _OF_A_CONTAMINANT] = None
    """The true width of the beam over the assumed one, less 1; or a table of l and δb/b."""
    leakage: Annotated[Leakage | None, _OF_A_CONTAMINANT] = None
    """E gains `e` times T, and B gains `b` times T, as in `{ e = 0.005, b = 0 }`. Each is a number or a table in l."""
    gain_map: Annotated[FieldSource | None, _OF_A_CONTAMINANT] = None
    """A map of the gain, less 1."""
    angle_map: Annotated[FieldSource | None, _OF_A_CONTAMINANT] = None
    """A map of the polarization angle, in degrees."""
    pointing_map: Annotated[PointingSource | None, _OF_A_CONTAMINANT] = None
    """A file of two maps: the offset d along θ and along φ, in arcmin. The sky is read at n + d."""
    foreground: Annotated[ForegroundMap | None, _OF_A_CONTAMINANT] = None
    """A map of T in µK with the κ of the same simulation, as in `{ file = "tsz.fits", kappa = "kappa.fits" }`.
    With channels, a `law` as in `[foregrounds.NAME]` scales it from 150 GHz."""
    sources: Annotated[SourcesWithLaw | None, _OF_A_CONTAMINANT] = None
    """Point sources, in the form of `experiment.sources`. With channels they may have a `law` too."""
    channel: Annotated[str | None, _OF_A_CONTAMINANT] = None
    """The one channel that has the contaminant. Default: all."""
    realizations: Annotated[_Skies | None, _OF_A_CONTAMINANT] = None
    """How many skies measure this one. Default: `budget.realizations`."""
    marginalize: Annotated[Flag, _NOT_IDENTIFYING] = False
    """Take the stated size as one σ, and add the shift to the covariance of a measurement."""

    @property
    def errors(self) -> dict[str, Any]:
        """The settings that say what is wrong with the data, by name, as far as they are given."""
        return {key: x for key, x in self if x is not None and key not in ("channel", "realizations", "marginalize")}

    @property
    def sizes(self) -> dict[str, float]:
        """The numbers, other than 0, that state its size, by dotted key. There are none if any file does."""
        given = flattened(self.model_dump(include=set(self.errors)))
        if self.sources:
            return {"sources.depth": self.sources.depth}
        return {} if any(key.endswith(".file") for key in given) else {key: x for key, x in given.items() if x}

    @property
    def emission(self) -> ForegroundMap | SourcesWithLaw | None:
        """The foreground or the sources, if the contaminant is either."""
        return self.foreground or self.sources

    @model_validator(mode="after")
    def _is_one_kind(self) -> "Contaminant":
        if not self.errors:
            raise InputError("nothing is wrong with the data. Give an error, such as gain = 0.01.")
        if self.emission and len(self.errors) > 1:
            raise InputError(
                f"{' and '.join(self.errors)} are given together, but a foreground's bias is found in parts, on skies "
                "without noise. Give it a section of its own."
            )
        return self


class Budget(Settings):
    realizations: Annotated[_Skies, _NOT_IDENTIFYING] = 16
    """How many of the campaign's first skies are analysed with each contaminant."""


def contaminant_conflicts(
    contaminants: Mapping[str, Contaminant], budget: Budget | None, channels: Mapping[str, ChannelSettings]
) -> dict[str, object]:
    """Each combination with contaminants that is refused: its reason, and whether this campaign has it."""
    conflicts: dict[str, object] = {
        "[budget] has nothing to measure. Add a section [contaminants.NAME], or leave it out.": (
            budget and not contaminants
        ),
        "Two contaminants' names differ only in case, and would share a folder on some disks. Rename one.": (
            len({name.lower() for name in contaminants}) < len(contaminants)
        ),
    }
    choices = f"Choose from {', '.join(channels)}" if channels else "Add [channels.NAME], or leave it out"
    for name, each in contaminants.items():
        message = f"contaminants.{name}.channel names {each.channel!r}, which is no channel. {choices}."
        conflicts[message] = each.channel is not None and each.channel not in channels
        if each.emission and each.emission.law is not None:
            setting = f"contaminants.{name}.{next(iter(each.errors))}"
            message = (
                f"{setting}.law needs the frequencies of [channels.NAME]. For a survey of one map, leave it out, and "
                "give the foreground as that map holds it."
            )
            conflicts[message] = not channels
            conflicts |= law_conflicts(setting, each.emission.law, channels)
    return conflicts


def contaminant_changes(changes: Mapping[str, Any]) -> dict[str, None]:
    """What a variant with these `changes` changes too: it loses the contaminants, if it cannot have a budget."""
    gives_estimates = bool(changes.get("simulations.estimates"))
    return {"contaminants": None, "budget": None} if gives_estimates or changes.get("biases.pairs") is False else {}
