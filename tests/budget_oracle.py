"""What an instrument's errors do to the estimators of Okamoto & Hu (2003), by sums over 3j symbols.

It imports nothing of lenssim. Arrays over the CMB's fields and multipoles are (X, Y, l1, l2).
"""

import healpy as hp
import numpy as np
from ducc0.misc import wigner3j_int

FIELDS = {"T": 0, "E": 1, "B": 2}
FIVE = ("TT", "TE", "EE", "TB", "EB")


def matrix(lmax, *, gain=0.0, efficiency=0.0, angle=0.0, beam=0.0, into_e=0.0, into_b=0.0):
    """(X, Y, l). `beam` is δb/b, and `angle` is in degrees."""
    c, s = ((1 + efficiency) * f(np.radians(2 * angle)) for f in (np.cos, np.sin))
    rows = [[1, 0, 0], [into_e, c, -s], [into_b, s, c]]
    return np.array([[x * np.ones(lmax + 1) for x in row] for row in rows]) * (1 + gain) * (1 + beam)


def wider_beam(fwhm, error, lmax):
    """δb/b of a Gaussian beam of `fwhm` arcmin."""
    return hp.gauss_beam(np.radians(fwhm * (1 + error) / 60), lmax) / hp.gauss_beam(np.radians(fwhm / 60), lmax) - 1


def covariance(tt, ee, bb, te):
    zero = 0 * tt
    return np.array([[tt, te, zero], [te, ee, zero], [zero, zero, bb]])


def three_j(spin, L, lmax):
    """(l1 L l2; s 0 −s) as (l1, l2)."""
    table = np.zeros((lmax + 1, 2 * lmax + 2))
    for l2 in range(spin, lmax + 1):
        first, values = wigner3j_int(L, l2, 0, -spin)
        table[l2, first : first + len(values)] = values
    return table[:, : lmax + 1].T


class AtOneL:
    """The five estimators and MV at one L, for the `signal`'s and the `total` covariance, each (X, Y, l)."""

    def __init__(self, L, signal, total, lmin):
        lmax = signal.shape[-1] - 1
        l1, l2 = np.ogrid[: lmax + 1, : lmax + 1]
        self.L, self.signal, self.total, self.parity = L, signal, total, (-1.0) ** (l1 + l2 + L)
        size = np.sqrt((2 * L + 1) * (2 * l1 + 1) * (2 * l2 + 1) / (16 * np.pi))
        f0, f2 = ((L * (L + 1) + l2 * (l2 + 1) - l1 * (l1 + 1)) * size * three_j(s, L, lmax) for s in (0, 2))
        even, odd = self.parity > 0, self.parity < 0
        tt, te, ee = signal[0, 0], signal[0, 1], signal[1, 1]
        upper = np.zeros((3, 3, lmax + 1, lmax + 1), complex)
        upper[0, 0], upper[1, 1] = even * tt[l1] * f0.T, even * ee[l1] * f2.T  # `swapped` gives their other halves
        upper[0, 1] = even * (te[l1] * f2.T + te[l2] * f0)
        upper[0, 2], upper[1, 2] = odd * 1j * te[l1] * f2.T, odd * 1j * ee[l1] * f2.T
        self.kernel = upper + self.swapped(upper)
        self.source_kernel = 2 * size * three_j(0, L, lmax)  # of a local variance of white T
        used = np.arange(lmax + 1) >= lmin
        self.filters = np.array([used / np.where(used, total[i, i], 1) for i in range(3)])
        self.weights = {name: self._weight(name) for name in FIVE}
        noise = [[self.noise(a, total, total, b) for b in self.weights.values()] for a in self.weights.values()]
        shares = np.linalg.solve(noise, np.ones(len(FIVE)))
        self.weights["MV"] = np.tensordot(shares / shares.sum(), list(self.weights.values()), 1)

    def swapped(self, array):
        return self.parity * array.transpose(1, 0, 3, 2)

    def _weight(self, name):
        """Symmetric in its legs, and with a response of 1."""
        x, y = (FIELDS[field] for field in name)
        weight = np.zeros_like(self.kernel)
        weight[x, y] = self.kernel[x, y].conj() * np.outer(self.filters[x], self.filters[y])
        weight += self.swapped(weight)
        return weight / self.response(weight, self.kernel)

    def response(self, weight, kernel):
        return (weight * kernel).sum().real / (2 * self.L + 1)

    def noise(self, weight, first, second, other=None):
        """N0 with the covariance `first` on one leg, and `second` on the other."""
        inner = np.einsum("axi,xyij->ayij", first, weight if other is None else other)
        return 2 * (weight.conj() * np.einsum("byj,ayij->abij", second, inner)).sum().real / (2 * self.L + 1)

    def shift(self, name, m):
        """r² − 1, the part of δC that RDN0 leaves, N[δ, δ], and the part that it removes, 2 N[C, δ]."""
        weight = self.weights[name]
        kernel = np.einsum("byj,ayij->abij", m, np.einsum("axi,xyij->ayij", m, self.kernel))
        delta = np.einsum("axl,xyl,byl->abl", m, self.signal, m) - self.signal
        r = self.response(weight, kernel)
        return r**2 - 1, self.noise(weight, delta, delta), 2 * self.noise(weight, self.total, delta)


