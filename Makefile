PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint generated bench verify

demo: .venv/installed
	@$(BIN)/dstoch run pipelines/haringvliet.toml

# ALL=1 adds the long tests and those on real services. It runs them one by one, as some watch the clock.
test: .venv/installed-test
	$(BIN)/pytest $(if $(ALL),,-m 'not services and not slow' --numprocesses auto --maxprocesses 4 --dist loadfile)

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
	$(BIN)/python -m pip install --quiet --editable .
	@touch $@

.venv/installed-%: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable '.[$*]'
	@touch $@ .venv/installed

# The peers have pins of their own, which must not reach the tests.
.venv-bench/installed: pyproject.toml
	$(PYTHON) -m venv .venv-bench
	.venv-bench/bin/python -m pip install --quiet --editable '.[bench]'
	@touch $@
