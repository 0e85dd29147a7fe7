"""The multipoles of a pipeline's estimates: which they cover, whether one stands out, and what lies below L = 2."""

from collections.abc import Iterator

import numpy as np

from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.validation.checks import Kind
from lenssim.validation.comparison import Comparison
from lenssim.validation.findings import Finding, Rank, furthest_from_zero, in_range, mean_and_error
from lenssim.validation.probe import Values
from lenssim.validation.statistics import p_value

# Power that falls by this factor from one L to the next has ended. A file of maps leaves it above 0.
_EDGE = 1e4
# φ has no monopole. Its noise goes as 1/[L(L+1)]², so a dipole has about 9 times the power of L = 2.
_MOST_BELOW_2 = np.array([1.0, 100.0])


def covered_ranges(fixed: Fixed, values: Values) -> dict[str, tuple[int, int]]:
    """The first and the last L of each of a pipeline's estimators that lacks some of ours, from any realizations."""
    ranges = {}
    for row, name in enumerate(() if fixed.is_ours else fixed.names):
        ell = np.flatnonzero(np.isfinite(fixed.variance[row]) & (fixed.L >= 2))
        power = values["cl_lensed"][:, row, row, ell].max(axis=0) / (fixed.cl_input_expected + fixed.variance[row])[ell]
        below, above = _empty_at_start(power), _empty_at_start(power[::-1])
        if below or above:
            ranges[name] = int(ell[below]), int(ell[-1 - above])
    return ranges


def from_first_multipoles(fixed: Fixed, starts: dict[str, int]) -> Fixed:
    """The fixed part with infinite noise below these estimators' first L, which takes the rest out of every band."""
    noises = {name: fixed.dataset[name].copy() for name in ("noise", "curl_noise") if name in fixed.dataset}
    for noise in noises.values():
        for name, start in starts.items():
            row = fixed.names.index(name)
            noise.values[row, row, :start] = np.inf
    return Fixed(fixed.dataset.assign(noises), fixed.plan) if starts else fixed


def _empty_at_start(power: FloatArray) -> int:
    jumps = np.flatnonzero(power[1:] > _EDGE * np.maximum.accumulate(power)[:-1])
    return int(jumps[-1]) + 1 if len(jumps) else 0


def below_2_finding(comparison: Comparison) -> Finding:
    """The power at L = 0 and 1, over that at L = 2."""
    means = comparison.means
    unit = max(means.theirs[2], means.ours[2], means.ours[1] / 9)
    # The logarithm scatters little, however large the power is.
    samples = np.log10(np.maximum(comparison.at_each_l.theirs[:, :2] * inverse(unit * _MOST_BELOW_2), 1e-9))
    mean, error = mean_and_error(samples)
    ell = int(mean.argmax())
    check = in_range(
        Kind.BELOW_2, comparison.name, mean[ell], error[ell], len(samples), expected=0, lowest=-9, highest=0, tries=2
    )
    diagnosis = (
        f"At L = {ell}, {comparison.name} has {10 ** mean[ell] * _MOST_BELOW_2[ell]:.2g} times the power of L = 2. "
        "Likely cause: a division by a response of 0 below L = 2. Set those coefficients to 0."
    )
    return Finding(check, diagnosis, Rank.APART)


def single_l_findings(comparison: Comparison, gain: FloatArray, tolerance: float) -> Iterator[Finding]:
    """The response at each L must lie between those of its neighbours, and be the same for odd L as for even ones.

    `gain` is the expected response over ours, (L). An error that is smooth in L is left to the bands.
    """
    spectra, slope, name = comparison.at_each_l, comparison.slope, comparison.name
    ell = np.flatnonzero((comparison.bands.matrix[-1] > 0) & (comparison.means.signal * np.nan_to_num(gain) > 0))
    if len(ell) < 4:
        return
    beyond_ours = (spectra.their_cross - slope * spectra.our_cross)[:, ell] / comparison.means.signal[ell]
    response = (slope[ell] + beyond_ours) / gain[ell]
    # Each end has one neighbour, and the other is a generous extrapolation.
    first, last = 5 * response[:, 1] - 4 * response[:, 2], 5 * response[:, -2] - 4 * response[:, -3]
    padded = np.column_stack([first, response, last])
    steps = np.stack([response - padded[:, :-2], response - padded[:, 2:]], axis=1)  # (sky, neighbour, L)
    size = np.sqrt(comparison.means.theirs * inverse(comparison.means.ours))[ell] / gain[ell]
    steps *= inverse(np.median(np.lib.stride_tricks.sliding_window_view(np.pad(size, 2, "reflect"), 5), axis=-1))

    mean, error = mean_and_error(steps)
    # Each L is judged by the neighbour that it agrees with better. Where p-values tie, the smaller step wins.
    agreement = p_value((np.abs(mean) - tolerance).clip(0), error, len(steps)) - 1e-300 * np.abs(mean)
    nearer = np.take_along_axis(steps, agreement.argmax(axis=0)[None, None], axis=1)[:, 0]
    # An L that lies between its neighbours is no spike, so its mean step counts as 0.
    nearer = np.where(mean[0] * mean[1] > 0, nearer, nearer - nearer.mean(axis=0))
    check, worst = furthest_from_zero(Kind.SINGLE_L, name, nearer, tolerance, [(int(x), int(x)) for x in ell])
    diagnosis = (
        f"The response of {name} at L = {ell[worst]} differs from its neighbours' by {check.value:+.1%}. "
        "Likely cause: a normalization that is wrong at single L."
    )
    yield Finding(check, diagnosis, Rank.SINGLE_L)

    weight = comparison.bands.matrix[-1, ell[1:-1]] * comparison.means.signal[ell[1:-1]]
    even_less_odd = steps.mean(axis=1)[:, 1:-1] @ (weight * (-1.0) ** ell[1:-1]) / weight.sum()
    check, _ = furthest_from_zero(Kind.PARITY_OF_L, name, even_less_odd[:, None], tolerance)
    diagnosis = (
        f"The response of {name} at even L differs from that at odd L by {check.value:+.1%}. "
        "Likely cause: a factor (−1)^L that is wrong, or a term that is summed over the wrong parity."
    )
    # One spike or step has a parity too, but that accounts for little of it.
    roughness = (mean**2 - error**2).mean(axis=0)[1:-1] @ weight / weight.sum()
    yield Finding(check, diagnosis, Rank.SINGLE_L if check.value**2 > roughness / 2 else Rank.WEAK_PATTERN, share=1.0)
