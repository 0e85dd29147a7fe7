"""Maps of a tracer: their pixel window, their mask and their frame."""

import healpy as hp
import numpy as np
import pytest
import xarray as xr
from astropy.io import fits
from support import random_alm, relative_error
from tracers import CAP, survey, tracer

import lenssim
from lenssim.add_ons.tracers.map_files import read_tracer
from lenssim.add_ons.tracers.source import TracerSource
from lenssim.add_ons.tracers.variables import stored_tracers
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.campaign.variables import Fixed
from lenssim.simulation.chain import build_chain
from lenssim.store.reading import fixed_part

LMAX = 32
FIELD = random_alm(np.random.default_rng(0), LMAX)
HIGH = slice(LMAX // 2, None)


def averaged_on_healpix(path):
    hp.write_map(path, hp.ud_grade(hp.alm2map(FIELD, 256), 16), dtype=float)


def averaged_on_car(path):
    enmap, curvedsky = (pytest.importorskip(f"pixell.{name}") for name in ("enmap", "curvedsky"))
    fine = enmap.zeros(*enmap.fullsky_geometry(res=np.radians(0.5), variant="fejer1"))
    enmap.write_map(str(path), enmap.downgrade(curvedsky.alm2map(FIELD, fine, nthread=1), 5))


@pytest.mark.parametrize("write", [averaged_on_healpix, averaged_on_car])
def test_the_pixel_window_is_undone_on_request(tmp_path, write):
    write(path := tmp_path / "map.fits")

    def response(window):
        found = read_tracer(path, "tracers.galaxies", None, None, LMAX, LMAX, window=window).alm
        return np.mean(hp.alm2cl(found.astype(complex), FIELD)[HIGH] / hp.alm2cl(FIELD)[HIGH])

    assert response(window=False) < 0.97
    assert response(window=True) == pytest.approx(1, abs=0.003)


@pytest.fixture(scope="module")
def source(tmp_path_factory):
    """The source of a tracer with a tapered mask in equatorial coordinates. The survey has no mask."""
    folder = tmp_path_factory.mktemp("tracer")
    settings = tracer(folder) | {"tracers.galaxies.mask": with_cards(folder / "mask.fits", CAP, COORDSYS="C")}
    return build_chain(make_fixed(Plan(survey(2, settings)))).once(TracerSource)


def with_cards(path, values, **cards):
    hp.write_map(path, values, dtype=float, extra_header=list(cards.items()), overwrite=True)
    return path


@pytest.mark.parametrize("form", ["map", "coefficients"])
def test_a_tracer_that_is_marked_masked_is_not_masked_again(source, tmp_path, form):
    values = hp.alm2map(FIELD, 32)
    expected = source.read("galaxies", with_cards(tmp_path / "whole.fits", values))
    path = with_cards(tmp_path / "masked.fits", values * CAP, MASKED=True)
    if form == "coefficients":
        hp.write_alm(str(path), hp.map2alm(values * CAP, 48), overwrite=True)
        fits.setval(path, "MASKED", value=True, ext=1)
    assert relative_error(source.read("galaxies", path), expected) < 1e-3
    with pytest.raises(lenssim.InputError, match=r"marked MASKED.*tracers\.cib\.mask"):
        read_tracer(path, "tracers.cib", None, None, LMAX, LMAX, window=False)


@pytest.mark.parametrize(
    ("cards", "of_cmb", "names"),
    [({"COORDSYS": "G"}, None, "map.fits and tracers.galaxies.mask"), ({}, "G", "galaxies.mask and the CMB map")],
)
def test_a_tracer_shares_the_frame_of_its_mask_and_of_the_cmb(source, tmp_path, cards, of_cmb, names):
    with pytest.raises(lenssim.InputError, match=f"{names} are in different coordinate systems"):
        source.read("galaxies", with_cards(tmp_path / "map.fits", hp.alm2map(FIELD, 32), **cards), of_cmb)


@pytest.mark.slow
def test_a_store_keeps_the_frame_of_a_tracers_mask(tmp_path, client):
    settings = tracer(tmp_path) | {"tracers.galaxies.mask": with_cards(tmp_path / "mask.fits", CAP, COORDSYS="C")}
    for campaign in (survey(2), survey(2, settings)):  # the tracer is added to a finished store
        lenssim.run(campaign, tmp_path / "store", client, progress=False)
    assert stored_tracers(Fixed(fixed_part(xr.open_zarr(tmp_path / "store"))))["galaxies"].frame == "C"
