"""N1, the power that lensing adds to an estimate through the other pairings of its four legs."""

from collections.abc import Sequence

import numpy as np
import xarray as xr
from scipy.interpolate import make_interp_spline

from lenssim.arrays import FloatArray, inverse
from lenssim.theory.flat_n1 import Plane
from lenssim.theory.noise import product_factors
from lenssim.theory.spectra import Spectra
from lenssim.theory.weights import Estimators


def n1(products: Estimators, theory: xr.Dataset, signal: Spectra) -> FloatArray:
    """N1 of φ, (estimator, L), for the estimators of `theory`; 0 where they have no response, and below L = 2.

    `signal` holds the CMB spectra of the sky's own response, and `pp` as far as the sky has lenses.
    """
    spread, derivatives = _at_nodes(products, theory, signal, ["pp"])
    return np.asarray(np.einsum("eLn,en->eL", spread, derivatives["pp"] @ signal.pp))


def n1_allowance(products: Estimators, theory: xr.Dataset, n1: FloatArray) -> FloatArray:
    """How far the sphere's N1 may be from `n1`, (estimator, L), as measured by benchmarks/n1_error.py.

    Curvature lowers the part of N1 that is due to shear by 2/L(L+1). The rest falls as 1/lmax to the grid's error.
    N1 passes through zero, so that rest is a share of the estimator's largest N1/N0.
    """
    noise, ell = _own_noise(theory), theory["L"].values.clip(1)
    largest = np.abs(n1 * inverse(noise))[:, min(5, ell[-1]) :].max(axis=1, keepdims=True)
    return np.asarray(2.5 / (ell * (ell + 1)) * np.abs(n1) + (0.03 + 8 / products.multipoles.lmax) * largest * noise)


def n1_derivatives(
    products: Estimators, theory: xr.Dataset, signal: Spectra, names: Sequence[str], windows: FloatArray | None = None
) -> dict[str, FloatArray]:
    """dN1_L/dC_l by the named spectra of `signal`, as (estimator, L, l), with the weights and filters held fixed.

    `windows`, (band, L), gives those of bands instead. Those by the CMB's spectra are rough from one l to the next,
    and meant for sums over smooth changes.
    """
    spread, derivatives = _at_nodes(products, theory, signal, names)
    return {name: (spread if windows is None else windows @ spread) @ derivatives[name] for name in names}


def _at_nodes(
    products: Estimators, theory: xr.Dataset, signal: Spectra, names: Sequence[str]
) -> tuple[FloatArray, dict[str, FloatArray]]:
    """The interpolation (estimator, L, node), and the derivatives (estimator, node, l). N1/N0 is what is smooth."""
    lmax, factors = products.multipoles.lmax, product_factors(products, theory)
    signal = signal.up_to(max(signal.lmax, lmax))
    noise = _own_noise(theory)
    flat = list(products.products(lambda spin: np.arange(lmax + 1) + 0.5).values())
    nodes = _nodes(lmax, noise, _widest_step(signal, lmax))
    derivatives: dict[str, FloatArray] = {name: np.zeros((len(noise), len(nodes), signal.lmax + 1)) for name in names}
    for node, L in enumerate(nodes):
        plane, needed = Plane(L, lmax, signal), np.flatnonzero(factors[..., L].any(axis=0))
        weights = np.array([plane.weight(flat[index], products.mixing) for index in needed])
        for row in np.flatnonzero(noise[:, L]).tolist():
            found = plane.derivatives(np.tensordot(factors[row, needed, L], weights, axes=1), names)
            for name in names:
                derivatives[name][row, node] = found[name]
    spread = np.zeros((*noise.shape, len(nodes)))
    for row, own in enumerate(noise):
        if len(nonzero := np.flatnonzero(own[nodes])):
            spline = make_interp_spline(nodes[nonzero], np.diag(inverse(own[nodes[nonzero]])), min(3, len(nonzero) - 1))
            spread[row][2:, nonzero] = own[2:, None] * spline(np.arange(2, len(own)).clip(*nodes[nonzero[[0, -1]]]))
    return spread, derivatives


def _widest_step(signal: Spectra, lmax: int) -> int:
    """The step in L that follows N1 through the acoustic peaks: 50 for the real ones, and less for narrower ones."""
    from scipy.signal import find_peaks  # slow to import

    ell, steps = np.arange(lmax + 1.0), [50]
    for spectrum in (signal.tt, signal.ee):
        peaks, _ = find_peaks(np.log(np.maximum(ell**2 * spectrum[: lmax + 1], 1e-300)), prominence=0.1)
        if len(peaks) > 2:
            steps.append(int(np.median(np.diff(peaks)) / 5))
    return max(1, min(steps))


def _nodes(lmax: int, noise: FloatArray, step: int) -> np.ndarray:
    """Where N1 is computed: at growing steps that resolve the acoustic peaks, and where each estimator's reach ends."""
    ends = {max(2, int(np.flatnonzero(row).max(initial=0))) for row in noise}
    nodes = [2]
    while nodes[-1] < max(ends):
        ahead = nodes[-1] + max(1, min(nodes[-1] * 2 // 3, lmax // 10, max(step, nodes[-1] // 16)))
        nodes.append(min(ahead, *(end for end in ends if end > nodes[-1])))
    return np.array(nodes)


def _own_noise(theory: xr.Dataset) -> FloatArray:
    return np.asarray(np.nan_to_num(np.einsum("iiL->iL", theory["noise"].values), posinf=0))
