"""The spectra, noise and footprint that a campaign's settings name."""

import hashlib
import logging
import math
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import cast

import numpy as np
import xarray as xr

from lenssim.arrays import FloatArray, resized
from lenssim.campaign.combination import combined_channels, on_common_mask
from lenssim.campaign.instrument import Instrument
from lenssim.campaign.plan import Plan
from lenssim.campaign.plan_parts import SKY_MARGIN
from lenssim.campaign.settings import Campaign
from lenssim.errors import InputError
from lenssim.files.curves import read_foreground, read_profile
from lenssim.files.sources import DepthSource
from lenssim.files.spectra import load_potential, load_spectra
from lenssim.sky.sources import MAX_CONTRAST, PointSources
from lenssim.theory.channels import Channels
from lenssim.theory.expected import first_order_spectra
from lenssim.theory.instrument import Footprint, of_each_field
from lenssim.theory.iterated import noise_of_map, with_all_of_phi, with_noise_of_map
from lenssim.theory.noise import noise_dataset
from lenssim.theory.spectra import CMB_SPECTRA, E, Kind, Spectra, T, cmb_rows, from_rows
from lenssim.theory.weights import Estimators

log = logging.getLogger(__name__)


def assumed_spectra(campaign: Campaign) -> tuple[Spectra, Spectra]:
    """The spectra that a campaign's estimators assume, as `Reconstructor` takes them.

    They are those of the campaign's own skies, which are lensed to first order by default. For the real sky use
    `forecast`.

    Parameters
    ----------
    campaign : Campaign
        The settings.

    Returns
    -------
    response : Spectra
        The spectra in the estimators' weights, in µK².
    total : Spectra
        Those of the observed sky, with its beam-deconvolved noise.

    Examples
    --------
    >>> campaign = lenssim.Campaign(reconstruction={"lmax": 64})
    >>> response, total = lenssim.assumed_spectra(campaign)
    >>> bool(total.bb[50] > response.bb[50])
    True
    """
    inputs = Inputs(Plan(campaign))
    return inputs.response, inputs.total


def real_sky(campaign: Campaign) -> "Inputs":
    """The inputs for forecasts and for users' maps, where the sky is truly lensed and nothing is simulated."""
    return Inputs(Plan(campaign.with_settings({"sky.lensing": "exact"})), simulated=False)


