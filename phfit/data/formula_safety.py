"""The part of the formula language that a saved file may use. A formula is otherwise code."""

import ast
import re

from formulaic import Formula
from formulaic.utils.code import sanitize_variable_names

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


def require_safe(formula: str) -> None:
    """Refuse a formula that does more than arithmetic and the listed transforms."""
    for term in Formula(formula):
        for factor in term.factors:
            if factor.eval_method.value != "python":
                continue
            tree = ast.parse(sanitize_variable_names(factor.expr, {}, {}).strip(), mode="eval")
            if not all(_is_allowed(node) for node in ast.walk(tree)):
                raise DataError(
                    f"A saved formula may not contain {factor.expr!r}: it may use only arithmetic "
                    f"and {', '.join(sorted(TRANSFORMS))}. Compute that column before fitting."
                )
