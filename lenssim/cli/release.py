"""The folder that `reconstruct --release` writes: its files, the checks before any work, and the writing."""

import json
import os
import warnings
from collections.abc import Mapping, Sequence
from importlib.util import find_spec
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import BandSamples, require_band_powers
from lenssim.analysis.bands import Edges
from lenssim.analysis.likelihood import check_likelihood
from lenssim.analysis.release import ReleaseContent, split_map_names
from lenssim.analysis.user_map import MapReconstruction
from lenssim.cli.map_outputs import banded_spectra
from lenssim.errors import InputError, LenssimWarning
from lenssim.estimators.splits import MAX_SPLITS
from lenssim.execution.clusters.choice import Starter
from lenssim.execution.export_estimates import (
    EstimateWriter,
    finished_numbers,
    simulation_paths,
    write_here,
    write_on_cluster,
)
from lenssim.files.cmblikes import likelihood_tables, write_cmblikes
from lenssim.files.estimates import write_estimates, write_fields
from lenssim.files.measurement import write_measurement
from lenssim.files.output import check_unnamed, clear_staging, digest, is_unchanged, write_recorded
from lenssim.files.provenance import FOLDER_RECORD, Record, csv_bytes
from lenssim.files.redshifts import Redshifts
from lenssim.files.sacc_files import convergence_name, write_standard_sacc
from lenssim.report.release_readme import release_readme
from lenssim.simulation.series import require_files
from lenssim.store.stamps import with_files_found
from lenssim.store.variants import BASELINE, origin_of, stored_inputs

CHECKSUMS = "SHA256SUMS"
# These cannot hold a seal, so the folder's record has their digests.
_TEXTS = ("noise.csv", "band_powers.csv", "covariance.csv", "windows.csv", "verdict.json", "README.md", CHECKSUMS)
_MAPS = ("kappa", "kappa_with_mean_field", "mean_field", "mean_field_error", "mask", "mask_p")
_FITS = [f"{name}.fits" for name in (*_MAPS, *split_map_names(MAX_SPLITS), "sacc")]
_SEALED = (*_FITS, "measurement.nc", FOLDER_RECORD)


