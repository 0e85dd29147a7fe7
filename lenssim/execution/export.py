"""Exporting a campaign's skies as FITS files, for another pipeline. Workers write them."""

import logging
import os
import shutil
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import cycle
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr
from distributed import Client

from lenssim.arrays import ComplexArray
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.campaign.plan_parts import Role
from lenssim.campaign.settings import Campaign
from lenssim.errors import InputError
from lenssim.execution.clusters.choice import cluster_for
from lenssim.execution.clusters.profile import Profile
from lenssim.execution.read_back import PATTERNS, ReadBack, is_older_export, mean_field_numbers, partner_step
from lenssim.execution.scheduling import TaskSet, run_stages
from lenssim.execution.tasks import Context
from lenssim.files.estimates import write_fields
from lenssim.files.fits import open_fits
from lenssim.files.output import STAGING, check_folder, check_named, is_unchanged
from lenssim.files.provenance import attributes_without_folders, provenance
from lenssim.files.text import read_bytes
from lenssim.simulation.block import Results
from lenssim.simulation.chain import Chain, filter_class
from lenssim.simulation.memory import worker_memory
from lenssim.simulation.stages import Progress, Simulated
from lenssim.sky.gaussian import Family
from lenssim.sphere.alm import resize_alm
from lenssim.sphere.healpix import to_map
from lenssim.sphere.transforms import make_transform
from lenssim.store.identity import differences
from lenssim.store.location import Location, writable
from lenssim.store.lock import driving
from lenssim.store.reading import stored_attributes
from lenssim.store.writing import prepare_store

log = logging.getLogger(__name__)


# An empty store tells the workers the plan, locks the folder, and keeps another campaign out of it.
_STORE = ".lenssim"
_SKIES = ("sky_*.fits", "phi_*.fits")
_OURS = (*_SKIES, "mask.fits", "mask_p.fits", "spectra.csv*", "campaign*.toml")


def export(
    campaign: Campaign,
    folder: Path,
    nside: int | None,
    estimators: Sequence[str],
    client: Client | str | None,
    profile: Profile,
    campaign_file: Path | None = None,
    *,
    partners: bool = False,
) -> Path:
    """Write the files that `folder` lacks, and return the campaign file that reads these estimators back."""
    plan, location = Plan(campaign), Location.of(folder / _STORE)
    _check(plan, nside)
    check_folder(folder / _STORE)
    with cluster_for(plan, client, profile) as start:
        made = make_fixed(plan)
        needed = filter_class(plan)(made, make_transform("ducc0", 1), 1).nside
        if needed and nside not in (None, needed):
            raise InputError(
                f"This campaign's filter weights the noise in pixels of nside {needed}. Leave out --nside."
            )
        form = f"maps of nside {nside}" if nside else "coefficients"
        fixed = made.dataset.assign_attrs(attributes_without_folders(made.dataset.attrs), export=form)
        _check_folder(folder, location, fixed)
        read_back = ReadBack(plan, folder, estimators, campaign_file, partners=partners)
        writer = _Writer(folder.absolute(), nside)
        batches = [batch for batch in _batches(plan) if partners or batch[0] != Family.PARTNER]
        # A list, so that every file is looked at before any is written.
        whole = [[_is_whole(path, read_back.inputs) for path in writer.paths(plan, *batch)] for batch in batches]
        with writable(location), driving(location) as driver:
            prepare_store(location, fixed)
            _clear_staging(folder)
            if pending := [index for index, files in enumerate(whole) if not all(files)]:
                name, sizes = "Batch {} of the skies".format, [len(numbers) for _, numbers in batches]
                left = sum(sizes[index] for index in pending)
                stage = TaskSet("skies", writer.files, np.array(pending), left, sum(sizes), sizes.__getitem__, name)
                run_stages([stage], start, location, worker_memory(plan), driver)
            else:
                log.info("%s already holds every sky", folder)
            read_back.write(made)
    return read_back.path


def _check(plan: Plan, nside: int | None) -> None:
    if not plan.source.draws_skies or plan.sky.fixed_potential:
        raise InputError(
            "Only drawn skies with potentials of their own are exported. Leave out [simulations] and sky.potential."
        )
    if nside and 2 * nside < (lmax := max(plan.multipoles.lmax, plan.multipoles.lmax_phi)):
        raise InputError(
            f"--nside {nside} holds l up to {2 * nside} accurately, and lmax is {lmax}. Give a higher one."
        )


def _check_folder(folder: Path, location: Location, fixed: xr.Dataset) -> None:
    stored = stored_attributes(location)
    if stored is None:
        found = [f"it holds {path.name}" for pattern in _SKIES for path in folder.glob(pattern)]
    else:
        found = differences(stored, fixed.attrs, ignore=("realizations",))
        if stored["export"] != fixed.attrs["export"]:
            found.append(f"it holds {stored['export']}")
    if found:
        raise InputError(
            f"{folder} is not this export's: {'; '.join(found[:3])}. Nothing was changed. Give another --out."
        )


