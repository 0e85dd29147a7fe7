"""The paper's sums over 3j symbols, written out literally. Nothing here comes from lenssim.

Fields are full arrays a[l, m], with negative m wrapping around.
"""

from fractions import Fraction
from functools import cache, partial
from itertools import product
from math import factorial, pi, sqrt

import numpy as np
from scipy.sparse import csr_array

SPIN = {"T": 0, "E": 2, "B": 2}


@cache
def three_j(a, b, c, ma, mb, mc):
    """Racah's formula, in exact rational arithmetic."""
    if ma + mb + mc or not abs(a - b) <= c <= a + b or abs(ma) > a or abs(mb) > b or abs(mc) > c:
        return 0.0
    f = factorial
    total = Fraction(0)
    for k in range(max(0, b - c - ma, a - c + mb), min(a + b - c, a - ma, b + mb) + 1):
        terms = (k, c - b + k + ma, c - a + k - mb, a + b - c - k, a - k - ma, b - k + mb)
        total += Fraction((-1) ** k, int(np.prod([f(n) for n in terms], dtype=object)))
    square = Fraction(f(a + b - c) * f(a - b + c) * f(b + c - a), f(a + b + c + 1))
    square *= f(a + ma) * f(a - ma) * f(b + mb) * f(b - mb) * f(c + mc) * f(c - mc)
    return (-1) ** (a - b - mc) * (1 if total > 0 else -1) * sqrt(square * total**2)


def big_f(s, l, L, lp):
    """The paper's F."""
    geometry = L * (L + 1) + lp * (lp + 1) - l * (l + 1)
    return geometry * sqrt((2 * L + 1) * (2 * l + 1) * (2 * lp + 1) / (16 * pi)) * three_j(l, L, lp, s, 0, -s)


def overlap(s, l, L, lp):
    """What takes the place of F when a scalar multiplies the sky."""
    return sqrt((2 * L + 1) * (2 * l + 1) * (2 * lp + 1) / (4 * pi)) * three_j(l, L, lp, s, 0, -s)


def unpack(alm, lmax):
    full = np.zeros((lmax + 1, 2 * lmax + 1), complex)
    values = iter(alm)
    for m in range(lmax + 1):
        for l in range(m, lmax + 1):
            full[l, m] = next(values)
            full[l, -m] = (-1) ** m * full[l, m].conjugate()
    return full


def modes(lmax):
    return [(l, m) for m in range(lmax + 1) for l in range(m, lmax + 1)]


def lensing_change(sky, phi, lmax_sky, lmax_phi, lmax):
    """δT, δE, δB from the sums for δT and δ(±2A), with ±2A = E ± iB."""
    t, e, b = (unpack(alm, lmax_sky) for alm in sky)
    potential = unpack(phi, lmax_phi)

    def change(field, s, l, m):
        return sum(
            potential[L, M] * field[lp, m - M] * (-1) ** m * three_j(l, L, lp, -m, M, m - M) * big_f(s, l, L, lp)
            for L in range(lmax_phi + 1)
            for lp in range(abs(l - L), min(l + L, lmax_sky) + 1)
            for M in range(max(-L, m - lp), min(L, m + lp) + 1)
        )

    scalar, plus, minus = (
        np.array([change(field, s, l, m) for l, m in modes(lmax)])
        for field, s in ((t, 0), (e + 1j * b, 2), (e - 1j * b, -2))
    )
    return np.array([scalar, (plus + minus) / 2, (plus - minus) / 2j])


