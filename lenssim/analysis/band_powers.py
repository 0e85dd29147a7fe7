"""Debiased band powers of the lensing spectrum, and the Monte Carlo corrections behind them."""

import logging
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np
import xarray as xr

from lenssim.analysis.bands import Band, Edges, band_limits, band_means
from lenssim.analysis.share import halves, mean_of, measured_rows, spread_out
from lenssim.analysis.smoothing import smooth_curve
from lenssim.analysis.windows import linear_model
from lenssim.arrays import BoolArray, FloatArray, IntArray, inverse
from lenssim.campaign.expected import with_expectations
from lenssim.campaign.plan import plan_of
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.store.reading import done_flags, fixed_part, whole_values
from lenssim.store.stamps import with_files_found
from lenssim.theory.quantities import power_factor

log = logging.getLogger(__name__)

# A Monte Carlo response with a larger error than this is noise, and gives way to the expected one.
KNOWN_TO = 0.1
_MEASURED = ("n0", "n1", "signal", "split", "split_n0", "growth")


def expected_part(dataset: xr.Dataset) -> Fixed:
    """The fixed part with its expectations, which a store of the first release lacks."""
    fixed = Fixed(fixed_part(dataset), with_files_found(dataset))
    return fixed if "response_expected" in dataset else with_expectations(fixed)


@dataclass(frozen=True)
class Samples:
    """Band means of spectra by name, (realization, estimator, band), for the realizations of these `numbers`.

    A spectrum that is the same for all estimators has one row for them.
    """

    fixed: Fixed
    numbers: IntArray
    samples: dict[str, FloatArray]
    limits: list[Band]

    @property
    def band_coordinates(self) -> dict[str, tuple[str, IntArray]]:
        """`lmin` and `lmax` of each band, for a dataset."""
        low, high = np.array(self.limits).T
        return {"lmin": ("band", low), "lmax": ("band", high)}

    def on_skies(self, numbers: IntArray) -> Self:
        kept = np.isin(self.numbers, numbers)
        return replace(self, numbers=self.numbers[kept], samples={name: x[kept] for name, x in self.samples.items()})


def read_samples(
    dataset: xr.Dataset, matrix: FloatArray, spectra_of: Callable[[Mapping[str, Any]], dict[str, FloatArray]]
) -> tuple[IntArray, dict[str, FloatArray]]:
    """The numbers of the whole realizations, and their spectra in the bands of `matrix`, (band, L).

    `spectra_of` picks the spectra by name from a slice of the store's variables.
    """
    numbers, rows = [], []
    for _, _, values in whole_values(dataset, done_flags(dataset)[0]):
        numbers += values["realization"].tolist()
        rows.append({name: spectrum @ matrix.T for name, spectrum in spectra_of(values).items()})
    if len(numbers) < 4:
        raise InputError("Corrections need at least 4 finished realizations. Run the campaign further.")
    return np.array(numbers), {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}


def _lensing_spectra(values: Mapping[str, Any]) -> dict[str, FloatArray]:
    return {
        **{name: values[f"cl_{name}"] for name in _MEASURED if f"cl_{name}" in values},
        "raw": raw_power(values),
        "uncorrected": np.einsum("riiL->riL", values["cl_lensed"]),
        "cross": values.get("cl_corrected_cross", values["cl_cross"]),
        "input": values["cl_input"][:, None],
    }


