"""Whether a user's map has the power that the filters assume, and that a store's skies have."""

import warnings
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import xarray as xr
from scipy.special import stdtrit

from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.bands import Bands
from lenssim.analysis.own_n0 import OwnN0
from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.expected import assumed_cmb, lensed_cmb
from lenssim.errors import LenssimWarning
from lenssim.files.sky import UserSky
from lenssim.simulation.measurements import cmb_spectra
from lenssim.simulation.remade import stored_spectra
from lenssim.sphere.alm import pair_spectra
from lenssim.theory.spectra import REIONIZATION, from_rows
from lenssim.theory.weights import inverse_variance

_FIELDS = ("TT", "EE", "BB")
_SKIES_COMPARED = 400
# The chance that a correct map is warned of, over all its bands and fields together.
_FALSE_ALARMS = 0.005
# A bias under this many σ, over all the bands together, is passed over.
_HARMLESS = 0.3
_MORE_LENSING = "Excess BB may also be more lensing than the campaign's, which is no fault: --rdn0 allows for it."


def warn_of_power(sky: UserSky, alm: ComplexArray, expected: FloatArray) -> None:
    """Against theory, on the whole sky. `expected` is TT, EE and BB, (field, l), and 0 where unused."""
    power, expected = pair_spectra(alm, alm), expected.copy()
    expected[1:, :REIONIZATION] = 0
    misfits = {
        name: misfit
        for i, name in enumerate(_FIELDS[: 3 if sky.polarized else 1])
        if (misfit := _far_from_theory(power[i], expected[i]))
    }
    remedy = _convention_hint(sky, power, expected, misfits) or "Check the units, the beam and the noise."
    for name, misfit in misfits.items():
        message = f"The map's {name} power is {misfit}, so the noise curves and the normalization will not hold."
        warnings.warn(f"{message} {remedy}", LenssimWarning, stacklevel=2)


@dataclass(frozen=True)
class StoredPower:
    """The CMB spectra of a store's skies, whose scatter is the measure of a map's.

    Warnings say what a misfit does to the band powers that are delivered: with or without `rdn0`, and cross-only if
    the spectra of the skies' `noise`, (spectrum, l), are given.
    """

    dataset: xr.Dataset
    bands: BandSamples
    rdn0: bool = False
    noise: FloatArray | None = None

    @cached_property
    def spectra(self) -> FloatArray:
        """TT, EE, BB and TE of the first skies, (sky, spectrum, l)."""
        return stored_spectra(self.dataset, self.bands.numbers[:_SKIES_COMPARED])

    @cached_property
    def lost(self) -> FloatArray:
        """The lensed power, (spectrum, l), that a real sky has and that the band limit of drawn skies takes away."""
        fixed, plan = self.bands.fixed, self.bands.fixed.plan
        if not (plan.source.draws_skies and plan.sky.exact):
            return np.zeros(self.spectra.shape[1:])
        lost = assumed_cmb(fixed) - lensed_cmb(fixed, plan.multipoles.lmax)
        # The share of power that masks and cuts keep. That of B is taken from E, which leaks into it.
        of_t, of_p = self.spectra.mean(axis=0)[:2] * inverse(fixed.cl_total[:2])
        return np.asarray(lost * [of_t, of_p, of_p, np.sqrt(of_t * of_p)])

    @cached_property
    def _n0(self) -> OwnN0:
        mean = self.spectra.mean(axis=0)
        return OwnN0(self.bands, mean) if self.noise is None else OwnN0(self.bands.of_splits(), mean - self.noise)

    def against_map(
        self,
        sky: UserSky,
        observed: ComplexArray,
        estimator: str,
        *,
        blind: bool = False,
        noise: FloatArray | float = 0.0,
    ) -> str:
        """A warning if the map, as `observed` by the chain, is further from the skies than chance allows, or nothing.

        BB measures the lensing amplitude, so it is left out if `blind`. `noise` is what the map's splits show of it.
        """
        fixed, power = self.bands.fixed, cmb_spectra(observed)
        used = (inverse_variance(from_rows(fixed.cl_total), fixed.plan.multipoles) > 0) & fixed.has_observed_skies
        used[1:, :REIONIZATION] = False
        skies, names = np.where(used, self.spectra[:, :3], 0), _FIELDS[: (2 if blind else 3) if sky.polarized else 1]

        def misfits_of(spectra: FloatArray) -> dict[str, str]:
            found = (
                _far_from_skies(spectra[i], skies[:, i], self.lost[i], _FALSE_ALARMS / len(names))
                for i in range(len(names))
            )
            return {name: misfit for name, misfit in zip(names, found, strict=True) if misfit}

        if not (misfits := misfits_of(power)):
            return ""
        sentences = [f"The map's {name} power is {misfit}." for name, misfit in misfits.items()]
        if self.noise is not None:
            mean = self.spectra.mean(axis=0)
            if not misfits_of(power * mean * inverse(mean - self.noise + noise)):
                return " ".join(
                    [*sentences, "The splits show that this is noise, which does not bias cross-only power."]
                )
        if self.rdn0:
            sentences.append("Realization-dependent N0 allows for that, but not for an error of gain or beam.")
        elif fixed.plan.measurement.pairs and not blind:
            # The spectra that are off by chance alone have no part in the effect.
            off = [*(name in misfits for name in _FIELDS), "TT" in misfits or "EE" in misfits]
            effect = self._effect(np.where(np.array(off)[:, None], power - noise, self._n0.mean), estimator)
            cause = "that" if self.noise is None else "the part of it that is not noise"
            sentences.append(f"Without --rdn0 {cause} {effect}. An error of gain or beam biases them with --rdn0 too.")
        sentences.append(
            _convention_hint(sky, power, skies.mean(axis=0), misfits)
            or "Check the units, the gain, the beam and the noise, and declare any modes removed from the map."
        )
        if "BB" in misfits and (power[2] - skies[:, 2].mean(axis=0))[used[2]].sum() > 0:
            sentences.append(_MORE_LENSING)
        return " ".join(sentences)

    def against_real_sky(self, estimator: str) -> str:
        """A warning if the skies lack so much lensed power that their N0 is too low for a real sky; or else nothing."""
        plan, mean = self.bands.fixed.plan, self._n0.mean
        if self.rdn0 or not self.lost.any() or not (effect := self._effect(mean + self.lost, estimator, _HARMLESS)):
            return ""
        lmax = plan.multipoles.lmax
        share = lensed_cmb(self.bands.fixed, lmax)[2, lmax] * inverse(assumed_cmb(self.bands.fixed)[2])[lmax]
        return (
            f"With sky.lmax = {plan.sky.lmax}, the store's skies have {share:.2f} of the real lensed BB at l = {lmax}, "
            f"so their N0 is not a real sky's. That {effect}. Use --rdn0, or a campaign with a higher sky.lmax. A "
            "likelihood corrects for it by itself."
        )

    def _effect(self, spectra: FloatArray, estimator: str, harmless: float = 0.0) -> str | None:
        """In words, what the store's N0 does to the band powers of a sky with these spectra; None if it is harmless."""
        bands, row = self._n0.bands, self.bands.fixed.names.index(estimator)
        excess = self._n0.excess(spectra)[row]
        sigmas = excess * inverse(bands.samples["raw"].std(axis=0, ddof=1) * inverse(bands.corrections()["scale"]))[row]
        if np.linalg.norm(sigmas) < harmless:
            return None
        worst = abs(sigmas).argmax()
        share = abs(excess * inverse(bands.matrix @ bands.fixed.cl_input_expected))[worst]
        low, high = bands.limits[worst]
        return (
            f"{'raises' if sigmas[worst] > 0 else 'lowers'} the {'cross-only ' if bands.cross_only else ''}{estimator} "
            f"band power at L = {low}–{high} by about {abs(sigmas[worst]):.1f}σ, or {share:.0%} of the signal"
        )


