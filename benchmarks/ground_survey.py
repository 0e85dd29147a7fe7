"""A ground survey from end to end, on maps that pixell and lenspyx make.

    python benchmarks/ground_survey.py [REALIZATIONS [DATA_SKIES]]

The maps are CAR, with filled holes, a tapered mask, a Fourier cut, striped 1/f noise and four splits of unequal depth.
Their spectra at l are the real ones at 4 l, with 40 times the lensing power, so that a small sky measures it well.
The amplitude is the mean over further skies that no campaign has seen. Its error includes that of the corrections.
"""

import contextlib
import sys
import tempfile
import warnings
from pathlib import Path
from typing import Any

import healpy as hp
import lenspyx
import numpy as np
import xarray as xr
from harness import sized
from pixell import curvedsky, enmap
from scipy import ndimage

import lenssim
from lenssim.analysis.band_powers import BandSamples
from lenssim.analysis.sky_powers import AnalysedSky, Analysis, MapRequest
from lenssim.simulation.chain import build_chain
from lenssim.theory.correlations import as_rows, lensed, of_fields
from lenssim.theory.spectra import from_rows

TINY = ["4 2"]
SCALE, STRENGTH, LMIN = 4, 40, 20
LMAX, SKY_LMAX, MEAN_FIELD = sized((96, 140, 24), tiny=(40, 48, 2))
KX, KY, BEAM_FWHM, NOISE, BANDS = 5.0, 7, 28.0, 30.0, sized([6, 16, 30, 50, 80], tiny=[6, 30])
DEPTHS = NOISE * np.array([1.7, 1.8, 2.2, 2.6])
SHAPE, WCS = enmap.band_geometry(np.radians([-60, 20]), res=np.radians(sized(0.8, tiny=2)), variant="fejer1")
LATITUDE, LONGITUDE = enmap.posmap(SHAPE, WCS)
MASK = np.sin(np.pi / 2 * np.clip((39 - abs(np.degrees(LATITUDE) + 20)) / 10, 0, 1)) ** 2
ELL, M = hp.Alm.getlm(SKY_LMAX)
BEAM = hp.gauss_beam(np.radians(BEAM_FWHM / 60), SKY_LMAX)[ELL]
IN_HOLE = ndimage.binary_dilation(np.random.default_rng(0).random(SHAPE) < 3e-4)


def scale_model() -> tuple[lenssim.Spectra, lenssim.Spectra]:
    ell, planck = np.arange(SKY_LMAX + 1), lenssim.read_spectra("planck-2018")
    rows = SCALE * ell * (ell >= 2)
    cmb = {name: SCALE**2 * getattr(planck, name)[rows] for name in ("tt", "ee", "te")}
    unlensed = lenssim.Spectra(**cmb, pp=STRENGTH * SCALE**6 * planck.pp[rows] * (ell / (ell + 1.0)) ** 2)
    return unlensed, from_rows(as_rows(lensed(of_fields(unlensed), unlensed.pp, SKY_LMAX)) * (ell >= 2))


UNLENSED, LENSED = scale_model()


def on_map(alm: np.ndarray) -> enmap.ndmap:
    return curvedsky.alm2map(alm, enmap.zeros((3, *SHAPE), WCS), nthread=1)


def signal(phi: np.ndarray) -> enmap.ndmap:
    sky = hp.synalm([UNLENSED.tt, UNLENSED.ee, UNLENSED.bb, UNLENSED.te], new=True)
    deflection, grid = (
        hp.almxfl(phi, np.sqrt(np.arange(SKY_LMAX + 1) * np.arange(1, SKY_LMAX + 2))),
        ("gl", {"lmax": sized(300, tiny=100)}),
    )
    with contextlib.redirect_stdout(None):  # it finds a scale model's deflections too large
        t, q, u = lenspyx.alm2lenmap(sky, deflection, geometry=grid, nthreads=1)
    geometry = lenspyx.get_geom(grid)
    alm = [geometry.map2alm(t, SKY_LMAX, SKY_LMAX, 1), *geometry.map2alm_spin([q, u], 2, SKY_LMAX, SKY_LMAX, 1)]
    return on_map(np.array(alm) * BEAM)


def striped_noise(depth: float) -> enmap.ndmap:
    """Louder at low l, along the scan, and toward one side of the map."""
    white = np.array([hp.synalm(np.full(SKY_LMAX + 1, np.radians(x * depth / 60) ** 2)) for x in (1, 2**0.5, 2**0.5)])
    return on_map(white * np.sqrt(1 + (30 / ELL.clip(10)) ** 2 + 4 / (1 + (M / 15) ** 2))) * (
        1 + 0.4 * np.cos(LONGITUDE)
    )


def processed(maps: enmap.ndmap) -> enmap.ndmap:
    """Holes filled with the smoothed map around them, then the mask, then the cut."""
    around = ndimage.gaussian_filter(maps * ~IN_HOLE, (0, 1, 1)) / ndimage.gaussian_filter(1.0 * ~IN_HOLE, 1)
    maps = enmap.ndmap(np.where(IN_HOLE, around, maps) * MASK, WCS)
    ky, kx = maps.lmap()
    return enmap.ifft(enmap.fft(maps) * (abs(kx) >= KX) * (abs(ky) >= KY)).real