class Oracle:
    """A survey on the whole sphere. `lensed` has tt, ee, bb and te, and `depth` is the noise of T in µK·arcmin."""

    def __init__(self, lensed, depth, fwhm, lmin, lmax, lmax_phi, foreground=0.0):
        self.signal = covariance(*(getattr(lensed, name)[: lmax + 1] for name in ("tt", "ee", "bb", "te")))
        noise = np.radians(depth / 60) ** 2 / hp.gauss_beam(np.radians(fwhm / 60), lmax) ** 2
        self.total = self.signal + covariance(noise + foreground, 2 * noise, 2 * noise, 0 * noise)
        self.at = [AtOneL(L, self.signal, self.total, lmin) for L in range(2, lmax_phi + 1)]
        self.lmin, self.lmax = lmin, lmax

    def by_l(self, function):
        """What `function` gives at each L, as (..., L) from L = 0."""
        values = np.array([function(each) for each in self.at]).T
        return np.concatenate([np.zeros((*values.shape[:-1], 2)), values], axis=-1)

    def n0(self, name):
        return self.by_l(lambda x: x.noise(x.weights[name], self.total, self.total))

    def shift(self, name, *matrices):
        """The three terms of `AtOneL.shift`, (term, L), averaged over the matrices."""
        return np.mean([self.by_l(lambda x, m=m: x.shift(name, m)) for m in matrices], axis=0)

    def amplitude_weights(self, name, pp):
        """(2L + 1) C / (C + N0)², scaled so that a spectrum `pp` has the amplitude 1."""
        weights = np.zeros(len(self.at) + 2)
        L = np.arange(2, len(weights))
        weights[L] = (2 * L + 1) * pp[L] / (pp[L] + self.n0(name)[L]) ** 2
        return weights / (weights @ pp[: len(weights)])

    def response_to_sources(self):
        """TT's response to the local variance of white T, in µK² sr."""
        return self.by_l(lambda x: x.response(x.weights["TT"][0, 0], x.source_kernel))

    def response_to_gain(self, beam):
        """TT's response to a gain that multiplies the sky after the beam."""
        tt, b = self.signal[0, 0], beam[: self.lmax + 1]
        one_way = np.outer(tt * b, 1 / b)
        return self.by_l(lambda x: x.response(x.weights["TT"][0, 0], x.source_kernel * (one_way + one_way.T)))

    def response_to_pointing(self, beam):
        """TT's response to a lens that acts after the beam. The kernel's two halves differ in the leg that has C_l."""
        ratio = np.outer(beam[: self.lmax + 1], 1 / beam[: self.lmax + 1])
        l1, l2 = np.ogrid[: self.lmax + 1, : self.lmax + 1]

        def response(x):
            half = (
                x.source_kernel / 2 * (x.L * (x.L + 1) + l1 * (l1 + 1) - l2 * (l2 + 1)) * self.signal[0, 0][l1] * ratio
            )
            return x.response(x.weights["TT"][0, 0], half + half.T)

        return self.by_l(response)

    def signal_in_spectra(self, m):
        """z of the six spectra among T, E and B, at a known cosmology."""
        delta = np.einsum("axl,xyl,byl->lab", m, self.signal, m) - self.signal.transpose(2, 0, 1)
        ell = np.arange(self.lmin, self.lmax + 1)
        ratio = np.linalg.solve(self.total.transpose(2, 0, 1)[ell], delta[ell])
        return np.sqrt((2 * ell + 1) @ np.einsum("lab,lba->l", ratio, ratio) / 2)


class FlatTT:
    """The TT estimator at one L on the flat sky, for Monte Carlo integrals over two l. Vectors are complex numbers."""

    def __init__(self, tt, total, lmin, L, points=100_000):
        self.tt, self.L, lmax, rng = tt, L, len(total) - 1, np.random.default_rng(L)
        self.a, self.b = lmax * np.sqrt(rng.random((2, points))) * np.exp(2j * np.pi * rng.random((2, points)))

        def weight(a):
            used = (np.minimum(abs(a), abs(L - a)) > lmin - 0.5) & (np.maximum(abs(a), abs(L - a)) < lmax)
            return np.divide(self.kernel(a, L - a), at(total, a) * at(total, L - a), out=np.zeros(points), where=used)

        self.weights = weight(self.a) * weight(self.b) / (weight(self.a) * self.kernel(self.a, L - self.a)).mean() ** 2

    def kernel(self, a, b):
        return at(self.tt, a) * ((a + b) * a.conj()).real + at(self.tt, b) * ((a + b) * b.conj()).real

    def n1(self, pp):
        """N1 (Kesden et al. 2003)."""
        a, b, L = self.a, self.b, self.L
        return 2 * np.mean(self.weights * at(pp, a - b) * self.kernel(-a, b) * self.kernel(a - L, L - b))

    def secondary(self, cross):
        """The secondary bias of white sources whose local variance has the spectrum `cross` with φ."""
        return 4 * np.mean(self.weights * at(cross, self.a - self.b) * self.kernel(-self.a, self.b))


def at(spectrum, vector):
    return np.interp(abs(vector), np.arange(len(spectrum)), spectrum, right=0)
