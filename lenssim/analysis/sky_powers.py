"""One analysis of a user's sky: its way through the campaign's chain, and its band powers."""

import logging
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from pathlib import Path

import numpy as np
import xarray as xr

from lenssim.analysis.agreement import check_splits
from lenssim.analysis.band_powers import BandSamples, debiased
from lenssim.analysis.bands import Edges
from lenssim.analysis.chi_squared import Amplitude, amplitude_in_usable_bands
from lenssim.analysis.own_n0 import OwnN0
from lenssim.analysis.share import mean_of
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.errors import InputError
from lenssim.estimators.reconstructor import Estimates
from lenssim.estimators.splits import cross_only_power, split_pairs
from lenssim.files.sky import MapOptions, UserSky
from lenssim.simulation.chain import Chain
from lenssim.simulation.measurements import MeanField, cmb_spectra
from lenssim.simulation.memo import Memo
from lenssim.simulation.remade import Rows, stored_spectra
from lenssim.simulation.sky_files import check_borrowed_unit, read_for_campaign
from lenssim.simulation.stages import Filtered, Progress, Recorded, reporting
from lenssim.sphere.alm import pair_spectra
from lenssim.store.reading import missing_chunks
from lenssim.theory.quantities import best_estimator

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class MapRequest:
    """What a user asks for. With `splits` the band powers are cross-only."""

    sky: Path
    options: MapOptions = field(default_factory=MapOptions)
    edges: Edges = None
    rdn0_skies: int = 0
    splits: Sequence[Path] = ()
    nulls: Mapping[str, Path] = field(default_factory=dict)
    blind: bool = False
    likelihood: bool = False
    tracers: Mapping[str, Path] = field(default_factory=dict)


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

    def read(self, path: Path, options: MapOptions, like: UserSky | None = None, *, null: bool = False) -> UserSky:
        """A split or a `null` map must have the fields of the sky that it is `like`. A null's size tells no unit."""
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

    def in_bands(self, power: FloatArray) -> FloatArray:
        """Spectra of φ, (..., estimator, L), as band powers of the convergence on the whole sky, with their biases."""
        return np.asarray(power @ self.bands.matrix.T * inverse(self.bands.corrections()["scale"]))


@dataclass(frozen=True)
class Powers:
    """The debiased band powers of one sky, (estimator, band), and what measures their errors.

    `compared` is (1 + sky, estimator, band): those of this sky and then of the store's, all treated exactly alike.
    """

    bands: BandSamples
    values: FloatArray
    covariance: FloatArray
    compared: FloatArray

    def amplitude(self, row: int) -> Amplitude:
        """The amplitude of C^φφ for one estimator, or NaN with too few skies.

        The CMB's spectra are held fixed. N1 and the coupling grow with the amplitude too.
        """
        bands, corrections = self.bands, self.bands.corrections()
        fiducial = bands.matrix @ bands.fixed.cl_input_expected
        slope = fiducial + corrections["coupling"][row] + (corrections["n1"] * inverse(corrections["scale"]))[row]
        return amplitude_in_usable_bands(self.values[row] - fiducial, slope, self.covariance[row], len(bands.numbers))


class AnalysedSky(Memo):
    """A user's sky and any splits of it, as one analysis sees them. `remade` gets the rows of simulation/remade.py."""

    def __init__(self, analysis: Analysis, request: MapRequest) -> None:
        self.analysis, self.request, self.remade, self.made = analysis, request, Rows(), {}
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
        self._cross_only = None
        if self.splits and analysis.plan.measurement.pairs:
            mixed = chain.ours.on_pairs(analysis.filtered(self.splits), split_pairs(range(len(self.splits)))).gradient
            self._cross_only = cross_only_power(mixed, len(self.splits), analysis.mean_field.noiseless)

    @property
    def names(self) -> list[str]:
        """The estimators that the sky's fields allow, with the best first."""
        names = self.analysis.fixed.names
        if not self.sky.polarized:
            return ["TT"] if "TT" in names else []
        return list(dict.fromkeys([best_estimator(names), *names]))

    @property
    def best_row(self) -> int:
        return self.analysis.fixed.names.index(self.names[0])

    @property
    def less_mean_field(self) -> ComplexArray:
        """The estimates of φ, (estimator, nalm)."""
        return np.asarray(self.estimates.gradient[0] - self.analysis.mean_field.mean)

    @cached_property
    def own_n0(self) -> FloatArray:
        """The N0 of this sky and of the store's over their mean N0, less 1, (1 + sky, estimator, band).

        It follows from each one's CMB spectra behind the filter.
        """
        analysis = self.analysis
        if analysis.stores_filtered_spectra:
            spectra = stored_spectra(analysis.dataset, analysis.bands.numbers)
        else:
            spectra = self.remade["spectra"]
        own = cmb_spectra(self.filtered[0])
        return OwnN0(analysis.bands, spectra.mean(axis=0)).relative_change(np.array([own, *spectra]))

    def powers(self, rdn0_skies: int) -> Powers:
        """The debiased band powers, with realization-dependent N0 from so many skies if their mixed power is remade."""
        bands, (a, b) = self.analysis.bands, self.analysis.mean_field.halves
        gradient = self.estimates.gradient[0].astype(complex)
        raw, corrections = pair_spectra(gradient - a, gradient - b) @ bands.matrix.T, bands.corrections()
        if not rdn0_skies:
            return _with_campaigns_n0(bands, raw)
        own = corrections | {"n0": corrections["n0"] * (1 + self.own_n0)}
        compared = debiased(np.array([raw, *bands.samples["raw"]]), own)
        values = compared[0]
        if "mixed" in self.remade:
            rdn0 = self.remade["mixed"].mean(axis=0) @ bands.matrix.T - mean_of(bands.samples["n0"][:rdn0_skies])
            values = debiased(raw, corrections | {"n0": rdn0})
        return Powers(bands, values, bands.covariance(rdn0_skies, self.own_n0[1:]), compared)

    def cross_only_powers(self) -> Powers | None:
        bands = self.analysis.bands
        return (
            None
            if self._cross_only is None
            else _with_campaigns_n0(bands.of_splits(), self._cross_only @ bands.matrix.T)
        )

    def curl_powers(self, *, own_n0: bool) -> FloatArray:
        """The curl's band powers with their biases, for this sky and then the store's, (1 + sky, estimator, band)."""
        curl = np.asarray(self.estimates.curl)[0]
        powers = self.analysis.in_bands(np.array([pair_spectra(curl, curl), *self.remade["curl"]]))
        return np.asarray(powers - self.own_n0 * powers[1:].mean(axis=0)) if own_n0 else powers

    def null_powers(self, null: UserSky) -> FloatArray:
        """The band powers of a null map with their biases, (estimator, band)."""
        estimates = self.analysis.chain.ours(self.analysis.filtered([null]), [0]).gradient[0]
        return self.analysis.in_bands(pair_spectra(estimates, estimates))


def _with_campaigns_n0(bands: BandSamples, raw: FloatArray) -> Powers:
    compared = debiased(np.array([raw, *bands.samples["raw"]]), bands.corrections())
    return Powers(bands, compared[0], bands.covariance(), compared)


def _in_tenths() -> Progress:
    shown = {0}

    def progress(fraction: float) -> None:
        if (tenths := int(10 * fraction)) not in shown:
            shown.add(tenths)
            log.info("Filtering the map: %d%%", 10 * tenths)

    return progress
