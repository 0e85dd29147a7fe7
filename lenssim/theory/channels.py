"""Several maps of one sky, and their harmonic internal linear combination (ILC) with weights from theory."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from lenssim.arrays import BoolArray, FloatArray, inverse
from lenssim.theory.instrument import usable_beam
from lenssim.theory.spectra import CMB_SPECTRA, B, E, T

# A sky's rows are T, E and B. For TT_CLEANED a fourth follows: T of the plain ILC, less T of the deprojected one.
TO_PLAIN = 3
FIELD_OF_ROW = [T, E, B, T]

# Noise of zero stands for this share of the foregrounds' power, which keeps the weights defined.
_LEAST_NOISE = 1e-14
# Weights that miss a constraint by more have no solution.
_MOST_MISSED = 1e-8


def ilc_weights(noise: FloatArray, power: FloatArray, factors: FloatArray, deprojected: FloatArray) -> FloatArray:
    """The weights, (channel, l), that keep the CMB, remove some laws, and leave the least power; 0 where none can.

    `noise` is beam-deconvolved, (channel, l). The foregrounds have `power`, (foreground, l), and `factors`,
    (foreground, channel). With C the covariance of both, and Λ the columns of ones and of `deprojected`,
    (law, channel), v = C⁻¹ Λ (Λᵀ C⁻¹ Λ)⁻¹ (1, 0, …)ᵀ.
    """
    count, size = noise.shape
    laws = np.vstack([np.ones(count), deprojected])
    floor = _LEAST_NOISE * (factors.T**2 @ power) + 1e-40
    scale = np.sqrt(inverse(np.maximum(noise, floor))).T  # 0 for a channel that does not observe this l
    # C = Rᵀ R in units of each channel's noise. C itself would lose the digits of noise under a bright foreground.
    foregrounds = np.sqrt(power.T)[:, :, None] * factors * scale[:, None]
    root = np.linalg.qr(np.concatenate([np.tile(np.eye(count), (size, 1, 1)), foregrounds], axis=1)).R
    constraints = np.linalg.solve(root.mT, scale[:, :, None] * laws.T).mT
    weights = scale * np.linalg.solve(root, np.linalg.pinv(constraints, rtol=1e-13)[:, :, :1])[:, :, 0]
    is_met = np.abs(weights @ laws.T - np.eye(len(laws))[0]).max(axis=1) < _MOST_MISSED
    return np.asarray(np.divide(weights.T, weights.sum(axis=1), out=np.zeros(noise.shape), where=is_met))


@dataclass(frozen=True)
class Channels:
    """A survey's channels, and one weighted sum of their beam-deconvolved maps. One map is a single channel.

    `beams` and the beam-deconvolved `noise` are (channel, T E B, l). The foregrounds have `power`,
    (foreground, spectrum, l), times the square of `factors`, (foreground, channel). `weights` is (channel, row, l), and
    0 where the sum observes nothing. They add up to 1, or to 0 if the sum `is_null`.
    """

    names: tuple[str, ...]
    beams: FloatArray
    noise: FloatArray
    power: FloatArray
    factors: FloatArray
    weights: FloatArray
    is_null: bool = False

    @classmethod
    def of_one_map(cls, beams: FloatArray, noise: FloatArray) -> "Channels":
        """The single channel with these beams and this noise, each (T E B, l)."""
        no_power = np.zeros((0, len(CMB_SPECTRA), beams.shape[-1]))
        return cls(("",), beams[None], noise[None], no_power, np.zeros((0, 1)), np.isfinite(noise)[None] * 1.0)

    def alone(self, channel: int) -> "Channels":
        """One channel's own T, E and B, at the l that this sum observes."""
        weights = np.zeros(self.noise.shape)
        weights[channel] = self.is_observed
        return replace(self, weights=weights, is_null=False)

    def null(self, weights: FloatArray) -> "Channels":
        """The sum with one weight for each channel, at the l that all of its channels and this sum observe."""
        observed = self.is_observed & np.isfinite(self.noise[weights != 0]).all(axis=0)
        rows = np.zeros(self.weights.shape)
        rows[:, :TO_PLAIN] = weights[:, None, None] * observed
        return replace(self, weights=rows, is_null=True)

    @property
    def noiseless(self) -> "Channels":
        """This sum without its noise, as products of different splits see it."""
        return replace(self, noise=np.zeros(self.noise.shape))

    @property
    def used(self) -> list[int]:
        """The numbers of the channels that have any weight."""
        return [int(channel) for channel in np.flatnonzero(self.weights.any(axis=(1, 2)))]

    @property
    def fields(self) -> list[int]:
        """Which of T, E and B each row of the sum is made from."""
        return FIELD_OF_ROW[: self.weights.shape[1]]

    @property
    def is_observed(self) -> BoolArray:
        """Whether the sum observes each multipole, (T E B, l)."""
        return np.asarray(self.weights[:, :TO_PLAIN].any(axis=0))

    @cached_property
    def drawn_noise(self) -> FloatArray:
        """Each channel's noise, (channel, T E B, l), with 0 where it or the sum observes nothing."""
        return np.asarray(np.nan_to_num(self.noise, posinf=0) * self.is_observed)

    @property
    def residuals(self) -> FloatArray:
        """The factor with which each foreground is left in the sum, (foreground, row, l)."""
        return np.asarray(np.einsum("kc,crl->krl", self.factors, self.weights))

    @property
    def cl_noise(self) -> FloatArray:
        """The sum's noise, (T E B, l), which is infinite where it observes nothing."""
        return np.where(self.is_observed, self._noise_of_each.sum(axis=0), np.inf)

    @property
    def cl_foreground(self) -> FloatArray:
        """TT, EE, BB and TE of the foregrounds that are left in the sum."""
        first, second = map(list, zip(*CMB_SPECTRA.values(), strict=True))
        return np.asarray((self.residuals[:, first] * self.residuals[:, second] * self.power).sum(axis=0))

    @property
    def to_plain(self) -> FloatArray | None:
        """The spectra, (row, l), of a sky's fourth row with T, E, B and itself; None if there is no such row."""
        if len(self.fields) == TO_PLAIN:
            return None
        left, (tt, _, _, te) = self.residuals, self.power.swapaxes(0, 1)
        spectra = (left[:, TO_PLAIN, None] * left * np.stack([tt, te, 0 * tt, tt], axis=1)).sum(axis=0)
        for row in (T, TO_PLAIN):
            spectra[row] += (self.weights[:, TO_PLAIN] * self.weights[:, row] * self.drawn_noise[:, T]).sum(axis=0)
        return np.asarray(spectra)

    @property
    def shares(self) -> FloatArray:
        """Each channel's share of the sum's noise power, (channel, T E B, l). With no noise, those in use are equal."""
        equal = np.isin(np.arange(len(self.names)), self.used)[:, None, None] * (usable_beam(self.beams) > 0)
        parts = np.where(self._noise_of_each.any(axis=0), self._noise_of_each, equal)
        return np.asarray(parts * inverse(parts.sum(axis=0)))

    @property
    def common_beams(self) -> FloatArray:
        """The beam that the sum is given, for T and for polarization, (2, l).

        Its logarithmic slope is the mean of the channels', by their shares of the noise. With it, white noise stays
        white in an ILC of noise alone, and masking the sum equals masking each channel, to first order in the beams.
        """
        if len(self.used) == 1:
            return np.asarray(self.beams[self.used[0], :B])
        beams, ell = usable_beam(self.beams[self.used, :B]), np.arange(self.beams.shape[-1])
        logarithms = np.zeros(beams.shape)
        for place in np.ndindex(beams.shape[:2]):
            if (known := beams[place] > 0).any():
                logarithms[place] = np.interp(ell, ell[known], np.log(beams[place][known]))
        slopes = (self.shares[self.used, :B] * np.diff(logarithms, prepend=0)).sum(axis=0)
        return np.asarray(np.exp(slopes.cumsum(axis=-1)) * beams.any(axis=0))

    @cached_property
    def map_weights(self) -> FloatArray:
        """`weights`, continued to the unobserved multipoles of an ILC, from which a mask still brings the CMB in."""
        weights = self.weights.copy()
        if not self.is_null:
            weights[:, :TO_PLAIN] += self.shares * ~self.is_observed
        return weights

    def beam_matching(self, common: FloatArray) -> FloatArray:
        """The factors, (channel, row, l), that turn maps with their own beams into the sum with the beams `common`."""
        return np.asarray(self.map_weights * (common * inverse(usable_beam(self.beams)))[:, self.fields])

    @property
    def _noise_of_each(self) -> FloatArray:
        return np.asarray(self.weights[:, :TO_PLAIN] ** 2 * self.drawn_noise)
