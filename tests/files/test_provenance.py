"""What the files that lenssim writes say about themselves."""

import hashlib
import json

import healpy as hp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from astropy.io import fits
from hypothesis import example, given
from hypothesis import strategies as st
from made_files import BEAM, ELL, LMAX, NSIDE, SURVEY, healpix, observed_sky, saved, text_table
from support import relative_error

import lenssim
from lenssim.cli.app import app
from lenssim.files.provenance import fits_cards, settings_without_folders, text_without_folders


def digest(path):
    return "sha256:" + hashlib.sha256(path.read_bytes()).hexdigest()


@pytest.mark.parametrize("form", [[], ["--nside=64"]], ids=["alm", "maps"])
def test_a_reconstruction_and_its_table(tmp_path, form):
    maps = hp.alm2map(observed_sky(0), NSIDE) * [[1], [1], [-1]]
    sky = saved(tmp_path / "sky.fits", healpix(dict(zip("TQU", maps, strict=True)), POLCCONV="IAU"))
    beam = text_table(tmp_path / "béam's & <name>.txt", "l b_l", ELL, BEAM)
    settings = [f"--set={key}={value}" for key, value in (SURVEY | {"experiment.beam": beam}).items()]
    for quantity in ("phi", "convergence"):
        words = ["reconstruct", str(sky), f"--out={tmp_path}", f"--quantity={quantity}", *settings, *form]
        app(words, standalone_mode=False)
    record = json.loads((tmp_path / "kappa_noise.csv.json").read_text())
    assert record["table"] == digest(tmp_path / "kappa_noise.csv")
    assert record["inputs"]["map"] == digest(sky)
    assert "experiment.beam" in record["inputs"]
    assert record["settings"]["experiment"]["beam"]["file"] == beam.name
    assert record["settings"]["command"]["convention"] == "iau"
    for header in (fits.getheader(tmp_path / "kappa.fits", number) for number in (0, 1)):
        assert header["CREATOR"] == f"lenssim {lenssim.__version__}"
        assert (header["QUANTITY"], header["POLCCONV"]) == ("convergence", "COSMO")
        assert [json.loads(header[card]) for card in ("SETTINGS", "INPUTS")] == [record["settings"], record["inputs"]]
    table = np.genfromtxt(tmp_path / "kappa_noise.csv", delimiter=",", names=True)
    np.testing.assert_allclose(pd.read_csv(tmp_path / "kappa_noise.csv")["N_MV"], table["N_MV"])

    read = (lambda path: hp.map2alm(hp.read_map(path), LMAX)) if form else hp.read_alm
    phi, kappa = read(tmp_path / "phi.fits"), read(tmp_path / "kappa.fits")
    assert relative_error(kappa, hp.almxfl(phi, ELL * (ELL + 1) / 2)) < 1e-3


@given(st.text("a'/ &\"\\é\x7f", max_size=200))
@example("/data/the Smiths'/beam.txt")
def test_any_path_survives_in_a_fits_header(path):
    header = fits.Header(fits_cards({"lenssim": "1", "settings": {"beam": path}}))
    assert json.loads(fits.Header.fromstring(header.tostring())["SETTINGS"]) == {"beam": path}


def test_folders_go_and_other_slashes_stay():
    depth = {"file": "/my maps/hits.fits", "units": "uK/pixel", "column": "I/N"}
    assert settings_without_folders({"depth": depth, "harden": ["source", "a/u.txt"], "sky": "/a/b/sky_{n}.fits"}) == {
        "depth": depth | {"file": "hits.fits"},
        "harden": ["source", "u.txt"],
        "sky": "sky_{n}.fits",
    }
    text = "/my maps/sky.fits, like n/null.fits (/moved/to/sky_3.fits), has n / mean(n) − 1 in uK/pixel and mean/2."
    assert text_without_folders(text, ["/my maps/sky.fits", "n/null.fits", "here.fits"]) == (
        "sky.fits, like null.fits (sky_3.fits), has n / mean(n) − 1 in uK/pixel and mean/2."
    )


def test_a_forecast_in_each_format(tmp_path):
    beam = text_table(tmp_path / "beam.txt", "l b_l", ELL, BEAM)
    outputs = [f"--out={tmp_path}/noise.{ending}" for ending in ("csv", "zarr", "png", "svg", "pdf")]
    app(
        ["noise", "--lmax=32", f"--set=experiment.beam={beam}", "--quantity=deflection", *outputs],
        standalone_mode=False,
    )
    record = json.loads((tmp_path / "noise.csv.json").read_text())
    assert (record["quantity"], record["lenssim"]) == ("deflection", lenssim.__version__)
    assert json.loads(xr.open_zarr(tmp_path / "noise.zarr").attrs["inputs"]) == record["inputs"]
    for ending in ("png", "svg", "pdf"):
        assert record["inputs"]["experiment.beam"].encode() in (tmp_path / f"noise.{ending}").read_bytes()
    written = [path for path in tmp_path.rglob("*") if path.is_file()]
    assert not [path for path in written if tmp_path.name.encode() in path.read_bytes()]
