PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin

.PHONY: demo test test-all lint bench wheel

demo: $(VENV)/.base
	@mkdir -p build
	$(BIN)/python examples/addresses.py 2000 0 > build/train.txt
	$(BIN)/python examples/addresses.py 500 1 > build/test.txt
	@echo "Training on synthetic addresses."
	$(BIN)/fastcrf train build/train.txt -m build/addresses.model
	$(BIN)/fastcrf eval -m build/addresses.model build/test.txt
	printf '%s\n' 742 N Juniper Ave Apt 12 Boulder CO 80302 '' 18 Park Rd Park City UT \
		| $(BIN)/fastcrf tag -m build/addresses.model --marginals

PYTEST := $(BIN)/pytest -q -n 2

# Kernels check no bounds, so the tests run with the checks compiled in. Those on the public corpora
# run without them, as users do.
test: lint
	NUMBA_BOUNDSCHECK=1 NUMBA_OPT=1 $(PYTEST) --dist loadfile -m "not corpus and not exhaustive"
	$(PYTEST) -m "corpus and not exhaustive"

test-all: lint
	$(PYTEST) --dist loadfile

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m bench $(if $(DATA),--data $(DATA))

# With kernels for baseline x86-64, AVX2 and AVX-512.
wheel: | $(BIN)/python
	FASTCRF_PRECOMPILE=release $(BIN)/pip wheel --no-deps --wheel-dir dist .

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@
