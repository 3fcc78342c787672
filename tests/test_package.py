import ast
import inspect
import os
import subprocess
import sys
import zipfile

import pytest

import phfit
from tests.support import ROOT

LAYERS = [
    "cli",
    "report",
    "estimators",
    "families",
    "inference",
    "maintenance",
    "plotting",
    "models",
    "data",
    "numerics",
]


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    )


def test_imports_point_down_the_layers():
    for path in (ROOT / "phfit").rglob("*.py"):
        layer = path.relative_to(ROOT / "phfit").parts[0].removesuffix(".py")
        if layer.startswith("__"):
            continue
        nodes = list(ast.walk(ast.parse(path.read_text("utf-8"))))
        modules = [n.module for n in nodes if isinstance(n, ast.ImportFrom)]
        modules += [a.name for n in nodes if isinstance(n, ast.Import) for a in n.names]
        used = {module.split(".")[1] for module in modules if module.startswith("phfit.")} & set(
            LAYERS
        )
        assert used <= set(LAYERS[LAYERS.index(layer) :] if layer in LAYERS else []), path
        assert layer != "numerics" or "pandas" not in modules, path


def test_import_and_help_load_nothing_heavy():
    code = (
        "import sys, phfit.cli; phfit.cli._parser().format_help(); "
        "print({'numpy', 'pandas', 'numba'} & set(sys.modules))"
    )
    assert python(code).stdout.strip() == "set()"


@pytest.mark.parametrize("name", [name for name in phfit.__all__ if name != "__version__"])
def test_public_names_are_documented(name):
    item = getattr(phfit, name)
    members = [
        m
        for n, m in inspect.getmembers(item)
        if not n.startswith("_") and (inspect.isfunction(m) or isinstance(m, property))
    ]
    assert all(inspect.getdoc(each) for each in [item, *members])
    assert name in (ROOT / "docs/api.md").read_text("utf-8")


def test_compilation_is_announced_once_and_then_cached(tmp_path):
    code = "from phfit.numerics.series import convolve, np; convolve(np.ones(3), np.ones(3))"
    first, second = (
        python(code, env=os.environ | {"NUMBA_CACHE_DIR": str(tmp_path)}).stderr for _ in range(2)
    )
    assert first.count("compiling") == 1 and not second


def test_the_wheel_holds_the_data_and_the_page(tmp_path):
    python(f"from hatchling.build import build_wheel; build_wheel({str(tmp_path)!r})", cwd=ROOT)
    (wheel,) = tmp_path.glob("phfit_survival-*.whl")
    with zipfile.ZipFile(wheel) as archive:
        archive.extractall(tmp_path / "site")
    assert (tmp_path / "site/phfit/report/page.html").exists() and not (
        tmp_path / "site/datasets"
    ).exists()
    code = (
        "import phfit; from phfit.datasets import *; "
        "print(phfit.__file__, len(load_vhf()), len(load_mgus2()))"
    )
    assert python(code, cwd=tmp_path / "site").stdout.split() == [
        str(tmp_path / "site/phfit/__init__.py"),
        "369",
        "1384",
    ]
