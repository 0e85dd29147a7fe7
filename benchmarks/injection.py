"""Skies with other amplitudes of the lensing spectrum, corrected with the fiducial campaign of a masked survey."""

import argparse

import numpy as np
import xarray as xr

import lenssim
from lenssim.analysis.band_powers import BandSamples, debiased
from lenssim.analysis.likelihood import band_likelihood
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.chain import build_chain
from lenssim.simulation.remade import mixed_power
from lenssim.sphere.alm import pair_spectra
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.spectra import from_rows

TINY = ["--lmax 48 --realizations 8"]
OMISSIONS = ("N1", "mean field")


class Injection:
    """As many skies as the campaign has realizations, with `amplitude` times its C^φφ and other random numbers.

    The campaign has one estimator. Each sky's realization-dependent N0 takes one realization, so that errors average.
    """

    def __init__(self, dataset: xr.Dataset, amplitude: float) -> None:
        self.amplitude, self.bands, self.halves = (
            amplitude,
            BandSamples.of(dataset),
            dataset["mean_field"].values[:, :1],
        )
        plan, fixed = self.bands.fixed.plan, self.bands.fixed
        other = Plan(plan.campaign.with_settings({"seed": plan.sky.seed + 1 + round(100 * amplitude)}))
        data = build_chain(Fixed(fixed.with_arrays(cl_potential=amplitude * fixed.cl_potential).dataset, other))
        chain, estimates, mixed = build_chain(fixed), [], []
        for start in range(0, len(plan.numbers), 8):
            numbers = plan.numbers[start : start + 8]
            skies = chain.input(data.source.data(numbers))
            estimates += list(chain.ours(skies, numbers).gradient)
            mixed += list(mixed_power(chain, numbers, None, skies)["mixed"])
        self.estimates = np.array(estimates)
        self.rdn0 = np.array(mixed) @ self.bands.matrix.T - self.bands.samples["n0"]

    def likelihood(self, *, rdn0: bool = True) -> xr.Dataset:
        """Of the skies' mean band powers, with the covariance of one sky."""
        name, count = self.bands.fixed.names[0], len(self.estimates)
        return band_likelihood(self.bands, name, self.powers(rdn0=rdn0).mean(axis=0), count * rdn0)

    def powers(self, without: str = "", *, rdn0: bool = True) -> np.ndarray:
        """Debiased, (sky, band)."""
        a, b = self.halves * (without != "mean field")
        raw = pair_spectra(self.estimates - a, self.estimates - b) @ self.bands.matrix.T
        corrections = self.bands.corrections() | ({"n0": self.rdn0} if rdn0 else {})
        return debiased(raw, corrections | {"n1": corrections["n1"] * (without != "N1")})[:, 0]

    def spectra(self, model: xr.Dataset) -> np.ndarray:
        """TT, EE, BB, TE and PP of these skies."""
        result, lmax = model["fiducial"].values * self.amplitude, self.bands.fixed.plan.multipoles.lmax
        unlensed = from_rows(self.bands.fixed.cl_unlensed)
        result[:4, 2 : lmax + 1] = as_rows(lensed(of_fields(unlensed), result[4], lmax))[:, 2:]
        return result

    def fit(self, model: xr.Dataset, without: str = "", *, rdn0: bool = True) -> tuple[float, float]:
        """The amplitude of C^φφ, with the CMB's spectra known; and its error, from the skies and from the campaign."""
        fiducial, correction = model["fiducial"].values, model["correction"].values
        slope = (model["window"].values + correction[:, 4]) @ fiducial[4]
        offset = model["input"].values + (correction * (self.spectra(model) - fiducial))[:, :4].sum(axis=(1, 2))
        weights = np.linalg.solve(model["covariance"].values, slope)
        weights /= weights @ slope
        each = 1 + (self.powers(without, rdn0=rdn0) - offset) @ weights
        scale = self.bands.corrections()["scale"]
        mc = {name: (x / (1 if name == "input" else scale))[:, 0] @ weights for name, x in self.bands.samples.items()}
        errors = each - mc["n0"] * (not rdn0) - self.amplitude * (mc["n1"] + mc["signal"] - mc["input"])
        mean_field = 2 * mc["raw"].var() / self.bands.fixed.plan.measurement.mean_field_skies**2
        return float(each.mean()), float(np.sqrt(errors.var(ddof=1) / len(each) + mean_field))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=300)
    parser.add_argument("--realizations", type=int, default=128, help="and skies for the mean field and each amplitude")
    options = parser.parse_args()
    campaign = lenssim.Campaign(
        realizations=options.realizations,
        spectra={"unlensed": "planck-2018"},
        experiment={"preset": "cmb-s4", "mask": {"latitude": 30, "apodization": 6}},
        sky={"lensing": "exact"},
        reconstruction={"lmin": 40, "lmax": options.lmax, "estimators": ["GMV"]},
        biases={"mean_field": options.realizations},
    )
    dataset = lenssim.simulate(campaign).compute(scheduler="synchronous")
    for amplitude in (0.0, 0.8, 1.2):
        injection = Injection(dataset, amplitude)
        model = injection.likelihood()
        fits = {"": injection.fit(model), **{f", without {x}": injection.fit(model, x) for x in OMISSIONS}}
        fits[", fiducial N0 and its linear correction"] = injection.fit(injection.likelihood(rdn0=False), rdn0=False)
        for how, (found, error) in fits.items():
            what = f"injected {amplitude:g}{how}"
            print(f"{what:<56} {found:8.4f} ± {error:.4f}   {(found - amplitude) / error:+6.1f} σ", flush=True)


if __name__ == "__main__":
    main()
