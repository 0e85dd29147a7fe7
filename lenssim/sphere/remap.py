"""Exact remapping of a sky along geodesics, by ducc0's non-uniform transforms."""

import ducc0
import numpy as np

from lenssim.arrays import ComplexArray
from lenssim.sphere.alm import alm_lmax, per_mode
from lenssim.sphere.ducc import analysis, real_pair, reserve_threads, synthesis
from lenssim.sphere.grid import thinned_grid
from lenssim.sphere.products import raising


def remap(sky: ComplexArray, phi: ComplexArray, lmax: int, *, threads: int = 1) -> ComplexArray:
    """T, E, B up to `lmax` of X(n + ∇φ), with the polarization carried in parallel. `sky` is (3, nalm).

    The result has no band limit. In double precision the grid is exact to the second order in φ. In single precision
    it is exact to the first, with half the points: some 1e-5 of the power in B then aliases, and less in T and E.
    """
    lmax_sky, lmax_phi = alm_lmax(sky), alm_lmax(phi)
    grid = thinned_grid(lmax_sky + (1 if sky.dtype == np.complex64 else 2) * lmax_phi + lmax + 64)
    gradient = synthesis((phi * per_mode(-raising(0, lmax_phi), phi))[None], 1, grid, threads=threads)
    # Angles need double precision: an error of 1e-7 rad is 1e-4 of a wavelength at l = 1000.
    deflection = real_pair(gradient.astype(np.complex128, copy=False)).T
    pointing = ducc0.misc.get_deflected_angles(
        **grid.geometry, deflect=deflection, calc_rotation=True, nthreads=reserve_threads(threads)
    )
    del gradient, deflection
    epsilon = 1.1e-6 if sky.dtype == np.complex64 else 1e-11
    options = {"lmax": lmax_sky, "loc": pointing[:, :2], "epsilon": epsilon, "nthreads": threads}
    temperature = ducc0.sht.synthesis_general(alm=sky[:1], spin=0, **options)[0]
    scalar = analysis(temperature, 0, grid, lmax, threads=threads)
    del temperature
    polarization = np.empty(grid.npix, sky.dtype)
    ducc0.sht.synthesis_general(alm=sky[1:], spin=2, map=real_pair(polarization), **options)
    ducc0.misc.lensing_rotate(polarization, pointing[:, 2].astype(sky.real.dtype), 2, threads)
    return np.concatenate([scalar, -analysis(polarization, 2, grid, lmax, threads=threads)])
