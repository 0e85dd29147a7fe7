"""The maps and tables of a data release, for the best estimator of a user's sky."""

from functools import cached_property
from itertools import combinations, groupby

import numpy as np

from lenssim.analysis.band_powers import KNOWN_TO, BandSamples
from lenssim.analysis.bands import Band
from lenssim.analysis.chi_squared import bands_with_response, skies_needed
from lenssim.analysis.noise_curves import OF_SIGNAL, NoiseCurve, noise_curves
from lenssim.analysis.user_map import MapReconstruction
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.sphere.alm import per_mode
from lenssim.store.variants import BASELINE
from lenssim.theory.n1 import n1
from lenssim.theory.quantities import SIGNAL_COLUMNS, power_factor
from lenssim.theory.spectra import from_rows


class ReleaseContent:
    """`powers` is None if the store gives no band powers."""

    def __init__(self, result: MapReconstruction) -> None:
        assert result.analysed is not None and result.response is not None
        self.result, self.response, self.sky = result, result.response, result.analysed.baseline
        self.analysis, self.fixed = self.sky.analysis, self.sky.analysis.fixed
        self.estimator, self._row = self.sky.names[0], self.sky.best_row
        self.frame = result.sky.frame or self.fixed.frame
        self.powers = result.analysed.powers.get(BASELINE)

    @property
    def is_cross_only(self) -> bool:
        return self.powers is not None and self.powers.bands.cross_only

    def maps(self) -> dict[str, ComplexArray]:
        """The coefficients of φ behind each file, by its name without the ending.

        The mean field is (A + B) / 2 of two halves, and its error is (A − B) / 2. So the spectrum of the estimate less
        A with the estimate less B is that of the released map, less that of the error.
        """
        estimate = self._normalized(self.sky.estimates.gradient[0])
        first, second = map(self._normalized, self.analysis.mean_field.halves)
        maps = {
            "kappa": estimate - (first + second) / 2,
            "kappa_with_mean_field": estimate,
            "mean_field": (first + second) / 2,
            "mean_field_error": (first - second) / 2,
        }
        if self.is_cross_only:  # these have no noise bias, so their mean field is that of skies without noise
            first, second = map(self._normalized, self.analysis.mean_field.noiseless)
            names = split_map_names(len(self.sky.splits))
            estimates = [self._normalized(each) - (first + second) / 2 for each in self.sky.split_estimates().gradient]
            maps |= dict(zip(names, [*estimates, (first - second) / 2], strict=True))
        return maps

    @cached_property
    def noise(self) -> dict[str, NoiseCurve]:
        """The columns of the table of noise, from L = 2, by name."""
        fixed, to_kappa = self.fixed, power_factor(self.fixed.L, "convergence")
        curves = noise_curves(self.analysis.dataset, fixed, self.response)
        if "N1_mc" not in curves:
            theory = n1(fixed.products, fixed.dataset, from_rows(fixed.cl_response, fixed.cl_potential))
            curves["N1_theory"] = NoiseCurve(theory * to_kappa, "N1: flat-sky theory, with no mask and even noise")
        return {
            "L": NoiseCurve(fixed.L[2:], "the multipole"),
            SIGNAL_COLUMNS["convergence"]: NoiseCurve((fixed.cl_input_expected * to_kappa)[2:], OF_SIGNAL),
            **{name: NoiseCurve(curve.values[self._row, 2:], curve.origin) for name, curve in curves.items()},
        }

    @cached_property
    def band_powers(self) -> dict[str, FloatArray]:
        """The columns of the table of band powers, for the bands with a response.

        C = raw / scale − N0 − N1 − coupling.
        """
        assert self.powers is not None
        bands, row = self.powers.bands, self._row
        corrections = {name: values[row] for name, values in bands.corrections().items()}
        low, high = np.array(bands.limits).T
        columns = {
            "L_min": low,
            "L_max": high,
            "C": self.powers.values[row],
            "error": np.sqrt(self.powers.covariance[row].diagonal()),
            "input": bands.matrix @ self.fixed.cl_input_expected,
            "scale": corrections["scale"],
            "N0": self.powers.n0[row] * inverse(corrections["scale"]),
            "N1": corrections["n1"] * inverse(corrections["scale"]),
            "coupling": corrections["coupling"],
        }
        return {name: values[self._usable] for name, values in columns.items()}

    @property
    def covariance(self) -> FloatArray:
        assert self.powers is not None
        return np.asarray(self.powers.covariance[self._row][np.ix_(self._usable, self._usable)])

    @property
    def windows(self) -> FloatArray:
        """The weights, (band, L), on the convergence's C_L."""
        return self.result.windows()[self._usable]

    @property
    def chi_squared(self) -> float | None:
        """The χ² of the band powers about the simulated spectrum. None with too few skies for the covariance."""
        excess = (self.band_powers["C"] - self.band_powers["input"]) / self.band_powers["error"]
        if len(self.analysis.bands.numbers) < skies_needed(len(excess)):
            return None
        correlation = self.covariance / np.outer(self.band_powers["error"], self.band_powers["error"])
        return float(excess @ np.linalg.solve(correlation, excess))

    @property
    def trusted_range(self) -> Band | None:
        return trusted_range(self.analysis.bands, self._row)

    @property
    def _usable(self) -> list[int]:
        assert self.powers is not None
        return list(bands_with_response(self.powers.covariance[self._row]))

    def _normalized(self, estimates: ComplexArray) -> ComplexArray:
        """The best estimator's row over its response, in double precision. A mean field of 0 has any shape."""
        own = np.broadcast_to(estimates, self.sky.estimates.gradient[0].shape)[self._row].astype(complex)
        return np.asarray(own * per_mode(inverse(self.response[self._row]), own))


def trusted_range(bands: BandSamples, row: int) -> Band | None:
    """The first and last L of the longest run of bands that can be trusted for one estimator, if any can.

    In those, Monte Carlo has measured the response, and the mean field has less power than the map without it.
    """
    expected, excess = bands.response()
    is_measured = (expected[row] != 0) & (excess[:, row].std(axis=0, ddof=1) < KNOWN_TO * len(excess) ** 0.5)
    is_good = is_measured & (bands.corrections()["mean_field"][row] < bands.samples["raw"][:, row].mean(axis=0))
    runs = [list(run) for good, run in groupby(range(len(is_good)), is_good.__getitem__) if good]
    ranges = [(bands.limits[run[0]][0], bands.limits[run[-1]][1]) for run in runs]
    return max(ranges, key=lambda limits: limits[1] - limits[0], default=None)


def split_map_names(splits: int) -> list[str]:
    """The names of the maps from each two of so many splits, and last that of the error of their mean field."""
    pairs = combinations(range(1, splits + 1), 2)
    return [*(f"splits/kappa_{i}_{j}" for i, j in pairs), "splits/mean_field_error"]
