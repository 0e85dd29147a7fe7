import os
import pty
import subprocess
import sys
import sysconfig
import venv

import pytest
from support import LENSSIM, ROOT, command, sample, store_bytes

import lenssim


@pytest.mark.slow
def test_the_default_campaign_passes_as_the_readme_shows(tmp_path):
    done = command("run", cwd=tmp_path, new_interpreter=True)
    assert done.stdout.splitlines()[0].rstrip() in (ROOT / "README.md").read_text()
    assert done.stdout.endswith("Verdict: pass\n")
    assert "Dashboard: http://127.0.0.1:" in done.stderr
    assert "64/64 realizations" in done.stderr
    assert "\x1b" not in done.stdout + done.stderr
    assert lenssim.validate(tmp_path / "lenssim.zarr").verdict == "pass"


@pytest.mark.slow
def test_a_campaign_on_plancks_own_table_passes(tmp_path, client):
    on_client = ["--scheduler", client.scheduler.address]
    table = sample("FFP10_wdipole_lenspotentialCls.dat")
    chosen = [f"--set=spectra.unlensed={table}", "--set=reconstruction.estimators=EB", "--set=sky.paired=true"]
    done = command("run", *chosen, "--lmax=256", "--realizations=12", *on_client, cwd=tmp_path)
    assert done.stdout.endswith("Verdict: pass\n")
    assert f"{table.name}: columns l TT EE BB TE PP TP EP; D_l, µK²" in done.stderr


@pytest.mark.slow
def test_a_terminal_gets_a_bar(tmp_path, client):
    ours, theirs = pty.openpty()
    arguments = [*LENSSIM, "run", "--lmax", "16", "--realizations", "16", "--scheduler", client.scheduler.address]
    with subprocess.Popen(
        arguments, cwd=tmp_path, stdout=subprocess.DEVNULL, stderr=theirs, env=os.environ | {"TERM": "xterm"}
    ):
        shown = b""
        while b"Stored in" not in shown:
            shown += os.read(ours, 4096)
    os.close(ours), os.close(theirs)
    assert "━" in shown.decode()
    assert b"left" in shown


def test_help_imports_no_numerical_library():
    done = subprocess.run([sys.executable, "-X", "importtime", *LENSSIM[1:], "--help"], capture_output=True, text=True)
    imported = {line.split("|")[-1].strip() for line in done.stderr.splitlines()}
    assert "reconstruct" in done.stdout
    assert "typer" in imported
    assert not imported & {"numpy", "dask", "ducc0", "numba", "xarray", "pydantic"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["run", "absent.toml"], "absent.toml does not exist"),
        (["run", "--set", "reconstruction.lmx=3"], "Did you mean reconstruction.lmax"),
        (["run", "--set", "spectra.unlensed=notes/thesis.txt"], "holds no rows of numbers"),
        (["run", "--out", "notes"], "not a lenssim store: it holds thesis.txt"),
        (["run", "--out", "notes/thesis.txt"], "is a file"),
        (["run", "--lmax", 7000, "--workers", 5000], "of memory"),
        (["run", "--lmax", 9000, "--dry-run", "--workers", 0], "workers = 0"),
        (["validate", "notes"], "not a lenssim store"),
        (["noise", "--out", "notes/thesis.txt"], "no known ending"),
    ],
    ids=range(9),
)
def test_bad_input_gets_one_message_and_changes_nothing(tmp_path, arguments, message):
    (tmp_path / "notes").mkdir()
    (tmp_path / "notes" / "thesis.txt").write_text("Chapter one")
    before = store_bytes(tmp_path)
    done = command(*arguments, cwd=tmp_path, status=2)
    assert message in done.stderr
    assert (done.stdout, done.stderr.count("\n")) == ("", 1)
    assert (store_bytes(tmp_path), os.listdir(tmp_path)) == (before, ["notes"])  # noqa: PTH208


@pytest.mark.slow
def test_an_installed_wheel_works_from_an_empty_folder(tmp_path, monkeypatch):
    """The new environment borrows this one's libraries, but not its lenssim."""
    monkeypatch.delenv("PYTHONPATH", raising=False)
    pip = [sys.executable, "-m", "pip", "--quiet", "--disable-pip-version-check"]
    subprocess.run([*pip, "wheel", "--no-deps", "--no-build-isolation", "--wheel-dir", tmp_path, ROOT], check=True)
    venv.create(tmp_path / "env")
    python, wheel = tmp_path / "env/bin/python", next(tmp_path.glob("*.whl"))
    subprocess.run([*pip, "--python", python, "install", "--no-deps", "--no-index", wheel], check=True)
    (next(tmp_path.glob("env/lib/*/site-packages")) / "borrowed.pth").write_text(sysconfig.get_path("purelib"))
    (empty := tmp_path / "empty").mkdir()
    for arguments in (["run", "--lmax", "24", "--realizations", "4", "--workers", "1"], ["report", "lenssim.zarr"]):
        subprocess.run([tmp_path / "env/bin/lenssim", *arguments], cwd=empty, check=True)
    assert 'id="verdict"' in (empty / "report.html").read_text()
    where = subprocess.check_output([python, "-c", "import lenssim; print(lenssim.__file__)"], cwd=empty, text=True)
    assert where.startswith(str(tmp_path))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("script", "options", "expected"),
    [
        ("pytempura_norms.py", ["--lmax", "32", "--realizations", "8"], "pass: all"),
        ("first_order_or_exact.py", ["--lmax", "32", "--realizations", "4"], "exact-unlensed"),
    ],
)
def test_the_workflow_scripts_run_without_a_main_guard(tmp_path, script, options, expected):
    done = subprocess.run(
        [sys.executable, ROOT / "workflows" / script, *options], cwd=tmp_path, capture_output=True, text=True
    )
    assert expected in done.stdout, done.stderr
