"""The skies of a realization with each contaminant, and the spectra that a campaign's own chain gives for them."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from lenssim.add_ons.contaminants.foregrounds import (
    ForegroundEstimates,
    connected_parts,
    point_sources,
    with_random_phases,
)
from lenssim.add_ons.contaminants.instrument import Signs, instrument_changes, pattern_lmax
from lenssim.add_ons.contaminants.plan import (
    CURL_POWER,
    CURL_RDN0,
    NOISELESS_POWER,
    NOISELESS_RDN0,
    POWER,
    RDN0,
    contaminants_of,
    estimate_spectra,
)
from lenssim.add_ons.contaminants.variables import stored_contaminant
from lenssim.arrays import ComplexArray, FloatArray
from lenssim.simulation.chain import Chain
from lenssim.simulation.drawn import DrawnSource
from lenssim.simulation.measurements import MeanField
from lenssim.simulation.stages import Simulated
from lenssim.simulation.two_legs import EstimateList
from lenssim.sky.channels import combined_signal
from lenssim.sky.gaussian import Component, Family, Stream, draw_potential, draw_sky
from lenssim.sphere.alm import alm_ell, cross_spectra, pair_spectra, resize_alm
from lenssim.theory.spectra import T, from_rows

# The fields of a foreground's random stream.
_PHASES, _PHASES_OF_MEAN_FIELD, _EXCESS = range(3)


class TrueSky(NamedTuple):
    """One realization before it is observed: T, E and B as (3, nalm), and the stream of its noise."""

    number: int
    signal: ComplexArray
    noise: Stream

    def data(self, changes: ComplexArray) -> Simulated:
        """The sky once with each of the `changes`, (n, channel, 3, nalm), and always with the same noise."""
        return Simulated(np.repeat(self.signal[None], len(changes), axis=0), [self.noise] * len(changes), changes)


class Reference(NamedTuple):
    """What all the versions of a realization are analysed with, in the form that the estimator takes.

    `partner` is an independent sky for RDN0. With splits, `noise` is that of the realization and of the partner.
    """

    partner: ComplexArray
    noise: tuple[ComplexArray, ComplexArray] | None


class SkySpectra(NamedTuple):
    """The spectra of one sky's estimates, (spectrum, estimator, L), and those among its T, E and B, (3, 3, l)."""

    estimates: FloatArray
    cmb: FloatArray


