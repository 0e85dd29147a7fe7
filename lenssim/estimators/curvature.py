"""An approximate second derivative of MAP's objective by φ, which follows the sky's own E modes.

Where E has steep gradients, the B modes measure φ far better than on average. With little noise, the curvature
so varies thirtyfold between modes of one L. A descent that ignores this takes four times the steps.
"""

from typing import NamedTuple

import numpy as np

from lenssim.arrays import ComplexArray, FloatArray
from lenssim.sphere.alm import alm_ell, alm_m, per_mode, resize_alm
from lenssim.sphere.first_order_b import BFromPotential
from lenssim.sphere.grid import thinned_grid

# The grid's band over lmax. At 3 nothing would alias, but a step would gain no more.
_BAND = 2.3
# A rougher solve overshoots at the rare places where the curvature is highest.
_RESIDUAL, _MAX_ITERATIONS = 0.05, 20


class Information(NamedTuple):
    """What a sky tells of φ on average, for unlensed spectra.

    `response` is R_L of the quadratic estimator, as far in L as φ is solved for, and `of_b` the part that EB gives.
    `b_weight` is the inverse noise of B, by l.
    """

    response: FloatArray
    of_b: FloatArray
    b_weight: FloatArray


class Curvature:
    """1/C^φφ + R − R^EB + Aᵀ N_B⁻¹ A, where A gives the B modes that φ makes of these `e_modes` to first order.

    It acts on the real unknowns of `Posterior`, in whose `unit` its mean is 1.
    """

    def __init__(
        self, e_modes: ComplexArray, pp: FloatArray, information: Information, unit: FloatArray, threads: int
    ) -> None:
        response, of_b, self._b_weight = information
        share = pp * np.minimum(of_b, response) / (1 + pp * response)
        lmax, self._lmax_phi = len(self._b_weight) - 1, len(response) - 1
        self._highest = top = min(lmax, self._lmax_phi)  # beyond it the prior has nearly all of the curvature
        self._isotropic = (1 - share)[alm_ell(top)]
        self._unit, self._copies = resize_alm(unit, top), np.where(alm_m(top) > 0, 2, 1)
        e_modes = resize_alm(e_modes, lmax).astype(np.complex64)
        self._b_from = BFromPotential(e_modes, thinned_grid(int(_BAND * lmax)), top, threads)

    def step(self, gradient: FloatArray) -> FloatArray:
        """The inverse of the curvature times a gradient."""
        from scipy.sparse.linalg import LinearOperator, cg  # slow to import, and every worker loads this module

        low = resize_alm(gradient.view(complex), self._highest).view(float)
        matrix = LinearOperator((len(low), len(low)), self._times, dtype=float)
        solved, _ = cg(matrix, low, rtol=_RESIDUAL, maxiter=_MAX_ITERATIONS)
        return np.asarray(gradient + resize_alm((solved - low).view(complex), self._lmax_phi).view(float))

    def _times(self, unknowns: FloatArray) -> FloatArray:
        modes = unknowns.view(complex)
        b_modes = self._b_from(self._unit * modes)
        of_b = self._b_from.adjoint(b_modes * per_mode(self._b_weight, b_modes))
        return np.asarray(self._isotropic * modes + self._unit * self._copies * of_b).view(float)