@dataclass(frozen=True)
class BandSamples(Samples):
    """The samples of the convergence's spectra. Those that need partner skies are NaN outside the campaign's share."""

    cross_only: bool = False

    @classmethod
    def of(cls, dataset: xr.Dataset, edges: Edges = None) -> "BandSamples":
        fixed = expected_part(dataset)
        limits = band_limits(len(fixed.L) - 1, edges)
        numbers, samples = read_samples(dataset, convergence_bands(len(fixed.L) - 1, limits), _lensing_spectra)
        if fixed.plan.has_band_powers and (count := fixed.plan.in_share(numbers).sum()) < 4:
            raise InputError(
                f"Corrections need at least 4 realizations with partner skies, and biases.share leaves {count}. "
                "Run the campaign further."
            )
        bands = cls(fixed, numbers, samples, limits)
        return bands._with_biases_from_growth() if "growth" in samples else bands

    def _with_biases_from_growth(self) -> "BandSamples":
        """A copy for a campaign with MAP, which has no pairs of skies.

        N1 is all the noise that grows with the lenses' power, and N0 is the rest of the power that is not signal.
        """
        signal = self.corrections()["scale"] * self.samples["input"]
        n1 = self.samples["growth"] - signal
        biases = {"n0": self.samples["raw"] - signal - spread_out(n1), "n1": n1, "signal": signal}
        return replace(self, samples=self.samples | biases)

    @property
    def matrix(self) -> FloatArray:
        return convergence_bands(len(self.fixed.L) - 1, self.limits)

    def only(self, estimator: str) -> "BandSamples":
        row = self.fixed.names.index(estimator)
        samples = {name: x if name == "input" else x[:, [row]] for name, x in self.samples.items()}
        return replace(self, fixed=self.fixed.only([estimator]), samples=samples)

    def of_splits(self) -> "BandSamples":
        """A copy with the cross-only power, and its N0, in place of the ordinary ones. N1 and the signal stay."""
        samples = self.samples
        if "split" not in samples:
            raise InputError("Cross-only power needs a new campaign that draws its noise, with experiment.splits = 4.")
        of_coadd = {"raw_of_coadd": samples["raw"], "n0_of_coadd": samples["n0"]}
        cross_only = {"raw": samples["split"], "n0": samples["split_n0"]}
        return replace(self, samples=samples | of_coadd | cross_only, cross_only=True)

    def linear_model(self) -> xr.Dataset:
        return linear_model(self.fixed, self.matrix, self.corrections(), cross_only=self.cross_only)

    def response(self, rows: BoolArray | slice = slice(None)) -> tuple[FloatArray, FloatArray]:
        """The expected response (estimator, band), and each realization's relative excess over it."""
        cross, given = self.samples["cross"][rows], self.samples["input"][rows]
        expected = self._in_bands(self.fixed.response_expected)
        return expected, (cross - expected * given) * inverse(expected * given.mean(axis=0))

    def _in_bands(self, factor: FloatArray) -> FloatArray:
        """The mean in each band, (estimator, band), of a factor on the signal, (estimator, L)."""
        signal = self.fixed.cl_input_expected
        return np.asarray((factor * signal) @ self.matrix.T * inverse(self.matrix @ signal))

    def corrections(self, rows: BoolArray | slice = slice(None)) -> dict[str, FloatArray]:
        """The Monte Carlo corrections from these realizations, by name, each (estimator, band).

        `normalization` is the response where the masks are 1, and `scale` the factor that it and they put on power.
        Where Monte Carlo does not give the response to 10%, `scale` takes the expected one: it would be noise.
        `coupling` is what is left of the signal's bias: the mask moves power between bands, and lensing is not linear.
        """
        mean = {name: mean_of(values[rows]) for name, values in self.samples.items()}
        response = mean["cross"] * inverse(mean["input"])
        normalization = response * inverse(self._in_bands(self.fixed.area))
        expected, excess = self.response(rows)
        known = excess.std(axis=0, ddof=1) < KNOWN_TO * len(excess) ** 0.5
        scale = (np.where(known, response, expected) / self.fixed.mask_moment(2)) ** 2 * self.fixed.mask_moment(4)
        if self.fixed.response_spread is not None:  # the response follows the depth or two masks, and not T's alone
            scale *= self.fixed.response_spread @ self.matrix.T / self.matrix.sum(axis=1)
        result: dict[str, FloatArray] = {
            "normalization": normalization,
            "scale": scale,
            "mean_field": mean["uncorrected"] - mean["raw"],
        }
        if "n0" in mean:
            coupling = mean_of((self.samples["signal"] * inverse(scale) - self.samples["input"])[rows])
            result |= {"n0": mean["n0"], "n1": mean["n1"], "coupling": coupling}
        return result

    def covariance(self, rdn0_skies: int = 0, own_n0: FloatArray | float = 0.0) -> FloatArray:
        """The covariance of another sky's debiased band powers, (estimator, band, band), with the corrections' errors.

        With realization-dependent N0 from so many skies, `own_n0` is each realization's N0 over the mean one, less 1.
        """
        scale, count = inverse(self.corrections()["scale"]), len(self.numbers)
        raw, n0, n1 = (spread_out(self.samples[name]) * scale for name in ("raw", "n0", "n1"))
        rest = n1 + self.coupling_samples()
        skies, excess = self.fixed.plan.measurement.mean_field_skies, own_n0 * n0.mean(axis=0) * np.ones_like(raw)
        one_sky = band_covariance(raw - excess) * (1 + (2 / skies**2 if skies else 0))
        if not rdn0_skies:
            return one_sky + band_covariance(n0 + rest) / count
        # N0 is the mean of 4 q(d, S)² − 2 q(S, S′)². By chance these scatter twice and once as much as the part of a
        # sky's power that is N0. Their difference also keeps half the excess of S, less half that of S′.
        # With splits, only d has noise, so the first scatters as the geometric mean of the two kinds of N0.
        total = mean_of(self.samples["raw_of_coadd" if self.cross_only else "raw"]) * scale
        n0_of_coadd = mean_of(self.samples["n0_of_coadd" if self.cross_only else "n0"]) * scale
        relative = (raw - excess) * inverse(total)
        of_mixed = 4 * band_covariance(relative * np.sqrt(n0.mean(axis=0) * n0_of_coadd)) / rdn0_skies
        of_n0 = band_covariance(relative * n0.mean(axis=0)) + band_covariance(excess) / 2
        of_n0 /= measured_rows(self.samples["n0"][:rdn0_skies]).sum()
        return np.asarray(one_sky + band_covariance(rest) / count + of_mixed + of_n0)

    def amplitude_slope(self) -> FloatArray:
        """How the debiased band powers, (estimator, band), grow with the amplitude of C^φφ.

        The CMB's spectra are held fixed. N1 and the coupling grow with the amplitude too.
        """
        corrections, fiducial = self.corrections(), self.matrix @ self.fixed.cl_input_expected
        return np.asarray(fiducial + corrections["coupling"] + corrections["n1"] * inverse(corrections["scale"]))

    def coupling_samples(self) -> FloatArray:
        """Each realization's part in the coupling, with the scatter of its own φ taken out."""
        return spread_out(self.samples["signal"] * inverse(self.corrections()["scale"]) - self.samples["input"])


