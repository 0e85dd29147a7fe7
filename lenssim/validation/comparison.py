"""What is known of one of a pipeline's estimators beside ours, gathered as the realizations stream past."""

from functools import cached_property
from typing import NamedTuple

import numpy as np

from lenssim.analysis.band_powers import raw_power
from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, IntArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.validation.probe import Values

# Patterns, and single L, are judged on so many skies. More would take memory, and the tolerance is their limit anyway.
PATTERN_SKIES = 256
_PATTERNS = ("residual_by_place", "residual_by_order", "residual_projections", "residual_with_curl")


class ComparedSpectra(NamedTuple):
    """The spectra among the pipeline's estimate, ours, and the signal: φ times our expected response.

    `corrected` is the power of the pipeline's less its mean field, if the campaign has one.
    """

    theirs: FloatArray
    ours: FloatArray
    both: FloatArray
    their_cross: FloatArray
    our_cross: FloatArray
    signal: FloatArray
    corrected: FloatArray


class Comparison:
    """`bands` are weighted by the inverse of N_L, and the last is the overall one."""

    def __init__(self, fixed: Fixed, name: str, edges: Edges) -> None:
        self.fixed, self.name, self.row = fixed, name, fixed.names.index(name)
        self.variance = fixed.variance[self.row]
        self.bands = Bands.of(inverse(self.variance), self.variance, edges)
        self.count, self._kept = 0, dict[str, list[np.ndarray]]()

    def add(self, values: Values) -> None:
        row, response = self.row, self.fixed.response_expected[self.row]
        spectra = ComparedSpectra(
            theirs=values["cl_lensed"][:, row, row],
            ours=values["cl_reference"][:, row],
            both=values["cl_with_reference"][:, row],
            their_cross=response * values["cl_cross"][:, row],
            our_cross=response * values["cl_reference_cross"][:, row],
            signal=response**2 * values["cl_input"],
            corrected=raw_power(values)[:, row],
        )
        found = {"numbers": values["realization"], "in_bands": self.bands(np.stack(spectra, axis=1))}
        if (room := PATTERN_SKIES - self.count) > 0:
            found["at_each_l"] = np.stack([spectrum[:room] for spectrum in spectra], axis=1)
            stored = [name for name in (*_PATTERNS, "curl_with_reference") if name in values]
            found |= {name: values[name][:room, row].astype(float) for name in stored}
        for name, array in found.items():
            self._kept.setdefault(name, []).append(array)
        self.count += len(values["realization"])

    def stored(self, name: str) -> FloatArray:
        """This estimator's part of a variable of the residual or of the curl, on the first skies."""
        return np.concatenate(self._kept[name])

    @cached_property
    def numbers(self) -> IntArray:
        return np.concatenate(self._kept["numbers"])

    @cached_property
    def in_bands(self) -> ComparedSpectra:
        """Each is (sky, band)."""
        return ComparedSpectra(*self.stored("in_bands").swapaxes(0, 1))

    @cached_property
    def at_each_l(self) -> ComparedSpectra:
        """Each is (sky, L), on the first skies."""
        return ComparedSpectra(*self.stored("at_each_l").swapaxes(0, 1))

    @cached_property
    def means(self) -> ComparedSpectra:
        """Each is (L), the mean over those."""
        return ComparedSpectra(*(spectrum.mean(axis=0) for spectrum in self.at_each_l))

    @property
    def slope(self) -> FloatArray:
        """The slope of the pipeline's estimate on ours, (L)."""
        return self.means.both * inverse(self.means.ours)

    @property
    def residual_share(self) -> FloatArray:
        """The share of the pipeline's power that does not follow ours, (L)."""
        return np.where(self.means.theirs > 0, 1 - self.slope * self.means.both * inverse(self.means.theirs), 0).clip(0)

    def over_modes(self, values: FloatArray, low: int = 0, high: int | None = None) -> float:
        """The mean of a function of L over the modes that are judged, from `low` to `high`."""
        ell = self.fixed.L
        modes = (2 * ell + 1) * (self.bands.matrix[-1] > 0) * (ell >= low) * (ell <= (high or ell[-1]))
        return float(modes @ values / max(modes.sum(), 1))
