PYTHON ?= python3
BIN := .venv/bin

.PHONY: report test benchmark notebooks figure

report: .venv/.run
	$(BIN)/phfit report datasets/vhf.csv

test: .venv/.test
	$(BIN)/ruff check .
	$(BIN)/ruff format --check .
	$(BIN)/mypy
	$(BIN)/pytest -n 2

benchmark: .venv/.test
	$(BIN)/python -m benchmarks

# `jupyter execute` would stamp every cell with the time, and so change every file.
notebooks: .venv/.test
	for path in notebooks/*.ipynb; do $(BIN)/python -c "import nbclient, nbformat; \
	    notebook = nbformat.read('$$path', as_version=4); \
	    nbclient.NotebookClient(notebook, record_timing=False).execute(); \
	    nbformat.write(notebook, '$$path')" || exit 1; done

figure: .venv/.run
	$(BIN)/python -c "import phfit; \
	    ax = phfit.CoxianFitter(3).fit(phfit.datasets.load_vhf()).plot(bands=True); \
	    ax.set(xlabel='hours', title='VHF radios: a three-phase fit, with 95% bands'); \
	    ax.figure.set_size_inches(6.4, 3.2); ax.figure.savefig('docs/vhf.png', dpi=100)"

$(BIN)/python:
	$(PYTHON) -m venv .venv

.venv/.run: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable .
	touch $@

.venv/.test: pyproject.toml | $(BIN)/python
	$(BIN)/python -m pip install --quiet --editable ".[test]"
	touch $@ .venv/.run
