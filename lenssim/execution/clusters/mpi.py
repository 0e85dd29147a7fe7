"""A cluster inside one MPI allocation, through dask-mpi: rank 0 schedules, rank 1 drives, and the others work."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import dask
from distributed import Client

from lenssim.errors import InputError
from lenssim.execution.clusters.pool import Pool
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.clusters.tls import Credentials

log = logging.getLogger(__name__)


@contextmanager
def mpi_pool(profile: Profile) -> Iterator[Pool]:
    """Only rank 1 gets a pool; the other ranks serve it, and exit when it is done."""
    try:
        from dask_mpi import initialize
        from mpi4py import MPI
    except (ImportError, RuntimeError) as error:
        reason = str(error).splitlines()[0]
        raise InputError(f"MPI is not usable: {reason}. Load an MPI library, and pip install '.[mpi]'.") from None
    world = MPI.COMM_WORLD
    if world.size < 3:
        raise InputError(
            f"MPI has {world.size} ranks, but a scheduler, a driver and a worker need 3. Use mpirun -np 4."
        )
    settings: dict[str, object] = {f"distributed.worker.memory.{name}": False for name in ("target", "spill", "pause")}
    settings |= {f"distributed.{role}.http.routes": [] for role in ("scheduler", "worker")}  # they ask for no key
    if profile.tls:  # the key passes through MPI, and is never written to a shared disk
        settings |= world.bcast(Credentials.new().settings() if world.rank == 0 else None, root=0)
    # At the end, Tornado would print a traceback if one rank were still connecting to another that has closed.
    for name in ("distributed", "tornado.application"):
        logging.getLogger(name).setLevel(logging.CRITICAL)
    with dask.config.set(settings):
        is_driver = initialize(
            interface=profile.interface,
            protocol="tls" if profile.tls else "tcp",
            memory_limit=profile.bytes or 0,
            dashboard=False,
            dashboard_address="127.0.0.1:0",
            worker_options={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
            exit=False,
        )
        if not is_driver:
            raise SystemExit(0)
        client = Client(set_as_default=False)
        try:
            client.wait_for_workers(world.size - 2, timeout=300)
            log.info("Started %d MPI workers, %s TLS", world.size - 2, "with" if profile.tls else "without")
            yield Pool(client, profile.cores or 1)
        finally:
            with suppress(OSError):
                client.shutdown()
