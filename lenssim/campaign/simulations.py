"""The settings that put a team's numbered files in the place of our skies, or of our estimates."""

import os
import re
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated, Any, Literal, Self, TypeVar

import numpy as np
from pydantic import Field, field_validator, model_validator

from lenssim.arrays import FloatArray
from lenssim.campaign.effects import ESTIMATOR, MEASUREMENT, SKY, SURVEY, Effect, Settings, Stage
from lenssim.errors import InputError
from lenssim.estimators.splits import MAX_SPLITS
from lenssim.files.sources import Convention, Flag, LensingSource, MapUnits, Source, Whole
from lenssim.theory.quantities import power_factor

_NUMBER = re.compile(r"(?<!\{)\{n(?::(0?[0-9]?d?))?\}")
_SPLIT = re.compile(r"\{split(?::(0?[0-9]?d?))?\}")
_CHANNEL = "{channel}"


class Numbered(Source):
    """`file` is a pattern. Nothing in it but {n} or {n:04d} has a meaning, and {{n}} stands for the letters {n}.

    The file of realization n has the number n + `offset`.
    """

    file: str
    offset: Annotated[Whole, Field(ge=-(2**40), le=2**40)] | None = None

    def path(self, number: int) -> Path:
        filled = _NUMBER.sub(lambda match: format(number + (self.offset or 0), match[1] or ""), self.file)
        return Path(re.sub(r"\{(\{n(?::0?[0-9]?d?)?\})\}", r"\1", filled))

    @property
    def name(self) -> str:
        """The pattern without the folders that all its files share, which change when the files are moved."""
        first = _NUMBER.search(self.file)
        return self.file[self.file.rfind("/", 0, first.start() if first else None) + 1 :]

    @model_validator(mode="before")
    @classmethod
    def _with_options(cls, value: Any) -> Any:
        """A dotted key adds an option to a file that has some already."""
        inner = value.get("file") if isinstance(value, dict) else None
        inner = inner.model_dump(exclude_unset=True) if isinstance(inner, Numbered) else inner
        return inner | value | {"file": inner.get("file")} if isinstance(inner, dict) else value

    @field_validator("file")
    @classmethod
    def _absolute(cls, file: str) -> str:
        """Workers may start in another folder."""
        if not _NUMBER.search(file) or "\0" in file:
            raise ValueError("it has no place for the realization's number; write {n} there, or {n:04d} for 0001")
        return os.path.normpath(_below(Path.cwd(), file))


Series = TypeVar("Series", bound=Numbered)


class SkyFiles(Numbered):
    """`file` may also have a place for the name of a channel, {channel}."""

    hdu: Whole | str | None = None
    columns: tuple[Whole | str, ...] | None = None
    units: MapUnits | None = None
    convention: Convention | None = None
    pixel_window: Flag = False

    @property
    def has_channel(self) -> bool:
        return _CHANNEL in self.file

    def of_channel(self, channel: str) -> Self:
        return self.model_copy(update={"file": self.file.replace(_CHANNEL, channel)})


class NoiseFiles(SkyFiles):
    """`file` may also have a place for the split, {split}."""

    def of_split(self, split: int | str) -> "NoiseFiles":
        file = _SPLIT.sub(lambda match: split if isinstance(split, str) else format(split, match[1] or ""), self.file)
        return self.model_copy(update={"file": file})


class LensingFiles(Numbered, LensingSource):
    pass


PowerQuantity = Literal["phi", "deflection", "convergence", "planck"]


class PowerFiles(Numbered):
    """`bias_skies` is the number of simulations behind any Monte Carlo bias that all the spectra share."""

    column: Whole | str | None = None
    quantity: PowerQuantity = "convergence"
    bias_skies: Annotated[Whole, Field(ge=1)] | None = None


def spectrum_factor(ell: FloatArray, quantity: PowerQuantity) -> FloatArray:
    """What a spectrum of φ is multiplied by. Planck's form is [L(L+1)]² C_L / 2π."""
    return power_factor(ell, "convergence") * 2 / np.pi if quantity == "planck" else power_factor(ell, quantity)


