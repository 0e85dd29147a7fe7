"""Another pipeline's debiased spectra, from tables that are made here without lenssim."""

import itertools

import healpy as hp
import numpy as np
import pytest
from support import campaign, compute, random_alm

import lenssim

LMAX, COUNT, EDGES = 64, 12, (2, 16, 40, 65)
PP, ELL = lenssim.read_spectra("okamoto-hu").pp, np.arange(LMAX + 1.0)
MASK = {"latitude": 20, "apodization": 20}


def in_bands(kappa):
    return [(a, b - 1, np.average(kappa[a:b], weights=2 * ELL[a:b] + 1)) for a, b in itertools.pairwise(EDGES)]


def at_each_l(kappa, factor):
    return np.column_stack([ELL, kappa * factor])


W = (ELL * (ELL + 1)).clip(1)
FORMS = {
    "bands": ("L_min L_max C_kk", in_bands, {}),
    "shared edges": ("lmin lmax C", lambda kappa: [(a, min(b + 1, LMAX), x) for a, b, x in in_bands(kappa)], {}),
    "each L": ("", lambda kappa: np.column_stack([ELL, kappa]), {}),
    "headed potential": ("L C_L^phiphi", lambda kappa: at_each_l(kappa, 4 / W**2), {}),
    "headed deflection": ("L C_dd", lambda kappa: at_each_l(kappa, 4 / W), {}),
    "Planck's": ("L_min L_max PP", lambda kappa: in_bands(kappa * 2 / np.pi), {}),
    "Planck's, written out": ("L [L(L+1)]^2C_L^phiphi/2pi", lambda kappa: at_each_l(kappa, 2 / np.pi), {}),
    "Planck's, by its setting": ("L C", lambda kappa: at_each_l(kappa, 2 / np.pi), {"quantity": "planck"}),
    "potential": (
        "L error C_pp",
        lambda kappa: np.column_stack([ELL, 0 * ELL, 4 * kappa / (ELL * (ELL + 1)).clip(1) ** 2]),
        {"quantity": "phi", "column": "C_pp"},
    ),
}


@pytest.fixture
def judged(tmp_path):
    """Its estimates and its spectra are those of each sky's own φ, with a little noise."""

    def of(form="bands", factor=1.0, masked=False, mean_field=0, spoil=lambda folder: None):
        header, rows, options = FORMS[form]
        experiment = {"mask": MASK} if masked else {}
        settings = campaign(COUNT, LMAX, experiment=experiment, biases={"mean_field": mean_field})
        settings = settings.with_settings({"sky.lensing": "exact", "sky.lmax": 128, "biases.pairs": False})
        response = lenssim.simulate(settings)["response_expected"].sel(estimator="EB").values
        for n in range(COUNT + mean_field):
            rng = np.random.default_rng(n)
            phi = random_alm(rng, LMAX, PP)
            hp.write_alm(str(tmp_path / f"phi_{n}.fits"), phi, overwrite=True)
            estimate = hp.almxfl(phi + 0.05 * random_alm(rng, LMAX, PP), response)
            hp.write_alm(str(tmp_path / f"eb_{n}.fits"), estimate, overwrite=True)
            kappa = factor * hp.alm2cl(phi) * (ELL * (ELL + 1) / 2) ** 2 * rng.normal(1, 0.02, LMAX + 1)
            np.savetxt(tmp_path / f"cl_{n}.txt", rows(kappa), header=header)
        spoil(tmp_path)
        files = {"potential": tmp_path / "phi_{n}.fits", "estimates": {"EB": tmp_path / "eb_{n}.fits"}}
        files["power"] = {"EB": {"file": tmp_path / "cl_{n}.txt", **options}}
        return compute(settings.with_settings({"simulations": files}))

    return of


