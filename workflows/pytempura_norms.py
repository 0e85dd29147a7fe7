"""Validate another code's normalization: here pytempura's (pip install pytempura).

The campaign runs a function of yours in place of lenssim's estimators. This one takes lenssim's unnormalized
estimates and applies pytempura's A_L, so the response checks judge those norms alone.
"""

import argparse
import sys

import healpy as hp
import numpy as np
import pytempura
from numpy.typing import NDArray

import lenssim

FIVE = ["TT", "TE", "EE", "TB", "EB"]

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--lmax", type=int, default=400)
parser.add_argument("--realizations", type=int, default=32)
parser.add_argument("--out", default="pytempura.zarr")
arguments = parser.parse_args()

lmax = arguments.lmax
campaign = lenssim.Campaign(realizations=arguments.realizations, sky={"paired": True}, reconstruction={"lmax": lmax})
response, total = lenssim.assumed_spectra(campaign)
weights, filters = ({xy: getattr(cl, xy.lower()) for xy in ("TT", "TE", "EE", "BB")} for cl in (response, total))
norms = pytempura.get_norms(FIVE, weights, weights, filters, 2, lmax, k_ellmax=lmax + 2)  # its last L is inexact

ours = lenssim.Reconstructor(response, total, lmax=lmax)
our_norms = {name: ours.theory.normalization.sel(estimator=name) for name in FIVE}
ratios = {name: np.r_[0, 0, norms[name][0][2 : lmax + 1] / our_norms[name][2:]] for name in FIVE}


def with_pytempura_norms(sky: NDArray[np.complex128]) -> dict[str, NDArray[np.complex128]]:
    estimates = ours(sky)
    return {name: hp.almxfl(estimates[name], ratio) for name, ratio in ratios.items()}


result = lenssim.validate(lenssim.run(campaign, arguments.out, reconstruct=with_pytempura_norms))
for check in result.checks:
    if check.kind == "response" and check.overall:
        print(f"{check.subject}: {check.value:.4f} ± {check.error:.4f}")
print(result)
sys.exit({"pass": 0, "fail": 1, "inconclusive": 3}[result.verdict])
