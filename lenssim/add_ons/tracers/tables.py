"""The tables of tracers."""

from collections.abc import Mapping
from typing import ClassVar

import xarray as xr

from lenssim.add_ons.tracers.cross_spectra import by_tracer
from lenssim.report.measurement_tables import pte_text, with_error
from lenssim.report.tables import TableHooks, TextTable
from lenssim.validation.checks import Kind


class TracerTables(TableHooks):
    titles: ClassVar[Mapping[Kind, str]] = {
        Kind.TRACER_CROSS: "Estimate × tracer / the same for the part of the tracer that its table declares",
        Kind.TRACER_CORRECTION: "Monte Carlo correction of that spectrum / the expected response",
        Kind.TRACER_MODEL: "True convergence × that part / the table's cross-spectrum through the masks",
        Kind.TRACER_POWER: "Power of the tracer / its table's through its mask",
    }

    def of_measurement(self, measurement: xr.Dataset) -> list[TextTable]:
        """The amplitude of each tracer's cross-spectrum with each variant's best estimator."""
        rows = []
        for tracer, spectrum in by_tracer(measurement).items():
            for variant, best in zip(measurement["variant"].values, measurement["best"].values, strict=True):
                one = spectrum.sel(variant=variant, estimator=best)
                if one["amplitude"].notnull():
                    pte = pte_text(float(one["amplitude_pte"]))
                    rows.append([str(variant), f"{best} × {tracer}", with_error(one), pte])
        return [TextTable("", ["variant", "cross-spectrum", "amplitude", "PTE of the fit"], rows)] if rows else []


HOOKS = TracerTables()
