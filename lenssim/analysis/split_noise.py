"""The noise that a user's splits show, beside the campaign's.

Cross-only power has no bias from noise, but its scatter follows the noise. So the skies that give its errors and its
tests get the splits' own noise power, if that is not the campaign's.
"""

import logging
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, IntArray, inverse
from lenssim.errors import InputError
from lenssim.estimators.splits import noise_of_mean
from lenssim.simulation.chain import Chain
from lenssim.simulation.measurements import cmb_spectra
from lenssim.sphere.alm import pair_spectra
from lenssim.theory.spectra import CMB_SPECTRA

log = logging.getLogger(__name__)

# Noise power within this fraction of the campaign's changes a χ² by a fifth at most, and only where noise dominates.
_TOLERANCE = 0.05
_SIGMAS = 3
# The campaign's noise is measured on about so many modes, in at most so many skies.
_MODES, _MOST_SKIES = 200_000, 8
# Bands of l start here, and each is √2 times as high as the last. Analyses of other multipoles thus share most bands.
_FIRST_EDGE = 64


@dataclass(frozen=True)
class NoiseRatio:
    """The splits' noise power over the campaign's, (field, band), with its relative error, and the edges in l."""

    ratio: FloatArray
    error: FloatArray
    edges: IntArray

    @property
    def gain(self) -> FloatArray:
        """The factor on the campaign's noise that gives it the splits' power, (field, l)."""
        ell = np.arange(self.edges[-1])
        return np.sqrt(self.ratio)[:, np.searchsorted(self.edges[1:], ell, "right")]

    @property
    def warning(self) -> str:
        """Where the two differ by more than the tolerance and chance; empty if they do not."""
        excess = abs(np.log(self.ratio)) - _TOLERANCE - _SIGMAS * self.error
        if excess.max() <= 0:
            return ""
        field, band = np.unravel_index(excess.argmax(), excess.shape)
        return (
            f"The splits have {self.ratio[field, band]:.2f} times the campaign's noise power in {'TEBT'[field]} at "
            f"l = {self.edges[band]}–{self.edges[band + 1] - 1}. That does not bias cross-only power."
        )


class CampaignNoise:
    """The noise of a coadd as the splits of a campaign's first skies show it, before any filter weights the pixels."""

    def __init__(self, chain: Chain, numbers: IntArray) -> None:
        self._chain, self._used = chain, chain.fixed.plan.multipoles
        self._numbers = numbers[: np.clip(_MODES // self._used.lmax**2, 1, _MOST_SKIES)].tolist()

    @property
    def spectra(self) -> FloatArray:
        """TT, EE, BB and TE, (spectrum, l)."""
        return self._measured[0]

    def ratio_of(self, splits: ComplexArray) -> NoiseRatio:
        """The noise of these observed splits over the campaign's. It is 1 in a field that has none."""
        fixed, used = self._chain.fixed, self._used
        lmin = min(used.lmin_t, used.lmin_p, used.lmin_b)
        inner = np.round(_FIRST_EDGE * np.sqrt(2) ** np.arange(16)).astype(int)
        edges = np.array([lmin, *inner[(inner > 1.2 * lmin) & (inner < used.lmax / 1.2)], used.lmax + 1])
        theirs, ours = noise_of_mean(splits, _power), self._measured[1]
        modes = (2 * np.arange(used.lmax + 1) + 1.0) * (theirs * ours > 0)
        weights = modes * inverse(theirs + ours)
        of_theirs, of_ours, count = (
            np.add.reduceat(x, edges[:-1], axis=-1) for x in (weights * theirs, weights * ours, modes)
        )
        count *= (len(splits) - 1) * fixed.mask_moment(2) ** 2 / fixed.mask_moment(4)
        error = np.sqrt(2 * (1 + 1 / len(self._numbers)) * inverse(count))
        ratio, rows = np.where(count > 0, of_theirs * inverse(of_ours), 1), fixed.channels.fields
        return NoiseRatio(ratio[rows], error[rows], edges)

    @cached_property
    def _measured(self) -> tuple[FloatArray, FloatArray]:
        """The four spectra, and the power of each field. Both are 0 if the store has outlived its files of noise."""
        try:
            skies = [each.offsets for each in self._chain.split_offsets(self._numbers, observed=True)]
        except InputError as error:
            log.info("The splits' noise is not compared with the campaign's. %s", error)
            return np.zeros((len(CMB_SPECTRA), self._used.lmax + 1)), np.zeros(self._used.lmax + 1)
        spectra = np.mean([noise_of_mean(splits, cmb_spectra) for splits in skies], axis=0)
        return spectra, np.mean([noise_of_mean(splits, _power) for splits in skies], axis=0)


def _power(sky: ComplexArray) -> FloatArray:
    return pair_spectra(sky, sky)
