"""A user's function in place of our estimators."""

import json
from collections.abc import Callable, Iterable, Mapping, Sequence
from inspect import Signature, signature
from typing import Any

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.campaign.variant_settings import BASELINE
from lenssim.errors import InputError
from lenssim.estimators.reconstructor import Estimates, add_minimum_variance
from lenssim.simulation.stages import FilteredSkies
from lenssim.sky.gaussian import Component, Family, Stream, draw_sky, unit_alm
from lenssim.sphere.alm import alm_lmax, alm_size, cross_spectra, pair_spectra, per_mode
from lenssim.theory.spectra import from_rows
from lenssim.theory.weights import FIVE

Reconstruct = Callable[..., Any]

_ASKED = ("sky", "maps", "number", "mask", "mask_p", "variant", "skies", "numbers")
_SAME_ESTIMATE = 1e-3  # of its rms


class FunctionEstimator:
    """Calls a user's function with the sky; or, if it needs any other argument, with those that it names."""

    def __init__(self, function: Reconstruct, fixed: Fixed) -> None:
        self._function, self._fixed = function, fixed
        self._nside = 1 << ((fixed.plan.multipoles.lmax + 1) // 2 - 1).bit_length()
        try:
            parameters = signature(function).parameters.values()
        except (ValueError, TypeError):  # compiled functions may have no signature
            parameters = Signature().parameters.values()
        needed = [p for p in parameters if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD)]
        names = [p.name for p in needed]
        plain = not needed or (
            needed[0].kind != needed[0].KEYWORD_ONLY and (len(needed) == 1 or names[0] not in _ASKED)
        )
        self._first, self._named = (["sky"], names[1:]) if plain else ([], names)
        self._batch = bool({"skies", "numbers"} & set(self._named))
        if unknown := [name for name in self._named if name not in _ASKED]:
            raise InputError(f"The reconstruction function needs {unknown[0]!r}. It may ask for {', '.join(_ASKED)}.")

    def input(self, filter_skies: Callable[[], FilteredSkies]) -> ComplexArray:
        return filter_skies().observed

    def __call__(self, skies: ComplexArray, numbers: Sequence[int], *, curl: bool = False) -> Estimates:
        """If the function returns the five estimators and no MV, that is formed from them."""
        names, shape = self._fixed.names, (len(skies), len(self._fixed.names), alm_size(len(self._fixed.L) - 1))
        results = {prefix: np.zeros(shape, skies.dtype) for prefix in (("", "curl_") if curl else ("",))}
        for sky, returned in enumerate(self.returned(skies, list(numbers))):
            for prefix, result in results.items():
                for row, name in enumerate(names):
                    result[sky, row] = (
                        returned.get(name, 0) if (prefix, name) == ("", "MV") else returned[prefix + name]
                    )
        if "MV" not in returned:
            add_minimum_variance(results[""], names, per_mode(self._fixed.mv_weight, results[""]))
        return Estimates(*results.values())

    def returned(self, skies: ComplexArray, numbers: list[int]) -> Iterable[Mapping[str, ComplexArray]]:
        """What the function gives for each sky."""
        if not self._batch:
            return (self._called(sky, number) for sky, number in zip(skies, numbers, strict=True))
        returned = self._called(skies, numbers)
        if isinstance(returned, Mapping) and all(np.shape(x)[:-1] == (len(skies),) for x in returned.values()):
            return ({name: values[i] for name, values in returned.items()} for i in range(len(skies)))
        raise InputError("A function that asks for a batch must return a dictionary of arrays (skies, nalm).")

    def _called(self, sky: ComplexArray, number: int | list[int]) -> Any:
        def argument(name: str) -> Any:
            if name in ("sky", "skies"):
                return sky.astype(complex)
            if name in ("number", "numbers"):
                return number
            if name == "variant":
                return self._fixed.dataset.attrs.get("variant", BASELINE)
            from lenssim.sphere import healpix  # healpy is slow to import

            if name in ("mask", "mask_p"):
                mask = self._fixed.footprint.masks[name == "mask_p"]
                if mask is None:
                    return np.ones(12 * self._nside**2)
                return healpix.interpolated(mask, self._nside).astype(float)
            maps = [healpix.to_stokes(each.astype(complex), self._nside) for each in sky.reshape(-1, *sky.shape[-2:])]
            return np.reshape(maps, (*sky.shape[:-1], -1))

        return self._function(*map(argument, self._first), **{name: argument(name) for name in self._named})


