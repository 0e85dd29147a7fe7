"""The work of one task: draw, lens, observe, reconstruct and take spectra for a block of realizations."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import xarray as xr
from numpy.typing import NDArray

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.fixed import Reconstruct
from lenssim.campaign.settings import Campaign, default_block_size, multipoles
from lenssim.estimators.reconstructor import estimate
from lenssim.simulation.drawn import Skies
from lenssim.sky.gaussian import Family
from lenssim.sphere.alm import alm_size, cross_spectra, pair_spectra, per_mode, resize_alm
from lenssim.sphere.transforms import LOWEST_BATCHED_LMAX
from lenssim.store.layout import MODES_LMAX, mean_field_groups, realization_variables
from lenssim.theory.spectra import CMB_SPECTRA, from_rows
from lenssim.theory.weights import FIVE, estimator_products

Results = dict[str, NDArray[Any]]


def realizations_at_once(campaign: Campaign) -> int:
    """How many realizations of a resolved campaign are in memory together. It changes no result."""
    one_by_one = campaign.reconstruction.transform == "ducc0" and multipoles(campaign).lmax >= LOWEST_BATCHED_LMAX
    return 1 if one_by_one else min(default_block_size(campaign), campaign.output.block_size or 1)


class Simulator:
    """Computes what a store holds, from its plan. `reconstruct` is a user's function to use in place of ours."""

    def __init__(self, plan: xr.Dataset, reconstruct: Reconstruct | None = None, threads: int = 1) -> None:
        self.skies = Skies(plan, threads)
        self._plan, self._campaign, self._reconstruct = plan, self.skies.campaign, reconstruct
        self._names = [str(name) for name in plan["estimator"].values]
        self._lmax_phi, settings = plan.sizes["L"] - 1, self._campaign.reconstruction
        spectra = from_rows(plan["cl_response"].values), from_rows(plan["cl_total"].values)
        self._products = estimator_products(*spectra, multipoles(self._campaign), te=settings.te, bb=settings.bb)

    def block(self, numbers: Sequence[int], mean_field: ComplexArray | None = None) -> Results:
        """Each variable for these realizations. `mean_field` is (half, estimator, nalm), if the campaign has one."""
        rows = [row for batch in self._batches(numbers) for row in self._realizations(batch, mean_field)]
        results = {name: np.array([row[name] for row in rows]) for name in realization_variables(self._campaign)}
        for name, values in results.items():
            if not np.isfinite(values).all():
                raise FloatingPointError(f"{name} is NaN or infinite, and is not stored")
        return results

    def mean_field_sum(self, group: int) -> ComplexArray:
        """The sum of the estimates, (estimator, nalm), of one group of the mean field's own skies."""
        total: Any = 0.0
        for batch in self._batches(mean_field_groups(self._campaign)[group]):
            skies = self.skies.observed(batch, self.skies.potentials(batch, Family.MEAN_FIELD), Family.MEAN_FIELD)
            for estimates in self.estimates(skies):
                total = total + estimates.astype(complex)
        result: ComplexArray = total.astype(skies.dtype)
        return result

    def estimates(self, skies: ComplexArray, *, curl: bool = False) -> ComplexArray:
        """(n, estimator, nalm), followed along the second axis by the curl estimates if asked."""
        if self._reconstruct is None:
            return estimate(skies, self._products, self._plan, self.skies.transform, curl=curl)
        names = self._names + [f"curl_{name}" for name in self._names if curl]
        result = np.empty((len(skies), len(names), alm_size(self._lmax_phi)), skies.dtype)
        for row, sky in zip(result, skies, strict=True):
            estimates = dict(self._reconstruct(sky.astype(complex)))
            if "MV" in names and "MV" not in estimates:
                five = np.array([estimates[name] for name in FIVE])
                estimates["MV"] = (five * per_mode(self._plan["mv_weight"].values[: len(FIVE)], five)).sum(axis=0)
            row[:] = [estimates[name] for name in names]
        return result

    def _batches(self, numbers: Sequence[int]) -> Iterator[Sequence[int]]:
        size = realizations_at_once(self._campaign)
        return (numbers[start : start + size] for start in range(0, len(numbers), size))

    def _realizations(self, numbers: Sequence[int], mean_field: ComplexArray | None) -> list[Results]:
        count, lensed = len(numbers), (1 + self._campaign.sky.paired) * len(numbers)
        potentials = self.skies.potentials(numbers)
        skies = self.skies.empty(lensed + count)
        self.skies.observed(numbers, potentials, out=skies[:lensed])
        for row, number in zip(skies[lensed:], numbers, strict=True):
            row[:] = self.skies.control(number)
        estimates = self.estimates(skies, curl=self._campaign.reconstruction.curl)
        rows = [
            self._measure(skies[i], resize_alm(potentials[i], self._lmax_phi), estimates[i::count], mean_field)
            for i in range(count)
        ]
        if self._campaign.biases.pairs:
            own, skies = estimates[:count, : len(self._names)].copy(), skies[:count].copy()
            del estimates
            # The partners share their CMB and noise, so that little but the effect of φ is left in the differences.
            sharing = self._with_partner(numbers, skies, own, potentials)
            n0, common = self._with_partner(numbers, skies, own, self.skies.potentials(numbers, Family.PARTNER))
            for i, row in enumerate(rows):
                row.update(cl_n0=n0[i], cl_n1=sharing[0][i] - n0[i], cl_signal=sharing[1][i] - common[i])
        return rows

    def _measure(
        self, sky: ComplexArray, phi: ComplexArray, estimates: ComplexArray, mean_field: ComplexArray | None
    ) -> Results:
        """One realization's variables. `estimates` are of the lensed sky, its twin if paired, and the control sky."""
        size = len(self._names)
        lensed, control = estimates[0], estimates[-1]
        spectra, cmb = cross_spectra([*lensed[:size], phi]), cross_spectra(sky)
        row = {
            "cl_input": spectra[size, size],
            "cl_cross": spectra[:size, size],
            "cl_lensed": spectra[:size, :size],
            "cl_control": cross_spectra(control[:size]),
            "cl_cmb": np.array([cmb[pair] for pair in CMB_SPECTRA.values()]),
        }
        linear = lensed
        if self._campaign.sky.paired:
            linear = (lensed - estimates[1]) / 2
            row["cl_paired"] = pair_spectra(linear[:size], phi)
            low = min(self._lmax_phi, MODES_LMAX)
            row["mode_residual"] = resize_alm(linear[:size], low) - resize_alm(phi, low)
        if self._campaign.reconstruction.curl:
            row["cl_curl_cross"] = pair_spectra(linear[size:], phi)
            row["cl_curl_control"] = pair_spectra(control[size:], control[size:])
        if mean_field is not None:
            row["cl_corrected"] = pair_spectra(lensed[:size] - mean_field[0], lensed[:size] - mean_field[1])
            row["cl_corrected_cross"] = pair_spectra(lensed[:size] - mean_field.mean(axis=0), phi)
        if self._campaign.output.alms:
            row.update(alm_input=phi.copy(), alm_estimate=lensed[:size].copy())
        return row

    def _with_partner(
        self, numbers: Sequence[int], skies: ComplexArray, own: ComplexArray, potentials: ComplexArray
    ) -> tuple[FloatArray, FloatArray]:
        """2 q(S, S')² and Q(S) × Q(S'), for partners S' with another CMB and noise, lensed by `potentials`.

        Q is the estimator, and q(S, S') = [Q(S + S') − Q(S) − Q(S')] / 2 has one leg on each sky.
        """
        partners = self.skies.observed(numbers, potentials, Family.PARTNER)
        theirs = self.estimates(partners)
        partners += skies
        mixed = self.estimates(partners)
        mixed -= own
        mixed -= theirs
        return pair_spectra(mixed, mixed) / 2, pair_spectra(own, theirs)


def mean_field_half(campaign: Campaign, sums: Iterator[ComplexArray]) -> ComplexArray:
    """The mean over one half of the skies, from the sums of its groups in order."""
    first = next(sums)
    total = first.astype(complex)
    for group in sums:
        total += group
    result: ComplexArray = (total / ((campaign.biases.mean_field or 0) // 2)).astype(first.dtype)
    return result
