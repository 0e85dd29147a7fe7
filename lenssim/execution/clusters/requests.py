"""The cores, memory and time that a profile's own directives ask for. None may be less than its workers use."""

import math
import re
from collections.abc import Callable, Iterator
from typing import Literal, NamedTuple

from dask_jobqueue.lsf import lsf_detect_units

from lenssim.errors import InputError
from lenssim.execution.clusters.profile import Profile

_SIZE = r"(\d+\.?\d*) ?([kKmMgGtT]?)i?[bB]?\b"
_CLOCK = r"(\d[\d:]*)"


class Request(NamedTuple):
    """The words of a directive, and what they give a job: cores, bytes of memory or seconds."""

    words: str
    key: Literal["cores", "memory", "walltime"]
    amount: float


def check_requests(profile: Profile) -> None:
    """Refuse a directive that gives a job less than the `cores`, `memory` or `walltime` by which workers are sized."""
    needed = {"cores": profile.cores or 1, "memory": profile.bytes or 0, "walltime": profile.seconds}
    for words, key, amount in _REQUESTS[profile.kind]("\n".join(profile.directives), needed["cores"]):
        if 0 < amount < needed[key]:  # 0 asks for no limit
            given = {
                "cores": f"{amount:g} core(s)",
                "memory": f"{amount // 2**20:.0f} MiB",
                "walltime": f"{amount:g} s",
            }
            raise InputError(
                f"{words.strip()} gives a job {given[key]}, but its workers use {key} = {getattr(profile, key)!r}. "
                "Raise the one, or lower the other."
            )


def _slurm(text: str, cores: int) -> Iterator[Request]:
    """The requests in Slurm's directives. Workers use the cores of all the tasks on the job's first node."""
    tasks = _count(r"--ntasks-per-node[= ]\s*", text)
    if _count(r"(?:-N|--nodes[= ])\s*", text) == 1:
        tasks = tasks or _count(r"(?:-n|--ntasks[= ])\s*", text)
    for match in _options(r"(?:-c|--cpus-per-task[= ])\s*(\d+)", text):
        cores = int(match[1]) * (tasks or 1)
        yield Request(match[0], "cores", math.inf if "--exclusive" in text else cores)
    memory = _options(rf"--mem(-per-[cg]pu)?[= ]\s*{_SIZE}", text)
    if len({match[1] for match in memory}) > 1:
        raise InputError("directives ask for memory in two ways, such as --mem and --mem-per-cpu. Slurm takes one.")
    for match in memory:
        copies = {None: 1, "-per-cpu": cores, "-per-gpu": math.inf}[match[1]]
        yield Request(match[0], "memory", copies * _bytes(match[2], match[3] or "m"))
    for match in _options(rf"(?:-t|--time(?:-min)?[= ])\s*(?:(\d+)-)?{_CLOCK}", text):
        # M, M:S and H:M:S; or after days, H, H:M and H:M:S.
        last = 60 ** (2 - match[2].count(":")) if match[1] else 1 if ":" in match[2] else 60
        yield Request(match[0], "walltime", 86400 * int(match[1] or 0) + last * _clock(match[2]))


def _pbs(text: str, cores: int) -> Iterator[Request]:
    """The requests in PBS's directives. The job script runs in the first chunk of a `select` or `nodes`."""
    text = re.sub(r"\+[^\s,]*", "", text)
    for match in _options(r"(?:ncpus|ppn)=(\d+)", text):
        yield Request(match[0], "cores", int(match[1]))
    for match in _options(rf"(p?)v?mem={_SIZE}", text):
        yield Request(match[0], "memory", (cores if match[1] else 1) * _bytes(match[2], match[3]))
    for match in _options(f"walltime={_CLOCK}", text):
        yield Request(match[0], "walltime", _clock(match[1]))


def _grid_engine(text: str, cores: int) -> Iterator[Request]:
    """The requests in Grid Engine's directives, which ask for memory for each slot."""
    if (slots := _count(r"-pe\s+\S+\s+", text) or 1) < cores:
        raise InputError(
            f"cores = {cores}, but Grid Engine would give the job {slots}. Ask for them with your site's "
            f'parallel environment, as in directives = ["-pe smp {cores}"]; `qconf -spl` lists them.'
        )
    for match in _options(rf"(?:\w*mem\w*|virtual_free|h_data|h_rss)={_SIZE}", text):
        yield Request(match[0], "memory", slots * _bytes(match[1], match[2], 1000 if match[2].islower() else 1024))
    for match in _options(f"[hs]_rt={_CLOCK}", text):
        yield Request(match[0], "walltime", _clock(match[1]))


def _lsf(text: str, cores: int) -> Iterator[Request]:
    """The requests in LSF's directives. Some sites reserve memory for each core, so a reservation is taken so."""
    for match in _options(r"(?:-n\s*|ptile=)(\d+)", text):
        yield Request(match[0], "cores", int(match[1]))
    for match in _options(rf"(-M\s*|rusage\[[^]]*\bmem=){_SIZE}", text):
        amount = _bytes(match[2], match[3] or lsf_detect_units()[0])
        if match[1].startswith("rusage"):  # a bare number may be in MB here, where that of -M is in KB
            amount = (_count(r"-n\s*", text) or cores) * max(amount, _bytes(match[2], match[3] or "m"))
        yield Request(match[0], "memory", amount)
    for match in _options(rf"-W\s*{_CLOCK}", text):
        yield Request(match[0], "walltime", 60 * _clock(match[1]))


def _htcondor(text: str, cores: int) -> Iterator[Request]:
    """The requests in HTCondor's directives, less those whose values are expressions."""
    for match in _options(r"(?im:request_?cpus *= *(\d+) *$)", text):
        yield Request(match[0], "cores", int(match[1]))
    for match in _options(rf"(?im:request_?memory *= *{_SIZE} *$)", text):
        yield Request(match[0], "memory", _bytes(match[1], match[2] or "m"))
    for match in _options(r"(?im:(?:allowed_(?:execute|job)_duration|MaxRuntime) *= *(\d+) *$)", text):
        yield Request(match[0], "walltime", int(match[1]))


def _options(pattern: str, text: str) -> list[re.Match[str]]:
    """Each match that starts a word."""
    return list(re.finditer(rf"(?<![\w-]){pattern}", text))


def _count(option: str, text: str) -> int:
    """The number that follows the last use of an option, or 0 if it is not used."""
    matches = _options(rf"{option}(\d+)", text)
    return int(matches[-1][1]) if matches else 0


def _bytes(number: str, prefix: str, base: int = 1024) -> float:
    return float(float(number) * base ** " kmgtpe".index(prefix.lower() or " "))


def _clock(text: str) -> float:
    """A time such as 1:30:00, in the unit of its last field."""
    return float(sum(int(field or 0) * 60**place for place, field in enumerate(reversed(text.split(":")))))


_REQUESTS: dict[str, Callable[[str, int], Iterator[Request]]] = {
    "slurm": _slurm,
    "pbs": _pbs,
    "sge": _grid_engine,
    "lsf": _lsf,
    "htcondor": _htcondor,
}
