"""A campaign's settings, checked once, at the edge."""

import os
import re
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Annotated, Any, Literal

from pydantic import BeforeValidator, Field, ValidationError, model_validator

from lenssim.arrays import Precision
from lenssim.campaign.simulations import Simulations, in_folder
from lenssim.errors import InputError
from lenssim.estimators.splits import MAX_SPLITS, MIN_SPLITS
from lenssim.files.parsing import explained, flattened, overridden, parsed, read_toml
from lenssim.files.sources import (
    IN_PYTHON,
    BeamSource,
    DepthSource,
    Flag,
    ForegroundSource,
    MaskSource,
    NoiseSource,
    ProfileSource,
    Real,
    Section,
    SpectraSource,
    Whole,
)
from lenssim.notebook import html_table
from lenssim.theory.instrument import PRESETS
from lenssim.theory.spectra import BUILT_IN, Kind
from lenssim.theory.weights import MAX_LMAX, Multipoles, TEFilter, chosen_estimators

MAX_REALIZATIONS = 10_000_000

FILE_SETTINGS = (
    *(f"spectra.{name}" for name in ("unlensed", "lensed", "gradient")),
    *(f"experiment.{name}" for name in ("noise_tt", "noise_ee", "noise_bb", "beam", "mask", "depth", "foreground")),
)

Multipole = Annotated[Whole, Field(ge=2, le=2 * MAX_LMAX)]
Depth = Annotated[Real, Field(ge=0, le=1e6)]


class SpectraSettings(Section):
    unlensed: SpectraSource = SpectraSource(file="okamoto-hu")
    lensed: SpectraSource | None = None
    gradient: SpectraSource | None = None

    def source(self, kind: Kind) -> SpectraSource | None:
        """The one given; or else a built-in, or CAMB's results, brings the kinds that follow its own."""
        given: SpectraSource | None = getattr(self, kind)
        origin = self.lensed or self.unlensed
        if given is None and (origin.file in BUILT_IN or hasattr(origin.data, "get_unlensed_total_cls")):
            return origin.model_copy(update={"kind": None})
        return given


def _default_noise_p(given: dict[str, Any]) -> float:
    preset = PRESETS[given["preset"]]
    return preset.noise_p if given["noise_t"] == preset.noise_t else float(2**0.5 * given["noise_t"])


class Sources(Section):
    """Equal point sources, `density` to a square degree, with the white power of noise of `depth` µK·arcmin."""

    depth: Annotated[Real, Field(gt=0, le=1e6)]
    density: Annotated[Real, Field(gt=0, le=1e6)] = 10.0
    bias: Annotated[Real, Field(ge=0)] = 2.0  # the density's contrast over the convergence


class Experiment(Section):
    preset: Literal["okamoto-hu", "planck", "simons-observatory", "cmb-s4"] = "okamoto-hu"
    noise_t: Depth = Field(default_factory=lambda given: PRESETS[given["preset"]].noise_t)
    noise_p: Depth = Field(default_factory=_default_noise_p)
    beam_fwhm: Annotated[Real, Field(ge=0, le=10800)] = Field(
        default_factory=lambda given: PRESETS[given["preset"]].beam_fwhm
    )
    noise_tt: NoiseSource | None = None
    noise_ee: NoiseSource | None = None
    noise_bb: NoiseSource | None = None
    beam: BeamSource | None = None
    mask: MaskSource | None = None
    depth: DepthSource | None = None
    foreground: ForegroundSource | None = None
    sources: Sources | None = None
    splits: Whole | None = None


class Sky(Section):
    lensing: Literal["first-order", "exact"] = "first-order"
    lmax: Multipole | None = None
    lmax_phi: Multipole | None = None
    potential: Literal["random", "fixed"] = "random"
    paired: Flag = Field(default_factory=lambda given: given["potential"] == "fixed")


def _as_list(value: Any) -> Any:
    """A list may be given as one item, or as words between commas."""
    if isinstance(value, str) and not os.path.splitext(value)[1]:  # noqa: PTH122
        return value.strip("[]").replace(",", " ").split()
    return [value] if isinstance(value, str | os.PathLike | Mapping) else value


