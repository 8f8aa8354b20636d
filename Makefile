PYTHON ?= python3
BIN := .venv/bin

.PHONY: demo test lint generated bench verify

demo: .venv/installed
	@$(BIN)/dstoch run pipelines/haringvliet.toml

test: .venv/installed-test
	$(BIN)/pytest

lint: .venv/installed-lint
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-logo

generated: .venv/installed
	$(BIN)/python -m tools

bench: .venv/installed-bench
	$(BIN)/python -m benchmarks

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
