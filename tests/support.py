"""Helpers that the tests share."""

import hashlib
import re
import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import healpy as hp
import numpy as np
import pytest
from processes import LENSSIM as LENSSIM
from processes import command as command
from processes import finish as finish
from processes import start as start

import lenssim

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared"
FIVE = ("TT", "TE", "EE", "TB", "EB")


def shared(name):
    if not (SHARED / name).exists():
        pytest.skip(f"needs ../shared/{name}, which is not part of the project")
    return SHARED / name


def sample(name):
    return shared(f"samples/{name}")


def random_alm(rng, lmax, spectrum=None, lmin=2):
    ell, m = hp.Alm.getlm(lmax)
    alm = np.where(m > 0, [1, 1j] @ rng.normal(size=(2, len(m))) / 2**0.5, rng.normal(size=len(m)))
    return alm * (ell >= lmin) * (1 if spectrum is None else np.sqrt(spectrum[ell]))


def random_sky(rng, lmax, spectra=None):
    if spectra is None:
        return np.array([random_alm(rng, lmax) for _ in range(3)])
    slope = np.divide(spectra.te, spectra.tt, out=np.zeros(len(spectra.tt)), where=spectra.tt > 0)
    t = random_alm(rng, lmax, spectra.tt)
    e = hp.almxfl(t, slope) + random_alm(rng, lmax, spectra.ee - slope * spectra.te)
    return np.array([t, e, random_alm(rng, lmax, spectra.bb)])


def toy_spectra(rng, lmax):
    """Rough response and total spectra with B modes and a strong TE, as dictionaries."""
    tt, ee, bb = rng.uniform(1, 2, (3, lmax + 1))
    response = {"tt": tt, "ee": ee, "bb": bb / 3, "te": rng.uniform(-0.8, 0.8, lmax + 1) * np.sqrt(tt * ee)}
    return response, {name: cl + (name != "te") * rng.uniform(0.2, 0.5, lmax + 1) for name, cl in response.items()}


def knox(lmax, depth=1.0, fwhm=4.0):
    power = np.radians(depth / 60) ** 2 / hp.gauss_beam(np.radians(fwhm / 60), lmax) ** 2
    return lenssim.Spectra(tt=power, ee=2 * power, bb=2 * power)


def realistic(lmax):
    """Response and total spectra of Planck's cosmology and the paper's experiment."""
    response, lensed = (lenssim.read_spectra("planck-2018", kind=kind) for kind in ("unlensed", "lensed"))
    return response, lensed + knox(lmax)


def camb_columns(lmax):
    """Planck's unlensed spectra from l = 2, as in CAMB's lenspotentialCls."""
    spectra, ell = lenssim.read_spectra("planck-2018", lmax=lmax), np.arange(2, lmax + 1)
    w = ell * (ell + 1.0)
    cmb = {name.upper(): getattr(spectra, name)[2:] * w / (2 * np.pi) for name in ("tt", "ee", "bb", "te")}
    return {"L": ell, **cmb, "PP": spectra.pp[2:] * w**2 / (2 * np.pi), "TP": 1e-3 / ell, "EP": -1e-5 / ell}


def table_text(columns):
    rows = (f"{ell:5.0f} " + " ".join(f"{x:13.6e}" for x in row) for ell, *row in zip(*columns.values(), strict=True))
    return "\n".join(["# " + " ".join(columns), *rows, ""])


def relative_error(value, expected):
    return np.linalg.norm(value - expected) / np.linalg.norm(expected)


def error_at_each_ell(value, expected, lmin=2):
    error, power = (hp.alm2cl(alm.astype(complex))[lmin:] for alm in (value - expected, expected))
    return np.sqrt(error / power)


def standard_errors_from_zero(samples):
    """Of the mean over the first axis."""
    return np.abs(np.mean(samples, axis=0)) / np.std(samples, axis=0, ddof=1) * np.sqrt(len(samples))


def campaign(realizations=8, lmax=32, **sections):
    """The tests load the batched transform once, so it pays at a lower lmax than in a campaign of its own."""
    reconstruction = {"lmax": lmax, **sections.pop("reconstruction", {})}
    if 64 <= lmax < 200 and realizations >= 8 and "precision" not in reconstruction:
        reconstruction.setdefault("transform", "batched")
    return lenssim.Campaign(realizations=realizations, reconstruction=reconstruction, **sections)


def compute(settings, **options):
    return lenssim.simulate(settings, **options).compute(scheduler="synchronous")


def store_bytes(path):
    """A digest of every file."""
    files = (file for file in sorted(path.rglob("*")) if file.is_file())
    return {str(file.relative_to(path)): hashlib.sha256(file.read_bytes()).hexdigest() for file in files}


def files_naming(folder, among):
    """The files in the folder `among` that hold the name of `folder`, also across the cards of a FITS header."""
    files = (file for file in among.rglob("*") if file.is_file())
    return [file for file in files if folder.name.encode() in re.sub(rb"&' *CONTINUE  '", b"", file.read_bytes())]


def blocks_done(path):
    return len([chunk for chunk in path.glob("done/c.*") if chunk.suffix != ".partial"])


def wait_until(condition, timeout=180, interval=0.03):
    deadline = time.monotonic() + timeout
    while not (result := condition()):
        assert time.monotonic() < deadline, "timed out"
        time.sleep(interval)
    return result


def private_mounts():
    """The words that run a command in a mount namespace of its own."""
    words = ["unshare", "--user", "--map-root-user", "--mount"]
    trial = [*words, "mount", "-t", "tmpfs", "none", tempfile.gettempdir()]
    if not shutil.which("unshare") or subprocess.run(trial, capture_output=True).returncode:
        pytest.skip("needs Linux's unshare, and the right to mount in a namespace")
    return words
