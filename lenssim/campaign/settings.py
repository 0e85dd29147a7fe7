"""A campaign's settings, checked once, at the edge."""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from itertools import chain
from pathlib import Path
from typing import Annotated, Any, get_args

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from lenssim.add_ons.contaminants.settings import Budget, Contaminant, contaminant_changes, contaminant_conflicts
from lenssim.add_ons.delensing.settings import Delensing, template_changes, template_conflicts
from lenssim.add_ons.tracers.settings import Tracer, parsed_tracers, tracer_conflicts
from lenssim.campaign.channel_settings import ChannelSettings, Foreground, Null, channel_conflicts
from lenssim.campaign.conflicts import conflicts_of
from lenssim.campaign.effects import OUTPUT, SKY, Effect, Settings, Stage, effects_under
from lenssim.campaign.sections import (
    MAX_REALIZATIONS,
    Biases,
    Experiment,
    Output,
    Reconstruction,
    Sky,
    SpectraSettings,
    as_list,
)
from lenssim.campaign.simulations import Numbered, Simulations, in_folder
from lenssim.campaign.variant_settings import changes_of, naming, nested_variants, parsed_sections
from lenssim.errors import InputError
from lenssim.estimators.splits import MAX_SPLITS, MIN_SPLITS
from lenssim.files.parsing import explained, flattened, overridden, parsed, read_toml
from lenssim.files.sources import (
    IN_PYTHON,
    Section,
    Source,
    Whole,
)
from lenssim.notebook import html_table
from lenssim.theory.spectra import BUILT_IN
from lenssim.theory.weights import MAP, Multipoles

# The folders of lenssim/add_ons, each named after its section of `Campaign`. One may use those before it.
ADD_ONS = ("tracers", "delensing", "contaminants")
_OF_THE_COMBINATION = {"reconstruction.channels", "reconstruction.deproject"}
# The sections that come by name, as [channels.NAME] does.
NAMED_SECTIONS: dict[str, type[Settings]] = {
    "channels": ChannelSettings,
    "foregrounds": Foreground,
    "nulls": Null,
    "tracers": Tracer,
    "contaminants": Contaminant,
}


def _by_name(kind: str) -> BeforeValidator:
    return BeforeValidator(partial(parsed_sections, NAMED_SECTIONS[f"{kind}s"], kind))


