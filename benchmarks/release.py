"""Whether others can use a data release: healpy by its README, and firecrown and SOLikeT by its sacc file.

--firecrown and --soliket each give the Python of an environment that has the code. The galaxies' spectra come from
firecrown's cosmology, so SOLikeT is run only together with it.
"""

import argparse
import json
import re
import shutil
import subprocess
import sys
import tempfile
import warnings
from contextlib import chdir, redirect_stdout
from pathlib import Path
from typing import Any

import healpy as hp
import numpy as np
import xarray as xr
from harness import describe_machine, row, sized
from likelihood_peers import SPECTRA

import lenssim
from lenssim.cli.app import app

TINY = ["--lmax 32 --realizations 12"]
DEPTH, GALAXIES_PER_STERADIAN = 1.0, 1e7
Z = np.linspace(0, 3, 151)


def in_peer(python: str, function: str, **arguments: Any) -> Any:
    """What a function of likelihood_peers.py returns in another environment."""
    code = (
        f"import json, sys; sys.path.insert(0, {str(Path(__file__).parent)!r}); import likelihood_peers;"
        f"result = likelihood_peers.{function}(**json.load(sys.stdin)); print(); print(json.dumps(result))"
    )
    done = subprocess.run(
        [python, "-c", code], input=json.dumps(arguments), stdout=subprocess.PIPE, text=True, check=True
    )
    return json.loads(done.stdout.splitlines()[-1])


