"""The signal that a contaminant leaves in each test: z = √(Δᵀ Σ⁻¹ Δ), for the mean change Δ of what is tested."""

import logging
import warnings
from collections.abc import Mapping

import numpy as np

from lenssim.add_ons.contaminants.measurements import TERMS
from lenssim.add_ons.contaminants.plan import CURL_POWER, CURL_RDN0, contaminants_of
from lenssim.add_ons.contaminants.shifts import BudgetSkies, total
from lenssim.add_ons.contaminants.spoiled import Spoiler
from lenssim.analysis.band_powers import BandSamples, debiased
from lenssim.analysis.bands import band_means
from lenssim.analysis.chi_squared import skies_needed
from lenssim.analysis.likelihood import hartlap
from lenssim.analysis.own_n0 import OwnN0
from lenssim.analysis.suite import CURL, difference
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variant_settings import BASELINE
from lenssim.errors import InputError, LenssimWarning
from lenssim.simulation.chain import build_chain
from lenssim.simulation.remade import stored_spectra
from lenssim.theory.quantities import best_estimator
from lenssim.theory.spectra import from_rows
from lenssim.theory.weights import inverse_variance

log = logging.getLogger(__name__)

SPECTRA = "CMB spectra"  # no variant or null can have this name

# The CMB's spectra are compared in so many bands, which resolve their peaks.
_CMB_BANDS = 48
_SKIES_OF_A_NULL = 4


def signal(whitened: FloatArray) -> float:
    """z from each sky's Δ in units of a test's errors, (sky, ...).

    Only products of different skies count, so that the scatter of Δ adds nothing to z² on average.
    """
    count = len(whitened)
    return float(max(0, ((whitened.sum(axis=0) ** 2).sum() - (whitened**2).sum()) / (count * (count - 1))) ** 0.5)


def best_row(bands: BandSamples) -> int:
    return bands.fixed.names.index(best_estimator(bands.fixed.names))


def _in_gaussian_errors(bands: BandSamples, change: FloatArray, power: FloatArray) -> FloatArray:
    """A `change` of band powers, (sky, band), over their errors for a Gaussian field with this `power`, (L)."""
    modes = (2 * bands.fixed.L + 1) * bands.fixed.sky_fraction
    return np.asarray(change * inverse(np.sqrt(bands.matrix**2 @ (2 * power**2 / modes))))


def curl_signal(skies: BudgetSkies, name: str) -> float:
    """z in the power of the best estimator's curl, less its RDN0."""
    row = best_row(skies.bands)
    change = total(skies.change(name, CURL_POWER, CURL_RDN0))[:, row]
    return signal(_in_gaussian_errors(skies.bands, change, skies.clean(name, CURL_POWER)[row]))


def null_signals(bands: BandSamples, null: str) -> dict[str, float]:
    """z in the best estimator's power on one of the campaign's nulls, by contaminant.

    Nulls may be changed in a finished store, which holds nothing of them. So a few skies are made again here.
    """
    log.info("Making %d skies again for the null %s", _SKIES_OF_A_NULL, null)
    spoiler, row = Spoiler(build_chain(bands.fixed.of_null(null))), best_row(bands)
    numbers = bands.numbers[:_SKIES_OF_A_NULL].tolist()
    skies, signals = spoiler.true_skies(numbers), {}
    clean = np.array([spoiler.powers(sky, spoiler.no_change(sky)[None])[0] for sky in skies])
    for name, settings in contaminants_of(bands.fixed.plan).items():
        signs = len(spoiler.signs(name)[1])  # the first changes have the direct errors as they are stated
        change = (
            np.array([spoiler.powers(sky, spoiler.changes(name, sky)[:signs]).mean(axis=0) for sky in skies]) - clean
        )
        if settings.emission:
            change += [parts[:, 0].sum(axis=0) for parts in spoiler.foreground_parts(name, numbers)]
        signals[name] = signal(_in_gaussian_errors(bands, change[:, row] @ bands.matrix.T, clean[:, row].mean(axis=0)))
    return signals


