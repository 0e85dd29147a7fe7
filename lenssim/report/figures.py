"""The figures of a campaign's report."""

from collections.abc import Iterator, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenssim.analysis.band_powers import expected_part, stored_band_powers
from lenssim.analysis.bands import Edges
from lenssim.arrays import inverse
from lenssim.campaign.add_ons import hooks_of
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.report.add_on_figures import FigureHooks
from lenssim.report.realization import realization_figure
from lenssim.report.residual import residual_figure
from lenssim.report.style import COLORS, TONES, new_figure, panels, root_scale
from lenssim.store.reading import DatasetOrStore
from lenssim.store.variants import as_dataset
from lenssim.theory.quantities import best_estimator, power_factor
from lenssim.theory.weights import MAP
from lenssim.validation.checks import RESPONSES, Check, Kind
from lenssim.validation.power import has_power_theory, power_parts
from lenssim.validation.statistics import critical_t
from lenssim.validation.verdict import Validation, validate

# The checks that are drawn band by band: the name of each figure, its kind of check, and the label of its axis.
_KINDS = {
    "response": (Kind.RESPONSE, "estimate × φ over φ × φ"),
    "paired_response": (Kind.PAIRED_RESPONSE, "paired estimate × φ over φ × φ"),
    "correlation": (Kind.CORRELATION, "correlation with our estimate"),
    "noise_ratio": (Kind.NOISE_RATIO, "noise over ours"),
    "pipeline_power": (Kind.PIPELINE_POWER, "debiased power over the input"),
    "noise": (Kind.NOISE, "control sky over $N_L$"),
    "curl": (Kind.CURL_NULL, "curl estimate × φ over φ × φ"),
    "power": (Kind.POWER, "power over signal + N0 + N1"),
    "excess": (Kind.EXCESS, "(estimate − φ)² over $N_L$"),
}


def figures(
    dataset: DatasetOrStore, validation: Validation | None = None, *, bands: Edges = None, variant: str | None = None
) -> dict[str, Figure]:
    """The figures of a campaign's report, as far as it has data for them.

    Parameters
    ----------
    dataset : xarray.Dataset or path
        What `run` or `simulate` returned, or the path of a store.
    validation : Validation, optional
        Its verdict, if you have made it already. That keeps the bands that it was made with.
    bands : sequence of int, optional
        The edges of the bands in L. A band runs to just below the next edge, and the last includes its upper edge.
    variant : str, optional
        The name of one of the campaign's variants, to take in the place of the baseline.

    Returns
    -------
    dict of matplotlib.figure.Figure
        By name, such as "response" and "noise".

    Examples
    --------
    >>> campaign = lenssim.Campaign(realizations=8, reconstruction={"lmax": 24, "estimators": ["TT"]})
    >>> lenssim.figures(lenssim.simulate(campaign))["response"].savefig("response.pdf")
    """
    dataset = as_dataset(dataset, variant)
    result = validate(dataset, bands=bands) if validation is None else validation
    if result.realizations < 2:
        return {}
    found = dict(_band_figures(fixed := expected_part(dataset), result))
    if has_power_theory(fixed) and fixed.names != [MAP]:
        found["power_parts"] = _power_parts(fixed, result)
    if checks := [check for check in result.checks if check.kind == Kind.COVARIANCE and check.overall]:
        found["correlations"] = _correlations(checks)
    if result.realizations >= 4:
        found["convergence"] = _convergence(result)
        with suppress(InputError):  # not every campaign has band powers
            found["band_powers"] = _band_powers(stored_band_powers(dataset, bands))
    for add_on in hooks_of(FigureHooks, fixed.plan.add_ons):
        found |= add_on.of_campaign(dataset, fixed, bands)
    if residual := residual_figure(dataset, fixed):
        found["residual"] = residual
    if maps := realization_figure(dataset, fixed):
        found["maps"] = maps
    return found


