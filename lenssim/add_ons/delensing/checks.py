"""The checks of the template of lensing B modes, and what a reader should know of it."""

from collections.abc import Iterator, Sequence

import numpy as np

from lenssim.add_ons.delensing.fixed import has_masks
from lenssim.add_ons.delensing.plan import has_whole_sky_template, lmax_template, template_fields
from lenssim.add_ons.delensing.spectra import own_share_note, share_left
from lenssim.add_ons.delensing.variables import TemplateTheory
from lenssim.analysis.bands import Bands, Edges
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.files.prediction import Prediction
from lenssim.theory.weights import MAP
from lenssim.validation.add_on_checks import AddOnTally, CheckHooks
from lenssim.validation.checks import Check, Kind
from lenssim.validation.probe import Margin, Probe, Values, less
from lenssim.validation.statistics import Moments, p_value

POWER, CROSS = "power", "× B"
_HIGHER_LMAX = "The range narrows with a higher reconstruction.lmax."
_ADDS_POWER = (
    "Subtracting the template adds B power. Its fields are noisier than their weights assume, or have the wrong sign. "
    'Under a sharp mask or uneven noise, use reconstruction.filter = "optimal".'
)


def template_probes(fixed: Fixed) -> Iterator[Probe]:
    """The probes of the campaign's own template, and of any on the whole sky, which is then judged in its place."""
    theory = TemplateTheory(fixed.dataset)
    on_whole_sky = has_whole_sky_template(fixed.plan)
    own = {
        POWER: ("cl_template", theory.cl_template_expected),
        CROSS: ("cl_template_cross", theory.cl_template_cross_expected),
    }
    whole = {
        POWER: ("cl_whole_template", theory.cl_whole_template_expected),
        CROSS: ("cl_whole_template_cross", theory.cl_whole_template_cross_expected),
    }
    for subject, allowance in {POWER: theory.template_allowance, CROSS: theory.template_cross_allowance}.items():
        judged = not why_not_judged(fixed, subject)
        yield _probe(subject, *own[subject], allowance if judged and not on_whole_sky else None)
        if on_whole_sky:
            yield _probe(f"{subject} on the whole sky", *whole[subject], allowance if judged else None, on_share=True)


def _probe(
    subject: str, variable: str, expected: FloatArray, allowance: FloatArray | None, *, on_share: bool = False
) -> Probe:
    """The probe of one spectrum. Without an `allowance` for its theory, it is measured and not judged."""
    return Probe(
        Kind.TEMPLATE,
        subject,
        Bands.of(inverse(expected), expected),
        less(variable, (), expected),
        expected,
        judged=allowance is not None,
        precise=allowance is not None,
        margin=None if allowance is None else Margin((-allowance, allowance), _HIGHER_LMAX),
        on_share=on_share,
    )


def why_not_judged(fixed: Fixed, subject: str = POWER) -> str:
    """Why theory cannot judge one of the template's spectra, even on the whole sky; empty if it can.

    The template on the whole sky is by our estimators, and says nothing of another pipeline's.
    """
    plan = fixed.plan
    from_estimates = any(name in fixed.names for name in template_fields(plan))
    as_observed = not has_whole_sky_template(plan)
    reasons = {
        "MAP": MAP in template_fields(plan),
        "first-order skies": not plan.sky.exact and (from_estimates or subject == POWER),
        "point sources": from_estimates and plan.sky.sources,
        "files of unknown band limits": not plan.source.knows_band_limits,
        "a masked or uneven survey whose noise or tracers are files": as_observed
        and (plan.survey.uneven or has_masks(fixed)),
        "another pipeline's estimates": from_estimates and not fixed.is_ours,
    }
    return next((reason for reason, holds in reasons.items() if holds), "")


def unjudged_note(fixed: Fixed) -> str:
    """A sentence on those of a template's spectra that are not judged; empty if there are none."""
    if not (reason := why_not_judged(fixed, POWER)):
        return ""
    what = "spectra are" if why_not_judged(fixed, CROSS) else "power is"
    return f"With {reason}, theory is approximate for the template, and its {what} not judged."


class DelensingTally:
    """The share of the lensing B power that the campaign's own template removes.

    Its size may have no exact theory, but on any kind of sky a template that adds power is wrong.
    """

    def __init__(self, fixed: Fixed) -> None:
        self._fixed, self._theory, self._moments = fixed, TemplateTheory(fixed.dataset), Moments()
        self._modes = 2 * np.arange(lmax_template(fixed.plan) + 1) + 1

    def add(self, values: Values) -> None:
        self._moments.add(1 - self._share_left(values["cl_template"], values["cl_template_cross"]))

    def checks(self) -> Iterator[Check]:
        removed, error = self._moments.mean, self._moments.error
        one_tail = float(p_value(removed, error, self._moments.count)) / 2
        yield Check(
            Kind.DELENSING,
            "by the template",
            lmin=2,
            lmax=lmax_template(self._fixed.plan),
            overall=True,
            value=float(removed),
            expected=0.0,
            error=float(error),
            p_value=one_tail if removed < 0 else 1 - one_tail,
        )

    def notes(self) -> Iterator[str]:
        fixed, plan = self._fixed, self._fixed.plan
        expected = float(self._share_left(self._theory.cl_template_expected, self._theory.cl_template_cross_expected))
        yield (
            f"The template of {' and '.join(template_fields(plan))} leaves {1 - self._moments.mean:.1%} ± "
            f"{self._moments.error:.1%} of the lensing B power up to l = {lmax_template(plan)}, where theory "
            f"expects {expected:.1%}."
        )
        if note := own_share_note(self._theory.template_own_share):
            yield note
        if has_whole_sky_template(plan) and not why_not_judged(fixed, CROSS):
            yield (
                "That theory is approximate here. So the same weights also make a template of each whole sky, with "
                "even noise and our estimators, and that one is judged."
            )
        if note := unjudged_note(fixed):
            yield note

    def _share_left(self, power: FloatArray, cross: FloatArray) -> FloatArray:
        """Over all the modes that are cleaned, from spectra (..., l)."""
        return share_left(power @ self._modes, cross @ self._modes, np.asarray(self._theory.cl_lensing_b @ self._modes))


class TemplateChecks(CheckHooks):
    probed = (Kind.TEMPLATE,)

    def probes(self, fixed: Fixed, table: Prediction, edges: Edges) -> Iterator[Probe]:
        return template_probes(fixed)

    def tallies(self, fixed: Fixed) -> list[AddOnTally]:
        return [DelensingTally(fixed)]

    def not_judged(self, fixed: Fixed) -> list[str]:
        return ["the template (not judged)"] if why_not_judged(fixed) else []

    def note_on_a_pass(self, fixed: Fixed) -> str:
        return unjudged_note(fixed)

    def diagnoses(self, checks: Sequence[Check]) -> list[str]:
        return [_ADDS_POWER for check in checks if check.kind == Kind.DELENSING and check.status == "failed"]


HOOKS = TemplateChecks()
