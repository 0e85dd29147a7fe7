"""A pipeline that knows nothing of lenssim: the EB estimator, with lenspyx's transforms and pytempura's normalization.

    python outside_pipeline.py FOLDER [--without n1 | mean-field]

It reads FOLDER/sky_N.fits, and writes the estimates FOLDER/estimates/EB_N.fits and, for each realization, debiased band
powers of the convergence, FOLDER/estimates/clkk_N.txt. `--without` leaves a bias in those, for lenssim to find.
"""

import argparse
import tomllib
from itertools import pairwise
from pathlib import Path

import healpy as hp
import lenspyx
import numpy as np
import pytempura

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("folder", type=Path)
parser.add_argument("--without", choices=["n1", "mean-field"])
folder, without = vars(parser.parse_args()).values()
campaign = tomllib.loads((folder / "campaign.toml").read_text())
table = np.genfromtxt(folder / "spectra.csv", delimiter=",", names=True)
ell, lmax = table["l"], len(table) - 1
response, total = (
    {xy: table[f"{kind}_{xy}"].copy() for xy in ("TT", "TE", "EE", "BB")} for kind in ("response", "total")
)
normalization = pytempura.get_norms(["EB"], response, response, total, 2, lmax)["EB"][0]
filters = {xy: np.r_[0, 0, 1 / (total[xy] * table["beam"])[2:]] for xy in ("EE", "BB")}
geometry = lenspyx.get_geom(("gl", {"lmax": 3 * lmax // 2 + 2}))
mask_factor = np.mean(hp.read_map(folder / "mask.fits").astype(float) ** 4)
edges = [edge for edge in (2, 20, 40, 80, 150, 250, 400, 600) if edge < lmax] + [lmax + 1]


def spin_map(gradient, curl, spin):
    real, imaginary = geometry.synthesis(np.array([gradient, curl]), spin, lmax, lmax, 1)
    return real + 1j * imaginary


def estimate(number):
    """φ from one sky, which is computed once and kept in its file."""
    sky, out = folder / f"sky_{number:04}.fits", folder / "estimates" / f"EB_{number:04}.fits"
    if out.exists():
        return hp.read_alm(out)
    e, b = (hp.almxfl(hp.read_alm(sky, hdu).astype(complex), filters[xy]) for hdu, xy in ((2, "EE"), (3, "BB")))
    b_map = spin_map(0 * b, b / 2, 2)
    raised, lowered = (
        spin_map(hp.almxfl(e, response["EE"] * np.sqrt(factor.clip(0))), 0 * e, spin)
        for spin, factor in ((3, (ell - 2) * (ell + 3)), (1, (ell + 2) * (ell - 1)))
    )
    product = b_map.conj() * raised - b_map * lowered.conj()
    gradient, _ = geometry.adjoint_synthesis(np.array([product.real, product.imag]), 1, lmax, lmax, 1)
    phi = hp.almxfl(gradient, -np.sqrt(ell * (ell + 1)) * normalization * (ell >= 2))
    hp.write_alm(str(out), phi)
    return phi


def biases(number):
    """N0, N1 and what the mask does to the signal, from one sky and its partners. Their sums are exported over √2."""
    own, same, sum_with_same, other, sum_with_other = (
        estimate(number + role * campaign["simulations"]["partner_step"]) for role in range(5)
    )
    n0 = hp.alm2cl(2 * sum_with_other - own - other) / 2 / mask_factor
    n1 = hp.alm2cl(2 * sum_with_same - own - same) / 2 / mask_factor - n0
    signal = hp.alm2cl(own, same - other) / mask_factor
    coupling = signal - hp.alm2cl(hp.read_alm(folder / f"phi_{number:04}.fits").astype(complex))[: lmax + 1]
    return n0 + coupling + (0 if without == "n1" else n1)


first, count = campaign["simulations"]["mean_field_first"], campaign["biases"]["mean_field"]
halves = [np.mean([estimate(n) for n in half], axis=0) for half in np.split(np.arange(first, first + count), 2)]
numbers = range(campaign["first"], campaign["first"] + campaign["realizations"])
for number, other in zip(numbers, np.roll(numbers, 1), strict=True):  # each sky is corrected by another's partners
    legs = [estimate(number) - (0 if without == "mean-field" else half) for half in halves]
    kappa = (hp.alm2cl(*legs) / mask_factor - biases(other)) * (ell * (ell + 1) / 2) ** 2
    bands = [(a, b - 1, np.average(kappa[a:b], weights=2 * ell[a:b] + 1)) for a, b in pairwise(edges)]
    np.savetxt(folder / "estimates" / f"clkk_{number}.txt", bands, header="L_min L_max C_kappakappa")
