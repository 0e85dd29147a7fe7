# Each target sets up what it needs in .venv. Only Python 3.11 to 3.14 and make are required.
PYTHON ?= python3
BIN := .venv/bin
# Three at a time keep two cores busy, since some tests wait. A file stays on one worker, with its fixtures.
PARALLEL := --numprocesses 3 --dist loadfile --no-loadscope-reorder

# The tests start hundreds of processes, and each would compile every library's source again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test long benchmarks docs check lint lowest

demo: .venv/installed
	$(BIN)/lenssim run
	@echo 'To use these commands, run `. .venv/bin/activate`. docs/tutorials/first-campaign.md goes on from here.'

test: .venv/installed-dev
	$(BIN)/pytest $(PARALLEL) $(ARGS)

long: .venv/installed-dev
	$(BIN)/pytest --numprocesses 2 benchmarks/long_tests.py $(ARGS)

# Every benchmark at a tiny size, to see that it still runs. The long tests are only collected.
benchmarks: .venv/installed-dev
	$(BIN)/python benchmarks/tiny.py $(ARGS)
	$(BIN)/pytest --collect-only --quiet benchmarks/long_tests.py

# The manual, in docs/_build/index.html. It runs the tutorials; TUTORIALS=off leaves them unrun.
docs: .venv/installed-dev
	$(BIN)/python tools/generate_docs.py
	$(BIN)/sphinx-build --fail-on-warning docs docs/_build

check: lint
	$(BIN)/pytest $(PARALLEL) -m 'not slow' $(ARGS)

# The quick tests, with every dependency at the lowest version that pyproject.toml allows. Run it with Python 3.11.
LOWEST := .venv/lowest
lowest: | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --quiet --python $(LOWEST) --resolution lowest-direct --requirements pyproject.toml --all-extras
	$(BIN)/uv pip install --quiet --python $(LOWEST) --no-deps --editable .
	$(LOWEST)/bin/pytest $(PARALLEL) -m 'not slow' $(ARGS)

lint: .venv/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

# pip takes minutes to find a boto3 that suits both moto and s3fs, and uv seconds. pip serves where only it knows the mirror.
.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check uv
	$(BIN)/uv pip install --quiet --python $(BIN)/python --editable '.[dev]' \
		|| $(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/installed