class Simulations(Settings):
    potential: Annotated[LensingFiles, SKY]
    """The potentials, as coefficients or maps. Options: `hdu`, `column`, and `quantity`, which is "phi", "deflection"
    or "convergence"."""
    sky: Annotated[tuple[SkyFiles, ...], Effect(Stage.SKY, identifies=False)] = ()
    """The lensed skies, as T, E, B or T, Q, U. A list is summed. Observed ones may hold `{channel}`. Options: `units`,
    `convention`, `columns`, `hdu` and `pixel_window`."""
    partner: Annotated[tuple[SkyFiles, ...] | None, Effect(Stage.SKY, identifies=False)] = None
    """Other CMB skies that are lensed by the same potentials, in the form of `sky`. Default: lenssim draws them."""
    noise: Annotated[NoiseFiles | None, SURVEY] = None
    """Your own noise, which is added to `sky`. The pattern may hold `{channel}`, and `{split}` or `{split:02d}`."""
    splits: Annotated[Annotated[tuple[Whole | str, ...], Field(min_length=1, max_length=MAX_SPLITS)] | None, SURVEY] = (
        None
    )
    """What stands for `{split}`. Default: the numbers that are found, from 0 or 1."""
    estimates: Annotated[dict[str, LensingFiles], ESTIMATOR] = Field(default_factory=dict)
    """Your normalized reconstructions, as `estimates.NAME`, with the options of `potential`. They are judged in place
    of ours, and `sky` is then optional."""
    curl: Annotated[dict[str, LensingFiles] | None, ESTIMATOR] = None
    """The curl that goes with each of `estimates`, as `curl.NAME`, with the same options."""
    power: Annotated[dict[str, PowerFiles], MEASUREMENT] = Field(default_factory=dict)
    """Your debiased spectrum of each sky, as `power.NAME`. Options: `column`, `bias_skies`, and `quantity`, which may
    also be "planck"."""
    band_limits_known: Annotated[Flag | None, Effect(Stage.SKY, identifies=False)] = None
    """Whether `sky.lmax` and `sky.lmax_phi` are those up to which your skies were lensed. Default: true if you give
    `sky.lmax`."""
    partner_step: Annotated[Annotated[Whole, Field(ge=1, le=2**44)] | None, ESTIMATOR] = None
    """How far apart the numbers of exported partner skies are. `lenssim export --partners` sets it."""
    observed: Annotated[Flag, SKY] = False
    """Whether the skies hold their beam, foregrounds and, without `noise`, their noise. Otherwise the campaign's are
    applied."""
    masked: Annotated[Flag | None, SURVEY] = None
    """Whether observed skies hold the mask too. Default: the header's `MASKED`."""
    filtered: Annotated[Flag | None, SURVEY] = None
    """Whether they have had the holes, the cut and the transfer function. Default: the header's `FILTERED`."""
    n0: Annotated[Literal["files", "drawn"], MEASUREMENT] = "files"
    """Whether N0 pairs each sky with its neighbour among the files, or with one that lenssim draws."""
    mean_field_first: Annotated[Annotated[Whole, Field(ge=0, le=2**40)] | None, MEASUREMENT] = None
    """The first number set aside for the mean field. Default: the one after the realizations, which then cannot be
    extended."""

    @field_validator("sky", "partner", mode="before")
    @classmethod
    def _as_parts(cls, value: Any) -> Any:
        """One file or a list of them, whose options may be given once for all."""
        if isinstance(value, dict) and isinstance(value.get("file"), list | tuple):
            return [value | {"file": part} for part in value["file"]]
        return value if value is None or isinstance(value, list | tuple) else [value]

    def series(self, channels: Sequence[str] = ()) -> dict[str, Numbered]:
        """Every pattern, by its setting. The parts of a sum of skies are numbered from 1, and `channels` are named."""
        parts = _numbered("simulations.sky", self.sky) | _numbered("simulations.partner", self.partner or ())
        parts |= _numbered("simulations.noise", self.noise_files())
        skies: dict[str, Numbered] = {}
        for setting, part in parts.items():
            skies |= {f"{setting}[{x}]": part.of_channel(x) for x in channels} if part.has_channel else {setting: part}
        estimates = {f"simulations.estimates.{name}": files for name, files in self.estimates.items()}
        curl = {f"simulations.curl.{name}": files for name, files in (self.curl or {}).items()}
        power = {f"simulations.power.{name}": files for name, files in self.power.items()}
        return {"simulations.potential": self.potential, **skies, **estimates, **curl, **power}

    @property
    def skies(self) -> tuple[SkyFiles, ...]:
        """The parts of the skies and of their partners."""
        return (*self.sky, *(self.partner or ()))

    @property
    def came_combined(self) -> bool:
        """Whether any part of the observed skies is one map for all channels."""
        return self.observed and not all(part.has_channel for part in self.skies)

    @property
    def has_split_noise(self) -> bool:
        return self.noise is not None and bool(_SPLIT.search(self.noise.file))

    def noise_files(self) -> list[NoiseFiles]:
        """A pattern for each split of the noise. Until a plan has found the splits, every likely number is listed."""
        if self.noise is None or not self.has_split_noise:
            return [self.noise] if self.noise else []
        return [self.noise.of_split(split) for split in self.splits or range(MAX_SPLITS + 1)]

    def splits_found(self, number: int, channel: str) -> tuple[int | str, ...] | None:
        """The splits that are named, or else those that this realization has, numbered from 0 or from 1."""
        if self.splits or self.noise is None or not self.has_split_noise:
            return self.splits
        present = [os.path.isfile(x.of_channel(channel).path(number)) for x in self.noise_files()]  # noqa: PTH113
        found = [split for split, is_there in enumerate(present) if is_there]
        if not found or found[0] > 1 or found != list(range(found[0], found[-1] + 1)):
            raise InputError(
                f"simulations.noise has {f'the splits {found}' if found else 'no split'} at "
                f"{self.noise.of_channel(channel).path(number)}. "
                'Number them from 0 or 1 without a gap, or name them, as simulations.splits = ["a", "b", "c", "d"].'
            )
        return tuple(found)


