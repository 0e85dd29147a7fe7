"""The noise and the response of a store's maps at each L: from its skies, and from theory."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import raw_power
from lenssim.analysis.share import measured_rows
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.files.prediction import noise_columns
from lenssim.store.reading import done_flags, whole_values
from lenssim.theory.quantities import SIGNAL_COLUMNS, power_factor

OF_THEORY = "theory for a whole sky with even noise"
OF_SIGNAL = "the spectrum of the simulated lenses"


class NoiseCurve(NamedTuple):
    """`values` is (estimator, L), and `origin` says in words what they are and where they come from."""

    values: FloatArray
    origin: str


def noise_curves(dataset: xr.Dataset, fixed: Fixed, response: FloatArray) -> dict[str, NoiseCurve]:
    """The curves of maps that were divided by `response`, by the names of their columns.

    Spectra are raw C_L of the convergence, less the factor that the masks put on the signal, so they stand beside
    C_L^κκ. Noise is infinite where there is no response. N0 and N1 need a campaign with partner skies.
    """
    means, counts = _mean_spectra(dataset, with_pairs=fixed.plan.measurement.pairs and not fixed.unlike_partners)
    scale = (response * fixed.area / fixed.mask_moment(2)) ** 2 * fixed.mask_moment(4)
    if fixed.response_spread is not None:
        scale = scale * fixed.response_spread
    to_kappa = power_factor(fixed.L, "convergence")

    def measured(name: str, meaning: str, without_response: float) -> NoiseCurve:
        values = np.where(scale > 0, means[name] * to_kappa * inverse(scale), without_response)
        return NoiseCurve(values, f"{meaning}: Monte Carlo, from {counts[name]} skies")

    curves = {}
    if "n0" in means:
        curves["N0_mc"] = measured("n0", "N0", np.inf)
        curves["N1_mc"] = measured("n1", "N1", 0.0)
    with np.errstate(invalid="ignore"):  # infinite noise at L = 0
        theory = fixed.variance * to_kappa
    return curves | {
        "total_mc": measured("total", "signal and all noise together", np.inf),
        "response_mc": NoiseCurve(
            response,
            "the response by which the maps were divided: the expected one, times a smooth correction from Monte "
            f"Carlo with {counts['total']} skies",
        ),
        "N0_theory": NoiseCurve(theory, f"N0: {OF_THEORY}"),
        "response_theory": NoiseCurve(
            fixed.response_expected * inverse(fixed.area), "the response that theory expects where the mask is 1"
        ),
    }


def exported_noise(
    dataset: xr.Dataset, fixed: Fixed, response: FloatArray, estimators: Sequence[str]
) -> tuple[dict[str, FloatArray], dict[str, str]]:
    """The columns from L = 2 that go beside exported estimates, and the origin of each.

    Those of `lenssim noise` come first, as tables of earlier releases had them alone.
    """
    columns = noise_columns(fixed.dataset.assign(cl_potential=fixed.dataset["cl_input_expected"]), "convergence")
    origins = dict.fromkeys(columns, OF_THEORY) | {"L": "the multipole", SIGNAL_COLUMNS["convergence"]: OF_SIGNAL}
    for kind, curve in noise_curves(dataset, fixed, response).items():
        for name in estimators:
            columns[f"{kind}_{name}"] = curve.values[fixed.names.index(name), 2:]
            origins[f"{kind}_{name}"] = curve.origin
    return columns, origins


def _mean_spectra(dataset: xr.Dataset, *, with_pairs: bool) -> tuple[dict[str, FloatArray], dict[str, int]]:
    """The mean spectra of φ, (estimator, L), and how many skies measured each, both by name."""
    sums: dict[str, FloatArray] = {}
    counts: dict[str, int] = {}
    for _, _, values in whole_values(dataset, done_flags(dataset)[0]):
        spectra = {"total": raw_power(values)}
        if with_pairs:
            spectra |= {"n0": values["cl_n0"], "n1": values["cl_n1"]}
        for name, rows in spectra.items():
            measured = rows[measured_rows(rows)]
            sums[name] = sums.get(name, 0.0) + measured.sum(axis=0)
            counts[name] = counts.get(name, 0) + len(measured)
    return {name: total / counts[name] for name, total in sums.items()}, counts
