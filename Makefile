PYTHON ?= python3
BIN := .venv/bin

.PHONY: report test benchmark notebooks

report: .venv/.run
	$(BIN)/phfit report datasets/vhf.csv

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

benchmark: .venv/.test
	$(BIN)/python -m benchmarks

notebooks: .venv/.test
	$(BIN)/jupyter execute --inplace notebooks/*.ipynb

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@ .venv/.run
