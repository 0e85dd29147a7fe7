"""One analysis of a user's sky: its way through the campaign's chain, and its band powers."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property, partial
from pathlib import Path
from typing import NamedTuple

import numpy as np
import xarray as xr

from lenssim.analysis.agreement import check_splits
from lenssim.analysis.band_powers import BandSamples, debiased
from lenssim.analysis.bands import Edges
from lenssim.analysis.chi_squared import Amplitude, amplitude_in_usable_bands
from lenssim.analysis.given_maps import GivenSky, check_order, read_given
from lenssim.analysis.own_n0 import OwnN0
from lenssim.analysis.rdn0 import rdn0_of
from lenssim.analysis.split_noise import CampaignNoise, NoiseRatio
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.expected import assumed_cmb
from lenssim.errors import InputError
from lenssim.estimators.reconstructor import Estimates
from lenssim.estimators.splits import cross_only_power, noise_of_mean
from lenssim.files.sky import GivenMap, MapOptions, UserSky
from lenssim.simulation.chain import Chain
from lenssim.simulation.measurements import MeanField, cmb_spectra
from lenssim.simulation.memo import Memo
from lenssim.simulation.remade import Rows, stored_spectra
from lenssim.simulation.remade_splits import common_spectra, split_estimates
from lenssim.simulation.sky_files import check_borrowed_unit, read_for_campaign
from lenssim.simulation.stages import Filtered, Progress, Recorded, reporting
from lenssim.sphere.alm import pair_spectra
from lenssim.store.reading import missing_chunks
from lenssim.store.variants import BASELINE
from lenssim.theory.quantities import best_estimator
from lenssim.theory.weights import OF_TEMPERATURE

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MapRequest:
    """What a user asks for. With `splits` the band powers are cross-only, as is a null map given by its splits."""

    sky: GivenSky
    options: MapOptions = field(default_factory=MapOptions)
    edges: Edges = None
    rdn0_skies: int = 0
    splits: Sequence[GivenSky] = ()
    nulls: Mapping[str, GivenSky | Sequence[GivenSky]] = field(default_factory=dict)
    blind: bool = False
    likelihood: bool = False
    tracers: Mapping[str, Path] = field(default_factory=dict)

    @property
    def n0_in_words(self) -> str:
        """Which N0 is subtracted from the band powers."""
        n0 = "cross-only N0" if self.splits else "N0"
        return f"realization-dependent {n0} from {self.rdn0_skies} skies" if self.rdn0_skies else f"the campaign's {n0}"


class SplitMaps(NamedTuple):
    """A user's splits behind the filter; and as they were observed, their mean's noise spectra and its level."""

    filtered: Filtered
    noise: FloatArray
    noise_ratio: NoiseRatio


class _OwnPower(NamedTuple):
    """What is measured on a user's sky, or between its splits: the power of φ and of any curl, and the CMB spectra."""

    gradient: FloatArray
    curl: FloatArray | None
    spectra: FloatArray


class Analysis:
    """The baseline or a variant of a store. Making one refuses what it cannot give, so that no map is read in vain."""

    def __init__(self, name: str, dataset: xr.Dataset, bands: BandSamples, chain: Chain) -> None:
        self.name, self.dataset, self.bands, self.chain = name, dataset, bands, chain
        self.fixed, self.plan = self.chain.fixed, self.chain.fixed.plan
        if self.plan.measurement.mean_field_skies and missing_chunks(dataset, "mean_field"):
            raise InputError("The store's mean field is unfinished or damaged. Its `lenssim run` command completes it.")
        halves = dataset["mean_field"].values if self.plan.measurement.mean_field_skies else None
        self.mean_field = MeanField.of(halves, len(self.fixed.names))

    @property
    def stores_filtered_spectra(self) -> bool:
        """Whether cl_cmb is of the skies as the estimators took them, and not from before their filter."""
        return not self.plan.filter.optimal

    def read(self, given: GivenSky, options: MapOptions, like: UserSky | None = None, *, null: bool = False) -> UserSky:
        """The sky in one map, or the sum of its channels' maps.

        A split or a `null` map must have the fields of the sky that it is `like`. A null's size tells no unit.
        """
        fixed, check = self.fixed, None
        if like is None and self.name == BASELINE:
            common = assumed_cmb(fixed) + fixed.cl_foreground[:, : fixed.cl_total.shape[1]]
            check = partial(check_order, channels=fixed.channels, common=common[:3], sky_fraction=fixed.sky_fraction)
        read = partial(self._read_map, options=options, like=like, null=null)
        return read_given(given, read, fixed.channels, fixed.beams, check)

    def _read_map(self, path: GivenMap, options: MapOptions, like: UserSky | None, *, null: bool) -> UserSky:
        options = replace(options, keep_maps=self.chain.filter.nside is not None)
        sky = read_for_campaign(
            path, options, self.fixed, self.chain.steps_of_files, part_in=like.units if like and null else None
        )
        if like and like.polarized and not sky.polarized:
            raise InputError(f"{sky.name} has no polarization, and {like.name} has. Give maps with the same fields.")
        if like and null and not sky.states_units:
            check_borrowed_unit(sky, self.fixed, like.name, "Write its unit into its header.")
        return sky

    def filtered(self, skies: Sequence[UserSky]) -> Filtered:
        with reporting(_in_tenths(), len(skies)):
            return self.chain.filter(Recorded([sky] for sky in skies)).filtered

    @cached_property
    def noise(self) -> CampaignNoise:
        return CampaignNoise(self.chain, self.bands.numbers)

    def split_maps(self, splits: Sequence[UserSky]) -> "SplitMaps":
        processed = self.chain.filter(Recorded([split] for split in splits))
        noise, ratio = noise_of_mean(processed.observed, cmb_spectra), self.noise.ratio_of(processed.observed)
        with reporting(_in_tenths(), len(splits)):
            return SplitMaps(processed.filtered, noise, ratio)

    def in_bands(self, power: FloatArray) -> FloatArray:
        """Spectra of φ, (..., estimator, L), as band powers of the convergence on the whole sky, with their biases."""
        return np.asarray(power @ self.bands.matrix.T * inverse(self.bands.corrections()["scale"]))


