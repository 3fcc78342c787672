"""A formula as code: the columns that it reads, and whether a saved file may hold it."""

import ast
import keyword
import re
from collections.abc import Collection, Container

from phfit._errors import DataError, DataWarning, warn
from phfit._text import folded, listed
from phfit.terms.formula_sizes import refuse_huge_numbers, refuse_too_many_columns, size_arguments
from phfit.terms.parsing import QUOTED, function_of, outside_code, parse, shortened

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
    *(ast.Name, ast.Load, ast.List, ast.Tuple, ast.keyword),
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


def columns_read(formula: str, present: Container[str]) -> tuple[str, ...]:
    """The columns that a formula reads, whether or not they are present."""
    from formulaic.transforms import TRANSFORMS as BUILT_IN

    found = set()
    for factor in parse(formula).factors:
        names = factor.names(factor.code)
        found |= {n for n in names if factor.is_column or n in present or n not in BUILT_IN}
    return tuple(sorted(found))


def with_names_quoted(formula: str, columns: Collection[object]) -> str:
    """Put backticks around a column's name, such as age-group, that would be read as code.

    Where the code makes sense too, because all its words are columns, it stays, with a warning.
    """
    from formulaic.transforms import TRANSFORMS as BUILT_IN

    known = {folded(name) for name in columns} | set(map(folded, BUILT_IN))
    names = {name.strip() for name in columns if isinstance(name, str)}
    for name in sorted(names, key=lambda name: (-len(name), name)):
        words = re.findall(r"[^\W\d]\w*", name)
        if not words or "`" in name or (name.isidentifier() and not keyword.iskeyword(name)):
            continue
        pattern = re.compile(rf"(?<![\w.]){re.escape(name)}(?![\w.(])|({QUOTED.pattern})", re.I)
        template = "Q({!r})" if keyword.iskeyword(name) else "`{}`"
        quoted = pattern.sub(lambda m: m[1] or template.format(m[0]), formula)  # noqa: B023
        if quoted == formula or _is_left_as_written(name, formula):
            continue
        if re.fullmatch(r"[\w. ]+", name) or not all(folded(word) in known for word in words):
            formula = quoted
        else:
            warn(
                f"In the formula, {name} was read as an expression, not as the column of that "
                f"name. For the column, put backticks around it: `{name}`.",
                DataWarning,
            )
    return formula


def _is_left_as_written(name: str, formula: str) -> bool:
    """Whether a name is one of the formula's own words, as "in" and "if" can be."""
    if not keyword.iskeyword(name):
        return False
    try:
        parse(formula)
    except DataError:
        return False
    return True


def _is_reserved(name: str) -> bool:
    return keyword.iskeyword(name) or name in ("0", "1", ".")


def check_names(formula: str, variables: tuple[str, ...]) -> None:
    """Make sure that each column named in a formula has an effect, and is not taken for another."""
    parsed = parse(formula)
    if found := re.search(r"(?<![\w.])([\w.]+)\s*(?:\*\*|\^)\s*(\d+)", outside_code(formula)):
        raise DataError(
            f"In a formula, {found[0]} is no power and adds nothing. Write "
            f"I({found[1]}**{found[2]})."
        )
    quoted = [text[1:-1] for text in QUOTED.findall(formula) if text[0] == "`"]
    if lost := [name for name in quoted if name not in variables and _is_reserved(name)]:
        raise DataError(f"A formula cannot use a column named {lost[0]!r}. Rename it.")
    if parsed.unused:
        warn(
            f"In the formula, {listed(parsed.unused)} has no effect. A minus sign removes a term: "
            "write a difference as I(a - b), and put backticks around a name with a hyphen.",
            DataWarning,
        )
    # Within code, formulaic knows a column by its name with _ for each sign.
    in_code = {name for f in parsed.factors if not f.is_column for name in f.names(f.code)}
    aliases: dict[str, str] = {}
    for name in variables:
        other = aliases.setdefault(re.sub(r"^(?=\d)|\W", "_", name), name)
        if other != name and {name, other} <= in_code:
            raise DataError(
                f"A formula's functions cannot tell column {name!r} from {other!r}. Rename one."
            )


def require_safe(formula: str) -> None:
    """Refuse a formula that does more than arithmetic and the listed transforms, or is huge."""
    if not isinstance(formula, str):
        raise DataError(f"A saved formula must be text; got {type(formula).__name__}.")
    factors = parse(formula).factors
    for factor in factors:
        if not all(_is_allowed(node) for node in factor.nodes()):
            raise DataError(
                f"A saved formula may not contain {shortened(factor.text)}: it may use only "
                f"arithmetic and {', '.join(sorted(TRANSFORMS))}. Compute that column before "
                "fitting."
            )
        refuse_huge_numbers(factor)
        if any(None in sizes.values() for sizes in size_arguments(factor)):
            raise DataError(
                f"A saved formula may not contain {shortened(factor.text)}: df, degree and knots "
                "must be written as plain numbers."
            )
    refuse_too_many_columns(formula, {f.text: 2 for f in factors if function_of(f.code) == "C"})
