"""A team's own skies, potentials and estimates, read by number on the worker that needs them."""

import logging
import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path
from typing import Any, get_args

import numpy as np
import xarray as xr

from lenssim.arrays import COMPLEX, ComplexArray, FloatArray, inverse
from lenssim.campaign.plan import Plan
from lenssim.campaign.simulations import LensingFiles, Simulations, SkyFiles
from lenssim.errors import InputError, LenssimWarning
from lenssim.files.lensing import read_lensing
from lenssim.files.sky import TO_MICROKELVIN, MapOptions, UserSky, read_sky
from lenssim.simulation.drawn import DrawnSkies
from lenssim.simulation.measurements import mixed_power
from lenssim.simulation.series import NEIGHBOURS, SAME_UNITS, Read, Series, amplitude, low_power
from lenssim.sky.gaussian import Component, Family
from lenssim.sphere.alm import alm_ell, alm_size, per_mode, resize_alm
from lenssim.sphere.products import Transform
from lenssim.sphere.transforms import make_transform
from lenssim.theory.quantities import LABELS, Quantity, power_factor

log = logging.getLogger("lenssim.files.simulations")


Estimator = Callable[[ComplexArray, Sequence[int]], ComplexArray]


def for_files(fixed: xr.Dataset, plan: Plan, files: Simulations) -> xr.Dataset:
    """The fixed part, for the files' estimators. The first files are read, so that a common fault shows at once."""
    known = [str(name) for name in fixed["estimator"].values]
    if unknown := [name for name in files.estimates if name not in known]:
        raise InputError(f"simulations.estimates.{unknown[0]} is no estimator. Name it as one of {', '.join(known)}.")
    if files.estimates:
        names = [name for name in known if name in files.estimates]
        fixed = fixed.sel(estimator=names, other=names).assign_attrs(
            reconstructed_by="pipeline in simulations.estimates"
        )
    FileSkies(plan, files, fixed, make_transform("ducc0", 1)).try_first_files()
    return fixed


