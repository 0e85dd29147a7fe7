"""The manual builds, its examples run, and what it names exists."""

import doctest
import importlib
import inspect
import re
import runpy
import subprocess
import sys
from functools import reduce

import healpy as hp
import numpy as np
import pytest
from numpydoc.docscrape import NumpyDocString
from support import ROOT
from test_released import surface

import lenssim

PAGES = [ROOT / "README.md", *sorted(x for x in (ROOT / "docs").rglob("*.md") if "_build" not in x.parts)]
PUBLIC = {name: value for name in lenssim.__all__ if callable(value := getattr(lenssim, name))}
WITH_ARGUMENTS = [
    name for name, value in PUBLIC.items() if not (inspect.isclass(value) and issubclass(value, Exception))
]
FOLDERS = {path.name for path in (ROOT / "lenssim").iterdir() if (path / "__init__.py").exists()}
SETTINGS = {line.removeprefix("campaign.") for line in surface() if line.startswith("campaign.")}
FILE_ENDINGS = ("py", "toml", "zarr", "fits", "csv", "html", "txt", "json", "log", "dataset", "nc", "ipynb")


def exists(dotted):
    """Whether this is a setting, or something in the package."""
    dotted = re.sub(r"^variants\.\w+\.", "", dotted)
    dotted = re.sub(r"^(tracers|contaminants|channels|foregrounds|nulls)\.\w+", r"\1", dotted)
    parts = dotted.removeprefix("lenssim.").split(".")
    if dotted in SETTINGS or (parts[-1].isupper() and ".".join(parts[:-1]) in SETTINGS):
        return True
    for end in range(len(parts), -1, -1):
        try:
            return (
                reduce(getattr, parts[end:], importlib.import_module(".".join(["lenssim", *parts[:end]]))) is not None
            )
        except (ImportError, AttributeError):
            continue
    return False


def missing_names(page):
    """The dotted names and the project's files that a page names in backticks, and that do not exist."""
    quoted = " ".join(re.findall(r"`([^`\n]+)`", re.sub(r"```.*?```", "", page, flags=re.DOTALL)))
    roots = "|".join({"lenssim", *FOLDERS, *lenssim.Campaign.model_fields})
    dotted = re.findall(rf"(?<![\w./])(?:{roots})(?:\.[A-Za-z_]\w*)+", quoted)
    paths = re.findall(r"(?<![\w./])(?:tests|benchmarks|workflows|tools|cluster|docs)/[\w./-]*\w", quoted)
    return [name for name in dotted if not name.endswith(FILE_ENDINGS) and not exists(name)] + [
        path for path in paths if not (ROOT / path).exists() and "_build" not in path
    ]


def dead_links(path):
    """Links to a file that does not exist, or to a heading that a page lacks."""
    dead = []
    for target, _, anchor in (x.partition("#") for x in re.findall(r"\]\((?!https?:)([^)\s]+)\)", path.read_text())):
        file = path.parent / target if target else path
        headings = re.findall(r"^#+ (.*)", file.read_text(), re.MULTILINE) if anchor and file.exists() else []
        slugs = [re.sub(r"[^\w\- ]", "", heading.lower()).replace(" ", "-") for heading in headings]
        if not file.exists() or (anchor and anchor not in slugs):
            dead.append(f"{target}#{anchor}")
    return dead


@pytest.mark.parametrize("page", PAGES, ids=lambda path: path.name)
def test_a_page_names_and_links_only_what_exists(page):
    assert missing_names(page.read_text()) + dead_links(page) == []


def test_a_wrong_name_or_link_is_found(tmp_path):
    wrong = ["lenssim.validat", "theory.weights.PAIRS", "experiment.maks", "benchmarks/none.py"]
    assert missing_names(" ".join(f"`{name}`" for name in [*wrong, "lenssim.run", "sky.lmax"])) == wrong
    (page := tmp_path / "page.md").write_text("# Here\n[a](#here) [b](#there) [c](other.md)")
    assert dead_links(page) == ["#there", "other.md#"]


def test_the_generated_tables_are_up_to_date():
    filled = runpy.run_path(str(ROOT / "tools/generate_docs.py"))["filled"]
    assert [page.name for page in PAGES if filled(page.read_text()) != page.read_text()] == [], "run `make docs`"


def test_every_setting_and_every_public_name_is_in_the_reference():
    tables = "".join((ROOT / "docs" / page).read_text() for page in ("settings.md", "reference.md"))
    keys = {key.split(".")[1] for key in SETTINGS if key.count(".") == 1 and " = " not in key}
    assert [key for key in keys if f"| `{key}` |" not in tables] == []
    assert [name for name in PUBLIC if f":: lenssim.{name}" not in tables] == []


@pytest.mark.parametrize("name", WITH_ARGUMENTS)
def test_a_docstring_has_every_argument_and_an_example_that_runs(name, tmp_path, monkeypatch):
    sections = NumpyDocString(inspect.getdoc(PUBLIC[name]))
    listed = {
        x.strip(" *") for entry in sections["Parameters"] or sections["Attributes"] for x in entry.name.split(",")
    }
    is_model = name == "Campaign"
    assert listed == ({"settings"} if is_model else set(inspect.signature(PUBLIC[name]).parameters))
    monkeypatch.chdir(tmp_path)
    names = {"lenssim": lenssim, "hp": hp, "np": np}
    examples = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), names, name, None, None)
    failed, tried = doctest.DocTestRunner().run(examples)
    assert tried > failed == 0


@pytest.mark.slow
def test_the_site_builds_with_no_warning_and_its_tutorials_run(tmp_path):
    words = [sys.executable, "-m", "sphinx", "--fail-on-warning", "--quiet", ROOT / "docs", tmp_path / "html"]
    done = subprocess.run(words, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    assert "Verdict: pass" in re.sub("<.*?>", "", (tmp_path / "html/tutorials/first-campaign.html").read_text())
    assert len(list(tmp_path.glob("html/_downloads/*/*.ipynb"))) == 8