class Paper:
    """Sect. III, for dictionaries of spectra and the (lmin, lmax) of each of T, E and B."""

    def __init__(self, response, total, ranges, optimal_te=False):
        self.response, self.total, self.ranges, self.optimal_te = response, total, ranges, optimal_te
        self.lmax = max(high for _, high in ranges.values())
        self.pairs = [(l1, l2) for l1 in range(self.lmax + 1) for l2 in range(self.lmax + 1)]

    def f(self, name, l1, L, l2, big_f=big_f):
        """Table I. The paper prints EB's second term with a minus sign, which its own lensing sums contradict."""
        c, odd = self.response, (l1 + l2 + L) % 2
        if odd != (name in ("TB", "EB")):
            return 0
        first, second = big_f(SPIN[name[1]], l2, L, l1), big_f(SPIN[name[0]], l1, L, l2)
        if name == "TB":
            return 1j * c["te"][l1] * first
        if name == "EB":
            return 1j * (c["ee"][l1] * first + c["bb"][l2] * second)
        return c[name.lower()][l1] * first + c[name.lower()][l2] * second

    def c(self, a, b, l):
        return self.total.get((a + b).lower(), self.total.get((b + a).lower(), np.zeros(l + 1)))[l]

    def variance(self, a, l):
        """A multipole outside the range has boundless noise."""
        return self.c(a, a, l) if self.ranges[a][0] <= l <= self.ranges[a][1] else 1e60

    def g(self, name, l1, L, l2):
        (a, b), v = name, self.variance
        if name == "TE" and self.optimal_te:
            cross = self.c(a, b, l1) * self.c(a, b, l2)
            top = v(a, l2) * v(b, l1) * np.conj(self.f(name, l1, L, l2))
            top -= (-1) ** (L + l1 + l2) * cross * np.conj(self.f(name, l2, L, l1))
            return top / (v(a, l1) * v(a, l2) * v(b, l1) * v(b, l2) - cross**2)
        return np.conj(self.f(name, l1, L, l2)) / (v(a, l1) * v(b, l2) * (2 if a == b else 1))

    def normalization(self, name, L):
        return (2 * L + 1) / sum(self.g(name, l1, L, l2) * self.f(name, l1, L, l2) for l1, l2 in self.pairs).real

    def noise(self, first, second, L):
        (a, b), (c, d) = first, second
        total = sum(
            np.conj(self.g(first, l1, L, l2))
            * (
                self.c(a, c, l1) * self.c(b, d, l2) * self.g(second, l1, L, l2)
                + (-1) ** (L + l1 + l2) * self.c(a, d, l1) * self.c(b, c, l2) * self.g(second, l2, L, l1)
            )
            for l1, l2 in self.pairs
        )
        return self.normalization(first, L) * self.normalization(second, L) * total.real / (2 * L + 1)

    def estimate(self, name, sky, lmax_phi):
        """φ_LM for L >= 2, and zero below."""
        a, b = (unpack(sky["TEB".index(field)], self.lmax) for field in name)
        result = {}
        for L in range(2, lmax_phi + 1):
            weights = {(l1, l2): g for l1, l2 in self.pairs if (g := self.g(name, l1, L, l2))}
            normalization = self.normalization(name, L)
            for M in range(L + 1):
                result[L, M] = (
                    normalization
                    * (-1) ** M
                    * sum(
                        three_j(l1, l2, L, m1, M - m1, -M) * g * a[l1, m1] * b[l2, M - m1]
                        for (l1, l2), g in weights.items()
                        for m1 in range(max(-l1, M - l2), min(l1, M + l2) + 1)
                    )
                )
        return np.array([result.get(mode, 0) for mode in modes(lmax_phi)])


