"""`lenssim reconstruct` with a user's splits, through to a likelihood."""

import json

import healpy as hp
import numpy as np
import pandas as pd
import pytest
from support import campaign, random_sky

import lenssim
from lenssim.cli.app import app
from lenssim.store.reading import as_dataset
from lenssim.theory.spectra import from_rows

pytestmark = pytest.mark.slow

LMAX = 32


@pytest.fixture(scope="module")
def folder(client, tmp_path_factory):
    """A store, and a sky in four splits whose noise has ten times the campaign's power."""
    folder, rng = tmp_path_factory.mktemp("splits"), np.random.default_rng(0)
    settings = {
        "experiment": {"noise_t": 3000, "noise_p": 10, "beam_fwhm": 0, "splits": 4},
        "sky": {"lensing": "exact"},
    }
    lenssim.run(
        campaign(12, LMAX, reconstruction={"estimators": ["TT", "GMV"]}, **settings),
        folder / "store",
        client,
        progress=False,
    )
    total, noise = (as_dataset(folder / "store")[name].values for name in ("cl_total", "cl_noise"))
    signal = random_sky(rng, LMAX, from_rows(total - noise))
    splits = [signal + random_sky(rng, LMAX, from_rows(40 * noise)) for _ in range(4)]
    for name, sky in {"sky": np.mean(splits, axis=0), **dict(enumerate(splits))}.items():
        hp.write_alm(str(folder / f"{name}.fits"), list(sky))
    hp.write_alm(str(folder / "t.fits"), splits[3][0])
    return folder


def reconstruct(folder, *options, splits=()):
    files = [f"--split={folder}/{name}.fits" for name in splits]
    app(
        ["reconstruct", f"{folder}/sky.fits", f"--out={folder}/out", "--bands=2,12,22,32", *files, *options],
        standalone_mode=False,
    )


@pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")
def test_splits_give_cross_only_band_powers_and_their_likelihood(folder):
    written = {}
    for kind, splits in (("", ()), ("cross_only_", range(4))):
        reconstruct(folder, f"--store={folder}/store", f"--likelihood={folder}/like", splits=splits)
        table = pd.read_csv(folder / "out" / "phi_band_powers.csv")
        written[kind] = table[f"C_{kind}GMV"]
        np.testing.assert_allclose(np.loadtxt(folder / "like" / "band_powers.dat")[:, 4], written[kind] * 2 / np.pi)
    assert (abs(written["cross_only_"]) < written[""] / 3).all()
    record = json.loads((folder / "like" / "lenssim.json").read_text())
    assert (record["estimator"], "split 4" in record["inputs"]) == ("GMV", True)


@pytest.mark.parametrize(
    ("splits", "option", "message"),
    [
        ([0, 1, 2], "--threads=1", "given 3 times, and the campaign has 4"),
        ([0, 1, 2, 2], "--threads=1", "one file twice"),
        ([0, 1, 2, "t"], "--threads=1", "t.fits has no polarization"),
        ([], "--likelihood={}/sky.fits", "not a writable folder"),
        ([], "--likelihood={}/mine", "not from lenssim"),
        ([], "--likelihood={}/100%", "cobaya cannot read"),
    ],
    ids=range(6),
)
def test_bad_splits_and_folders_are_refused(folder, splits, option, message):
    (folder / "mine" / "windows").mkdir(parents=True, exist_ok=True)
    with pytest.raises(lenssim.InputError, match=message):
        reconstruct(folder, f"--store={folder}/store", option.format(folder), splits=splits)
    with pytest.raises(lenssim.InputError, match="--store"):
        reconstruct(folder, f"--likelihood={folder}/like")