def _band_figures(fixed: Fixed, result: Validation) -> Iterator[tuple[str, Figure]]:
    """The name and the figure of each kind of check, with a panel for each estimator, as the verdict reads them."""
    reach = critical_t(result.level, result.realizations)
    expected = np.where(fixed.response_expected != 0, fixed.response_expected, np.nan) * inverse(fixed.area)
    kinds = dict(_KINDS)
    for add_on in hooks_of(FigureHooks, fixed.plan.add_ons):
        kinds |= add_on.by_band
    kinds["excess"] = kinds.pop("excess")  # it is not judged, and comes last
    for name, (kind, label) in kinds.items():
        checks = [check for check in result.checks if check.kind == kind]
        if subjects := list(dict.fromkeys(check.subject for check in checks)):
            figure, axes = panels(len(subjects), sharex=True)
            for axis, subject in zip(axes, subjects, strict=True):
                own = [check for check in checks if check.subject == subject]
                _panel(axis, own, reach)
                if kind in RESPONSES and fixed.is_ours and not fixed.plan.filter.measures_response:
                    axis.plot(expected[fixed.names.index(subject)], color="0.2", lw=1, label="expected")
                else:
                    for c in own[:-1] or own:
                        axis.plot([c.lmin, c.lmax + 1], [c.expected] * 2, color="0.2", lw=1, label="expected")
            figure.supylabel(label, fontsize=11)
            yield name, figure


def _panel(axis: Any, checks: Sequence[Check], reach: float) -> None:
    """The scale follows the better-measured half of the bands, so that one noisy band does not hide the others."""
    bands, overall = checks[:-1] or checks, checks[-1]
    typical, color = float(np.median([c.error for c in bands])), COLORS[overall.subject]
    span = [x for c in bands if c.error <= typical or c.status == "failed" for x in (c.value, c.lowest, c.highest)]
    span = [x for x in span if np.isfinite(x)] or [0.0]
    margin = np.nan_to_num(1.3 * reach * typical, posinf=1) or 1e-3
    low, high = min(span) - margin, max(span) + margin
    for c in bands:
        centre = ((c.lmin**0.5 + (c.lmax + 1) ** 0.5) / 2) ** 2
        if c.status != "measured":
            accepted = c.lowest - reach * c.error, c.highest + reach * c.error
            axis.fill_between([c.lmin, c.lmax + 1], *accepted, color=color, alpha=0.13, lw=0)
        shown = float(np.clip(c.value, low, high))
        marker = "X" if c.status == "failed" else "o" if shown == c.value else "^" if c.value > high else "v"
        tone = TONES["fails"] if c.status == "failed" else color
        axis.errorbar(centre, c.value, c.error, color=tone, lw=1)
        size, face = 8 if c.status == "failed" else 4, "white" if c.status == "measured" else tone
        axis.plot(centre, shown, marker, ms=size, color=tone, mfc=face, clip_on=False, zorder=3)
    root_scale(axis, overall.lmin, overall.lmax)
    axis.set_ylim(low, high)
    axis.ticklabel_format(axis="y", useOffset=False)
    statuses = {check.status for check in checks}
    state = "fails" if "failed" in statuses else "holds" if "ok" in statuses else "not judged"
    title = f"{overall.subject} {state}: {overall.value:.4f} ± {overall.error:.4f}"
    axis.set_title(title, loc="left", fontsize=10, color=TONES[state])


def _power_parts(fixed: Fixed, result: Validation) -> Figure:
    parts, ell = power_parts(fixed), fixed.L[2:]
    names = [name for name in fixed.names if name != MAP]  # which has no theory of its power
    figure, axes = panels(len(names), sharex=True)
    for axis, name in zip(axes, names, strict=True):
        signal, n0, n1 = (
            part[fixed.names.index(name), 2:] * power_factor(ell, "convergence")
            for part in (parts.signal, parts.n0, parts.n1 + parts.next_order)
        )
        curves = ("signal", signal, "0.5", "-"), ("N0", n0, COLORS["TT"], "--"), ("|N1|", abs(n1), COLORS["EB"], ":")
        for label, values, color, style in (*curves, ("sum", signal + n0 + n1, "k", "-")):
            axis.plot(ell, np.where(values > 0, values, np.nan), style, color=color, lw=1.1, label=label)
        checks = [c for c in result.checks if (c.kind, c.subject) == (Kind.POWER, name)]
        centres, values, errors = np.array([((c.lmin + c.lmax) / 2, c.value, c.error) for c in checks[:-1] or checks]).T
        total = np.interp(centres, ell, signal + n0 + n1)
        axis.errorbar(centres, values * total, errors * total, fmt="o", ms=3.5, color="k", label="measured")
        axis.set(xscale="log", yscale="log", ylim=(max(signal.min(), 1e-4 * total.min()) / 30, 3 * total.max()))
        axis.set_title(name, loc="left", fontsize=10)
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside upper right", ncols=5, frameon=False)
    figure.supylabel(r"$C_L^{\kappa\kappa}$ of the convergence", fontsize=11)
    return figure


