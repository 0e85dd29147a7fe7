"""Signal and noise against L."""

import numpy as np
import xarray as xr
from matplotlib.figure import Figure

from lenssim.report.style import COLORS, new_figure
from lenssim.theory.quantities import Quantity, power_factor

_AXES = {
    "phi": r"$[L(L+1)]^2\,C_L^{\phi\phi}/2\pi$ of the potential",
    "deflection": r"$L(L+1)\,C_L^{dd}/2\pi$ of the deflection",
    "convergence": r"$C_L^{\kappa\kappa}$ of the convergence",
}


def noise_figure(theory: xr.Dataset, quantity: Quantity) -> Figure:
    figure, (axis,) = new_figure(size=(6.5, 4.5))
    ell = theory["L"].values[2:]
    factor = power_factor(ell, "convergence") * (1 if quantity == "convergence" else 2 / np.pi)
    signal, noise = (
        theory["cl_potential"].values[2:] * factor,
        np.einsum("iiL->iL", theory["noise"].values)[:, 2:] * factor,
    )
    if signal.any():
        axis.plot(ell, np.where(signal > 0, signal, np.nan), color="0.6", lw=3, label="signal")
    for name, values in zip(theory["estimator"].values, noise, strict=True):
        axis.plot(ell, values, color=COLORS[name], lw=1.8 if name.endswith("MV") else 1.1, label=f"{name} noise")
    for variable, style, label in (("n1", ":", "|N1|"), ("iterated_noise", "--", "iterated")):
        if variable in theory:
            for name, values in zip(theory["estimator"].values, theory[variable].values[:, 2:], strict=True):
                axis.plot(ell, np.where(values != 0, np.abs(values) * factor, np.nan), style, color=COLORS[name], lw=1)
            axis.plot([], [], style, color="0.3", label=label)
    axis.set(xscale="log", yscale="log", xlabel="$L$", ylabel=_AXES[quantity], xlim=(2, max(3, ell[-1])))
    if np.isfinite(noise).any():
        lowest = np.median(noise[:, : len(ell) // 4 + 1], axis=1)
        axis.set_ylim(top=min(axis.get_ylim()[1], 30 * max(lowest[np.isfinite(lowest)].max(initial=0), signal.max())))
    axis.legend(ncols=2, frameon=False, loc="upper left")
    return figure
