PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt --editable
EXTRAS := endpoint,hunspell,images,mine,ocrd,pdf,peft,ray,review,sentencepiece,voikko,xlsx
PYTEST_OPTIONS := -n auto --dist loadfile
OLDEST := .venv/oldest
DEVICE := gpu

# Installing compiles nothing, so without a cache every process would compile torch and transformers again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test test-quick test-gpu test-oldest lint check-install install

demo: .venv/core
	$(BIN)/python recipes/demo/run.py

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_OPTIONS)

test-quick: install
	OMP_NUM_THREADS=1 $(BIN)/pytest $(PYTEST_OPTIONS) -m 'not slow' --durations 5

test-gpu: install
	OCRPOST_TEST_DEVICE=$(DEVICE) HF_HUB_OFFLINE=1 $(BIN)/pytest tests/gpu --durations 5

# pip cannot choose the oldest versions that the ranges allow. The tools for testing have no ranges, so they come second.
test-oldest:
	$(PYTHON) -m venv --clear $(OLDEST)
	$(OLDEST)/bin/pip install --quiet --disable-pip-version-check uv
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST) --resolution lowest-direct --only-binary :all: --requirements pyproject.toml --extra $(EXTRAS)
	$(OLDEST)/bin/uv pip install --quiet --python $(OLDEST) --editable '.[dev,benchmarks]'
	OMP_NUM_THREADS=1 $(OLDEST)/bin/pytest $(PYTEST_OPTIONS)

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

check-install:
	PYTHON=$(PYTHON) .ci/check-install

install: .venv/installed

.venv/core: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP_INSTALL) .
	touch $@

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(PIP_INSTALL) '.[dev,benchmarks,$(EXTRAS)]'
	touch .venv/core $@
