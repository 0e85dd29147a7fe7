"""The work of one task: draw, lens, observe, reconstruct and take spectra for a block of realizations."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.expected import products_of
from lenssim.campaign.plan import Plan
from lenssim.estimators.reconstructor import estimate
from lenssim.estimators.splits import cross_only_power
from lenssim.simulation.drawn import DrawnSkies
from lenssim.simulation.function import Function, Reconstruct
from lenssim.simulation.measurements import (
    OF_PARTNERS,
    OF_SAMPLE,
    OF_SPLITS,
    Partners,
    Sample,
    Splits,
    mean_fields,
    measured,
    mixed_power,
)
from lenssim.simulation.memory import buffer_bytes
from lenssim.simulation.optimal import OptimalSkies, reporting
from lenssim.simulation.skies import SkySource
from lenssim.sky.gaussian import Component, Family, Stream, draw_sky
from lenssim.sphere.alm import alm_size, pair_spectra, per_mode, resize_alm
from lenssim.sphere.transforms import make_transform
from lenssim.theory.spectra import from_rows
from lenssim.theory.weights import FIVE

Results = dict[str, NDArray[Any]]
NO_MEAN_FIELD: ComplexArray = np.zeros((2, 1, 1), np.complex64)
Progress = Callable[[float], None]  # gets the fraction of a task that is done


def _silent(fraction: float) -> None:
    pass


class Simulator:
    """Computes what a store holds. `reconstruct` is a user's function to use in place of ours."""

    def __init__(self, plan: Plan, fixed: xr.Dataset, reconstruct: Reconstruct | None = None, threads: int = 1) -> None:
        self._plan, self._fixed = plan, fixed
        self._function = None if reconstruct is None else Function(reconstruct, plan, fixed)
        self.transform = make_transform(plan.transform, threads, buffer_bytes(plan))
        self._files = None
        if plan.files:
            from lenssim.simulation.from_files import FileSkies  # healpy and astropy are slow to import

            self._files = FileSkies(plan, plan.files, fixed, self.transform)
        self._optimal = OptimalSkies(plan, fixed, self.transform, threads) if plan.optimal else None
        self.skies: SkySource = self._files or self._optimal or DrawnSkies(plan, fixed, self.transform)
        self._names, self._total = (
            [str(name) for name in fixed["estimator"].values],
            from_rows(fixed["cl_total"].values),
        )
        self._products = products_of(fixed)

    def block(self, numbers: Sequence[int], mean_field: ComplexArray, progress: Progress = _silent) -> Results:
        """Each variable for these realizations. `mean_field` is (half, estimator, nalm), or else NO_MEAN_FIELD."""
        rows = []
        for batch, step in self._batches(numbers, progress):
            with self._stages(step, len(batch) * self._plan.solves) as stage:
                rows += (self._given if self._plan.given_estimates else self._realizations)(batch, mean_field, stage)
                if self._optimal:
                    for row, fisher in zip(rows[-len(batch) :], self._optimal.fisher(batch), strict=True):
                        row["cl_fisher"] = fisher
        results = {name: np.array([row[name] for row in rows]) for name in measured(self._plan)}
        for name, values in results.items():
            if not np.isfinite(values).all():
                raise FloatingPointError(f"{name} is NaN or infinite, and is not stored")
        return results

    def mean_field_sum(self, group: int, progress: Progress = _silent) -> ComplexArray:
        """The sum of the estimates, (estimator, nalm), of one group of the mean field's own skies."""
        total: Any = 0.0
        for batch, step in self._batches(self._plan.mean_field_groups[group], progress):
            if self._files and self._plan.given_estimates:
                rows = [self._files.estimates(batch, Family.MEAN_FIELD)]
            else:
                with self._stages(step, len(batch)) as stage:
                    family = Family.MEAN_FIELD
                    skies = self.skies.observed(batch, self.skies.potentials(batch, family), family)
                    stage(0.5)
                rows = [self.estimates(skies, numbers := [self._plan.set_aside[index] for index in batch])]
                if self._plan.splits:
                    rows.append(self.estimates(skies - self.skies.noise(batch, Family.MEAN_FIELD), numbers))
            for estimates in zip(*rows, strict=True):
                total = total + np.concatenate(estimates, dtype=complex)
        result: ComplexArray = total.astype(rows[0].dtype)
        return result

    def estimates(self, skies: ComplexArray, numbers: Sequence[int] = (), *, curl: bool = False) -> ComplexArray:
        """(n, estimator, nalm), followed along the second axis by the curl estimates if asked.

        `numbers` repeats along the skies, and tells a user's function their realizations.
        """
        if self._function is None:
            return estimate(skies, self._products, self._fixed, self.transform, curl=curl)
        names = self._names + [f"curl_{name}" for name in self._names if curl]
        result = np.empty((len(skies), len(names), alm_size(self._plan.multipoles.lmax_phi)), skies.dtype)
        for row, returned in zip(result, self._function(skies, np.resize(numbers, len(skies)).tolist()), strict=True):
            estimates = dict(returned)
            if "MV" in names and "MV" not in estimates:
                five = np.array([estimates[name] for name in FIVE])
                estimates["MV"] = (five * per_mode(self._fixed["mv_weight"].values[: len(FIVE)], five)).sum(axis=0)
            row[:] = [estimates[name] for name in names]
        return result

    @contextmanager
    def _stages(self, step: Progress, solves: int) -> Iterator[Progress]:
        """Where a batch's stages report. An optimal filter's solves take nearly all the time, and report instead."""
        with reporting(step, solves):
            yield _silent if self._optimal else step

    def _batches(self, numbers: Sequence[int], progress: Progress) -> Iterator[tuple[Sequence[int], Progress]]:
        """Each batch, and a way to report the fraction of it that is done."""
        for start in range(0, len(numbers), self._plan.at_once):
            batch = numbers[start : start + self._plan.at_once]
            yield batch, lambda fraction: progress((start + fraction * len(batch)) / len(numbers))  # noqa: B023
            progress((start + len(batch)) / len(numbers))

    def _realizations(self, numbers: Sequence[int], mean_field: ComplexArray, step: Progress) -> list[Results]:
        plan, size, count = self._plan, len(self._names), len(numbers)
        mean_field, noiseless_mean_field = mean_fields(mean_field, size)
        potentials, lensed = self.skies.potentials(numbers), (1 + plan.paired) * count
        skies = np.empty((lensed + count, 3, alm_size(plan.multipoles.lmax)), potentials.dtype)
        self.skies.observed(numbers, potentials, out=skies[:lensed])
        for control, number in zip(skies[lensed:], numbers, strict=True):  # isotropic, whatever the footprint
            control[:] = draw_sky(Stream(plan.seed, number, Component.CONTROL), self._total, plan.precision)
        stage = 1 / (6 if plan.pairs else 2)
        step(stage)
        estimates, rows = self.estimates(skies, numbers, curl=plan.curl), []
        for i, number in enumerate(numbers):
            rows.append(self._measured(number, skies[i], potentials[i], estimates[i::count], mean_field))
        if plan.pairs:
            step(2 * stage)
            own, skies = estimates[:count, :size].copy(), skies[:count].copy()
            del estimates
            # The partners share their CMB and noise, so that little but the effect of φ is left in the differences.
            same = self._with_partners(numbers, skies, own, self.skies.observed(numbers, potentials, Family.PARTNER))
            step(4 * stage)
            partners = self.skies.observed(numbers, self.skies.potentials(numbers, Family.PARTNER), Family.PARTNER)
            if plan.splits:
                for row, splits in zip(rows, self._splits(numbers, skies, partners, noiseless_mean_field), strict=True):
                    row.update({name: each.compute(splits) for name, each in OF_SPLITS.items()})
            other = self._with_partners(numbers, skies, own, partners)
            n0 = other[0]
            if self._files and self._files.serve_n0:
                n0 = self._files.n0(numbers, skies, own, self.estimates)
            for row, *spectra in zip(rows, *same, *other, n0, strict=True):
                row.update({name: each.compute(Partners(*spectra)) for name, each in OF_PARTNERS.items()})
        return rows

    def _splits(
        self, numbers: Sequence[int], skies: ComplexArray, partners: ComplexArray, mean_field: ComplexArray
    ) -> Iterator[Splits]:
        """The splits of each sky have independent noise, and that sky as their mean."""
        signal, m = skies - self.skies.noise(numbers), self._plan.splits
        n0, _ = self._with_partners(
            numbers, signal, self.estimates(signal, numbers), partners - self.skies.noise(numbers, Family.PARTNER)
        )
        for number, sky, noiseless in zip(numbers, skies, n0, strict=True):
            noise = np.concatenate([self.skies.noise([number], split=i + 1) for i in range(m)])
            splits = sky + m**0.5 * (noise - noise.mean(axis=0))
            yield Splits(cross_only_power(splits, partial(self.estimates, numbers=[number]), mean_field), noiseless)

    def _given(self, numbers: Sequence[int], mean_field: ComplexArray, step: Progress) -> list[Results]:
        """Another pipeline's estimates. Its skies, if there are any, serve to check their spectra."""
        assert self._files
        potentials = self._files.potentials(numbers)
        skies = self._files.observed(numbers, potentials) if self._files.hold_skies else potentials[:, :0]
        found = zip(numbers, skies, potentials, self._files.estimates(numbers)[:, None], strict=True)
        return [self._measured(*realization, mean_field) for realization in found]

    def _measured(
        self, number: int, sky: ComplexArray, phi: ComplexArray, estimates: ComplexArray, mean_field: ComplexArray
    ) -> Results:
        phi, size = resize_alm(phi, self._plan.multipoles.lmax_phi), len(self._names)
        neighbours = self._files and self._files.neighbouring_potentials(number)
        sample = Sample(sky, phi, estimates[:, :size], estimates[:, size:], mean_field, neighbours)
        return {name: each.compute(sample) for name, each in OF_SAMPLE.items() if each.present(self._plan)}

    def _with_partners(
        self, numbers: Sequence[int], skies: ComplexArray, own: ComplexArray, partners: ComplexArray
    ) -> tuple[FloatArray, FloatArray]:
        """2 q(S, S')² and Q(S) × Q(S'), for partners S' with another CMB and noise, which are overwritten."""
        theirs = self.estimates(partners, numbers)
        partners += skies
        return mixed_power(self.estimates(partners, numbers), own, theirs), pair_spectra(own, theirs)


def mean_field_half(skies: int, sums: Iterable[ComplexArray]) -> ComplexArray:
    """The mean over one half of the skies, from the sums of its groups in order."""
    total: Any = 0
    for group in sums:
        total += group.astype(complex)
    return np.asarray(total / (skies // 2), group.dtype)
