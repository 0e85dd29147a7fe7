"""A cluster of processes on this machine, on loopback, and closed to its other users."""

import logging
import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import dask
import psutil
from dask.system import CPU_COUNT
from distributed import Client, Nanny, Scheduler, SpecCluster, Status
from distributed.system import MEMORY_LIMIT
from tornado.routing import PathMatches, Rule, RuleRouter

from lenssim.campaign.plan import Plan
from lenssim.execution.clusters.pool import Pool
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.clusters.tls import Credentials
from lenssim.execution.resources import Share, require_memory, share, worker_environment
from lenssim.machine import cgroup_memory, process_memory

log = logging.getLogger(__name__)

_DRIVER_BYTES = 400e6


class _PrivateScheduler(Scheduler):
    """A scheduler whose pages answer only under `http_prefix`, which is secret.

    They show logs, paths and call stacks, and any other page would reveal the prefix.
    """

    def __init__(self, *, http_prefix: str, **options: Any) -> None:
        super().__init__(http_prefix=http_prefix, **options)
        self.http_server.request_callback = RuleRouter([Rule(PathMatches(f"/{http_prefix}/.*"), self.http_application)])


def local_share(plan: Plan, profile: Profile) -> Share:
    """Workers that are asked for by number get one thread each, unless the profile gives cores too."""
    memory = _memory(profile)
    where = "the profile" if memory == profile.bytes else "this machine"
    need = require_memory(plan, memory, where, profile.workers or 1)
    require_memory(plan, process_memory(), "each process, under its ulimit,")
    if profile.workers:
        return Share(profile.workers, max(1, (profile.cores or 1) // profile.workers))
    return share(need, profile.cores or CPU_COUNT, min(memory, psutil.virtual_memory().available))


def _memory(profile: Profile) -> float:
    allowed = cgroup_memory() - _DRIVER_BYTES
    return float(min(profile.bytes or MEMORY_LIMIT - _DRIVER_BYTES, allowed))


@contextmanager
def local_pool(plan: Plan, profile: Profile, tasks: int) -> Iterator[Pool]:
    workers, threads = local_share(plan, profile)
    workers = min(workers, tasks)
    memory = _memory(profile) / workers
    environment = worker_environment(threads, memory)
    settings = {
        "distributed.nanny.pre-spawn-environ": environment,
        "distributed.worker.http.routes": [],
        # Dask would close the nanny of a worker that is slow to restart, and a task that it had just taken would die.
        "distributed.deploy.lost-worker-timeout": "1000 days",
        **{f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")},
    }
    security, secret = Credentials.new().security(), secrets.token_hex(16)  # made for this run, and kept in memory
    common: dict[str, Any] = {"host": "127.0.0.1", "protocol": "tls://", "port": 0, "security": security}
    common |= {"dashboard_address": "127.0.0.1:0"}
    nanny: dict[str, Any] = {"nthreads": 1, "memory_limit": int(memory), "dashboard": False, "death_timeout": 300}
    preloaded = [f"{__package__}.{name}" for name in ("worker_signals", "tls", "quick_exit")]
    nanny |= {"silence_logs": logging.CRITICAL, "preload": preloaded}
    log.info("Starting %d local workers of %d thread%s", workers, threads, "s" if threads > 1 else "")
    with (
        dask.config.set(settings),
        _environment(environment),
        _main_module_hidden(),
        SpecCluster(
            scheduler={"cls": _PrivateScheduler, "options": common | {"dashboard": True, "http_prefix": secret}},
            worker={"cls": Nanny, "options": common | nanny},
            security=security,
            silence_logs=logging.CRITICAL,
        ) as cluster,
        Client(cluster, security=security, set_as_default=False) as client,
    ):
        log.info("Dashboard: http://127.0.0.1:%d/%s/status", cluster.scheduler.http_server.port, secret)
        yield Pool(
            client, threads, tend=lambda: cluster.sync(_keep_up, cluster, workers), trusted=True, planned=workers
        )


async def _keep_up(cluster: SpecCluster, workers: int) -> None:
    """Start the workers that are lacking. A nanny restarts its own, but closes if that fails."""
    for name, nanny in list(cluster.workers.items()):
        if nanny.status in (Status.closed, Status.failed):
            del cluster.workers[name]
    while len(cluster.worker_spec) < workers:
        cluster.worker_spec.update(cluster.new_worker_spec())
    if len(cluster.workers) < workers:
        try:
            await cluster
        except Exception as error:
            log.warning("A worker did not start (%s), and is tried again.", error.__cause__ or error)


@contextmanager
def _environment(variables: dict[str, str]) -> Iterator[None]:
    """Workers inherit these; the caller gets its own back."""
    before = {name: os.environ.get(name) for name in (*variables, "PYTHONHASHSEED")}
    os.environ.update(variables)
    try:
        yield
    finally:
        for name, value in before.items():
            os.environ.pop(name, None) if value is None else os.environ.update({name: value})


@contextmanager
def _main_module_hidden() -> Iterator[None]:
    """Keep spawned workers from running the user's script again, so that it needs no `__main__` guard."""
    namespace = vars(sys.modules["__main__"])
    hidden: dict[str, object] = {name: namespace.pop(name) for name in ("__file__", "__spec__") if name in namespace}
    namespace["__spec__"] = None
    try:
        yield
    finally:
        namespace.update(hidden)