class Matrices(Paper):
    """The same sums with 3×3 matrices over T, E and B: the joint filter, and hardening against `fields`."""

    def __init__(self, response, total, ranges, fields=(), profile=None):
        super().__init__(response, total, ranges)
        self.fields, self.profile = ("lensing", *fields), np.ones(self.lmax + 1) if profile is None else profile
        self.covariance = np.array([[[self.c(a, b, l) for b in "TEB"] for a in "TEB"] for l in range(self.lmax + 1)])
        self.coupling = cache(self.coupling)

    def coupling(self, field, L):
        """f as (l1, l2, X, Y)."""
        f = np.zeros((self.lmax + 1, self.lmax + 1, 3, 3), complex)
        for l1, l2 in self.pairs:
            if field == "source":
                f[l1, l2, 0, 0] = self.profile[l1] * self.profile[l2] * overlap(0, l1, L, l2)
                continue
            for name in ("TT", "TE", "EE", "TB", "EB", "BB"):
                x, y = map("TEB".index, name)
                f[l1, l2, x, y] = self.f(name, l1, L, l2, big_f if field == "lensing" else overlap)
                f[l2, l1, y, x] = (-1) ** (l1 + l2 + L) * f[l1, l2, x, y]
        return f

    def raw_weight(self, name, field, L):
        """GMV has every pair behind the inverse covariance, and POL the same of E and B alone.

        The others have one pair, behind the inverse variances.
        """
        joint, fields = name in ("GMV", "POL"), "EB" if name == "POL" else "TEB"
        filters, pair = np.zeros_like(self.covariance), np.full((3, 3), joint)
        for l, matrix in enumerate(self.covariance):
            used = np.ix_(*[[x in fields and self.ranges[x][0] <= l <= self.ranges[x][1] for x in "TEB"]] * 2)
            filters[l][used] = np.linalg.inv((matrix if joint else np.diag(matrix.diagonal()))[used])
        if not joint:
            x, y = map("TEB".index, name)
            pair[x, y] = pair[y, x] = True
        return np.einsum("aXU,abUV,bVY->abXY", filters, self.coupling(field, L).conj() * pair, filters) / 2

    def inverse_response(self, name, L):
        """The first row of R⁻¹, and the weights that it combines."""
        raw = {field: g for field in self.fields if (g := self.raw_weight(name, field, L)).any()}
        matrix = [[(g * self.coupling(field, L)).sum().real / (2 * L + 1) for field in raw] for g in raw.values()]
        return np.linalg.inv(matrix)[0], np.array(list(raw.values()))

    def normalization(self, name, L):
        return self.noise(name, name, L) if name == "MV" else self.inverse_response(name, L)[0][0]

    def weight(self, name, L):
        """The normalized g."""
        if name != "MV":
            return np.tensordot(*self.inverse_response(name, L), axes=1)
        five = [self.weight(x, L) for x in ("TT", "TE", "EE", "TB", "EB")]
        shares = np.linalg.inv([[self.cross(a, b, L) for b in five] for a in five]).sum(axis=1)
        return np.tensordot(shares / shares.sum(), five, axes=1)

    def cross(self, g, h, L):
        return 2 * np.einsum("abXY,aXU,bYV,abUV->", g.conj(), self.covariance, self.covariance, h).real / (2 * L + 1)

    def noise(self, first, second, L):
        return self.cross(self.weight(first, L), self.weight(second, L), L)

    def mode(self, name, sky, L, M):
        """φ_LM."""
        g, fields = self.weight(name, L), np.array([unpack(alm, self.lmax) for alm in sky])
        return (-1) ** M * sum(
            three_j(l1, l2, L, m1, M - m1, -M) * fields[:, l1, m1] @ g[l1, l2] @ fields[:, l2, M - m1]
            for l1, l2 in self.pairs
            for m1 in range(max(-l1, M - l2), min(l1, M + l2) + 1)
        )