class Spoiler:
    """Makes and analyses the contaminated skies of one analysis."""

    def __init__(self, chain: Chain) -> None:
        self._chain, self._fixed, self._plan = chain, chain.fixed, chain.fixed.plan
        self._settings = contaminants_of(self._plan)
        self._inputs = {name: stored_contaminant(self._fixed, name) for name in self._settings}
        self._drawn = DrawnSource(self._fixed, chain.ours.transform)

    def true_skies(self, numbers: Sequence[int]) -> list[TrueSky]:
        data = self._simulated(numbers, Family.MAIN)
        return list(map(TrueSky, numbers, np.asarray(data.signal), data.noise))

    def references(self, skies: Sequence[TrueSky]) -> list[Reference]:
        data = self._simulated([sky.number for sky in skies], Family.PARTNER)
        partners = self._input(data)
        if not self._plan.measurement.splits:
            return [Reference(partner, None) for partner in partners]
        own = self._input(Simulated(None, [sky.noise for sky in skies]))
        of_partners = self._input(Simulated(None, data.noise))
        return list(map(Reference, partners, zip(own, of_partners, strict=True)))

    def no_change(self, sky: TrueSky) -> ComplexArray:
        """The change, (channel, 3, nalm), that leaves a sky clean."""
        return np.zeros((len(self._fixed.channels.names), *sky.signal.shape), sky.signal.dtype)

    def signs(self, name: str) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """The signs with which a contaminant's direct errors are applied, and those of its symmetric ones."""
        given, inputs = self._settings[name], self._inputs[name]
        if inputs.curves is None:
            return (1,), (1, -1) if np.any(inputs.excess) else (1,)
        direct = given.gain or given.polarization_efficiency or given.beam_error or inputs.curves[1].any()
        symmetric = given.polarization_angle or inputs.curves[2].any() or pattern_lmax(inputs) is not None
        return (1, -1) if direct else (1,), (1, -1) if symmetric else (1,)

    def changes(self, name: str, sky: TrueSky) -> ComplexArray:
        """What a contaminant adds to each channel, (sign, channel, 3, nalm), with the symmetric sign changing fastest.

        For a foreground that is only the Gaussian power which the campaign's skies lack.
        """
        inputs, channels = self._inputs[name], self._fixed.channels
        signs = [Signs(*each) for each in product(*self.signs(name))]
        if inputs.excess is not None:
            excess = draw_potential(self._stream(sky.number), inputs.excess, self._plan.sky.precision, _EXCESS)
            return self._in_channels(name, np.array([each.symmetric * excess for each in signs]))
        changes = np.array([self.no_change(sky)] * len(signs))
        for channel in np.flatnonzero(inputs.factors).tolist():
            true = combined_signal(sky.signal[None].copy(), [sky.noise], channels.alone(channel))[0]
            true = self._continued(true, sky.number, pattern_lmax(inputs) or 0)
            changes[:, channel] = instrument_changes(true, self._settings[name], inputs, channels.beams[channel], signs)
        return changes

    def spectra(
        self, sky: TrueSky, changes: ComplexArray, reference: Reference, mean_field: MeanField
    ) -> list[SkySpectra]:
        """The spectra of a sky with each of the `changes`.

        The RDN0 of a sky d is 4 q(d, S)² less a constant. A product of different splits has, on average, the power of
        the sky without its noise, so that sky gives the cross-only shift with less work and less scatter.
        """
        chain, number, curl = self._chain, sky.number, self._plan.estimator.curl
        seen = chain.filter(sky.data(changes))
        cmb = [cross_spectra(observed) for observed in seen.observed]
        skies = chain.estimator.input(lambda: seen)
        found: dict[str, FloatArray] = {}
        own, mixed, curls = self._estimates(skies, reference.partner, number, curl=curl)
        found[POWER], found[RDN0] = _corrected_power(own, mean_field.halves), 4 * _power(mixed)
        if curls:
            found[CURL_POWER], found[CURL_RDN0] = _power(curls[0]), 4 * _power(curls[1])
        if reference.noise:
            noise, of_partner = reference.noise
            own, mixed, _ = self._estimates(skies - noise, reference.partner - of_partner, number, curl=False)
            found[NOISELESS_POWER] = _corrected_power(own, mean_field.noiseless)
            found[NOISELESS_RDN0] = 4 * _power(mixed)
        estimates = np.stack([found[label] for label in estimate_spectra(self._plan)], axis=1)
        return list(map(SkySpectra, estimates, cmb))

    def powers(self, sky: TrueSky, changes: ComplexArray) -> FloatArray:
        """The plain power of the estimates on a sky with each of the `changes`, (change, estimator, L)."""
        return _power(self._chain.estimator(self._input(sky.data(changes)), [sky.number] * len(changes)).gradient)

    def foreground_parts(self, name: str, numbers: Sequence[int]) -> Iterator[FloatArray]:
        """The three biases of a foreground for each realization, (part, spectrum, estimator, L).

        They are free of Gaussian terms, so RDN0 has no part in them, and nor has the noise.
        """
        plan, inputs, given = self._plan, self._inputs[name], self._settings[name].sources
        potentials = self._drawn.potentials(numbers) if given else np.array([inputs.potential] * len(numbers))
        data = self._drawn.data(numbers, phi=potentials, paired=True)
        for row, (number, phi) in enumerate(zip(numbers, potentials, strict=True)):
            foreground = inputs.foreground
            if given:  # up to a band limit that every variant has, so that all see the same sources
                drawn = point_sources(given).draw(self._stream(number, Component.SOURCES), phi, plan.sky.lmax)
                foreground = resize_alm(drawn, plan.sky.lmax_observed)
            assert foreground is not None and data.signal is not None
            twins = data.signal[row :: len(numbers)]
            found = self._parts(name, number, twins, foreground)
            by_label = {POWER: found[0], NOISELESS_POWER: found[0], CURL_POWER: found[-1]}
            yield np.stack([by_label.get(label, 0 * found[0]) for label in estimate_spectra(plan)], axis=1)

    def _parts(self, name: str, number: int, twins: ComplexArray, foreground: ComplexArray) -> list[FloatArray]:
        """The three biases, (part, estimator, L), of φ and of any curl. `twins` is the CMB lensed by +φ and by −φ."""
        fields = [_PHASES, _PHASES_OF_MEAN_FIELD] if self._plan.measurement.mean_field_skies else [_PHASES]
        maps = [foreground, *(with_random_phases(foreground, self._stream(number), field) for field in fields)]
        # Every sky gets the noise and the Gaussian foregrounds. The first has nothing else, and is taken from the rest.
        changes = self._in_channels(name, np.array([*[0 * foreground] * 3, *maps]))
        signal = np.zeros_like(changes[:, 0])
        data = self._drawn.with_foregrounds(signal, [number] * len(signal), Family.MAIN)
        signal[1:3] = twins
        skies = self._input(data._replace(changes=changes))
        wanted, curl = EstimateList(), self._plan.estimator.curl
        plus, minus, alone, *gaussian = [wanted.add_sky(sky, number) for sky in skies[1:] - skies[0]]
        for cmb in (plus, minus):
            wanted.add_mixed(cmb, alone, number, curl=curl)
        for sky in (plus, minus, alone, *gaussian):
            wanted.add_own(sky, curl=curl)
        estimates = wanted.made_by(self._chain.estimator)
        return [connected_parts(ForegroundEstimates(*each)) for each in estimates if each is not None]

    def _estimates(
        self, skies: ComplexArray, partner: ComplexArray, number: int, *, curl: bool
    ) -> tuple[ComplexArray, ComplexArray, list[ComplexArray]]:
        """Q(d) and q(d, S) of each sky d with the partner S, each (sky, estimator, nalm); and the same for any curl."""
        wanted = EstimateList()
        of_partner = wanted.add_sky(partner, number)
        for sky in skies:
            row = wanted.add_sky(sky, number)
            wanted.add_own(row, curl=curl)
            wanted.add_mixed(row, of_partner, number, curl=curl)
        gradient, curls = wanted.made_by(self._chain.estimator)
        return gradient[::2], gradient[1::2], [] if curls is None else [curls[::2], curls[1::2]]

    def _simulated(self, numbers: Sequence[int], family: Family) -> Simulated:
        """The campaign's skies. If those come with their noise, which no contaminant touches, others are drawn."""
        if self._plan.source.came_observed:
            return self._drawn.data(numbers, family)
        data = self._chain.data(numbers, family)
        assert isinstance(data, Simulated)
        return data

    def _input(self, data: Simulated) -> ComplexArray:
        """Skies in the form that the estimator takes. They pass the chain's cache by, which would keep them all."""
        return self._chain.estimator.input(lambda: self._chain.filter(data))

    def _stream(self, number: int, component: Component = Component.FOREGROUND) -> Stream:
        """A realization's stream for contaminants. The campaign's own foregrounds and sources have other families."""
        return Stream(self._plan.sky.seed, number, component, Family.FIXED)

    def _in_channels(self, name: str, temperatures: ComplexArray) -> ComplexArray:
        """Maps of a foreground, (n, nalm), as each channel has them, (n, channel, 3, nalm)."""
        factors = self._inputs[name].factors
        changes = np.zeros((len(temperatures), len(factors), 3, temperatures.shape[-1]), temperatures.dtype)
        changes[:, :, T] = factors[:, None] * temperatures[:, None]
        return changes

    def _continued(self, signal: ComplexArray, number: int, margin: int) -> ComplexArray:
        """A sky with so many more multipoles, as far as the campaign draws any. They are the unlensed CMB's."""
        sky = self._plan.sky
        if (lmax := min(sky.lmax, sky.lmax_observed + margin)) == sky.lmax_observed:
            return signal
        (stream,) = sky.streams([number], Component.CMB)
        unlensed = draw_sky(stream, from_rows(self._fixed.cl_unlensed).up_to(lmax), sky.precision)
        return np.where(alm_ell(lmax) > sky.lmax_observed, unlensed, resize_alm(signal, lmax))


def _power(estimates: ComplexArray) -> FloatArray:
    return pair_spectra(estimates, estimates)


def _corrected_power(estimates: ComplexArray, halves: ComplexArray) -> FloatArray:
    """The power of estimates, with one half of the mean field taken from each factor."""
    return pair_spectra(estimates - halves[0], estimates - halves[1])
