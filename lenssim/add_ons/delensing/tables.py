"""The tables of the template."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import xarray as xr

from lenssim.report.forecast_tables import curve_rows
from lenssim.report.tables import TableHooks, TextTable
from lenssim.validation.checks import Kind
from lenssim.validation.verdict import Validation


class TemplateTables(TableHooks):
    titles: ClassVar[Mapping[Kind, str]] = {
        Kind.TEMPLATE: "Template of lensing B: its spectra / theory",
        Kind.DELENSING: "Share of the lensing B power that the template removes; a negative one fails",
    }

    def brief_lines(self, result: Validation) -> list[str]:
        return [
            f"The template removes {check.value:.1%} ± {check.error:.1%} of the lensing B power up to l = {check.lmax}."
            for check in result.checks
            if check.kind == Kind.DELENSING
        ]

    def of_forecast(self, theory: xr.Dataset) -> list[TextTable]:
        if "lensing_b_left" not in theory:
            return []
        header = ["l", "share of lensing B left", "share of the observed B in it (should be 0)"]
        rows = curve_rows(np.array([theory["lensing_b_left"], theory["template_own_share"]]), ".3f")
        return [TextTable("The template of lensing B", header, rows)]


HOOKS = TemplateTables()
