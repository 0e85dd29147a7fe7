"""The files that `reconstruct` writes: their names, the checks before any work, and the writing."""

from collections.abc import Sequence
from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path
from typing import TYPE_CHECKING

from lenssim.cli.options import Quantity
from lenssim.cli.terminal import plain
from lenssim.errors import InputError
from lenssim.files.cmblikes import check_likelihood_folder, write_cmblikes
from lenssim.files.estimates import write_car_estimates, write_estimates, write_fields
from lenssim.files.measurement import write_measurement, write_sacc
from lenssim.files.output import check_named, check_unnamed, replacing
from lenssim.files.prediction import noise_columns
from lenssim.files.provenance import Record, check_table, sidecar, write_csv
from lenssim.sphere.car import CarPixels

if TYPE_CHECKING:
    from lenssim.analysis.user_map import MapReconstruction


@dataclass(frozen=True)
class Outputs:
    """If `blind`, only the tests and the pages are written, and no other result is touched."""

    out: Path
    quantity: Quantity
    nside: int | None
    blind: bool
    pages: Sequence[Path]
    title: str
    likelihood: Path | None
    sacc: Path | None

    @property
    def fits(self) -> Path:
        name = "kappa" if self.quantity == "convergence" else self.quantity
        return self.out if self.out.suffix.lower() == ".fits" else self.out / f"{name}.fits"

    def beside(self, ending: str) -> Path:
        return self.fits.with_name(f"{self.fits.stem}_{ending}")

    @property
    def named(self) -> list[Path]:
        """The files whose names the user chose."""
        fits = [self.fits] if self.fits == self.out and not self.blind else []
        return [*fits, *self.pages, *filter(None, [self.sacc])]

    def check(self, inputs: Sequence[str | Path]) -> None:
        if self.blind and (self.likelihood or self.sacc):
            raise InputError("--blind hides the band powers, which --likelihood and --sacc write. Leave those out.")
        if unknown := [page for page in self.pages if page.suffix.lower() not in (".html", ".htm", ".pdf")]:
            raise InputError(f"--page {unknown[0]} has no known ending. Use .html for the page, or .pdf for figures.")
        if self.sacc:
            if find_spec("sacc") is None:
                raise InputError("--sacc needs the package sacc. Install it: pip install sacc")
            if self.sacc.resolve() in [path.resolve() for path in (self.fits, *self.pages, *self._optional)]:
                raise InputError(f"--sacc {self.sacc} is also the name of another result. Give it one of its own.")
        for path in self.named:
            check_named(path, inputs)
        if self.blind:
            check_unnamed(self.beside("blind.nc"), inputs)
            return
        for path in (self.fits, *self._optional):
            if path not in self.named:
                check_unnamed(path, inputs)
        for table in ("noise.csv", "band_powers.csv"):
            check_table(self.beside(table), inputs)
        if self.likelihood:
            check_likelihood_folder(self.likelihood, inputs)

    def write(self, result: "MapReconstruction", record: Record) -> None:
        of_power = record | {"quantity": "convergence"}
        if not self.blind:
            self._write_estimates(result, record)
            if result.band_powers:
                write_csv(self.beside("band_powers.csv"), result.band_powers, of_power)
                _wrote(self.beside("band_powers.csv"))
        if self.likelihood and result.likelihood is not None:
            _wrote(write_cmblikes(self.likelihood, result.likelihood, record))
        if (measurement := result.measurement) is None:
            return
        write_measurement(path := self.beside("blind.nc" if self.blind else "measurement.nc"), measurement, of_power)
        _wrote(f"{path}, with the cross-spectra as tracer_band_power" if "tracer_band_power" in measurement else path)
        if "template" in measurement:
            fields, of_template = {"B": measurement["template"].values}, record | {"quantity": "template of lensing B"}
            write_fields(self.beside("template.fits"), fields, of_template, "uK_CMB", COORDSYS=result.sky.frame)
            _wrote(self.beside("template.fits"))
        if self.sacc:
            from lenssim.analysis.add_on_hooks import all_cross_spectra  # only now, to refuse bad names sooner
            from lenssim.report.measurement_tables import best_of_baseline

            best = best_of_baseline(measurement)
            write_sacc(self.sacc, best, result.windows(), all_cross_spectra(best), of_power)
            _wrote(self.sacc)
        if self.pages:
            self._write_pages(result, of_power)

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


def _wrote(what: object) -> None:
    print(plain(f"Wrote {what}"))
