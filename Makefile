# Every target sets up what it needs in .venv. Only Python 3.11+ and make are required.
PYTHON ?= python3
PYTEST_ARGS ?= -n auto
CORE_TESTS ?= tests/requests tests/queries tests/commands tests/compatibility tests/test_sqltext.py tests/web/test_http.py tests/web/test_browser.py
TYPED := sidecar cli.py scripts $(wildcard examples/bookings examples/shop)
BIN := .venv/bin
LOWEST := .venv/lowest
PIP_INSTALL := -m pip install --quiet --disable-pip-version-check
INSTALL := $(BIN)/python $(PIP_INSTALL) --editable
PROVIDE_POSTGRES := $(BIN)/python scripts/provide_postgres.py

.PHONY: bench demo test test-lowest test-packaging lint postgres setup

demo: .venv/.demo-installed
	@$(PROVIDE_POSTGRES) .sidecar
	@$(BIN)/sidecar demo

test: setup postgres
	$(BIN)/python -m pytest $(PYTEST_ARGS)

test-lowest: $(LOWEST)/.installed
	@$(LOWEST)/bin/python scripts/provide_postgres.py
	$(LOWEST)/bin/python -m pytest $(PYTEST_ARGS) $(CORE_TESTS)

test-packaging: setup
	$(BIN)/python -m pytest -m packaging tests/test_packaging.py

bench: .venv/.bench-installed postgres
	$(BIN)/python -m benchmarks $(BENCH_ARGS)

lint: setup
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy --strict --explicit-package-bases $(TYPED)

postgres: .venv/.demo-installed
	@$(PROVIDE_POSTGRES)

setup: .venv/.dev-installed

# pip comes last in a new environment, so one that was left half made is made again.
$(BIN)/pip:
	@$(PYTHON) -c 'import sys; sys.version_info >= (3, 11) or sys.exit("Sidecar needs Python 3.11 or later: make PYTHON=python3.11")'
	$(PYTHON) -m venv .venv

.venv/.demo-installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) .
	@touch $@

.venv/.dev-installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[web,dev]'
	@touch $@ .venv/.demo-installed

.venv/.bench-installed: pyproject.toml | $(BIN)/pip
	$(INSTALL) '.[bench]'
	@touch $@ .venv/.demo-installed

$(LOWEST)/.installed: pyproject.toml | $(BIN)/pip
	$(BIN)/python -m venv --clear $(LOWEST)
	mkdir -p .venv/postgresql && ln -s ../postgresql $(LOWEST)/postgresql
	$(BIN)/python scripts/lowest_versions.py > $(LOWEST)/constraints.txt
	$(LOWEST)/bin/python $(PIP_INSTALL) --constraint $(LOWEST)/constraints.txt --editable '.[web,test]'
	@touch $@
