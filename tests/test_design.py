"""The shape of the code, and the recipes of docs/development.md."""

import ast
import dataclasses
import graphlib
import re
from collections import Counter

import grimp
import numpy as np
import pytest
import xarray as xr
from support import ROOT, campaign, compute

import lenssim
from lenssim.campaign.plan import Plan
from lenssim.campaign.sections import Experiment
from lenssim.campaign.settings import ADD_ONS
from lenssim.simulation.measurements import MEASUREMENTS, Measurement, Observed
from lenssim.sphere.alm import pair_spectra
from lenssim.theory.couplings import CATALOGUE, Pairing
from lenssim.theory.spectra import E, T


def test_no_file_imports_itself_by_way_of_others():
    graph = grimp.build_graph("lenssim", cache_dir=None)
    graphlib.TopologicalSorter({x: graph.find_modules_directly_imported_by(x) for x in graph.modules}).prepare()


def files_matching(pattern):
    return [path.name for path in (ROOT / "lenssim").rglob("*.py") if re.search(pattern, path.read_text())]


def test_few_files_ask_for_a_teams_files():
    assert 0 < len(asking := files_matching(r"source\.files\b|campaign\.simulations\b(?! import)")) <= 7, asking


def truth_values(plan):
    """Whether each attribute or property of a plan, or of one of its parts, is true, by its name."""
    parts = [plan, *filter(dataclasses.is_dataclass, vars(plan).values())]
    return {name: bool(getattr(part, name)) for part in parts for name in dir(part) if not name.startswith("_")}


def test_few_files_ask_which_filter_was_chosen_under_any_name():
    """Another name for the filter is any attribute that follows it, or its opposite, through all these campaigns."""
    surveys = [{}, {"mask": {"latitude": 20}}, {"holes": "holes.fits"}, {"depth": "depth.fits"}]
    plans = [
        Plan(campaign(2, 16, experiment=survey).with_settings({"reconstruction.filter": kind}))
        for survey in surveys
        for kind in ("diagonal", "optimal")
    ]
    values = [truth_values(plan) for plan in plans]
    names = [name for name in values[0] if len({each[name] == each["optimal"] for each in values}) == 1]
    assert names == ["optimal"]
    asking = files_matching(r"(?<!simulation)\.optimal\b|\.filter [=!]= ")
    assert 0 < len(asking) <= 10, asking


# A pattern for each add-on, and the files in which its words mean something else.
ADD_ON_WORDS = {
    "tracers": (r"(?<!add_)tracer", ()),  # sacc has a method add_tracer
    "contaminants": (r'[.\["]contaminants|\bbudget\b', ()),
    "delensing": (
        r'template|(?<!theory)[.\["]delensing',  # theory/delensing.py is of the iterated noise
        (
            "validation/patterns.py",
            "validation/pipeline.py",
            "validation/tallies.py",
            "report/residual.py",  # of fits
            "report/page.py",
            "clusters/batch.py",
        ),  # of pages and of job scripts
    ),
}


@pytest.mark.parametrize("add_on", ADD_ONS)
def test_few_files_outside_the_add_ons_name_one(add_on):
    words, other_meanings = ADD_ON_WORDS[add_on]
    core = [path for path in (ROOT / "lenssim").rglob("*.py") if "add_ons" not in path.parent.parts]
    naming = [path for path in core if re.search(words, path.read_text(), re.IGNORECASE)]
    naming = [path for path in naming if f"{path.parent.name}/{path.name}" not in other_meanings]
    assert 0 < len(naming) <= 8, naming


def definitions():
    for path in (ROOT / "lenssim").rglob("*.py"):
        yield from (x for x in ast.walk(ast.parse(path.read_text())) if isinstance(x, ast.ClassDef | ast.FunctionDef))


def test_no_two_classes_have_one_name():
    counts = Counter(each.name.lstrip("_") for each in definitions() if isinstance(each, ast.ClassDef))
    assert not [name for name, count in counts.items() if count > 1]


def test_no_docstring_leans_on_its_neighbour():
    assert not [x.name for x in definitions() if re.match(r"(That|Those|The same)\b", ast.get_docstring(x) or "")]


def test_adding_a_measurement_changes_no_other(monkeypatch):
    settings = campaign(2, 16, biases={"pairs": True})
    before = compute(settings)
    tb = Measurement(Observed, ("ell",), "TB of the observed sky", lambda s: pair_spectra(s.sky[0], s.sky[2]))
    monkeypatch.setitem(MEASUREMENTS, "cl_tb", tb)
    after = compute(settings)
    xr.testing.assert_identical(after.drop_vars("cl_tb"), before)
    assert after["cl_tb"].dims == ("realization", "ell")
    assert (after["cl_tb"][:, 2:] ** 2 < after["cl_cmb"].sel(spectrum=["TT", "BB"]).prod("spectrum")[:, 2:]).all()


def test_adding_an_estimator_changes_no_other(monkeypatch):
    """Half of TE: T times the gradient of the T that E predicts."""
    settings = campaign(24, 64, sky={"paired": True}, reconstruction={"estimators": ["TE", "MV", "GMV"]})
    before = compute(settings)
    monkeypatch.setitem(CATALOGUE, "ET", (Pairing(T, T, E, "te"),))
    after = compute(settings.with_settings({"reconstruction.estimators": ["TE", "MV", "GMV", "ET"]}))
    others = after.sel(estimator=before["estimator"], other=before["other"])
    for name in ("normalization", "noise", "cl_cross", "cl_control"):
        np.testing.assert_allclose(others[name], before[name], rtol=1e-4)
    assert lenssim.validate(after, tolerance=0.2).estimators["ET"] == "pass"


def test_a_setting_without_a_stage_fails_at_import():
    with pytest.raises(TypeError, match=r"Wider\.gain states no stage"):

        class Wider(Experiment):
            gain: float = 0.0