class Campaign(Settings):
    """The settings of a Monte Carlo campaign. Each has a default, and the manual's page of settings lists them.

    Parameters
    ----------
    **settings
        ``seed``, ``realizations`` and ``first``; and the sections ``spectra``, ``experiment``, ``channels``,
        ``foregrounds``, ``nulls``, ``sky``, ``reconstruction``, ``biases``, ``simulations``, ``tracers``,
        ``delensing``, ``contaminants``, ``budget``, ``variants`` and ``output``, each as a dictionary.

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=16, experiment={"preset": "planck"})
    >>> campaign.experiment.noise_t
    33.0
    """

    seed: Annotated[Whole, Field(ge=0, lt=2**63), SKY] = 0
    """Seeds every random stream."""
    realizations: Annotated[Whole, Field(ge=1, le=MAX_REALIZATIONS), SKY] = 64
    """How many skies, up to 10,000,000."""
    first: Annotated[Whole, Field(ge=0, le=2**31), SKY] = 0
    """The number of the first realization."""
    spectra: SpectraSettings = SpectraSettings()
    experiment: Experiment = Experiment()
    # For a key outside its section, messages suggest the later sections first.
    delensing: Delensing | None = None
    sky: Sky = Sky()
    reconstruction: Reconstruction = Reconstruction()
    biases: Biases = Biases()
    output: Output = Output()
    simulations: Simulations | None = None
    channels: Annotated[dict[str, ChannelSettings] | None, _by_name("channel")] = None
    foregrounds: Annotated[dict[str, Foreground] | None, _by_name("foreground")] = None
    nulls: Annotated[dict[str, Null] | None, _by_name("null")] = None
    tracers: Annotated[dict[str, Tracer] | None, BeforeValidator(parsed_tracers)] = None
    contaminants: Annotated[dict[str, Contaminant] | None, _by_name("contaminant")] = None
    budget: Budget | None = None
    variants: Annotated[dict[str, dict[str, Any]] | None, BeforeValidator(nested_variants), OUTPUT] = None

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise explained(Campaign, error) from None

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> "Campaign":
        """The campaign of a TOML file.

        Parameters
        ----------
        path : path
            The file. The paths in it are relative to its folder.
        overrides : dict, optional
            Settings that take the place of the file's, under dotted keys such as "reconstruction.lmax".
        """
        settings = _with_paths_from(Path(path), read_toml(Path(path)))
        if variants := nested_variants(settings.get("variants")):
            settings["variants"] = {name: _with_paths_from(Path(path), each) for name, each in variants.items()}
        return parsed(cls, overridden(settings, overrides or {}))

    def with_settings(self, overrides: Mapping[str, Any]) -> "Campaign":
        """A copy with some settings changed.

        Parameters
        ----------
        overrides : dict
            The new values under dotted keys, such as ``{"reconstruction.lmax": 256}``.
        """
        return parsed(Campaign, overridden(_given(self), overrides))

    def _repr_html_(self) -> str:
        defaults, settings = flattened(Campaign().model_dump()), flattened(self.model_dump())
        rows = ((key, value, "default" if defaults.get(key) == value else "") for key, value in settings.items())
        return html_table("Campaign", ["setting", "value", ""], sorted(rows, key=lambda row: row[2]))

    @model_validator(mode="after")
    def _is_consistent(self) -> "Campaign":
        lmax = multipoles(self).lmax
        if self.sky.lmax is not None and self.sky.lmax < lmax:
            raise InputError(
                f"sky.lmax = {self.sky.lmax} is below the reconstruction's lmax of {lmax}. "
                "Raise it, or lower reconstruction.lmax."
            )
        if (splits := self.experiment.splits) is not None and not MIN_SPLITS <= splits <= MAX_SPLITS:
            raise InputError(
                f"experiment.splits = {splits} cannot be used: a cross-only power has four legs, each on another "
                f"split. Give {MIN_SPLITS} to {MAX_SPLITS}, or leave it out."
            )
        conflicts = conflicts_of(self.sky, self.experiment, self.reconstruction, self.biases, self.simulations)
        conflicts |= channel_conflicts(
            self.channels or {}, self.foregrounds or {}, self.nulls or {}, self.reconstruction, self.simulations
        )
        for name in self.nulls or ():
            conflicts[f"nulls.{name} has the name of another test. Rename it."] = name in (
                "curl",
                *(self.variants or ()),
            )
        conflicts |= tracer_conflicts(self.tracers or {}, self.sky, self.simulations)
        conflicts |= template_conflicts(self.delensing, self.sky, self.simulations)
        conflicts |= contaminant_conflicts(self.contaminants or {}, self.budget, self.channels or {})
        if message := next((message for message, found in conflicts.items() if found), None):
            raise InputError(message)
        for name in self.variants or ():
            with naming(name):
                variant_of(self, name)
        return self


def effect_of(key: str) -> Effect | None:
    """The effect of the setting that a dotted key names, or is an option of. None if there is no such setting."""
    return next(iter(effects_under(Campaign, key)), None)


def variant_of(campaign: Campaign, name: str) -> Campaign:
    """The campaign with one variant's settings in the place of its own, and without variants."""
    changes = changes_of((campaign.variants or {})[name], may_be_empty=["delensing"])
    files = campaign.simulations
    for key in changes:
        if any(effect.stage == Stage.SKY or effect.for_all_analyses for effect in effects_under(Campaign, key)):
            raise InputError(
                f"{key} decides the skies or their blocks, which all analyses share. "
                "Set it for the whole campaign, or run another campaign."
            )
    if files is None and (keys := [key for key in changes if key.startswith("simulations")]):
        raise InputError(f"{keys[0]} is for skies from files, and the baseline draws its own. Leave it out.")
    if files and files.estimates and "simulations.estimates" not in changes:
        raise InputError(
            "the estimates are files, which no setting changes. "
            "Give the variant its own simulations.estimates, or {} for our estimators."
        )
    if files and files.came_combined and (keys := sorted({*changes} & _OF_THE_COMBINATION)):
        raise InputError(f"{keys[0]} cannot change skies that are combined already. Write {{channel}} in their names.")
    if files and files.power:  # those spectra are of the baseline's estimates
        changes = {"simulations.power": {}} | changes
    if files and files.curl:  # and so are those curls
        changes = {"simulations.curl": None} | changes
    changes |= template_changes(campaign.delensing, campaign.tracers or (), changes)
    changes |= contaminant_changes(changes)
    variant = campaign.with_settings(changes | {"variants": None})
    chosen = variant.reconstruction.estimators
    if chosen and MAP not in chosen and "reconstruction.iterate" not in changes:
        return variant.with_settings({"reconstruction.iterate": None})  # that is of the baseline's MAP
    return variant


