"""A pipeline that knows nothing of lenssim: the EB estimator, with lenspyx's transforms and pytempura's normalization.

    python outside_pipeline.py FOLDER

reads FOLDER/sky_N.fits and writes FOLDER/estimates/EB_N.fits.
"""

import sys
from pathlib import Path

import healpy as hp
import lenspyx
import numpy as np
import pytempura

folder = Path(sys.argv[1])
table = np.genfromtxt(folder / "spectra.csv", delimiter=",", names=True)
ell, lmax = table["l"], len(table) - 1
response, total = (
    {xy: table[f"{kind}_{xy}"].copy() for xy in ("TT", "TE", "EE", "BB")} for kind in ("response", "total")
)
normalization = pytempura.get_norms(["EB"], response, response, total, 2, lmax)["EB"][0]
filters = {xy: np.r_[0, 0, 1 / (total[xy] * table["beam"])[2:]] for xy in ("EE", "BB")}
geometry = lenspyx.get_geom(("gl", {"lmax": 3 * lmax // 2 + 2}))


def spin_map(gradient, curl, spin):
    real, imaginary = geometry.synthesis(np.array([gradient, curl]), spin, lmax, lmax, 1)
    return real + 1j * imaginary


for path in sorted(folder.glob("sky_*.fits")):
    e, b = (hp.almxfl(hp.read_alm(path, hdu).astype(complex), filters[xy]) for hdu, xy in ((2, "EE"), (3, "BB")))
    b_map = spin_map(0 * b, b / 2, 2)
    raised, lowered = (
        spin_map(hp.almxfl(e, response["EE"] * np.sqrt(factor.clip(0))), 0 * e, spin)
        for spin, factor in ((3, (ell - 2) * (ell + 3)), (1, (ell + 2) * (ell - 1)))
    )
    product = b_map.conj() * raised - b_map * lowered.conj()
    gradient, _ = geometry.adjoint_synthesis(np.array([product.real, product.imag]), 1, lmax, lmax, 1)
    phi = hp.almxfl(gradient, -np.sqrt(ell * (ell + 1)) * normalization * (ell >= 2))
    hp.write_alm(str(folder / "estimates" / path.name.replace("sky", "EB")), phi, overwrite=True)
