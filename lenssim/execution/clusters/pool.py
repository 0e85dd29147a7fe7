"""A running cluster, as the runner sees it."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from dask.utils import format_bytes
from distributed import Client

from lenssim.errors import IncompleteRunError, InputError
from lenssim.execution.progress import duration
from lenssim.store.location import SECONDS_TO_APPEAR, Location
from lenssim.version import __version__

log = logging.getLogger(__name__)

SECONDS_FOR_A_RESTART = 60


@dataclass
class Pool:
    """`threads` is for each task. `tend` is called every second or so, to replace lost workers or jobs.

    `patience` is how many seconds the pool may be without a worker. `planned` counts the workers that were asked for.
    """

    client: Client
    threads: int = 1
    tend: Callable[[], None] = lambda: None
    trusted: bool = False
    patience: float = field(default_factory=lambda: SECONDS_FOR_A_RESTART)
    planned: int = 0
    _empty_since: float | None = None
    _checked: set[str] = field(default_factory=set)
    _blind_since: dict[str, float] = field(default_factory=dict)

    def slots(self, location: Location, need: int) -> dict[str, int]:
        """How many tasks each worker can run at once, by its address. Workers are checked as they arrive."""
        self.tend()
        workers: dict[str, int] = self.client.nthreads()
        self._empty_since = None if workers else self._empty_since or time.monotonic()
        if self._empty_since and time.monotonic() - self._empty_since > self.patience:
            raise IncompleteRunError(f"The cluster has had no worker for {duration(self.patience)}.")
        if not self.trusted and (new := sorted(set(workers) - self._checked)):
            reports = self.client.run(_inspection(location), workers=new, on_error="ignore")
            self._checked = set(workers)
            for address, report in reports.items():
                if report["version"] == __version__ and not report["sees"] and self._may_yet_see(address):
                    self._checked.remove(address)
                    del workers[address]
                else:
                    _judge(address, report, location, need * workers[address])
        return workers

    def _may_yet_see(self, address: str) -> bool:
        """Whether a store that a worker cannot see may only be slow to appear on its node."""
        return time.monotonic() - self._blind_since.setdefault(address, time.monotonic()) < SECONDS_TO_APPEAR


def _inspection(location: Location) -> Callable[[Any], dict[str, Any]]:
    """A closure, which is sent by value: it must also run on a worker that has no lenssim."""
    url = location.url

    def inspect(dask_worker: Any) -> dict[str, Any]:
        report = {"memory": dask_worker.memory_manager.memory_limit, "version": None, "sees": False}
        try:
            import fsspec

            from lenssim.version import __version__ as version

            report["version"] = version
            system = fsspec.filesystem("s3" if url.startswith("s3://") else "file", use_listings_cache=False)
            report["sees"] = system.exists(f"{url}/zarr.json")
        except Exception as error:
            report["error"] = str(error)
        return report

    return inspect


def _judge(address: str, report: dict[str, Any], location: Location, need: int) -> None:
    if report["version"] != __version__:
        has = f"lenssim {report['version']}" if report["version"] else f"no lenssim ({report.get('error')})"
        raise InputError(
            f"The worker at {address} has {has}, but the driver has version {__version__}. Install it there."
        )
    if not report["sees"]:
        cause = f" ({report['error']})" if "error" in report else ""
        raise InputError(
            f"The worker at {address} cannot see the store {location}{cause}. "
            "Put the store on a file system that all workers share, or on S3."
        )
    if report["memory"] and report["memory"] < need:
        log.warning(
            "The worker at %s has %s of memory, and its tasks may need %s. Give it more, or fewer threads.",
            address, format_bytes(report["memory"]), format_bytes(need),
        )  # fmt: skip