@dataclass(frozen=True)
class Powers:
    """The debiased band powers of one sky, (estimator, band), and what measures their errors.

    `compared` is (1 + sky, estimator, band): those of this sky and then of the store's, all treated exactly alike.
    `n0` is the N0 that was subtracted for `values`. Their `statistical` covariance comes from the store's skies, and
    `systematic_shifts` has the shift, (estimator, band), by one σ of each error that is marginalized over.
    """

    bands: BandSamples
    values: FloatArray
    statistical: FloatArray
    compared: FloatArray
    n0: FloatArray
    systematic_shifts: Sequence[FloatArray] = ()

    @property
    def systematic(self) -> FloatArray:
        """The covariance, (estimator, band, band), that the marginalized errors add."""
        return sum((x[:, :, None] * x[:, None] for x in self.systematic_shifts), np.zeros(self.statistical.shape))

    @property
    def covariance(self) -> FloatArray:
        return self.statistical + self.systematic

    def amplitude(self, row: int) -> Amplitude:
        """The amplitude of C^φφ for one estimator, or NaN with too few skies."""
        bands = self.bands
        excess, slope = self.values[row] - bands.matrix @ bands.fixed.cl_input_expected, bands.amplitude_slope()[row]
        return amplitude_in_usable_bands(excess, slope, self.statistical[row], len(bands.numbers), self.systematic[row])


