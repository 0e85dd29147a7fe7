"""How much of the power's excess over signal + N0 + N1 the term in (C^φφ)² explains, on real spectra or sharp peaks."""

import argparse

import numpy as np

import lenssim
from lenssim.analysis.band_powers import expected_part
from lenssim.validation.power import power_parts

TINY = ["--period 70 --realizations 2"]
LMAX = 200


def sharp_peaks(period: float, realizations: int, kappa: float = 0.07, largest: int = 30) -> lenssim.Campaign:
    """Peaks of this period in l, smoothed by lenses of this rms κ, most of them at L below `largest`."""
    ell = np.arange(2 * LMAX + 1.0)
    peaks = (1.1 + np.cos(2 * np.pi * ell / period)) * (ell > 1) / (ell + 50) ** 2
    power = 4 * np.pi * kappa**2 / largest**2 * np.where((ell >= 4) & (ell < largest), 1, 1e-4)
    table = lenssim.Spectra(tt=1e3 * peaks, ee=10 * peaks, bb=peaks, pp=4 * power / (ell * (ell + 1)).clip(1) ** 2)
    return lenssim.Campaign(
        realizations=realizations,
        spectra={"unlensed": table, "lensed": table},
        experiment={"noise_t": 0.3},
        sky={"lensing": "exact", "lmax": 300},
        reconstruction={"lmax": LMAX, "response": "unlensed", "estimators": ["TT", "EE"]},
        biases={"pairs": False},
    )


def real_spectra(realizations: int) -> lenssim.Campaign:
    return lenssim.Campaign(
        seed=2026,
        realizations=realizations,
        spectra={"unlensed": "planck-2018"},
        experiment={"preset": "cmb-s4"},
        sky={"lensing": "exact", "lmax": 1700, "lmax_phi": 1400},
        reconstruction={"lmax": 1500, "lmax_phi": 1000, "estimators": ["EE"]},
        biases={"pairs": False},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--period", type=float, help="of sharp peaks; by default the spectra are the real ones")
    parser.add_argument("--kappa", type=float, default=0.07)
    parser.add_argument("--largest", type=int, default=30)
    parser.add_argument("--realizations", type=int, default=100)
    options = parser.parse_args()
    campaign = real_spectra(options.realizations)
    if options.period:
        campaign = sharp_peaks(options.period, options.realizations, options.kappa, options.largest)
    dataset = lenssim.simulate(campaign).compute(scheduler="synchronous")
    fixed = expected_part(dataset)
    parts = power_parts(fixed)
    width = len(fixed.L) // 20
    for row, name in enumerate(fixed.names):
        total = (parts.signal + parts.n0 + parts.n1)[row]

        def banded(power: np.ndarray, total: np.ndarray = total) -> np.ndarray:
            return (power[..., width:-1] / total[width:-1]).reshape(*power.shape[:-1], -1, width).mean(axis=-1)

        signal = fixed.response_expected[row] ** 2 * dataset["cl_input"].values
        excess = banded(dataset["cl_lensed"].values[:, row, row] - signal - parts.n0[row] - parts.n1[row])
        mean, error = excess.mean(axis=0), excess.std(axis=0, ddof=1) / len(excess) ** 0.5
        term, allowed = banded(parts.next_order[row]), banded(parts.allowance[row])
        chi_squared = [np.sum((x / error) ** 2) for x in (mean, mean - term, (abs(mean - term) - allowed).clip(0))]
        print(
            f"{name}: χ² in {len(mean)} bands is {chi_squared[0]:.0f}, with the term {chi_squared[1]:.0f}, and beyond "
            f"the allowance {chi_squared[2]:.1f}. The term reaches {abs(term).max():.2%}, and what is left "
            f"{abs(mean - term).max():.2%}; {allowed.min():.2%} to {allowed.max():.2%} is allowed"
        )


if __name__ == "__main__":
    main()
