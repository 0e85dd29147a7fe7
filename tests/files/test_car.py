"""Maps in the CAR projection against their HEALPix twins."""

import healpy as hp
import numpy as np
import pytest
from astropy.io import fits
from made_files import ARCMIN, LMAX, healpix, inputs, no_warning, observed_sky, saved, survey
from support import compute, relative_error
from user_maps import reconstruct_with_store

import lenssim
from lenssim.analysis.user_map import reconstruct_map
from lenssim.campaign.fixed import make_fixed
from lenssim.campaign.plan import Plan
from lenssim.files.sky import MapOptions, load_sky
from lenssim.simulation.chain import build_chain
from lenssim.simulation.sky_files import read_for_campaign
from lenssim.simulation.stages import Recorded

enmap, curvedsky = (pytest.importorskip(f"pixell.{name}") for name in ("enmap", "curvedsky"))

ALM = observed_sky(1)
BAND = enmap.band_geometry(np.radians([-63, 23]), res=30 * ARCMIN, variant="fejer1")
COLATITUDE, LONGITUDE = hp.pix2ang(128, np.arange(12 * 128**2))


def taper(latitude):
    return np.sin(np.pi / 2 * np.clip((40 - abs(np.degrees(latitude) + 20)) / 15, 0, 1)) ** 2


def level(latitude, longitude):
    return 4 + np.cos(latitude) * np.sin(longitude)


def on_car(geometry):
    return curvedsky.alm2map(ALM, enmap.zeros((3, *geometry[0]), geometry[1]), nthread=1)


def written(path, image, **cards):
    enmap.write_map(str(path), image, extra=cards)
    return path


def twin(path):
    return saved(path, healpix(dict(zip("TQU", hp.alm2map(ALM, 128), strict=True)), NSIDE=128))


@pytest.mark.parametrize("variant", ["fejer1", "cc"])
def test_a_whole_sky(tmp_path, variant):
    image = on_car(enmap.fullsky_geometry(res=60 * ARCMIN, variant=variant)) * [[[1]], [[1]], [[-1]]]
    with no_warning():
        found, expected = (
            reconstruct_map(path, survey(), MapOptions()).estimates
            for path in (written(tmp_path / "car.fits", image, POLCCONV="IAU", BUNIT="uK"), twin(tmp_path / "hp.fits"))
        )
    assert max(relative_error(found[name], expected[name]) for name in expected) < 1e-4


@pytest.mark.slow
def test_a_band_with_its_mask_and_inverse_variance(tmp_path):
    position = enmap.posmap(*BAND)
    inverse_variance = enmap.pixsizemap(*BAND) / (level(*position) * ARCMIN) ** 2
    latitude = np.pi / 2 - COLATITUDE
    depth = level(latitude, LONGITUDE)
    forms = {
        written(tmp_path / "car.fits", on_car(BAND)): (
            written(tmp_path / "car_mask.fits", enmap.enmap(taper(position[0]), BAND[1])),
            written(tmp_path / "car_ivar.fits", inverse_variance, BUNIT="uK^-2"),
        ),
        twin(tmp_path / "hp.fits"): (
            saved(tmp_path / "mask.fits", healpix({"MASK": taper(latitude)}, NSIDE=128)),
            saved(tmp_path / "depth.fits", healpix({"NOISE": depth}, "uK arcmin", NSIDE=128)),
        ),
    }
    results = []
    for sky, (mask, noise) in forms.items():
        settings = {"experiment__mask": mask, "experiment__depth": noise, "sky__lensing": "exact"}
        footprint = inputs(**settings).footprint
        np.testing.assert_allclose(
            (footprint.level * footprint.pattern)[taper(latitude) > 0], depth[taper(latitude) > 0], rtol=1e-3
        )
        store = compute(survey(realizations=4, biases={"mean_field": 2, "pairs": False}, **settings))
        results.append(reconstruct_with_store(sky, store, MapOptions(), 0).estimates)
    assert max(relative_error(results[0][name], results[1][name]) for name in results[1]) < 0.01


def test_what_is_no_whole_car_sky_is_refused(tmp_path):
    path = written(tmp_path / "car.fits", on_car(BAND))
    with pytest.raises(lenssim.InputError, match=r"has no pixels on 3.* of the sky"):
        load_sky(path, LMAX, MapOptions())
    fits.setval(path, "CRVAL2", value=-20.0)
    with pytest.raises(lenssim.InputError, match="tilted"):
        load_sky(path, LMAX, MapOptions())
    fits.setval(path, "CTYPE1", value="RA---TAN")
    with pytest.raises(lenssim.InputError, match="RA---TAN"):
        load_sky(path, LMAX, MapOptions())


def test_the_cut_in_ky_is_pixells_on_the_rows_of_a_car_mask(tmp_path):
    """The band's k_y come in steps of 4.2, so 0 and 4.2 go. From pole to pole 0, 2 and 4 would."""
    weight, sky = enmap.enmap(taper(enmap.posmap(*BAND)[0]), BAND[1]), on_car(BAND)
    ly, lx = enmap.laxes(*BAND, broadcastable=True)
    by_pixell = enmap.ifft(enmap.fft(sky * weight) * (abs(ly) >= 5) * (abs(lx) >= 8)).real
    expected = curvedsky.map2alm(by_pixell, lmax=LMAX, nthread=1)
    errors = []
    for latitudes in ({}, {"latitudes": (-90, 90)}):
        cut = {"kx": 8, "ky": 5} | latitudes
        settings = survey(experiment__mask=written(tmp_path / "mask.fits", weight), experiment__fourier_cut=cut)
        fixed = make_fixed(Plan(settings.with_settings({"reconstruction.estimators": ["TT"]})))
        raw = read_for_campaign(written(tmp_path / "sky.fits", sky), MapOptions(), fixed, fixed.steps_of_files())
        observed = build_chain(fixed).filter(Recorded([[raw]])).observed[0]
        errors.append([relative_error(hp.almxfl(observed[x], fixed.beam), expected[x]) for x in range(2)])
    assert np.max(errors[0]) < 0.002 < 0.05 < np.min(errors[1])
