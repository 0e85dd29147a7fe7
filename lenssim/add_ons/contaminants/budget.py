"""A campaign's bias budget."""

import logging
import warnings
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr

from lenssim.add_ons.contaminants.plan import contaminants_of
from lenssim.add_ons.contaminants.shifts import PARTS, AmplitudeFit, BudgetSkies, MeanOverSkies, size_limit, total
from lenssim.add_ons.contaminants.signals import best_row, signals_of_tests
from lenssim.analysis.band_powers import BandSamples, require_band_powers
from lenssim.analysis.bands import Edges
from lenssim.analysis.chi_squared import skies_needed
from lenssim.analysis.suite import too_few_skies
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.plan import plan_of
from lenssim.errors import InputError, LenssimWarning
from lenssim.store.add_ons import unfinished_notes
from lenssim.store.reading import DatasetOrStore
from lenssim.store.variants import BASELINE, analyses, as_dataset

log = logging.getLogger(__name__)

# A shift of so many σ matters.
MATTERS = 0.3
# A test of five bands at a level of 1% fails half the time at this signal.
SEEN = 3.3
# A mean is told from 0 at so many standard errors.
RESOLVED = 3.0

_Variables = dict[str, tuple[tuple[str, ...], Any, str]]
_EACH = ("contaminant", "estimator")


def budget(dataset: DatasetOrStore, *, bands: Edges = None, variant: str | None = None) -> xr.Dataset:
    """How far each of a campaign's contaminants moves the lensing measurement, and which test would see it.

    Parameters
    ----------
    dataset : xarray.Dataset or path
        What `run` or `simulate` returned for a campaign with ``[contaminants.NAME]``, or the path of its store.
    bands : sequence of int, optional
        The edges of the bands in L. A band runs to just below the next edge, and the last includes its upper edge.
    variant : str, optional
        The name of one of the campaign's variants, to take in the place of the baseline.

    Returns
    -------
    xarray.Dataset
        ``shift``, (contaminant, estimator), is that of the lensing amplitude with realization-dependent N0.
        ``shift_error`` is its Monte Carlo error, and ``shift_sigmas`` the shift over the survey's ``amplitude_error``.
        ``shift_fixed_n0`` is with the campaign's N0, and splits add ``shift_cross_only`` and
        ``shift_cross_only_fixed_n0``. Each has the same companions, and a ``band_shift`` in raw C_L of the convergence.
        ``part_shift`` divides ``shift`` into its parts. ``size_limit`` is the factor on the stated size at which the
        shift reaches 0.3σ. ``test_signal``, (contaminant, test), is in σ, and ``unseen`` flags a contaminant that
        ``matters`` and that no test would see.

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=8, reconstruction={"lmax": 24, "estimators": ["TT"]})
    >>> campaign = campaign.with_settings({"biases.pairs": True, "contaminants.calibration.gain": 0.01})
    >>> lenssim.budget(lenssim.simulate(campaign).compute(), bands=[2, 24])["shift"].shape
    (1, 1)
    """
    chosen = as_dataset(dataset, variant)
    unfinished = [note for section, note in unfinished_notes(chosen).items() if section.startswith("contaminants.")]
    if not contaminants_of(plan_of(chosen)):
        remedy = "Add a section such as [contaminants.gain] with gain = 0.01, and repeat its `lenssim run` command."
        raise InputError(" ".join(unfinished) or f"This campaign has no contaminants. {remedy}")
    for note in unfinished:
        warnings.warn(note, LenssimWarning, stacklevel=2)
    require_band_powers(chosen)
    skies = BudgetSkies(chosen, BandSamples.of(chosen, bands))
    if (count := len(skies.bands.numbers)) < skies_needed(len(skies.bands.limits)):
        raise InputError(
            f"A budget is in units of the survey's errors. {too_few_skies(count, len(skies.bands.limits))}"
        )
    if skies.bands.fixed.plan.source.came_observed and (undeclared := skies.bands.fixed.undeclared):
        warnings.warn(f"The budget is measured on skies that lenssim draws. {undeclared}", LenssimWarning, stacklevel=2)
    others = (
        {name: each for name, each in analyses(chosen).items() if name != BASELINE}
        if variant in (None, BASELINE)
        else {}
    )
    return budget_dataset(skies, _variants(others, skies.bands))


def _variants(datasets: Mapping[str, xr.Dataset], baseline: BandSamples) -> dict[str, BudgetSkies]:
    """The variants whose tests can be made, by name, in those of the baseline's bands that they reach."""
    found = {}
    for name, dataset in datasets.items():
        limits = [band for band in baseline.limits if band[1] <= plan_of(dataset).multipoles.lmax_phi]
        if not (limits and contaminants_of(plan_of(dataset))):
            log.info("The variant %s has no %s, and its test is left out", name, "contaminants" if limits else "band")
            continue
        try:
            require_band_powers(dataset)
            found[name] = BudgetSkies(dataset, BandSamples.of(dataset, [*(low for low, _ in limits), limits[-1][1]]))
        except InputError as error:
            warnings.warn(f"The test of the variant {name} is left out. {error}", LenssimWarning, stacklevel=3)
    return found