def band_covariance(samples: FloatArray) -> FloatArray:
    """The covariance, (estimator, band, band), of samples (realization, estimator, band)."""
    centred = samples - samples.mean(axis=0)
    return np.asarray(np.einsum("rea,reb->eab", centred, centred) / (len(samples) - 1))


def raw_power(values: Mapping[str, Any]) -> FloatArray:
    """The estimates' power, (realization, estimator, L), without the mean field if the campaign measures one."""
    return np.asarray(
        values["cl_corrected"] if "cl_corrected" in values else np.einsum("riiL->riL", values["cl_lensed"])
    )


def convergence_bands(lmax: int, limits: list[Band]) -> FloatArray:
    """The matrix (band, L) that takes a spectrum of φ to the mean over each band's modes of that of κ."""
    return band_means(lmax, limits) * power_factor(np.arange(lmax + 1), "convergence")


def debiased(raw: FloatArray, corrections: dict[str, FloatArray]) -> FloatArray:
    return (raw - corrections["n0"] - corrections["n1"]) * inverse(corrections["scale"]) - corrections["coupling"]


def require_band_powers(dataset: xr.Dataset) -> None:
    """Refuse a campaign that cannot give them."""
    if not (plan := plan_of(dataset)).has_band_powers:
        raise InputError(f"Band powers need Monte Carlo N0 and N1. {plan.how_to_get_pairs}")
    Fixed(dataset).require_like_partners()