def _numbered(setting: str, parts: Sequence[SkyFiles]) -> dict[str, SkyFiles]:
    if len(parts) == 1:
        return {setting: parts[0]}
    return {f"{setting}[{place}]": part for place, part in enumerate(parts, 1)}


def set_aside(numbers: range, count: int, first: int | None) -> range:
    """The numbers of the mean field's files, which by default follow those of the realizations."""
    first = numbers.stop if first is None else first
    if count and first < numbers.stop and numbers.start < first + count:
        raise InputError(
            f"The mean field's files, {first} to {first + count - 1}, are among the realizations, {numbers.start} to "
            f"{numbers.stop - 1}. Set simulations.mean_field_first to the first number of files set aside for it."
        )
    return range(first, first + count)


def in_folder(settings: Any, folder: Path) -> Any:
    """The [simulations] of a campaign file, with its patterns taken from that file's folder."""
    if isinstance(settings, Mapping):
        return {key: in_folder(value, folder) for key, value in settings.items()}
    if isinstance(settings, list):
        return [in_folder(value, folder) for value in settings]
    is_pattern = isinstance(settings, str) and _NUMBER.search(settings)
    return _below(folder, settings) if is_pattern else settings


def found_near(files: Simulations, store: Path, number: int, channel: str = "") -> Simulations:
    """The settings of `files`, with any that has moved found by the end of its path, in the folders above the store."""

    def first_of(series: Numbered) -> Path:
        if isinstance(series, NoiseFiles) and files.splits:
            series = series.of_split(files.splits[0])
        return (series.of_channel(channel) if isinstance(series, SkyFiles) else series).path(number)

    def found(series: Series) -> Series:
        parts = Path(series.file).parts
        ends = ("/".join(parts[start:]) for start in range(1, len(parts) - series.name.count("/")))
        patterns = [series.file, *(_below(folder, end) for end in ends for folder in store.parents)]
        candidates = (series.model_copy(update={"file": pattern}) for pattern in patterns)
        return next((each for each in candidates if os.path.isfile(first_of(each))), series)  # noqa: PTH113

    estimates = {name: found(series) for name, series in files.estimates.items()}
    moved = {"potential": found(files.potential), "sky": tuple(map(found, files.sky)), "estimates": estimates}
    if files.curl:
        moved["curl"] = {name: found(series) for name, series in files.curl.items()}
    if files.partner:
        moved["partner"] = tuple(map(found, files.partner))
    if files.noise:
        moved["noise"] = found(files.noise)
    return files.model_copy(update=moved)


def _below(folder: Path, pattern: str) -> str:
    """The pattern as seen from a folder, whose own name is taken literally."""
    literal = re.sub(r"\{n(?::0?[0-9]?d?)?\}", r"{\g<0>}", str(folder))
    return str(Path(literal, os.path.expanduser(pattern)))  # noqa: PTH111 (never raises)
