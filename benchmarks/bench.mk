# Benchmarks against braindecode, which gets an environment of its own.
# Options go in BENCH, as in: make bench BENCH="--networks eegnet --shapes 3x1000 --threads 1"
BENCH_VENV := .venv-bench
BENCH_PYTHON := PYTHONPATH=. $(BENCH_VENV)/bin/python

.PHONY: bench oracle

bench: $(BENCH_VENV)/.ready ## Time a training step against braindecode's
	@$(BENCH_PYTHON) benchmarks/step.py $(BENCH)

oracle: $(BENCH_VENV)/.ready ## Load braindecode's weights into our networks and compare outputs
	@$(BENCH_PYTHON) benchmarks/oracle.py

# braindecode imports torchaudio, whose compiled part it does not use and a CPU torch cannot load.
$(BENCH_VENV)/.ready:
	$(or $(PYTHON),python3) -m venv $(BENCH_VENV)
	$(BENCH_VENV)/bin/pip install --quiet torch==2.13.0
	$(BENCH_VENV)/bin/pip install --quiet torch==2.13.0 braindecode==1.8.1 pydantic pyyaml
	rm -f $(BENCH_VENV)/lib/*/site-packages/torchaudio/lib/*.so
	touch $@