def _with_paths_from(campaign_file: Path, settings: dict[str, Any]) -> dict[str, Any]:
    """The settings, with their paths taken from the campaign file's folder."""
    folder, given = campaign_file.absolute().parent, flattened(settings)
    sections: dict[str, type[Settings]] = {"spectra": SpectraSettings, "experiment": Experiment}
    for kind, section in NAMED_SECTIONS.items():
        if isinstance(settings.get(kind), dict):
            sections |= {f"{kind}.{name}": section for name in settings[kind]}
    of_files = [f"{name}.{key}" for name, section in sections.items() for key in _file_settings(section)]
    for key in (*of_files, *(f"{key}.file" for key in of_files)):
        name = given.get(key)
        if isinstance(name, str) and not (key.startswith("spectra") and name in BUILT_IN):
            name = os.path.expanduser(name)  # noqa: PTH111 (never raises)
            settings = overridden(settings, {key: str(folder / name)})
    if isinstance(harden := as_list(given.get("reconstruction.harden")), list):
        settings = overridden(settings, {"reconstruction.harden": [_beside(campaign_file, x) for x in harden]})
    return settings | {key: in_folder(settings[key], folder) for key in ("simulations", "tracers") if key in settings}


def _file_settings(section: Any) -> Iterator[str]:
    """The names of a section's settings, and of their options, that name one file each."""
    for name, field in section.model_fields.items():
        kinds = [kind for kind in (field.annotation, *get_args(field.annotation)) if isinstance(kind, type)]
        if any(issubclass(kind, Source) and not issubclass(kind, Numbered) for kind in kinds):
            yield name
        for kind in (kind for kind in kinds if issubclass(kind, Section)):
            yield from (f"{name}.{option}" for option in _file_settings(kind))


def _beside(campaign_file: Path, item: Any) -> Any:
    """An item of `harden`, with any table's path taken from the campaign file's folder."""
    if isinstance(item, dict) and isinstance(item.get("file"), str):
        return item | {"file": str(campaign_file.absolute().parent / os.path.expanduser(item["file"]))}  # noqa: PTH111
    return _beside(campaign_file, {"file": item}) if isinstance(item, str) and Path(item).suffix else item


def _given(section: Section) -> dict[str, Any]:
    values = {name: getattr(section, name) for name in section.model_fields_set}
    for kind in NAMED_SECTIONS if isinstance(section, Campaign) else ():
        if values.get(kind):
            values[kind] = {name: _given(each) for name, each in values[kind].items()}
    return {name: _given(value) if isinstance(value, Section) else value for name, value in values.items()}


def multipoles(campaign: Campaign) -> Multipoles:
    r = campaign.reconstruction
    limits = {"lmin_t": r.lmin_t, "lmax_t": r.lmax_t, "lmin_p": r.lmin_p, "lmax_p": r.lmax_p, "lmin_b": r.lmin_b}
    return Multipoles.of(r.lmin, r.lmax, r.lmax_phi, prefix="reconstruction.", **limits)


def input_files(campaign: Campaign) -> dict[str, str]:
    """The paths of the tables and maps that a campaign names, by setting."""
    given = flattened(campaign.model_dump(exclude={"simulations", "variants"}))
    if profile := campaign.reconstruction.profile:
        given["reconstruction.harden.file"] = profile.file
    files = {key.removesuffix(".file"): value for key, value in given.items() if key.endswith(".file")}
    numbered = numbered_files(campaign)
    return {key: file for key, file in files.items() if file not in (*BUILT_IN, IN_PYTHON) and key not in numbered}


def numbered_files(campaign: Campaign) -> dict[str, Numbered]:
    """Every pattern of files with one for each realization, by its setting."""
    maps = {f"tracers.{name}.maps": each.maps for name, each in (campaign.tracers or {}).items() if each.maps}
    return (campaign.simulations.series(chosen_channels(campaign)) if campaign.simulations else {}) | maps


def chosen_channels(campaign: Campaign) -> tuple[str, ...]:
    """The names of the channels that an analysis combines; none if the survey has one map."""
    return campaign.reconstruction.channels or tuple(campaign.channels or ())


def inputs_at_risk(campaign: Campaign, outputs: Sequence[Path]) -> list[str | Path]:
    """A campaign's input files, and its variants'. Of numbered ones, only those whose number is in an output's path."""
    numbers = {int(digits) for path in outputs for digits in re.findall(r"[0-9]+", f"{path} {os.path.realpath(path)}")}
    series = numbered_files(campaign)
    if campaign.simulations:  # a null reads the other channels too
        series |= campaign.simulations.series(list(campaign.channels or ()))
    numbered = (files.path(number - (files.offset or 0)) for files in series.values() for number in numbers)
    of_variants = (inputs_at_risk(variant_of(campaign, name), outputs) for name in campaign.variants or ())
    return [*input_files(campaign).values(), *numbered, *chain.from_iterable(of_variants)]
