PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
TORCH := $(shell grep '^torch==' requirements.lock)
OLDEST ?= .venv-oldest

.PHONY: demo test test-slow test-gpu test-oldest lint docs benchmarks lock

demo: $(VENV)/installed
	$(BIN)/cifair fit loans --hide-sensitive --max-gap 0.1 --prove

test: $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadgroup -m "not slow"

test-slow: $(VENV)/installed
	OMP_NUM_THREADS=1 $(BIN)/pytest -n 2 --dist loadgroup -m slow

# It installs nothing, since a machine with a GPU has its own build of torch. It takes .venv's Python if there is one.
test-gpu:
	$(firstword $(wildcard $(BIN)/python) $(PYTHON)) -m pytest -o addopts= --noconftest -rs -m gpu tests/cifair_reg/test_devices.py

# Every dependency at its lower bound. Not part of CI: that torch is a download of some gigabytes.
test-oldest:
	$(PYTHON) -m venv $(OLDEST)
	sed -n 's/^    "\([a-z0-9-]*\)>=\([0-9.]*\).*/\1==\2/p' pyproject.toml > $(OLDEST)/bounds.txt
	$(OLDEST)/bin/pip install --quiet --constraint $(OLDEST)/bounds.txt --editable '.[dev]'
	OMP_NUM_THREADS=1 $(OLDEST)/bin/pytest -n 2 --dist loadgroup

lint: $(VENV)/installed
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

docs: $(VENV)/installed
	$(BIN)/mkdocs build --strict --quiet

benchmarks: $(VENV)/installed
	$(BIN)/pip install --quiet --constraint requirements.lock --no-build-isolation --editable '.[peers]'
	OMP_NUM_THREADS=1 $(BIN)/python -m benchmarks.headline

# torch goes first, so that the build your package index offers for this version is the one that others find.
$(VENV)/installed: requirements.lock pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(BIN)/pip install --quiet $(PIP_FLAGS) --constraint requirements.lock $(TORCH)
	$(BIN)/pip install --quiet $(PIP_FLAGS) --requirement requirements.lock
	$(BIN)/pip install --quiet --no-deps --no-build-isolation --editable .
	touch $@

# Pins what pyproject.toml resolves to today. torch's own GPU libraries vary by platform and are left to it.
lock:
	$(PYTHON) -m venv --clear $(VENV)
	$(BIN)/pip install --quiet $(TORCH)
	$(BIN)/pip install --quiet --editable '.[dev]'
	$(BIN)/pip freeze --exclude-editable | grep -vE '^(nvidia-|cuda-|triton)' | sed 's/+[a-z0-9]*$$//' > requirements.lock