class FileSkies(DrawnSkies):
    """A `SkySource` of files. Partner skies alone are drawn, since no file holds another CMB for the same φ."""

    def __init__(self, plan: Plan, files: Simulations, fixed: xr.Dataset, transform: Transform) -> None:
        super().__init__(plan, fixed, transform)
        self._files, self._frame, self._dtype = files, fixed.attrs["coordinate_system"], COMPLEX[plan.precision]
        self.hold_skies, self.serve_n0 = bool(files.sky), files.n0 == "files"
        self._beam = fixed["beam"].values * (fixed["beam"].values > 1e-15)
        self._mask = fixed["mask"].values if files.observed and "mask" in fixed else None
        self._needed = plan.lmax_potential if plan.pairs else plan.multipoles.lmax_phi
        self._phi = self._lensing_series("simulations.potential", files.potential, self._needed, plan.at_once + 2)
        self._estimates = [
            self._lensing_series(f"simulations.estimates.{name}", files.estimates[name], plan.multipoles.lmax_phi)
            for name in fixed["estimator"].values
            if name in files.estimates
        ]
        self._parts = [
            Series("simulations.sky", part, plan.numbers, partial(self._read_sky, part, index > 0))
            for index, part in enumerate(files.sky)
        ]

    def potentials(self, numbers: Sequence[int], family: Family = Family.MAIN) -> ComplexArray:
        """Beyond the files' last L they are drawn, so that partner skies keep the campaign's spectra."""
        if family == Family.PARTNER:
            return super().potentials(numbers, family)
        if family == Family.MEAN_FIELD:
            return np.zeros((len(numbers), 0), self._dtype)
        phi = np.array([self._phi(number) for number in numbers])
        if self._plan.pairs and (end := _last_ell(phi, self._needed)) < self._needed:
            phi = np.where(alm_ell(self._needed) > end, super().potentials(numbers), phi)
        return phi

    def observed(
        self, numbers: Sequence[int], phi: ComplexArray, family: Family = Family.MAIN, out: ComplexArray | None = None
    ) -> ComplexArray:
        if family == Family.PARTNER or not self._files.observed:
            return super().observed(numbers, phi, family, out)
        lmax = self._plan.multipoles.lmax
        out = np.zeros((len(numbers), 3, alm_size(lmax)), self._dtype) if out is None else out
        for row, number in zip(out, self._numbered(numbers, family), strict=True):
            row[:] = sum(self._deconvolved(part(number)) for part in self._parts)
        return out

    def lensed(
        self, numbers: Sequence[int], phi: ComplexArray, family: Family = Family.MAIN, *, paired: bool = False
    ) -> ComplexArray:
        if family == Family.PARTNER:
            return super().lensed(numbers, phi, family)
        skies = np.zeros((len(numbers), 3, alm_size(self._plan.lmax_observed)), self._dtype)
        for (sky, number), part in product(zip(skies, self._numbered(numbers, family), strict=True), self._parts):
            sky += part(number).alm
        if self._plan.campaign.experiment.foreground:
            skies += self._draws(numbers, Component.FOREGROUND, family, self._foreground)
        return skies

    def estimates(self, numbers: Sequence[int], family: Family = Family.MAIN) -> ComplexArray:
        """The pipeline's, as (n, estimator, nalm)."""
        return np.array([[series(n) for series in self._estimates] for n in self._numbered(numbers, family)])

    def neighbouring_potentials(self, number: int) -> ComplexArray:
        """Those numbered one lower and one higher, or zeros where there is none."""
        lmax = self._plan.multipoles.lmax_phi
        result = np.zeros((2, alm_size(lmax)), self._dtype)
        for row, other in zip(result, (number - 1, number + 1), strict=True):
            with suppress(InputError):
                row[:] = resize_alm(self._phi(other), lmax)
        return result

    def n0(self, numbers: Sequence[int], skies: ComplexArray, own: ComplexArray, estimator: Estimator) -> FloatArray:
        """2 q(S, S')², where S' is a neighbour: an independent sky with the files' own noise and foregrounds."""
        known, count = dict(zip(numbers, skies, strict=True)), len(numbers)

        def neighbour(number: int) -> int:
            for other in (number + step for step in NEIGHBOURS if number + step in self._plan.numbers):
                with suppress(InputError):
                    if other not in known:
                        known[other] = self.observed([other], skies[:1, 0])[0]
                    return other
            raise InputError(f"N0 pairs sky {number} with a neighbour, and none can be read. Give more, or mend them.")

        others = [neighbour(number) for number in numbers]
        outside = [number for number in known if number not in numbers]  # alone, each would cost four times as much
        batch = np.array([known[number] for number in others + outside])
        batch[:count] += skies
        found = estimator(batch, [*numbers, *outside])
        estimates = dict(zip([*numbers, *outside], [*own, *found[count:]], strict=True))
        return mixed_power(found[:count], own, [estimates[other] for other in others])

    def try_first_files(self) -> None:
        every: list[Series[Any]] = [self._phi, *self._parts, *self._estimates]
        for series in every:
            log.info("Read %s, as the rest of %s: %s", series.typical[0], series.setting, series.typical[1].description)
        path = self._phi.typical[0]
        phi, quantity = read_lensing(path, self._files.potential, self._phi.setting, self._needed, 2, whole_sky=True)
        power = low_power(phi)[: len(self._pp)]
        ell, expected = np.arange(len(power)), self._pp[: len(power)] * (power > 0)
        sizes = {
            name: amplitude(power * power_factor(ell, quantity) * inverse(power_factor(ell, name) * expected))
            for name in get_args(Quantity)
        }
        fitting = [name for name, size in sizes.items() if 1 / SAME_UNITS < size < SAME_UNITS]
        if quantity not in fitting:
            remedy = f'Set simulations.potential.quantity = "{fitting[0]}"' if fitting else "Check its hdu and column"
            raise InputError(f"Read as {quantity}, {path} is {sizes[quantity]:.3g} times the campaign's. {remedy}.")
        if self._plan.pairs and (end := _last_ell(phi[None], self._needed)) < self._plan.multipoles.lmax:
            message = f"{path} has no power above L = {end}, so N1 lacks the lenses beyond that. Give more of φ."
            warnings.warn(message, LenssimWarning, stacklevel=2)

    def _numbered(self, numbers: Sequence[int], family: Family) -> Sequence[int]:
        return [self._plan.set_aside[i] for i in numbers] if family == Family.MEAN_FIELD else numbers

    def _lensing_series(self, setting: str, source: LensingFiles, lmax: int, kept: int = 0) -> Series[ComplexArray]:
        least, whole_sky = min(lmax, self._plan.multipoles.lmax_phi), source is self._files.potential

        def read(path: Path) -> Read[ComplexArray]:
            phi, quantity = read_lensing(path, source, setting, lmax, least, whole_sky=whole_sky)
            power = low_power(phi)
            size = amplitude(power * power_factor(np.arange(len(power)), quantity))
            return Read(phi.astype(self._dtype), size, LABELS[quantity])

        return Series(setting, source, self._plan.numbers, read, kept)

    def _read_sky(self, part: SkyFiles, added: bool, path: Path) -> Read[UserSky]:
        files, band, lmax = self._files, self._plan.lmax_observed, self._plan.multipoles.lmax
        stated = part.units, part.convention, part.columns, part.hdu, part.pixel_window
        options = MapOptions(*stated, masked=files.masked, prefix="simulations.sky.")
        first = self._parts[0].typical[1].units if added else None
        sky = read_sky(path, lmax if files.observed else band, options, self._mask, part_in=first, band=band)
        if not (sky.polarized or added):
            raise InputError(f"{path} holds T alone, and a campaign needs polarization too. Give all three fields.")
        if sky.frame and self._frame not in ("", sky.frame):
            raise InputError(f"{path} is in coordinates {sky.frame}, and the mask in {self._frame}. Rotate one.")
        if sky.masked and self._mask is None:
            raise InputError(f"{path} is masked already. Set simulations.observed = true, and experiment.mask.")
        if self._mask is not None and not sky.masked and _last_ell(sky.alm, band) < band and self._beam[band]:
            raise InputError(
                f"{path} ends at l = {_last_ell(sky.alm, band)}, but a mask brings power down from l = {band}. "
                "Give longer files, or lower sky.lmax or reconstruction.lmax."
            )
        return Read(sky, amplitude(low_power(sky.alm)) / TO_MICROKELVIN[sky.units], sky.description, sky.units)

    def _deconvolved(self, sky: UserSky) -> ComplexArray:
        alm = (sky.alm * per_mode(inverse(self._beam), sky.alm)).astype(self._dtype)
        if self._survey is None or self._mask is None or sky.masked:
            return resize_alm(alm, self._plan.multipoles.lmax)
        masked: ComplexArray = self._survey(alm[None])[0]
        return masked


def _last_ell(alm: ComplexArray, lmax: int) -> int:
    """The last at which any row has a coefficient with m = 0."""
    return int(np.flatnonzero(alm[:, : lmax + 1].any(axis=0)).max(initial=0))
