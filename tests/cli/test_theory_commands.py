import re

import numpy as np
import pytest
import xarray as xr
from support import FIVE, command

import lenssim


@pytest.mark.slow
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
def test_the_papers_figures_and_claims_at_low_multipoles(tmp_path, monkeypatch, capsys):
    """The identities hold at any size, and the map of the mass does not. benchmarks/long_tests.py has the paper's."""
    from lenssim.cli.judging import paper

    monkeypatch.setattr("lenssim.report.paper.LMAX", 550)
    monkeypatch.setattr("lenssim.report.paper.LMAX_PHI", 1000)
    paper(tmp_path)
    assert len(list(tmp_path.glob("figure-*.pdf"))) == 3
    printed = capsys.readouterr().out
    assert re.search(r"N = A for the optimal filters.* holds", printed)
    assert re.search(r"MV maps the mass.* does not hold", printed)
