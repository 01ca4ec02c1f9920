# Every target builds the virtual environment it needs, from Python 3.11 or later.
PYTHON ?= $(shell command -v python3.11 || command -v python3)
VENV ?= .venv
RUN := $(VENV)/bin/python -m

.PHONY: example test test-long lint warm-up bench bench-stochastic bench-large bench-hospitals bench-structured bench-scaling bench-patience bench-averages accuracy calibrate hard clean

example: $(VENV)/installed
	$(RUN) glmmvb example epilepsy

# Many tests start a process, which without bytecode would parse pandas and SciPy anew.
TESTING := PYTHONDONTWRITEBYTECODE= OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1

test: $(VENV)/installed-dev
	$(MAKE) --jobs 2 --no-print-directory lint warm-up
	$(TESTING) $(RUN) pytest -n 2 -m "not long" $(ARGS)

test-long: warm-up
	$(TESTING) $(RUN) pytest -n 2 -m long $(ARGS)

lint: $(VENV)/installed-dev
	$(RUN) ruff check .
	$(RUN) ruff format --check .
	$(RUN) mypy

warm-up: $(VENV)/installed-dev
	$(TESTING) $(RUN) tests.warm_up

# For instance: make bench ARGS="--workloads epilepsy logit_10k"
bench: $(VENV)/installed-dev
	$(RUN) benchmarks $(ARGS)

bench-stochastic: $(VENV)/installed-dev
	$(RUN) benchmarks.stochastic $(ARGS)

bench-large: $(VENV)/installed-dev
	$(RUN) benchmarks.large $(ARGS)

bench-hospitals: $(VENV)/installed
	$(RUN) benchmarks.hospitals

bench-structured: $(VENV)/installed
	$(RUN) benchmarks.structured

bench-scaling: $(VENV)/installed-dev
	$(RUN) benchmarks.scaling $(ARGS)

bench-patience: $(VENV)/installed
	$(RUN) benchmarks.patience

bench-averages: $(VENV)/installed
	$(RUN) benchmarks.averages

accuracy: $(VENV)/installed
	$(RUN) benchmarks.accuracy
	$(RUN) benchmarks.leave_out
	$(RUN) benchmarks.coverage
	$(RUN) benchmarks.risk_difference

# For instance, to replay one model: make hard ARGS="--only 17"
hard: $(VENV)/installed
	$(RUN) benchmarks.hard $(ARGS)

calibrate: $(VENV)/installed-dev
	$(RUN) benchmarks.calibrate $(ARGS)

clean:
	rm -rf .venv .venv-peers .venv-r build dist glmmvb.egg-info

$(VENV)/pyvenv.cfg:
	$(PYTHON) -m venv $(VENV)

# The installs are editable because data/ becomes glmmvb.data only through an install.
$(VENV)/installed: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) pip install --quiet --disable-pip-version-check --editable .
	touch $@

$(VENV)/installed-dev: pyproject.toml | $(VENV)/pyvenv.cfg
	$(RUN) pip install --quiet --disable-pip-version-check --no-compile --editable ".[dev]"
	touch $@ $(VENV)/installed
