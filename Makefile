PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint simulate bench install-check

demo: .venv/installed
	$(BIN)/sitebounds demo

# Many tests wait on real processes, so four workers pay off even on two cores. BLAS threads would only compete.
test: .venv/installed-dev
	OPENBLAS_NUM_THREADS=1 $(BIN)/pytest -n 4 --dist worksteal

lint: .venv/installed-dev
	$(BIN)/ruff check
	$(BIN)/ruff format --check
	$(BIN)/mypy
	$(BIN)/lint-imports

SCHEDULES ?= 100000
simulate: .venv/installed-dev
	$(BIN)/python -m tests.fleet.schedule $(SCHEDULES)

bench: .venv/installed-dev
	set -e; for name in planning fitting learning checking node_memory micro monitoring latency confirming noisy windowed rollout paging recording; do \
		$(BIN)/python -m benchmarks.$$name; done

# Installs the wheel outside the checkout, and runs the demo and the node's bundle there.
install-check: .venv/installed-dev
	set -e; away=$$(mktemp -d); trap 'rm -rf "$$away"' EXIT; \
	$(BIN)/python -m build --outdir "$$away" >"$$away/build.log" 2>&1 || { cat "$$away/build.log"; exit 1; }; \
	$(PYTHON) -m venv "$$away/env"; cd "$$away"; env/bin/pip install --quiet ./*.whl; \
	env/bin/python -c 'from sitebounds import Site, make_plan'; \
	env/bin/sitebounds demo; env/bin/sitebounds bundle -o sitecheck.pyz; env/bin/python -I -S sitecheck.pyz --help

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable .
	touch $@

.venv/installed-dev: pyproject.toml | $(BIN)/python
	$(BIN)/pip install --quiet --disable-pip-version-check --editable '.[dev]'
	touch $@ .venv/installed
