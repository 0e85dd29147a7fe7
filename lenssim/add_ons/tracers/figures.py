"""The figures of tracers."""

from collections.abc import Mapping
from typing import ClassVar

import xarray as xr

from lenssim.add_ons.tracers.cross_spectra import by_tracer
from lenssim.report.add_on_figures import Card, FigureHooks
from lenssim.report.measurement_figures import band_powers
from lenssim.report.measurement_tables import best_of_baseline
from lenssim.validation.checks import Kind


class TracerFigures(FigureHooks):
    captions: ClassVar[Mapping[str, tuple[str, str]]] = {
        "tracers": ("Tracers", "Each estimate's cross-spectrum with a tracer, over what the tracer's table declares."),
    }
    by_band: ClassVar[Mapping[str, tuple[Kind, str]]] = {
        "tracers": (Kind.TRACER_CROSS, "estimate × tracer over the expected"),
    }

    def of_measurement(self, measurement: xr.Dataset) -> list[Card]:
        caption = "Theory is the tracer's table, through the windows of the two masks."
        label = r"$C_L$ of $\kappa$ with the tracer"
        return [
            Card(f"With {name}", caption, band_powers(best_of_baseline(spectrum), label))
            for name, spectrum in by_tracer(measurement).items()
        ]


HOOKS = TracerFigures()