def spectra_signal(skies: BudgetSkies, name: str) -> float:
    """z in the six spectra among T, E and B at a known cosmology: z² = ½ Σ (2l + 1) f_sky Tr[(C⁻¹ δC)²].

    The contaminant counts with the sign that it has, since an angle's EB is odd in it.
    """
    fixed, terms = skies.bands.fixed, skies.stored("cmb", name)
    lmax, clean = terms.shape[-1] - 1, terms[:, TERMS.index("clean")].mean(axis=0)
    change = terms.sum(axis=1) - terms[:, TERMS.index("clean")]
    is_used = inverse_variance(from_rows(fixed.cl_total), fixed.plan.multipoles) > 0
    scale = is_used * inverse(np.sqrt(np.einsum("iil->il", clean)))
    whitening = np.eye(3)[..., None] * scale
    correlation = clean[0, 1] * scale[0] * scale[1]  # E loses its part that follows T
    whitening[1, 0] = -correlation * scale[0]
    whitening[1] *= inverse(np.sqrt((1 - correlation**2).clip(0)))
    parts = np.array_split(np.arange(2, lmax + 1), min(_CMB_BANDS, lmax - 1))
    means = band_means(lmax, [(part[0], part[-1]) for part in parts])
    modes = np.array([(2 * part + 1).sum() for part in parts]) * fixed.sky_fraction
    return signal(np.einsum("ial,sabl,jbl->sijl", whitening, change, whitening) @ means.T * np.sqrt(modes / 2))


def _with_own_n0(skies: BudgetSkies, bands: BandSamples) -> FloatArray:
    """The best estimator's debiased band powers of a store's skies, (sky, band), each with its own quick N0."""
    spectra, corrections = stored_spectra(skies.dataset, bands.numbers), bands.corrections()
    own_n0 = corrections["n0"] * (1 + OwnN0(bands, spectra.mean(axis=0)).relative_change(spectra))
    return debiased(bands.samples["raw"], corrections | {"n0": own_n0})[:, best_row(bands)]


def variant_signals(variant: BudgetSkies, baseline: BudgetSkies) -> dict[str, float]:
    """z in a variant's band powers less the baseline's, by contaminant; none if the skies are too few for the test."""
    shared = np.intersect1d(variant.bands.numbers, baseline.bands.numbers)
    if len(shared) < skies_needed(len(variant.bands.limits)):
        return {}
    variant, baseline = (BudgetSkies(each.dataset, each.bands.on_skies(shared)) for each in (variant, baseline))
    rows = difference(_with_own_n0(variant, variant.bands), _with_own_n0(baseline, baseline.bands))
    used = np.flatnonzero(rows.any(axis=0))
    scatter = rows[:, used].std(axis=0, ddof=1)
    root = np.linalg.cholesky(np.atleast_2d(np.corrcoef(rows[:, used].T)) * hartlap(len(shared), len(used)))

    def signal_of(name: str) -> float:
        own, other = (total(x.band_shifts(name, rdn0=True))[:, best_row(x.bands), used] for x in (variant, baseline))
        return signal(np.linalg.solve(root, ((own - other) / scatter).T).T) if len(used) else 0.0

    in_both = contaminants_of(variant.bands.fixed.plan).keys() & contaminants_of(baseline.bands.fixed.plan).keys()
    return {name: signal_of(name) for name in in_both}


def signals_of_tests(analyses: Mapping[str, BudgetSkies]) -> dict[str, dict[str, float]]:
    """z by test and by contaminant. `analyses` has the one under test as the baseline, and any variants of it."""
    baseline, tests = analyses[BASELINE], {}
    if curl := next((each for each in analyses.values() if each.bands.fixed.plan.estimator.curl), None):
        tests[CURL] = {x: curl_signal(curl, x) for x in contaminants_of(curl.bands.fixed.plan)}
    tests |= {name: variant_signals(each, baseline) for name, each in analyses.items() if name != BASELINE}
    plan = baseline.bands.fixed.plan
    for null in plan.campaign.nulls or ():
        try:
            tests[null] = null_signals(baseline.bands, null) if baseline.bands.fixed.is_ours else {}
        except InputError as error:  # a store may outlive its files
            warnings.warn(f"The test of the null {null} is left out. {error}", LenssimWarning, stacklevel=2)
    return tests | {SPECTRA: {name: spectra_signal(baseline, name) for name in contaminants_of(plan)}}
