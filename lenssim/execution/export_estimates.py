"""Writing a store's estimates of the convergence beside the true one, as surveys release their simulations."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.plan import plan_of
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.execution.clusters.choice import Starter, cluster_for
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.progress import Meter, display
from lenssim.execution.scheduling import TaskSet, run_stages
from lenssim.execution.tasks import Context
from lenssim.files.estimates import write_estimates, write_fields
from lenssim.files.fits import open_fits
from lenssim.files.output import check_unnamed, digest
from lenssim.files.provenance import Record, check_table, fits_cards, provenance, write_csv
from lenssim.simulation.block import Results
from lenssim.simulation.chain import Chain
from lenssim.simulation.measurements import MeanField
from lenssim.simulation.memory import worker_memory
from lenssim.simulation.remade import estimates_again, stored_spectra
from lenssim.simulation.stages import Progress
from lenssim.sphere.alm import per_mode, resize_alm
from lenssim.store.location import Location
from lenssim.store.lock import Driver
from lenssim.store.reading import whole_realizations

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class EstimateWriter:
    """Writes two files for each realization of one analysis. Estimates are divided by `response`, (estimator, L)."""

    folder: Path
    analysis: str
    estimators: Sequence[str]
    response: FloatArray
    nside: int | None

    def paths(self, number: int) -> tuple[Path, Path]:
        return simulation_paths(self.folder, number)

    def record(self, dataset: xr.Dataset, number: int) -> Record:
        """A file's record, which tells apart two stores, and one store before and after it was extended."""
        options = {"number": number, "estimators": list(self.estimators), "nside": self.nside, "precision": "double"}
        return provenance(dataset.attrs, "convergence", options=options | {"response": digest(self.response.tobytes())})

    def holds(self, dataset: xr.Dataset, number: int) -> bool:
        """Whether both files of a realization are there, and were made from this store in this way."""
        return all(_has_record(path, self.record(dataset, number)) for path in self.paths(number))

    def files(self, context: Context, index: int, progress: Progress, *numbers: int) -> Results:
        """A worker's task."""
        chain = context.chains[self.analysis]
        mean_field = MeanField.of(context.mean_field_of(self.analysis), len(chain.fixed.names))
        self.write(context.datasets[self.analysis], chain, mean_field, numbers)
        return {}

    def write(self, dataset: xr.Dataset, chain: Chain, mean_field: MeanField, numbers: Sequence[int]) -> None:
        fixed = chain.fixed
        if fixed.plan.output.alms:
            estimates = dataset["alm_estimate"].sel(realization=list(numbers)).values
        else:
            estimates = estimates_again(chain, numbers, stored_spectra(dataset, numbers))
        estimates = estimates - mean_field.mean
        estimates *= per_mode(inverse(self.response), estimates)
        potentials = resize_alm(chain.source.potentials(numbers), fixed.plan.multipoles.lmax_phi)
        for number, rows, phi in zip(numbers, estimates, potentials, strict=True):
            chosen = {name: rows[fixed.names.index(name)] for name in self.estimators}
            for path, fields in zip(self.paths(number), (chosen, {"KAPPA": phi}), strict=True):
                write_estimates(path, fields, "convergence", self.nside, fixed.frame, self.record(dataset, number))


def simulation_paths(folder: Path, number: int) -> tuple[Path, Path]:
    """The files of one realization's estimate and of its true convergence."""
    return folder / f"kappa_{number:04d}.fits", folder / f"input_kappa_{number:04d}.fits"


def finished_numbers(dataset: xr.Dataset) -> list[int]:
    return list(dataset["realization"].values[whole_realizations(dataset)[0]].tolist())


def export_estimates(
    store: Location,
    dataset: xr.Dataset,
    fixed: Fixed,
    writer: EstimateWriter,
    noise: Mapping[str, FloatArray],
    origins: Mapping[str, str],
    client: Client | str | None,
    profile: Profile,
) -> int:
    """Write the files that the folder lacks, with the masks and the table `noise`, whose columns have these `origins`.

    Returns the count of realizations.
    """
    plan, numbers = fixed.plan, finished_numbers(dataset)
    if not (fixed.is_ours or plan.output.alms):
        raise InputError(f"The store has not kept the estimates of the {fixed.author}. Run it with output.alms = true.")
    masks = {
        writer.folder / f"{name}.fits": x
        for name, x in (("mask", fixed.mask), ("mask_p", fixed.mask_p))
        if x is not None
    }
    check_table(writer.folder / "noise.csv")
    for path in (*masks, *(path for number in numbers for path in writer.paths(number))):
        check_unnamed(path)
    with cluster_for(plan, client, profile) as start:
        for path, mask in masks.items():
            write_fields(path, {"MASK": mask}, provenance(dataset.attrs, "mask"), COORDSYS=fixed.frame)
        write_csv(writer.folder / "noise.csv", noise, provenance(dataset.attrs, "convergence") | {"columns": origins})
        write_on_cluster(store, dataset, writer, numbers, start)
    return len(numbers)


def write_on_cluster(
    store: Location, dataset: xr.Dataset, writer: EstimateWriter, numbers: list[int], start: Starter
) -> None:
    """Have workers write those of these realizations that the folder lacks."""
    if not (batches := _missing_batches(dataset, writer, numbers)):
        return
    stage = TaskSet(
        label="estimates",
        compute=writer.files,
        pending=np.arange(len(batches)),
        left=sum(map(len, batches)),
        total=len(numbers),
        size=lambda index: len(batches[index]),
        name="Batch {} of the estimates".format,
        arguments=batches.__getitem__,
    )
    run_stages([stage], start, store, worker_memory(plan_of(dataset)), Driver(store), analyses=[writer.analysis])


def write_here(
    dataset: xr.Dataset, chain: Chain, mean_field: MeanField, writer: EstimateWriter, numbers: list[int]
) -> None:
    """Write, in this process, those of these realizations that the folder lacks."""
    batches = _missing_batches(dataset, writer, numbers)
    meter = Meter("estimates", len(numbers) - sum(map(len, batches)), len(numbers))
    with display(True) as show:
        for batch in batches:
            show(meter, 1)
            writer.write(dataset, chain, mean_field, batch)
            meter.advance(len(batch), 0)


def _missing_batches(dataset: xr.Dataset, writer: EstimateWriter, numbers: list[int]) -> list[tuple[int, ...]]:
    """The batches that lack a file. A resumed run keeps the first run's batches, and so its bits."""
    batches = plan_of(dataset).batches(numbers)
    missing = [tuple(batch) for batch in batches if not all(writer.holds(dataset, number) for number in batch)]
    if not missing:
        log.info("%s already holds every estimate", writer.folder)
    return missing


def _has_record(path: Path, record: Record) -> bool:
    """Whether a file of ours was made with this record."""
    if not path.exists():
        return False
    with open_fits(path) as extensions:
        return all(extensions[0].hdu.header.get(card) == value for card, value in fits_cards(record))
