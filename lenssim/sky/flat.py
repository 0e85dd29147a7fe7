"""Maps on a flat periodic patch, with x along the last axis, and Q + iU = (E + iB) e^{2iφ_l} in Fourier space."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import fft

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.errors import InputError
from lenssim.theory.flat import spin_phase
from lenssim.theory.instrument import ARCMIN


@dataclass(frozen=True)
class Patch:
    """Fourier coefficients here are those of the series X(x) = Σ X_l e^{il·x}, so that ⟨|X_l|²⟩ = C_l / area."""

    shape: tuple[int, ...]
    pixel: float  # arcmin

    def __post_init__(self) -> None:
        if len(self.shape) != 2 or min(self.shape) < 4 or not 0 < self.pixel < np.inf:
            raise InputError(
                f"A patch of shape {self.shape} with pixel = {self.pixel} cannot be used. Give (ny, nx) and arcmin."
            )

    @property
    def area(self) -> float:
        return float(np.prod(self.shape) * (self.pixel * ARCMIN) ** 2)

    @property
    def nyquist(self) -> float:
        return float(np.pi / (self.pixel * ARCMIN))

    @cached_property
    def wavevector(self) -> ComplexArray:
        """l_x + i l_y."""
        ly, lx = (2 * self.nyquist * fft.fftfreq(n) for n in self.shape)
        return np.asarray(lx + 1j * ly[:, None])

    def to_modes(self, maps: FloatArray) -> ComplexArray:
        """T, E, B from T, Q, U, both (..., 3, ny, nx)."""
        t, q, u = np.moveaxis(fft.fft2(maps, norm="forward"), -3, 0)
        turn = -(spin_phase(self.wavevector) ** 2)
        return np.stack([t, turn.real * q + turn.imag * u, turn.real * u - turn.imag * q], axis=-3)

    def fine(self, modes: ComplexArray) -> ComplexArray:
        """The map of these modes on a grid 3/2 as fine, where a product of two does not alias. Nyquist is dropped."""
        padded = np.zeros((*modes.shape[:-2], *self._fine_shape), complex)
        padded[..., self._kept[0][:, None], self._kept[1]] = modes[..., self._kept[0][:, None], self._kept[1]]
        return np.asarray(fft.ifft2(padded, norm="forward"))

    def coarse(self, field: ComplexArray | FloatArray) -> ComplexArray:
        """The modes of a fine map that the patch can hold."""
        modes = np.zeros((*field.shape[:-2], *self.shape), complex)
        index = (..., self._kept[0][:, None], self._kept[1])
        modes[index] = fft.fft2(field, norm="forward")[index]
        return modes

    @property
    def _fine_shape(self) -> list[int]:
        return [fft.next_fast_len(3 * n // 2 + 1) for n in self.shape]

    @cached_property
    def _kept(self) -> list[np.ndarray]:
        return [np.arange(-((n - 1) // 2), (n - 1) // 2 + 1) for n in self.shape]


def as_maps(maps: object, name: str, *, polarized: bool) -> FloatArray:
    array = np.asarray(maps)
    if array.dtype.kind not in "fiu" or array.ndim < 2 + polarized or (polarized and array.shape[-3] != 3):
        wanted = "T, Q, U maps, (..., 3, ny, nx)" if polarized else "map, (..., ny, nx)"
        raise InputError(f"{name} is {array.dtype} of shape {array.shape}. Give real {wanted}.")
    if not np.isfinite(array).all():
        raise InputError(f"{name} has NaN or infinite pixels. Fill them in.")
    return array.astype(float)


def lens_flat(maps: FloatArray, phi: FloatArray, *, pixel: float) -> FloatArray:
    """Maps of a periodic flat patch, lensed to first order without aliasing.

    Parameters
    ----------
    maps : real array, (..., 3, ny, nx)
        Unlensed T, Q and U in µK.
    phi : real array, (..., ny, nx)
        The lensing potential.
    pixel : float
        The side of a pixel, in arcmin.

    Returns
    -------
    real array, (..., 3, ny, nx)
        The maps plus ∇φ·∇X.

    Examples
    --------
    >>> maps = np.random.default_rng(0).normal(size=(3, 16, 16))
    >>> np.allclose(lenssim.lens_flat(maps, np.zeros((16, 16)), pixel=5.0), maps)
    True
    """
    maps = as_maps(maps, "maps", polarized=True)
    phi = as_maps(phi, "phi", polarized=False)
    if phi.shape[-2:] != maps.shape[-2:]:
        raise InputError(f"phi has shape {phi.shape}, and the maps {maps.shape}. Give them on the same pixels.")
    patch = Patch(maps.shape[-2:], pixel)
    # One complex map holds ∂x + i ∂y.
    deflection, gradient = (patch.fine(1j * patch.wavevector * fft.fft2(x, norm="forward")) for x in (phi, maps))
    change = patch.coarse((deflection[..., None, :, :].conj() * gradient).real)
    return np.asarray(maps + fft.ifft2(change, norm="forward").real)
