"""A store's verdict, as it travels with the results that rest on that store."""

import warnings

import xarray as xr

from lenssim.analysis.band_powers import stored_band_powers
from lenssim.analysis.bands import Edges
from lenssim.errors import LenssimWarning
from lenssim.store.reading import DatasetOrStore
from lenssim.store.variants import as_dataset
from lenssim.validation.verdict import validate


def standing(dataset: xr.Dataset) -> dict[str, str]:
    """The verdict and its summary, for a result's record. Unless it is a pass, a warning says so."""
    result = validate(dataset)
    if result.verdict != "pass":
        state = "FAILED its validation" if result.verdict == "fail" else "is not validated: its verdict is inconclusive"
        warnings.warn(f"The store {state}. {result.summary[:1].upper()}{result.summary[1:]}", LenssimWarning, 3)
    return {"verdict": result.verdict, "verdict_summary": result.summary}


def band_powers(
    dataset: DatasetOrStore,
    *,
    bands: Edges = None,
    windows: bool = False,
    cross_only: bool = False,
    variant: str | None = None,
) -> xr.Dataset:
    """Debiased band powers of the convergence for each realization, with their mean, covariance and corrections.

    Each half of the realizations is corrected by the other half alone. The campaign needs `biases.pairs`.
    `bands` gives the edges of the bands in L. `windows` adds the window functions and the linear corrections, which
    give the band powers of a sky with other spectra. `cross_only` takes the power from `experiment.splits`.
    The attribute `verdict` is the campaign's, and a warning says if that is not a pass.
    `variant` names the analysis; the default is the baseline.
    """
    dataset = as_dataset(dataset, variant)
    powers = stored_band_powers(dataset, bands, windows=windows, cross_only=cross_only)
    return powers.assign_attrs(standing(dataset))
