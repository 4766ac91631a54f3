PYTHON ?= python3
BIN := .venv/bin

.PHONY: install run test test-all lint

install: .venv/installed

.venv/installed: pyproject.toml constraints.txt
	$(PYTHON) -m venv .venv
	$(BIN)/pip install --quiet --no-compile --constraint constraints.txt --editable '.[dev]'
	touch $@

run: install
	$(BIN)/ray-stackelberg sweep first_run

test: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile -m 'not slow'

test-all: install
	$(BIN)/pytest --numprocesses 2 --dist loadfile

lint: install
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/lint-imports --no-cache
