"""What a user's function may ask for."""

import healpy as hp
import numpy as np
import pytest
from support import campaign, compute

import lenssim

SETTINGS = campaign(3, 24, first=5, experiment={"mask": {"latitude": 20.0}}, biases={"mean_field": 2})
OURS = lenssim.Reconstructor(*lenssim.assumed_spectra(SETTINGS), lmax=24, estimators=["EB"])


def from_maps(maps):
    return OURS(hp.map2alm(maps, lmax=24, iter=8))


@pytest.fixture(scope="module")
def plain():
    return compute(SETTINGS, reconstruct=lambda maps, mask=None: OURS(maps))  # one argument is the sky, by any name


@pytest.mark.parametrize(
    "function",
    [
        lambda alm, number: OURS(alm),
        lambda *, maps: from_maps(maps),
        lambda maps, mask: from_maps(maps * (mask >= 0)),
        lambda skies, numbers: OURS(skies),
        lambda maps, numbers: {"EB": np.array([from_maps(each)["EB"] for each in maps])},
    ],
    ids=["number", "maps", "mask", "batch", "batch of maps"],
)
def test_each_form_gets_the_same_skies(plain, function):
    found = compute(SETTINGS, reconstruct=function)
    for name in ("cl_corrected", "cl_control", "cl_n0"):
        np.testing.assert_allclose(found[name], plain[name], rtol=1e-3, atol=1e-4 * float(abs(plain[name]).mean()))


def test_the_number_and_the_mask_are_the_campaigns():
    def function(skies, numbers, mask):
        assert np.mean(mask == 0) == pytest.approx(np.sin(np.radians(20)), abs=0.03)
        return {"EB": np.outer(numbers, np.ones(skies.shape[-1], complex))}

    dataset = compute(SETTINGS, reconstruct=function)
    for name in ("cl_lensed", "cl_control"):
        np.testing.assert_allclose(dataset[name][:, 0, 0, 9], [25, 36, 49])
    np.testing.assert_array_equal(dataset["mean_field"][:, 0, 9], [8, 9])


@pytest.mark.parametrize(
    ("function", "message"),
    [(lambda sky, beam: {}, "needs 'beam'. It may ask for"), (lambda *, skies: OURS(skies[0]), "asks for a batch")],
)
def test_a_wrong_form_is_explained(function, message):
    with pytest.raises(lenssim.InputError, match=message):
        lenssim.simulate(SETTINGS, reconstruct=function)


def test_a_function_may_ask_for_its_variant_and_the_mask_of_polarization():
    def function(sky, variant, mask_p):
        masked = np.mean(mask_p == 0)
        assert masked == pytest.approx(np.sin(np.radians({"baseline": 20, "wide": 40}[variant])), abs=0.04)
        return {"EB": OURS(sky)["EB"] * (2 if variant == "wide" else 1)}

    settings = SETTINGS.with_settings({"variants.wide.experiment.mask_p.latitude": 40.0, "biases.pairs": False})
    dataset = lenssim.simulate(settings, reconstruct=function)
    wide = dataset.encoding["variants"]["wide"].compute(scheduler="synchronous")
    np.testing.assert_allclose(wide["cl_with_reference"], 2 * wide["cl_reference"], rtol=0.01, atol=1e-14)
