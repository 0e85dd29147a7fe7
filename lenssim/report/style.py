"""The look shared by all figures. They are made without pyplot, so no backend or global state is touched."""

from collections import defaultdict
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

# Okabe and Ito's colours, which colour-blind readers can tell apart.
COLORS = defaultdict(lambda: "0.4", {
    "TT": "#0072B2", "TE": "#009E73", "EE": "#E69F00", "TB": "#CC79A7", "EB": "#D55E00", "MV": "#000000",
    "BB": "#56B4E9", "GMV": "#7B3294", "POL": "#8C510A", "SHEAR": "#01665E", "TT_CLEANED": "#999933",
    "MAP": "#882255",
})  # fmt: skip
TONES = {"holds": "#11734b", "fails": "#b3261e", "not judged": "0.35"}


def new_figure(rows: int = 1, columns: int = 1, *, size: tuple[float, float], **options: Any) -> tuple[Figure, Any]:
    """A figure and its axes, as a flat array."""
    figure = Figure(figsize=size, layout="constrained")
    axes = figure.subplots(rows, columns, squeeze=False, **options).ravel()
    for axis in axes:
        for side in {"top", "right"} & set(axis.spines):
            axis.spines[side].set_visible(False)
    return figure, axes


def panels(count: int, *, height: float = 2.3, **options: Any) -> tuple[Figure, Any]:
    """Up to three panels to a row, over L. The lowest of each column has the labels."""
    columns = min(count, 3)
    rows = -(-count // columns)
    figure, axes = new_figure(rows, columns, size=(max(5, 3.3 * columns), height * rows + 0.5), **options)
    for unused in axes[count:]:
        unused.set_visible(False)
    for lowest in axes[count - columns : count]:
        lowest.tick_params(labelbottom=True)
        lowest.set_xlabel("$L$")
    return figure, axes[:count]


def root_scale(axis: Any, lmin: int, lmax: int) -> None:
    """Space L by its square root, which gives low and high bands about the same width."""
    axis.set_xscale("function", functions=(lambda x: np.sqrt(np.abs(x)), np.square))
    axis.set_xlim(lmin, lmax + 1)
    ticks = MaxNLocator(4, steps=[1, 2, 5, 10]).tick_values(0, lmax)
    axis.set_xticks([x for x in (ticks[1] / 5, *ticks[1:]) if lmin <= x <= lmax + 1])
