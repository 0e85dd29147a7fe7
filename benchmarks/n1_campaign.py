"""The Monte Carlo N1 of exactly lensed full skies, over the analytic one, in three bands of L."""

import argparse

import numpy as np

import lenssim
from lenssim.analysis.band_powers import expected_part
from lenssim.validation.power import power_parts

TINY = ["--lmax 24 --realizations 2"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=500)
    parser.add_argument("--realizations", type=int, default=48)
    parser.add_argument("--estimators", nargs="*", default=["EB", "GMV"])
    options = parser.parse_args()
    campaign = lenssim.Campaign(
        realizations=options.realizations,
        sky={"lensing": "exact"},
        reconstruction={"lmax": options.lmax, "estimators": options.estimators},
    )
    dataset = lenssim.simulate(campaign).compute(scheduler="synchronous")
    parts = power_parts(expected_part(dataset))
    print("Monte Carlo over analytic N1, its standard error, and [the allowance]")
    for ell in np.array_split(np.arange(2, options.lmax + 1), 3):
        measured, analytic, allowed = (
            x[..., ell] @ ell**5.0 for x in (dataset["cl_n1"].values, parts.n1, parts.allowance)
        )
        ratio = measured / analytic
        error = ratio.std(axis=0, ddof=1) / len(ratio) ** 0.5
        cells = zip(dataset["estimator"].values, ratio.mean(axis=0), error, allowed / abs(analytic), strict=True)
        print(f"L {ell[0]:4}–{ell[-1]:<4}", *(f"{name:>6} {x:.3f} ± {e:.3f} [{a:.2f}]" for name, x, e, a in cells))


if __name__ == "__main__":
    main()
