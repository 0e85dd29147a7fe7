import numpy as np
import pytest
import xarray as xr
from support import campaign

import lenssim
from lenssim.cli.app import app
from lenssim.files.prediction import read_prediction


def test_a_forecast_is_for_the_real_sky():
    real, exact = lenssim.forecast(campaign(lmax=100)), campaign(lmax=100, sky={"lensing": "exact"})
    expected = lenssim.reconstruction_noise(*lenssim.assumed_spectra(exact), lmax=100)
    np.testing.assert_allclose(real.noise, expected.noise, rtol=1e-12)
    assert not {"n1", "iterated_noise"} & set(real)


def test_iteration_helps_those_that_read_b_modes():
    theory = lenssim.forecast(campaign(lmax=300, experiment={"noise_t": 0.3}), iterative=True).sel(L=slice(2, None))
    gain = theory.iterated_noise / np.einsum("iiL->iL", theory.noise)
    np.testing.assert_allclose(gain.sel(estimator=["TT", "TE", "EE"]), 1, rtol=1e-8)
    assert (gain.sel(estimator=["TB", "EB", "MV"]) < 1).all()
    tt, eb, mv = (theory.residual_bb / theory.lensed_bb).sel(estimator=["TT", "EB", "MV"], ell=slice(2, None))
    assert ((mv > 0) & (mv < eb) & (eb < tt) & (tt < 1)).all()


@pytest.mark.slow
def test_the_command_shows_and_writes_n1_and_iteration(tmp_path, capsys):
    outputs = [f"--out={tmp_path}/noise.{ending}" for ending in ("csv", "zarr", "png")]
    options = ["--lmax=24", "--set=reconstruction.lmax_phi=30", "--quantity=deflection"]
    app(["noise", "--n1", "--iterative", *options, *outputs], standalone_mode=False)
    theory = lenssim.forecast(campaign(lmax=24, reconstruction={"lmax_phi": 30}), n1=True, iterative=True)
    table, stored = (
        np.genfromtxt(tmp_path / "noise.csv", delimiter=",", names=True),
        xr.open_zarr(tmp_path / "noise.zarr"),
    )
    mv, shown = theory.sel(estimator="MV", other="MV", L=10, ell=10), capsys.readouterr().out
    for column, value in {
        "N1bias": 110 * mv.n1,
        "N_iterated": 110 * mv.iterated_noise,
        "residual_BB": mv.residual_bb,
    }.items():
        assert table[f"{column}_MV"][8] == pytest.approx(float(value), rel=1e-9, abs=0)
    assert f"{110 * float(mv.n1):.3e}" in shown
    np.testing.assert_allclose(stored.n1.sel(L=10), 110 * theory.n1.sel(L=10))
    np.testing.assert_allclose(stored.residual_bb, theory.residual_bb)
    noise = read_prediction(tmp_path / "noise.csv", 30).noise[frozenset({"MV"})]
    assert noise[10] == pytest.approx(float(mv.noise), rel=1e-8, abs=0)


def test_what_cannot_be_forecast_is_refused():
    spectra = {kind: lenssim.read_spectra("planck-2018", kind=kind) for kind in ("unlensed", "lensed")}
    without = campaign(spectra={kind: x.replace(pp=None) for kind, x in spectra.items()})
    with pytest.raises(lenssim.InputError, match="PP column"):
        lenssim.forecast(without, n1=True)
    with pytest.raises(lenssim.InputError, match="exactly lensed"):
        lenssim.forecast(campaign(), iterative=True, as_simulated=True)
    spectra["lensed"] = spectra["lensed"].replace(bb=spectra["lensed"].bb / 1000)
    with pytest.raises(lenssim.InputError, match="does not settle"):
        lenssim.forecast(campaign(spectra=spectra, experiment={"noise_t": 0}), iterative=True)


def test_a_chosen_and_hardened_estimator_is_forecast_by_itself():
    whole, alone = (
        lenssim.forecast(
            campaign(lmax=12, reconstruction={"estimators": names, "harden": ["mask"], "lmax_phi": 3}),
            n1=True,
            iterative=True,
        )
        for names in (["TT", "EB", "MV", "GMV"], ["MV"])
    )
    for name in ("n1", "iterated_noise", "residual_bb"):
        np.testing.assert_allclose(alone[name][0], whole[name].sel(estimator="MV"), rtol=1e-8)