def for_function(fixed: Fixed, reconstruct: Reconstruct, variant: str) -> Fixed:
    """The fixed part, for the estimators that a function returns. It is tried on one sky."""
    if not callable(reconstruct):
        raise InputError(f"reconstruct = {reconstruct!r} is not a function. Give one that takes a sky (3, nalm).")
    known, plan = fixed.names, fixed.plan
    if plan.estimator.reads_two_maps:
        raise InputError(
            "A function gets one map, and TT_CLEANED reads two. Leave it out of reconstruction.estimators."
        )
    if variant != BASELINE:
        fixed = Fixed(fixed.dataset.assign_attrs(variant=variant), plan)
    sky = draw_sky(Stream(plan.sky.seed, 0, Component.CONTROL), from_rows(fixed.cl_total))
    function = FunctionEstimator(reconstruct, fixed)
    (estimates,) = function.returned(sky[None], [plan.numbers.start])
    valid = known + [f"curl_{name}" for name in known]
    if not isinstance(estimates, Mapping) or not set(estimates) & set(known) or set(estimates) - set(valid):
        found = list(estimates) if isinstance(estimates, Mapping) else f"a {type(estimates).__name__}"
        raise InputError(f"The reconstruction function returned {found}. Return a dictionary with any of {known}.")
    lmax = plan.multipoles.lmax_phi
    for name, alm in estimates.items():
        if np.shape(alm) != (alm_size(lmax),):
            raise InputError(
                f"The reconstruction function's {name} has shape {np.shape(alm)}, but reconstruction.lmax_phi = {lmax} "
                f"needs ({alm_size(lmax)},). Return healpy coefficients of the potential up to that L."
            )
    names = [name for name in known if name in estimates or (name == "MV" and set(FIVE) <= set(estimates))]
    if plan.estimator.curl and (missing := [n for n in names if f"curl_{n}" not in estimates]):
        raise InputError(
            f"reconstruction.curl needs the function to return curl_{missing[0]} too. Add it, or turn it off."
        )
    author = f"function {getattr(reconstruct, '__name__', type(reconstruct).__name__)}"
    fingerprint = {name: _fingerprint(estimates[name], fixed, name) for name in names if name in estimates}
    attributes = {"reconstructed_by": author, "fingerprint": json.dumps(fingerprint)}
    quadrupled = {name: 4 * np.asarray(estimates[name], complex) for name in fingerprint}
    (of_doubled,) = function.returned(2 * sky[None], [plan.numbers.start])
    if any(_differ(quadrupled[name], np.asarray(of_doubled[name], complex), fixed, name) for name in fingerprint):
        attributes["quadratic"] = "no"
    return Fixed(fixed.only(names).dataset.assign_attrs(attributes), plan)


def _differ(one: ComplexArray, other: ComplexArray, fixed: Fixed, name: str) -> bool:
    """Whether two estimates differ by more than rounding, or a solver's tolerance, explains."""
    whole, difference = (power_over_noise(pair_spectra(x, x), fixed, name) for x in (one, one - other))
    return difference > _SAME_ESTIMATE**2 * whole


def power_over_noise(spectrum: FloatArray, fixed: Fixed, name: str) -> float:
    ratio = spectrum * inverse(fixed.variance[fixed.names.index(name)])
    return float(np.average(ratio, weights=2 * np.arange(len(ratio)) + 1))


def _fingerprint(estimate: ComplexArray, fixed: Fixed, name: str) -> list[float]:
    """An estimate's rms over the noise's, and a few random projections of it. Any edit of the function shows."""
    alm = np.nan_to_num(np.asarray(estimate, complex))
    scaled = alm * per_mode(np.sqrt(inverse(fixed.variance[fixed.names.index(name)])), alm)
    directions = (unit_alm(Stream(0, i, Component.CONTROL, Family.FIXED), 0, alm_lmax(alm), "double") for i in range(3))
    numbers = [power_over_noise(cross_spectra([alm])[0, 0], fixed, name) ** 0.5]
    return [float(f"{x:.6g}") for x in numbers + [np.vdot(u, scaled).real / len(alm) ** 0.5 for u in directions]]
