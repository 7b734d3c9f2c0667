# Each target sets up its own environment in VENV.
PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
PIP := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile
# Python compiles what is used, once. Without its cache each import of TensorFlow is twice as slow.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test micro quick oldest lint docs

demo: $(VENV)/base
	$(BIN)/dvn demo

test: $(VENV)/dev
	$(BIN)/pytest -q -n 2 --dist loadfile --no-loadscope-reorder

# TFLite Micro and Arm's Vela, in an environment of their own. The first has wheels only for Linux.
MICRO := .venv/micro
micro:
	$(PYTHON) -m venv $(MICRO)
	$(MICRO)/bin/pip install --quiet --disable-pip-version-check --no-compile tflite-micro ethos-u-vela

# The layers, the paper's losses, and the files of earlier releases.
quick: $(VENV)/dev
	$(BIN)/pytest -q -n 2 tests/spec tests/layers tests/stored tests/methods/test_reductions.py \
		tests/runtime/test_planner.py

# The core, on the oldest TensorFlow and Keras that setup.py allows. They need Python 3.11 or 3.12.
OLDEST ?= $(VENV)/oldest
oldest:
	$(PYTHON) -m venv $(OLDEST)
	$(OLDEST)/bin/pip install --quiet --editable . tensorflow==2.19.0 keras==3.10.0 \
		pytest hypothesis selenium
	$(OLDEST)/bin/pytest -q tests/methods/test_reductions.py tests/network/test_contracts.py \
		tests/training/test_devices.py tests/training/test_distribution.py::test_two_devices

# setup.py keeps MkDocs below 2, which is what these two notices are about.
docs: export NO_MKDOCS_2_WARNING = 1
docs: export DISABLE_MKDOCS_2_WARNING = true
docs: $(VENV)/dev
	$(BIN)/mkdocs build --strict --site-dir build/site

lint: $(VENV)/dev docs
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

$(BIN)/pip:
	$(PYTHON) -m venv $(VENV)

$(VENV)/base: setup.py | $(BIN)/pip
	$(PIP) --editable .
	touch $@

$(VENV)/dev: setup.py | $(BIN)/pip
	$(PIP) --editable ".[dev]"
	touch $@ $(VENV)/base
