"""Workers in the jobs of a batch system, through dask-jobqueue."""

import logging
import math
import os
import re
import shlex
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any

import dask
import psutil
from dask_jobqueue import HTCondorCluster, JobQueueCluster, LSFCluster, PBSCluster, SGECluster, SLURMCluster
from dask_jobqueue.htcondor import quote_arguments
from distributed import Client, Security

from lenssim.campaign.plan import Plan
from lenssim.errors import InputError
from lenssim.execution.clusters.directives import script_lines
from lenssim.execution.clusters.job_keeper import JobKeeper
from lenssim.execution.clusters.pool import Pool
from lenssim.execution.clusters.profile import PLAIN_PATH, Profile
from lenssim.execution.clusters.tls import Credentials
from lenssim.execution.resources import Share, require_memory, share, worker_environment
from lenssim.store.location import Location, writable

log = logging.getLogger(__name__)


class _SlurmJob(SLURMCluster.job_cls):  # type: ignore[misc]
    """A job that remembers which cluster took it. Under `--clusters`, squeue and scancel must be told that one."""

    slurm_cluster = ""

    def _job_id_from_submit_output(self, printed: str) -> Any:
        if match := re.search(r"\d(?: on cluster |;)([\w.-]+)", printed):  # the second is that of --parsable
            self.slurm_cluster = match[1]
            self.cancel_command = f"scancel --clusters={match[1]}"
        return super()._job_id_from_submit_output(printed)


class _LSFJob(LSFCluster.job_cls):  # type: ignore[misc]
    def __init__(self, *arguments: Any, **options: Any) -> None:
        super().__init__(*arguments, use_stdin=True, **options)  # or it would ask LSF for its version

    async def _submit_job(self, script: str) -> Any:
        """Submit a job as dask-jobqueue does, but without sending bsub's reasons to /dev/null."""
        return await self._call([f"{self.submit_command} < {shlex.quote(script)}"], shell=True)


class _HTCondorJob(HTCondorCluster.job_cls):  # type: ignore[misc]
    def __init__(self, *arguments: Any, job_extra_directives: list[str], **options: Any) -> None:
        self.directives = job_extra_directives
        super().__init__(*arguments, disk="1GB", **options)

    def job_script(self) -> str:
        """The submit file, with our directives alone.

        A job gets none of the user's environment, so `module` needs a login shell.
        """
        command = self._command_template.replace("$(", "$(DOLLAR)(")  # or HTCondor would take it for a macro
        arguments = f'Arguments = "{quote_arguments(["-l", "-c", command])}"'
        return "\n".join([*self.directives, "", arguments, "Executable = /bin/bash", "", "Queue", ""])


_JOBS = {
    "slurm": _SlurmJob,
    "pbs": PBSCluster.job_cls,
    "sge": SGECluster.job_cls,
    "lsf": _LSFJob,
    "htcondor": _HTCondorJob,
}


def job_share(plan: Plan, profile: Profile) -> Share:
    memory = profile.bytes or 0
    return share(require_memory(plan, memory, "a job of this profile"), profile.cores or 1, memory)


def check_batch_system(profile: Profile) -> None:
    command = _JOBS[profile.kind].submit_command.split()[0]
    if shutil.which(command) is None:
        raise InputError(
            f"{command} is not on the PATH, so no {profile.kind} job can be submitted. Run on a login node."
        )
    if profile.interface and profile.interface not in psutil.net_if_addrs():
        raise InputError(
            f'interface = "{profile.interface}" is not on this machine. Use one of {list(psutil.net_if_addrs())}.'
        )
    script_lines(profile, _folder(profile), worker_environment(1, 0))


def lifetime(profile: Profile) -> tuple[int, int]:
    """Seconds after which a worker retires, ahead of its wall time, and their spread."""
    margin = int(min(max(20, profile.seconds / 20), 300))
    return profile.seconds - margin, margin // 4


