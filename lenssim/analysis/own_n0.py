"""How Monte Carlo N0 follows a sky's own CMB spectra: a quick stand-in for realization-dependent N0."""

from dataclasses import replace
from functools import cached_property

import numpy as np

from lenssim.analysis.band_powers import BandSamples
from lenssim.arrays import FloatArray, inverse
from lenssim.theory.derivatives import noise_derivatives
from lenssim.theory.spectra import CMB_SPECTRA, from_rows


class OwnN0:
    """`mean` is TT, EE, BB and TE of the store's skies, (spectrum, l), as their estimators took them.

    The slopes are those of a whole sky. Only their shape in l is used: N0 is quadratic in the spectra, which fixes
    their size under any mask or cut.
    """

    def __init__(self, bands: BandSamples, mean: FloatArray) -> None:
        self.bands, self.mean = bands, mean

    def relative_change(self, spectra: FloatArray) -> FloatArray:
        """The N0 of skies with these spectra (..., spectrum, l) over the store's, less 1, as (..., estimator, band)."""
        return np.asarray(np.einsum("sebl,...sl->...eb", self._slopes, spectra - self.mean))

    def excess(self, spectra: FloatArray) -> FloatArray:
        """The bias, (..., estimator, band), of skies with these spectra from which the store's N0 is subtracted."""
        corrections = self.bands.corrections()
        return self.relative_change(spectra) * corrections["n0"] * inverse(corrections["scale"])

    @cached_property
    def _slopes(self) -> FloatArray:
        fixed, spectra = self.bands.fixed, _possible(self.mean)
        products = replace(fixed.products, to_plain=None)  # only one map's spectra are kept, so both legs follow those
        by_name = noise_derivatives(products, fixed.dataset, from_rows(spectra), self.bands.matrix)
        slopes = np.array([by_name[name] for name in CMB_SPECTRA])
        return np.asarray(2 * slopes * inverse(np.einsum("sebl,sl->eb", slopes, spectra))[..., None])


def _possible(spectra: FloatArray) -> FloatArray:
    """The nearest TT, EE, BB and TE that a sky can have. Where noise dominates, a mean between splits may be none."""
    tt, ee, bb = spectra[:3].clip(0)
    return np.array([tt, ee, bb, spectra[3].clip(-np.sqrt(tt * ee), np.sqrt(tt * ee))])
