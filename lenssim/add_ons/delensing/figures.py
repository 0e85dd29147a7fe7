"""The figure of the template."""

from collections.abc import Mapping
from typing import ClassVar

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenssim.add_ons.delensing.plan import lmax_template
from lenssim.add_ons.delensing.spectra import share_left
from lenssim.add_ons.delensing.variables import TemplateTheory
from lenssim.analysis.bands import Edges, band_limits, band_means
from lenssim.campaign.variables import Fixed
from lenssim.report.add_on_figures import FigureHooks
from lenssim.report.style import new_figure
from lenssim.store.reading import done_flags, whole_values


def _delensing(dataset: xr.Dataset, fixed: Fixed) -> Figure:
    """The share of the lensing B power that is left in a few bands of l, beside theory."""
    theory = TemplateTheory(fixed.dataset)
    lmax = lmax_template(fixed.plan)
    limits = band_limits(lmax, np.unique(np.linspace(2, lmax, 9).round())) if lmax > 2 else [(2, 2)]
    matrix, lensing = band_means(lmax, limits), theory.cl_lensing_b
    blocks = [
        share_left(values["cl_template"] @ matrix.T, values["cl_template_cross"] @ matrix.T, matrix @ lensing)
        for *_, values in whole_values(dataset, done_flags(dataset)[0])
    ]
    left = np.concatenate(blocks)
    expected = share_left(theory.cl_template_expected, theory.cl_template_cross_expected, lensing)
    figure, (axis,) = new_figure(size=(5, 3.4))
    axis.plot(np.arange(2, lmax + 1), expected[2:], color="0.5", label="theory")
    errors = left.std(axis=0, ddof=1) / len(left) ** 0.5
    axis.errorbar(np.mean(limits, axis=1), left.mean(axis=0), errors, fmt="o", ms=4, color="k", label="measured")
    axis.update_datalim([(2, 0), (2, 1)])  # all removed, and none
    axis.autoscale_view()
    axis.set(xlabel="$l$", ylabel="share of lensing B that is left")
    axis.legend(frameon=False)
    return figure


class TemplateFigures(FigureHooks):
    captions: ClassVar[Mapping[str, tuple[str, str]]] = {
        "delensing": ("Delensing", "The share of the lensing B power that is left once the template is subtracted."),
    }

    def of_campaign(self, dataset: xr.Dataset, fixed: Fixed, bands: Edges) -> dict[str, Figure]:
        return {"delensing": _delensing(dataset, fixed)}


HOOKS = TemplateFigures()
