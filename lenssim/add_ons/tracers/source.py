"""The source of a campaign's tracers: drawn to follow each realization's φ, or read from a team's maps."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from lenssim.add_ons.tracers.fields import draw_rest, lensing_part, weighted
from lenssim.add_ons.tracers.fixed import FootprintWeights
from lenssim.add_ons.tracers.map_files import read_tracer
from lenssim.add_ons.tracers.plan import lmax_tracers, tracers_of
from lenssim.add_ons.tracers.variables import kappa_power, stored_tracers
from lenssim.arrays import COMPLEX, ComplexArray
from lenssim.files.fits import common_frame
from lenssim.simulation.chain import Chain
from lenssim.sky.gaussian import Component
from lenssim.sphere.alm import resize_alm
from lenssim.theory.quantities import in_convergence


class TracerSource:
    """The tracers of potentials, (n, nalm), as fields, (n, nalm), up to the reconstruction's highest L."""

    def __init__(self, chain: Chain) -> None:
        self._fixed, self._plan, self._transform = chain.fixed, chain.fixed.plan, chain.ours.transform
        self._weights = FootprintWeights(chain.fixed)

    def convergence(self, phi: ComplexArray) -> ComplexArray:
        """κ under the weight of the estimates: what they would be without noise, and without the mask's distortions."""
        return self._weighted(self._kappa(phi), None)

    def signal(self, name: str, phi: ComplexArray) -> ComplexArray:
        """The part of a tracer that follows κ, under the tracer's mask."""
        return self._weighted(self._lensing_part(name, phi), name)

    def observed(self, name: str, numbers: Sequence[int], signal: ComplexArray) -> ComplexArray:
        """The whole tracer under its mask, in the realizations that have this `signal`."""
        if maps := tracers_of(self._plan)[name].maps:
            return np.array([self.read(name, maps.path(number)) for number in numbers])
        return signal + self._weighted(self._rest(name, numbers), name)

    def unmasked(self, name: str, numbers: Sequence[int], phi: ComplexArray) -> ComplexArray:
        """The whole of a drawn tracer, without its mask."""
        return resize_alm(self._lensing_part(name, phi) + self._rest(name, numbers), self._plan.multipoles.lmax_phi)

    def read(self, name: str, path: Path, sky_frame: str | None = None) -> ComplexArray:
        """One file of a tracer under its mask, (nalm), be it a team's simulation or a user's data.

        `sky_frame` is the coordinate system of the CMB map that goes with it, if that states one.
        """
        plan, settings, tracer = self._plan, tracers_of(self._plan)[name], stored_tracers(self._fixed)[name]
        limits = plan.multipoles.lmax_phi, lmax_tracers(plan)
        file = read_tracer(path, f"tracers.{name}", settings.column, tracer.mask, *limits, window=settings.pixel_window)
        frames = {str(path): file.frame, f"tracers.{name}.mask": tracer.frame}
        common_frame(frames | {"the survey's mask": self._fixed.frame, "the CMB map": sky_frame})
        alm = file.alm.astype(COMPLEX[plan.sky.precision])
        return resize_alm(alm, plan.multipoles.lmax_phi) if file.masked else self._weighted(alm[None], name)[0]

    def _lensing_part(self, name: str, phi: ComplexArray) -> ComplexArray:
        return lensing_part(self._kappa(phi), stored_tracers(self._fixed)[name].cross, kappa_power(self._fixed))

    def _rest(self, name: str, numbers: Sequence[int]) -> ComplexArray:
        sky, tracer = self._plan.sky, stored_tracers(self._fixed)[name]
        streams, of_kappa = sky.streams(numbers, Component.TRACER), kappa_power(self._fixed)
        return np.array([draw_rest(x, name, tracer.cross, tracer.power, of_kappa, sky.precision) for x in streams])

    def _kappa(self, phi: ComplexArray) -> ComplexArray:
        return in_convergence(resize_alm(phi, lmax_tracers(self._plan)))

    def _weighted(self, fields: ComplexArray, tracer: str | None) -> ComplexArray:
        """The fields under the mask of a tracer, or else under the weight of the estimates."""
        weights = self._weights
        weight = weights.of_estimates if tracer is None else weights.of_tracers[tracer]
        return weighted(fields, weight, weights.grid, self._plan.multipoles.lmax_phi, self._transform)
