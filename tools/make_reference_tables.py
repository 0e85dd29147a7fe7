"""Write tests/reference: A_L, N_L and first-order power at realistic multipoles, by literal sums over 3j symbols.

    python tools/make_reference_tables.py

The equations are those of Okamoto & Hu (2003). Only the built-in spectra come from lenssim. The experiment has 1 and √2
µK·arcmin of noise and a beam of 4 arcmin, and uses 2 ≤ l ≤ 2000. The lensed sky and its potential reach to 2500.
"""

from itertools import combinations_with_replacement
from pathlib import Path

import ducc0
import numpy as np

import lenssim

FOLDER, FIVE = Path(__file__).parents[1] / "tests" / "reference", ("TT", "TE", "EE", "TB", "EB")
LMAX, SKY_LMAX = 2000, 2500
UNLENSED, LENSED = (lenssim.read_spectra("planck-2018", kind=kind) for kind in ("unlensed", "lensed"))


def three_j(fixed: int, m_fixed: int, m_column: int, size: int) -> np.ndarray:
    """(row, column, fixed; −m_column − m_fixed, m_column, m_fixed), for rows and columns from 0."""
    symbols = np.zeros((2 * size + fixed, size))
    for column in range(abs(m_column), size):
        first, values = ducc0.misc.wigner3j_int(column, fixed, m_column, m_fixed)
        symbols[first : first + len(values), column] = values
    return symbols[:size]


def big_f(l: np.ndarray, L: np.ndarray, other: np.ndarray, symbol: np.ndarray) -> np.ndarray:
    geometry = L * (L + 1) + other * (other + 1) - l * (l + 1)
    return geometry * np.sqrt((2 * L + 1) * (2 * l + 1) * (2 * other + 1) / (16 * np.pi)) * symbol


def noise_row(L: int) -> dict[str, float]:
    """Arrays are (l₁, l₂). TB and EB are imaginary, and their common factor i is left out."""
    ell = np.arange(2.0, LMAX + 1)
    white = np.radians(1 / 60) ** 2 * np.exp(ell * (ell + 1) * np.radians(4 / 60) ** 2 / (8 * np.log(2)))
    total = {
        x: getattr(LENSED, x.lower())[2 : LMAX + 1] + n * white for x, n in {"TT": 1, "EE": 2, "BB": 2, "TE": 0}.items()
    }
    tt, ee, te = (x[2 : LMAX + 1, None] for x in (UNLENSED.tt, UNLENSED.ee, UNLENSED.te))
    sign = (-1) ** (L + ell[:, None] + ell)
    # F(l₁, L, l₂), whose symbol (l₁ L l₂; s 0 −s) is that of (l₁ l₂ L; s −s 0) times the sign.
    f0, f2 = (big_f(ell[:, None], L, ell, sign * three_j(L, 0, -s, LMAX + 1)[2:, 2:]) for s in (0, 2))
    even, odd = sign > 0, sign < 0
    f = {"TT": tt * f0.T + tt.T * f0, "TE": (te * f2.T + te.T * f0) * even, "EE": (ee * f2.T + ee.T * f2) * even}
    f |= {"TB": te * f2.T * odd, "EB": ee * f2.T * odd}

    def both(first: str, second: str) -> np.ndarray:
        at_l1, at_l2 = (total.get(x, total.get(x[::-1], 0 * ell)) for x in (first, second))
        return np.outer(at_l1, at_l2)

    g = {a + b: f[a + b] / both(a + a, b + b) / (2 if a == b else 1) for a, b in FIVE}
    row = {f"A_{name}": (2 * L + 1) / np.sum(g[name] * f[name]) for name in FIVE}
    cross = both("TE", "TE")
    best = (both("EE", "TT") * f["TE"] - cross * f["TE"].T) / (both("TT", "TT") * both("EE", "EE") - cross**2)
    row["A_TE_optimal"] = (2 * L + 1) / np.sum(best * f["TE"])
    noise = np.zeros((5, 5))
    for (i, (a, b)), (j, (c, d)) in combinations_with_replacement(enumerate(FIVE), 2):
        paired = both(a + c, b + d) * g[c + d] + sign * both(a + d, b + c) * g[c + d].T
        value = row[f"A_{a}{b}"] * row[f"A_{c}{d}"] * np.sum(g[a + b] * paired) / (2 * L + 1)
        row[f"N_{a}{b}_{c}{d}"] = noise[i, j] = noise[j, i] = value
    return {"L": L, **row, "N_MV": 1 / np.linalg.inv(noise).sum()}


def added_power_row(l: int) -> dict[str, float]:
    """⟨δX δY⟩. Arrays are (L, l′)."""
    ell = np.arange(SKY_LMAX + 1.0)
    f0, f2 = (big_f(l, ell[:, None], ell, three_j(l, s, -s, SKY_LMAX + 1)) for s in (0, 2))
    even = (l + ell[:, None] + ell) % 2 == 0
    sums = {"TT": (f0 * f0, "tt"), "EE": (f2 * f2 * even, "ee"), "BB": (f2 * f2 * ~even, "ee"), "TE": (f0 * f2, "te")}
    pp = UNLENSED.pp[: SKY_LMAX + 1]
    return {"l": l} | {
        key: pp @ x @ getattr(UNLENSED, cl)[: SKY_LMAX + 1] / (2 * l + 1) for key, (x, cl) in sums.items()
    }


def write(name: str, rows: list[dict[str, float]]) -> None:
    FOLDER.mkdir(exist_ok=True)
    np.savetxt(FOLDER / name, [list(row.values()) for row in rows], "%.10g", ",", header=",".join(rows[0]), comments="")


if __name__ == "__main__":
    write("noise_planck-2018.csv", [noise_row(L) for L in (2, 3, 10, 40, 100, 400, 1000, 2000)])
    write("added_power_planck-2018.csv", [added_power_row(l) for l in (2, 10, 100, 500, 1000, 2000)])
