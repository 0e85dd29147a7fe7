"""The tables and maps that a campaign's contaminants name."""

import logging
from pathlib import Path

import numpy as np

from lenssim.add_ons.contaminants import map_files
from lenssim.add_ons.contaminants.foregrounds import excess_power, point_sources
from lenssim.add_ons.contaminants.settings import MOST_FRACTION, Contaminant, FieldSource, ForegroundMap, Leakage
from lenssim.add_ons.contaminants.variables import ContaminantInputs
from lenssim.arrays import COMPLEX, ComplexArray, FloatArray
from lenssim.campaign.channel_settings import law_factors
from lenssim.campaign.inputs import Inputs
from lenssim.errors import InputError
from lenssim.files.binned import unbinned
from lenssim.files.columns import Wanted, consecutive_rows, curve_column, multipole_index
from lenssim.files.curves import curve_table
from lenssim.files.fits import common_frame
from lenssim.files.lensing import read_lensing
from lenssim.sky.sources import MAX_CONTRAST
from lenssim.sphere.alm import pair_spectra, per_mode, resize_alm
from lenssim.sphere.healpix import multiplied
from lenssim.theory.quantities import power_factor
from lenssim.theory.spectra import T

log = logging.getLogger("lenssim.files.contaminants")

# A simulation's κ may have this many times the campaign's power, or as many times less.
_MOST_KAPPA_RATIO = 4.0


