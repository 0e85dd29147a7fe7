"""Making the template of lensing B modes, for simulated skies and for a user's map alike."""

from collections.abc import Mapping
from dataclasses import replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lenssim.add_ons.delensing.filters import e_filter
from lenssim.add_ons.delensing.fixed import template_lenses
from lenssim.add_ons.delensing.plan import lmax_template, template_fields
from lenssim.arrays import ComplexArray
from lenssim.simulation.chain import Chain
from lenssim.sphere.alm import alm_lmax, alm_size, per_mode, resize_alm
from lenssim.sphere.products import Part
from lenssim.theory.first_order import lensing_products
from lenssim.theory.instrument import Footprint, usable_beam
from lenssim.theory.spectra import B

if TYPE_CHECKING:
    from lenssim.sky.survey import Survey


class Template:
    """Makes the templates of one chain's skies."""

    def __init__(self, chain: Chain) -> None:
        self._fixed = fixed = chain.fixed
        self._lmax = lmax_template(fixed.plan)
        self._transform = chain.ours.transform
        self._of_e = e_filter(fixed.products)
        self._weights = dict(zip(template_fields(fixed.plan), template_lenses(fixed).weights, strict=True))

    def __call__(
        self, e_modes: ComplexArray, estimates: ComplexArray, tracers: Mapping[str, ComplexArray]
    ) -> ComplexArray:
        """The templates, (n, nalm), up to the highest l that is cleaned.

        `e_modes`, (n, nalm), are those of the filtered skies. `estimates`, (n, estimator, nalm), are less their mean
        field, and `tracers`, (n, nalm) by name, are under their masks.
        """
        fields = dict(tracers) | dict(zip(self._fixed.names, estimates.swapaxes(0, 1), strict=True))
        phi = np.sum([fields[name] * per_mode(weight, fields[name]) for name, weight in self._weights.items()], axis=0)
        e_modes = e_modes * per_mode(self._of_e, e_modes)
        _, product = lensing_products(alm_lmax(e_modes), alm_lmax(phi), with_b=False)
        template = np.zeros((len(phi), alm_size(self._lmax)), e_modes.dtype)
        # The product reads only E and φ among T, E, B and φ.
        parts = [Part(0, template, np.ones(self._lmax + 1), curl=True)]
        self._transform([e_modes, e_modes, e_modes, phi.astype(e_modes.dtype)], [product], parts)
        return template

    def through_cut(self, templates: ComplexArray) -> ComplexArray:
        """The templates after the survey's Fourier cut and transfer function, which the observed B has had too."""
        if not self._fixed.plan.survey.cuts_modes:
            return templates
        skies = np.zeros((len(templates), 3, templates.shape[-1]), templates.dtype)
        skies[:, B] = templates
        return self._survey(skies)[:, B]

    @cached_property
    def _survey(self) -> "Survey":
        """The survey's cut alone, as far in l as the template reaches."""
        from lenssim.sky.survey import Survey  # healpy is slow to import

        cut, lmax = self._fixed.cut, self._lmax
        cut = replace(cut, lmax=lmax, transfer=None if cut.transfer is None else resize_alm(cut.transfer, lmax))
        return Survey(Footprint(), usable_beam(self._fixed.beams)[:, : lmax + 1], cut, self._transform)
