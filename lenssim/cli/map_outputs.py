"""The files that `reconstruct` writes: their names, the checks before any work, and the writing."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from lenssim.cli.options import Quantity
from lenssim.cli.terminal import plain
from lenssim.errors import InputError
from lenssim.files.cmblikes import check_likelihood_folder, write_cmblikes
from lenssim.files.estimates import write_car_estimates, write_estimates, write_fields
from lenssim.files.measurement import write_measurement
from lenssim.files.output import check_named, check_unnamed, replacing
from lenssim.files.prediction import noise_columns
from lenssim.files.provenance import FOLDER_RECORD, Record, check_table, sidecar, text_without_folders, write_csv
from lenssim.sphere.car import CarPixels

if TYPE_CHECKING:
    from lenssim.analysis.user_map import MapReconstruction
    from lenssim.files.redshifts import Redshifts
    from lenssim.files.sacc_files import BandedSpectra

_TABLES = ("noise.csv", "band_powers.csv")


@dataclass(frozen=True)
class Outputs:
    """If `blind`, only the tests and the pages are written, and no other result is touched.

    Without `out`, only the pages, the likelihood and the sacc files are written.
    """

    out: Path | None
    quantity: Quantity
    nside: int | None
    blind: bool
    pages: Sequence[Path]
    title: str
    likelihood: Path | None
    sacc: Path | None

    @property
    def fits(self) -> Path:
        assert self.out is not None
        name = "kappa" if self.quantity == "convergence" else self.quantity
        return self.out if self.out.suffix.lower() == ".fits" else self.out / f"{name}.fits"

    def beside(self, ending: str) -> Path:
        return self.fits.with_name(f"{self.fits.stem}_{ending}")

    @property
    def named(self) -> list[Path]:
        """The files whose names the user chose."""
        fits = [self.fits] if self.out and self.fits == self.out and not self.blind else []
        return [*fits, *self.pages, *filter(None, [self.sacc])]

    @property
    def paths(self) -> list[Path]:
        """The files that may be written, with one for the likelihood's folder."""
        tables = [self.beside(name) for name in _TABLES] if self.out else []
        likelihood = [self.likelihood / FOLDER_RECORD] if self.likelihood else []
        return [*self.named, *self._unnamed, *tables, *likelihood]

    def check(self, inputs: Sequence[str | Path]) -> None:
        if self.blind and (self.likelihood or self.sacc):
            raise InputError("--blind hides the band powers, which --likelihood and --sacc write. Leave those out.")
        if unknown := [page for page in self.pages if page.suffix.lower() not in (".html", ".htm", ".pdf")]:
            raise InputError(f"--page {unknown[0]} has no known ending. Use .html for the page, or .pdf for figures.")
        for path in self.named:
            check_named(path, inputs)
        if self.sacc:
            require_sacc("--sacc")
            resolved = [path.resolve() for path in self.paths]
            if any(resolved.count(path.resolve()) > 1 for path in (self.sacc, _standard(self.sacc))):
                raise InputError(f"--sacc {self.sacc} is also the name of another result. Give it one of its own.")
        for path in self._unnamed:
            check_unnamed(path, inputs)
        for table in _TABLES if self.out and not self.blind else ():
            check_table(self.beside(table), inputs)
        if self.likelihood:
            check_likelihood_folder(self.likelihood, inputs)

    def write(self, result: "MapReconstruction", record: Record, redshifts: Mapping[str, "Redshifts"]) -> None:
        of_power = record | {"quantity": "convergence"}
        if self.out:
            self._write_results(result, record, of_power)
        if self.likelihood and result.likelihood is not None:
            _wrote(write_cmblikes(self.likelihood, result.likelihood, record))
        if result.measurement is None:
            return
        if self.sacc:
            from lenssim.files.sacc_files import write_plain_sacc, write_standard_sacc

            write_plain_sacc(self.sacc, spectra := banded_spectra(result), of_power)
            _wrote(f"{self.sacc}, with every spectrum as cl_00")
            write_standard_sacc(_standard(self.sacc), spectra, redshifts, of_power)
            _wrote(f"{_standard(self.sacc)}, in sacc's standard types, for firecrown and SOLikeT")
        if self.pages:
            self._write_pages(result, of_power)

    def _write_results(self, result: "MapReconstruction", record: Record, of_power: Record) -> None:
        """Write the files of `out`."""
        if not self.blind:
            self._write_estimates(result, record)
            if result.band_powers:
                write_csv(self.beside("band_powers.csv"), result.band_powers, of_power)
                _wrote(self.beside("band_powers.csv"))
        if (measurement := result.measurement) is None:
            return
        write_measurement(path := self.beside("blind.nc" if self.blind else "measurement.nc"), measurement, of_power)
        _wrote(f"{path}, with the cross-spectra as tracer_band_power" if "tracer_band_power" in measurement else path)
        if "template" in measurement:
            fields, of_template = {"B": measurement["template"].values}, record | {"quantity": "template of lensing B"}
            write_fields(self.beside("template.fits"), fields, of_template, "uK_CMB", COORDSYS=result.sky.frame)
            _wrote(self.beside("template.fits"))

    @property
    def _unnamed(self) -> list[Path]:
        """The sealed files whose names lenssim chose."""
        if self.blind:
            return [self.beside("blind.nc")]
        of_out = [path for path in (self.fits, *self._optional) if path != self.out] if self.out else []
        return [*of_out, _standard(self.sacc)] if self.sacc else of_out

    @property
    def _optional(self) -> list[Path]:
        """The files that some maps and stores give, and others do not."""
        return [
            self.beside(ending)
            for ending in ("car.fits", "curl.fits", "curl_car.fits", "template.fits", "measurement.nc")
        ]

    def _write_estimates(self, result: "MapReconstruction", record: Record) -> None:
        table = self.beside("band_powers.csv")
        for stale in (*self._optional, table, sidecar(table)):  # they are of an earlier map
            stale.unlink(missing_ok=True)
        kinds = [(self.fits, result.estimates, self.quantity), (self.beside("curl.fits"), result.curl, "the curl")]
        for path, estimates, what in kinds:
            if not estimates:
                continue
            write_estimates(path, estimates, self.quantity, self.nside, result.sky.frame, record)
            _wrote(f"{path}: {', '.join(estimates)}, as {'maps' if self.nside else 'alm'} of {what}")
            if isinstance(pixels := result.sky.pixels, CarPixels):
                car = path.with_name(f"{path.stem}_car.fits")
                write_car_estimates(car, estimates, self.quantity, pixels, record)
                _wrote(f"{car}: the same, on the map's own CAR pixels")
        write_csv(self.beside("noise.csv"), noise_columns(result.theory, self.quantity), record)
        _wrote(self.beside("noise.csv"))

    def _write_pages(self, result: "MapReconstruction", record: Record) -> None:
        from lenssim.report.measurement_page import MeasurementPage  # Matplotlib is slow to import

        page = MeasurementPage(self.title, result, record)
        for path in self.pages:
            with replacing(path) as temporary:
                if path.suffix.lower() == ".pdf":
                    page.write_pdf(temporary)
                else:
                    temporary.write_text(page.html(), encoding="utf-8", errors="replace")
            _wrote(path)


