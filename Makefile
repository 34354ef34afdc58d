PYTHON ?= python3
VENV ?= .venv
BIN := $(VENV)/bin
# scikit-sparse 0.5 needs SuiteSparse 7.4, which Debian 12 lacks.
CHOLMOD_VERSION ?= 'scikit-sparse<0.5'
PIP := $(BIN)/python -m pip install --quiet

.PHONY: demo test mutations lint bench bench-smoke peers growth suites clean

demo: $(VENV)/installed
	$(BIN)/sparsegnep demo --capacity-factor 1.3

test: $(VENV)/installed-test
	$(BIN)/pytest -n 2 --dist worksteal $(PYTEST_FLAGS)

mutations: $(VENV)/installed-test
	$(BIN)/python tests/mutations.py

lint: $(VENV)/installed-dev
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy

bench: $(VENV)/installed-dev
	$(BIN)/asv machine --yes
	$(BIN)/asv run --python=same --show-stderr $(ASV_FLAGS)

bench-smoke: $(VENV)/installed-dev
	$(BIN)/asv check --python=same
	SPARSEGNEP_SMALLEST=1 $(MAKE) bench ASV_FLAGS="--quick --bench time_solve"

peers: $(VENV)/installed-peers
	$(BIN)/python -m benchmarks.peers $(PEERS_FLAGS)

growth: $(VENV)/installed-peers
	$(BIN)/python -m benchmarks.growth docs/growth.png

suites: $(VENV)/installed-peers
	$(BIN)/python -m benchmarks.suites $(SUITES_FLAGS)

clean:
	rm -rf $(VENV) .asv build sparsegnep.egg-info

$(VENV)/installed: pyproject.toml
	$(PYTHON) -m venv $(VENV)
	$(PIP) --editable .
	touch $@

# CHOLMOD is optional: it builds only where SuiteSparse and a compiler are present.
$(VENV)/installed-%: $(VENV)/installed
	$(PIP) --editable '.[$*]'
	@$(PIP) --editable '.[cholmod]' $(CHOLMOD_VERSION) > $(VENV)/cholmod.log 2>&1 \
		|| echo "Going on without CHOLMOD; see $(VENV)/cholmod.log"
	touch $@