def stored_band_powers(
    dataset: xr.Dataset, bands: Edges = None, *, windows: bool = False, cross_only: bool = False
) -> xr.Dataset:
    """What `lenssim.band_powers` returns, without the verdict."""
    require_band_powers(dataset)
    samples = BandSamples.of(dataset, bands)
    samples = samples.of_splits() if cross_only else samples
    powers = band_power_dataset(samples)
    return powers.merge(samples.linear_model()) if windows else powers


def band_power_dataset(bands: BandSamples) -> xr.Dataset:
    samples, count = bands.samples, len(bands.numbers)
    everything, each = bands.corrections(), np.empty_like(samples["raw"])
    for own in halves(bands.fixed.plan.in_share(bands.numbers)):
        each[own] = debiased(samples["raw"][own], bands.corrections(~own))
    # The scatter of one sky, and of what the corrections take from it, under one common scale.
    single = samples["raw"] * inverse(everything["scale"])
    biases = (spread_out(samples["n0"]) + spread_out(samples["n1"])) * inverse(everything["scale"])
    residual = single - biases - bands.coupling_samples()
    skies = bands.fixed.plan.measurement.mean_field_skies
    variance = residual.var(axis=0, ddof=1) / count + (2 * single.var(axis=0) / skies**2 if skies else 0)
    by_band = ("estimator", "band")
    variables = {
        "band_power": (("realization", *by_band), each, "debiased band power of the convergence"),
        "mean": (by_band, each.mean(axis=0), "mean debiased band power of the convergence"),
        "error": (by_band, np.sqrt(variance), "standard error of the mean, with that of the corrections"),
        "covariance": ((*by_band, "other_band"), band_covariance(single), "covariance of the band powers of one sky"),
        "input": (("band",), bands.matrix @ bands.fixed.cl_input_expected, "input band power"),
        "normalization": (by_band, everything["normalization"], "Monte Carlo response, where the mask is 1"),
        "mean_field": (by_band, everything["mean_field"] * inverse(everything["scale"]), "power of the mean field"),
        "n0": (by_band, everything["n0"] * inverse(everything["scale"]), "Monte Carlo N0"),
        "n1": (by_band, everything["n1"] * inverse(everything["scale"]), "Monte Carlo N1"),
        "coupling": (by_band, everything["coupling"], "bias of the signal left after normalization"),
    }
    if bands.cross_only:  # no power was measured before the mean field was taken out
        del variables["mean_field"]
    coordinates = {"realization": bands.numbers, "estimator": bands.fixed.names}
    return xr.Dataset(
        {
            name: (dims, values, {"long_name": meaning, "units": "1"})
            for name, (dims, values, meaning) in variables.items()
        },
        coords=coordinates | bands.band_coordinates,
        attrs={"quantity": "convergence"},
    )


def map_response(bands: BandSamples) -> FloatArray:
    """What a map's estimates are divided by, (estimator, L), so that their response is 1 where the mask is 1.

    It is the expected response times a Monte Carlo correction, which is smooth in L and fades where it is noisy.
    """
    fixed, (expected, excess) = bands.fixed, bands.response()
    count, centres = len(excess), np.mean(bands.limits, axis=1)
    # The variance of Student's t allows for errors that few realizations have underrated.
    variances = excess.var(axis=0, ddof=1) / count * (count - 1) / (count - 3)
    corrections = np.array(
        [
            smooth_curve(np.log(centres[usable]), mean[usable], variance[usable], np.log(fixed.L.clip(1)))
            for mean, variance, usable in zip(excess.mean(axis=0), variances, expected != 0, strict=True)
        ]
    )
    log.info(
        "The maps are divided by the expected response, which Monte Carlo corrects by up to %.1f%%",
        100 * abs(corrections).max(),
    )
    if fixed.mask_p is not None:
        log.info("Their convergence is the true one times the masks of an estimator's two legs")
    elif (area := fixed.mask_moment(2)) < 1:
        log.info("Their convergence is the true one times the mask squared, not divided by its mean of %.4g", area)
    return np.asarray(fixed.response_expected * inverse(fixed.area) * (1 + corrections))
