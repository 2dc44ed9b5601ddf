# Each target sets up what it needs in $(VENV). Only Python 3.11+ and make are assumed.
PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# Tests run side by side, and benchmarks compare like with like.
ONE_THREAD := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 MKL_NUM_THREADS=1
# All but the shared code, and the peers' scripts, which their benchmarks start.
SCRIPTS := $(sort $(shell find benchmarks -name '*.py' ! -name '*_peer.py' ! -name '__init__.py' ! -name common.py))
BENCHMARKS := $(subst /,.,$(basename $(SCRIPTS)))
OLDEST ?= .venv-oldest
OLDEST_TESTS ?= tests/test_contract.py tests/compat tests/io tests/workflow

.PHONY: demo test lint docs benchmarks oldest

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

# One script's failure does not stop the rest. One that prints nothing has failed too.
benchmarks: $(VENV)/.has-dev
	@failed=; log=$$(mktemp); for script in $(BENCHMARKS); do \
	  echo "== $$script"; \
	  $(ONE_THREAD) PATH="$(abspath $(BIN)):$$PATH" $(BIN)/python -m $$script >$$log && test -s $$log || failed="$$failed $$script"; \
	  cat $$log; \
	done; rm $$log; \
	test -z "$$failed" || { echo "These gave no result:$$failed" >&2; exit 1; }

oldest: $(OLDEST)/.has-oldest
	$(ONE_THREAD) $(OLDEST)/bin/pytest $(OLDEST_TESTS)

# Each "name>=version" of pyproject.toml is held at that version.
$(OLDEST)/.has-oldest: pyproject.toml
	$(PYTHON) -m venv $(OLDEST)
	grep -oE '"[a-z0-9-]+(\[[a-z]+\])?>=[0-9.]+"' $< | sed -E 's/"|\[.*\]//g; s/>=/==/' >$(OLDEST)/bounds.txt
	$(OLDEST)/bin/python -m pip install --quiet --constraint $(OLDEST)/bounds.txt --editable ".[formats,test]"
	touch $@

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter core,$*),,[$*])"
	touch $@
