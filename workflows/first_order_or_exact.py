"""Where does first order stop being enough? Lens the same skies to first order and exactly, and compare.

It prints the ratio of their CMB spectra, and the normalization measured on the exactly lensed skies when the
estimators take the gradient spectra, or the unlensed ones, as their response.
"""

import argparse
from pathlib import Path

import lenssim

parser = argparse.ArgumentParser(description=__doc__)
parser.add_argument("--lmax", type=int, default=1000)
parser.add_argument("--realizations", type=int, default=10)
parser.add_argument("--out", type=Path, default=Path("first-order-or-exact"))
arguments = parser.parse_args()

base = lenssim.Campaign(
    realizations=arguments.realizations,
    sky={"paired": True},
    reconstruction={"lmax": arguments.lmax},
    biases={"pairs": False},
)
variants = {
    "first-order": {},
    "exact-gradient": {"sky.lensing": "exact"},
    "exact-unlensed": {"sky.lensing": "exact", "reconstruction.response": "unlensed"},
}
runs = {name: lenssim.run(base.with_settings(x), arguments.out / f"{name}.zarr") for name, x in variants.items()}

print("Power of the first-order sky over that of the exactly lensed one, noise included")
first, exact = (
    runs[name].cl_cmb.sel(spectrum=["TT", "EE", "BB"], ell=slice(1, None)).mean("realization").compute()
    for name in ("first-order", "exact-gradient")
)
ratio = (first / exact.where(exact > 0)).coarsen(ell=max(1, arguments.lmax // 8), boundary="trim").mean()
print(ratio.to_pandas().T.round(3))

print("\nResponse over all L: the paired estimate × φ, over φ × φ")
for name, dataset in runs.items():
    checks = [check for check in lenssim.validate(dataset).checks if check.kind == "paired response" and check.overall]
    print(f"{name:<15}", "  ".join(f"{check.subject} {check.value:.4f} ± {check.error:.4f}" for check in checks))
