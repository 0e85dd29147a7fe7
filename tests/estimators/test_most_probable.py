"""The parts of MAP against dense algebra, with deflections of 0.06 rad, where the sphere's own terms count."""

import healpy as hp
import numpy as np
import pytest
from support import random_alm, random_sky, relative_error

import lenssim
from lenssim.estimators.conjugate_gradients import dot
from lenssim.estimators.lensed_likelihood import EvenSky, MaskedSky, likelihood_gradient
from lenssim.sphere import deflection
from lenssim.sphere.deflection import Deflection
from lenssim.sphere.first_order_b import BFromE, BFromPotential
from lenssim.sphere.grid import thinned_grid

LMAX, SKY_LMAX, NSIDE = 3, 5, 2
ELL = np.arange(SKY_LMAX + 1)
FLAT = 1.0 * (ELL >= 2)
UNLENSED = lenssim.Spectra(tt=3 * FLAT, ee=FLAT, te=FLAT, pp=FLAT * 6e-5)
GRID = thinned_grid(2 * SKY_LMAX + LMAX)


def potential(seed):
    return random_alm(np.random.default_rng(seed), SKY_LMAX, UNLENSED.pp)


def basis(lmax):
    """Orthonormal skies, (mode, 3, nalm): one for each real number in T, E and B from l = 2."""
    ell, m = hp.Alm.getlm(lmax)
    units = np.eye(len(ell))
    modes = [*units[(ell >= 2) & (m == 0)], *(x * units[(ell >= 2) & (m > 0)] / 2**0.5 for x in (1, 1j))]
    modes = np.vstack(modes)
    return np.array([np.outer(field, mode) for field in np.eye(3) for mode in modes], complex)


class Dense:
    """A survey as matrices. `measure` gives the numbers that it measures of a sky with the beam undone."""

    def __init__(self, kind):
        self.kind = kind
        if kind == "even":
            noise = lenssim.Spectra(tt=0.05 * FLAT, ee=0.05 * FLAT, bb=0.05 * FLAT).up_to(LMAX)
            self.model = EvenSky(UNLENSED, noise, np.array([FLAT[: LMAX + 1] > 0] * 3), GRID, "double", 1)
            self.modes = basis(LMAX)
            self.rest = 0.05 * np.eye(len(self.modes))
            return
        self.beam, z = hp.gauss_beam(0.3, LMAX), hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
        weights = np.array([(z < 0.5) * (2 + z), *[(z > -0.5) * (3 - z)] * 2])
        self.seen, extra = weights > 0, lenssim.Spectra(tt=0.2 * FLAT, bb=0.1 * FLAT).up_to(LMAX)
        self.model = MaskedSky(UNLENSED, np.array([self.beam] * 3), extra, list(weights), GRID, 1)
        of_extra = np.array([self.pixels(x * np.sqrt([[0.2], [0], [0.1]])) for x in basis(LMAX)])
        self.rest = of_extra.T @ of_extra + np.diag(1 / weights[self.seen])

    def pixels(self, sky):
        return hp.alm2map(sky, NSIDE, lmax=LMAX)[self.seen]

    def measure(self, sky):
        if self.kind == "even":
            return np.array([dot(mode, sky) for mode in self.modes])
        return self.pixels(sky * self.beam[hp.Alm.getlm(LMAX)[0]])

    def data(self, numbers):
        if self.kind == "even":
            return self.model.data(np.tensordot(numbers, self.modes, 1))
        maps = np.full(self.seen.shape, np.nan)
        maps[self.seen] = numbers
        return self.model.data(maps)

    def covariance(self, phi):
        root, lens = np.linalg.cholesky([[3, 1], [1, 1]]), Deflection(phi, GRID, temperature=True)
        skies = [np.vstack([root @ x[:2], x[2:]]) for x in basis(SKY_LMAX) if not x[2].any()]
        signal = np.array([self.measure(lens(sky, LMAX)) for sky in skies])
        return signal.T @ signal + self.rest

    def fit(self, phi, numbers):
        lens = self.model.lens(phi)
        fit = self.model.fit(self.data(numbers), lens, 1e-20)
        return fit.chi_squared, likelihood_gradient(fit, lens)


