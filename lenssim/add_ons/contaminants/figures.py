"""The figures of a budget."""

import logging
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
import xarray as xr
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from lenssim.add_ons.contaminants.budget import MATTERS, SEEN, budget
from lenssim.add_ons.contaminants.tables import KINDS_OF_SHIFT
from lenssim.analysis.bands import Edges
from lenssim.arrays import FloatArray, inverse
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.report.add_on_figures import Card, FigureHooks
from lenssim.report.style import TONES, new_figure

log = logging.getLogger(__name__)

_LINEAR_UP_TO = 10  # σ
_STYLES = (("o", "k"), ("s", "#E69F00"), ("D", "#0072B2"), ("^", "#009E73"))


def _draw_shifts(axis: Any, names: Sequence[str], shifts: Mapping[str, tuple[FloatArray, FloatArray]]) -> None:
    """A row for each contaminant, with each kind of shift and its error in units of σ."""
    axis.axvspan(-MATTERS, MATTERS, color="0.9", lw=0)
    axis.axvline(0, color="0.6", lw=0.8)
    for index, (label, (shift, error)) in enumerate(shifts.items()):
        places, (marker, color) = np.arange(len(names)) + 0.17 * (index - (len(shifts) - 1) / 2), _STYLES[index]
        axis.errorbar(shift, places, xerr=error, fmt=marker, ms=4, color=color, label=label)
    if max(map(abs, axis.get_xlim())) > _LINEAR_UP_TO:
        axis.set_xscale("symlog", linthresh=1)
        axis.xaxis.set_major_formatter("{x:g}")
    axis.set_yticks(range(len(names)), names)
    axis.set_ylim(len(names) - 0.5, -0.5)


def budget_figure(result: xr.Dataset) -> Figure:
    """The best estimator's shifts, beside the signal in each test."""
    best, names = result.sel(estimator=result.attrs["best"]), list(map(str, result["contaminant"].values))
    signals = result["test_signal"].values
    widths = [5, 0.6 * signals.shape[1]]
    size = (1.5 + sum(widths), 1.7 + 0.38 * len(names))
    figure, (of_shifts, of_tests) = new_figure(1, 2, size=size, width_ratios=widths, sharey=True)
    of_tests.imshow(signals.clip(0.1), cmap="Blues", norm=LogNorm(0.1, 300), aspect="auto")
    for (row, column), z in np.ndenumerate(signals):
        text = "–" if np.isnan(z) else f"{z:.1f}" if z < 10 else f"{z:.0f}"
        style = {"weight": "bold" if z >= SEEN else "normal", "color": "w" if z > 20 else "k"}
        of_tests.text(column, row, text, ha="center", va="center", size=8, **style)
    of_tests.set_xticks(range(signals.shape[1]), result["test"].values, rotation=40, ha="right", rotation_mode="anchor")
    of_tests.set_title("signal in each test, in σ", size=10)
    shifts = {}
    for kind, words in KINDS_OF_SHIFT.items():
        if kind in best:
            sigma = best["amplitude_error_cross_only" if "cross_only" in kind else "amplitude_error"].values
            shifts[words] = best[f"{kind}_sigmas"].values, best[f"{kind}_error"].values / sigma
    _draw_shifts(of_shifts, names, shifts)
    of_shifts.set_xlabel(f"shift of the {result.attrs['best']} amplitude, in σ")
    of_shifts.legend(frameon=False, loc="lower center", bbox_to_anchor=(0.5, 1), ncols=2, fontsize=8)
    for label, unseen in zip(of_shifts.get_yticklabels(), result["unseen"].values, strict=True):
        if unseen:
            label.set(color=TONES["fails"], weight="bold")
    return figure


class BudgetFigures(FigureHooks):
    captions: ClassVar[Mapping[str, tuple[str, str]]] = {
        "budget": (
            "Bias budget",
            f"How far each contaminant moves the lensing amplitude. The shade is ±{MATTERS}σ, and bars are Monte Carlo "
            f"errors. A test sees a signal of {SEEN} about half the time. A red name matters, and no test sees it.",
        ),
    }

    def of_campaign(self, dataset: xr.Dataset, fixed: Fixed, bands: Edges) -> dict[str, Figure]:
        try:
            return {"budget": budget_figure(budget(dataset, bands=bands))}
        except InputError as error:  # the other figures are of use with fewer skies
            log.info("The budget is not drawn. %s", error)
            return {}

    def of_measurement(self, measurement: xr.Dataset) -> list[Card]:
        if "contaminant_shift" not in measurement or measurement["contaminant_shift"].isnull().all():
            return []
        shift, error, sigmas, marginalized = (
            measurement[f"contaminant_{name}"].values
            for name in ("shift", "shift_error", "shift_sigmas", "marginalized")
        )
        names = [
            f"{x} *" if starred else str(x)
            for x, starred in zip(measurement["contaminant"].values, marginalized, strict=True)
        ]
        figure, (axis,) = new_figure(size=(5, 1.2 + 0.3 * len(names)))
        _draw_shifts(axis, names, {"": (sigmas, abs(error * sigmas * inverse(abs(shift))))})
        axis.set_xlabel("shift of the amplitude, in statistical σ")
        caption = (
            f"What each contaminant would do at its stated size. The shade is ±{MATTERS}σ, and * is in the errors."
        )
        return [Card("Bias budget", caption, figure)]


HOOKS = BudgetFigures()
