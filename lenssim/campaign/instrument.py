"""The beams and the noise that [experiment] or one channel names."""

import logging
from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from lenssim.arrays import FloatArray
from lenssim.campaign.sections import Experiment
from lenssim.files.curves import read_beam, read_noise
from lenssim.theory.instrument import gaussian_beam, of_each_field, usable_beam, white_noise

log = logging.getLogger("lenssim.campaign.inputs")


@dataclass(frozen=True)
class Instrument:
    """Reads the curves of `settings` up to l = `band`. A `channel` gives the keys `own`, and inherits the others.

    `recorded` keeps the digest of a file's numbers under its setting.
    """

    settings: Experiment
    band: int
    recorded: Callable[[str, FloatArray], FloatArray]
    channel: str = ""
    own: Collection[str] = ()

    @cached_property
    def beam(self) -> FloatArray:
        return self._beam("beam", self.settings.beam_fwhm)

    @cached_property
    def beam_p(self) -> FloatArray | None:
        """The beam of Q and U, if it differs from that of T."""
        fwhm = self.settings.beam_fwhm_p
        return None if self.settings.beam_p is None and fwhm is None else self._beam("beam_p", fwhm or 0.0)

    @property
    def beams(self) -> FloatArray:
        """The beam of each field, (T E B, l)."""
        return of_each_field(self.beam, self.beam_p)

    def noise(self, level: float | None, *, uneven: bool) -> FloatArray:
        """The beam-deconvolved noise, (T E B, l). `level` is the mean white noise, if a depth map sets it."""
        settings, of = self.settings, f" of {self.channel}" if self.channel else ""
        depth_t, depth_p = settings.noise_t, settings.noise_p
        if level is not None and ("depth" in self.own or "noise_t" not in self.own):
            depth_t, depth_p = level, level * (depth_p / depth_t if depth_t else 2**0.5)
            log.info("The depth map sets the mean white noise%s: %.3g µK·arcmin in T, %.3g in P", of, depth_t, depth_p)
        curves = []
        for name, depth, beam in zip(("tt", "ee", "bb"), (depth_t, depth_p, depth_p), self.beams, strict=True):
            if source := getattr(settings, f"noise_{name}"):
                setting = self._setting(f"noise_{name}")
                curve = self.recorded(setting, read_noise(source, name, self.band, setting))
            else:
                curve = white_noise(depth, beam)
                if settings.noise_tt or settings.noise_ee or settings.noise_bb:
                    log.info("%s%s has no noise file, and gets white noise of %.3g µK·arcmin", name.upper(), of, depth)
            curve[:2] = 0
            if uneven or self.channel:  # such a sky passes through the beam, and cannot be recovered where it is 0
                curve[2:][usable_beam(beam[2:]) == 0] = np.inf
            curves.append(curve)
        return np.array(curves)

    def _beam(self, key: str, fwhm: float) -> FloatArray:
        if (source := getattr(self.settings, key)) is None:
            return gaussian_beam(fwhm, self.band)
        return self.recorded(self._setting(key), read_beam(source, self.band, self._setting(key)))

    def _setting(self, key: str) -> str:
        return f"channels.{self.channel}.{key}" if key in self.own else f"experiment.{key}"
