import dataclasses
import doctest
import importlib
import os
import pkgutil
import re

import nbformat
import pytest
from nbclient import NotebookClient

import phfit
from docs import examples
from phfit import _limits
from phfit.terms.formulas import TRANSFORMS
from tests.support import ROOT

PAGES = examples.PAGES
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


NUMBER = r"-?\d[\d,]*\.?\d*(?:e[+-]?\d+)?"


def assert_same_output(found, shown):
    """The words must be the same, and the numbers but for what differs between machines."""
    assert re.sub(NUMBER, "0", found).split() == re.sub(NUMBER, "0", shown).split()
    for ours, theirs in zip(re.findall(NUMBER, found), re.findall(NUMBER, shown), strict=True):
        last_digit = 10.0 ** -len(theirs.partition(".")[2])
        ours, theirs = (float(text.replace(",", "")) for text in (ours, theirs))
        assert ours == pytest.approx(theirs, rel=2e-3, abs=1.01 * last_digit)


@pytest.mark.parametrize("page", list(filter(examples.blocks, PAGES)), ids=lambda page: page.stem)
def test_examples_run_without_a_warning_and_print_what_is_shown(
    page, tmp_path, monkeypatch, capsys
):
    monkeypatch.chdir(tmp_path)
    for block, printed in examples.run(page):
        if block["output"] is not None:
            assert_same_output(printed, block["output"])
    assert "warning" not in capsys.readouterr().err


def docstrings_with_examples():
    finder, names = (
        doctest.DocTestFinder(),
        [m.name for m in pkgutil.walk_packages(phfit.__path__, "phfit.")],
    )
    modules = [importlib.import_module(name) for name in names if name != "phfit.__main__"]
    return [test for module in modules for test in finder.find(module, globs={}) if test.examples]


@pytest.mark.parametrize("test", docstrings_with_examples(), ids=lambda test: test.name)
def test_docstring_examples(test, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    runner = doctest.DocTestRunner(optionflags=doctest.NORMALIZE_WHITESPACE | doctest.ELLIPSIS)
    assert not runner.run(test).failed


def test_the_main_names_have_examples_and_all_are_in_the_reference():
    reference = "".join(path.read_text("utf-8") for path in (ROOT / "docs/reference").glob("*.rst"))
    for name in set(phfit.__all__) - {"__version__", "datasets"}:
        assert re.search(rf":: {name}$", reference, re.M), name
        item = getattr(phfit, name)
        is_result = dataclasses.is_dataclass(item) or name in (
            "Approximation",
            "Report",
            "HistoriesReport",
        )
        assert is_result or name.endswith(("Error", "Warning")) or ">>>" in item.__doc__, name


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)


def test_the_stated_limits_and_transforms_are_the_real_ones():
    limits, saving = ((ROOT / f"docs/{n}.md").read_text("utf-8") for n in ("limits", "saving"))
    for name in (name for name in vars(_limits) if name.startswith("MAX_")):
        assert f"| {getattr(_limits, name):,} " in limits, name
    assert all(f"`{name.split('.')[-1]}`" in saving for name in TRANSFORMS)


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_notebooks_run_and_are_committed_with_their_figures(path, tmp_path):
    def check(notebook):
        outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
        assert any("image/png" in output.get("data", {}) for output in outputs)
        assert not [output for output in outputs if "Warning" in output.get("text", "")]

    check(notebook := nbformat.read(path, as_version=4))
    client = NotebookClient(notebook, resources={"metadata": {"path": tmp_path}})
    check(client.execute(env={k: v for k, v in os.environ.items() if k != "MPLBACKEND"}))
