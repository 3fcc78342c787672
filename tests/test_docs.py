import os
import re
import shlex

import nbformat
import pytest
from nbclient import NotebookClient

import phfit
from phfit import _limits
from phfit.cli import main
from phfit.data.formulas import TRANSFORMS
from tests.support import ROOT

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
NOTEBOOKS = sorted((ROOT / "notebooks").glob("*.ipynb"))


def examples(page):
    return re.findall(r"^```(python|console)\n(.*?)^```", page.read_text("utf-8"), re.M | re.S)


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text("utf-8"), re.M)
    return {re.sub(r"[^\w -]", "", heading).lower().replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", list(filter(examples, PAGES)), ids=lambda page: page.stem)
def test_examples_run_without_a_warning(page, tmp_path, monkeypatch, capsys):
    monkeypatch.chdir(tmp_path)
    names = {}
    for language, code in examples(page):
        if language == "python":
            exec(compile(code, page.name, "exec"), names)
        else:
            assert all(main(shlex.split(line)[1:]) == 0 for line in code.splitlines())
    assert "warning" not in capsys.readouterr().err


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    for path, anchor in re.findall(r"\]\(([^)#]*)#?([^)]*)\)", page.read_text("utf-8")):
        target = page.parent / path if path else page
        assert target.exists() and (not anchor or anchor in anchors(target)), (path, anchor)


def test_the_api_page_names_every_public_method():
    words = set(re.findall(r"\w+", (ROOT / "docs/api.md").read_text("utf-8")))
    classes = [getattr(phfit, name) for name in phfit.__all__ if name[0].isupper()]
    members = {name for each in classes for name in dir(each) if not name.startswith("_")}
    assert members - set(dir(Exception)) <= words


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
