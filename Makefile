PYTHON ?= python3
BIN := .venv/bin
PIP := -m pip --disable-pip-version-check
PINNED := --quiet --constraint constraints.txt --editable
INSTALL := $(BIN)/python $(PIP) install --no-compile $(PINNED)
# uv takes a fifth of pip's time. It reads none of pip's settings, so it steps aside for an index.
QUICK_INSTALL := ! $(BIN)/python $(PIP) config list | grep -q index && \
	$(BIN)/python $(PIP) install --quiet --no-compile uv==0.13.15 && \
	$(BIN)/uv pip install --python $(BIN)/python $(PINNED)
# pip would compile on one core, and compile the libraries' own tests too.
COMPILE := $(BIN)/python -m compileall -qq -j 0 -x '/site-packages/.*/tests/' .venv/lib || true
# The checks keep the byte code of what they import, which is a small part of what is installed.
unexport PYTHONDONTWRITEBYTECODE
CHECK_PYTHON = $(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11))' 2>/dev/null || \
	{ echo "stream-alloc needs Python 3.11 or later, and '$(PYTHON)' is older or missing." \
		"Name another, as in: make $(MAKECMDGOALS) PYTHON=python3.13" >&2; exit 1; }

.PHONY: benchmark chaos crash-simulation help install demo demo-kafka test test-collect test-lower-bounds lint constraints services services-install services-stop

help: ## List these targets
	@awk -F ':.*## ' '/^[a-z-]+:.*## / { printf "  make %-17s %s\n", $$1, $$2 }' Makefile

install: .venv/.runtime ## Build .venv, with the stream-alloc command in .venv/bin

demo: .venv/.runtime ## Run a whole experiment in seconds; needs only Python
	@$(BIN)/stream-alloc demo

demo-kafka: .venv/.runtime ## Run a live trial on Kafka, with the monitor's page, until Ctrl-C
	@exec $(BIN)/python -m deploy.demo

test: .venv/.dev ## Run every test, on real Kafka and Redis; ARGS goes to pytest
	$(BIN)/pytest --numprocesses 4 --dist loadfile --no-loadscope-reorder $(ARGS)

test-collect: .venv/.dev ## Import every test, so that `make test` finds the byte code ready
	$(BIN)/pytest --collect-only -qq > /dev/null || true # `make test` reports any error

test-lower-bounds: .venv-oldest/.ready ## Run the tests with the oldest libraries that are allowed
	.venv-oldest/bin/pytest $(ARGS)

chaos: .venv/.dev ## Break real workers, three brokers and a replicated Redis, for each store
	$(BIN)/python -m tests.chaos $(ARGS)

crash-simulation: .venv/.dev ## Check the stages against a model under 10,000 seeds of faults
	STREAM_ALLOC_TEST_SEEDS=10000 $(BIN)/pytest -s tests/flow/test_simulation.py tests/flow/test_open_transactions.py

benchmark: .venv-benchmark/.ready ## Measure speed and memory beside the peers, on real Kafka
	.venv-benchmark/bin/python -m benchmarks.speed $(ARGS)

lint: .venv/.dev ## Check style, types and the direction of imports
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --package stream_alloc --package deploy.local --package deploy.demo
	$(BIN)/lint-imports

services: ## Start Kafka on 127.0.0.1:9092 and Redis on 127.0.0.1:6379
	@$(CHECK_PYTHON)
	@$(PYTHON) -m deploy.local start $(ARGS)

services-install: ## Fetch them ahead of time, and make Kafka quicker to start
	@$(CHECK_PYTHON)
	@$(PYTHON) -m deploy.local install

services-stop: ## Stop them, keeping their data
	@$(CHECK_PYTHON)
	@$(PYTHON) -m deploy.local stop

# The newest releases drop old Pythons first, so only the oldest one gives pins that suit all.
constraints: ## Pin the newest dependencies in constraints.txt; needs Python 3.11
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info[:2] != (3, 11))' || \
		{ echo "Pin with the oldest supported Python: make constraints PYTHON=python3.11" >&2; exit 1; }
	@set -e; clean=$$(mktemp -d); trap 'rm -rf "$$clean"' EXIT; \
	$(PYTHON) -m venv "$$clean"; \
	"$$clean/bin/python" $(PIP) install --quiet --editable '.[dev]'; \
	echo "# Written by 'make constraints'." > "$$clean/pins"; \
	"$$clean/bin/python" $(PIP) freeze --exclude-editable >> "$$clean/pins"; \
	mv "$$clean/pins" constraints.txt

# pip is the last thing that venv writes, so a half-made environment is made again.
$(BIN)/pip:
	@$(CHECK_PYTHON)
	$(PYTHON) -m venv .venv

.venv-benchmark/.ready: pyproject.toml
	@$(CHECK_PYTHON)
	$(PYTHON) -m venv .venv-benchmark
	.venv-benchmark/bin/python $(PIP) install --quiet --editable '.[benchmark]'
	@touch $@

# Each requirement "name[extras]>=version" becomes the pin "name==version".
.venv-oldest/.ready: pyproject.toml
	@$(CHECK_PYTHON)
	test -d .venv-oldest || $(PYTHON) -m venv .venv-oldest
	sed -nE 's/^ +"([a-z0-9-]+)(\[.*\])?>=([0-9.]+).*/\1==\3/p' pyproject.toml > .venv-oldest/pins
	.venv-oldest/bin/python $(PIP) install --quiet --no-compile --constraint .venv-oldest/pins --editable '.[dev]'
	@touch $@

.venv/.runtime: pyproject.toml constraints.txt | $(BIN)/pip
	$(INSTALL) .
	@$(COMPILE)
	@touch $@

.venv/.dev: pyproject.toml constraints.txt | $(BIN)/pip
	$(QUICK_INSTALL) '.[dev]' || $(INSTALL) '.[dev]'
	@touch $@ .venv/.runtime
