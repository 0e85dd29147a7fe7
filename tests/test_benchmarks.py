"""A benchmark's exit status. `make benchmarks` runs each real one at a tiny size."""

import subprocess
import sys

import pytest
from support import ROOT

pytestmark = pytest.mark.slow

BENCHMARKS = ROOT / "benchmarks"
SCRIPTS = {
    "sound": "from harness import row\nTINY = ['']\nrow('tiny figures are not judged', [2], at_most=1)",
    "second_part": "import sys\nTINY = ['a', 'b']\nif __name__ == '__main__' and sys.argv[1] == 'b':\n    1 / 0",
    "unlisted": "if __name__ == '__main__':\n    pass",
    "helper": "",
}


def python(*words):
    return subprocess.run([sys.executable, *words], cwd=BENCHMARKS, capture_output=True, text=True)


@pytest.mark.parametrize(("value", "status"), [(0.5, 0), (2, 1)])
def test_a_missed_target_gives_status_1_at_the_end(value, status):
    done = python("-c", f"from harness import row; row('a', [{value}], at_most=1); row('b', [2], at_least=1)")
    assert (done.returncode, "MISSED" in done.stdout) == (status, bool(status)), done.stderr
    assert done.stdout.endswith("target ≥ 1: met\n")


def test_a_tiny_run_names_the_benchmarks_that_break_or_list_no_size(tmp_path):
    for name, code in SCRIPTS.items():
        (tmp_path / f"{name}.py").write_text(code)
    done = python("tiny.py", *sorted(tmp_path.glob("*.py")))
    assert (done.returncode, done.stderr) == (1, "These no longer run: second_part.py, unlisted.py\n")
    assert "ZeroDivisionError" in done.stdout
