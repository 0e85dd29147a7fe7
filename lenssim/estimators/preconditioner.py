"""An approximate inverse of the Wiener filter's matrix, by wavelets.

In units of the signal's rms the matrix is 1 + (signal to noise), which ranges over many decades with l in the observed
sky, and is 1 under the mask. No function of l or of position alone can follow both. So each field is split into
wavelets of several widths, and each wavelet is divided by the matrix's own value on it.

That works as far as a wavelet under the mask, or in a shallow area, stays clear of the deep data beside it. So the
wavelets are made compact in the maps that are observed, and not in the unknowns.
"""

from collections.abc import Iterator
from functools import partial
from itertools import chain
from typing import NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray, inverse
from lenssim.sphere.alm import mixed
from lenssim.sphere.grid import Grid, gauss_legendre, thinned_grid
from lenssim.sphere.products import Field, Transform
from lenssim.sphere.weighting import PixelWeights
from lenssim.sphere.wigner import wigner_sum
from lenssim.theory.spectra import B, E, T

# These set the speed, and not the result. They were chosen to narrow the range of the preconditioned eigenvalues.
_FIRST_POWER = 1.2  # of the widest window; each next one has four times as much, and so half the width
_LEAST_SHARE = 0.05  # of the modes of some l, below which a wavelet is not worth its transforms
_NEGLIGIBLE = 3e-3  # a signal to noise, or a share, at which a wavelet is cut
_OVERLAP = 10.0  # how much the smooth wavelets give way to the sharp one where the data are deepest
_RINGING = 0.1  # how much the sharp one gives way to them elsewhere, over the square root of the contrast
_MIXED_FROM, _MIXED_SHARE, _MIXED_OVERLAP = 10.0, 0.5, 3.0  # of those that mix E and B; the first is a signal to noise


