"""The verdict's false-alarm rate for pipelines that are right, and unlike ours in several ways.

Each kind gets one long run, which is cut into campaigns that share no sky, and no mean field.
"""

import argparse
import tempfile
from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import xarray as xr
from harness import row, sized
from scipy.stats import beta

import lenssim

TINY = ["--campaigns 1 --realizations 4 --lmax 8"]

Pipeline = Callable[[Any], dict[str, Any]]
NAMES = ["TT", "EB"]


def campaign_of(lmax: int, mask: Path | None) -> lenssim.Campaign:
    """With 300 times the real lensing power, which these low multipoles then measure."""
    planck = lenssim.read_spectra("planck-2018")
    return lenssim.Campaign(
        spectra={"unlensed": planck.replace(pp=300 * planck.pp)},
        experiment={"beam_fwhm": 0, "noise_t": 10, "mask": mask},
        sky={"lmax": lmax * 5 // 4},
        reconstruction={"lmax": lmax, "estimators": NAMES, "curl": True},
        biases={"mean_field": 0, "pairs": False},
    )


def diagonal(campaign: lenssim.Campaign, tilt: float) -> Pipeline:
    """Our estimators, behind filters that change by `tilt` from l = 0 to lmax."""
    (response, total), lmax = lenssim.assumed_spectra(campaign), campaign.reconstruction.lmax
    factor = 1 + tilt * np.arange(total.lmax + 1) / lmax
    total = total.replace(tt=total.tt * factor, ee=total.ee * factor, bb=total.bb * factor)
    return lenssim.Reconstructor(response, total, lmax=lmax, estimators=NAMES, curl=True)


class RealModes:
    """The coefficients of T, E and B from l = 2, as a vector of real numbers that each have the variance C_l."""

    def __init__(self, lmax: int) -> None:
        ell, m = hp.Alm.getlm(lmax)
        self._kept = np.column_stack([ell >= 2, (ell >= 2) & (m > 0)]).ravel()
        self._scale = np.repeat(np.where(m > 0, 2**0.5, 1), 2)[self._kept]
        self.ell = np.repeat(ell, 2)[self._kept]

    def of(self, skies: Any) -> Any:
        return (np.ascontiguousarray(skies).view(float)[..., self._kept] * self._scale).reshape(len(skies), -1)

    def skies(self, vectors: Any) -> Any:
        parts = np.zeros((len(vectors), 3, len(self._kept)))
        parts[..., self._kept] = vectors.reshape(len(vectors), 3, -1) / self._scale
        return parts.view(complex)


def optimal(campaign: lenssim.Campaign, mask: Any) -> Pipeline:
    """The inverse of the masked sky's whole covariance as the filter, from dense matrices that healpy fills.

    Like a real pipeline, it measures its own response on simulations, and divides by it.
    """
    lmax, band = campaign.reconstruction.lmax, campaign.sky.lmax
    total = lenssim.assumed_spectra(campaign.with_settings({"reconstruction.lmax": band}))[1]
    observed, true = RealModes(lmax), RealModes(band)
    # The mask's matrix is symmetric, so each observed mode is masked to find its row.
    units = observed.skies(np.eye(3 * len(observed.ell)))
    masked = [hp.map2alm(hp.alm2map(unit, hp.get_nside(mask)) * mask, band, iter=0) for unit in units]
    coupling = true.of(np.array(masked))
    power, used = (np.concatenate([cl[x.ell] for cl in (total.tt, total.ee, total.bb)]) for x in (true, observed))
    covariance = (coupling * power) @ coupling.T + np.diag(1e-3 * used)  # the floor stands for modes that are lost
    matrix = used[:, None] * np.linalg.solve(covariance, coupling[:, np.tile(true.ell <= lmax, 3)]).T
    estimator = diagonal(campaign, 0)

    def unnormalized(skies: Any) -> dict[str, Any]:
        return estimator(observed.skies(observed.of(skies) @ matrix.T))

    own = {"seed": 1, "realizations": sized(2000, tiny=8), "sky.paired": True, "reconstruction.reference": False}
    means = simulated(campaign.with_settings(own), unnormalized)[["cl_paired", "cl_input"]].mean("realization")
    factors = np.nan_to_num((np.mean(mask**2) * means["cl_input"] / means["cl_paired"]).T.values, posinf=0, neginf=0)
    factors = factors[:, hp.Alm.getlm(lmax)[0]]
    return lambda skies: {name: alm * factors[NAMES.index(name[-2:])] for name, alm in unnormalized(skies).items()}


def simulated(campaign: lenssim.Campaign, pipeline: Pipeline) -> xr.Dataset:
    dataset = lenssim.simulate(
        campaign.with_settings({"output.block_size": 256}), reconstruct=lambda skies, numbers: pipeline(skies)
    )
    return dataset.compute(scheduler="synchronous")


def report(kind: str, pool: xr.Dataset, size: int) -> None:
    starts = range(0, pool.sizes["realization"], size)
    results = [lenssim.validate(pool.isel(realization=slice(start, start + size))) for start in starts]
    failed = Counter(str(result.failures[0].kind) for result in results if result.failures)
    bound = beta.ppf(0.95, failed.total() + 1, len(results) - failed.total())
    print(f"{kind}, {size} skies: {failed.total()} of {len(results)} failed, {dict(failed)}; under {bound:.2%} at 95%")
    row(f"{kind}, {size} skies: share that fails", [failed.total() / len(results)], at_most=0.01)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--kinds", nargs="+", default=["ours", "tilted", "tilted-masked", "optimal"])
    parser.add_argument("--campaigns", type=int, default=300)
    parser.add_argument("--realizations", type=int, default=32, help="each campaign is also cut into four")
    parser.add_argument("--lmax", type=int, default=32)
    arguments = parser.parse_args()
    x, _, z = hp.pix2vec(32, np.arange(12 * 32**2))
    mask = np.sin(np.pi / 2 * np.clip(3 * (z + 0.3 * x**2) + 1.2, 0, 1)) ** 2
    with tempfile.TemporaryDirectory() as folder:
        hp.write_map(path := Path(folder, "mask.fits"), mask, dtype=float)
        for kind in arguments.kinds:
            campaign = campaign_of(arguments.lmax, path if kind in ("tilted-masked", "optimal") else None)
            pipeline = (
                optimal(campaign, mask) if kind == "optimal" else diagonal(campaign, 0 if kind == "ours" else 0.3)
            )
            count = arguments.campaigns * arguments.realizations
            pool = simulated(campaign.with_settings({"realizations": count}), pipeline)
            whole = lenssim.validate(pool)
            noises = [f"{c.subject} {c.value:.3f}" for c in whole.checks if c.overall and c.kind == "noise over ours"]
            print(
                f"{kind}: noise over ours {', '.join(noises)}. All {count} skies as one campaign: {whole}", flush=True
            )
            report(kind, pool, arguments.realizations)
            if (quarter := arguments.realizations // 4) >= 8:
                report(kind, pool.isel(realization=slice(count // 4)), quarter)


if __name__ == "__main__":
    main()
