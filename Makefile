PYTHON ?= python3
BIN := .venv/bin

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
	test -x $(BIN)/python || $(PYTHON) -m venv .venv
	$(BIN)/python -m pip install --quiet --constraint requirements.txt --editable '.[all,dev]'
	touch $@

include benchmarks/bench.mk
