"""The lines of a job script: ours, less those that the profile replaces or omits, and then the profile's."""

import math
import re
from collections.abc import Callable, Iterable, Mapping
from pathlib import Path

from lenssim.errors import InputError
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.clusters.requests import check_requests

# Each line of ours, with the pattern of the directives that take its place. None is a line that is not needed.
Lines = list[tuple[str | None, str]]


def script_lines(profile: Profile, logs: Path, environment: Mapping[str, str]) -> tuple[list[str], list[str]]:
    """The directives, without the batch system's prefix, and the shell lines that come before the worker."""
    check_requests(profile)
    header = [line for line, rival in _SYSTEMS[profile.kind](profile, logs) if line and not _is_given(profile, rival)]
    exports = [
        f"export {name}={value}"
        for name, value in environment.items()
        if not any(re.search(rf"\b{name}=|\bunset\b.*\b{name}\b", line) for line in profile.prologue)
    ]
    additions = _pbs_additions(profile) if profile.kind == "pbs" else {}
    for words in profile.omit:
        if not any(words in line for line in (*header, *exports, *additions)):
            raise InputError(f"omit has {words!r}, which is in no line of lenssim's. They are: {'; '.join(header)}.")

    def kept(lines: Iterable[str]) -> list[str]:
        return [line for line in lines if not any(words in line for words in profile.omit)]

    directives = list(profile.directives)
    for addition in kept(additions):
        directives = [re.sub(additions[addition], rf"\g<0>{addition}", line) for line in directives]
    return [*kept(header), *directives], [*profile.prologue, *kept(exports)]


def _is_given(profile: Profile, pattern: str) -> bool:
    """Whether any of the profile's directives has this option."""
    return any(re.search(rf"(?<![\w-])(?:{pattern})", directive) for directive in profile.directives)


def _slurm(profile: Profile, logs: Path) -> Lines:
    return [
        ("-J lenssim", r"-J|--job-name"),
        (f"-e {logs}/lenssim-%J.err", r"-e|--error"),
        (f"-o {logs}/lenssim-%J.out", r"-o|--output"),
        (profile.queue and f"-p {profile.queue}", r"-p|--partition"),
        (profile.account and f"-A {profile.account}", r"-A|--account"),
        ("-n 1", r"-n|--ntasks[= ]"),
        (f"--cpus-per-task={_cores(profile)}", r"-c|--cpus-per-(task|gpu)"),
        (f"--mem={_megabytes(profile)}M", r"--mem(-per-[cg]pu)?[= ]"),
        (f"-t {_walltime(profile)}", r"-t|--time[= ]"),
    ]


def _pbs(profile: Profile, logs: Path) -> Lines:
    """Our lines for PBS.

    It refuses `select` beside `nodes`, or beside cores or memory for the whole job. Ours then take that form.
    """
    cores, memory = f"ncpus={_cores(profile)}", f"mem={_megabytes(profile)}MB"
    for_whole_job = _is_given(profile, "(nodes|ncpus|mem)=") and not _is_given(profile, "select=")
    return [
        ("-N lenssim", "-N"),
        (profile.queue and f"-q {profile.queue}", "-q"),
        (profile.account and f"-A {profile.account}", "-A"),
        (f"-l select=1:{cores}:{memory}", "(select|nodes|ncpus|mem)="),
        (f"-l {cores}" if for_whole_job else None, "(nodes|ncpus)="),
        (f"-l {memory}" if for_whole_job else None, "p?mem="),
        (f"-l walltime={_walltime(profile)}", "walltime="),
        (f"-e {logs}/", "-e"),
        (f"-o {logs}/", "-o"),
    ]