def _far_from_skies(power: FloatArray, skies: FloatArray, lost: FloatArray, chance: float) -> str | None:
    """The band of l that is most σ from the skies, if so many arise in any band with less than this `chance`.

    A map may have any part of the `lost` power: a real sky has all, and one of the campaign's own has none.
    """
    mean, count = skies.mean(axis=0), len(skies)
    bands = Bands.of(inverse(mean), mean)
    if not bands.limits:
        return None
    # The cube root of a power is Gaussian even for few modes (Wilson & Hilferty 1931), so Student's t applies.
    found, each, real = (np.cbrt(bands(x)) for x in (power, skies, mean + lost))
    centre = each.mean(axis=0)
    nearest = found.clip(*np.sort([centre, centre * real], axis=0))
    scatter = each.std(axis=0, ddof=1) * np.sqrt(1 + 1 / count) * nearest / centre  # it grows with the power
    sigmas = abs(found - nearest) * inverse(scatter)
    if sigmas.max() < -stdtrit(count - 1, chance / (2 * len(sigmas))):
        return None
    low, high = bands.limits[worst := sigmas.argmax()]
    return (
        f"{found[worst] ** 3:.3f} times that of the store's skies at l = {low}–{high}, which is {sigmas.max():.1f}σ off"
    )


def _far_from_theory(power: FloatArray, expected: FloatArray) -> str | None:
    """The band that is furthest off, among those that are off by more than a quarter and by more than chance."""
    bands = Bands.of(inverse(expected), expected)
    ratio = bands(power)
    off = abs(ratio - 1) * (abs(ratio - 1) > 0.25 + 5.6 * np.sqrt(2 / bands.modes))
    if not off.any():
        return None
    low, high = bands.limits[off.argmax()]
    return f"{ratio[off.argmax()]:.3g} times the assumed spectrum at l = {low}–{high}"


def _convention_hint(sky: UserSky, power: FloatArray, expected: FloatArray, misfits: Mapping[str, str]) -> str | None:
    """The wrong sign of U shares the power of polarization out evenly between E and B, and keeps its sum."""
    ee, bb = expected[1:3]
    weight = np.arange(len(ee)) * (ee - bb) * inverse(ee + bb) ** 2
    even = abs(weight @ (power[1] - power[2])) < 0.3 * weight @ (ee - bb)
    if not (sky.convention and {"EE", "BB"} & set(misfits) and even) or _far_from_theory(power[1] + power[2], ee + bb):
        return None
    other = "iau" if sky.convention == "cosmo" else "cosmo"
    return f"E and B are mixed, as they are if U has the other sign: try --convention {other}."
