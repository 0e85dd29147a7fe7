"""The figure that sets one realization's estimate beside its input."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenssim.arrays import ComplexArray
from lenssim.campaign.variables import Fixed
from lenssim.errors import InputError
from lenssim.report.sky_maps import draw_map, wiener_filtered
from lenssim.report.style import new_figure
from lenssim.simulation.chain import build_chain
from lenssim.sphere.products import raising
from lenssim.store.reading import done_flags, read_rows
from lenssim.theory.instrument import ARCMIN
from lenssim.theory.quantities import best_estimator

_MAP_LMAX = 96


def realization_figure(dataset: xr.Dataset, fixed: Fixed) -> Figure | None:
    """Maps of the first realization's input and best estimate, or None if they cannot be had."""
    names = fixed.names
    row = names.index(best_estimator(names))
    if (realization := _one_realization(dataset, fixed, row)) is None:
        return None
    number, phi, estimate = realization
    lmax = min(_MAP_LMAX, len(fixed.L) - 1)
    maps = [wiener_filtered(alm, raising(0, lmax) / ARCMIN, fixed, names[row]) for alm in (phi, estimate)]
    figure, axes = new_figure(1, 2, size=(9.9, 3.7), subplot_kw={"projection": "mollweide"})
    limit = 3 * max(x.std() for x in maps) or 1.0
    for axis, values, title in zip(axes, maps, ("input", f"{names[row]} estimate"), strict=True):
        image = draw_map(axis, values, cmap="RdBu_r", vmin=-limit, vmax=limit)
        axis.set_title(f"Realization {number}: {title}")
    label = f"deflection √(L(L+1)) φ in arcmin, both Wiener-filtered, L ≤ {lmax}"
    figure.colorbar(image, ax=axes, orientation="horizontal", shrink=0.5, aspect=40, label=label)
    return figure


def _one_realization(dataset: xr.Dataset, fixed: Fixed, row: int) -> tuple[int, ComplexArray, ComplexArray] | None:
    """One realization's number, φ, and estimate less the mean field. Unless stored, they are made again."""
    index = int(done_flags(dataset)[0].argmax())
    number, here = int(dataset["realization"][index]), slice(index, index + 1)
    stored = [read_rows(dataset[name].variable, here) for name in ("alm_input", "alm_estimate") if name in dataset]
    if stored and all(values is not None and np.isfinite(values).all() for values in stored):
        phi, estimate = stored[0][0], stored[1][0, row]
    elif fixed.is_ours:
        chain = build_chain(fixed)
        try:
            phi = chain.source.potentials([number])[0]
            estimate = chain.our_estimates(chain.through_filter(chain.data([number])), [number]).gradient[0, row]
        except InputError:  # the store has outlived its files
            return None
    else:  # a user's function is not in the store
        return None
    halves = read_rows(dataset["mean_field"].variable[:, row], slice(None)) if "mean_field" in dataset else None
    if halves is not None:
        estimate = estimate - np.nan_to_num(halves).mean(axis=0)
    return number, phi, estimate
