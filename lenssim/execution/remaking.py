"""Making a finished campaign's skies again, in this process or on a cluster, without writing to its store.

Each batch's result is kept in a folder of work, under a digest of all that it depends on. So a run that was stopped
resumes, and what does not depend on the user's map serves the next one too.
"""

import hashlib
import io
import json
import logging
import zipfile
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager, nullcontext, suppress
from dataclasses import dataclass
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from dask.base import compute
from dask.delayed import delayed
from distributed import Client
from numpy.typing import NDArray

from lenssim.arrays import FloatArray
from lenssim.campaign.plan import Plan, plan_of
from lenssim.campaign.variants import JointPlan
from lenssim.errors import InputError
from lenssim.execution.clusters.choice import Starter, chosen_profile, cluster_for
from lenssim.execution.clusters.pool import Pool
from lenssim.execution.progress import Display, Meter, display
from lenssim.execution.scheduling import TaskSet, run_stage
from lenssim.execution.tasks import Context, Job
from lenssim.simulation.block import Results
from lenssim.simulation.chain import Chain, in_turn
from lenssim.simulation.memory import worker_memory
from lenssim.simulation.remade import Remake, Rows, stored_spectra
from lenssim.simulation.stages import Progress
from lenssim.store.location import Location, space_in, writable
from lenssim.store.lock import Driver
from lenssim.store.variants import analyses, origin_of
from lenssim.version import __version__

log = logging.getLogger(__name__)

_ABOUT, _DATA = "about-lenssim-work.txt", "data.npz"
_TEXT = b"lenssim keeps finished parts of a measurement here, so that it can resume. The folder may be deleted.\n"


class AnalysisToRemake(NamedTuple):
    """One analysis's part in an order, with the `arrays` that the work takes by keyword, such as the user's maps."""

    dataset: xr.Dataset
    chain: Chain
    arrays: Mapping[str, NDArray[Any]] = {}


class RemakeOrder(NamedTuple):
    """Work on the skies of these `numbers`, for some analyses by name. `label` names them in a line of progress."""

    label: str
    remake: Remake
    numbers: list[int]
    parts: Mapping[str, AnalysisToRemake]


@dataclass(frozen=True)
class SkyRemaker:
    """Fills orders on the cluster that `start` gives, or else in this process. Without `work`, nothing is kept.

    A Dask `scheduler` fills them in place of this process. It needs no store and no folder, and shows no progress.
    """

    work: Location | None = None
    start: Starter | None = None
    progress: bool = False
    scheduler: Callable[..., Any] | None = None

    def __call__(self, baseline: xr.Dataset, orders: Sequence[RemakeOrder]) -> dict[str, Rows]:
        """The rows of all the orders, by analysis."""
        jobs = [_Batches(order, baseline, self.work) for order in orders if order.parts]
        if kept := sum(job.done for job in jobs):
            log.info("Resuming, with %d of %d skies kept in %s", kept, sum(job.total for job in jobs), self.work)
        if pending := [job for job in jobs if job.missing]:
            self._fill(pending)
        results: dict[str, Rows] = {}
        for job in jobs:
            for name, rows in job.rows().items():
                results[name] = results.get(name, {}) | rows
        return results

    def _fill(self, jobs: Sequence["_Batches"]) -> None:
        if self.work:
            with writable(self.work):
                if self.work.is_local:
                    Path(self.work.url).mkdir(parents=True, exist_ok=True)
                self.work.write(_ABOUT, _TEXT)
        cluster = self.start(max(len(job.missing) for job in jobs)) if self.start else nullcontext()
        with cluster as pool, display(self.progress) as shown:
            for job in jobs:
                if pool:
                    job.on_cluster(pool, shown)
                elif self.scheduler:
                    job.on_scheduler(self.scheduler)
                else:
                    job.here(shown)


@contextmanager
def remaker_for(
    baseline: xr.Dataset,
    work: str | PathLike[str] | None,
    client: Client | str | None = None,
    *,
    workers: int | None = None,
    cluster: str | PathLike[str] | None = None,
    progress: bool = True,
) -> Iterator[SkyRemaker]:
    """A cluster is checked here, and started only when there is work for it."""
    location = None if work is None else Location.of(work)
    if client is None and workers is None and cluster is None:
        yield SkyRemaker(location, None, progress)
        return
    profile = chosen_profile(cluster, workers, client)
    if location is None:
        raise InputError("Workers hand their results over in a folder. Give work=, a folder that all of them can see.")
    if origin_of(baseline) is None:
        raise InputError("Workers read a campaign from its store, and this dataset has none. Give a store's path.")
    with cluster_for(_joint_plan(baseline), client, profile) as start:
        yield SkyRemaker(location, start, progress)