@pytest.mark.parametrize("form", FORMS)
def test_right_spectra_pass_and_those_one_per_cent_high_fail(judged, form):
    result = lenssim.validate(dataset := judged(form))
    assert result.verdict == "pass", result.summary
    result = lenssim.validate(dataset.assign(cl_power=1.01 * dataset["cl_power"]))
    assert ({check.kind for check in result.failures}, result.estimators) == ({"debiased power"}, {"EB": "fail"})


def test_spectra_of_another_quantity_are_named(judged):
    dataset = judged("each L")
    for quantity, factor in (("phi", 4 / W**2), ("deflection", 4 / W), ("planck", 2 / np.pi)):
        (diagnosis,) = lenssim.validate(dataset.assign(cl_power=dataset["cl_power"] * factor)).diagnoses
        assert diagnosis.endswith(f'set simulations.power.EB.quantity = "{quantity}".')


def test_one_fiducial_table_for_all_skies_fails(judged):
    dataset = judged("each L")
    fiducial = PP[: LMAX + 1] * (ELL * (ELL + 1) / 2) ** 2
    result = lenssim.validate(dataset.assign(cl_power=0 * dataset["cl_power"] + fiducial))
    assert {check.kind for check in result.failures} == {"band powers with ours"}
    assert "one fiducial table for all" in result.summary


@pytest.mark.slow
def test_a_missing_n1_is_named(judged):
    dataset = judged("each L")
    n1 = lenssim.forecast(campaign(lmax=LMAX), n1=True)["n1"].sel(estimator="EB").values
    faulty = dataset.assign(cl_power=dataset["cl_power"] + n1 * (ELL * (ELL + 1) / 2) ** 2)
    assert lenssim.validate(faulty).summary.endswith("Likely cause: N1 that is not subtracted.")


@pytest.mark.slow
def test_a_mean_field_that_is_left_in_is_named(judged):
    dataset = judged("each L", masked=True, mean_field=4)
    offset = random_alm(np.random.default_rng(100), LMAX, PP[: LMAX + 1] * 8 / (ELL + 8))
    dataset["mean_field"] = dataset["mean_field"].copy(data=np.broadcast_to(offset, dataset["mean_field"].shape))
    assert not lenssim.validate(dataset).failures
    left_in = hp.alm2cl(offset) * (ELL * (ELL + 1) / 2) ** 2 / float((dataset.mask**4).mean())
    summary = lenssim.validate(dataset.assign(cl_power=dataset["cl_power"] + left_in)).summary
    assert summary.endswith("Likely cause: a mean field that is left in."), summary


@pytest.mark.slow
def test_a_missing_mask_factor_is_named(judged):
    dataset = judged(masked=True)
    assert "pipeline_power" in lenssim.figures(dataset)
    summary = lenssim.validate(dataset.assign(cl_power=dataset["cl_power"] * float((dataset.mask**4).mean()))).summary
    assert "Likely cause: a missing mask factor" in summary


@pytest.mark.parametrize(
    ("number", "text", "message"),
    [
        (0, "# L C\n10 1e-7\n30 1e-7\n", "a band's centre does not tell its width"),
        (0, "# L_min L_max C error\n2 15 1e-7 1e-9\n", r"Choose one with simulations.power.EB.column"),
        (0, "2 15 1e-7\n16 39 1e-7\n", "Head them L, or L_min and L_max"),
        (0, "# L_min L_max C\n2 15 nan\n16 39 1e-7\n", "missing or NaN"),
        (0, "# L_min L_max C\n100 200 1e-7\n", "no band within L = 2 to 64"),
        (0, "# L_min L_max 1e7*C\n2 64 1\n", "holds a factor"),
        (5, "# L_min L_max C\n2 64 1e-7\n", "cl_5.txt has other bands"),
    ],
    ids=range(7),
)
def test_a_table_that_cannot_be_used_is_explained(judged, number, text, message):
    with pytest.raises(lenssim.InputError, match=message):
        judged(spoil=lambda folder: (folder / f"cl_{number}.txt").write_text(text))
