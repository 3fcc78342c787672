"""A formula as code: the columns that it reads, and whether a saved file may hold it."""

import ast
import re
from collections.abc import Container, Iterator
from typing import Any

from phfit._errors import DataError

_NUMPY = (
    "abs",
    "clip",
    "exp",
    "expm1",
    "log",
    "log10",
    "log1p",
    "log2",
    "maximum",
    "minimum",
    "sqrt",
)
TRANSFORMS = frozenset(
    {"C", "I", "Q", "bs", "cc", "center", "cr", "cs", "poly", "scale", "standardize"}
    | {"exp", "exp10", "exp2", "log", "log10", "log2", "Treatment"}
    | {f"contr.{name}" for name in ("diff", "helmert", "poly", "SAS", "sum", "treatment")}
    | {f"np.{name}" for name in _NUMPY}
)
_INERT = (
    *(ast.Expression, ast.Name, ast.Load, ast.List, ast.Tuple, ast.keyword),
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.operator, ast.unaryop, ast.cmpop),
)


def _is_allowed(node: ast.AST) -> bool:
    if isinstance(node, ast.Call):
        return ast.unparse(node.func) in TRANSFORMS
    if isinstance(node, ast.Attribute):
        return ast.unparse(node) in TRANSFORMS
    if isinstance(node, ast.Constant):
        # formulaic pastes a call's text into new code, which quotes and escapes could break out of.
        text = node.value if isinstance(node.value, str) else ""
        return (
            not isinstance(node.value, bytes)
            and text.isprintable()
            and not re.search(r"['\"`\\]", text)
        )
    return isinstance(node, _INERT)


def _factors(formula: str) -> Iterator[tuple[str, list[ast.AST], dict[str, str]]]:
    """Each factor's text, the nodes of the code that formulaic would run, and its quoted names."""
    from formulaic import Formula
    from formulaic.utils.code import sanitize_variable_names

    terms: Any = Formula(formula)
    for factor in (factor for term in terms for factor in term.factors):
        aliases: dict[str, str] = {}
        if factor.eval_method.value == "python":
            code = sanitize_variable_names(factor.expr, {}, aliases).strip()
            yield factor.expr, list(ast.walk(ast.parse(code, mode="eval"))), aliases
        elif factor.eval_method.value == "lookup":
            yield factor.expr, [ast.Name(factor.expr)], aliases


def columns_read(formula: str, present: Container[str]) -> tuple[str, ...]:
    """The columns that a formula reads, whether or not they are present."""
    from formulaic.transforms import TRANSFORMS as BUILT_IN

    found = set()
    for _, nodes, aliases in _factors(formula):
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = [call.func for call in calls]
        found |= {
            aliases.get(n.id, n.id) for n in nodes if isinstance(n, ast.Name) and n not in called
        }
        found |= {ast.literal_eval(call.args[0]) for call in calls if ast.unparse(call.func) == "Q"}
    return tuple(sorted(name for name in found if name in present or name not in BUILT_IN))


def columns_made_categorical(formula: str) -> set[str]:
    """The names that stand inside C(...)."""
    return {
        aliases.get(name.id, name.id)
        for _, nodes, aliases in _factors(formula)
        for call in nodes
        if isinstance(call, ast.Call) and ast.unparse(call.func) == "C"
        for name in ast.walk(call)
        if isinstance(name, ast.Name)
    }


def refuse_idle_power(formula: str) -> None:
    """In a formula age**2 means age crossed with itself, which is age."""
    outside, count = re.sub(r"`[^`]*`", "x", formula), 1
    while count:
        outside, count = re.subn(r"\([^()]*\)|\{[^{}]*\}", "[]", outside)
    if found := re.search(r"(\w+)\s*(?:\*\*|\^)\s*(\d+)", outside):
        raise DataError(
            f"In a formula, {found[0]} is no power and adds nothing. Write "
            f"I({found[1]}**{found[2]})."
        )


def require_safe(formula: str) -> None:
    """Refuse a formula that does more than arithmetic and the listed transforms."""
    for text, nodes, _ in _factors(formula):
        if not all(_is_allowed(node) for node in nodes):
            raise DataError(
                f"A saved formula may not contain {text!r}: it may use only arithmetic and "
                f"{', '.join(sorted(TRANSFORMS))}. Compute that column before fitting."
            )
