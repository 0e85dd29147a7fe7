"""A campaign's settings, checked once, at the edge."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any

from pydantic import Field, ValidationError, model_validator

from lenssim.campaign.conflicts import conflicts_of
from lenssim.campaign.sections import (
    EXPERIMENT_FILES,
    MAX_REALIZATIONS,
    Biases,
    Experiment,
    Output,
    Reconstruction,
    Sky,
    SpectraSettings,
    as_list,
)
from lenssim.campaign.simulations import Simulations, in_folder
from lenssim.errors import InputError
from lenssim.estimators.splits import MAX_SPLITS, MIN_SPLITS
from lenssim.files.parsing import explained, flattened, overridden, parsed, read_toml
from lenssim.files.sources import (
    IN_PYTHON,
    Section,
    Whole,
)
from lenssim.notebook import html_table
from lenssim.theory.spectra import BUILT_IN
from lenssim.theory.weights import Multipoles

FILE_SETTINGS = (
    *(f"spectra.{name}" for name in ("unlensed", "lensed", "gradient")),
    *(f"experiment.{name}" for name in EXPERIMENT_FILES),
)


class Campaign(Section):
    """The settings of a Monte Carlo campaign; docs/settings.md lists them. Sections may be given as dictionaries."""

    seed: Annotated[Whole, Field(ge=0, lt=2**63)] = 0
    realizations: Annotated[Whole, Field(ge=1, le=MAX_REALIZATIONS)] = 64
    first: Annotated[Whole, Field(ge=0, le=2**31)] = 0
    spectra: SpectraSettings = SpectraSettings()
    experiment: Experiment = Experiment()
    sky: Sky = Sky()
    reconstruction: Reconstruction = Reconstruction()
    biases: Biases = Biases()
    output: Output = Output()
    simulations: Simulations | None = None

    def __init__(self, /, **settings: Any) -> None:
        try:
            super().__init__(**settings)
        except ValidationError as error:
            raise explained(Campaign, error) from None

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str], overrides: Mapping[str, Any] | None = None) -> "Campaign":
        """Read a campaign file, whose paths are relative to it. `overrides` has dotted keys."""
        settings = read_toml(Path(path))
        given = flattened(settings)
        for key in (*FILE_SETTINGS, *(f"{key}.file" for key in FILE_SETTINGS)):
            name = given.get(key)
            if isinstance(name, str) and not (key.startswith("spectra") and name in BUILT_IN):
                name = os.path.expanduser(name)  # noqa: PTH111 (never raises)
                settings = overridden(settings, {key: str(Path(path).absolute().parent / name)})
        if isinstance(harden := as_list(given.get("reconstruction.harden")), list):
            items = [_beside(Path(path), x) for x in harden]
            settings = overridden(settings, {"reconstruction.harden": items})
        if "simulations" in settings:
            settings["simulations"] = in_folder(settings["simulations"], Path(path).absolute().parent)
        return parsed(cls, overridden(settings, overrides or {}))

    def with_settings(self, overrides: Mapping[str, Any]) -> "Campaign":
        """A copy with some dotted keys changed: `campaign.with_settings({"reconstruction.lmax": 256})`."""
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
        if message := next((message for message, found in conflicts.items() if found), None):
            raise InputError(message)
        return self


def _beside(campaign_file: Path, item: Any) -> Any:
    """An item of `harden`, with any table's path taken from the campaign file's folder."""
    if isinstance(item, dict) and isinstance(item.get("file"), str):
        return item | {"file": str(campaign_file.absolute().parent / os.path.expanduser(item["file"]))}  # noqa: PTH111
    return _beside(campaign_file, {"file": item}) if isinstance(item, str) and Path(item).suffix else item


def _given(section: Section) -> dict[str, Any]:
    values = {name: getattr(section, name) for name in section.model_fields_set}
    return {name: _given(value) if isinstance(value, Section) else value for name, value in values.items()}


def multipoles(campaign: Campaign) -> Multipoles:
    r = campaign.reconstruction
    limits = {"lmin_t": r.lmin_t, "lmax_t": r.lmax_t, "lmin_p": r.lmin_p, "lmax_p": r.lmax_p}
    return Multipoles.of(r.lmin, r.lmax, r.lmax_phi, prefix="reconstruction.", **limits)


def input_files(campaign: Campaign) -> dict[str, str]:
    """The paths of the tables and maps that a campaign names, by setting."""
    given = flattened(campaign.model_dump(exclude={"simulations"}))
    if profile := campaign.reconstruction.profile:
        given["reconstruction.harden.file"] = profile.file
    files = {key.removesuffix(".file"): value for key, value in given.items() if key.endswith(".file")}
    return {setting: file for setting, file in files.items() if file not in (*BUILT_IN, IN_PYTHON)}


def inputs_at_risk(campaign: Campaign, outputs: Iterable[Path]) -> list[str | Path]:
    """A campaign's input files. Of its numbered ones, only those are listed whose number is in an output's path."""
    numbers = {int(digits) for path in outputs for digits in re.findall(r"[0-9]+", f"{path} {os.path.realpath(path)}")}
    series = campaign.simulations.series() if campaign.simulations else {}
    numbered = (files.path(number) for files in series.values() for number in numbers)
    return [*input_files(campaign).values(), *numbered]