def budget_dataset(skies: BudgetSkies, variants: Mapping[str, BudgetSkies]) -> xr.Dataset:
    """What `lenssim.budget` returns."""
    bands, contaminants = skies.bands, contaminants_of(skies.bands.fixed.plan)
    tests = signals_of_tests({BASELINE: skies, **variants})
    signals = np.array([[of_test.get(name, np.nan) for of_test in tests.values()] for name in contaminants])
    fit = AmplitudeFit.of(bands, bands.covariance())
    samples = [fit(skies.band_shifts(name, rdn0=True)) for name in contaminants]
    parts, part_errors = np.stack([MeanOverSkies.of(each) for each in samples], axis=1)
    # A map is what it is, and its odd part counts wherever Monte Carlo resolves it.
    odd = np.where(abs(parts[:, -1]) > RESOLVED * part_errors[:, -1], parts[:, -1], 0)
    matters = (abs(total(parts)) + abs(odd) >= MATTERS * fit.error)[:, best_row(bands)]
    variables = _shifts(skies, bands) | (_shifts(skies, bands.of_splits()) if "split" in bands.samples else {})
    variables |= {
        "part_shift": (("contaminant", "part", "estimator"), parts, "parts of shift; the odd one is not in their sum"),
        "part_shift_error": (("contaminant", "part", "estimator"), part_errors, "Monte Carlo error of part_shift"),
        "size_limit": (
            _EACH,
            np.array([_size_limits(each, fit.error) for each in samples]),
            f"factor on the stated size at which shift reaches {MATTERS} sigma",
        ),
        "test_signal": (("contaminant", "test"), signals, "signal in each test, in its standard errors"),
        "matters": (("contaminant",), matters, f"whether the best estimator's shift reaches {MATTERS} sigma"),
        "unseen": (
            ("contaminant",),
            matters & ~(signals >= SEEN).any(axis=1),
            "whether it matters and no test sees it",
        ),
    }
    coordinates = {
        "contaminant": list(contaminants),
        "estimator": bands.fixed.names,
        "test": list(tests),
        "part": list(PARTS),
        "skies": ("contaminant", [len(skies.numbers(name)) for name in contaminants]),
        "marginalized": ("contaminant", [each.marginalize for each in contaminants.values()]),
        **bands.band_coordinates,
    }
    return xr.Dataset(
        {name: (dimensions, values, {"long_name": text}) for name, (dimensions, values, text) in variables.items()},
        coordinates,
        {"quantity": "convergence", "best": bands.fixed.names[best_row(bands)], "realizations": len(bands.numbers)},
    )


def _size_limits(samples: FloatArray, sigma: FloatArray) -> list[float]:
    """The limit for each estimator, from each sky's parts, (sky, part, estimator). NaN if the shift is not resolved."""
    shift, error = MeanOverSkies.of(total(samples))
    return [
        size_limit(parts, MATTERS * sigma[row]) if abs(shift[row]) >= RESOLVED * error[row] else np.nan
        for row, parts in enumerate(samples.mean(axis=0).T)
    ]


def _shifts(skies: BudgetSkies, bands: BandSamples) -> _Variables:
    """The shifts with either N0, and the survey's errors, for the ordinary or the cross-only power of `bands`."""
    covariance, kind = bands.covariance(), "_cross_only" if bands.cross_only else ""
    fit, band_errors = AmplitudeFit.of(bands, covariance), np.sqrt(np.einsum("ebb->eb", covariance))
    variables: _Variables = {
        f"amplitude_error{kind}": (("estimator",), fit.error, "the survey's standard error of the amplitude"),
        f"band_error{kind}": (("estimator", "band"), band_errors, "the survey's standard error of a band power"),
        f"amplitude_weight{kind}": (("estimator", "band"), fit.weights, "change of the amplitude with a band power"),
    }
    for n0, rdn0, words in (("", True, "realization-dependent N0"), ("_fixed_n0", False, "the campaign's N0")):
        names = contaminants_of(bands.fixed.plan)
        in_bands = [total(skies.band_shifts(name, rdn0=rdn0, cross_only=bands.cross_only)) for name in names]
        for name, dimensions, samples, sigma, what in (
            (f"shift{kind}{n0}", _EACH, [fit(each) for each in in_bands], fit.error, "the amplitude"),
            (f"band_shift{kind}{n0}", (*_EACH, "band"), in_bands, band_errors, "a band power"),
        ):
            shift, error = np.stack([MeanOverSkies.of(each) for each in samples], axis=1)
            variables[name] = (dimensions, shift, f"shift of {what}, with {words}")
            variables[f"{name}_error"] = (dimensions, error, f"Monte Carlo error of {name}")
            variables[f"{name}_sigmas"] = (dimensions, shift * inverse(sigma), f"{name} over the survey's error")
    return variables
