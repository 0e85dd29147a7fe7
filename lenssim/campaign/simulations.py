"""The settings that put a team's numbered files in the place of our skies, or of our estimates."""

import os
import re
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any, Literal, TypeVar

from pydantic import Field, field_validator, model_validator

from lenssim.errors import InputError
from lenssim.files.sources import Convention, Flag, LensingSource, MapUnits, Section, Source, Whole
from lenssim.theory.quantities import Quantity

_NUMBER = re.compile(r"(?<!\{)\{n(?::(0?[0-9]?d?))?\}")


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
    hdu: Whole | str | None = None
    columns: tuple[Whole | str, ...] | None = None
    units: MapUnits | None = None
    convention: Convention | None = None
    pixel_window: Flag = False


class LensingFiles(Numbered, LensingSource):
    pass


class PowerFiles(Numbered):
    """`bias_skies` is the number of simulations behind any Monte Carlo bias that all the spectra share."""

    column: Whole | str | None = None
    quantity: Quantity = "convergence"
    bias_skies: Annotated[Whole, Field(ge=1)] | None = None


class Simulations(Section):
    potential: LensingFiles
    sky: tuple[SkyFiles, ...] = ()
    estimates: dict[str, LensingFiles] = Field(default_factory=dict)
    power: dict[str, PowerFiles] = Field(default_factory=dict)
    band_limits_known: Flag | None = None
    partner_step: Annotated[Whole, Field(ge=1, le=2**44)] | None = None
    observed: Flag = False
    masked: Flag | None = None
    n0: Literal["files", "drawn"] = "files"
    mean_field_first: Annotated[Whole, Field(ge=0, le=2**40)] | None = None

    @field_validator("sky", mode="before")
    @classmethod
    def _as_parts(cls, value: Any) -> Any:
        """One file or a list of them, whose options may be given once for all."""
        if isinstance(value, dict) and isinstance(value.get("file"), list | tuple):
            return [value | {"file": part} for part in value["file"]]
        return value if isinstance(value, list | tuple) else [value]

    def series(self) -> dict[str, Numbered]:
        """Every pattern, by its setting. The parts of a sum of skies are numbered from 1."""
        parts = {f"simulations.sky[{place}]": part for place, part in enumerate(self.sky, 1)}
        skies = {"simulations.sky": self.sky[0]} if len(self.sky) == 1 else parts
        estimates = {f"simulations.estimates.{name}": files for name, files in self.estimates.items()}
        power = {f"simulations.power.{name}": files for name, files in self.power.items()}
        return {"simulations.potential": self.potential, **skies, **estimates, **power}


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


def found_near(files: Simulations, store: Path, number: int) -> Simulations:
    """The same files. One that is not at its path is sought by the end of that path, in the folders above the store."""

    def found(series: Series) -> Series:
        parts = Path(series.file).parts
        ends = ("/".join(parts[start:]) for start in range(1, len(parts) - series.name.count("/")))
        patterns = [series.file, *(_below(folder, end) for end in ends for folder in store.parents)]
        candidates = (series.model_copy(update={"file": pattern}) for pattern in patterns)
        return next((each for each in candidates if os.path.isfile(each.path(number))), series)  # noqa: PTH113

    estimates = {name: found(series) for name, series in files.estimates.items()}
    moved = {"potential": found(files.potential), "sky": tuple(map(found, files.sky)), "estimates": estimates}
    return files.model_copy(update=moved)


def _below(folder: Path, pattern: str) -> str:
    """The pattern as seen from a folder, whose own name is taken literally."""
    literal = re.sub(r"\{n(?::0?[0-9]?d?)?\}", r"{\g<0>}", str(folder))
    return str(Path(literal, os.path.expanduser(pattern)))  # noqa: PTH111 (never raises)
