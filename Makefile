# The first of these that is Python 3.11 or later; override with `make PYTHON=...`.
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo check quick-test test kernels test-lowest simulate lint docs bench install clean

demo: $(VENV)/installed
	$(BIN)/bidcast demo
	@echo
	$(BIN)/bidcast solve examples/round.json
	@echo
	$(BIN)/python examples/round_trip.py

# The linters beside the quick tests, in under a minute.
check: $(VENV)/installed-dev
	@$(MAKE) --no-print-directory --jobs 2 lint quick-test

# Tests of small cases, whose kernels are interpreted, so that none waits for the compiler.
# Only the files that have some are collected, which saves importing all the others.
quick-test: $(VENV)/installed-dev
	NUMBA_DISABLE_JIT=1 $(BIN)/python -m pytest --quiet -m quick \
		$$(grep -rl --include='test_*.py' mark.quick tests)

# Many tests mostly wait for a server, so even two cores keep four workers busy. Each worker takes a
# stretch of the suite, and so seldom repeats another's fixtures.
WORKERS ?= 4
IN_PARALLEL = --numprocesses $(WORKERS) --dist worksteal
test: kernels
	$(BIN)/python -m pytest $(IN_PARALLEL)

# Compiled beforehand, or every worker would compile the same kernels at the same time.
kernels: $(VENV)/installed-dev
	$(BIN)/bidcast compile

# The tests, with each dependency at its lower bound. Choose some with TESTS="tests/cli".
LOWEST = $(VENV)-lowest
test-lowest: | $(BIN)/python
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --python $(LOWEST) --resolution lowest-direct --editable '.[dev]'
	$(LOWEST)/bin/python -m pytest $(or $(TESTS),$(IN_PARALLEL))

# The simulator of tests/simulator, for so many SEEDS or SECONDS, or to REPLAY one seed.
simulate: $(VENV)/installed-dev
	PYTHONPATH=tests $(BIN)/python -m simulator $(if $(SEEDS),--seeds $(SEEDS)) \
		$(if $(SECONDS),--seconds $(SECONDS)) $(if $(FIRST),--first $(FIRST)) \
		$(if $(REPLAY),--replay $(REPLAY)) $(if $(UNDO),--undo $(UNDO))

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports

# The manual, in dist/manual/index.html. A broken link or anchor fails it.
docs: $(VENV)/installed-dev
	$(BIN)/sphinx-build -q -E -W --keep-going docs dist/manual

# Choose some with `make bench BENCH="greedy payload"`.
BENCH ?= greedy scale json_reader startup payload matching exact lp tradeoff linear offers erasure \
	shortest twins rounds chart reproduce broadcast releases patches rollouts disruptions
bench: $(VENV)/installed-dev
	@for name in $(BENCH); do $(BIN)/python benchmarks/$$name.py || exit 1; done

install: $(VENV)/installed

clean:
	rm -rf $(VENV) $(LOWEST) dist

$(BIN)/python:
	@test -n "$(PYTHON)" || { echo "bidcast needs Python 3.11 or later" >&2; exit 1; }
	$(PYTHON) -m venv $(VENV) || { rm -rf $(VENV); exit 1; }

$(VENV)/installed: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable .
	@touch $@

$(VENV)/installed-dev: pyproject.toml | $(BIN)/python
	$(INSTALL) --editable '.[dev]'
	@touch $@ $(VENV)/installed
