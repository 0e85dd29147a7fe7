"""A whole measurement of a user's sky: band powers and amplitudes in every analysis of a store, and the tests."""

import logging
import warnings
from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial, reduce
from itertools import chain
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from lenssim.analysis import suite
from lenssim.analysis.add_on_hooks import UserMapHooks
from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.channel_nulls import ChannelNulls
from lenssim.analysis.chi_squared import bands_with_response
from lenssim.analysis.given_maps import repeats_a_map, require_channels
from lenssim.analysis.likelihood import check_likelihood
from lenssim.analysis.map_power import StoredPower
from lenssim.analysis.null_maps import NullMaps, check_null_files
from lenssim.analysis.rdn0 import own_chains, require_n0
from lenssim.analysis.sky_powers import AnalysedSky, Analysis, MapRequest, Powers
from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.effects import Stage
from lenssim.campaign.plan import Plan, plan_of
from lenssim.campaign.settings import ADD_ONS, effect_of
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError, LenssimWarning
from lenssim.execution.remaking import AnalysisToRemake, RemakeOrder, SkyRemaker
from lenssim.files.sky import UserSky
from lenssim.simulation.remade import Remake, mixed_power, own_power
from lenssim.simulation.remade_splits import split_mixed_power, split_power, split_spectra
from lenssim.simulation.series import require_files
from lenssim.sky.steps import FILTERED, OtherStepsError
from lenssim.store.reading import missing_chunks, whole_realizations
from lenssim.store.variants import BASELINE, analyses

log = logging.getLogger(__name__)

_ArraysBySky = dict[AnalysedSky, dict[str, NDArray[Any]]]  # what some work takes by keyword, for each analysis


