PYTHON ?= python3
BIN := .venv/bin
IS_NEW_ENOUGH := import sys; assert sys.version_info >= (3, 11)

.PHONY: train test lint setup

train: setup
	@$(BIN)/python train.py

# Many tests start Python anew. Where it may not write bytecode, each would compile the package.
test: setup
	$(BIN)/python -m compileall -q mi_lightning
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(TESTS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

setup: .venv/.ready

.venv/.ready: requirements.txt pyproject.toml
	@$(BIN)/python -c '$(IS_NEW_ENOUGH); import pip' 2>/dev/null || { \
	    $(PYTHON) -c '$(IS_NEW_ENOUGH)' 2>/dev/null || { \
	        echo "$(PYTHON) is not Python 3.11 or later. Name one, as in: make PYTHON=python3.12" >&2; \
	        exit 1; }; \
	    $(PYTHON) -m venv --clear .venv; }
	$(BIN)/python -m pip install --quiet --constraint requirements.txt --editable '.[all,dev]'
	touch $@

include benchmarks/bench.mk
