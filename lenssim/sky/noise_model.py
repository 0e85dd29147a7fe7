"""A survey's covariance in the two parts that an optimal filter can invert: isotropic, and white in each pixel."""

from dataclasses import dataclass

import numpy as np

from lenssim.arrays import FloatArray, inverse
from lenssim.errors import InputError
from lenssim.theory.spectra import B, E, Spectra, T, from_rows

_PATCHES = 8


@dataclass(frozen=True)
class NoiseModel:
    """Everything is convolved with the beam. `white` and `floor` are powers of T, E and B.

    The noise is `white`, scaled in each pixel by the depth map, plus an isotropic `excess`. The filter takes the sky
    as `isotropic`, and the pixels' noise as higher by `floor`. That changes nothing up to the band limit. Beyond it,
    it allows for a real sky's power, without which the filter would fit that through the mask's edges, and slowly.
    """

    white: FloatArray
    excess: Spectra
    floor: FloatArray
    isotropic: Spectra

    @classmethod
    def of(cls, signal: FloatArray, noise: FloatArray, beams: FloatArray) -> "NoiseModel":
        """From beam-deconvolved TT, EE, BB and TE, and `beams` (l) or (T E B, l).

        Unobserved multipoles take their neighbours' noise.
        """
        ell, curves = np.arange(beams.shape[-1]), np.zeros(noise.shape)
        beams = np.broadcast_to(beams, (3, len(ell)))
        for curve, given, beam in zip(curves, noise, beams, strict=False):
            if not (known := np.isfinite(given) & (ell >= 2)).any():
                raise InputError('A field is observed at no l, which filter = "optimal" cannot model. Use "diagonal".')
            curve[:] = np.interp(ell, ell[known], given[known] * beam[known] ** 2)
        white = _for_fields(curves[:3].min(axis=1))
        excess = (curves - np.append(white, 0)[:, None]) * (ell >= 2)
        excess[:3] *= excess[:3] > 1e-6 * white[:, None]  # a white curve has none, whatever its rounding
        rows = signal * beams[[T, E, B, T]] * beams[[T, E, B, E]] + excess
        free = 1 - np.abs(rows[3]) * np.sqrt(inverse(rows[0] * rows[1]))  # so that TE stays a possible correlation
        floor = 0.9 * _for_fields((rows[:3] * [free, free, np.ones(len(ell))])[:, 2:].min(axis=1).clip(0))
        if not (white + floor).all():
            raise InputError('filter = "optimal" needs noise in both T and P. Raise experiment.noise_t and noise_p.')
        return cls(white, from_rows(excess), floor, from_rows((rows - np.append(floor, 0)[:, None]) * (ell >= 2)))

    def relative_weight(self, variance: float) -> FloatArray:
        """The filter, (T E B, l), where the noise has this variance over its mean, over the filter at the mean."""
        sky = np.array([self.isotropic.tt, self.isotropic.ee, self.isotropic.bb]) + self.floor[:, None]
        return np.asarray((sky + self.white[:, None]) * inverse(sky + variance * self.white[:, None]))


def noise_variances(mask: FloatArray | None, pattern: FloatArray | None, nside: int) -> FloatArray:
    """Each pixel's variance over the mean, and NaN where it is masked."""
    from lenssim.sphere.healpix import at_centres  # healpy is slow to import

    variances = np.ones(12 * nside**2, np.float32) if pattern is None else at_centres(pattern, nside) ** 2
    if mask is not None:
        variances[at_centres(mask, nside) == 0] = np.nan
    return variances


def patches(variances: FloatArray) -> tuple[FloatArray, list[float]]:
    """The fractions of the sphere and the variances of a few areas of nearly even noise."""
    seen = np.sort(variances[~np.isnan(variances)])
    if not len(seen):
        return np.zeros(0), []
    parts = np.array_split(seen, 1 if seen[0] == seen[-1] else min(_PATCHES, len(seen)))
    return np.array([len(part) for part in parts]) / len(variances), [float(part.mean(dtype=float)) for part in parts]


def _for_fields(least: FloatArray) -> FloatArray:
    """Noise that is white in Q and U is the same in E and B."""
    return np.array([least[0], least[1:].min(), least[1:].min()])