class MapMeasurement:
    """Reads the user's maps, and has `remaker` make again those of the store's skies that the request needs."""

    def __init__(self, dataset: xr.Dataset, request: MapRequest, remaker: SkyRemaker) -> None:
        self._request, self._datasets = request, analyses(dataset)
        self._obstacles: dict[str, str] = {}  # why a variant is not measured
        self._no_curl = ""  # why the curl is not tested
        _check(request, plan_of(dataset), list(self._datasets))
        if not plan_of(dataset).sky.exact:
            message = (
                'This store has first-order skies, whose spectra are not the real ones. Use sky.lensing = "exact".'
            )
            warnings.warn(message, LenssimWarning, stacklevel=2)
        baseline, *variants = self._analyses()
        if request.rdn0_skies or request.splits or request.edges is not None:
            baseline.fixed.require_like_partners()
        self._add_ons = hooks_of(UserMapHooks, ADD_ONS)
        for add_on in self._add_ons:
            add_on.check(request, baseline.fixed)
        if request.likelihood:
            check_likelihood(baseline.bands)
        if request.rdn0_skies > (count := len(baseline.bands.numbers)):
            raise InputError(
                f"{request.rdn0_skies} skies are asked for N0, and the store has {count}. Ask for 1 to that."
            )
        for analysis in (baseline, *variants) if request.rdn0_skies else ():
            require_n0(analysis.plan, analysis.bands.numbers[: request.rdn0_skies], cross_only=bool(request.splits))
        self.baseline = AnalysedSky(baseline, request)
        self._nulls, self._channel_nulls = NullMaps(self.baseline), ChannelNulls(self.baseline)
        for each in (self.baseline.sky, *self.baseline.splits, *chain.from_iterable(self._nulls.maps.values())):
            log.info("Read %s: %s", each.name, each.description)
        if not self.baseline.names:
            raise InputError("The map has no polarization, which leaves TT alone. Add TT to reconstruction.estimators.")
        for add_on in self._add_ons:
            add_on.read(self.baseline)
        of_baseline = self._map_warnings()
        self._warnings = list(of_baseline)
        for message in of_baseline:
            warnings.warn(message, LenssimWarning, stacklevel=2)
        self.skies: dict[str, AnalysedSky] = {}
        self.powers: dict[str, Powers] = {}
        if not baseline.plan.has_band_powers:
            return
        if refusal := _refusal(baseline.fixed.require_like_partners):
            warnings.warn(refusal, LenssimWarning, stacklevel=2)
            return
        self.skies[BASELINE] = self.baseline
        for analysis in variants:
            self._add_variant(analysis)
        self._rescales_noise = self._check_splits_noise()
        for message in self._warnings[len(of_baseline) :]:
            warnings.warn(message, LenssimWarning, stacklevel=2)
        for name, rows in remaker(dataset, self._orders()).items():
            self.skies[name].remade = rows
        cross_only = bool(request.splits)
        self.powers = {name: self.powers_of(sky, cross_only=cross_only) for name, sky in self.skies.items()}

    def powers_of(self, sky: AnalysedSky, *, cross_only: bool = False) -> Powers:
        """The band powers of the sky in one analysis, with the errors that any add-on marginalizes over."""
        powers = sky.powers(self._request.rdn0_skies, cross_only=cross_only)
        shifts = [shift for add_on in self._add_ons for shift in add_on.systematic_shifts(sky, powers)]
        return replace(powers, systematic_shifts=shifts)

    def dataset(self) -> xr.Dataset:
        """What `lenssim.measure` returns, without the verdicts."""
        request, bands = self._request, self.baseline.analysis.bands
        result = suite.suite_dataset(self._tests(), len(bands.limits))
        if not request.blind:
            spectra, skies = self._band_powers(), list(self.skies.values())
            for add_on in self._add_ons:
                for variables in add_on.results(skies, self.powers[BASELINE], spectra["estimator"].values.tolist()):
                    spectra.update(variables)
            result = result.merge(spectra)
        best = [sky.names[0] for sky in self.skies.values()]
        coordinates = {"variant": list(self.skies), "best": ("variant", best), **bands.band_coordinates}
        return result.assign_coords(coordinates).assign_attrs(
            quantity="convergence",
            realizations=len(bands.numbers),
            power="cross-only" if request.splits else "ordinary",
            rdn0=request.rdn0_skies,
            n0=request.n0_in_words,
            blind=int(request.blind),
            warnings="\n".join(self._warnings),
        )

    def _analyses(self) -> list[Analysis]:
        """The analyses that can be compared, on the skies that all have, in the baseline's bands that they reach."""
        request = self._request
        bands = {BASELINE: BandSamples.of(self._datasets[BASELINE], request.edges)}
        for name, dataset in self._datasets.items():
            if name == BASELINE or not plan_of(self._datasets[BASELINE]).has_band_powers:
                continue
            limits = [band for band in bands[BASELINE].limits if band[1] <= plan_of(dataset).multipoles.lmax_phi]
            if obstacle := _obstacle(dataset, request, bands[BASELINE], len(limits)):
                self._obstacles[name] = obstacle
            else:
                bands[name] = BandSamples.of(dataset, [*(low for low, _ in limits), limits[-1][1]])
        shared = reduce(np.intersect1d, [each.numbers for each in bands.values()])
        chains = own_chains({name: each.fixed for name, each in bands.items()}, request.options.threads)
        return [Analysis(name, self._datasets[name], x.on_skies(shared), chains[name]) for name, x in bands.items()]

    def _add_variant(self, analysis: Analysis) -> None:
        """Put the map through a variant, or record why it cannot go through it as the store's skies did."""
        name = analysis.name
        try:
            sky = AnalysedSky(analysis, self._request)
        except OtherStepsError as error:
            self._obstacles[name] = str(error)
            return
        if not sky.names:
            self._obstacles[name] = "The map has no polarization, and this variant has no TT."
            return
        misfit = self._power_misfit(sky)
        if misfit and (settings := _other_instrument(analysis.fixed, self.baseline.analysis.fixed)):
            self._obstacles[name] = f"It has its own {', '.join(settings)}, and the map does not fit that. {misfit}"
            self._warnings.append(f"The variant {name} is left out. {self._obstacles[name]}")
            return
        if misfit and not self._baseline_misfit:
            self._warnings.append(f"In the variant {name}: {misfit}")
        for add_on in self._add_ons:
            add_on.read(sky)
        self.skies[name] = sky

    def _power_misfit(self, sky: AnalysedSky) -> str:
        """How the map's CMB power differs from that of an analysis's skies; empty if by no more than chance."""
        noise = sky.split_maps.noise if sky.split_maps else 0.0
        stored = self._stored_power(sky.analysis)
        return stored.against_map(sky.sky, sky.observed, sky.names[0], blind=self._request.blind, noise=noise)

    def _stored_power(self, analysis: Analysis) -> StoredPower:
        noise = analysis.noise.spectra if self._request.splits else None
        return StoredPower(analysis.dataset, analysis.bands, self._request.rdn0_skies > 0, noise)

    def _check_splits_noise(self) -> bool:
        """Whether the skies are made again with the splits' noise power. A warning says so, or why they cannot be."""
        for name, sky in self.skies.items():
            if warning := sky.split_maps and sky.split_maps.noise_ratio.warning:
                where = "" if name == BASELINE else f"In the variant {name}: "
                if lacking := _refusal(partial(require_files, sky.analysis.plan)):
                    outcome = f"But its errors and tests still have the campaign's noise. {lacking}"
                else:
                    outcome = (
                        "Its errors and tests are from the campaign's skies, made again with the splits' noise power."
                    )
                self._warnings.append(f"{where}{warning} {outcome}")
                return not lacking
        return False

    @cached_property
    def _baseline_misfit(self) -> str:
        return self._power_misfit(self.baseline)

    def _map_warnings(self) -> list[str]:
        """What a user should know of the map in the baseline, with the gravest first."""
        sky, analysis = self.baseline, self.baseline.analysis
        messages = [_filtered_by_other_code(sky.sky, analysis.fixed), self._baseline_misfit]
        if analysis.plan.measurement.pairs:
            messages.append(self._stored_power(analysis).against_real_sky(sky.names[0]))
        for add_on in self._add_ons:
            messages += add_on.warnings(sky, self._datasets)
        return [message for message in messages if message]

    @cached_property
    def _with_curl(self) -> AnalysedSky | None:
        """The first analysis that has a curl. Its test is left out if the store has outlived its files."""
        sky = next((sky for sky in self.skies.values() if sky.analysis.plan.estimator.curl), None)
        if sky and (lacking := _refusal(partial(require_files, sky.analysis.plan))):
            self._no_curl = f"It needs the campaign's skies again. {lacking}"
            return None
        return sky

    def _orders(self) -> list[RemakeOrder]:
        request, baseline = self._request, self.baseline
        numbers = baseline.analysis.bands.numbers.tolist()

        def order(purpose: str, remake: Remake, skies: _ArraysBySky, count: int | None = None) -> RemakeOrder:
            parts = {
                sky.analysis.name: AnalysisToRemake(sky.analysis.dataset, sky.analysis.chain, arrays)
                for sky, arrays in skies.items()
            }
            return RemakeOrder(f"skies for {purpose}", remake, numbers[:count], parts)

        orders = [order(*work) for work in (self._cross_only_work() if request.splits else self._ordinary_work())]
        for purpose, nulls in (("the null maps", self._nulls), ("the channels' nulls", self._channel_nulls)):
            orders += [order(purpose, remake, {baseline: arrays}) for remake, arrays in nulls.measure()]
        for add_on in self._add_ons:
            orders += [order(x.purpose, x.remake, {baseline: {"data": x.data}}) for x in add_on.skies_needed(baseline)]
        if request.rdn0_skies and not request.blind:
            remake: Remake = split_mixed_power if request.splits else mixed_power
            maps = {sky: self._for_rdn0(sky) for sky in self.skies.values()}
            orders.append(order("realization-dependent N0", remake, maps, request.rdn0_skies))
        return orders

    def _for_rdn0(self, sky: AnalysedSky) -> dict[str, NDArray[Any]]:
        """The user's maps that RDN0 takes. Beside cross-only power, the baseline's table has the ordinary one too."""
        if not sky.split_maps:
            return {"data": sky.filtered}
        return {"splits": sky.split_maps.filtered} | ({"coadd": sky.filtered} if sky is self.baseline else {})

    def _ordinary_work(self) -> list[tuple[str, Remake, _ArraysBySky]]:
        """The work on all the store's skies for the curl test and the quick N0: its purpose, function and analyses."""
        rdn0 = self._request.rdn0_skies
        skies = [
            sky
            for sky in self.skies.values()
            if sky is self._with_curl or (rdn0 and not sky.analysis.stores_filtered_spectra)
        ]
        return [("the curl test" if self._with_curl else "their own N0", own_power, {sky: {} for sky in skies})]

    def _cross_only_work(self) -> list[tuple[str, Remake, _ArraysBySky]]:
        """The work on all the store's skies and their splits: its purpose, function and analyses."""
        whole: _ArraysBySky = {}
        noise_alone: _ArraysBySky = {}
        for sky in self.skies.values():
            analysis = sky.analysis
            if sky.split_maps and self._rescales_noise:
                whole[sky] = {"gain": sky.split_maps.noise_ratio.gain, "mean_field": analysis.mean_field.noiseless}
            elif sky is self._with_curl:
                whole[sky] = {}
            elif self._request.rdn0_skies:
                # A team's coadd is weighted, and so is not the plain mean of its splits.
                has_coadds = analysis.stores_filtered_spectra and not analysis.plan.source.given_noise
                (noise_alone if has_coadds else whole)[sky] = {}
        return [("cross-only errors and tests", split_power, whole), ("their own N0", split_spectra, noise_alone)]

    def _tests(self) -> list[suite.NullTest]:
        tests, baseline, best = [], self.baseline, self.baseline.names[0]
        reference = self.powers[BASELINE].compared[:, baseline.best_row]
        if sky := self._with_curl:
            powers = sky.curl_powers(own_n0=self._request.rdn0_skies > 0, cross_only=bool(self._request.splits))
            tests.append(suite.curl_test(sky.names[0], powers[:, sky.best_row]))
        elif self._no_curl:
            tests.append(suite.curl_test(best, reference[:, :0], self._no_curl))
        for name in list(self._datasets)[1:]:
            changed = suite.changed_settings(self._datasets[name], self._datasets[BASELINE])
            if sky := self.skies.get(name):
                rows = suite.difference(self.powers[name].compared[:, sky.best_row], reference)
                tests.append(suite.variant_test(name, f"{sky.names[0]} less the baseline's {best}", changed, rows))
            else:
                tests.append(suite.variant_test(name, "A variant", changed, reference[:, :0], self._obstacles[name]))
        tests += self._channel_nulls.tests() + self._nulls.tests()
        return tests + [test for add_on in self._add_ons for test in add_on.null_tests(baseline)]

    def _band_powers(self) -> xr.Dataset:
        """The band powers and amplitudes of each analysis. NaN stands where a variant lacks an estimator or a band."""
        bands = self.baseline.analysis.bands
        names = list(dict.fromkeys(name for sky in self.skies.values() for name in sky.names))
        shape, size = (len(self.skies), len(names)), len(bands.limits)
        values = np.full((*shape, size), np.nan)
        covariance = np.full((*shape, size, size), np.nan)
        amplitudes = np.full((*shape, 3), np.nan)
        for index, (sky, powers) in enumerate(zip(self.skies.values(), self.powers.values(), strict=True)):
            for name in sky.names:
                place, row = (index, names.index(name)), sky.analysis.fixed.names.index(name)
                usable = bands_with_response(powers.covariance[row])
                values[place][usable] = powers.values[row, usable]
                covariance[place][np.ix_(usable, usable)] = powers.covariance[row][np.ix_(usable, usable)]
                amplitudes[place] = powers.amplitude(row)
        each = ("variant", "estimator")
        variables = {
            "band_power": ((*each, "band"), values, "debiased band power of the convergence"),
            "covariance": ((*each, "band", "other_band"), covariance, "that of one sky and of the corrections"),
            "input": (("band",), bands.matrix @ bands.fixed.cl_input_expected, "band power of the campaign's skies"),
            "amplitude": (each, amplitudes[..., 0], "lensing power over the campaign's"),
            "amplitude_error": (each, amplitudes[..., 1], "standard error of the amplitude"),
            "amplitude_pte": (each, amplitudes[..., 2], "PTE of the band powers about the best fit"),
        }
        return xr.Dataset(
            {name: (dimensions, x, {"long_name": meaning}) for name, (dimensions, x, meaning) in variables.items()},
            {"estimator": names},
        )


