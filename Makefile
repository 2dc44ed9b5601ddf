# Each target sets up what it needs in $(VENV). Only Python 3.11+ and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Tests run side by side, so each gets one thread.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1
# A peer's script runs in an environment of its own, started by its benchmark.
SCRIPTS := $(filter-out %_peer.py %/common.py,$(wildcard benchmarks/*.py benchmarks/*/*.py))
BENCHMARKS := $(subst /,.,$(basename $(SCRIPTS)))

.PHONY: demo test lint docs benchmarks

demo: $(VENV)/.has-core
	$(BIN)/mne-bcgica demo demo

test: $(VENV)/.has-test
	$(ONE_THREAD) $(BIN)/pytest -n auto --maxprocesses 4 --dist loadfile

lint: $(VENV)/.has-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/.has-docs
	$(BIN)/sphinx-build -W --keep-going -b html docs docs/_build/html

benchmarks: $(VENV)/.has-dev
	set -e; for script in $(BENCHMARKS); do $(BIN)/python -m $$script; done

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