class DataFields:
    """T, E and B as the data see them, for the matrix 1 + rootᵀ Yᵀ W Y root. `root` is (T E B, unknown, l).

    The first unknown gives T and the part of E that goes with it, so the field T is that less enough of the second to
    hide its E. `basis`, (unknown, field, l), has the fields scaled to give the matrix a diagonal of 1 in the deep sky.
    """

    def __init__(self, root: FloatArray, weights: PixelWeights) -> None:
        self.lmax, self.weights = root.shape[-1] - 1, weights
        directions = np.eye(3)[..., None].repeat(self.lmax + 1, axis=-1)
        directions[E, T] = -root[E, T] * root[E, E] * weights.typical[E] / (1 + root[E, E] ** 2 * weights.typical[E])
        directions /= np.linalg.norm(directions, axis=0)
        observed = np.einsum("Xul,ufl->Xfl", root, directions)
        self.signal_to_noise = np.einsum("Xfl,X->fl", observed**2, weights.typical)
        self.scale = (1 + self.signal_to_noise) ** -0.5
        self.basis, self.observed = directions * self.scale, observed * self.scale
        # For each field, the signal to noise near lmax, and how many times less it is in the shallowest pixel.
        self.edge = np.maximum(1, self.signal_to_noise[:, -(self.lmax // 8 + 1) :].mean(axis=1))
        self.contrast = self.edge / (1 + self.edge * weights.least * inverse(weights.typical))


class _Wavelet(NamedTuple):
    """A function of l on some `rows` of the fields: on one as a scalar map, or on E and B as Q and U.

    Its gain is 1 / (1 + load (overlap + crowding √load)), where the load is its signal to noise at that place.
    """

    rows: slice
    spin: int
    kernel: FloatArray
    overlap: float
    crowding: float = 0.0


class _Level(NamedTuple):
    """Wavelets that share their transforms, and a gain at each point for each of their maps."""

    grid: Grid
    wavelets: list[_Wavelet]
    gains: list[FloatArray]


class Wavelets:
    """Σ K Yᵀ gain Y K over the kernels K of the wavelets.

    Each field has one that is sharp, and that alone is the inverse on an even sky. Smooth ones take over under the
    mask and in shallow areas. As scalar maps, all these are pure E or pure B. Others mix the two, as a sky does that
    stops short at an edge.
    """

    def __init__(self, fields: DataFields) -> None:
        windows = _windows(fields.lmax)
        sharp = [_sharp(fields, field) for field in (T, E, B)]
        by_window: list[list[_Wavelet]] = [[] for _ in windows]
        for index, wavelet in chain(*(_smooth(fields, x, windows) for x in sharp), _spots(fields, windows)):
            by_window[index].append(wavelet)

        # Where the noise outweighs the signal, the sharp wavelet's gain is about 1 everywhere, and needs no maps.
        noisy = np.array([_mean_load(fields, x) < 1 for x in sharp])
        by_window[0] += [x for x, plain in zip(sharp, noisy, strict=True) if not plain]
        self._plain = np.eye(3)[..., None] * noisy[:, None] * np.array([x.kernel**2 for x in sharp])
        self._basis = fields.basis
        self._levels = [_level(fields, wavelets) for wavelets in by_window if wavelets]

    def __call__(self, residuals: ComplexArray, transform: Transform) -> ComplexArray:
        fields = mixed(residuals, self._basis.swapaxes(0, 1))
        result = mixed(fields, self._plain)
        for grid, wavelets, gains in self._levels:
            inputs, outputs = ([Field(x[:, w.rows], w.spin, w.kernel) for w in wavelets] for x in (fields, result))
            transform.through_pixels(grid, inputs, partial(_multiply, gains), outputs)
        return mixed(result, self._basis, out=result)


def _multiply(gains: list[FloatArray], maps: FloatArray, points: slice) -> None:
    for values, gain in zip(maps, gains, strict=True):
        values *= gain[points]


def _windows(lmax: int) -> FloatArray:
    """Functions of l, (window, l), from the widest. They are like Gaussians, but come down to 0 just beyond lmax."""
    ell, powers = np.arange(lmax + 1.0), _FIRST_POWER * 4.0 ** np.arange(20)
    parabola = 1 - ell * (ell + 1) / ((lmax + 1) * (lmax + 2))
    return np.asarray(parabola ** powers[powers < 2 * lmax**2, None])


def _sharp(fields: DataFields, field: int) -> _Wavelet:
    """The wavelet that takes as much of the signal as there is at lmax. Its cut there makes it ring."""
    signal, edge = fields.signal_to_noise[field], fields.edge[field]
    share = np.minimum(edge, 1 + signal) / (edge + signal)
    overlap = max(0.5, _RINGING * fields.contrast[field] ** 0.5)
    return _Wavelet(slice(field, field + 1), 0, np.sqrt(share) / fields.scale[field], overlap)


def _smooth(fields: DataFields, sharp: _Wavelet, windows: FloatArray) -> Iterator[tuple[int, _Wavelet]]:
    """Wavelets, with the numbers of their windows, that share the modes which the sharp one leaves under the mask."""
    from scipy.optimize import nnls  # slow to import

    field, ell = sharp.rows.start, np.arange(fields.lmax + 1.0)
    scale, weight, kernels = fields.scale[field], (ell + 1) ** -0.5, windows
    if field != T:  # Q + iU is ð² of a scalar
        kernels = windows * np.sqrt((ell - 1).clip(0) * ell * (ell + 1) * (ell + 2))
    kernels = kernels / (kernels * scale).max(axis=1, keepdims=True)
    shares, _ = nnls(((kernels * scale) ** 2 * weight).T, (1 - (sharp.kernel * scale) ** 2) * weight)
    for index in np.flatnonzero(shares > _LEAST_SHARE).tolist():
        wavelet = _Wavelet(sharp.rows, 0, shares[index] ** 0.5 * kernels[index], 1.0)
        yield index, wavelet._replace(crowding=_OVERLAP / (_mean_load(fields, wavelet) or 1) ** 0.5)


def _spots(fields: DataFields, windows: FloatArray) -> Iterator[tuple[int, _Wavelet]]:
    """Spots of Q and U, with the numbers of their windows. They are needed if both E and B are well measured."""
    if fields.signal_to_noise[E:].max(axis=1).min() < _MIXED_FROM:
        return
    for index, window in enumerate(windows[:-1] * (np.arange(fields.lmax + 1) >= 2)):
        kernel = _MIXED_SHARE**0.5 * window / (window * fields.scale[E:]).max()
        yield index, _Wavelet(slice(E, B + 1), 2, kernel, _MIXED_OVERLAP)


def _level(fields: DataFields, wavelets: list[_Wavelet]) -> _Level:
    """One level of the preconditioner: these wavelets, cut where the last of them ends, and their gains."""
    reach = max(3, *(int(np.flatnonzero(x.kernel**2 > _NEGLIGIBLE)[-1]) + 1 for x in wavelets))
    grid, gains = thinned_grid(2 * reach), []
    wavelets = [x._replace(kernel=x.kernel[:reach]) for x in wavelets]
    for wavelet in wavelets:
        load = _load(fields, wavelet, grid)
        gain = (1 / (1 + load * (wavelet.overlap + wavelet.crowding * np.sqrt(load)))).astype(np.float32)
        gains += [gain, gain] if wavelet.spin else [gain]
    return _Level(grid, wavelets, gains)


def _mean_load(fields: DataFields, wavelet: _Wavelet) -> float:
    """The signal to noise of a scalar wavelet in the deep sky."""
    field, modes = wavelet.rows.start, 2 * np.arange(fields.lmax + 1) + 1
    return float(np.average(fields.signal_to_noise[field], weights=modes * (wavelet.kernel * fields.scale[field]) ** 2))


def _load(fields: DataFields, wavelet: _Wavelet, grid: Grid) -> FloatArray:
    """The signal to noise of the wavelet at each point."""
    reach, weights = len(wavelet.kernel), fields.weights
    modes, top = (2 * np.arange(reach) + 1) / (4 * np.pi), 2 * (reach - 1)
    norm = np.mean((wavelet.kernel * fields.scale[wavelet.rows, :reach]) ** 2 @ modes)
    t, e, b = fields.observed[:, wavelet.rows, :reach].sum(axis=1) * wavelet.kernel / norm**0.5
    theta, _ = gauss_legendre(2 * top)
    if wavelet.spin:
        power = (wigner_sum(e + b, 2, 2, theta) ** 2 + wigner_sum(e - b, 2, -2, theta) ** 2) / 4
        return weights.felt_by(power, 2, top, grid)
    load = np.zeros(grid.npix)
    for spin, kernel, typical in ((0, t, weights.typical[T]), (2, e + b, weights.typical[E])):
        if typical * kernel**2 @ modes > _NEGLIGIBLE:
            load += weights.felt_by(wigner_sum(kernel, 0, spin, theta) ** 2, spin, top, grid)
    return load
