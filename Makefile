PYTHON ?= python3
BIN := .venv/bin
# Each process has a core, so BLAS threads would only compete. A file's tests stay together, as they share fixtures.
PYTEST_PARALLEL := OMP_NUM_THREADS=1 OPENBLAS_NUM_THREADS=1 $(BIN)/pytest --numprocesses auto --maxprocesses 4 --dist loadfile
SERIAL := services or clock

# Python compiles a module when it is first imported and keeps the result, so pip need not compile all that it installs.
unexport PYTHONDONTWRITEBYTECODE
PIP_INSTALL := -m pip install --quiet --no-compile --editable

.PHONY: demo test test-slow test-serial kernels lint generated bench verify

demo: .venv/installed
	@$(BIN)/dstoch run pipelines/haringvliet.toml

# Between them these three run every test once.
test: .venv/installed-test
	$(PYTEST_PARALLEL) -m 'not slow and not ($(SERIAL))'

test-slow: .venv/installed-test
	$(PYTEST_PARALLEL) -m 'slow and not ($(SERIAL))'

test-serial: .venv/installed-test
	$(BIN)/pytest -m '$(SERIAL)'

kernels: .venv/installed
	$(BIN)/python -m tools.compile_kernels

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

generated: .venv/installed
	$(BIN)/python -m tools

bench: .venv-bench/installed
	.venv-bench/bin/python -m benchmarks $(PARTS)

verify: .venv/installed-test
	for script in verification/[a-z]*.py; do $(BIN)/python -m verification.$$(basename $$script .py) || exit; done

$(BIN)/python:
	@$(PYTHON) -c 'import sys; sys.exit(sys.version_info < (3, 11) and "dstoch needs Python 3.11 or later. Name one: make PYTHON=python3.12")'
	$(PYTHON) -m venv .venv

.venv/installed: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP_INSTALL) .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python $(PIP_INSTALL) '.[$*]'
	@touch $@ .venv/installed

# The peers have pins of their own, which must not reach the tests.
.venv-bench/installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable '.[bench]'
	@touch $@
