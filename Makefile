PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
IS_LINUX = $(filter Linux,$(shell uname))

# Many images set this. Each process that a test starts would then compile SciPy's sources anew.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-all test-windows test-arm lint docs bench wheel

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
test: lint docs
	NUMBA_BOUNDSCHECK=1 NUMBA_OPT=1 $(PYTEST) --dist loadfile -m "not corpus and not exhaustive"
	$(PYTEST) -m "corpus and not exhaustive"

test-all: lint
	$(PYTEST) --dist loadfile

WINDOWS_PYTHON ?= $(shell .ci/emulated-python windows)
ARM_PYTHON ?= $(shell .ci/emulated-python arm)
needed = $(or $($(1)),$(error set $(1): see CONTRIBUTING.md))

# Python under Wine needs pipes for its input and output. Without .SHELLFLAGS, cat would hide a failure.
test-windows: SHELL := bash
test-windows: .SHELLFLAGS := -o pipefail -c
test-windows:
	: | $(call needed,WINDOWS_PYTHON) -m pytest -q -n 2 --dist loadfile -m "not exhaustive" 2>&1 | cat

# The wheel is built on the emulator's usual processor, and used on an older and a newer one.
test-arm:
	rm -rf build/arm
	FASTCRF_PRECOMPILE=release $(call needed,ARM_PYTHON) -c \
		"import setuptools.build_meta as build; build.build_wheel('build/arm')"
	$(PYTHON) -m zipfile -e build/arm/*.whl build/arm/site
	for cpu in cortex-a53 max; do \
		QEMU_CPU=$$cpu PYTHONPATH=$(CURDIR)/build/arm/site $(ARM_PYTHON) tests/on_arm.py || exit; \
	done

docs: $(VENV)/.dev
	$(BIN)/mkdocs build

lint: $(VENV)/.dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

bench: $(VENV)/.dev
	$(BIN)/python -m bench $(if $(DATA),--data $(DATA))

# With kernels for every processor of this architecture. The wheel is built from the sdist.
wheel: | $(BIN)/python
	$(BIN)/pip install --quiet build twine $(if $(IS_LINUX),auditwheel)
	rm -rf dist
	FASTCRF_PRECOMPILE=release $(BIN)/python -m build
	$(BIN)/twine check --strict dist/*
	$(if $(IS_LINUX),$(BIN)/auditwheel show dist/*.whl)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)

$(VENV)/.base: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --editable .
	touch $@

$(VENV)/.dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --no-compile --editable ".[dev]"
	touch $@
