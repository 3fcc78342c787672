PYTHON ?= python3
BIN := .venv/bin

.PHONY: report test docs examples benchmark notebooks

report: .venv/.run
	$(BIN)/phfit report datasets/vhf.csv

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2
	$(MAKE) docs

docs: .venv/.docs
	$(BIN)/sphinx-build --quiet --fail-on-warning --keep-going -c docs -d build/doctrees . build/site
	@echo "Open build/site/index.html"

examples: .venv/.test
	$(BIN)/python -m docs.examples

benchmark: .venv/.test
	$(BIN)/python -m benchmarks

# `jupyter execute` would stamp every cell with the time, and so change every file.
notebooks: .venv/.test
	for path in notebooks/*.ipynb; do $(BIN)/python -c "import nbclient, nbformat; \
	    notebook = nbformat.read('$$path', as_version=4); \
	    nbclient.NotebookClient(notebook, record_timing=False).execute(); \
	    nbformat.write(notebook, '$$path')" || exit 1; done

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test,docs]"
	touch $@ .venv/.run .venv/.docs

.venv/.docs: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[docs]"
	touch $@ .venv/.run
