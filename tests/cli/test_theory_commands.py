import numpy as np
import pytest
import xarray as xr
from support import FIVE, command

import lenssim
from lenssim.report.paper import Paper


def test_noise_writes_a_table_a_store_and_a_plot(tmp_path):
    options = ["--lmax", 200, "--set", "experiment.noise_t=5", "--set", "reconstruction.lmin=20"]
    whole = command("noise", *options, "--out", "phi.csv", "--out", "phi.png", cwd=tmp_path).stdout
    quarter = command("noise", *options, "--fsky", 0.25, "--quantity", "convergence", "--out", "k.zarr", cwd=tmp_path)
    table, kappa = np.genfromtxt(tmp_path / "phi.csv", delimiter=",", names=True), xr.open_zarr(tmp_path / "k.zarr")
    assert table.dtype.names[:12] == ("L", *(f"A_{x}" for x in FIVE), *(f"N_{x}" for x in (*FIVE, "MV")))
    white = np.radians(5 / 60) ** 2 * np.exp(np.arange(201) * np.arange(1, 202) * np.radians(4 / 60) ** 2 / np.log(256))
    gradient, lensed = (lenssim.read_spectra("okamoto-hu", kind=kind) for kind in ("gradient", "lensed"))
    total = lensed + lenssim.Spectra(tt=white, ee=2 * white, bb=2 * white)
    expected = lenssim.reconstruction_noise(gradient.replace(bb=None), total, lmin=20, lmax=200).noise[5, 5, 2:]
    np.testing.assert_allclose(table["N_MV"], expected, rtol=1e-8)
    assert kappa.noise[5, 5, 10] / expected.sel(L=10) == pytest.approx(3025)
    assert not kappa.noise.isnull().any()
    assert (tmp_path / "phi.png").read_bytes().startswith(b"\x89PNG")
    assert "potential" in whole
    assert all(f"{table[name][98]:.3e}" in whole for name in ("A_TE", "N_TE", "N_MV"))
    assert "convergence" in quarter.stdout
    signal = table["C_phiphi"]
    ratio = np.sqrt(np.sum((table["L"] + 0.5) * (signal / (signal + table["N_MV"])) ** 2))
    assert [float(text.split()[-1]) for text in (whole, quarter.stdout)] == pytest.approx([ratio, ratio / 2], abs=0.05)


@pytest.mark.slow
def test_the_papers_figures_and_claims(tmp_path, monkeypatch, capsys):
    """Against values from independent code, in units of [L(L+1)]² / 2π × 1e-8."""
    from lenssim.cli.judging import paper

    results, ell = Paper.computed(), np.array([10, 100, 400, 1000])
    expected = {
        "TT": [3.09, 3.36, 5.57, 6.66],
        "TE": [1.76, 2.28, 24.1, 44.9],
        "EE": [1.27, 1.61, 8.17, 14.2],
        "TB": [7.16, 7.09, 8.47, 16.8],
        "EB": [0.750, 0.743, 0.849, 1.69],
        "MV": [0.359, 0.396, 0.682, 1.24],
    }
    for name, values in expected.items():
        noise = results.separable.noise.sel(estimator=name, other=name, L=ell)
        np.testing.assert_allclose(noise * (ell * (ell + 1.0)) ** 2 / (2e-8 * np.pi), values, rtol=0.01)
    np.testing.assert_allclose(100 * results.te_excess.sel(L=ell), [0.19, 0.19, 0.26, 0.35], atol=0.01)
    np.testing.assert_allclose(100 * results.flat_excess("TT").sel(L=ell), [9.2, 1.0, 0.3, 0.2], atol=0.1)
    monkeypatch.setattr(Paper, "computed", lambda: results)  # half a minute
    paper(tmp_path)
    assert len(list(tmp_path.glob("figure-*.pdf"))) == 3
    printed = capsys.readouterr().out
    assert printed.count("only just holds") == 2
    assert "does not hold" not in printed
