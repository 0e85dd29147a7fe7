"""Writing a campaign's skies as FITS files, on the workers."""

import json
import logging
from dataclasses import dataclass
from pathlib import Path

import cloudpickle
import numpy as np
import xarray as xr
from distributed import Client

from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.campaign.settings import Campaign
from lenssim.errors import InputError
from lenssim.execution.clusters.choice import cluster_for
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.progress import display
from lenssim.execution.scheduling import Stage, run_stage
from lenssim.execution.tasks import Context, Job
from lenssim.files.estimates import write_fields
from lenssim.files.fits import open_fits
from lenssim.files.provenance import provenance
from lenssim.simulation.block import Progress, Results
from lenssim.simulation.memory import worker_memory
from lenssim.sky.gaussian import Family
from lenssim.sphere.alm import per_mode, resize_alm
from lenssim.sphere.healpix import to_map, to_stokes
from lenssim.store.identity import differences
from lenssim.store.location import Location, writable
from lenssim.store.lock import driving
from lenssim.store.reading import stored_attributes
from lenssim.store.writing import prepare_store

log = logging.getLogger(__name__)

PATTERNS = {"sky": "sky_{n:04d}.fits", "potential": "phi_{n:04d}.fits"}

# An empty store tells the workers the plan, locks the folder, and keeps another campaign out of it.
_STORE = ".lenssim"


def set_aside(plan: Plan) -> range:
    """The mean field's files are numbered far from the realizations, which can then be extended."""
    first = 10 ** max(6, len(str(plan.numbers.stop)))
    return range(first, first + plan.mean_field_skies)


def export(
    campaign: Campaign, folder: Path, nside: int | None, client: Client | str | None, profile: Profile
) -> xr.Dataset:
    """Write the files that `folder` lacks, and return the campaign's fixed part."""
    plan, location = Plan(campaign), Location.of(folder / _STORE)
    _check(plan, nside)
    with cluster_for(plan, client, profile) as start:
        fixed = make_fixed(plan).assign_attrs(export=f"maps of nside {nside}" if nside else "coefficients")
        _check_folder(folder, location, fixed)
        with writable(location), driving(location) as driver:
            prepare_store(location, fixed)
            writer = _Writer(folder.absolute(), nside)
            batches = _batches(plan)
            pending = [i for i, batch in enumerate(batches) if not all(map(_is_whole, writer.paths(plan, *batch)))]
            if not pending:
                log.info("%s already holds every sky", folder)
                return fixed
            name = "Batch {} of the skies".format
            sizes = [len(numbers) for _, numbers in batches]
            left = sum(sizes[index] for index in pending)
            stage = Stage("skies", writer.files, np.array(pending), left, sum(sizes), sizes.__getitem__, name)
            with start(len(pending)) as pool, display(True) as shown:
                job = Job(location, json.dumps(stored_attributes(location)), cloudpickle.dumps(None), pool.threads)
                run_stage(stage, job, pool, worker_memory(plan), driver, shown)
    return fixed


def _check(plan: Plan, nside: int | None) -> None:
    if plan.files or plan.fixed_potential:
        raise InputError(
            "Only drawn skies with potentials of their own are exported. Leave out [simulations] and sky.potential."
        )
    if plan.optimal:
        raise InputError(
            'The optimal filter is part of a reconstruction, not of the skies. Set reconstruction.filter = "diagonal".'
        )
    if nside and 2 * nside < (lmax := max(plan.multipoles.lmax, plan.multipoles.lmax_phi)):
        raise InputError(
            f"--nside {nside} holds l up to {2 * nside} accurately, and lmax is {lmax}. Give a higher one."
        )


def _check_folder(folder: Path, location: Location, fixed: xr.Dataset) -> None:
    stored = stored_attributes(location)
    if stored is None:
        ours = ("sky_*.fits", "phi_*.fits", "mask.fits", "spectra.csv*")
        found = [f"it holds {path.name}" for pattern in ours for path in folder.glob(pattern)]
    else:
        found = differences(stored, fixed.attrs, ignore=("realizations",))
        found += [f"it holds {stored['export']}"] * (stored["export"] != fixed.attrs["export"])
    if found:
        raise InputError(
            f"{folder} is not this export's: {'; '.join(found[:3])}. Nothing was changed. Give another --out."
        )


def _batches(plan: Plan) -> list[tuple[Family, range]]:
    return [
        (family, numbers[start : start + plan.at_once])
        for family, numbers in ((Family.MAIN, plan.numbers), (Family.MEAN_FIELD, range(plan.mean_field_skies)))
        for start in range(0, len(numbers), plan.at_once)
    ]


def _is_whole(path: Path) -> bool:
    """Files appear whole or not at all, but a machine that stops can still cut one off."""
    try:
        with open_fits(path) as extensions:
            return len(extensions) == extensions[0].hdu.header["NEXTEND"] and path.stat().st_size % 2880 == 0
    except InputError:
        return False


@dataclass(frozen=True)
class _Writer:
    folder: Path
    nside: int | None

    def paths(self, plan: Plan, family: Family, numbers: range) -> list[Path]:
        """Each sky, followed by its potential."""
        named = numbers if family == Family.MAIN else set_aside(plan)[numbers.start : numbers.stop]
        return [self.folder / pattern.format(n=number) for number in named for pattern in PATTERNS.values()]

    def files(self, context: Context, index: int, progress: Progress) -> Results:
        plan, fixed, source = context.layout.plan, context.dataset, context.simulator.skies
        family, numbers = _batches(plan)[index]
        potentials = source.potentials(numbers, family)
        skies = source.observed(numbers, potentials, family)
        skies *= per_mode(fixed["beam"].values, skies)
        paths, frame = iter(self.paths(plan, family, numbers)), fixed.attrs["coordinate_system"] or None
        for number, sky, phi in zip(numbers, skies, potentials, strict=True):
            options = {"family": family.name.lower(), "number": number}
            fields = dict(zip("TEB", sky, strict=True))
            if self.nside:
                fields = dict(zip(("I_STOKES", "Q_STOKES", "U_STOKES"), to_stokes(sky, self.nside), strict=True))
                phi = to_map(resize_alm(phi, min(plan.lmax_potential, 2 * self.nside)), self.nside)
            record = provenance(fixed.attrs, "observed CMB", options=options)
            count = 1 if self.nside else 3
            write_fields(next(paths), fields, record, "uK_CMB", COORDSYS=frame, MASKED="mask" in fixed, NEXTEND=count)
            write_fields(next(paths), {"PHI": phi}, record | {"quantity": "phi"}, COORDSYS=frame, NEXTEND=1)
        return {}
