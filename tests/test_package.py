import ast
import graphlib
import inspect
import os
import re
import subprocess
import sys
import zipfile

import pytest

import phfit
from tests.support import ROOT

LAYERS = [
    ["cli", "__main__"],
    ["report"],
    ["fitters"],
    ["persistence"],
    ["panel", "stays"],
    ["validation", "multistate"],
    ["auto", "reliability", "maintenance"],
    ["additive"],
    ["parametric", "fine_gray"],
    ["nonparametric"],
    ["results"],
    ["plotting"],
    ["phase_type", "semi_markov"],
    ["effects", "cure"],
    ["hazards"],
    ["optimize", "inference"],
    ["models"],
    ["data"],
    ["terms"],
    ["io"],
    ["numerics"],
]
DEPTH = {name: depth for depth, names in enumerate(LAYERS) for name in names}
MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts): ast.parse(path.read_text("utf-8"))
    for path in (ROOT / "phfit").rglob("*.py")
    if path.name != "__init__.py"
}


def imports_of(tree):
    """All that a module imports, wherever in it that happens."""
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            yield node.module
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


GRAPH = {name: set(imports_of(tree)) & MODULES.keys() for name, tree in MODULES.items()}


def python(code, **options):
    return subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True, **options
    )


def test_imports_point_down_the_layers():
    def depth(module):
        return DEPTH.get(module.split(".")[1], len(LAYERS))

    assert not [(a, b) for a, used in GRAPH.items() for b in used if depth(b) < depth(a)]
    kernels = [tree for name, tree in MODULES.items() if name.startswith("phfit.numerics")]
    assert not any("pandas" in imports_of(tree) for tree in kernels)


def test_no_import_circle():
    graphlib.TopologicalSorter(GRAPH).prepare()  # it raises with the circle


def test_no_module_uses_anothers_private_names():
    found = []
    for name, tree in MODULES.items():
        nodes = list(ast.walk(tree))
        own = {n.name for n in nodes if isinstance(n, ast.FunctionDef)}
        own |= {n.id for n in nodes if isinstance(n, ast.Name) and isinstance(n.ctx, ast.Store)}
        own |= {"_replace", "_fields", "_asdict", "_getframe"}  # documented in the standard library
        for node in nodes:
            if isinstance(node, ast.Attribute) and re.match("_[^_]", node.attr):
                inherited = ast.unparse(node.value) in ("self", "cls", "super()")
                if not (inherited or node.attr in own or node.attr == "_freeze"):
                    found.append(f"{name}: {ast.unparse(node)}")
            elif isinstance(node, ast.ImportFrom) and node.module.startswith("phfit."):
                found += [f"{name}: {a.name}" for a in node.names if re.match("_[^_]", a.name)]
    assert not found


def test_few_values_escape_the_type_checker():
    sources = [path.read_text("utf-8") for path in (ROOT / "phfit").rglob("*.py")]
    assert sum(len(re.findall(r"\bAny\b", source)) for source in sources) < 80


def test_import_and_help_load_nothing_heavy():
    code = (
        "import sys, phfit.cli; phfit.cli.commands._parser().format_help(); "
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


def test_fits_run_without_the_compiler():
    code = """
import phfit
frame = phfit.datasets.load_vhf()[::12]
quick = {"n_starts": 1, "max_iter": 3}
for fitter in (phfit.CoxianFitter(2, **quick), phfit.SemiMarkovFitter(1, **quick)):
    for step in (None, 8):
        print(fitter.fit(frame, resolution=step).log_likelihood_)
"""
    compiled, plain = (
        subprocess.check_output(
            [sys.executable, "-W", "ignore", "-c", code],
            env=os.environ | {"NUMBA_DISABLE_JIT": flag},
        ).split()
        for flag in "01"
    )
    assert list(map(float, plain)) == pytest.approx(list(map(float, compiled)), abs=1e-6)