class _Batches:
    """One order's batches, and the rows of each analysis for those that are finished."""

    def __init__(self, order: RemakeOrder, baseline: xr.Dataset, work: Location | None) -> None:
        self._order, self._baseline, self._work, self.total = order, baseline, work, len(order.numbers)
        size = plan_of(baseline).output.at_once
        self._batches = [order.numbers[start : start + size] for start in range(0, self.total, size)]
        self._folders = {name: _folder(order.remake, part) for name, part in order.parts.items()}
        self._finished: list[dict[str, Rows]] = [{} for _ in self._batches]
        self._collect()

    @property
    def missing(self) -> list[int]:
        return [index for index in range(len(self._batches)) if self._lacking(index)]

    @property
    def done(self) -> int:
        return self.total - sum(len(self._batches[index]) for index in self.missing)

    def rows(self) -> dict[str, Rows]:
        return {
            name: {key: np.concatenate([batch[name][key] for batch in self._finished]) for key in rows}
            for name, rows in self._finished[0].items()
        }

    def here(self, show: Display) -> None:
        order, meter = self._order, Meter(self._order.label, self.done, self.total)
        for index in self.missing:
            show(meter, 1)
            parts = {name: order.parts[name] for name in self._lacking(index)}
            self._finished[index] |= _remade(order.remake, self._batches[index], parts, self._work, self._folders)
            meter.advance(len(self._batches[index]), 0)
        show(meter, 1)

    def on_scheduler(self, scheduler: Callable[..., Any]) -> None:
        order = self._order
        in_memory = {
            name: part._replace(dataset=part.dataset[["cl_cmb"]].sel(realization=order.numbers).compute())
            for name, part in order.parts.items()
        }
        parts = delayed(in_memory, traverse=False)
        tasks = [delayed(_remade)(order.remake, numbers, parts, None, {}) for numbers in self._batches]
        self._finished = list(compute(*tasks, scheduler=scheduler))

    def on_cluster(self, pool: Pool, shown: Display) -> None:
        order, work, store = self._order, self._work, origin_of(self._baseline)
        assert work is not None and store is not None
        data = {name: part.arrays for name, part in order.parts.items() if part.arrays}
        stage = TaskSet(
            order.label,
            _Task(order.remake, work, self._folders, list(data)).batch,
            np.array(self.missing),
            self.total - self.done,
            self.total,
            lambda index: len(self._batches[index]),
            lambda index: f"Batch {index} of the {order.label}",
            lambda index: (self._batches[index], self._lacking(index)),
        )
        job = Job.of(store, pool.threads, order.parts)
        try:
            for name, arrays in data.items():
                _write(work, f"{self._folders[name]}/{_DATA}", arrays)
            run_stage(stage, job, pool, worker_memory(_joint_plan(self._baseline)), Driver(store), shown)
        finally:
            for name in data:
                work.remove(f"{self._folders[name]}/{_DATA}")
        self._collect()
        if self.missing:
            raise InputError(f"The workers' results are not in {work}. Give --work a folder that all of them share.")

    def _lacking(self, index: int) -> list[str]:
        return [name for name in self._order.parts if name not in self._finished[index]]

    def _collect(self) -> None:
        for name, folder in self._folders.items():
            if not (self._work and self._work.entries(folder)):
                continue
            for numbers, finished in zip(self._batches, self._finished, strict=True):
                stored = stored_spectra(self._order.parts[name].dataset, numbers)
                if rows := _read(self._work, _key(folder, numbers, stored)):
                    finished[name] = rows


@dataclass(frozen=True)
class _Task:
    """What a worker needs of an order. The user's sky is large, and reaches it as a file."""

    remake: Remake
    work: Location
    folders: Mapping[str, str]
    with_arrays: Sequence[str]  # the analyses that have such a file

    def batch(self, context: Context, index: int, progress: Progress, numbers: list[int], names: list[str]) -> Results:
        data = {name: _read(self.work, f"{self.folders[name]}/{_DATA}") for name in names}
        if not self.work.exists(_ABOUT) or not all(data[name] for name in names if name in self.with_arrays):
            raise InputError(f"A worker cannot see {self.work}. Give --work a folder that all of them share.")
        parts = {name: AnalysisToRemake(context.datasets[name], context.chains[name], data[name]) for name in names}
        _remade(self.remake, numbers, parts, self.work, self.folders)
        return {}


def _remade(
    remake: Remake,
    numbers: list[int],
    parts: Mapping[str, AnalysisToRemake],
    work: Location | None,
    folders: Mapping[str, str],
) -> dict[str, Rows]:
    """One batch's rows for each analysis, which are also kept in `work`. Its skies are lensed once for all."""
    results = {}
    for name, chain in in_turn({name: part.chain for name, part in parts.items()}):
        stored = stored_spectra(parts[name].dataset, numbers)
        results[name] = remake(chain, numbers, stored, **parts[name].arrays)
        if work:
            _write(work, _key(folders[name], numbers, stored), results[name])
    return results


def _joint_plan(baseline: xr.Dataset) -> Plan:
    """The plan by which workers get their memory."""
    plan = JointPlan(plan_of(baseline).campaign)
    plan.analyses |= {name: plan_of(dataset) for name, dataset in analyses(baseline).items()}
    return plan


def _folder(remake: Remake, part: AnalysisToRemake) -> str:
    """The name of the folder for this work. It does not depend on the number of realizations, which may grow."""
    settings = json.loads(part.dataset.attrs["campaign"]) | {"realizations": None}
    identity = json.dumps([__version__, settings, part.dataset.attrs["inputs"]], sort_keys=True).encode()
    data = b"".join(array.tobytes() for array in part.arrays.values())
    return f"{remake.__name__}-{_digest(identity + data)}"


def _key(folder: str, numbers: Sequence[int], stored: FloatArray) -> str:
    """The key of one batch's file. It holds the stored spectra's digest, which changes with any file of a sky."""
    return f"{folder}/{numbers[0]}-{_digest(json.dumps(numbers).encode() + stored.tobytes())}.npz"


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:20]


def _write(work: Location, key: str, arrays: Mapping[str, Any]) -> None:
    np.savez(content := io.BytesIO(), **arrays)
    with space_in(work):
        work.write(key, content.getvalue())


def _read(work: Location, key: str) -> dict[str, Any]:
    """The arrays in a file of work; none if the file is absent or fails its checksum."""
    with suppress(zipfile.BadZipFile, EOFError, ValueError), np.load(io.BytesIO(work.read(key) or b"")) as arrays:
        return dict(arrays)
    return {}