def _check(request: MapRequest, plan: Plan, variants: Sequence[str]) -> None:
    require_channels(request.sky, list(plan.campaign.channels or ()))
    if request.rdn0_skies and not plan.measurement.pairs:
        raise InputError(f"--rdn0 needs Monte Carlo N0. {plan.how_to_get_pairs}")
    if request.splits and len(request.splits) != plan.measurement.splits:
        raise InputError(
            f"--split is given {len(request.splits)} times, and the campaign has "
            f"{plan.measurement.splits or 'no'} splits. Give four or more, and a campaign with as many in "
            "experiment.splits."
        )
    if repeats_a_map(request.splits):
        raise InputError("--split names one file twice, but the splits' noise must be independent. Give each once.")
    check_null_files(request.nulls, plan.measurement.splits)
    of_add_ons = [name for add_on in hooks_of(UserMapHooks, ADD_ONS) for name in add_on.test_names(request)]
    if taken := set(request.nulls) & {suite.CURL, *variants, *of_add_ons, *(plan.campaign.nulls or ())}:
        raise InputError(
            f"A null map is named {min(taken)!r}, as another test is. Name it otherwise: --null NAME=FILE."
        )


def _other_instrument(variant: Fixed, baseline: Fixed) -> list[str]:
    """The settings by which a variant has other noise or beams. Those are in a map, and are not done to it."""
    keys = [
        key for key in variant.settings | baseline.settings if variant.settings.get(key) != baseline.settings.get(key)
    ]
    of_survey = [key for key in keys if (effect := effect_of(key)) and effect.stage == Stage.SURVEY and not effect.step]
    return [key for key in of_survey if not key.startswith("reconstruction.")]  # the channels are combined by us


