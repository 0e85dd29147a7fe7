"""N1 at one L on the flat sky, as correlations on a grid, and its derivatives by the spectra.

In T, Q and U, an estimate is ½ ∫ X(l₁)ᵀ W X(l₂) with l₁ = L/2 + k and l₂ = L/2 − k. With A_a = (l₁)_a C(l₁),
B_b = (l₂)_b C(l₂), K = k − k′ and X:Y = Σ X_ij Y_ij,

    N1 = −∫∫ C^φφ(K) K_a K_b [(A_a W B_b)(k) : W(k′) − (A_a W)(k) : (W B_b)(k′)]

The multipole l stands for the wavenumber l + ½, which leaves errors of second order in 1/l.
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product as every

import numpy as np
from scipy import fft, ndimage

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sphere.products import Product
from lenssim.theory.flat_weights import Wavevectors, ordered_weight
from lenssim.theory.quantities import power_factor
from lenssim.theory.spectra import CMB_SPECTRA, Spectra, field_covariance

# The grid has at least this many points across, and steps that resolve the acoustic peaks.
POINTS, STEP = 96, 25.0


class Plane:
    """The pairs l₁ + l₂ = L within `lmax`. Matrices are (3, 3, x, y), and reversing x and y swaps l₁ and l₂."""

    def __init__(self, L: int, lmax: int, signal: Spectra) -> None:
        half, reach = (L * (L + 1)) ** 0.5 / 2, lmax + 1.5
        widths = 2 * np.array([reach - half, (reach**2 - half**2) ** 0.5])
        self.shape = tuple(max(POINTS, int(width / STEP)) for width in widths)
        self.steps = widths / self.shape
        x, y = (step * (np.arange(n) - (n - 1) / 2) for step, n in zip(self.steps, self.shape, strict=True))
        self.l1: ComplexArray = half + x[:, None] + 1j * y
        self.signal, self.lmax, self.area = signal, lmax, self.steps.prod() / (2 * np.pi) ** 2
        self._ell = np.abs(self.l1) - 0.5
        self._left, self._right = Wavevectors(self.l1), Wavevectors(_swapped(self.l1))

    @cached_property
    def rotation(self) -> FloatArray:
        """The matrix from T, E and B to T, Q and U, where Q + iU = (E + iB) exp(2iφ_l)."""
        turn, one, zero = -self._left.phase(2), np.ones(self.shape), np.zeros(self.shape)
        return np.array([[one, zero, zero], [zero, turn.real, -turn.imag], [zero, turn.imag, turn.real]])

    def weight(self, product: Product, mixing: FloatArray) -> FloatArray:
        """W of a product's gradient part, whose legs read the fields `mixing`, (field, T E B, l)."""
        return _times(
            _times(self.rotation, self.harmonic_weight(product, mixing)), _swapped(self.rotation).swapaxes(0, 1)
        )

    def harmonic_weight(self, product: Product, mixing: FloatArray) -> FloatArray:
        """A product's weight between T, E and B at each pair of wavevectors, summed over both orders of the legs."""
        result = ordered_weight(product, mixing, self._left, self._right)
        return np.asarray(result + _swapped(result).swapaxes(0, 1))

    @cached_property
    def gradients(self) -> FloatArray:
        """A, as (a, 3, 3, x, y)."""
        covariance = field_covariance(self.signal)[:3, :3, : self.lmax + 2]
        spectra = np.array([[self._left.sampled(x) for x in row] for row in covariance])
        rotated = _times(_times(self.rotation, spectra), self.rotation.swapaxes(0, 1))
        return np.array([self.l1.real * rotated, self.l1.imag * rotated])

    def derivatives(self, weight: FloatArray, names: Sequence[str]) -> dict[str, FloatArray]:
        """dN1/dC_l of the estimate with this W, for "pp" and for the CMB's spectra if any is among `names`."""
        used = np.flatnonzero(weight.any(axis=(1, 2, 3)))
        w, a = weight[used][:, used], self.gradients[:, used][:, :, used]
        b = _swapped(a)
        wb = np.array([_times(w, x) for x in b])
        w_modes, wb_modes = self._forward(w), self._forward(wb)
        conjugates = w_modes.conj(), wb_modes.conj()
        correlations = []
        for pairs in ([(0, 0)], [(0, 1), (1, 0)], [(1, 1)]):
            modes = _contracted(self._forward(sum(_times(a[i], wb[j]) for i, j in pairs)), conjugates[0])
            for i, j in pairs:  # A W is W B transposed and reversed
                modes -= _contracted(conjugates[1][i].swapaxes(0, 1), conjugates[1][j]) * self._reversal
            correlations.append(fft.irfft2(modes, self._period))
        by_potential = -(self.area**2) * (self._shear * correlations).sum(axis=0)
        result: dict[str, FloatArray] = {
            "pp": self._smoothed(_gathered(by_potential, self._lag_ell, self.signal.lmax)) * self._to_kappa
        }
        if set(names) - {"pp"}:
            by_gradient = np.zeros_like(self.gradients)
            for i, j in every(range(2), repeat=2):
                with_w, with_wb = (
                    self._backward(x * self._lenses[i + j]).swapaxes(0, 1) for x in (w_modes, wb_modes[j])
                )
                by_gradient[i][np.ix_(used, used)] += _times(w, with_wb) - _times(wb[j], with_w)
            by_matrix = 2 * self.area**2 * (by_gradient[0] * self.l1.real + by_gradient[1] * self.l1.imag)
            by_matrix = _times(_times(self.rotation.swapaxes(0, 1), by_matrix), self.rotation)
            for name, (x, y) in CMB_SPECTRA.items():
                result[name] = _gathered(by_matrix[x, y] + (x != y) * by_matrix[y, x], self._ell, self.signal.lmax)
        return result

    @cached_property
    def _period(self) -> tuple[int, ...]:
        """Long enough that no lag within the potential's reach wraps around."""
        reach = np.minimum(self.shape, (self.signal.lmax + self.steps.max()) // self.steps + 2)
        return tuple(fft.next_fast_len(int(n + lag), real=True) for n, lag in zip(self.shape, reach, strict=True))

    @cached_property
    def _lag(self) -> ComplexArray:
        x, y = (step * n * fft.fftfreq(n) for step, n in zip(self.steps, self._period, strict=True))
        return np.asarray(x[:, None] + 1j * y)

    @cached_property
    def _lag_ell(self) -> FloatArray:
        return np.abs(self._lag) - 0.5

    @cached_property
    def _shear(self) -> FloatArray:
        """K_a K_b C^φφ / C^κκ for xx, xy and yy."""
        scaled = np.divide(2, self._lag.conj(), out=np.zeros_like(self._lag), where=self._lag != 0)
        return np.array([scaled.real**2, scaled.real * scaled.imag, scaled.imag**2])

    @cached_property
    def _lenses(self) -> ComplexArray:
        """The transform of K_a K_b C^φφ."""
        kappa = np.append(self._smoothed(self.signal.pp * self._to_kappa), 0)
        return np.asarray(fft.rfft2(self._shear * np.interp(self._lag_ell, np.arange(len(kappa)), kappa)))

    @cached_property
    def _to_kappa(self) -> FloatArray:
        return power_factor(np.arange(self.signal.lmax + 1), "convergence")

    @cached_property
    def _reversal(self) -> ComplexArray:
        """The transform of a reversed array is this times the conjugate of the array's."""
        x, y = fft.fftfreq(self._period[0]), fft.rfftfreq(self._period[1])
        return np.asarray(np.exp(-2j * np.pi * (x[:, None] * (self.shape[0] - 1) + y * (self.shape[1] - 1))))

    def _smoothed(self, values: FloatArray) -> FloatArray:
        """The mean over a cell's width, so that the multipoles between the grid's lags count too."""
        return np.asarray(ndimage.uniform_filter1d(values, 2 * int(self.steps.max() / 2) + 1, mode="reflect"))

    def _forward(self, values: FloatArray | int) -> ComplexArray:
        return np.asarray(fft.fft(fft.rfft(values, self._period[1]), self._period[0], axis=-2))

    def _backward(self, modes: ComplexArray) -> FloatArray:
        rows = fft.ifft(modes, axis=-2)[..., : self.shape[0], :]
        return np.asarray(fft.irfft(rows, self._period[1])[..., : self.shape[1]])


def _gathered(values: FloatArray, ell: FloatArray, lmax: int) -> FloatArray:
    """The transpose of linear interpolation from whole multipoles to `ell`."""
    low, share = np.divmod(ell.ravel().clip(0, lmax + 1), 1)
    index, flat = low.astype(int), values.ravel()
    total = np.bincount(index, flat * (1 - share), lmax + 3) + np.bincount(index + 1, flat * share, lmax + 3)
    return np.asarray(total[: lmax + 1], float)


def _swapped(values: np.ndarray) -> np.ndarray:
    return values[..., ::-1, ::-1]


def _times(a: FloatArray, b: FloatArray) -> FloatArray:
    return np.asarray(np.einsum("ij...,jk...->ik...", a, b))


def _contracted(a: ComplexArray, b: ComplexArray) -> ComplexArray:
    return np.asarray(np.einsum("ij...,ij...->...", a, b))
