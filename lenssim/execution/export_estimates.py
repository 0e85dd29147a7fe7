"""Writing a store's estimates of the convergence beside the true one, as surveys release their simulations."""

import logging
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
import xarray as xr
from distributed import Client

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.execution.clusters.choice import cluster_for
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.scheduling import TaskSet, run_stages
from lenssim.execution.tasks import Context
from lenssim.files.estimates import write_estimates, write_fields
from lenssim.files.fits import open_fits
from lenssim.files.output import check_unnamed, digest
from lenssim.files.prediction import noise_columns
from lenssim.files.provenance import Record, check_table, fits_cards, provenance, write_csv
from lenssim.simulation.block import Results
from lenssim.simulation.measurements import MeanField
from lenssim.simulation.memory import worker_memory
from lenssim.simulation.remade import skies_again, stored_spectra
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
        return self.folder / f"kappa_{number:04d}.fits", self.folder / f"input_kappa_{number:04d}.fits"

    def record(self, dataset: xr.Dataset, number: int) -> Record:
        """A file's record, which tells apart two stores, and one store before and after it was extended."""
        options = {"number": number, "estimators": list(self.estimators), "nside": self.nside}
        return provenance(dataset.attrs, "convergence", options=options | {"response": digest(self.response.tobytes())})

    def files(self, context: Context, index: int, progress: Progress, *numbers: int) -> Results:
        dataset, chain = context.datasets[self.analysis], context.chains[self.analysis]
        fixed = chain.fixed
        if fixed.plan.output.alms:
            estimates = dataset["alm_estimate"].sel(realization=list(numbers)).values
        else:
            estimates = chain.ours(skies_again(chain, numbers, stored_spectra(dataset, numbers)), numbers).gradient
        estimates = estimates - MeanField.of(context.mean_field_of(self.analysis), len(fixed.names)).mean
        estimates *= per_mode(inverse(self.response), estimates)
        potentials = resize_alm(chain.source.potentials(numbers), fixed.plan.multipoles.lmax_phi)
        for number, rows, phi in zip(numbers, estimates, potentials, strict=True):
            chosen = {name: rows[fixed.names.index(name)] for name in self.estimators}
            for path, fields in zip(self.paths(number), (chosen, {"KAPPA": phi}), strict=True):
                write_estimates(path, fields, "convergence", self.nside, fixed.frame, self.record(dataset, number))
        return {}


def export_estimates(
    store: Location,
    dataset: xr.Dataset,
    fixed: Fixed,
    writer: EstimateWriter,
    client: Client | str | None,
    profile: Profile,
) -> int:
    """Write the files that the folder lacks, with the masks and the noise curves. Returns the count of realizations."""
    plan, numbers = fixed.plan, dataset["realization"].values[whole_realizations(dataset)[0]].tolist()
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
    missing = [x for x in numbers if not all(_holds(path, writer.record(dataset, x)) for path in writer.paths(x))]
    batches = [tuple(batch) for batch in plan.batches(missing)]
    with cluster_for(plan, client, profile) as start:
        for path, mask in masks.items():
            write_fields(path, {"MASK": mask}, provenance(dataset.attrs, "mask"), COORDSYS=fixed.frame)
        theory = fixed.dataset.assign(cl_potential=fixed.dataset["cl_input_expected"])
        write_csv(
            writer.folder / "noise.csv", noise_columns(theory, "convergence"), provenance(dataset.attrs, "convergence")
        )
        if not batches:
            log.info("%s already holds every estimate", writer.folder)
            return len(numbers)
        stage = TaskSet(
            label="estimates",
            compute=writer.files,
            pending=np.arange(len(batches)),
            left=len(missing),
            total=len(numbers),
            size=lambda index: len(batches[index]),
            name="Batch {} of the estimates".format,
            arguments=batches.__getitem__,
        )
        run_stages([stage], start, store, worker_memory(plan), Driver(store), analyses=[writer.analysis])
    return len(numbers)


def _holds(path: Path, record: Record) -> bool:
    """Whether a file of ours was made with this record."""
    if not path.exists():
        return False
    with open_fits(path) as extensions:
        return all(extensions[0].hdu.header.get(card) == value for card, value in fits_cards(record))
