"""Keeping the number of batch jobs up. Dask's own adaptive scaling does not replace a job of several workers."""

import getpass
import itertools
import logging
import os
import re
import subprocess
import time
from contextlib import suppress
from pathlib import Path
from typing import Any

from distributed import Client, Status

from lenssim.errors import IncompleteRunError, InputError

log = logging.getLogger(__name__)

_GRACE_SECONDS = 15  # for a nanny to restart its worker
_MOST_STILLBORN_JOBS = 3


class JobKeeper:
    """A job is lost when its workers have left or, on Slurm and Grid Engine, when it ended without any."""

    def __init__(self, cluster: Any, client: Client, kind: str, jobs: int, folder: Path) -> None:
        self._cluster, self._client, self._kind, self._jobs, self._folder = cluster, client, kind, jobs, folder
        # Dask would take a name that is used again for the old job.
        self._names = (f"lenssim-{number}" for number in itertools.count())
        self._last_seen: dict[str, float] = {}
        self._next_query, self._stillborn = time.monotonic() + _GRACE_SECONDS, 0

    def submit(self) -> None:
        async def scale() -> None:
            while len(self._cluster.worker_spec) < self._jobs:
                self._cluster.worker_spec[next(self._names)] = self._cluster.new_spec
            await self._cluster

        try:
            self._cluster.sync(scale)
        except (RuntimeError, ValueError) as error:  # the command failed, or printed no job's number
            printed = re.split("stdout:|output is:", str(error), maxsplit=1)[-1].replace("stderr:", "")
            reason = " ".join(printed.split()).removesuffix(".")
            raise InputError(f"{self._kind} refused a job: {reason}. Check the profile with --dry-run.") from None

    def replace_lost_jobs(self) -> None:
        now, names = time.monotonic(), self._cluster.worker_spec
        for worker in self._client.scheduler_info(n_workers=-1)["workers"].values():
            name = str(worker["name"])
            self._last_seen[name if name in names else name.rpartition("-")[0]] = now
            self._stillborn = 0
        lost = {name for name, seen in self._last_seen.items() if now - seen > _GRACE_SECONDS}
        if now > self._next_query:
            self._next_query = now + 2 * _GRACE_SECONDS
            stillborn = self._not_queued() - set(self._last_seen)
            self._stillborn += len(stillborn)
            lost |= stillborn
        if self._stillborn >= _MOST_STILLBORN_JOBS * self._jobs:
            raise IncompleteRunError(
                f"{self._stillborn} jobs ended before a worker connected. See why in {self._folder}."
            )
        for name in lost:
            self._last_seen.pop(name, None)
            if names.pop(name, None):
                self._cluster.workers[name].status = Status.closed
                log.info("A job has ended, and is replaced")
        try:
            if lost:
                self.submit()
        except InputError as error:  # the profile worked before, so the batch system may be down for a while
            log.warning("%s It is tried again.", error)

    def close(self) -> None:
        """Dask cancels the jobs, and then asserts this status, which dask-jobqueue never sets."""
        for job in self._cluster.workers.values():
            job.status = Status.closed

    def _not_queued(self) -> set[str]:
        jobs = dict(self._cluster.workers)
        with suppress(OSError, subprocess.SubprocessError):
            if self._kind == "slurm":
                listed = {each: slurm_queue(each) for each in {job.slurm_cluster for job in jobs.values()}}
                return {name for name, job in jobs.items() if job.job_id not in listed[job.slurm_cluster]}
            if self._kind == "sge":
                alive = grid_engine_queue()
                return {name for name, job in jobs.items() if job.job_id not in alive}
        return {name for name, job in jobs.items() if not job.job_id}


def slurm_queue(cluster: str = "") -> set[str]:
    """The user's jobs on a cluster, by default the local one.

    Those in hidden partitions count too, whatever filters the user has set as squeue's defaults.
    """
    query = ["squeue", "--all", "--noheader", "--format=%i", f"--user={getpass.getuser()}"]
    if cluster:
        query.append(f"--clusters={cluster}")
    unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    return set(subprocess.check_output(query, env=unfiltered, stderr=subprocess.DEVNULL, text=True, timeout=20).split())


def grid_engine_queue() -> set[str]:
    """The user's jobs that wait or run. One that could not start stays listed for ever, with an E in its state."""
    query = ["qstat", "-s", "prs", "-u", getpass.getuser()]
    table = subprocess.check_output(query, stderr=subprocess.DEVNULL, text=True, timeout=20)
    return {job for job, state in re.findall(r"(?m)^ *(\d+)(?: +\S+){3} +(\S+)", table) if "E" not in state}
