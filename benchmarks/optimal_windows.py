"""The error of the band powers' linear model behind the optimal filter, whose derivatives neglect the mask's edges.

The same random numbers are run with the CMB's spectra tilted up and down, behind the same filter. The change of the
Monte Carlo N0, and that of the signal and N1, are set beside what the model predicts.
"""

import argparse
import tempfile
from pathlib import Path

import healpy as hp
import numpy as np

import lenssim
from lenssim.analysis.band_powers import BandSamples
from lenssim.campaign.expected import lensed_cmb
from lenssim.simulation.block import measure_block
from lenssim.simulation.chain import build_chain
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.spectra import from_rows

TINY = ["--realizations 4 --lmax 16"]
NSIDE, LMAX, MARGIN, LOWER_EDGES = 32, 56, 8, [4, 16, 32]


def survey(folder: Path, realizations: int, lmax: int = LMAX) -> lenssim.Campaign:
    """A small model: 80% of the sky behind a sharp edge, hits that vary ninefold, and lenses that l ≤ 56 measures."""
    x, y, z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))
    hp.write_map(folder / "mask.fits", 1.0 * (0.6 * x + 0.8 * z > -0.6), dtype="f4", overwrite=True)
    hp.write_map(folder / "hits.fits", 3**y, dtype="f4", overwrite=True)
    band = lmax + MARGIN
    ell = np.arange(band + 1.0)
    red = (ell > 1) / (ell + 3) ** 2
    unlensed = lenssim.Spectra(tt=100 * red**1.5, ee=red, te=5 * red**1.25 * np.cos(ell / 3), pp=2e-3 * red**2)
    rows = as_rows(lensed(of_fields(unlensed), unlensed.pp, band)) * (ell > 1)
    return lenssim.Campaign(
        realizations=realizations,
        spectra={"unlensed": unlensed, "lensed": from_rows(rows)},
        experiment={"noise_t": 12, "beam_fwhm": 60, "mask": folder / "mask.fits", "depth": folder / "hits.fits"},
        sky={"lensing": "exact", "lmax": band},
        reconstruction={"lmin": 4, "lmax": lmax, "filter": "optimal", "estimators": ["GMV"]},
        biases={"mean_field": 16},
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--realizations", type=int, default=16)
    parser.add_argument("--lmax", type=int, default=LMAX)
    options = parser.parse_args()
    count, lmax = options.realizations, options.lmax
    band, edges = lmax + MARGIN, [*(edge for edge in LOWER_EDGES if edge < lmax), lmax]
    with tempfile.TemporaryDirectory() as folder:
        campaign = survey(Path(folder), count, lmax).with_settings({"biases.mean_field": 0})
        bands = BandSamples.of(lenssim.simulate(campaign).compute(scheduler="synchronous"), edges)
    fixed, model, scale = bands.fixed, bands.linear_model().isel(estimator=0), bands.corrections()["scale"][0]
    tilt = 0.2 * np.arange(band + 1) / band
    up, down = (fixed.with_arrays(cl_unlensed=fixed.cl_unlensed * (1 + sign * tilt)) for sign in (1, -1))
    change = (lensed_cmb(up, lmax) - lensed_cmb(down, lmax)) * (np.arange(lmax + 1) >= 2)
    high, low = (measure_block(build_chain(each), range(count)) for each in (up, down))
    for variable, names in (("n0_correction", ["cl_n0"]), ("correction", ["cl_signal", "cl_n1"])):
        found = sum(high[name] - low[name] for name in names)[:, 0] @ bands.matrix.T / scale
        ratio = found / np.einsum("bsl,sl->b", model[variable].values[:, :4, : lmax + 1], change)
        cells = (f"{x:.3f} ± {e:.3f}" for x, e in zip(ratio.mean(0), ratio.std(0, ddof=1) / count**0.5, strict=True))
        print(f"Monte Carlo over `{variable}` in the bands {edges}:", ", ".join(cells), flush=True)


if __name__ == "__main__":
    main()
