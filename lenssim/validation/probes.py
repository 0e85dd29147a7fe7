"""What is measured on each realization: deviations from theory, in bands, whose mean is zero if all is well."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from itertools import combinations_with_replacement
from typing import Any, Literal

import numpy as np
import xarray as xr

from lenssim.analysis.band_powers import raw_power
from lenssim.analysis.bands import Bands
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.fixed import mask_moment
from lenssim.campaign.plan import plan_of
from lenssim.files.prediction import Prediction

Values = Mapping[str, Any]
Measure = Callable[[Values], FloatArray]


@dataclass(frozen=True)
class Probe:
    """`deviation` gives (realization, L) from a slice of the variables; a band's result is `expected` + its mean.

    A probe is "judged" against zero, only "shown", or "held out": the mean of `deviation` over one half of the
    realizations is compared with that of `correction` (by default the same) over the other half.
    If `precise`, its overall error must be within the tolerance for a pass.
    """

    kind: str
    subject: str
    bands: Bands
    deviation: Measure
    expected: FloatArray | float = 1.0
    mode: Literal["judged", "shown", "held out"] = "judged"
    precise: bool = False
    correction: Measure | None = None


def probes(fixed: xr.Dataset, prediction: Prediction | None) -> list[Probe]:
    theory = _Theory(fixed, prediction)
    found = [*theory.response(), *theory.noise(), *theory.cmb(), *theory.curl(), *theory.excess(), *theory.band_power()]
    return [probe for probe in found if probe.bands.limits]


class _Theory:
    def __init__(self, fixed: xr.Dataset, prediction: Prediction | None) -> None:
        self._fixed, self._plan = fixed, plan_of(fixed)
        self._prediction = prediction or Prediction("", {}, {})
        self._names = [str(name) for name in fixed["estimator"].values]
        self._signal, self._covariance = fixed["cl_input_expected"].values, fixed["noise"].values
        self._variance = np.einsum("iiL->iL", self._covariance)
        self._exact = self._plan.theory_is_exact
        self._ours = fixed.attrs["reconstructed_by"] == "lenssim"
        self._cross = "cl_corrected_cross" if self._plan.mean_field_skies else "cl_cross"

    def response(self) -> Iterator[Probe]:
        """⟨estimate × φ⟩ − ⟨φ × φ⟩, so that cosmic variance drops out, weighted by the inverse of its variance."""
        # At fixed φ the plain estimate has a mean of order φ², and only the paired one is unbiased.
        variables = [("response", self._cross, self._exact and not self._plan.fixed_potential)]
        if self._plan.paired:
            variables.append(("paired response", "cl_paired", self._exact))
        area = mask_moment(self._fixed, 2)
        for kind, variable, exact in variables:
            for i, name in enumerate(self._names):
                factor: Any = 1 / area
                if name in self._prediction.normalization:
                    factor = (
                        self._prediction.normalization[name] * inverse(self._fixed["normalization"].values[i]) / area
                    )
                bands = Bands.of(inverse(self._variance[i]) * np.isfinite(factor), self._signal)

                def deviation(v: Values, i: int = i, variable: str = variable, factor: Any = factor) -> Any:
                    return v[variable][:, i] * factor - v["cl_input"]

                last = kind == variables[-1][0]
                yield Probe(kind, name, bands, deviation, mode="judged" if exact else "shown", precise=last)
                if last and not self._exact:
                    yield Probe("held-out response", name, bands, deviation, mode="held out")

    def noise(self) -> Iterator[Probe]:
        """The control sky's spectra over N_L; for two estimators, their correlation coefficient."""
        for (i, a), (j, b) in combinations_with_replacement(enumerate(self._names), 2):
            if "MV" in (a, b) and a != b:
                continue
            theirs = self._prediction.noise.get(frozenset({a, b}))
            noise = self._covariance[i, j] if theirs is None else theirs
            scale = np.sqrt(self._variance[i] * self._variance[j]) if i != j else noise
            bands = Bands.of(inverse(scale) * np.isfinite(noise) * np.isfinite(self._variance[i]), scale)
            # A user's estimator may have other filters than ours, and so other noise.
            judged = self._ours or theirs is not None
            yield Probe(
                "noise" if i == j else "covariance",
                a if i == j else f"{a}×{b}",
                bands,
                lambda v, i=i, j=j, noise=noise: v["cl_control"][:, i, j] - noise,  # type: ignore[misc]
                expected=1.0 if i == j else bands(noise),
                mode="judged" if judged else "shown",
                precise=judged and i == j,
            )

    def cmb(self) -> Iterator[Probe]:
        expected, area = self._fixed["cl_cmb_expected"].values, mask_moment(self._fixed, 2)
        for i, name in enumerate(self._fixed["spectrum"].values):
            scale = np.sqrt(expected[0] * expected[1]) if name == "TE" else expected[i]
            bands = Bands.of(inverse(scale), scale)
            yield Probe(
                "CMB spectrum",
                str(name),
                bands,
                lambda v, i=i: v["cl_cmb"][:, i] / area - expected[i],  # type: ignore[misc]
                expected=bands(expected[i]) if name == "TE" else 1.0,
                mode="judged" if self._exact else "shown",
            )

    def curl(self) -> Iterator[Probe]:
        """A potential makes no curl. A mask need not respect parity, so then the null is only shown."""
        for i, name in enumerate(self._names if self._plan.curl else ()):
            noise = self._fixed["curl_noise"].values[i, i]
            exact = not self._plan.uneven and (not self._plan.fixed_potential or (self._exact and self._plan.paired))
            yield Probe(
                "curl null",
                name,
                Bands.of(inverse(noise), self._signal),
                lambda v, i=i: v["cl_curl_cross"][:, i],  # type: ignore[misc]
                expected=0.0,
                mode="judged" if exact else "shown",
            )
            yield Probe(
                "curl noise",
                name,
                Bands.of(inverse(noise), noise),
                lambda v, i=i, noise=noise: v["cl_curl_control"][:, i] - noise,  # type: ignore[misc]
                mode="judged" if self._ours else "shown",
            )

    def excess(self) -> Iterator[Probe]:
        """(estimate − φ)² over N_L on the lensed sky, which N1 and terms in φ⁴ raise above 1."""
        for i, name in enumerate(() if self._plan.uneven else self._names):
            noise = self._variance[i]

            def deviation(v: Values, i: int = i, noise: FloatArray = noise) -> Any:
                return v["cl_lensed"][:, i, i] - 2 * v["cl_cross"][:, i] + v["cl_input"] - noise

            yield Probe("lensed-sky excess", name, Bands.of(inverse(noise), noise), deviation, mode="shown")

    def band_power(self) -> Iterator[Probe]:
        """Given φ, a sky is Gaussian, so its estimate's power is N0 + N1 + the signal, whatever the footprint."""
        area = mask_moment(self._fixed, 4)
        for i, name in enumerate(self._names if self._plan.pairs else ()):
            bands = Bands.of(self._signal * inverse(self._signal + self._variance[i]) ** 2, self._signal)

            def measured(v: Values, i: int = i) -> Any:
                return raw_power(v)[:, i] / area - v["cl_input"]

            def correction(v: Values, i: int = i) -> Any:
                return (v["cl_n0"][:, i] + v["cl_n1"][:, i] + v["cl_signal"][:, i]) / area - v["cl_input"]

            yield Probe("held-out band power", name, bands, measured, mode="held out", correction=correction)
