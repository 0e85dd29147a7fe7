"""The tests of a user's null maps, each against simulations of noise alone."""

from collections.abc import Mapping, Sequence

import numpy as np

from lenssim.analysis.given_maps import GivenSky, repeats_a_map
from lenssim.analysis.own_n0 import OwnN0
from lenssim.analysis.sky_powers import AnalysedSky
from lenssim.analysis.suite import NullTest, null_map_test
from lenssim.arrays import FloatArray
from lenssim.errors import InputError
from lenssim.estimators.splits import cross_only_power, noise_of_mean
from lenssim.simulation.measurements import cmb_spectra
from lenssim.simulation.remade import Remake, noise_power
from lenssim.simulation.remade_splits import scaled_noise_power, split_estimates, split_noise_power
from lenssim.sphere.alm import pair_spectra


def check_null_files(nulls: Mapping[str, GivenSky | Sequence[GivenSky]], splits: int) -> None:
    """Refuse a null map that is given neither as one file, nor as the campaign's number of splits."""
    for name, files in nulls.items():
        if not isinstance(files, Sequence):
            continue
        if len(files) != splits:
            or_splits = f"; or give its {splits} splits" if splits else ""
            raise InputError(
                f"The null map {name!r} is given as {len(files)} files. "
                f"Give each null map one file and a name of its own{or_splits}."
            )
        if repeats_a_map(files):
            raise InputError(
                f"The null map {name!r} has one file twice, but its splits must be independent. Give each once."
            )


class NullMaps:
    """One that is given as splits is cross-only. For one file, the noise's level is taken from the sky's own splits."""

    def __init__(self, sky: AnalysedSky) -> None:
        self._sky, self._analysis, request = sky, sky.analysis, sky.request
        self.maps = {
            name: [self._analysis.read(path, request.options, sky.sky, null=True) for path in _listed(files)]
            for name, files in request.nulls.items()
        }
        self._powers: dict[str, FloatArray] = {}
        self._gains: dict[str, FloatArray] = {}  # of the cross-only ones

    def measure(self) -> list[tuple[Remake, dict[str, FloatArray]]]:
        """The work on the store's skies that the tests need, with its arrays. The maps are measured first."""
        analysis = self._analysis
        needed: list[tuple[Remake, dict[str, FloatArray]]] = []
        for name, maps in self.maps.items():
            if len(maps) == 1:
                estimates = analysis.chain.ours(analysis.filtered(maps), [0]).gradient[0]
                self._powers[name] = pair_spectra(estimates, estimates)
            else:
                splits = analysis.split_maps(maps)
                estimates = split_estimates(analysis.chain, [splits.filtered])[0].gradient
                self._powers[name], self._gains[name] = cross_only_power(estimates, len(maps)), splits.noise_ratio.gain
        if self._gains:
            needed.append((split_noise_power, {"gains": np.array(list(self._gains.values()))}))
        if len(self._gains) < len(self.maps):
            of_sky = self._sky.split_maps
            needed.append((scaled_noise_power, {"gain": of_sky.noise_ratio.gain}) if of_sky else (noise_power, {}))
        return needed

    def tests(self) -> list[NullTest]:
        """The test of each null map, once the sky has the remade rows."""
        tests, sky = [], self._sky
        for index, (name, power) in enumerate(self._powers.items()):
            if name in self._gains:
                of_noise = sky.remade["split_noise"][:, list(self._gains).index(name)]
                rows, how = self._analysis.in_bands(np.array([power, *of_noise])), "cross-only"
            elif sky.split_maps:
                rows, how = self._at_the_splits_level(power), "with its noise level from the sky's splits"
            else:
                rows, how = self._analysis.in_bands(np.array([power, *sky.remade["noise"]])), ""
            # Null maps have independent noise, so each sky gets another simulation for each, and not its own splits.
            rows[1:] = np.roll(rows[1:], index + bool(how), axis=0)
            tests.append(null_map_test(name, sky.names[0], rows[:, sky.best_row], how))
        return tests

    def _at_the_splits_level(self, power: FloatArray) -> FloatArray:
        """The band powers of a null map and of the simulations, each less what its sky's splits show of extra noise."""
        assert self._sky.split_maps is not None
        rows = self._analysis.in_bands(np.array([power, *self._sky.remade["noise"]]))
        of_skies, own = self._sky.remade["noise_spectra"], noise_of_mean(self._sky.split_maps.filtered, cmb_spectra)
        excess = OwnN0(self._analysis.bands, of_skies.mean(axis=0)).relative_change(np.array([own, *of_skies]))
        return np.asarray(rows - excess * rows[1:].mean(axis=0))


def _listed(files: GivenSky | Sequence[GivenSky]) -> Sequence[GivenSky]:
    return files if isinstance(files, Sequence) else [files]
