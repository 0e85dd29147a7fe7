"""The verdict on MAP. It rests on three exact facts, since theory gives its response and its noise only roughly."""

from collections.abc import Iterator, Sequence
from typing import Literal

import numpy as np
from scipy.special import ndtr

from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.estimators.most_probable import TOLERANCE
from lenssim.theory.iterated import wiener_weight
from lenssim.theory.weights import MAP
from lenssim.validation.checks import Answer, Check, Kind
from lenssim.validation.noise import least_noise
from lenssim.validation.probe import Margin, Measure, Probe, Values
from lenssim.validation.statistics import Moments

# The variables that must stay below a limit in every solve. A solve stops by a gradient from rough fits of the CMB, and
# an exact fit finds more. The adjoint's limit is above the rounding of single precision.
_BOUNDED = {Kind.MAP_GRADIENT: ("map_gradient", 3 * TOLERANCE), Kind.MAP_ADJOINT: ("map_adjoint", 1e-5)}
# Right pipelines differ by so much in their response, since each stops its iteration elsewhere.
_OTHER_PIPELINES = 0.005

_DIAGNOSES = {
    Kind.MAP_GRADIENT: "MAP's maps are not the most probable ones: the gradient does not vanish there. Likely cause: "
    "an iteration that stopped early.",
    Kind.MAP_ADJOINT: "What MAP takes for the adjoint of lensing is not. Likely cause: lensing by −φ in its place.",
    Kind.MAP_CHI_SQUARED: "At the true φ, the skies do not have the covariance that MAP assumes. Likely cause: spectra "
    "in its filter that are not the unlensed ones, other noise or beams, or a fault in lensing.",
}


def weights_of_theory(fixed: Fixed) -> tuple[FloatArray, FloatArray, FloatArray]:
    """The forecast's W_L, which is also the squared correlation with φ; and the least and the most that it can be.

    The least is that of the quadratic estimator, and the most that of a sky which lensing adds no noise to.
    """
    row, pp = fixed.names.index(MAP), fixed.cl_input_expected
    forecast, quadratic = wiener_weight(pp, fixed.variance[row]), wiener_weight(pp, fixed.normalization[row])
    most = wiener_weight(pp, least_noise(fixed)) * (forecast > 0)
    return forecast, np.minimum(quadratic, forecast), np.maximum(most, forecast)


def map_probes(fixed: Fixed, edges: Edges) -> Iterator[Probe]:
    """Our response, which is measured and not judged; and another pipeline's, which must be ours or 1."""
    row, signal = fixed.names.index(MAP), fixed.cl_input_expected
    area, weight = np.where(fixed.area[row] > 0, fixed.area[row], 1), inverse(fixed.variance[row])
    forecast, *ends = weights_of_theory(fixed)
    kind, ours = (Kind.RESPONSE, _own(fixed)) if fixed.is_ours else (Kind.REFERENCE_RESPONSE, "cl_reference_cross")
    margin = Margin(tuple((end * inverse(forecast) - 1) * signal for end in ends), "")
    bands = Bands.of(weight, signal, edges)
    yield Probe(kind, MAP, bands, lambda v: v[ours][:, row] / area - v["cl_input"], signal, judged=False, margin=margin)
    if fixed.is_ours:
        return
    margin = Margin((-_OTHER_PIPELINES * signal, _OTHER_PIPELINES * signal), "Raise the tolerance.")
    deviations: dict[Answer, Measure] = {
        Answer.OURS: lambda v: (v["cl_cross"][:, row] - v[ours][:, row]) / area,
        Answer.ONE: lambda v: v["cl_cross"][:, row] / area - v["cl_input"],
    }
    for answer, deviation in deviations.items():
        yield Probe(Kind.RESPONSE, MAP, bands, deviation, signal, precise=True, margin=margin, answer=answer)


