"""N1 of GMV at every L with its derivative by C^φφ, beside lensitbiases. Times are CPU seconds.

lensitbiases is on GitHub alone (NextGenCMB/lensitbiases) and needs pyfftw: give a checkout with --lensitbiases.
"""

import argparse
import sys
import time

import numpy as np
from harness import describe_machine, in_fresh_process, peak_gigabytes, row

import lenssim
from lenssim.theory.n1 import n1_derivatives
from lenssim.theory.noise import noise_dataset
from lenssim.theory.weights import Multipoles, estimator_products, inverse_variance

TINY = ["--lmax 100"]
LMIN, COMPARED = 30, [100, 400, 700, 1000, 2000]


def _described(lmax: int):
    settings = {"spectra": {"unlensed": "planck-2018"}, "experiment": {"preset": "simons-observatory"}}
    campaign = lenssim.Campaign(sky={"lensing": "exact"}, reconstruction={"lmax": lmax}, **settings)
    (response, total), used = lenssim.assumed_spectra(campaign), Multipoles.of(LMIN, lmax, None)
    products = estimator_products(response, total, used, te="separable", bb=False, estimators=["GMV"])
    signal = response.replace(pp=lenssim.read_spectra("planck-2018").up_to(2 * lmax).pp)
    return products, noise_dataset(products, response, total, used, curl=False), signal


def ours(lmax: int) -> tuple[float, float, list[float]]:
    products, theory, signal = _described(lmax)
    start = time.process_time()
    n1 = n1_derivatives(products, theory, signal, ["pp"])["pp"][0] @ signal.pp
    return time.process_time() - start, peak_gigabytes(), n1[[L for L in COMPARED if lmax >= L]].tolist()


def theirs(lmax: int, checkout: str, step: int) -> tuple[float, list[float]]:
    """Seconds for one L, on a grid of this step. Its default reach of 2500 would alias lenses at this lmax."""
    sys.path.insert(0, checkout)
    from lensitbiases.n1_fft import n1_fft

    products, theory, signal = _described(lmax)
    (t, e, b), te = inverse_variance(products.total, products.multipoles), products.total.te[: lmax + 1]
    scale = 1 / (1 - te**2 * t * e)
    filters = {"tt": t * scale, "ee": e * scale, "te": -te * t * e * scale, "bb": b}
    spectra = {name: getattr(signal, name) for name in filters}
    calculator = n1_fft(filters, spectra, spectra, signal.pp, lminbox=step, lmaxbox=2 * lmax)
    calculator.get_n1("p", 50)  # plans the transforms
    multipoles, start = [L for L in COMPARED if lmax >= L], time.process_time()
    raw = np.array([calculator.get_n1("p", L)[0] for L in multipoles])
    return (time.process_time() - start) / len(raw), (raw * theory["normalization"].values[0, multipoles] ** 2).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lensitbiases", metavar="FOLDER", help="without it, that comparison is left out")
    parser.add_argument("--lmax", type=int, default=3000)
    arguments = parser.parse_args()
    describe_machine()
    seconds, gigabytes, n1 = in_fresh_process(ours, lmax=(lmax := arguments.lmax))
    row(f"lmax {lmax}: seconds for every L", [seconds], at_most=60)
    row(f"lmax {lmax}: peak GB", [gigabytes], at_most=2)
    for step in (25, 50) if arguments.lensitbiases else ():  # ours, and its default
        each, values = in_fresh_process(theirs, lmax=lmax, checkout=arguments.lensitbiases, step=step)
        row(f"lensitbiases, step {step}: seconds for one L", [each])
        for L, ratio in zip(COMPARED, np.divide(values, n1), strict=False):
            row(f"    its N1 over ours at L = {L}", [ratio])


if __name__ == "__main__":
    main()