class ContaminantReader:
    """Reads one contaminant's files, and adds their digests to those of `inputs`."""

    def __init__(self, inputs: Inputs, name: str, settings: Contaminant) -> None:
        self._inputs, self._plan, self._settings, self._section = inputs, inputs.plan, settings, f"contaminants.{name}"
        self._dtype = COMPLEX[self._plan.sky.precision]

    def read(self) -> ContaminantInputs:
        given, factors = self._settings, self._factors()
        if given.foreground:
            foreground = self._foreground(given.foreground)
            excess = self._excess(pair_spectra(foreground, foreground), factors, is_measured=True)
            potential = self._potential(given.foreground)
            return ContaminantInputs(factors, foreground=foreground, potential=potential, excess=excess)
        if given.sources:
            return ContaminantInputs(factors, excess=self._excess(self._source_power(), factors, is_measured=False))
        return ContaminantInputs(
            factors,
            curves=self._curves(factors),
            gain=self._pattern("gain_map", map_files.GAIN, 1.0),
            angle=self._pattern("angle_map", map_files.ANGLE, np.pi / 180),
            pointing=self._pointing(),
        )

    def _factors(self) -> FloatArray:
        """The contaminant's amplitude in each channel."""
        given, channels = self._settings, self._plan.campaign.channels or {}
        factors = np.array([float(given.channel in (None, name)) for name in self._inputs.channels.names])
        if given.emission and given.emission.law is not None:
            factors *= law_factors(given.emission.law, channels)
            if given.foreground:  # the options of a file count only through digests
                self._inputs.recorded(f"{self._section}.foreground.law", factors)
        return factors

    def _curves(self, factors: FloatArray) -> FloatArray:
        """Any table of δb/b, and the leakage into E and into B, (3, l)."""
        beam, leakage = self._settings.beam_error, self._settings.leakage or Leakage()
        if isinstance(beam, float) and beam and np.all(self._inputs.channels.beams[factors != 0] == 1):
            raise InputError(
                f"{self._section}.beam_error changes the width of the beam, and the survey has none. Give "
                "experiment.beam_fwhm, or a table of δb/b."
            )
        return np.array(
            [
                self._curve("beam_error", beam if isinstance(beam, FieldSource) else 0.0, "δb/b"),
                self._curve("leakage.e", leakage.e, "the leakage"),
                self._curve("leakage.b", leakage.b, "the leakage"),
            ]
        )

    def _curve(self, key: str, given: float | FieldSource, quantity: str) -> FloatArray:
        """A number, or a table that covers the multipoles used and is held constant beyond them, at every l."""
        band, used, setting = self._inputs.band, self._plan.multipoles, f"{self._section}.{key}"
        if not isinstance(given, FieldSource):
            return np.full(band + 1, given)
        wanted = Wanted(setting, f"{quantity} as a fraction")
        table = curve_table(given.file, wanted)
        column, multipoles = curve_column(table, given.column, wanted), multipole_index(table)
        table = unbinned(table, multipoles, band)
        rows = consecutive_rows(table, table.values[:, multipoles], band)
        lmin = min(used.lmin_t, used.lmin_p, used.lmin_b)
        if rows.ell[0] > lmin or rows.last < used.lmax:
            raise InputError(
                f"{table.name} gives {quantity} for l = {rows.ell[0]} to {rows.last}, but the sky is used from {lmin} "
                f"to {used.lmax}. Give a longer table."
            )
        values = rows.finite(column, quantity)
        is_sane = (abs(values) <= MOST_FRACTION) | (rows.ell > used.lmax)
        rows.require(is_sane, values, quantity, f"{setting} takes a fraction within ±{MOST_FRACTION}, with 0 for none.")
        log.info("Read %s: column %d as %s", table.name, column + 1, wanted.quantity)
        return self._inputs.recorded(setting, np.interp(np.arange(band + 1), rows.ell, values))

    def _pattern(self, key: str, kind: map_files.MapKind, factor: float) -> ComplexArray | None:
        if (source := getattr(self._settings, key)) is None:
            return None
        pattern = map_files.read_scalar_map(source, f"{self._section}.{key}", kind, self._either_mask())
        self._record(key, pattern)
        return (factor * map_files.pattern_alm(pattern, self._plan.sky.lmax)).astype(self._dtype)

    def _pointing(self) -> ComplexArray | None:
        if (source := self._settings.pointing_map) is None:
            return None
        offsets = map_files.read_pointing(source, f"{self._section}.pointing_map", self._either_mask())
        self._record("pointing_map", offsets)
        return map_files.pointing_alm(offsets, self._plan.sky.lmax).astype(self._dtype)

    def _either_mask(self) -> FloatArray | None:
        """A mask that keeps whatever that of T or that of Q and U keeps; None if either keeps all."""
        mask_t, mask_p = self._inputs.footprint.masks
        return None if mask_t is None or mask_p is None else 1 - multiplied(1 - mask_t, 1 - mask_p)

    def _record(self, key: str, maps: map_files.MapsOfFile) -> None:
        common_frame({f"{self._section}.{key}": maps.frame, "the survey": self._inputs.footprint.frame})
        self._inputs.recorded(f"{self._section}.{key}", maps.values)

    def _foreground(self, source: ForegroundMap) -> ComplexArray:
        """T of a foreground from l = 2. Its frame does not matter, since it has no place on the real sky."""
        setting, band, lmax = f"{self._section}.foreground", self._inputs.band, self._plan.multipoles.lmax_t
        found = map_files.read_scalar_map(source, setting, map_files.FOREGROUND, None, lmax)
        self._inputs.recorded(setting, found.values)
        values = found.values - np.average(found.values[0], weights=found.pixels.areas())  # the CIB's mean is large
        alm = resize_alm(found.pixels.to_alm(values, max(lmax, min(band, found.pixels.accurate_lmax)))[0], band)
        return np.asarray(alm * per_mode((np.arange(band + 1) >= 2) * 1.0, alm), self._dtype)

    def _potential(self, source: ForegroundMap) -> ComplexArray:
        """φ of a foreground's simulation. One with another size than the campaign's is refused."""
        setting, path, lmax = f"{self._section}.foreground.kappa", Path(source.kappa.file), self._plan.sky.lmax_phi
        needed = min(lmax, self._plan.multipoles.lmax_phi)
        phi, quantity = read_lensing(path, source.kappa, setting, "KAPPA", lmax, needed, whole_sky=True)
        weight = (2 * np.arange(needed + 1) + 1) * power_factor(np.arange(needed + 1), "convergence")
        found, expected = (weight @ x[: needed + 1] for x in (pair_spectra(phi, phi), self._inputs.unlensed.pp))
        if not expected / _MOST_KAPPA_RATIO <= found <= expected * _MOST_KAPPA_RATIO:
            raise InputError(
                f"Read as the {quantity}, {path} has {found / expected:.3g} times the campaign's lensing power. Give "
                f"the CMB's convergence in the foreground's simulation, or say what the file holds: {setting}.quantity."
            )
        self._inputs.recorded(setting, np.ascontiguousarray(phi, complex).view(float) / np.sqrt(expected))
        return phi.astype(self._dtype)

    def _source_power(self) -> FloatArray:
        assert self._settings.sources
        sources, pp = point_sources(self._settings.sources), self._inputs.unlensed.pp[: self._plan.sky.lmax_phi + 1]
        if (contrast := sources.rms_contrast(pp)) > MAX_CONTRAST:
            raise InputError(
                f"{self._section}.sources.bias = {sources.bias:g} gives the sources' density an rms contrast of "
                f"{contrast:.2f}, so it would often be negative. Lower it below "
                f"{sources.bias * MAX_CONTRAST / contrast:.3g}."
            )
        return sources.spectrum(pp, self._inputs.band)

    def _excess(self, power: FloatArray, factors: FloatArray, *, is_measured: bool) -> FloatArray:
        """The part of a foreground's power that the campaign's skies lack, in the channel where they lack most."""
        inputs, channels, sky = self._inputs, self._inputs.channels, self._plan.sky
        held = inputs.foreground.tt + channels.factors.T**2 @ channels.power[:, T]
        if sky.sources:
            held += sky.sources.spectrum(inputs.unlensed.pp[: sky.lmax_phi + 1], inputs.band)
        if not factors.any():
            return np.zeros_like(power)
        least = (held[factors != 0] / factors[factors != 0, None] ** 2).min(axis=0)
        return excess_power(power, least, is_measured=is_measured)