def _pbs_additions(profile: Profile) -> dict[str, str]:
    """What the profile's own `select` or `nodes` leaves out, with the pattern of the text that it is to follow.

    The job script runs in the first chunk, which ends at any +.
    """
    wanted = {
        f":ncpus={_cores(profile)}": ("select", "ncpus"),
        f":mem={_megabytes(profile)}MB": ("select", "mem"),
        f":ppn={_cores(profile)}": ("nodes", "ppn|ncpus"),
    }
    chunk = r"""[^\s,+"']"""
    patterns = {text: rf"\b{key}=(?!{chunk}*\b({part})=){chunk}+" for text, (key, part) in wanted.items()}
    return {text: pattern for text, pattern in patterns.items() if _is_given(profile, pattern)}


def _grid_engine(profile: Profile, logs: Path) -> Lines:
    return [
        ("-N lenssim", "-N"),
        (profile.queue and f"-q {profile.queue}", "-q"),
        (profile.account and f"-P {profile.account}", "-P"),
        (f"-l m_mem_free={_megabytes(profile) // _cores(profile)}M", r"(\w*mem\w*|virtual_free|h_data|h_rss)="),
        (f"-l h_rt={_walltime(profile)}", "h_rt="),
        (f"-e {logs}/", "-e"),
        (f"-o {logs}/", "-o"),
        ("-S /bin/bash", "-S"),  # or the queue's shell would run the script, whatever its first line says
        ("-cwd", "-c?wd"),
        ("-j y", "-j"),
    ]


def _lsf(profile: Profile, logs: Path) -> Lines:
    memory = f"{_megabytes(profile)}MB"  # the unit of a bare number is the site's, and may differ between the two lines
    return [
        ("-J lenssim", "-J"),
        (f"-e {logs}/lenssim-%J.err", r"-eo?\s"),
        (f"-o {logs}/lenssim-%J.out", r"-oo?\s"),
        (profile.queue and f"-q {profile.queue}", "-q"),
        (profile.account and f'-P "{profile.account}"', "-P"),
        (f"-n {_cores(profile)}", "-n"),
        ('-R "span[hosts=1]"' if _cores(profile) > 1 else None, r"span\["),
        (f"-M {memory}", "-M"),  # a limit, which reserves nothing
        (f'-R "rusage[mem={memory}]"', r"rusage\[[^]]*mem="),
        (f"-W {_walltime(profile).rpartition(':')[0]}", r"-W(?!e)"),
    ]


def _htcondor(profile: Profile, logs: Path) -> Lines:
    if profile.queue or any("=" not in line for line in profile.directives):
        raise InputError('HTCondor has no queue, and takes directives such as "requirements = ...". Mend the profile.')
    if commented := [line for line in profile.prologue if re.search(r"(^|\s)#", line)]:
        raise InputError(f"HTCondor runs the prologue as one line, which {commented[0]!r} would end. Drop the comment.")
    values = {
        "batch_name": "lenssim",
        "RequestCpus": _cores(profile),
        "RequestMemory": _megabytes(profile),
        "RequestDisk": "1GB",
        "allowed_execute_duration": profile.seconds,
        "accounting_group": profile.account,
        "Output": f"{logs}/lenssim-$(ClusterId).out",
        "Error": f"{logs}/lenssim-$(ClusterId).err",
        "Log": f"{logs}/lenssim-$(ClusterId).log",
        "Stream_Output": True,
        "Stream_Error": True,
    }
    # RequestCpus and request_cpus are one key.
    return [
        (f"{key} = {value}" if value else None, rf"(?i:^\s*{key.replace('Request', 'Request_?')}\s*=)")
        for key, value in values.items()
    ]


def _cores(profile: Profile) -> int:
    return profile.cores or 1


def _megabytes(profile: Profile) -> int:
    return math.ceil((profile.bytes or 0) / 2**20)


def _walltime(profile: Profile) -> str:
    hours, rest = divmod(profile.seconds, 3600)
    return f"{hours:02}:{rest // 60:02}:{rest % 60:02}"


_SYSTEMS: dict[str, Callable[[Profile, Path], Lines]] = {
    "slurm": _slurm,
    "pbs": _pbs,
    "sge": _grid_engine,
    "lsf": _lsf,
    "htcondor": _htcondor,
}
