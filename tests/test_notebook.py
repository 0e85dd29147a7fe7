"""The public objects in a notebook."""

from support import campaign, compute, realistic

import lenssim


def test_a_campaign_shows_its_changes_first_and_names_stay_text():
    html = campaign(12, experiment={"beam": "<img src=x>.txt"})._repr_html_()
    assert html.index("realizations") < html.index("experiment.beam.file") < html.index("seed")
    assert "&lt;img src=x&gt;.txt" in html
    assert "<img" not in html


def test_spectra_and_a_reconstructor_show_their_curves():
    response, total = realistic(32)
    assert f"{response.tt[100]:.3e}" in response._repr_html_()
    reconstructor = lenssim.Reconstructor(response, total, lmax=32, estimators=["GMV"], harden=["mask"])
    assert f"{reconstructor.theory.noise.values[0, 0, 10]:.3e}" in reconstructor._repr_html_()
    assert "hardened against the mask" in reconstructor._repr_html_()


def test_a_validation_shows_its_verdict_and_what_failed():
    dataset = compute(campaign())
    dataset.cl_control[:, 0, 0] *= 2
    html = lenssim.validate(dataset)._repr_html_()
    assert html.startswith("<p><b>fail: ")
    assert "noise TT, L = 2–32" in html
