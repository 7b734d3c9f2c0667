# Each target sets up its own environment in .venv.
PYTHON ?= python3
BIN := .venv/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile
# Python compiles what is used, once. Without its cache each import of TensorFlow is twice as slow.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint

demo: .venv/base
	$(BIN)/dvn demo

test: .venv/dev
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

lint: .venv/dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv .venv

.venv/base: setup.py | $(BIN)/pip
	$(PIP) --editable .
	touch $@

.venv/dev: setup.py | $(BIN)/pip
	$(PIP) --editable ".[dev]"
	touch $@ .venv/base