def job_script(plan: Plan, profile: Profile) -> str:
    folder = _folder(profile) / "run-XXXXXXXX"
    options = _job_options(plan, profile, folder)
    job = _JOBS[profile.kind](f"{options['protocol']}SCHEDULER:PORT", name="NAME", **options)
    return str(job.job_script())


@contextmanager
def batch_pool(plan: Plan, profile: Profile, tasks: int) -> Iterator[Pool]:
    workers, threads = job_share(plan, profile)
    jobs = min(profile.jobs or 1, math.ceil(tasks / workers))
    with (
        _private_folder(profile) as folder,
        dask.config.set({"distributed.deploy.lost-worker-timeout": "1 hour", "distributed.scheduler.http.routes": []}),
        JobQueueCluster(
            job_cls=_JOBS[profile.kind],
            scheduler_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            silence_logs=logging.CRITICAL,
            **_job_options(plan, profile, folder),
        ) as cluster,
        Client(cluster, security=cluster.security, set_as_default=False) as client,
        closing(JobKeeper(cluster, client, profile.kind, jobs, folder)) as keeper,
    ):
        keeper.submit()
        log.info(
            "Submitted %d %s jobs, each with %d workers of %d threads, %s TLS. Their logs go to %s",
            jobs, profile.kind, workers, threads, "with" if profile.tls else "without", folder,
        )  # fmt: skip
        # A queue may take days.
        yield Pool(client, threads, tend=keeper.replace_lost_jobs, patience=math.inf, planned=jobs * workers)


def _job_options(plan: Plan, profile: Profile, folder: Path) -> dict[str, Any]:
    """The arguments of a job for dask-jobqueue, which is told to write none of its own directives."""
    (workers, threads), memory = job_share(plan, profile), profile.bytes or 0
    directives, prologue = script_lines(profile, folder, worker_environment(threads, memory / workers))
    life, spread = lifetime(profile)
    arguments = f"--lifetime {life}s --lifetime-stagger {spread}s --no-dashboard --dashboard-address 127.0.0.1:0"
    arguments += f" --preload {__package__}.tls --preload-nanny {__package__}.tls"
    return {
        # It gives a worker cores / processes threads, and each would run a task. Ours run one task at a time.
        "cores": workers,
        "processes": workers,
        "memory": f"{memory}B",
        "interface": profile.interface,
        "protocol": "tls://" if profile.tls else "tcp://",
        "security": _security(folder) if profile.tls else None,
        "python": shlex.quote(profile.python or sys.executable),
        "death_timeout": 60,
        "job_directives_skip": [] if profile.kind == "htcondor" else ["#"],
        "job_extra_directives": directives,
        "job_script_prologue": prologue,
        "worker_extra_args": arguments.split(),
    }


def _folder(profile: Profile) -> Path:
    folder = Path(os.path.expanduser(profile.folder)).absolute()  # noqa: PTH111 (never raises)
    if not re.fullmatch(PLAIN_PATH, str(folder)):
        raise InputError(
            f"{folder} has spaces or special characters, which job scripts cannot carry. "
            "Set the profile's folder to a plain path that the nodes share."
        )
    return folder


@contextmanager
def _private_folder(profile: Profile) -> Iterator[Path]:
    """A new folder for this run's logs, which stay, and its key, which is private and goes at the end."""
    with writable(place := Location.of(_folder(profile))):
        _folder(profile).mkdir(parents=True, exist_ok=True)
        folder = Path(tempfile.mkdtemp(prefix="run-", dir=_folder(profile)))
    secrets = {}
    if profile.tls:
        made = Credentials.new()
        secrets = {"key.pem": made.key, "certificate.pem": made.certificate}
    try:
        for name, text in secrets.items():
            with writable(place):
                (folder / name).touch(0o600)
                (folder / name).write_text(text)
        yield folder
    finally:
        for name in secrets:
            (folder / name).unlink(missing_ok=True)


def _security(folder: Path) -> Security:
    return Credentials(str(folder / "key.pem"), str(folder / "certificate.pem")).security()