class AnalysedSky(Memo):
    """A user's sky and any splits of it, as one analysis sees them. `remade` gets the rows of simulation/remade.py."""

    def __init__(self, analysis: Analysis, request: MapRequest) -> None:
        self.analysis, self.request, self.remade, self.made = analysis, request, Rows(), {}
        self._excesses: dict[bool, FloatArray] = {}
        chain = analysis.chain
        self.sky = analysis.read(request.sky, request.options)
        self.splits = [analysis.read(split, request.options, self.sky) for split in request.splits]
        if self.splits:
            check_splits(self.sky, self.splits)
        processed = chain.filter(Recorded([[self.sky]]))
        self.observed: ComplexArray = processed.observed[0]
        with reporting(_in_tenths(), 1):
            self.filtered = processed.filtered
        self.estimates: Estimates = chain.ours(self.filtered, [0], curl=analysis.plan.estimator.curl)
        if chain.most_probable and self.sky.polarized:
            with reporting(_in_tenths("Iterating MAP"), 1):
                (observation,) = chain.most_probable.observations(processed)
                chain.most_probable.iterate(observation, self.estimates.gradient[0])
        self.split_maps = analysis.split_maps(self.splits) if self.splits else None

    @property
    def names(self) -> list[str]:
        """The estimators that the sky's fields allow, with the best first."""
        names = self.analysis.fixed.names
        if not self.sky.polarized:
            return [name for name in names if name in OF_TEMPERATURE]
        return list(dict.fromkeys([best_estimator(names), *names]))

    @property
    def best_row(self) -> int:
        return self.analysis.fixed.names.index(self.names[0])

    @property
    def less_mean_field(self) -> ComplexArray:
        """The estimates of φ, (estimator, nalm)."""
        return np.asarray(self.estimates.gradient[0] - self.analysis.mean_field.mean)

    def split_estimates(self, *, curl: bool = False) -> Estimates:
        """The estimates with a leg on each of two splits, (pair, estimator, nalm), with their mean field."""
        assert self.split_maps is not None
        return split_estimates(self.analysis.chain, [self.split_maps.filtered], curl=curl)[0]

    def powers(self, rdn0_skies: int, *, cross_only: bool = False) -> Powers:
        """The debiased band powers, with realization-dependent N0 from so many skies if their mixed power is remade."""
        bands = self._bands(cross_only=cross_only)
        corrections = bands.corrections()
        raw = self._own_power(cross_only=cross_only).gradient @ bands.matrix.T
        rows = np.array([raw, *bands.samples["raw"]])
        if not rdn0_skies:
            compared = debiased(rows, corrections)
            return Powers(bands, compared[0], bands.covariance(), compared, corrections["n0"])
        excess = self._excess_n0(cross_only=cross_only)
        quick_n0 = corrections["n0"] * (1 + excess)
        n0 = quick_n0[0]
        if (mixed := self.remade.get("split_mixed" if cross_only else "mixed")) is not None:
            n0 = rdn0_of(mixed @ bands.matrix.T, bands.samples["n0"][:rdn0_skies])
        values, compared = debiased(raw, corrections | {"n0": n0}), debiased(rows, corrections | {"n0": quick_n0})
        return Powers(bands, values, bands.covariance(rdn0_skies, excess[1:]), compared, n0)

    def curl_powers(self, *, own_n0: bool, cross_only: bool = False) -> FloatArray:
        """The curl's band powers with their biases, for this sky and then the store's, (1 + sky, estimator, band)."""
        curl, of_skies = (
            self._own_power(cross_only=cross_only).curl,
            self.remade["split_curl" if cross_only else "curl"],
        )
        powers = self.analysis.in_bands(np.array([curl, *of_skies]))
        if own_n0:
            powers -= self._excess_n0(cross_only=cross_only) * powers[1:].mean(axis=0)
        return powers

    def _bands(self, *, cross_only: bool) -> BandSamples:
        """The store's samples. Cross-only ones are of the skies that were made again with the splits' noise, if any."""
        if not cross_only:
            return self.analysis.bands
        bands = self.analysis.bands.of_splits()
        if "split" not in self.remade:
            return bands
        return replace(bands, samples=bands.samples | {"raw": self.remade["split"] @ bands.matrix.T})

    def _own_power(self, *, cross_only: bool) -> _OwnPower:
        return self._between_splits if cross_only else self._of_coadd

    @cached_property
    def _of_coadd(self) -> _OwnPower:
        (a, b), curl = self.analysis.mean_field.halves, self.estimates.curl
        gradient = self.estimates.gradient[0].astype(complex)
        return _OwnPower(
            gradient=pair_spectra(gradient - a, gradient - b),
            curl=None if curl is None else pair_spectra(curl[0], curl[0]),
            spectra=cmb_spectra(self.filtered[0]),
        )

    @cached_property
    def _between_splits(self) -> _OwnPower:
        assert self.split_maps is not None
        gradient, curl = self.split_estimates(curl=self.analysis.plan.estimator.curl)
        return _OwnPower(
            gradient=cross_only_power(gradient, len(self.splits), self.analysis.mean_field.noiseless),
            curl=None if curl is None else cross_only_power(curl, len(self.splits)),
            spectra=common_spectra(self.split_maps.filtered),
        )

    def _excess_n0(self, *, cross_only: bool) -> FloatArray:
        """The N0 of this sky and of the store's over their mean N0, less 1, (1 + sky, estimator, band).

        It follows from each one's CMB spectra behind the filter.
        """
        if cross_only not in self._excesses:
            analysis = self.analysis
            if cross_only or not analysis.stores_filtered_spectra:
                spectra = self.remade["split_spectra" if cross_only else "spectra"]
            else:
                spectra = stored_spectra(analysis.dataset, analysis.bands.numbers)
            rows = np.array([self._own_power(cross_only=cross_only).spectra, *spectra])
            self._excesses[cross_only] = OwnN0(analysis.bands, spectra.mean(axis=0)).relative_change(rows)
        return self._excesses[cross_only]


def _in_tenths(work: str = "Filtering the map") -> Progress:
    shown = {0}

    def progress(fraction: float) -> None:
        if (tenths := int(10 * fraction)) not in shown:
            shown.add(tenths)
            log.info("%s: %d%%", work, 10 * tenths)

    return progress