def write_files(folder: Path, simulations: int, data: int) -> None:
    def write(name: str, maps: Any, **cards: Any) -> None:
        enmap.write_map(str(folder / f"{name}.fits"), enmap.ndmap(maps.astype("f4"), WCS), extra=cards)

    write("mask", MASK)
    write("holes", 1.0 * ~IN_HOLE)
    done = {"BUNIT": "uK", "POLCCONV": "COSMO", "MASKED": True, "FILTERED": True}
    np.random.seed(0)  # noqa: NPY002 (healpy draws from the global stream)
    for n in range(simulations + data):
        phi = hp.synalm(UNLENSED.pp)
        sky, noise = processed(signal(phi)), [processed(striped_noise(depth)) for depth in DEPTHS]
        if n < simulations:
            hp.write_alm(str(folder / f"phi_{n}.fits"), phi)
            files = {"sky": sky, "partner": processed(signal(phi))} | {f"noise{i}": x for i, x in enumerate(noise)}
        else:
            files = {f"split{i}": sky + x for i, x in enumerate(noise)}
            files["data"] = sky + np.average(noise, axis=0, weights=DEPTHS**-2)
        for name, maps in files.items():
            write(f"{name}_{n}", maps, **done)


def amplitudes(store: xr.Dataset, folder: Path, numbers: range) -> str:
    """Of the ordinary power and of the cross-only power."""
    bands = BandSamples.of(store, BANDS)
    bands.fixed.require_like_partners()
    analysis, ordinary, cross_only = Analysis("baseline", store, bands, build_chain(bands.fixed)), [], []
    for n in numbers:
        splits = [folder / f"split{i}_{n}.fits" for i in range(len(DEPTHS))]
        sky = AnalysedSky(analysis, MapRequest(folder / f"data_{n}.fits", splits=splits))
        ordinary.append(sky.powers(0).values[0])
        cross_only.append(sky.powers(0, cross_only=True).values[0])
    return f"ordinary {fitted(ordinary, bands)}, cross-only {fitted(cross_only, bands.of_splits())}"


def fitted(powers: list[np.ndarray], bands: BandSamples) -> str:
    """The mean amplitude, with each band weighted by the inverse of its variance."""
    expected, scale = bands.matrix @ bands.fixed.cl_input_expected, bands.corrections()["scale"][0]
    weight = expected / bands.covariance()[0].diagonal()
    weight /= weight @ expected
    each, samples = np.array(powers) @ weight, {name: x[:, 0] for name, x in bands.samples.items()}
    corrections = ((samples["n0"] + samples["n1"] + samples["signal"]) / scale - samples["input"]) @ weight
    variance = each.var(ddof=1) * (1 / len(each) + 2 / MEAN_FIELD**2) + corrections.var(ddof=1) / len(corrections)
    return f"{each.mean():.3f} ± {variance**0.5:.3f}"


def main(realizations: int = 64, data: int = 160) -> None:
    warnings.simplefilter("ignore", lenssim.LenssimWarning)
    with tempfile.TemporaryDirectory() as name:
        folder, count = Path(name), realizations + MEAN_FIELD
        write_files(folder, count, data)
        base = lenssim.Campaign(
            realizations=realizations,
            spectra={"unlensed": UNLENSED, "lensed": LENSED},
            experiment={"noise_t": 1.5 * NOISE, "beam_fwhm": BEAM_FWHM, "mask": folder / "mask.fits"},
            sky={"lensing": "exact", "lmax": SKY_LMAX},
            reconstruction={
                "lmin": LMIN,
                "lmax": LMAX,
                "lmax_phi": BANDS[-1],
                "estimators": ["GMV"],
                "transform": "batched",
            },
            biases={"mean_field": MEAN_FIELD},
        )
        declared = {"experiment.holes": folder / "holes.fits", "experiment.fourier_cut": {"kx": KX, "ky": KY}}
        patterns = {"potential": "phi", "sky": "sky", "noise": "noise{split}"}
        files = {f"simulations.{key}": folder / f"{x}_{{n}}.fits" for key, x in patterns.items()}
        files["simulations.observed"] = True
        routes = {
            "the processing declared": files | declared,
            "partner files, and nothing declared": files | {"simulations.partner": folder / "partner_{n}.fits"},
            "neither": files | {"realizations": min(8, realizations), "biases.mean_field": 2},
            "drawn skies with even noise": declared | {"experiment.splits": 4, "experiment.noise_t": NOISE},
        }
        for route, settings in routes.items():
            store = lenssim.simulate(base.with_settings(settings)).compute(scheduler="synchronous")
            try:
                print(f"{route}: {amplitudes(store, folder, range(count, count + data))}", flush=True)
            except lenssim.InputError as error:
                print(f"{route}: {error}", flush=True)
            print(f"    {lenssim.validate(store, tolerance=0.05)}", flush=True)


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