def write_survey(options: argparse.Namespace) -> lenssim.Campaign:
    """Write the tables and the data of a survey and of its galaxies, and return the survey's campaign."""
    lmax, band = options.lmax, 3 * options.lmax // 2
    nside, ell = 2 ** int(np.log2(band)), np.arange(band + 1)
    planck = lenssim.read_spectra("planck-2018", lmax=band)
    to_kappa = ell * (ell + 1) / 2
    kappa = planck.pp * to_kappa**2
    np.savetxt("dndz.txt", np.column_stack([Z, Z**2 * np.exp(-((Z / 0.7) ** 1.5))]))
    if options.firecrown:
        cross, power = np.pad(
            in_peer(options.firecrown, "galaxy_spectra", dndz="dndz.txt", lmax=band), ((0, 0), (2, 0))
        )
    else:
        cross, power = 2 * kappa, 8 * kappa
    power = (power + 1 / GALAXIES_PER_STERADIAN) * (ell >= 2)
    for name, values in (("cross", cross), ("power", power)):
        np.savetxt(f"{name}.txt", np.column_stack([ell, values])[2:])
    np.random.seed(0)  # noqa: NPY002 (healpy draws from this)
    phi, white = hp.synalm(planck.pp), np.radians(DEPTH / 60) ** 2 * (ell >= 2)
    sky = lenssim.lens_exact(hp.synalm([planck.tt, planck.ee, planck.bb, planck.te], new=True), phi)
    sky += hp.synalm([white, 2 * white, 2 * white, 0 * white], new=True)
    slope = np.divide(cross, kappa, out=np.zeros(band + 1), where=kappa > 0)
    galaxies = hp.almxfl(phi, slope * to_kappa) + hp.synalm(power - slope * cross)
    x = hp.pix2vec(nside, np.arange(12 * nside**2))[0]
    maps = {"sky": hp.alm2map(sky, nside), "galaxies": hp.alm2map(galaxies, nside)}
    for name, values in (maps | {"footprint": np.sin(np.pi / 2 * np.clip((x + 0.3) / 0.1, 0, 1)) ** 2}).items():
        hp.write_map(f"{name}.fits", values, dtype=float, overwrite=True)
    return lenssim.Campaign(
        realizations=options.realizations,
        spectra={"unlensed": "planck-2018"},
        experiment={"noise_t": DEPTH, "beam_fwhm": 0, "mask": {"latitude": 20, "apodization": 8}},
        sky={"lensing": "exact", "lmax": band},
        reconstruction={"lmin": lmax // 10, "lmax": lmax, "lmax_phi": 2 * lmax // 3, "estimators": ["GMV"]},
        biases={"mean_field": sized(32, tiny=2), "share": 0.5},
        tracers={"galaxies": {"cross": "cross.txt", "power": "power.txt", "mask": "footprint.fits"}},
    )


def by_the_readme(result: xr.Dataset) -> None:
    copy = Path(shutil.copytree("release", "copy", dirs_exist_ok=True))
    shutil.copy("galaxies.fits", copy / "tracer.fits")
    shutil.copy("footprint.fits", copy)
    script = "".join(re.findall(r"```python\n(.*?)```", (copy / "README.md").read_text(), re.DOTALL))
    script += "np.savez('found', cross_spectrum, band_powers)"
    subprocess.run([sys.executable, "-c", script], cwd=copy, check=True)
    cross, power = np.load(copy / "found.npz").values()
    row(
        "README: largest relative error of a band power",
        [abs(power / result["band_power"].values - 1).max()],
        at_most=1e-4,
    )
    expected, error = result["tracer_input"].values, float(result["tracer_amplitude_error"])
    weights = np.linalg.solve(result["tracer_covariance"], expected)
    amplitude, ours = weights @ cross / (weights @ expected), float(result["tracer_amplitude"])
    print(f"The galaxies' amplitude is {amplitude:.4f} by the README, and {ours:.4f} ± {error:.4f} by lenssim.")
    row("README: that amplitude less ours, in errors", [abs(amplitude - ours) / error], at_most=1)


def compare(code: str, found: dict[str, Any], result: xr.Dataset) -> None:
    """Set a code's χ² beside ours: at the campaign's spectra, and at the code's own for the same cosmology."""
    windows = [np.loadtxt("release/windows.csv", delimiter=",", skiprows=1)[:, 1:].T, result["tracer_window"].values]
    data = np.array([result["band_power"], result["tracer_band_power"]])
    fiducial, size = np.array([result["input"], result["tracer_input"]]), result.sizes["band"]
    for name, theirs in found.items():
        spectra = SPECTRA[name]
        rows = np.concatenate([size * index + np.arange(size) for index in spectra])
        covariance = result["joint_covariance"].values[np.ix_(rows, rows)]
        own = np.array([windows[index] @ theory for index, theory in zip(spectra, theirs["theory"], strict=True)])
        apart = abs(own / fiducial[spectra] - 1).max()
        print(f"{code}, {name}: its own band powers are within {apart:.2%} of the campaign's")
        for label, theory in (("fiducial", fiducial[spectra]), ("own", own)):
            excess = (data[spectra] - theory).ravel()
            ours = excess @ np.linalg.solve(covariance, excess)
            what = f"  χ² = {theirs[label]:.4f} against our {ours:.4f}, at the {label} spectra"
            row(what, [abs(theirs[label] / ours - 1)], at_most=0.02)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--lmax", type=int, default=600)
    parser.add_argument("--realizations", type=int, default=48)
    parser.add_argument("--firecrown", metavar="PYTHON")
    parser.add_argument("--soliket", metavar="PYTHON")
    parser.add_argument("--folder", help="where the store is kept and resumed; by default it is not")
    options = parser.parse_args()
    if options.soliket and not options.firecrown:
        parser.error("--soliket needs --firecrown, for the galaxies' spectra")
    describe_machine()
    warnings.simplefilter("ignore", lenssim.LenssimWarning)
    with tempfile.TemporaryDirectory() as temporary, chdir(options.folder or temporary):
        lenssim.run(write_survey(options), "store", workers=1, progress=False)
        edges = [options.lmax * edge // 600 for edge in sized((40, 80, 130, 200, 280, 380), tiny=(80, 200, 380))]
        words = "reconstruct sky.fits --store store --units uK --tracer galaxies.fits --dndz galaxies=dndz.txt"
        words += f" --bands {','.join(map(str, edges))} --rdn0 8 --release release --simulations {options.realizations}"
        with redirect_stdout(sys.stderr):
            app(words.split(), standalone_mode=False)
        result = xr.load_dataset("release/measurement.nc").squeeze()
        by_the_readme(result)
        cross = np.pad(np.loadtxt("cross.txt")[:, 1], (2, 0))
        ell = np.arange(len(cross))
        kappa = lenssim.read_spectra("planck-2018").pp[ell] * (ell * (ell + 1) / 2) ** 2
        given = {"file": str(Path("release/sacc.fits").absolute()), "fiducial": [kappa.tolist(), cross.tolist()]}
        if options.firecrown:
            compare("firecrown", in_peer(options.firecrown, "firecrown", **given), result)
        if options.soliket:
            lmax = int(re.findall(r"`lmax: (\d+)`", Path("release/README.md").read_text())[0])
            compare("SOLikeT", in_peer(options.soliket, "soliket", **given, lmax=lmax), result)


if __name__ == "__main__":
    main()
