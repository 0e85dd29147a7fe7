"""A cluster's profile."""

import os
import re
from pathlib import Path
from typing import Annotated, Literal

from dask.utils import parse_bytes
from pydantic import AfterValidator, Field, ValidationInfo, field_validator, model_validator

from lenssim.errors import InputError
from lenssim.files.parsing import parsed, read_toml
from lenssim.files.sources import Flag, Section, Whole

BATCH_SYSTEMS = ("slurm", "pbs", "sge", "lsf", "htcondor")
_PREFIXES = {"slurm": "#SBATCH", "pbs": "#PBS", "sge": "#$", "lsf": "#BSUB"}


def _matching(pattern: str, rule: str) -> AfterValidator:
    def check(text: str) -> str:
        if not re.fullmatch(pattern, text):
            raise ValueError(rule)
        return text

    return AfterValidator(check)


# These go into job scripts unquoted, so they may hold nothing that a shell or a batch system would act on.
PLAIN_PATH = r"[\w./@+=,:-]+"
Word = Annotated[str, _matching(r"\w[\w.,:@/+-]*", "use letters, digits and . , : @ / + - only")]
Line = Annotated[str, _matching(r"[^\n\r\0]+", "give one line for each entry")]
Memory = Annotated[str, _matching(r"\d+(\.\d+)? ?[MGT]i?B", 'give a size with its unit, such as "8GB"')]
Walltime = Annotated[str, _matching(r"(\d+-)?\d+:[0-5]\d:[0-5]\d", 'write it as "HH:MM:SS" or "D-HH:MM:SS"')]
Count = Annotated[Whole, Field(ge=1, le=100_000)]


class Profile(Section):
    """The settings of a cluster. docs/clusters.md lists the keys."""

    kind: Literal["local", "slurm", "pbs", "sge", "lsf", "htcondor", "mpi"] = "local"
    workers: Count | None = None
    jobs: Count | None = None
    cores: Count | None = None
    memory: Memory | None = None
    walltime: Walltime = "01:00:00"
    queue: Word | None = None
    account: Word | None = None
    interface: Word | None = None
    python: Line | None = None
    prologue: tuple[Line, ...] = ()
    directives: tuple[Line, ...] = ()
    omit: tuple[Line, ...] = ()
    folder: Line = "~/.lenssim"
    tls: Flag = True

    @classmethod
    def from_toml(cls, path: str | os.PathLike[str]) -> "Profile":
        settings = read_toml(Path(path))
        if isinstance(folder := settings.get("folder"), str):
            settings["folder"] = str(Path(path).absolute().parent / os.path.expanduser(folder))  # noqa: PTH111
        return parsed(cls, settings)

    @field_validator("directives")
    @classmethod
    def _without_prefixes(cls, lines: tuple[str, ...], info: ValidationInfo) -> tuple[str, ...]:
        """The directives less their system's prefix, with which they may have been pasted from a job script."""
        kind = info.data.get("kind")
        for system, prefix in _PREFIXES.items():
            pasted = [line for line in lines if line.lstrip().startswith(prefix)]
            if pasted and system != kind:
                raise InputError(f'The directive {pasted[0]!r} is for {system}, but kind = "{kind}". Change either.')
        return tuple(line.lstrip().removeprefix(_PREFIXES.get(str(kind), "")).strip() for line in lines)

    @model_validator(mode="after")
    def _fits_its_kind(self) -> "Profile":
        batch = {"jobs", "walltime", "queue", "account", "python", "prologue", "directives", "omit", "folder"}
        unused = {"local": batch | {"interface", "tls"}, "mpi": batch | {"workers"}}.get(self.kind, {"workers"})
        if given := sorted(unused & self.model_fields_set):
            raise InputError(f'A profile of kind = "{self.kind}" has no use for {given[0]}. Remove it, or change kind.')
        if self.kind in BATCH_SYSTEMS and self.memory is None:
            raise InputError(f'A {self.kind} profile needs the memory of a job. Add a line such as memory = "8GB".')
        if self.seconds < 60:
            raise InputError(f'walltime = "{self.walltime}" is too short for a worker to start. Give a minute or more.')
        return self

    @property
    def bytes(self) -> int | None:
        return None if self.memory is None else int(parse_bytes(self.memory))

    @property
    def seconds(self) -> int:
        *days, hours, minutes, seconds = map(int, re.split("[-:]", self.walltime))
        return ((sum(days) * 24 + hours) * 60 + minutes) * 60 + seconds