def _batches(plan: Plan) -> list[tuple[Family, range]]:
    """The family and the numbers of each batch. Partners come last, so that they do not move the others."""
    families = {
        Family.MAIN: [plan.numbers],
        Family.MEAN_FIELD: [range(plan.measurement.mean_field_skies)],
        Family.PARTNER: plan.share_ranges,
    }
    return [
        (family, batch) for family, ranges in families.items() for numbers in ranges for batch in plan.batches(numbers)
    ]


def _is_whole(path: Path, inputs: Sequence[str | Path] = ()) -> bool:
    """True for a file as lenssim wrote it, and False if it is absent or was cut off. Any other is refused."""
    if is_unchanged(path):
        return True
    if not os.path.lexists(path):
        return False
    if path.is_file() and not path.is_symlink() and _is_cut_off(path):
        check_named(path, inputs)
        return False
    if is_older_export(path):
        return True
    raise InputError(f"{path} is not from this export, or has been changed. Move it away, or give another --out.")


def _is_cut_off(path: Path) -> bool:
    """Whether this is the beginning of a file of ours, as a machine that stops or a broken copy leaves it."""
    start = read_bytes(path, 2880)
    if start and b"CREATOR = 'lenssim " not in start:
        return False
    try:
        with open_fits(path) as extensions:
            return len(extensions) < extensions[0].hdu.header.get("NEXTEND", 0) or path.stat().st_size % 2880 != 0
    except InputError:
        return True


def _clear_staging(folder: Path) -> None:
    """Remove the folders in which a killed export was writing."""
    for staging in folder.glob(f"{STAGING}*/"):
        if all(path.is_dir() or any(map(path.match, _OURS)) for path in staging.rglob("*")):
            shutil.rmtree(staging, ignore_errors=True)


@dataclass(frozen=True)
class _Writer:
    folder: Path
    nside: int | None

    def paths(self, plan: Plan, family: Family, numbers: range) -> list[Path]:
        """The skies of a batch and then, unless they are partners, their potentials."""
        if family == Family.PARTNER:
            named = [number + role * partner_step(plan) for role in Role for number in numbers]
            return [self.folder / PATTERNS["sky"].format(n=number) for number in named]
        named = list(numbers if family == Family.MAIN else mean_field_numbers(plan)[numbers.start : numbers.stop])
        return [self.folder / pattern.format(n=number) for pattern in PATTERNS.values() for number in named]

    def files(self, context: Context, index: int, progress: Progress) -> Results:
        """Write those files of a batch that are not whole."""
        fixed = context.chain.fixed
        family, numbers = _batches(fixed.plan)[index]
        paths = self.paths(fixed.plan, family, numbers)
        contents = self._contents(context.chain, family, numbers)
        for path, number, (quantity, fields, options) in zip(paths, cycle(numbers), contents):
            record = provenance(
                fixed.dataset.attrs, quantity, options={"family": family.name.lower(), "number": number}
            )
            if not _is_whole(path):
                write_fields(path, fields, record, COORDSYS=fixed.frame, **options)
        return {}

    def _contents(
        self, chain: Chain, family: Family, numbers: range
    ) -> Iterator[tuple[str, dict[str, Any], dict[str, Any]]]:
        """For each of the `paths` in turn: its quantity, its fields, and their unit and further cards."""
        fixed, plan = chain.fixed, chain.fixed.plan
        potentials = chain.source.potentials(numbers, Family.MAIN if family == Family.PARTNER else family)
        done = {
            "MASKED": fixed.footprint.changes_maps,
            "FILTERED": plan.survey.cuts_modes or plan.filter.holds_whole_maps or None,
        }
        for sky in self._skies(chain, family, numbers, potentials):
            names, tables = ("TEB", 3) if np.iscomplexobj(sky) else (("I_STOKES", "Q_STOKES", "U_STOKES"), 1)
            yield "observed CMB", dict(zip(names, sky, strict=True)), {"unit": "uK_CMB", "NEXTEND": tables, **done}
        if family != Family.PARTNER:
            for alm in potentials:
                phi = to_map(resize_alm(alm, min(plan.sky.lmax_phi, 2 * self.nside)), self.nside) if self.nside else alm
                yield "phi", {"PHI": phi}, {"NEXTEND": 1}

    def _skies(self, chain: Chain, family: Family, numbers: range, potentials: ComplexArray) -> Iterator[Any]:
        """The observed skies of a batch. Partners come for each `Role` in turn."""

        def observed(family: Family, phi: ComplexArray | None) -> Any:
            data = chain.source.data(numbers, family, phi)
            assert isinstance(data, Simulated)
            return np.array(list(chain.filter.as_files(data, self.nside)))

        if family == Family.PARTNER:
            own = observed(Family.MAIN, potentials)
            for lenses in (potentials, None):
                partners = observed(family, lenses)
                yield from partners
                yield from (own + partners) / 2**0.5
        else:
            yield from observed(family, potentials)
