"""What a reader of a verdict should know: what was left out, what was not judged, and what was allowed for."""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from lenssim.arrays import BoolArray
from lenssim.campaign.plan import plan_of
from lenssim.campaign.variables import Fixed
from lenssim.files.prediction import Prediction
from lenssim.simulation.series import as_ranges
from lenssim.store.add_ons import unfinished_notes
from lenssim.store.stamps import find_changes
from lenssim.validation.checks import RESPONSES, Check, Kind
from lenssim.validation.responses import STATE_BAND_LIMITS


def store_notes(dataset: xr.Dataset, done: BoolArray, damaged: BoolArray, files: list[str]) -> Iterator[str]:
    if not (done | damaged).all():
        yield f"The store is unfinished, and is judged on the {done.sum()} of its {len(done)} realizations that it has."
    if damaged.any():
        plan, rows = plan_of(dataset), np.flatnonzero(damaged)
        numbers, blocks = dataset["realization"].values[rows], np.unique(rows // plan.output.block_size)
        yield f"Damaged or NaN, and left out: realizations {as_ranges(numbers)} (block {as_ranges(blocks)})."
    yield from unfinished_notes(dataset).values()
    if files:
        yield f"Lost or damaged files: {', '.join(files)}."
    location = dataset.encoding.get("location")
    if location and (changes := find_changes(location, plan_of(dataset), only_recorded=True)).changed:
        yield f"{changes} changed after the run, and the verdict is of the earlier content. `lenssim run` updates it."


def theory_notes(fixed: Fixed, table: Prediction, checks: Sequence[Check]) -> Iterator[str]:
    author, plan = fixed.author, fixed.plan
    responses = [c for c in checks if c.kind in RESPONSES and c.overall and c.status != "measured"]
    if table.columns:
        yield (
            f"{table.name} is judged for {', '.join(table.columns)} alone, at the L that it has. The other checks use "
            "lenssim's theory, or are marked as measured."
        )
    if author != "lenssim":
        noise = (
            "against a prediction, or else against ours" if plan.estimator.reference else "only against a prediction"
        )
        yield f"The estimates are by the {author}; its noise is judged {noise}."
        if not fixed.is_quadratic:
            yield "It is not quadratic in the sky, so sums of skies cannot give its N0 and N1."
        if "MV" in fixed.names and "MV" not in fixed.authored:
            yield "MV is lenssim's combination of those estimates, and is measured, not judged."
        yield (
            "Its response must be our expected one, or 1. If its filters lose another share to the mask or to exact "
            "lensing, state that in a prediction, with columns such as R_EB."
        )
    if not plan.output.diagnostics and plan.source.has_skies:
        residual = ", and the residual by place and by M, its mean, and the curl" if plan.estimator.reference else ""
        yield (
            f"The store was begun without output.diagnostics, so these are left out: the skies' EB and TB{residual}. "
            "A new store has them."
        )
    if plan.measurement.share < 1:
        yield (
            f"With biases.share = {plan.measurement.share:g}, only {plan.in_share(plan.numbers).sum()} of the "
            f"{len(plan.numbers)} realizations have partner and control skies. The errors of the checks that need "
            "those allow for it."
        )
    if plan.estimator.reference:
        yield (
            "Our estimate on the same skies is the reference: its scatter is taken out of the response, and a "
            "difference under a tenth of the tolerance never fails."
        )
    if plan.source.has_skies and not plan.source.knows_band_limits:
        yield (
            "How far in l the files were lensed is not known. Their CMB spectra may lie between the unlensed and the "
            f"lensed ones, and our response between 1 and the expected one. {STATE_BAND_LIMITS}"
        )
    if plan.survey.cuts_modes or plan.filter.holds_whole_maps:
        yield (
            "After holes or a cut, each response is shown over that of lenssim's estimator on Gaussian control skies "
            "that went through the same steps. That is exact, and has no allowance. response_expected is approximate."
            + ("" if plan.filter.predicts_cmb else " So is cl_cmb_expected, and the CMB spectra are not judged.")
        )
    elif plan.filter.measures_response:
        yield (
            "Behind the optimal filter, each response is shown over that of lenssim's estimator on Gaussian control "
            "skies: its covariance with the likelihood's gradient, which for the best estimator is its variance. That "
            "identity is exact, and has no allowance. The noise checks test the estimators on an even, whole sky. "
            "response_expected and cl_cmb_expected are approximate, and are not judged."
        )
    elif fixed.mask_p is not None:
        yield "Each response is divided by the mean product of the masks on its two legs."
    elif fixed.mask is not None:
        yield f"Responses and CMB spectra are divided by the mask's mean square, {fixed.mask_moment(2):.4g}."
    alone = [check for check in responses if not (plan.estimator.reference and check.kind == Kind.RESPONSE)]
    if (widest := max(alone, key=lambda c: c.allowance, default=None)) and widest.allowance > 5e-5:
        yield (
            f"With a beam on a mask the expected response is approximate. An allowance of up to {widest.allowance:.2%} "
            f"overall ({widest.subject}) is made for that, apart from the statistical error."
        )
    if powers := [
        check for check in checks if check.kind == Kind.POWER and check.overall and check.status != "measured"
    ]:
        widest = max(powers, key=lambda check: check.allowance)
        yield (
            "N1 is that of a flat sky, and most higher orders are left out. The power is allowed up to "
            f"{widest.allowance:.2%} overall ({widest.subject}) for that, apart from the statistical error."
        )
    if (furthest := max(responses, key=lambda c: abs(c.expected - 1), default=None)) and abs(
        furthest.expected - 1
    ) > 0.01:
        yield (
            f'With reconstruction.response = "{plan.estimator.response}", the response expected of '
            f"{furthest.subject} on these skies is {furthest.expected:.3f}, not 1. That is what is judged: divide "
            "estimates by response_expected."
        )
