PYTHON ?= python3
BIN := .venv/bin
IS_NEW_ENOUGH := import sys; assert sys.version_info >= (3, 11)

SERVER_TESTS := tests/experiment/test_cluster.py tests/analysis/test_mlflow_ui.py

.PHONY: train test test-servers quick test-gpu lint docs setup braindecode

train: setup
	@$(BIN)/python train.py

# Many tests start Python anew. Where it may not write bytecode, each would compile the package.
test: setup
	$(BIN)/python -m compileall -q mi_lightning
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(SERVER_TESTS:%=--ignore=%) $(TESTS)

# These tests need Slurm, PostgreSQL or a browser, and mostly wait for them.
test-servers: setup
	MI_TEST_SLOW=1 OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile $(SERVER_TESTS)

quick: setup
	$(BIN)/python -m compileall -q mi_lightning
	OMP_NUM_THREADS=1 $(BIN)/python -m pytest --numprocesses 2 --dist loadfile --quick $(TESTS)

test-gpu: setup
	OMP_NUM_THREADS=1 $(BIN)/python tools/gpu_report.py

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache

docs: setup
	$(BIN)/mkdocs build --strict

# braindecode is not a dependency, but some tests use its classes if they find it. It imports
# torchaudio, whose compiled part it does not use and a CPU build of torch cannot load.
braindecode: setup
	$(BIN)/python -m pip install --quiet --constraint requirements.txt 'braindecode[hub]==1.8.1'
	$(BIN)/python -c 'import torchaudio' 2>/dev/null || rm -f .venv/lib/*/site-packages/torchaudio/lib/*.so

setup: .venv/.ready

# An existing .venv is replaced only if its Python is broken or too old. If it lacks pip, as one
# from uv does, pip is added to it.
.venv/.ready: requirements.txt pyproject.toml
	@$(BIN)/python -c '$(IS_NEW_ENOUGH)' 2>/dev/null || { \
	    $(PYTHON) -c '$(IS_NEW_ENOUGH)' 2>/dev/null || { \
	        echo "$(PYTHON) is not Python 3.11 or later. Name one, as in: make PYTHON=python3.12" >&2; \
	        exit 1; }; \
	    $(PYTHON) -m venv --clear .venv; }
	@$(BIN)/python -c 'import pip' 2>/dev/null || $(BIN)/python -m ensurepip >/dev/null || { \
	    echo ".venv has no pip, and ensurepip could not add it. Install pip there, or delete .venv." >&2; \
	    exit 1; }
	$(BIN)/python -m pip install --quiet --constraint requirements.txt --editable '.[all,dev]'
	touch $@

include benchmarks/bench.mk