class TwoMaps(Paper):
    """SHEAR and TT_CLEANED, as sums over a first leg on the map a and a second on the map b.

    `total` has the spectra "aa", "ab" and "bb". TT_CLEANED takes its gradient from b, and SHEAR reads b on both legs.
    """

    def __init__(self, response, total, limits):
        super().__init__(response, total, {"T": limits, "stored": (0, len(response["tt"]) - 1)})

    def g(self, name, l1, L, l2):
        (low, high), c, total = self.ranges["T"], self.response["tt"], self.total
        if (l1 + l2 + L) % 2 or not (low <= l1 <= high and low <= l2 <= high):
            return 0
        if name == "TT_CLEANED":
            return c[l2] * big_f(0, l1, L, l2) / (total["aa"][l1] * total["bb"][l2])
        weight = sqrt((l2 - 1) * (l2 + 2) / (l2 * (l2 + 1))) * c[l2] * self.response["slope"][l2] / total["bb"][l2] ** 2
        return weight * sqrt((2 * l1 + 1) * (2 * l2 + 1) * (2 * L + 1)) * three_j(l1, l2, L, 0, 2, -2)

    def f(self, name, l1, L, l2):
        return super().f("TT", l1, L, l2)

    def noise(self, first, second, L):
        (a, b), (c, d) = ({"SHEAR": "bb", "TT_CLEANED": "ab"}[name] for name in (first, second))
        total = sum(
            self.g(first, l1, L, l2)
            * (
                self.c(a, c, l1) * self.c(b, d, l2) * self.g(second, l1, L, l2)
                + self.c(a, d, l1) * self.c(b, c, l2) * self.g(second, l2, L, l1)
            )
            for l1, l2 in self.pairs
        )
        return self.normalization(first, L) * self.normalization(second, L) * total / (2 * L + 1)

    def mode(self, name, a, b, L, M):
        """φ_LM."""
        first, second = (unpack(alm, self.lmax) for alm in (b if name == "SHEAR" else a, b))
        total = sum(
            three_j(l1, l2, L, m1, M - m1, -M) * self.g(name, l1, L, l2) * first[l1, m1] * second[l2, M - m1]
            for l1, l2 in self.pairs
            for m1 in range(max(-l1, M - l2), min(l1, M + l2) + 1)
        )
        return (-1) ** M * self.normalization(name, L) * total


class Dense:
    """Matrices over (T, E or B, l, m) for a sky that is lensed to first order, and has no multipoles beyond lmax."""

    def __init__(self, estimators, pp):
        self.estimators, lmax = estimators, estimators.lmax
        self.modes = [(l, m) for l in range(2, lmax + 1) for m in range(-l, l + 1)]
        unlensed = Matrices({}, estimators.response, estimators.ranges).covariance
        covariance = self.matrix(lambda l, m, lp: unlensed[l] * (l == lp))
        changes = []  # one for each real mode of φ, at its rms
        for L in np.flatnonzero(pp):
            for M in range(L + 1):
                up, down = (self.matrix(partial(self.change, int(L), x), x) for x in (M, -M))
                both = [(up + (-1) ** M * down) / sqrt(2), 1j * (up - (-1) ** M * down) / sqrt(2)]
                changes += [sqrt(pp[L]) * x @ covariance for x in (both if M else [up])]
        self.changes = [x + x.conj().T for x in changes]

    def matrix(self, block, M=0):
        """From the 3×3 blocks between (l, m) and (l′, m − M)."""
        result = np.zeros((3, len(self.modes)) * 2, complex)
        for (i, (l, m)), (j, (lp, mp)) in product(enumerate(self.modes), repeat=2):
            if m == M + mp:
                result[:, i, :, j] = block(l, m, lp)
        return csr_array(result.reshape(3 * len(self.modes), -1))

    @staticmethod
    def change(L, M, l, m, lp):
        t, plus, minus = ((-1) ** m * three_j(l, L, lp, -m, M, m - M) * big_f(s, l, L, lp) for s in (0, 2, -2))
        even, odd = (plus + minus) / 2, (plus - minus) / 2
        return np.array([[t, 0, 0], [0, even, 1j * odd], [0, -1j * odd, even]])

    def n1(self, name, L):
        """2 Σ Tr[Q P Q P] over the modes of φ, where X†QX estimates φ_L0 and P is the change in the covariance."""
        g = self.estimators.weight(name, L)
        q = self.matrix(lambda l, m, lp: (-1) ** m * three_j(l, lp, L, -m, m, 0) * g[l, lp])
        return 2 * sum((q @ p).multiply((q @ p).T).sum() for p in self.changes).real