class MapTally:
    """Accumulates our solves: their χ² at the true φ, the gradient at their results, and their correlation with φ."""

    def __init__(self, fixed: Fixed, edges: Edges) -> None:
        self._fixed, self._row, self._weights = fixed, fixed.names.index(MAP), weights_of_theory(fixed)
        self._bands = Bands.of(inverse(fixed.cl_input_expected) * (self._weights[0] > 0), self._weights[0], edges)
        self._chi_squared, self._work, self._degrees = Moments(), Moments(), 0.0
        self._largest = dict.fromkeys(_BOUNDED, 0.0)
        self._spectra: list[FloatArray] = []

    def add(self, values: Values) -> None:
        if not len(values["realization"]):
            return
        self._degrees = float(values["map_degrees"][0])
        self._chi_squared.add(values["map_chi_squared"] / values["map_degrees"])
        for kind, (variable, _) in _BOUNDED.items():
            self._largest[kind] = max(self._largest[kind], float(values[variable].max()))
        self._work.add(np.column_stack([values["map_steps"], values["map_iterations"]]))
        row, weight = self._row, self._weights[0]
        if self._fixed.is_ours:
            power = values["cl_corrected"][:, row] if "cl_corrected" in values else values["cl_lensed"][:, row, row]
            spectra = [weight * values[_own(self._fixed)][:, row], weight**2 * power, values["cl_input"]]
            self._spectra.append(self._bands(np.stack(spectra, axis=1)))

    def checks(self) -> Iterator[Check]:
        yield self._law()
        for kind, (_, limit) in _BOUNDED.items():
            value = self._largest[kind]
            yield Check(
                kind, MAP, 0, 0, True, value, 0.0, 0.0, p_value=float(value <= limit), highest=limit, estimator=MAP
            )
        if self._spectra and self._chi_squared.count > 1:
            yield from self._correlation()

    def notes(self) -> Iterator[str]:
        steps, iterations = self._work.mean
        yield (
            f"MAP is judged by what is exact. At the true φ, its χ² is {self._chi_squared.mean:.4f} for each datum; "
            f"and the gradient at its maps is at most {self._largest[Kind.MAP_GRADIENT]:.1e} of them. A sky took "
            f"{steps:.0f} steps, with {iterations:.0f} iterations of the filter. Its response and its correlation "
            "with φ are measured, and set beside the forecast's, which leaves out N1."
        )
        if not self._knows_the_skies:
            yield "That χ² is not judged, since its law needs the band limits of the files, and their true settings."

    @property
    def _knows_the_skies(self) -> bool:
        return self._fixed.plan.source.knows_band_limits and not self._fixed.undeclared

    def _law(self) -> Check:
        """The mean χ² for each datum. Point sources are not Gaussian, and give it a wider scatter than its law's."""
        moments = self._chi_squared
        error = (2 / (self._degrees * moments.count)) ** 0.5
        if self._fixed.plan.sky.sources:
            error = max(error, float(moments.error))
        status: Literal["ok", "measured"] = "ok" if self._knows_the_skies else "measured"
        value = float(moments.mean)
        p = float(2 * ndtr(-abs(value - 1) / error))
        return Check(Kind.MAP_CHI_SQUARED, MAP, 0, 0, True, value, 1.0, error, p, status, 0.0, 1.0, 1.0, MAP)

    def _correlation(self) -> Iterator[Check]:
        """The squared correlation in each band, with a jackknife error. Under a mask it is that within the mask."""
        spectra = np.concatenate(self._spectra)
        cross, power, signal = (spectra.sum(axis=0) - spectra).swapaxes(0, 1)
        values = cross**2 * inverse(power * signal) / self._fixed.mask_moment(2, polarized=True)
        errors, pp = values.std(axis=0) * (len(values) - 1) ** 0.5, self._fixed.cl_input_expected
        expected, lowest, highest = (self._bands(weight * pp) / self._bands(pp) for weight in self._weights)
        for band, limits in enumerate(self._bands.limits):
            yield Check(
                Kind.MAP_CORRELATION,
                MAP,
                *limits,
                overall=band == len(errors) - 1,
                value=float(values[:, band].mean()),
                expected=float(expected[band]),
                error=float(errors[band]),
                p_value=1.0,
                status="measured",
                lowest=float(lowest[band]),
                highest=float(highest[band]),
                estimator=MAP,
            )


def map_diagnoses(failures: Sequence[Check]) -> list[str]:
    """A line for each of the exact checks that failed."""
    return [line for kind, line in _DIAGNOSES.items() if any(check.kind == kind for check in failures)]


def _own(fixed: Fixed) -> str:
    """The variable that holds the estimates' cross-spectrum with φ."""
    return "cl_corrected_cross" if fixed.plan.measurement.mean_field_skies else "cl_cross"
