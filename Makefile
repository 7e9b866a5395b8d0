PYTHON ?= python3
BIN := .venv/bin
PIP_INSTALL := $(BIN)/pip install --quiet --disable-pip-version-check --no-compile --constraint constraints.txt --editable

# Installing compiles nothing, so without a cache every process would compile torch and transformers again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint check-install install

demo: .venv/core
	$(BIN)/python recipes/demo/run.py

test: install
	OMP_NUM_THREADS=1 $(BIN)/pytest -n auto --dist loadfile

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
	$(PIP_INSTALL) '.[dev,benchmarks,hunspell,images,mine,ocrd,pdf,peft,ray,review,sentencepiece,voikko,xlsx]'
	touch .venv/core $@
