"""A store's verdict, as it travels with the results that rest on that store."""

import json
import warnings

import xarray as xr

from lenssim.analysis.band_powers import stored_band_powers
from lenssim.analysis.bands import Edges
from lenssim.errors import InputError, LenssimWarning
from lenssim.store.reading import DatasetOrStore
from lenssim.store.variants import as_dataset
from lenssim.validation.verdict import validate


def store_verdicts(dataset: xr.Dataset) -> dict[str, str]:
    """The verdict, its summary and, as JSON, what it does not establish: for a result's record.

    Unless it is a pass, a warning says so.
    """
    result = validate(dataset)
    if result.verdict != "pass":
        state = "FAILED its validation" if result.verdict == "fail" else "is not validated: its verdict is inconclusive"
        warnings.warn(f"The store {state}. {result.summary[:1].upper()}{result.summary[1:]}", LenssimWarning, 3)
    return {
        "verdict": result.verdict,
        "verdict_summary": result.summary,
        "not_established": json.dumps(result.not_established),
    }


def band_powers(
    dataset: DatasetOrStore,
    *,
    bands: Edges = None,
    windows: bool = False,
    cross_only: bool = False,
    variant: str | None = None,
    tracer: str | None = None,
) -> xr.Dataset:
    """The debiased lensing spectrum of each of a campaign's skies, in bands, with their mean and covariance.

    The campaign needs ``biases.pairs``. Each half of the realizations is corrected by the other half alone. A warning
    says if the campaign's verdict is not a pass.

    Parameters
    ----------
    dataset : xarray.Dataset or path
        What `run` or `simulate` returned, or the path of a store.
    bands : sequence of int, optional
        The edges of the bands in L. A band runs to just below the next edge, and the last includes its upper edge.
    windows : bool
        Add the window functions and the linear corrections, which give the band powers of a sky with other spectra.
    cross_only : bool
        Take the power from the campaign's splits, so that it has no bias from the noise.
    variant : str, optional
        The name of one of the campaign's variants, to take in the place of the baseline.
    tracer : str, optional
        The name of one of the campaign's tracers, for the spectrum of the convergence with that. It needs no
        ``biases.pairs``, and always comes with its ``window``, (band, L), and its Monte Carlo ``correction``.

    Returns
    -------
    xarray.Dataset
        Raw C_L of the convergence. ``band_power`` is (realization, estimator, band). ``mean``, its ``error`` and the
        corrections are (estimator, band), ``covariance`` is that of one sky, and ``input`` is the true spectrum. The
        attributes ``verdict`` and ``not_established`` are the campaign's.

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=8, reconstruction={"lmax": 24, "estimators": ["TT"]})
    >>> dataset = lenssim.simulate(campaign.with_settings({"biases.pairs": True})).compute()
    >>> lenssim.band_powers(dataset, bands=[2, 10, 24])["band_power"].shape
    (8, 1, 2)
    """
    dataset = as_dataset(dataset, variant)
    if tracer is None:
        powers = stored_band_powers(dataset, bands, windows=windows, cross_only=cross_only)
    elif cross_only:
        raise InputError("A cross-spectrum with a tracer has no bias from the noise. Leave out cross_only.")
    else:
        from lenssim.add_ons.tracers.cross_spectra import CrossSamples

        powers = CrossSamples.of(dataset, tracer, bands).dataset()
    return powers.assign_attrs(store_verdicts(dataset))