class Release:
    """A release of a map that goes through the store `dataset`, with the store's first so many `simulations`.

    The checksums are the first file to go and the last to come, so a folder that has them is whole.
    """

    def __init__(self, folder: Path, dataset: xr.Dataset, simulations: int, edges: Edges) -> None:
        self.folder, self._dataset, finished = folder, dataset, finished_numbers(dataset)
        if simulations > len(finished):
            raise InputError(
                f"--simulations {simulations} is more than the store's {len(finished)} finished skies. "
                "Ask for fewer, or run the campaign further."
            )
        if simulations:
            require_files(with_files_found(dataset))
        self._numbers = finished[:simulations]
        self._simulations = [path for n in self._numbers for path in simulation_paths(folder / "simulations", n)]
        lacking = _why_no_likelihood(dataset, edges)
        self.has_likelihood = not lacking
        self._notes = [lacking] if lacking else []
        self._has_sacc = find_spec("sacc") is not None
        if not self._has_sacc:
            self._notes.append("The release has no sacc file, which needs the package: pip install sacc")

    def check(self, inputs: Sequence[str | Path], other_results: Sequence[Path]) -> None:
        """Refuse a folder in which anything would be lost, and warn of what the release will lack."""
        folder, files = self.folder, self._own_files() | dict.fromkeys(self._simulations)
        own = {path.resolve() for path in files}
        if shared := [path for path in other_results if path.resolve() in own]:
            raise InputError(f"{shared[0]} is also a file of the release. Give --release a folder of its own.")
        # An input that is gone, as the mask of a store that has moved, must not be taken for our file of its name.
        inputs = [x for x in (*inputs, *stored_inputs(self._dataset, self._simulations)) if os.path.lexists(x)]
        for path, record in files.items():
            check_unnamed(path, inputs, record)
        others = sorted(set(folder.glob("simulations/*kappa_*.fits")) - set(self._simulations))
        if earlier := next(filter(is_unchanged, others), None):
            raise InputError(
                f"{earlier} is of an earlier release, and this one has {len(self._numbers)} simulations. Nothing was "
                "written. Ask for as many with --simulations, move the others away, or give another folder."
            )
        for note in self._notes:
            warnings.warn(note, LenssimWarning, stacklevel=2)

    def write(
        self, result: MapReconstruction, record: Record, redshifts: Mapping[str, Redshifts], start: Starter | None
    ) -> None:
        """Write every file. `start` gives the cluster for the simulations; without it they are made in this process."""
        content, folder = ReleaseContent(result), self.folder
        record = record | {"quantity": "convergence", "estimator": content.estimator}
        self._clear()
        self._write_simulations(content, start)
        written = [*self._simulations, *self._write_maps(content, record)]
        notes, kappa_in_sacc = list(self._notes), ""
        if (measurement := result.measurement) is not None:
            notes += measurement.attrs["warnings"].splitlines()
            write_measurement(folder / "measurement.nc", measurement, record)
            written.append(folder / "measurement.nc")
            if self._has_sacc:
                spectra = banded_spectra(result)
                write_standard_sacc(folder / "sacc.fits", spectra, redshifts, record)
                written.append(folder / "sacc.fits")
                kappa_in_sacc = convergence_name(spectra)
        if result.likelihood is not None:
            write_cmblikes(folder / "likelihood", result.likelihood, record)
            written += [folder / "likelihood" / FOLDER_RECORD, *likelihood_tables(folder / "likelihood")]
        digests = {path.relative_to(folder).as_posix(): digest(path) for path in written}
        texts = _tables(content) | {"verdict.json": _verdict(content, record)}
        texts["README.md"] = release_readme(
            content, record, files=digests, simulations=self._numbers, notes=notes, kappa_in_sacc=kappa_in_sacc
        ).encode()
        digests |= {name: digest(text) for name, text in texts.items()}
        lines = [f"{digests[name].removeprefix('sha256:')}  {name}\n" for name in sorted(digests)]
        texts[CHECKSUMS] = "".join(lines).encode()
        origins = {name: curve.origin for name, curve in content.noise.items()}
        files = {folder / name: text for name, text in texts.items()}
        write_recorded(folder / FOLDER_RECORD, record | {"noise_columns": origins}, files)

    def _own_files(self) -> dict[Path, Path | None]:
        """Every file but the simulations that a release may have, with the record that holds its digest if any does."""
        folder, likelihood = self.folder, self.folder / "likelihood"
        files: dict[Path, Path | None] = {folder / name: folder / FOLDER_RECORD for name in reversed(_TEXTS)}
        files |= dict.fromkeys(likelihood_tables(likelihood), likelihood / FOLDER_RECORD)
        return files | dict.fromkeys([likelihood / FOLDER_RECORD, *(folder / name for name in _SEALED)])

    def _clear(self) -> None:
        """Remove an earlier release but for its simulations, and whatever a killed one was writing."""
        files = self._own_files()
        # These are checked again, since the measurement may have taken hours.
        for path, record in (files | dict.fromkeys(self._simulations)).items():
            check_unnamed(path, record=record)
        for path in files:
            path.unlink(missing_ok=True)
        for path in (*files, *self._simulations):
            clear_staging(path)

    def _write_simulations(self, content: ReleaseContent, start: Starter | None) -> None:
        if not self._numbers:
            return
        folder, analysis = (self.folder / "simulations").absolute(), content.analysis
        writer = EstimateWriter(folder, BASELINE, [content.estimator], content.response, nside=None)
        if start and (store := origin_of(self._dataset)):
            write_on_cluster(store, self._dataset, writer, self._numbers, start)
            if lacking := [path for path in self._simulations if not path.exists()]:
                raise InputError(
                    f"A worker wrote {lacking[0]}, and it cannot be seen here. Give --release a folder that all "
                    "machines share. If it is one, its file system is slow to show new files: run the same command."
                )
        else:
            write_here(self._dataset, analysis.chain, analysis.mean_field, writer, self._numbers)

    def _write_maps(self, content: ReleaseContent, record: Record) -> list[Path]:
        """Write the maps of the convergence and the masks, and return their paths."""
        fixed, frame, paths = content.fixed, content.frame, []
        for name, phi in content.maps().items():
            paths.append(self.folder / f"{name}.fits")
            write_estimates(paths[-1], {content.estimator: phi}, "convergence", None, frame, record)
        for name, mask in (("mask", np.ones(12) if fixed.mask is None else fixed.mask), ("mask_p", fixed.mask_p)):
            if mask is not None:
                paths.append(self.folder / f"{name}.fits")
                write_fields(paths[-1], {"MASK": mask}, record | {"quantity": "mask"}, COORDSYS=frame)
        return paths


def _why_no_likelihood(dataset: xr.Dataset, edges: Edges) -> str:
    """A sentence on what a release from this store lacks, and why; empty if it has band powers and a likelihood."""
    try:
        require_band_powers(dataset)
    except InputError as error:
        return f"The release has no band powers. {error}"
    bands = BandSamples.of(dataset, edges)
    try:
        check_likelihood(bands)
    except InputError as error:
        return f"The release has no likelihood. {error}"
    return ""


def _tables(content: ReleaseContent) -> dict[str, bytes]:
    """The content of each CSV file, by name."""
    tables = {"noise.csv": {name: curve.values for name, curve in content.noise.items()}}
    if content.powers:
        windows, names = content.windows, [f"band_{number + 1}" for number in range(len(content.covariance))]
        tables["band_powers.csv"] = content.band_powers
        tables["covariance.csv"] = dict(zip(names, content.covariance, strict=True))
        tables["windows.csv"] = {
            "L": np.arange(windows.shape[1], dtype=float),
            **dict(zip(names, windows, strict=True)),
        }
    return {name: csv_bytes(columns) for name, columns in tables.items()}


def _verdict(content: ReleaseContent, record: Record) -> bytes:
    verdict = {
        "verdict": record["verdict"],
        "summary": record["verdict_summary"],
        "not_established": json.loads(record["not_established"]),
        "trusted_L": content.trusted_range,
    }
    return (json.dumps(verdict, indent=2) + "\n").encode()
