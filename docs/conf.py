"""Sphinx settings. The source folder is the checkout, so the pages' links also work as files."""

import shutil
from pathlib import Path

from docutils import nodes
from latex2mathml.converter import convert
from pygments.lexers.special import TextLexer

import phfit

project, version = "phfit", phfit.__version__
extensions = ["myst_nb", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
root_doc = "README"
include_patterns = ["*.md", "docs/**.md", "docs/**.rst", "datasets/*.md", "notebooks/*.ipynb"]

myst_enable_extensions = ["dollarmath"]
myst_heading_anchors = 4
nb_execution_mode = "off"  # the tests run them

default_role = "py:obj"
autodoc_member_order = "bysource"
autodoc_typehints = "none"  # the docstrings give the types in words
add_module_names = False
napoleon_use_ivar = True
strip_signature_backslash = True  # or model_ would lose its underscore
napoleon_use_rtype = False
toc_object_entries_show_parents = "hide"

html_theme = "furo"
html_title = f"phfit {version}"
html_math_renderer = "mathml"  # browsers typeset it themselves, so the site needs no network
html_static_path = ["site"]
html_css_files = ["style.css"]
html_copy_source = html_show_copyright = False

CONTENTS = {
    "Tutorials": [
        f"docs/tutorials/{name}"
        for name in ("field-failures", "clinical", "raw-table", "multi-state", "vhf")
    ],
    "Manual": [
        f"docs/{name}"
        for name in (
            *("choosing", "other-tools", "guide", "data", "report"),
            *("saving", "limits", "performance"),
        )
    ],
    "Reference": ["docs/api", "docs/reference/*", "datasets/README", "docs/bibliography"],
    "Theory": ["docs/theory/phase-type", "docs/theory/*"],
    "Notebooks": ["notebooks/*"],
    "Project": ["CHANGELOG", "CONTRIBUTING", "docs/architecture"],
}


def add_contents(app, name, source):
    """The site's menu is added here, to keep Sphinx's syntax out of the README."""
    if name == root_doc:
        for caption, pages in CONTENTS.items():
            options = f":caption: {caption}\n:hidden:\n:glob:\n"
            source[0] += f"\n```{{toctree}}\n{options}\n" + "\n".join(pages) + "\n```\n"


def write_index(app, error):
    if error is None:
        shutil.copyfile(Path(app.outdir, f"{root_doc}.html"), Path(app.outdir, "index.html"))


def inline_math(translator, node):
    translator.body.append(convert(node.astext()))
    raise nodes.SkipNode


def display_math(translator, node):
    translator.body.append(f'<div class="formula">{convert(node.astext(), display="block")}</div>')
    raise nodes.SkipNode


def setup(app):
    app.add_lexer("output", TextLexer)
    app.add_html_math_renderer("mathml", (inline_math, None), (display_math, None))
    app.connect("source-read", add_contents)
    app.connect("build-finished", write_index)