def _correlations(checks: Sequence[Check]) -> Figure:
    figure, (axis,) = new_figure(size=(9.9, 3.2))
    places = np.arange(len(checks))
    axis.bar(places, [check.expected for check in checks], 0.6, color="0.8", label="theory")
    values, errors = np.array([(check.value, 2 * check.error) for check in checks]).T
    axis.errorbar(places, values, errors, fmt="o", color=COLORS["TT"], ms=4, label="control sky, ± 2 standard errors")
    axis.axhline(0, color="0.3", lw=0.8)
    axis.set_xticks(places, [check.subject for check in checks])
    axis.set_ylabel("correlation coefficient")
    axis.legend(frameon=False)
    return figure


def _convergence(result: Validation) -> Figure:
    figure, (means, errors) = new_figure(1, 2, size=(9.9, 3.4))
    for (kind, subject), history in result.convergence.items():
        count, mean, error = np.reshape(history, (-1, 3)).T
        style = {
            "color": COLORS[subject],
            "ls": "-" if kind in RESPONSES else ":",
            "marker": "." if len(count) < 3 else "",
        }
        errors.plot(count, error, **style)
        if kind in RESPONSES:
            means.plot(count, mean, label=subject, **style)
            means.fill_between(count, mean - error, mean + error, color=COLORS[subject], alpha=0.12, lw=0)
    means.axhline(0, color="0.3", lw=0.8, ls="--")
    means.set(xscale="log", xlabel="realizations", ylabel="overall response − expected")
    if means.get_legend_handles_labels()[0]:
        means.legend(ncols=3, frameon=False)
    errors.axhline(result.tolerance, color="0.3", lw=0.8, ls="--", label="tolerance")
    errors.set(xscale="log", yscale="log", xlabel="realizations", ylabel="standard error (dotted: noise or power)")
    errors.legend(frameon=False)
    for axis in (means, errors):
        axis.set_xticks(ticks := [n for n in 4 ** np.arange(1, 13) if n <= result.realizations], map(str, ticks))
        axis.set_xticks([], minor=True)
    return figure


def _band_powers(powers: xr.Dataset) -> Figure:
    name = best_estimator(list(powers["estimator"].values))
    best, centre = powers.sel(estimator=name), (powers["lmin"] + powers["lmax"]).values / 2
    figure, (spectrum, biases) = new_figure(1, 2, size=(9.9, 3.6), sharex=True)
    edges, single = [*powers["lmin"].values, powers["lmax"].values[-1]], np.sqrt(best["covariance"].values.diagonal())
    spectrum.stairs(powers["input"], edges, baseline=None, color="0.6", lw=2, label="input")
    spectrum.errorbar(centre, best["mean"], single, fmt="none", color="0.7", capsize=3, label="scatter of one sky")
    spectrum.errorbar(centre, best["mean"], best["error"], fmt="o", ms=4, color=COLORS[name], label=f"{name}, debiased")
    root_scale(spectrum, edges[0], edges[-1])
    spectrum.set(xlabel="$L$", ylabel=r"$C_L^{\kappa\kappa}$ of the convergence")
    biases.plot(centre, powers["input"], color="0.6", lw=2, label="input")
    for variable, label in (("n0", "N0"), ("n1", "|N1|"), ("mean_field", "mean field"), ("coupling", "|coupling|")):
        if best[variable].any():
            biases.plot(centre, np.abs(best[variable]), ".-", label=label)
    biases.set(yscale="log", xlabel="$L$", ylabel="what was subtracted")
    for axis in (spectrum, biases):
        axis.legend(frameon=False, fontsize=9)
    return figure
