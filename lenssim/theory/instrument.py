"""Beams, detector noise and footprints."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from lenssim.arrays import FloatArray, IntArray

ARCMIN = np.pi / 10800

# Beyond this a multipole carries no information, and its draws would overflow single precision.
MAX_NOISE = 1e20  # µK²
_LEAST_BEAM = 1e-15


class Preset(NamedTuple):
    noise_t: float  # µK·arcmin
    noise_p: float
    beam_fwhm: float  # arcmin


# docs/files.md gives the source of each.
PRESETS = {
    "okamoto-hu": Preset(1.0, 2**0.5, 4.0),
    "planck": Preset(33.0, 70.2, 7.22),
    "simons-observatory": Preset(10.0, 10 * 2**0.5, 1.4),
    "cmb-s4": Preset(2.0, 2 * 2**0.5, 1.4),
}


@dataclass(frozen=True)
class Footprint:
    """RING maps. `pattern` is the noise's rms over its mean, which is `level` µK·arcmin if the map gives one.

    `mask_p` is the mask of Q and U where that is another, and `holes` is nonzero in holes that are filled.
    `mean_cosine` is that of the latitude over a CAR mask's rows, which turns k_x into m, and
    `latitudes` are those of its southern and northern edges, in degrees.
    `originals` holds the files' own maps, by setting, and `frame` their coordinate system if they state it.
    """

    mask: FloatArray | None = None
    pattern: FloatArray | None = None
    level: float | None = None
    originals: dict[str, FloatArray] = field(default_factory=dict)
    frame: str | None = None
    mask_p: FloatArray | None = None
    holes: IntArray | None = None
    mean_cosine: float | None = None
    latitudes: tuple[float, float] | None = None

    @property
    def masks(self) -> tuple[FloatArray | None, FloatArray | None]:
        """The mask of T, and the mask of Q and U."""
        return self.mask, self.mask if self.mask_p is None else self.mask_p

    @property
    def is_masked(self) -> bool:
        return self.mask is not None or self.mask_p is not None

    @property
    def changes_maps(self) -> bool:
        return self.is_masked or self.holes is not None


def gaussian_beam(fwhm: float, lmax: int) -> FloatArray:
    """B_l = exp(−l(l+1) fwhm² / 16 ln 2), with `fwhm` in arcmin."""
    ell = np.arange(lmax + 1)
    return np.asarray(np.exp(-ell * (ell + 1) * (fwhm * ARCMIN) ** 2 / (16 * np.log(2))))


def of_each_field(beam: FloatArray, beam_p: FloatArray | None) -> FloatArray:
    """The beams, (T E B, l). Polarization has that of T, unless it has its own."""
    return np.array([beam, beam, beam] if beam_p is None else [beam, beam_p, beam_p])


def usable_beam(beam: FloatArray) -> FloatArray:
    """The beam, with 0 where it is too small to be undone."""
    return np.where(beam > _LEAST_BEAM, beam, 0.0)


def white_noise(depth: float, beam: FloatArray) -> FloatArray:
    """Beam-deconvolved noise N_l = depth² / B_l² in µK², for `depth` in µK·arcmin (Knox 1995).

    Where the beam has died away the noise is infinite, so those multipoles get no weight.
    """
    power = (depth * ARCMIN) ** 2
    is_observed = beam**2 > max(power / MAX_NOISE, _LEAST_BEAM**2)
    return np.asarray(np.divide(power, beam**2, out=np.full(len(beam), np.inf), where=is_observed))