@pytest.fixture(scope="module", autouse=True)
def exact_interpolation():
    """A difference of χ² would magnify the interpolation's usual error of 1e-7 a hundredfold."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setitem(deflection._ACCURACY, "double", 1e-12)
        yield


@pytest.fixture(scope="module", params=["even", "masked"])
def survey(request):
    """A survey; its covariance at one φ; and that a small step to either side, along another potential."""
    dense, phi, step = Dense(request.param), potential(0), 1e-3 * potential(1)
    return dense, phi, step, [dense.covariance(phi + sign * step) for sign in (0, 1, -1)]


def test_the_operator_lenses_as_the_skies_are_lensed():
    sky, phi = random_sky(np.random.default_rng(2), SKY_LMAX), potential(0)
    lensed = Deflection(phi, thinned_grid(80), temperature=True)(sky, LMAX)
    assert relative_error(lensed, lenssim.lens_exact(sky, phi, lmax=LMAX)) < 1e-6


@pytest.mark.parametrize(("precision", "rounding"), [("double", 1e-13), ("single", 1e-6)])
def test_the_adjoint_is_exact_and_lensing_by_minus_phi_is_not(precision, rounding):
    rng, phi = np.random.default_rng(3), potential(0)
    x, y = random_sky(rng, SKY_LMAX), random_sky(rng, LMAX)
    lens, opposite = (Deflection(each, GRID, temperature=True, precision=precision) for each in (phi, -phi))
    size = (dot(x, x) * dot(y, y)) ** 0.5
    assert abs(dot(lens(x, LMAX), y) - dot(x, lens.adjoint(y, SKY_LMAX))) < rounding * size
    assert relative_error(opposite(y, SKY_LMAX), lens.adjoint(y, SKY_LMAX)) > 0.05


@pytest.mark.parametrize("of", ["E", "φ"])
def test_the_first_order_b_modes_and_their_adjoint(of):
    rng, phi, grid = np.random.default_rng(5), potential(0), thinned_grid(3 * SKY_LMAX)
    e_modes, b_modes = (random_alm(rng, SKY_LMAX, FLAT) for _ in range(2))
    if of == "E":
        operator, given = BFromE(phi, grid, SKY_LMAX, 1), e_modes
    else:
        operator, given = BFromPotential(e_modes, grid, SKY_LMAX, 1), phi
    lensed = lenssim.lens_first_order(np.array([0 * e_modes, e_modes, 0 * e_modes]), phi)
    assert relative_error(operator(given), lensed[2]) < 1e-12
    forward = dot(operator(given)[None], b_modes[None])
    assert dot(given[None], operator.adjoint(b_modes)[None]) == pytest.approx(forward, rel=1e-12)


def test_without_deflection_the_operator_is_the_limit_of_a_small_one():
    rng = np.random.default_rng(6)
    x, y = random_sky(rng, SKY_LMAX), random_sky(rng, LMAX)
    none, small = (Deflection(size * potential(0), GRID, temperature=True) for size in (0, 1e-8))
    assert relative_error(none(x, LMAX), small(x, LMAX)) < 1e-7
    assert relative_error(none.adjoint(y, SKY_LMAX), small.adjoint(y, SKY_LMAX)) < 1e-7
    assert relative_error(none.derivative(y, x), small.derivative(y, x)) < 1e-7


def test_chi_squared_and_its_gradient_are_those_of_the_dense_covariance(survey):
    dense, phi, step, covariances = survey
    numbers = np.linalg.cholesky(covariances[0]) @ np.random.default_rng(4).normal(size=len(dense.rest))
    here, ahead, behind = (numbers @ np.linalg.solve(each, numbers) for each in covariances)
    chi_squared, gradient = dense.fit(phi, numbers)
    assert dense.model.values == len(numbers)
    assert chi_squared == pytest.approx(here, rel=1e-10)
    assert dot(gradient[None], step[None]) == pytest.approx(-(ahead - behind) / 4, rel=1e-6)


@pytest.mark.slow
def test_the_mean_of_the_gradient_is_half_that_of_the_dense_log_determinant(survey):
    """The gradient is quadratic in the data, so its mean is its sum over the columns of a root of their covariance."""
    dense, phi, step, (here, ahead, behind) = survey
    mean_field = sum(dense.fit(phi, column)[1] for column in np.linalg.cholesky(here).T)
    change = np.linalg.slogdet(ahead)[1] - np.linalg.slogdet(behind)[1]
    assert dot(mean_field[None], step[None]) == pytest.approx(change / 4, rel=1e-6)
