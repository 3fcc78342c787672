"""How many columns a formula gives, and how large its numbers grow, before any is computed."""

import ast
import itertools
import math
import operator
from collections.abc import Callable, Mapping

from phfit._errors import DataError
from phfit._limits import MAX_COEFFICIENTS
from phfit.terms.parsing import Factor, function_of, parse, shortened

# The arguments that set the number of a transform's columns, after the column itself.
_SIZE_ARGUMENTS = {
    "bs": ("df", "knots", "degree"),
    "cc": ("df", "knots"),
    "cr": ("df", "knots"),
    "cs": ("df", "knots"),
    "poly": ("degree",),
    "hashed": ("levels",),
}
_KEEP_WHOLE_NUMBERS = {"I", "C", "np.abs", "np.clip", "np.maximum", "np.minimum"}
_BOUNDS: dict[type, Callable[[float, float], float]] = {
    ast.Mult: operator.mul,
    ast.Pow: lambda base, exponent: max(base, 1.0) ** exponent,
    ast.LShift: lambda value, places: max(value, 1.0) * 2.0**places,
    ast.FloorDiv: lambda value, _: value,
    ast.Mod: lambda _, modulus: modulus,
}
_SEQUENCE = math.inf


def _bound(node: ast.AST) -> float | None:
    """A bound on the size of a Python integer, which alone can grow until memory runs out.

    It is None for floats and columns, and ``_SEQUENCE`` for text and lists.
    """
    if isinstance(node, ast.Constant):
        if isinstance(node.value, str | bytes):
            return _SEQUENCE
        return None if isinstance(node.value, float | complex) else float(abs(node.value or 0))  # type: ignore[arg-type]
    if isinstance(node, ast.List | ast.Tuple):
        return _SEQUENCE
    if isinstance(node, ast.Compare):
        return 1.0
    if isinstance(node, ast.UnaryOp):
        size = _bound(node.operand)
        return size if size is None or isinstance(node.op, ast.USub | ast.UAdd) else size + 1
    if isinstance(node, ast.Call) and function_of(node) in _KEEP_WHOLE_NUMBERS:
        arguments = [*node.args, *(keyword.value for keyword in node.keywords)]
        if function_of(node) == "C":
            arguments = node.args[:1] or [k.value for k in node.keywords if k.arg == "data"]
        sizes = [_bound(argument) for argument in arguments]
        return None if None in sizes else max(filter(None, sizes), default=0.0)
    if not isinstance(node, ast.BinOp):
        return None
    left, right = _bound(node.left), _bound(node.right)
    if _SEQUENCE in (left, right):
        if not isinstance(node.op, ast.Add):
            raise OverflowError  # text and lists are repeated by * and padded by %
        return _SEQUENCE
    if left is None or right is None or isinstance(node.op, ast.Div):
        return None
    if math.isinf(size := _BOUNDS.get(type(node.op), operator.add)(left, right)):
        raise OverflowError
    return size


def refuse_huge_numbers(factor: Factor) -> None:
    """Refuse arithmetic on constants, such as 9**9**9, that would not end."""
    try:
        for node in factor.nodes():
            _bound(node)
    except OverflowError:
        raise DataError(
            f"In the formula, {shortened(factor.text)} builds a number or a text that is too "
            "large. Compute that column before fitting."
        ) from None


def size_arguments(factor: Factor) -> list[dict[str, float | None]]:
    """For each basis in a factor, the arguments that set its size; None where one is computed."""
    found = []
    for call in factor.nodes():
        if isinstance(call, ast.Call) and (names := _SIZE_ARGUMENTS.get(ast.unparse(call.func))):
            given = dict(zip(names, call.args[1:], strict=False))
            given |= {each.arg: each.value for each in call.keywords if each.arg in names}
            found.append({name: _size(node) for name, node in given.items()})
    return found


def _size(node: ast.AST) -> float | None:
    if isinstance(node, ast.List | ast.Tuple):
        return len(node.elts)
    if isinstance(node, ast.Constant) and isinstance(node.value, float):
        return node.value
    return _bound(node)


def _width(factor: Factor) -> float:
    """The least number of columns of a numeric factor. A basis of a basis multiplies them."""
    return math.prod(max([1.0, *filter(None, sizes.values())]) for sizes in size_arguments(factor))


def refuse_too_many_columns(formula: str, levels: Mapping[str, int]) -> None:
    """Count a formula's columns, given the number of levels of each categorical factor.

    A term spans its numeric factors crossed with each subset of its categorical ones, and a subset
    that two terms share is counted once.
    """
    blocks: dict[frozenset[str], float] = {}
    for term in parse(formula).terms:
        numeric = {f.text: _width(f) for f in term if f.text not in levels}
        categorical = [f.text for f in term if f.text in levels]
        # Even a factor of one level doubles the subsets that formulaic goes through.
        count = math.prod([*numeric.values(), *(max(levels[text], 2) for text in categorical)]) - 1
        if count <= MAX_COEFFICIENTS:
            for size in range(len(categorical) + 1):
                for subset in itertools.combinations(categorical, size):
                    widths = [*numeric.values(), *(levels[text] - 1 for text in subset)]
                    blocks[frozenset([*numeric, *subset])] = math.prod(widths)
            count = sum(width for block, width in blocks.items() if block)
        if count > MAX_COEFFICIENTS:
            raise DataError(
                f"The formula {shortened(formula)} has more columns than the limit of "
                f"{MAX_COEFFICIENTS}: at least {min(count, 1e15):,.0f} with the term "
                f"{shortened(':'.join(f.text for f in term))}. Group rare categories, or use "
                "fewer interactions or degrees of freedom."
            )