class Inputs:
    """Reads each file of a plan when it is first needed, and keeps a digest of its numbers by setting."""

    def __init__(self, plan: Plan, *, simulated: bool = True) -> None:
        self.plan, self.campaign, self.simulated, self.lmax = plan, plan.campaign, simulated, plan.multipoles.lmax
        self.band = plan.sky.lmax_observed if simulated else self.lmax
        self._lmin = min(plan.multipoles.lmin_t, plan.multipoles.lmin_p, plan.multipoles.lmin_b)
        self.digests: dict[str, str] = {}

    @cached_property
    def unlensed(self) -> Spectra:
        """The unlensed spectra, up to the band limits of the simulated sky."""
        if not self.simulated:
            return self._spectra("unlensed")
        lmax, lmax_phi = self.plan.sky.lmax, self.plan.sky.lmax_phi
        need = f" for the sky (by default, reconstruction.lmax {self.lmax} plus a margin of up to {SKY_MARGIN})"
        if lmax != self.lmax + min(SKY_MARGIN, self.lmax) or lmax_phi > max(lmax, self.plan.multipoles.lmax_phi):
            need = f" for the sky (sky.lmax = {lmax} and sky.lmax_phi = {lmax_phi})"
        spectra = load_spectra(
            self.campaign.spectra.unlensed,
            role="unlensed",
            lmax=lmax,
            lmax_phi=lmax_phi,
            need=need,
            remedy="set sky.lmax and sky.lmax_phi to {end}, with reconstruction.lmax no higher",
        )
        rows, pp = cmb_rows(spectra.up_to(lmax)), spectra.up_to(lmax_phi).pp
        self.recorded("spectra.unlensed", np.append(rows, pp))
        return from_rows(rows, pp)

    @cached_property
    def lensed(self) -> Spectra:
        return self._spectra("lensed")

    @cached_property
    def response(self) -> Spectra:
        """The spectra in the weights. Lensing B modes are not lensed in turn, so lensed ones lose their BB here."""
        kind = self.plan.estimator.response
        if kind == "unlensed":
            response = self.unlensed.up_to(self.lmax)
        else:
            response = (self.lensed if kind == "lensed" else self._spectra(kind)).up_to(self.lmax).replace(bb=None)
        if self.plan.estimator.bb and not response.bb.any():
            raise InputError(
                f"reconstruction.bb needs unlensed B modes, and the {kind} response has none. "
                'Give unlensed spectra with tensor modes, and reconstruction.response = "unlensed".'
            )
        return response

    @cached_property
    def potential(self) -> FloatArray:
        """C_L of φ for a forecast, as far as it is known: from the lensed table, unless an unlensed one is named."""
        spectra, needed = self.campaign.spectra, self.plan.multipoles.lmax_phi
        sources = [(spectra.lensed, "lensed"), (spectra.unlensed, "unlensed")]
        if "unlensed" in spectra.model_fields_set:
            sources.reverse()
        for source, role in sources:
            if source and (pp := load_potential(source, cast(Kind, role), needed, self._lmin)).any():
                return pp
        log.info("No table has a PP column, so the signal is left out")
        return np.zeros(needed + 1)

    @cached_property
    def footprint(self) -> Footprint:
        """The combined map's footprint. Channels with their own depth count by their shares of its noise."""
        if (patterns := self.channel_patterns) is None:
            return self._common_footprint
        used = self.plan.multipoles
        shares = self.channels.shares[:, T, used.lmin_t : used.lmax_t + 1].mean(axis=-1)
        pattern = np.sqrt(np.average(patterns**2, axis=0, weights=shares)).astype(np.float32)
        return replace(next(iter(self._own_footprints.values())), pattern=pattern, level=None)

    @cached_property
    def channel_patterns(self) -> FloatArray | None:
        """The pattern of each channel's noise, (channel, pixel), if any has a depth map of its own."""
        return np.array([x.pattern for x in self._own_footprints.values()]) if self._own_footprints else None

    @cached_property
    def channels(self) -> Channels:
        """The survey's channels with their weights; or its one map, as a single channel."""
        experiment, uneven = self.campaign.experiment, self.plan.survey.uneven
        if not self.campaign.channels:
            noise = self._instrument.noise(self._common_footprint.level, uneven=uneven)
            return Channels.of_one_map(self._instrument.beams, noise)
        beams, noises = [], []
        for name, channel in self.campaign.channels.items():
            instrument = Instrument(channel.within(experiment), self.band, self.recorded, name, channel.own)
            footprint = self._own_footprints[name] if self._own_footprints else self._common_footprint
            beams.append(instrument.beams)
            noises.append(instrument.noise(footprint.level, uneven=uneven))
        foregrounds = self.campaign.foregrounds or {}
        power = np.zeros((len(foregrounds), len(CMB_SPECTRA), self.band + 1))
        for rows, (name, foreground) in zip(power, foregrounds.items(), strict=True):
            setting = f"foregrounds.{name}.power"
            rows[:] = self.recorded(setting, cmb_rows(read_foreground(foreground.power, self.band, setting)))
        return combined_channels(self.plan, np.array(beams), np.array(noises), power)

    @cached_property
    def beam(self) -> FloatArray:
        return self.channels.common_beams[T] if self.campaign.channels else self._instrument.beam

    @cached_property
    def beam_p(self) -> FloatArray | None:
        """The beam of Q and U, if it differs from that of T."""
        if not self.campaign.channels:
            return self._instrument.beam_p
        beam = self.channels.common_beams[E]
        return None if np.array_equal(beam, self.beam) else beam

    @property
    def beams(self) -> FloatArray:
        """The beam of each field, (T E B, l)."""
        return of_each_field(self.beam, self.beam_p)

    @cached_property
    def kept_orders(self) -> FloatArray | None:
        """1 for each m that a Fourier cut keeps, and 0 for the others."""
        if (cut := self.campaign.experiment.fourier_cut) is None:
            return None
        first = cut.m or 0
        if cut.kx:
            if self.footprint.mean_cosine is None:
                raise InputError(
                    "experiment.fourier_cut.kx depends on a CAR map's extent, but experiment.mask is no CAR map. Give "
                    "the mask on the map's own CAR pixels, or give the cut as fourier_cut.m."
                )
            first = math.ceil(cut.kx * self.footprint.mean_cosine)
            log.info("On the mask's rows, |k_x| < %g is |m| < %d", cut.kx, first)
        if max(first, cut.ky or 0) >= self.lmax:
            raise InputError(f"experiment.fourier_cut removes every mode up to lmax = {self.lmax}. Cut fewer.")
        return (np.arange(self.lmax + 1) >= first).astype(float)

    @cached_property
    def transfer(self) -> FloatArray | None:
        """The factor on each coefficient, (T E B, nalm), if there is a transfer function."""
        if (source := self.campaign.experiment.transfer) is None:
            return None
        from lenssim.files.transfer import read_transfer  # astropy is slow to import

        return self.recorded("experiment.transfer", read_transfer(Path(source.file), self.lmax))

    @cached_property
    def noise(self) -> Spectra:
        """The noise spectra, beam-deconvolved and averaged over the footprint."""
        tt, ee, bb = self.channels.cl_noise
        return Spectra(tt=tt, ee=ee, bb=bb)

    @cached_property
    def foreground(self) -> Spectra:
        source = self.campaign.experiment.foreground
        if source is None:
            return Spectra(tt=np.zeros(self.band + 1))
        foreground = read_foreground(source, self.band)
        self.recorded("experiment.foreground", cmb_rows(foreground))
        return foreground

    @cached_property
    def total(self) -> Spectra:
        """The spectra in the filters. First order adds power and takes none away, so it has spectra of its own."""
        plan = self.plan
        if plan.sky.exact:
            signal = self.lensed.up_to(self.lmax).replace(pp=None)
        else:
            signal = from_rows(first_order_spectra(self.unlensed, plan.sky.lmax, plan.sky.lmax_phi, self.lmax))
        total = signal + self.foreground + from_rows(self.channels.cl_foreground) + self.noise
        return total + self._sources(plan.sky.sources) if plan.sky.sources else total

    @cached_property
    def profile(self) -> FloatArray | None:
        if (source := self.campaign.reconstruction.profile) is None:
            return None
        used = self.plan.multipoles
        profile = resized(read_profile(source, used.lmin_t, used.lmax_t), self.lmax)
        return self.recorded("the profile in reconstruction.harden", profile)

    @cached_property
    def products(self) -> Estimators:
        return self.plan.products(self.response, self.total, self.profile, self.channels.to_plain)

    def theory(self) -> xr.Dataset:
        theory = noise_dataset(
            self.products, self.response, self.total, self.plan.multipoles, curl=self.plan.estimator.curl
        )
        return with_noise_of_map(theory, self._noise_of_map()) if self.plan.estimator.iterate else theory

    def _noise_of_map(self) -> FloatArray:
        sky, used = self.plan.sky, self.plan.multipoles
        unlensed = from_rows(cmb_rows(self.unlensed.up_to(sky.lmax)), resized(self.unlensed.pp, sky.lmax_phi))
        rest = self.foreground + from_rows(self.channels.cl_foreground) + self.noise
        rest = rest + self._sources(sky.sources) if sky.sources else rest
        if not unlensed.pp.any():
            raise InputError("MAP takes the spectrum of the potential as its prior. Give spectra with a PP column.")
        if not (cmb_rows(rest)[T if self.plan.estimator.iterate == "GMV" else E : 3, 2:] > 0).all():
            raise InputError("MAP weights a sky by its inverse noise, and a field has none. Give the experiment some.")
        return noise_of_map(unlensed, rest, with_all_of_phi(used, sky.lmax_phi), self.plan.estimator.iterate)

    @cached_property
    def _instrument(self) -> Instrument:
        return Instrument(self.campaign.experiment, self.band, self.recorded)

    @cached_property
    def _common_footprint(self) -> Footprint:
        """The footprint with the depth map of [experiment]."""
        return self._footprint(self.campaign.experiment.depth, "experiment.depth")

    @cached_property
    def _own_footprints(self) -> dict[str, Footprint]:
        """The footprint of each channel if any has a depth map of its own, and otherwise none."""
        channels = self.campaign.channels or {}
        own = {name: self._footprint(x.depth, f"channels.{name}.depth") for name, x in channels.items() if x.depth}
        return on_common_mask({name: own.get(name) or self._common_footprint for name in channels}) if own else {}

    def _footprint(self, depth: DepthSource | None, of_depth: str) -> Footprint:
        """The footprint with this depth map, which the setting `of_depth` names."""
        if not self.plan.survey.has_footprint:
            return Footprint()
        from lenssim.files.footprint import read_footprint  # healpy is slow to import

        given = self.campaign.experiment
        try:
            footprint = read_footprint(given.mask, depth, given.mask_p, given.holes)
        except InputError as error:
            raise InputError(str(error).replace("experiment.depth", of_depth)) from None
        for setting, values in footprint.originals.items():
            self.recorded(of_depth if setting == "experiment.depth" else setting, values)
        footprint.originals.clear()
        return footprint

    def _sources(self, sources: PointSources) -> Spectra:
        pp = self.unlensed.pp[: self.plan.sky.lmax_phi + 1] if self.simulated else self.potential
        if self.simulated and (contrast := sources.rms_contrast(pp)) > MAX_CONTRAST:
            raise InputError(
                f"experiment.sources.bias = {sources.bias:g} gives the sources' density an rms contrast of "
                f"{contrast:.2f}, so it would often be negative. Lower it below "
                f"{sources.bias * MAX_CONTRAST / contrast:.3g}, or lower sky.lmax_phi."
            )
        return Spectra(tt=sources.spectrum(pp, self.lmax))

    def _spectra(self, kind: Kind) -> Spectra:
        source = self.campaign.spectra.source(kind)
        if source is None:
            why = "The real sky is lensed, so this needs" if kind == "lensed" else "reconstruction.response needs"
            raise InputError(
                f"{why} {kind} spectra, which {self.campaign.spectra.unlensed.file} does not bring. "
                f"Name a table of them in spectra.{kind}."
            )
        spectra = load_spectra(source, role=kind, lmax=self.lmax, lmin=self._lmin, need=" for reconstruction.lmax")
        self.recorded(f"spectra.{kind}", cmb_rows(spectra.up_to(self.lmax)))
        return spectra

    def recorded(self, setting: str, values: FloatArray) -> FloatArray:
        """`values` unchanged, once their digest is kept under the setting's name.

        It is taken in single precision, so that the last bit of a conversion does not count.
        """
        self.digests[setting] = hashlib.sha256((values + 0.0).astype("<f4").tobytes()).hexdigest()[:32]
        return values