def require_sacc(flag: str) -> None:
    if find_spec("sacc") is None:
        raise InputError(f"{flag} needs the package sacc. Install it: pip install sacc")


def banded_spectra(result: "MapReconstruction") -> "BandedSpectra":
    """The band powers of the baseline's best estimator, with itself and with any other maps."""
    from lenssim.analysis.add_on_hooks import all_cross_spectra  # only now, to refuse bad names sooner
    from lenssim.files.sacc_files import BandedSpectra
    from lenssim.report.measurement_tables import best_of_baseline

    assert result.measurement is not None
    best = best_of_baseline(result.measurement)
    return BandedSpectra(best, result.windows(), all_cross_spectra(best))


def for_others(result: "MapReconstruction", inputs: Sequence[str | Path]) -> "MapReconstruction":
    """The result, with messages that name these `inputs` and any other files without their folders."""
    if (measurement := result.measurement) is None:
        return result
    why_not = measurement["why_not"]
    reasons = np.array([text_without_folders(str(text), inputs) for text in why_not.values], str)
    warnings = text_without_folders(measurement.attrs["warnings"], inputs)
    measurement = measurement.assign_coords(why_not=why_not.copy(data=reasons)).assign_attrs(warnings=warnings)
    return replace(result, measurement=measurement)


def _standard(sacc: Path) -> Path:
    """The name of the sacc file in the standard types, which goes beside the one that the user named."""
    return sacc.with_name(f"{sacc.stem}_standard.fits")


def _wrote(what: object) -> None:
    print(plain(f"Wrote {what}"))
