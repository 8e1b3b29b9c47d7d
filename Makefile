PYTHON ?= python3
VENV ?= .venv
BIN = $(VENV)/bin
TESTS ?= not slow

.PHONY: demo test test-gpu lint docs bench accelerators

demo: $(VENV)/.has-base
	$(BIN)/jaxdpm demo --out out/demo

test: $(VENV)/.has-test
	$(BIN)/pytest -q -n auto --maxprocesses 8 --dist loadgroup --ignore tests/gpu -m "$(TESTS)" $(FILES)

# It installs nothing, since machines with cards often have no network. The processes share a card.
test-gpu:
	XLA_PYTHON_CLIENT_PREALLOCATE=false $(PYTHON) -m pytest -q -n auto --maxprocesses 8 tests/gpu

lint: $(VENV)/.has-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy jaxdpm

docs: $(VENV)/.has-docs
	NO_MKDOCS_2_WARNING=1 $(BIN)/mkdocs build

bench: $(VENV)/.has-bench
	$(BIN)/python -m bench.everyday
	$(BIN)/python -m bench.entries
	$(BIN)/python -m bench.programs
	$(BIN)/python -m bench.models
	$(BIN)/python -m bench.processes
	$(BIN)/python -m bench.speed
	$(BIN)/python -m bench.waiting

accelerators:
	bench/accelerators/run

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.has-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".$(if $(filter base,$*),,[$*])"
	touch $@
