"""The settings of a survey's channels, of the foregrounds that tell them apart, and of the nulls between them."""

from collections.abc import Mapping
from typing import Annotated, Any, get_args

import numpy as np
from pydantic import BeforeValidator, Field

from lenssim.arrays import FloatArray
from lenssim.campaign.effects import SKY, Effect, Settings, Stage
from lenssim.campaign.sections import BeamWidth, Depth, Experiment, Reconstruction
from lenssim.campaign.simulations import Simulations
from lenssim.files.sources import BeamSource, DepthSource, ForegroundSource, NoiseSource, Real
from lenssim.theory.frequencies import NamedLaw, spectral_factors

_OF_A_CHANNEL = Effect(Stage.SURVEY, for_all_analyses=True)
_Factors = dict[str, Annotated[Real, Field(ge=-1e6, le=1e6)]]

# The keys of [experiment] that a channel does not inherit once it gives one of these.
_SUPERSEDED = {
    "noise_t": ("noise_p", "noise_tt", "noise_ee", "noise_bb"),
    "noise_p": ("noise_ee", "noise_bb"),
    "beam": ("beam_p", "beam_fwhm_p"),
    "beam_fwhm": ("beam", "beam_p", "beam_fwhm_p"),
    "beam_fwhm_p": ("beam_p",),
}


class ChannelSettings(Settings):
    frequency: Annotated[Annotated[Real, Field(ge=1, le=2000)] | None, _OF_A_CHANNEL] = None
    """In GHz. Only the laws of foregrounds need it."""
    noise_t: Annotated[Depth | None, _OF_A_CHANNEL] = None
    """White noise in temperature, in µK·arcmin. With it, the channel takes none of the noise of `[experiment]`."""
    noise_p: Annotated[Depth | None, _OF_A_CHANNEL] = None
    """The same in Q and U. Default: √2 times the channel's own `noise_t`."""
    noise_tt: Annotated[NoiseSource | None, _OF_A_CHANNEL] = None
    """A table of N_l, in place of the white noise in T."""
    noise_ee: Annotated[NoiseSource | None, _OF_A_CHANNEL] = None
    """The same for E."""
    noise_bb: Annotated[NoiseSource | None, _OF_A_CHANNEL] = None
    """The same for B."""
    beam_fwhm: Annotated[BeamWidth | None, _OF_A_CHANNEL] = None
    """The width of a Gaussian beam, in arcmin. With it or `beam`, the channel takes no beam of `[experiment]`."""
    beam: Annotated[BeamSource | None, _OF_A_CHANNEL] = None
    """A table of b_l, in place of the Gaussian beam."""
    beam_fwhm_p: Annotated[BeamWidth | None, _OF_A_CHANNEL] = None
    """The width of a Gaussian beam for Q and U, in arcmin."""
    beam_p: Annotated[BeamSource | None, _OF_A_CHANNEL] = None
    """A table of b_l for Q and U."""
    depth: Annotated[DepthSource | None, Effect(Stage.SURVEY, options=("kind",), for_all_analyses=True)] = None
    """A map of the channel's own noise level or hits. Each channel is then masked apart, which takes longer."""

    @property
    def own(self) -> dict[str, Any]:
        """The keys of [experiment] that this channel gives, with their values."""
        return {key: value for key, value in self if value is not None and key != "frequency"}

    def within(self, experiment: Experiment) -> Experiment:
        """The experiment, with this channel's noise, beams and depth in the place of its own."""
        defaults: dict[str, Any] = {other: None for key in self.own for other in _SUPERSEDED.get(key, ())}
        if self.noise_t is not None:
            defaults["noise_p"] = 2**0.5 * self.noise_t
        return experiment.model_copy(update=defaults | self.own)


def _is_a_law(law: Any) -> Any:
    if isinstance(law, Mapping) or law in get_args(NamedLaw) or (isinstance(law, int | float) and abs(law) <= 10):
        return law
    raise ValueError('give "tsz", "cib", an index from -10 to 10, or factors such as { f090 = 1.6, f150 = 1 }')


Law = Annotated[_Factors | NamedLaw | Real, BeforeValidator(_is_a_law)]


def law_factors(law: Law, channels: Mapping[str, ChannelSettings]) -> FloatArray:
    """The amplitude of a foreground with this law in each channel."""
    if isinstance(law, dict):
        return np.array([law[channel] for channel in channels])
    return spectral_factors(law, np.array([channel.frequency for channel in channels.values()]))


