"""The figures of a measurement. Each is narrow enough to be read on a phone."""

from typing import Any

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.campaign.variables import Fixed
from lenssim.report.sky_maps import draw_map, sampled, wiener_filtered
from lenssim.report.style import COLORS, TONES, new_figure, root_scale
from lenssim.theory.quantities import power_factor

_WIDTH = 4.8
_MAP_LMAX = 160


def convergence_map(fixed: Fixed, estimator: str, phi: ComplexArray) -> Figure:
    lmax = min(_MAP_LMAX, len(fixed.L) - 1)
    to_convergence = np.sqrt(power_factor(np.arange(lmax + 1), "convergence"))
    values = _where_seen(fixed, wiener_filtered(phi, to_convergence, fixed, estimator))
    limit = 3 * float(np.nanstd(values)) or 1.0
    label = f"κ of {estimator}, Wiener-filtered, L ≤ {lmax}"
    return _sky(values, label, width=7.2, cmap="RdBu_r", vmin=-limit, vmax=limit)


def mask_map(mask: FloatArray) -> Figure:
    return _sky(sampled(mask), "weight", cmap="cividis", vmin=0, vmax=1)


def depth_map(fixed: Fixed, pattern: FloatArray) -> Figure:
    return _sky(_where_seen(fixed, sampled(pattern)), "rms noise over its mean", cmap="viridis_r")


def band_powers(best: xr.Dataset, label: str, cl_potential: FloatArray | None = None) -> Figure:
    """Band powers against their theory, and over the convergence's smooth spectrum if that of φ is given.

    `best` is the measurement for one variant and estimator, as in the figures below, or a cross-spectrum in that form.
    """
    figure, (axis,) = new_figure(size=(_WIDTH, 3.6))
    if cl_potential is not None:
        ell = np.arange(int(best["lmin"][0]), int(best["lmax"][-1]) + 1)
        axis.plot(ell, cl_potential[ell] * power_factor(ell, "convergence"), color="0.75", lw=1, label="theory")
    name, errors = best["estimator"].item(), np.sqrt(best["covariance"].values.diagonal())
    axis.hlines(best["input"], best["lmin"], best["lmax"] + 1, color="0.35", lw=1.2, label="theory in bands")
    axis.errorbar(_centres(best), best["band_power"], errors, fmt="o", ms=4, color=COLORS[name], label=name)
    _finish(axis, best, label)
    axis.ticklabel_format(axis="y", scilimits=(0, 0), useMathText=True)
    axis.legend(frameon=False, fontsize=9)
    return figure


def amplitudes(measurement: xr.Dataset) -> Figure:
    """A figure of the amplitude from each variant's best estimator."""
    best = measurement.sel(estimator=measurement["best"])
    figure, (axis,) = new_figure(size=(_WIDTH, max(3.6, 0.3 * best.sizes["variant"])))
    rows, value, error = np.arange(best.sizes["variant"]), best["amplitude"].values, best["amplitude_error"].values
    axis.axvspan(value[0] - error[0], value[0] + error[0], color="0.92", lw=0)
    axis.axvline(1, color="0.3", lw=0.8, ls="--")
    axis.errorbar(value, rows, xerr=error, fmt="o", ms=4, color="k")
    labels = [f"{name} ({x})" for name, x in zip(best["variant"].values, best["best"].values, strict=True)]
    axis.set_yticks(rows, labels, parse_math=False)
    axis.set(xlabel="amplitude", ylim=(len(rows) - 0.5, -0.5))
    return figure


def correlations(best: xr.Dataset) -> Figure:
    figure, (axis,) = new_figure(size=(_WIDTH, 3.9))
    covariance = best["covariance"].values
    errors = np.sqrt(covariance.diagonal())
    image = axis.imshow(covariance / np.outer(errors, errors), cmap="RdBu_r", vmin=-1, vmax=1, origin="lower")
    labels = [f"{low}–{high}" for low, high in zip(best["lmin"].values, best["lmax"].values, strict=True)]
    axis.set_xticks(range(len(labels)), labels, rotation=45, ha="right", fontsize=9)
    axis.set_yticks(range(len(labels)), labels, fontsize=9)
    axis.set(xlabel="$L$", ylabel="$L$")
    figure.colorbar(image, label="correlation coefficient")
    return figure


def null_test(test: xr.Dataset) -> Figure:
    """`test` is the measurement for one of its tests."""
    figure, (axis,) = new_figure(size=(_WIDTH, 2.2))
    sigmas = test["null_power"].values / np.sqrt(test["null_covariance"].values.diagonal())
    axis.axhline(0, color="0.3", lw=0.8)
    axis.errorbar(_centres(test), sigmas, 1, fmt="o", ms=4, color=TONES["fails"] if test["failed"] else "k")
    reach = max(4, 1.1 * np.nanmax(abs(sigmas)) + 1)
    axis.set_ylim(-reach, reach)
    _finish(axis, test, "deviation in σ")
    return figure


def _sky(values: FloatArray, label: str, width: float = _WIDTH, **style: Any) -> Figure:
    figure, (axis,) = new_figure(size=(width, width / 2 + 0.8), subplot_kw={"projection": "mollweide"})
    axis.set_facecolor("0.85")
    bar = figure.colorbar(draw_map(axis, values, **style), orientation="horizontal", shrink=0.7, aspect=8 * width)
    bar.set_label(label, size=7 + 0.7 * width)
    return figure


def _where_seen(fixed: Fixed, values: FloatArray) -> FloatArray:
    """NaN where neither T nor polarization is used."""
    of_t, of_p = fixed.footprint.masks
    return values if of_t is None or of_p is None else np.where(sampled(of_t) + sampled(of_p) > 0, values, np.nan)


def _centres(bands: xr.Dataset) -> FloatArray:
    """On the axis of √L."""
    return np.asarray(((bands["lmin"].values ** 0.5 + (bands["lmax"].values + 1) ** 0.5) / 2) ** 2)


def _finish(axis: Any, bands: xr.Dataset, label: str) -> None:
    root_scale(axis, int(bands["lmin"][0]), int(bands["lmax"][-1]))
    axis.set(xlabel="$L$", ylabel=label)