def _contaminants(given: Any) -> tuple[str | ProfileSource, ...] | None:
    items = _as_list(given) or []
    if not isinstance(items, list | tuple):
        raise ValueError('give a list, such as ["source", "mask"]')
    names = [x for x in items if isinstance(x, str) and not os.path.splitext(x)[1]]  # noqa: PTH122
    if unknown := set(names) - {"source", "mask"}:
        raise ValueError(f'{min(unknown)!r} is unknown. Use "source", "mask", or a table such as "profile.txt"')
    sources = [ProfileSource.model_validate(x) for x in items if x not in names]
    named = [name for name in ("source", "mask") if name in names]
    if len(sources) + named.count("source") > 1:
        raise ValueError('it names more than one kind of source. Give "source" or one table of a profile')
    return (*sources, *named) or None


class Reconstruction(Section):
    lmin: Whole = 2
    lmax: Whole = 512
    lmin_t: Whole | None = None
    lmax_t: Whole | None = None
    lmin_p: Whole | None = None
    lmax_p: Whole | None = None
    lmax_phi: Whole | None = None
    response: Kind | None = None
    filter: Literal["diagonal", "optimal"] = "diagonal"
    te: TEFilter = "separable"
    bb: Flag = False
    curl: Flag = False
    reference: Flag | None = None
    precision: Precision = "single"
    transform: Literal["auto", "ducc0", "batched"] = "auto"
    estimators: Annotated[tuple[str, ...], BeforeValidator(lambda x: chosen_estimators(_as_list(x)))] | None = None
    harden: Annotated[tuple[str | ProfileSource, ...] | None, BeforeValidator(_contaminants)] = None

    @property
    def profile(self) -> ProfileSource | None:
        return next((x for x in self.harden or () if isinstance(x, ProfileSource)), None)


class Biases(Section):
    mean_field: Annotated[Whole, Field(ge=0, le=MAX_REALIZATIONS, multiple_of=2)] | None = None
    pairs: Flag | None = None


class Output(Section):
    alms: Flag = False
    block_size: Annotated[Whole, Field(ge=1, le=1024)] | None = None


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
        if isinstance(harden := _as_list(given.get("reconstruction.harden")), list):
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
        if message := next((message for message, found in _conflicts(self).items() if found), None):
            raise InputError(message)
        return self


def _conflicts(campaign: Campaign) -> dict[str, object]:
    """Every combination of settings that is refused: its reason, and whether this campaign has it."""
    sky, splits, files = campaign.sky, campaign.experiment.splits, campaign.simulations
    reconstruction, pairs = campaign.reconstruction, campaign.biases.pairs
    conflicts: dict[str, object] = {
        'reconstruction.transform = "batched" works in single precision only. Use "auto".': (
            reconstruction.transform == "batched" and reconstruction.precision == "double"
        ),
        'experiment.splits needs biases.pairs = true and sky.potential = "random". Set them.': (
            splits and (pairs is False or sky.potential == "fixed")
        ),
        'biases.pairs needs skies with different potentials. Set sky.potential = "random".': (
            pairs and sky.potential == "fixed"
        ),
    }
    if files is None:
        return conflicts
    return conflicts | {
        "simulations needs skies or estimates. Give simulations.sky, or simulations.estimates.MV and the like.": (
            not (files.sky or files.estimates)
        ),
        "Files have one sky for each potential. Leave out sky.paired and sky.potential.": (
            sky.paired or sky.potential == "fixed"
        ),
        "simulations.masked is for files that hold the beam and the noise. Set simulations.observed = true.": (
            files.masked and not files.observed
        ),
        "experiment.splits divides noise that lenssim adds. Leave it out, or give skies without their noise.": (
            splits and (files.estimates or files.observed)
        ),
        "experiment.sources are not added to files. Add them there, and set simulations.observed = true.": (
            campaign.experiment.sources and files.sky and not files.observed
        ),
        "Files of estimates hold no curl: reconstruction.curl would need our estimators or a function. Leave it out.": (
            files.estimates and reconstruction.curl
        ),
        "N0 and N1 need our estimators, a function, or estimates of the skies of `lenssim export --partners`. Leave "
        "out biases.pairs, or give simulations.partner_step.": files.estimates and pairs and not files.partner_step,
        "simulations.partner_step is for estimates of partner skies. Give simulations.estimates, or leave it out.": (
            files.partner_step and not files.estimates
        ),
        "reconstruction.reference is our estimate on the same skies. Give simulations.sky, or leave it out.": (
            reconstruction.reference and not files.sky
        ),
    }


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
