"""A campaign's template of lensing B modes: its filters, and the spectra that theory expects of it."""

import warnings

import numpy as np

from lenssim.add_ons.delensing.filters import Lenses, lenses
from lenssim.add_ons.delensing.plan import has_whole_sky_template, lmax_template, template_fields
from lenssim.add_ons.delensing.spectra import TemplateSky, own_share_note, template_spectra
from lenssim.add_ons.delensing.variables import TemplateTheory
from lenssim.add_ons.tracers.plan import tracers_of
from lenssim.add_ons.tracers.variables import stored_tracers
from lenssim.arrays import FloatArray, inverse, resized
from lenssim.campaign.expected import foregrounds, kept_by_cut, lensed_cmb, true_gradients, whole_sky_response
from lenssim.campaign.fixed import FixedHooks
from lenssim.campaign.inputs import Inputs
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError, LenssimWarning
from lenssim.sphere.products import raising
from lenssim.theory.iterated import with_row_of_map
from lenssim.theory.noise import gaussian_noise
from lenssim.theory.spectra import B, from_rows
from lenssim.theory.weights import MAP


def template_lenses(fixed: Fixed, noise: FloatArray | None = None, *, whole_sky: bool = False) -> Lenses:
    """The fields that the template combines, as they are where the masks are 1, or else on the `whole_sky`.

    `noise`, (estimator, other, L), takes the place of the theory's.
    """
    response = whole_sky_response(fixed) if whole_sky else fixed.response_expected * inverse(fixed.area)
    noise = np.nan_to_num(fixed.noise if noise is None else noise, posinf=0, neginf=0)
    if fixed.plan.filter.optimal and not whole_sky:
        noise = _behind_optimal_filter(fixed, response, noise)
    tracers = {name: (each.cross, each.power) for name, each in stored_tracers(fixed).items()}
    return lenses(template_fields(fixed.plan), fixed.cl_potential, fixed.dataset, response, tracers, noise)


def _behind_optimal_filter(fixed: Fixed, response: FloatArray, noise: FloatArray) -> FloatArray:
    """The noise of the estimates behind the optimal filter, (estimator, other, L), from that of an even sky.

    It grows as their mean `response` does. Where the response departs from that mean, the signal counts as noise too.
    """
    assert fixed.response_spread is not None
    root, scatter = np.sqrt(response.clip(0)), response * np.sqrt((fixed.response_spread - 1).clip(0))
    return np.asarray(root[:, None] * root * noise + scatter[:, None] * scatter * fixed.cl_input_expected)


def with_template(fixed: Fixed) -> Fixed:
    """The fixed part, with the spectra that theory expects of the template, and of any on the whole sky."""
    plan, overlaps, weights = fixed.plan, _overlaps(fixed), template_lenses(fixed).weights
    lmax, lensed = lmax_template(plan), lensed_cmb(fixed, plan.multipoles.lmax)
    rest = np.nan_to_num(foregrounds(fixed) + fixed.cl_noise, posinf=0)
    total = lensed + resized(rest, plan.multipoles.lmax)
    total[:3] = total[:3].clip(0)
    # Skies with a band limit have less B than the filters assume, and so less noise in their estimates.
    noise = gaussian_noise(fixed.products, fixed.dataset, from_rows(total))
    if plan.estimator.iterate:  # its product is only its first step
        row = fixed.names.index(MAP)
        noise = with_row_of_map(noise, row, np.nan_to_num(fixed.variance[row], posinf=0))
    sky = TemplateSky(fixed.cl_potential, _gradient_ee(fixed), total, template_lenses(fixed, noise))
    observed = template_spectra(fixed.products, fixed.dataset, weights, sky, lmax, overlaps)
    if note := own_share_note(observed.own_share):
        warnings.warn(note, LenssimWarning, stacklevel=2)
    judged = observed  # the spectra whose allowances the verdict needs
    if has_whole_sky_template(plan):
        whole_sky = sky._replace(fields=template_lenses(fixed, noise, whole_sky=True))
        judged = template_spectra(fixed.products, fixed.dataset, weights, whole_sky, lmax)
        fixed = fixed.with_arrays(
            TemplateTheory, cl_whole_template_expected=judged.power, cl_whole_template_cross_expected=judged.cross
        )
    kept = kept_by_cut(fixed)[B, : lmax + 1]
    return fixed.with_arrays(
        TemplateTheory,
        cl_template_expected=kept * observed.power,
        cl_template_cross_expected=kept * observed.cross,
        template_allowance=judged.power_allowance,
        template_cross_allowance=judged.cross_allowance,
        template_own_share=observed.own_share,
        cl_lensing_b=kept * overlaps[0, 0] * (resized(lensed[B], lmax) - resized(fixed.cl_unlensed[B], lmax)),
    )


def _gradient_ee(fixed: Fixed) -> FloatArray:
    """The spectrum of E with its own gradient, which sets how E and B follow φ at any order of lensing."""
    gradients, lmax = true_gradients(fixed), fixed.plan.multipoles.lmax
    of_each_spin = [
        resized(gradients[spin, 2] + gradients[spin, -2], lmax) * inverse(raising(spin - 1, lmax)) for spin in (3, -1)
    ]
    return np.asarray(-np.mean(of_each_spin, axis=0) / 2)


def has_masks(fixed: Fixed) -> bool:
    """Whether the sky or any of the template's tracers is masked."""
    used = (each for name, each in stored_tracers(fixed).items() if name in template_fields(fixed.plan))
    return fixed.footprint.is_masked or any(each.mask is not None for each in used)


def _overlaps(fixed: Fixed) -> FloatArray:
    """The means of M² u v, with M the mask of polarization, for all u and v among 1 and the fields' weights."""
    names = template_fields(fixed.plan)
    if not has_masks(fixed):
        return np.ones((len(names) + 1, len(names) + 1))
    from lenssim.add_ons.tracers.fixed import FootprintWeights  # healpy is slow to import

    weights = FootprintWeights(fixed)
    on_grid = [None, *(weights.of_tracers[x] if x in stored_tracers(fixed) else weights.of_estimates for x in names)]
    of_b = weights.of_mask(fixed.footprint.masks[1])
    return np.array([[weights.mean(of_b, of_b, u, v) for u in on_grid] for v in on_grid])


class TemplateFixedPart(FixedHooks):
    def with_theory(self, fixed: Fixed, inputs: Inputs) -> Fixed:
        return with_template(fixed)

    def check_estimators(self, fixed: Fixed) -> None:
        plan = fixed.plan
        if lacking := [name for name in template_fields(plan) if name not in (*fixed.names, *tracers_of(plan))]:
            raise InputError(
                f"The template needs {lacking[0]}, which the {fixed.author} does not give. "
                f"Set delensing.tracers to some of {', '.join([*fixed.names, *tracers_of(plan)])}."
            )


HOOKS = TemplateFixedPart()
