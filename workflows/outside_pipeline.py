"""A pipeline that knows nothing of lenssim: the EB estimator, with lenspyx's transforms and pytempura's normalization.

    python outside_pipeline.py FOLDER [--without n1 | mean-field]

It reads FOLDER/sky_N.fits, and writes to FOLDER/estimates the estimates EB_N.fits, their curls curl_N.fits and, for
each realization, debiased band powers of the convergence, clkk_N.txt. `--without` leaves a bias in those, for lenssim
to find. benchmarks/mutants.py plants many more faults, by editing this text.
"""

import argparse
import tomllib
from itertools import pairwise
from pathlib import Path

import healpy as hp
import lenspyx
import numpy as np
import pytempura


class Estimator:
    """Takes T, E and B with their beam, and gives the potentials of the deflection's gradient and of its curl."""

    def __init__(self, folder):
        table = np.genfromtxt(folder / "spectra.csv", delimiter=",", names=True)
        self.ell, self.lmax = table["l"], len(table) - 1
        response, total = (
            {xy: table[f"{kind}_{xy}"].copy() for xy in ("TT", "TE", "EE", "BB")} for kind in ("response", "total")
        )
        self.norms = pytempura.get_norms(["EB"], response, response, total, 2, self.lmax)["EB"]
        self.filters = {xy: np.r_[0, 0, 1 / (total[xy] * table["beam"])[2:]] for xy in ("EE", "BB")}
        self.response = response["EE"]
        self.geometry = lenspyx.get_geom(("gl", {"lmax": 3 * self.lmax // 2 + 2}))

    def spin_map(self, gradient, curl, spin):
        real, imaginary = self.geometry.synthesis(np.array([gradient, curl]), spin, self.lmax, self.lmax, 1)
        return real + 1j * imaginary

    def __call__(self, sky):
        ell, lmax = self.ell, self.lmax
        e, b = hp.almxfl(sky[1], self.filters["EE"]), hp.almxfl(sky[2], self.filters["BB"])
        b_map = self.spin_map(0 * b, b / 2, 2)
        up, down = (np.sqrt(factor.clip(0)) for factor in ((ell - 2) * (ell + 3), (ell + 2) * (ell - 1)))
        raised = self.spin_map(hp.almxfl(e, self.response * up), 0 * e, 3)
        lowered = self.spin_map(hp.almxfl(e, self.response * down), 0 * e, 1)
        product = b_map.conj() * raised - b_map * lowered.conj()
        gradient, curl = self.geometry.adjoint_synthesis(np.array([product.real, product.imag]), 1, lmax, lmax, 1)
        factor = -np.sqrt(ell * (ell + 1)) * (ell >= 2)
        return hp.almxfl(gradient, factor * self.norms[0]), hp.almxfl(curl, factor * self.norms[1])


class Pipeline:
    """From the files of an export to those of the estimates and the band powers."""

    def __init__(self, folder, without=None):
        self.folder, self.without, self.estimator = folder, without, Estimator(folder)
        self.campaign = tomllib.loads((folder / "campaign.toml").read_text())
        self.numbers = range(self.campaign["first"], self.campaign["first"] + self.campaign["realizations"])
        mask = hp.read_map(folder / "mask.fits").astype(float) if (folder / "mask.fits").exists() else 1.0
        self.mask_factor = np.mean(mask**4)

    def estimate(self, number):
        """φ from one sky, which is computed once and kept in its file."""
        out = self.folder / "estimates" / f"EB_{number:04}.fits"
        if out.exists():
            return hp.read_alm(out)
        phi, curl = self.estimator(hp.read_alm(self.folder / f"sky_{number:04}.fits", (1, 2, 3)).astype(complex))
        hp.write_alm(str(out.with_name(f"curl_{number:04}.fits")), curl, overwrite=True)
        hp.write_alm(str(out), phi)
        return phi

    def biases(self, number):
        """N0, N1 and what the mask does to the signal, from one sky and its partners. Their sums come over √2."""
        own, same, sum_with_same, other, sum_with_other = (
            self.estimate(number + role * self.campaign["simulations"]["partner_step"]) for role in range(5)
        )
        n0 = hp.alm2cl(2 * sum_with_other - own - other) / 2 / self.mask_factor
        n1 = hp.alm2cl(2 * sum_with_same - own - same) / 2 / self.mask_factor - n0
        signal = hp.alm2cl(own, same - other) / self.mask_factor
        phi = hp.read_alm(self.folder / f"phi_{number:04}.fits").astype(complex)
        coupling = signal - hp.alm2cl(phi)[: len(signal)]
        return n0 + coupling + (0 if self.without == "n1" else n1)

    def mean_fields(self):
        """Two independent estimates of the mean field."""
        first, count = self.campaign["simulations"]["mean_field_first"], self.campaign["biases"]["mean_field"]
        if not count:
            return 0, 0
        halves = np.split(np.arange(first, first + count), 2)
        return [np.mean([self.estimate(number) for number in half], axis=0) for half in halves]

    def write_band_powers(self):
        """Each sky is corrected by another's partners."""
        ell, lmax, halves = self.estimator.ell, self.estimator.lmax, self.mean_fields()
        edges = [edge for edge in (2, 20, 40, 80, 150, 250, 400, 600) if edge < lmax] + [lmax + 1]
        for number, other in zip(self.numbers, np.roll(self.numbers, 1), strict=True):
            legs = [self.estimate(number) - (0 if self.without == "mean-field" else half) for half in halves]
            kappa = (hp.alm2cl(*legs) / self.mask_factor - self.biases(other)) * (ell * (ell + 1) / 2) ** 2
            bands = [(a, b - 1, np.average(kappa[a:b], weights=2 * ell[a:b] + 1)) for a, b in pairwise(edges)]
            np.savetxt(self.folder / "estimates" / f"clkk_{number}.txt", bands, header="L_min L_max C_kappakappa")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--without", choices=["n1", "mean-field"])
    arguments = parser.parse_args()
    Pipeline(arguments.folder, arguments.without).write_band_powers()