def _filtered_by_other_code(sky: UserSky, fixed: Fixed) -> str:
    """A warning if only one of the map and the simulations came with its holes filled and its modes cut; or nothing."""
    steps = [step.name for step in fixed.plan.survey.steps if step.settings and step.keyword == FILTERED]
    if not steps or (FILTERED in sky.keywords) == fixed.files_came_filtered:
        return ""
    by_lenssim, by_team = ("map", "simulations") if fixed.files_came_filtered else ("simulations", "map")
    return (
        f"The map and the simulations were filtered by different code: lenssim gave the {by_lenssim} the "
        f"{' and '.join(steps)}, and the {by_team} came with yours. Any difference between the two biases the band "
        "powers. Give both unfiltered, or both filtered by your code."
    )


def _refusal(check: Callable[[], None]) -> str:
    """The message of a check that refuses only a part of a measurement; empty if it passes."""
    try:
        check()
    except InputError as error:
        return str(error)
    return ""


def _obstacle(dataset: xr.Dataset, request: MapRequest, baseline: BandSamples, bands: int) -> str:
    """Why a variant cannot be compared with its baseline, if it cannot."""
    plan, done = plan_of(dataset), int(whole_realizations(dataset)[0].sum())
    if done < len(baseline.numbers):
        return f"It has {done} of the {len(baseline.numbers)} skies. The campaign's `lenssim run` command completes it."
    if plan.measurement.mean_field_skies and missing_chunks(dataset, "mean_field"):
        return "Its mean field is damaged. The campaign's `lenssim run` command mends it."
    if not (plan.measurement.pairs if request.rdn0_skies else plan.has_band_powers):
        return "It has no Monte Carlo N0. Add a variant with biases.pairs = true, and without MAP."
    if refusal := _refusal(Fixed(dataset).require_like_partners):
        return refusal
    if request.splits and len(request.splits) != plan.measurement.splits:
        return f"It has {plan.measurement.splits or 'no'} splits. Add a variant with {len(request.splits)}."
    return "" if bands else f"It ends at L = {plan.multipoles.lmax_phi}, within the first band. Give lower bands."
