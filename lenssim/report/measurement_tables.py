"""A measurement in words and tables, as the terminal and the page both show it."""

import numpy as np
import xarray as xr

from lenssim.analysis.chi_squared import skies_needed
from lenssim.analysis.suite import FALSE_ALARMS, too_few_skies
from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.settings import ADD_ONS
from lenssim.report.tables import FAILED, TableHooks, TextTable


def headline(measurement: xr.Dataset) -> str:
    """The amplitude of the baseline's best estimator, or why there is none."""
    if measurement.attrs["blind"]:
        return "Blind: the amplitude, the band powers and the map are not shown."
    best = best_of_baseline(measurement)
    skies, bands = measurement.attrs["realizations"], int(best["band_power"].count())
    if skies < skies_needed(bands):
        return f"No amplitude. {too_few_skies(skies, bands)}"
    return f"Amplitude {with_error(best)} ({best['estimator'].item()}), with {measurement.attrs['n0']}"


def best_of_baseline(measurement: xr.Dataset) -> xr.Dataset:
    return measurement.isel(variant=0).sel(estimator=measurement["best"].values[0])


def tests_of(measurement: xr.Dataset) -> list[xr.Dataset]:
    return [measurement.isel(test=index) for index in range(measurement.sizes["test"])]


def suite_lines(measurement: xr.Dataset) -> list[str]:
    """The outcome of the tests together, and then each that failed or could not be made."""
    tests, made = tests_of(measurement), int(measurement["pte"].count())
    if not tests:
        return ["No test was made. Tests need reconstruction.curl, variants or null maps."]
    lines, skies = [], measurement.attrs["realizations"]
    if made:
        failed = int(measurement["failed"].sum())
        pte = float(measurement["suite_pte"])
        lines = [f"Tests: {made - failed} of {made} pass, and the PTE of the suite is {pte_text(pte)}."]
        if 1 / (skies + 1) > FALSE_ALARMS:
            lines[0] += f" With {skies} skies it cannot be under {pte_text(1 / (skies + 1))}: judge by each test."
    for test in tests:
        if test["failed"]:
            name, pte = test["test"].item(), float(test["pte"])
            lines.append(f"Failed: {name}, with a PTE of {pte_text(pte)}. Suspect {test['suspects'].item()}.")
        elif why_not := test["why_not"].item():
            lines.append(f"Not tested: {test['test'].item()}. {why_not}")
    return lines


def amplitude_table(measurement: xr.Dataset) -> TextTable:
    rows = []
    for variant in measurement["variant"].values:
        for estimator in measurement["estimator"].values:
            if (one := measurement.sel(variant=variant, estimator=estimator))["amplitude"].notnull():
                rows.append([str(variant), str(estimator), with_error(one), pte_text(float(one["amplitude_pte"]))])
    return TextTable("", ["variant", "estimator", "amplitude", "PTE of the fit"], rows)


def add_on_tables(measurement: xr.Dataset) -> list[TextTable]:
    """The tables of every add-on's results."""
    return [table for add_on in hooks_of(TableHooks, ADD_ONS) for table in add_on.of_measurement(measurement)]


def band_table(best: xr.Dataset) -> TextTable:
    columns = [best[name].values for name in ("lmin", "lmax", "band_power", "input")]
    rows = [
        [f"{low}–{high}", f"{value:.3e}", f"{error:.2e}", f"{theory:.3e}"]
        for low, high, value, theory, error in zip(*columns, best["covariance"].values.diagonal() ** 0.5, strict=True)
        if np.isfinite(value)
    ]
    return TextTable("", ["L", "band power", "error", "theory"], rows)


def null_table(measurement: xr.Dataset) -> TextTable:
    rows = [
        [test["test"].item(), pte_text(float(test["pte"])) + (FAILED if test["failed"] else ""), test["meaning"].item()]
        for test in tests_of(measurement)
    ]
    return TextTable("", ["test", "PTE", "of"], rows)


def pte_text(pte: float) -> str:
    if np.isnan(pte):
        return "–"
    return f"{pte:.2f}" if pte >= 0.1 else f"{pte:.2g}" if pte >= 1e-12 else "< 1e-12"


def with_error(one: xr.Dataset) -> str:
    """To two figures of the error."""
    value, error = float(one["amplitude"]), float(one["amplitude_error"])
    digits = max(0, 1 - int(np.floor(np.log10(error))))
    return f"{value:.{digits}f} ± {error:.{digits}f}"
