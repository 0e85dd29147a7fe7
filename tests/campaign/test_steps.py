"""A file is given the steps of the survey that it lacks, or is refused. A new step needs one file and one line."""

import shutil
import subprocess
import sys

import healpy as hp
import numpy as np
import pytest
from support import ROOT, campaign, compute, random_alm, random_sky, realistic

import lenssim
from lenssim.store.variants import analyses, with_variants

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::lenssim.LenssimWarning")]

LMAX, BAND, NSIDE, SKIES = 8, 12, 8, 4
UNLENSED, TOTAL = realistic(BAND)
Z = hp.pix2vec(NSIDE, np.arange(12 * NSIDE**2))[2]
CUT = {"experiment.fourier_cut": {"m": 1}}


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    """With each sky as maps that are raw, and that say they are masked or filtered."""
    folder = tmp_path_factory.mktemp("steps")
    for name, values in {"mask": Z > -0.6, "north": Z > 0, "holes": np.arange(len(Z)) != 300}.items():
        hp.write_map(folder / f"{name}.fits", 1.0 * values, dtype=float)
    for number in range(SKIES):
        rng = np.random.default_rng(number)
        hp.write_alm(str(folder / f"phi_{number}.fits"), random_alm(rng, BAND, UNLENSED.pp))
        maps = hp.alm2map(random_sky(rng, BAND, TOTAL), NSIDE)
        for keyword, values in {"RAW": maps, "FILTERED": maps, "MASKED": maps * (Z > -0.6)}.items():
            hp.write_map(folder / f"{keyword}_{number}.fits", values, dtype=float, extra_header=[(keyword, True)])
    return folder


@pytest.fixture(autouse=True)
def in_folder(folder, monkeypatch):
    monkeypatch.chdir(folder)


def survey(files=None, **settings):
    base = campaign(SKIES, LMAX, sky={"lmax": BAND, "lensing": "exact"}, biases={"mean_field": 0})
    chosen = {"experiment.mask": "mask.fits", "reconstruction.estimators": ["TT"]}
    if files:
        chosen["simulations"] = {"sky": f"{files}_{{n}}.fits", "potential": "phi_{n}.fits", "observed": True}
    return base.with_settings(chosen | settings)


def computed(settings):
    lazy = analyses(lenssim.simulate(settings))
    return with_variants({name: each.compute(scheduler="synchronous") for name, each in lazy.items()})


def measured(dataset, keyword):
    return lenssim.measure(dataset, f"{keyword}_0.fits", bands=[2, LMAX], units="uK", progress=False)


@pytest.mark.parametrize("files", [None, "RAW"])
def test_a_marked_map_serves_only_the_variants_whose_steps_it_can_still_get(files):
    variants = {"north": {"experiment.mask": "north.fits"}, "holes": {"experiment.holes": "holes.fits"}}
    dataset = computed(survey(files, variants=variants, **CUT))
    masked, filtered = measured(dataset, "MASKED"), measured(dataset, "FILTERED")
    assert "has had the baseline's mask, and this analysis has another" in masked["why_not"].sel(test="north").item()
    assert "the filling of holes comes before that" in filtered["why_not"].sel(test="holes").item()
    assert filtered["variant"].values.tolist() == ["baseline", "north"]
    assert filtered.attrs["warnings"].startswith("The map and the simulations were filtered by different code")
    assert "different code" not in masked.attrs["warnings"]


def test_a_filtered_map_gets_a_variants_holes_if_the_baseline_has_no_later_step():
    dataset = computed(survey(variants={"holes": {"experiment.holes": "holes.fits"}}))
    raw, filtered = (measured(dataset, keyword)["band_power"].values for keyword in ("RAW", "FILTERED"))
    np.testing.assert_array_equal(filtered, raw)
    assert raw[0] != raw[1]


def test_a_raw_map_beside_filtered_files_is_warned_of_first():
    dataset = compute(survey("FILTERED", **CUT))
    assert measured(dataset, "RAW").attrs["warnings"].startswith("The map and the simulations were filtered by diff")
    assert "different code" not in measured(dataset, "FILTERED").attrs["warnings"]


@pytest.mark.parametrize(
    ("files", "change", "words"),
    [
        ("MASKED", {"experiment.mask": "north.fits"}, "baseline's mask, and this analysis has another"),
        ("FILTERED", {"experiment.fourier_cut": False}, "baseline's Fourier cut, and this analysis has none"),
    ],
)
def test_a_variant_cannot_change_a_step_that_the_files_have_had(files, change, words):
    with pytest.raises(lenssim.InputError, match=f"In variants.changed, .*{words}"):
        lenssim.simulate(survey(files, variants={"changed": change}, **CUT))


NEW_STEP = """
import numpy as np
from lenssim.sky.steps import Step
from lenssim.sphere.alm import alm_size

class Gain(Step):
    name = "gain"

    def added_to(self, earlier, stored):
        factor = np.full((3, alm_size(earlier.cut.lmax)), self.settings.get("gain", 1.0))
        return earlier.times(factor) if self.settings else earlier
"""
IMPORT = "from lenssim.sky.gain import Gain\n"
NEW_LINE = "    gain: Annotated[Real | None, Effect(Stage.SURVEY, Gain)] = None\n"
WITH_THE_STEP = """
import numpy as np, pytest, lenssim
from lenssim.campaign.plan import Plan
from lenssim.execution.cost import estimate_cost
from lenssim.store.identity import differences
from test_steps import analyses, compute, computed, measured, survey

plain, halved = survey(), survey(**{"experiment.gain": 0.5})
found = analyses(dataset := computed(survey(**{"experiment.gain": 0.5, "variants.plain.experiment.gain": False})))
for name in ("cl_cmb", "cl_cross", "response_expected"):
    np.testing.assert_allclose(found["baseline"][name][..., 2:], found["plain"][name][..., 2:] / 4, rtol=1e-3)
assert differences(found["plain"].attrs, dataset.attrs) == ["experiment.gain is null in the store, but 0.5 here"]

raw, filtered = measured(dataset, "RAW"), measured(dataset, "FILTERED")
np.testing.assert_allclose(raw["band_power"][0], raw["band_power"][1], rtol=1e-2)
assert "has had the baseline's gain" in filtered["why_not"].sel(test="plain").item()

of_raw, of_filtered = (compute(survey(x, **{"experiment.gain": 0.5}))["cl_cmb"] for x in ("RAW", "FILTERED"))
np.testing.assert_allclose(of_raw, of_filtered / 4, rtol=1e-5)
assert estimate_cost(Plan(halved)).files > estimate_cost(Plan(plain)).files  # it needs control skies
"""


def test_a_new_step_needs_one_file_and_one_line_with_its_import(tmp_path, monkeypatch):
    package = shutil.copytree(ROOT / "lenssim", tmp_path / "lenssim")
    (package / "sky/gain.py").write_text(NEW_STEP)
    sections, last = package / "campaign/sections.py", "\n\ndef survey_steps"
    sections.write_text(IMPORT + sections.read_text().replace(last, NEW_LINE + last))
    monkeypatch.setenv("PYTHONPATH", f"{tmp_path}:{ROOT / 'tests'}:{ROOT / 'tests/campaign'}")
    done = subprocess.run([sys.executable, "-c", WITH_THE_STEP], capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
