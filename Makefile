PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
PYTEST := $(BIN)/pytest -q -n auto --maxprocesses 4 --dist loadfile

.PHONY: demo lowest test test-slow test-all lint bench studies notebooks docs

demo: $(VENV)/.core
	$(BIN)/fbjax init demo --overwrite
	$(BIN)/fbjax run demo/analysis.toml --out demo/out --overwrite

# The demo, with the oldest version of each dependency that pyproject.toml allows.
lowest: LOWEST := $(VENV)/lowest
lowest: | $(BIN)/python
	$(BIN)/python -m pip install --quiet uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --python $(LOWEST) --resolution lowest-direct --editable ".[astropy,parquet,root]"
	$(LOWEST)/bin/fbjax init $(LOWEST)/demo
	$(LOWEST)/bin/fbjax run $(LOWEST)/demo/analysis.toml --strict
	$(LOWEST)/bin/fbjax report $(LOWEST)/demo/out --overwrite

test: $(VENV)/.test
	$(PYTEST) -m "not slow"

test-slow: $(VENV)/.test
	$(PYTEST) -m slow

test-all: $(VENV)/.test
	$(PYTEST)

lint: $(VENV)/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/.bench
	$(BIN)/python -m benchmarks speed

studies: $(VENV)/.bench
	$(BIN)/python -m benchmarks studies

notebooks: $(VENV)/.notebooks
	$(BIN)/jupyter nbconvert --to notebook --execute --inplace notebooks/*.ipynb

docs: $(VENV)/.docs
	$(BIN)/sphinx-build --quiet --fresh-env --fail-on-warning docs build/docs

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.core: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

$(VENV)/.test $(VENV)/.bench $(VENV)/.notebooks $(VENV)/.docs: $(VENV)/.%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[$*]"
	touch $@
