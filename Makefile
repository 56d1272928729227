PYTHON ?= python3
VENV := .venv
BIN := $(VENV)/bin
DEMO := examples/gusty_pendulum.clbf
PACKAGES := grammar compiler backends checker control driver synthesis cli
# The editable install links file by file, so it is renewed when the list of files changes.
LISTING := $(shell find $(PACKAGES) -type f -not -path '*/__pycache__/*' | sort | cksum | cut -d' ' -f1)
LINKED := $(VENV)/linked-$(LISTING)
INSTALL := $(BIN)/python -m pip install --quiet --disable-pip-version-check
EDITABLE := --config-settings editable_mode=strict -e
# The tests start many processes, and each would otherwise compile its imports again.
unexport PYTHONDONTWRITEBYTECODE

.PHONY: demo test lint setup clean

demo: $(VENV)/runtime $(LINKED)
	mkdir -p build/demo
	$(BIN)/clbf verify $(DEMO) --certificate build/demo/pendulum.cert
	$(BIN)/clbf check $(DEMO) build/demo/pendulum.cert
	$(BIN)/clbf export $(DEMO) --language c -o build/demo/pendulum.c
	$(BIN)/clbf plot $(DEMO) --nominal worst -o build/demo/hostile.png

test: lint
	$(BIN)/python -m pytest -n 2

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/python -m mypy -p clbf
	$(BIN)/lint-imports

setup: $(VENV)/development $(LINKED)

$(BIN)/python:
	$(PYTHON) -m venv $(VENV)
	$(INSTALL) 'pip>=23.1' 'setuptools>=70.1'

$(VENV)/runtime: pyproject.toml | $(BIN)/python
	$(INSTALL) $(EDITABLE) .
	touch $@

$(VENV)/development: pyproject.toml | $(BIN)/python
	$(INSTALL) $(EDITABLE) '.[dev]'
	touch $@

$(LINKED): pyproject.toml | $(BIN)/python
	$(INSTALL) --no-deps --no-build-isolation $(EDITABLE) .
	rm -f $(VENV)/linked-*
	touch $@

clean:
	rm -rf $(VENV) build dist *.egg-info .mypy_cache .ruff_cache .pytest_cache