def law_conflicts(section: str, law: Law, channels: Mapping[str, ChannelSettings]) -> dict[str, object]:
    """Each reason why the law of a section cannot give every channel a factor, and whether it holds."""
    if isinstance(law, Mapping):
        lacking = {f"{section}.law has no factor for {x}. Add it.": x not in law for x in channels}
        return _unknown(f"{section}.law", law, channels) | lacking
    name = section.removeprefix("foregrounds.")
    return {
        f"The law of {name} needs channels.{x}.frequency. Give it in GHz.": not y.frequency for x, y in channels.items()
    }


class Foreground(Settings):
    power: Annotated[ForegroundSource, SKY]
    """A table of its power at 150 GHz, in the form of `experiment.foreground`."""
    law: Annotated[Law, SKY]
    """How its amplitude depends on the channel: by name, as the index of a flux density ∝ ν^index, or as a factor for
    each channel, such as `{ f090 = 1.6, f150 = 1 }`."""


class Null(Settings):
    weights: Annotated[_Factors, Effect(Stage.MEASUREMENT, identifies=False, exported=False, for_all_analyses=True)]
    """The weight of each channel, such as `{ f090 = 1, f150 = -1 }`. They must add up to 0."""


def channel_conflicts(
    channels: Mapping[str, ChannelSettings],
    foregrounds: Mapping[str, Foreground],
    nulls: Mapping[str, Null],
    reconstruction: Reconstruction,
    files: Simulations | None,
) -> dict[str, object]:
    """Each combination with channels that is refused: its reason, and whether this campaign has it."""
    deproject, chosen = reconstruction.deproject or (), reconstruction.channels or tuple(channels)
    cleaned = "TT_CLEANED" in {*(reconstruction.estimators or ()), *(files.estimates if files else ())}
    if not channels:
        needs = {
            "[foregrounds]": foregrounds,
            "[nulls]": nulls,
            "reconstruction.channels": chosen,
            "reconstruction.deproject": deproject,
            "TT_CLEANED": cleaned,
            "{channel} in simulations": files and any(x.has_channel for x in (*files.skies, *files.noise_files())),
        }
        return {f"{key} needs several maps. Give a section [channels.NAME] for each.": x for key, x in needs.items()}
    laws: dict[str, Law] = {name: name for name in get_args(NamedLaw) if name in deproject}
    laws |= {name: foreground.law for name, foreground in foregrounds.items()}
    conflicts = _unknown("reconstruction.channels", chosen, channels)
    for name, law in laws.items():
        conflicts |= law_conflicts(f"foregrounds.{name}", law, channels)
    for name in deproject:
        message = f'reconstruction.deproject names {name!r}. Give "tsz", "cib" or the name of a [foregrounds.NAME].'
        conflicts[message] = name not in laws
    for name, null in nulls.items():
        total, size = sum(null.weights.values()), sum(map(abs, null.weights.values()))
        conflicts |= _unknown(f"nulls.{name}.weights", null.weights, channels)
        conflicts[f"nulls.{name}.weights has no weight but 0. Give some, such as {{ a = 1, b = -1 }}."] = not size
        message = f"nulls.{name}.weights add up to {total:g}, which leaves the CMB in the null. Make their sum 0."
        conflicts[message] = abs(total) > 1e-9 * size
    conflicts |= {
        f"Keeping the CMB and deprojecting {' and '.join(deproject)} takes {len(deproject) + 1} channels, and the "
        f"analysis has {len(chosen)}: {', '.join(chosen)}. Add channels, or shorten reconstruction.deproject, which "
        "may be [].": len(deproject) >= len(chosen),
        'TT_CLEANED takes its gradient from a deprojected map. Name a law: reconstruction.deproject = ["tsz"].': (
            cleaned and not deproject
        ),
    }
    if files is None:
        return conflicts
    return conflicts | {
        "A sky with {channel} must hold that channel's beam. Set simulations.observed = true.": (
            not files.observed and any(part.has_channel for part in files.skies)
        ),
        "Each channel has its own noise. Write {channel} in simulations.noise.": (
            files.noise and not files.noise.has_channel
        ),
        "Observed skies without {channel}, such as exported ones, are the combined map, from which no null and no "
        "TT_CLEANED can be made. Give each channel's files, or leave those out.": (
            files.came_combined and (nulls or cleaned)
        ),
    }


def _unknown(
    setting: str, named: Mapping[str, Any] | tuple[str, ...], channels: Mapping[str, Any]
) -> dict[str, object]:
    known = ", ".join(channels)
    return {f"{setting} names {x!r}, which is no channel. Choose from {known}.": x not in channels for x in named}
