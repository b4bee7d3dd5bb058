# The first of these that is Python 3.11 or later; override with `make PYTHON=...`.
PYTHON ?= $(shell for p in python3 python3.13 python3.12 python3.11 python; do \
	$$p -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null && echo $$p && break; done)
VENV ?= .venv
BIN = $(VENV)/bin
INSTALL = $(BIN)/python -m pip install --quiet --disable-pip-version-check

.PHONY: demo check quick-test test test-lowest simulate lint docs bench install clean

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
QUICK = test_auction.py test_cases.py::test_small_case test_public_api.py \
	test_docs.py::test_links_between_pages_lead_somewhere \
	released/test_files.py released/test_surface.py algebra mechanisms \
	model/test_amounts.py model/test_instance.py model/test_market.py model/test_offers.py \
	rules/greedy/test_plain_form.py rules/test_erasure.py rules/test_sealed_lots.py \
	checking/test_certificates.py checking/test_reception.py \
	formats/test_instances.py formats/test_tables.py formats/test_outcomes.py \
	formats/graphs/test_doubts.py formats/graphs/test_lookalikes.py \
	payload/test_proofs.py payload/test_xor.py cli/test_checking.py cli/test_import.py \
	broadcast/session/test_membership.py broadcast/fs/test_source.py broadcast/mirror/test_store.py \
	broadcast/market/test_policies.py broadcast/transport/test_receiver.py \
	broadcast/transport/test_sender.py
quick-test: $(VENV)/installed-dev
	NUMBA_DISABLE_JIT=1 $(BIN)/python -m pytest --quiet $(addprefix tests/,$(QUICK))

test: $(VENV)/installed-dev
	$(BIN)/python -m pytest --numprocesses auto --maxprocesses 4

# The tests, with each dependency at its lower bound. Choose some with TESTS="tests/cli".
LOWEST = $(VENV)-lowest
test-lowest: | $(BIN)/python
	$(INSTALL) uv
	$(BIN)/uv venv --quiet --clear --python $(BIN)/python $(LOWEST)
	$(BIN)/uv pip install --python $(LOWEST) --resolution lowest-direct --editable '.[dev]'
	$(LOWEST)/bin/python -m pytest $(or $(TESTS),--numprocesses auto --maxprocesses 4)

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
