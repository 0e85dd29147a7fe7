"""The figure that maps the residual of a pipeline's estimates."""

from itertools import islice

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenssim.arrays import inverse
from lenssim.campaign.variables import Fixed
from lenssim.report.sky_maps import by_place, draw_map, sampled
from lenssim.report.style import new_figure
from lenssim.simulation.places import Places
from lenssim.store.reading import done_flags, whole_values
from lenssim.validation.comparison import PATTERN_SKIES
from lenssim.validation.patterns import footprint_templates, slopes_by_place

_LEAST_RANGE = 1.0  # per cent, so that rounding does not look like a pattern


def residual_figure(dataset: xr.Dataset, fixed: Fixed) -> Figure | None:
    """For each estimator, maps of the residual's slope on our estimate and of its rms; or None without a residual."""
    if not fixed.plan.output.has_residual:
        return None
    skies = (sky for *_, values in whole_values(dataset, done_flags(dataset)[0]) for sky in values["residual_by_place"])
    sums, names = np.array(list(islice(skies, PATTERN_SKIES)), float), fixed.authored
    places, templates = Places.of(fixed.footprint), footprint_templates(fixed)
    unseen = False if fixed.mask is None or fixed.mask_p is not None else sampled(fixed.mask) == 0
    figure, axes = new_figure(len(names), 2, size=(9.9, 2.8 * len(names)), subplot_kw={"projection": "mollweide"})
    for name, (left, right) in zip(names, np.reshape(axes, (-1, 2)), strict=True):
        own = sums[:, fixed.names.index(name)]
        gain = 100 * slopes_by_place(own, templates)[0].mean(axis=0)
        rms = 100 * np.sqrt(own[:, 2].mean(axis=0) * inverse(own[:, 1].mean(axis=0)))
        for axis, values, title, colours in ((left, gain, "gain over ours", "RdBu_r"), (right, rms, "rms", "Greys")):
            limit = max(_LEAST_RANGE, np.abs(values).max())
            shown = np.where(unseen, np.nan, by_place(values, places))
            image = draw_map(axis, shown, cmap=colours, vmin=-limit if axis is left else 0, vmax=limit)
            axis.set_title(f"{name}: {title}", fontsize=10)
            figure.colorbar(image, ax=axis, shrink=0.7, label="% of the estimate")
    return figure
