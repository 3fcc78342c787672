"""Parsing a formula into terms, after making sure that its expansion is of a sensible size."""

import ast
import contextlib
import functools
import itertools
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from phfit._errors import DataError
from phfit._limits import MAX_COEFFICIENTS

if TYPE_CHECKING:
    from formulaic import Formula
    from formulaic.parser.types import ASTNode, Token

QUOTED = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'""")
_MOST_CHARACTERS = 20_000
_MOST_BRACKETS = 30
_MOST_CODE_DEPTH = 250
_MOST_TERMS = 2 * MAX_COEFFICIENTS  # on the way, since some may be subtracted again
_MOST_FACTORS = 20
_MOST_PRODUCTS = 60_000

_Terms = set[frozenset[str]]


@dataclass(frozen=True)
class Factor:
    """A column or an expression in a term. In ``code``, a name in backticks has an alias."""

    text: str
    code: ast.expr
    aliases: dict[str, str]
    is_column: bool

    def nodes(self) -> Iterator[ast.AST]:
        """Every part of the code."""
        return ast.walk(self.code)

    def names(self, part: ast.AST) -> set[str]:
        """The names that a part of the code reads, other than those of its functions."""
        nodes = list(ast.walk(part))
        calls = [node for node in nodes if isinstance(node, ast.Call)]
        called = {call.func for call in calls}
        found = {node.id for node in nodes if isinstance(node, ast.Name) and node not in called}
        return {self.aliases.get(name, name) for name in found} | {
            str(argument.value)
            for call in calls
            if function_of(call) == "Q"
            for argument in call.args
            if isinstance(argument, ast.Constant)
        }


@dataclass(frozen=True)
class Parsed:
    """A formula as formulaic expanded it, each term's factors, and the names that it spells."""

    formula: "Formula"
    terms: tuple[tuple[Factor, ...], ...]
    unused: tuple[str, ...]

    @property
    def factors(self) -> list[Factor]:
        """Each factor once."""
        return list({factor.text: factor for term in self.terms for factor in term}.values())


def function_of(node: ast.AST) -> str | None:
    """The name of the function that a node calls, if it is a call."""
    return ast.unparse(node.func) if isinstance(node, ast.Call) else None


def shortened(formula: str) -> str:
    """A formula as a message quotes it."""
    return repr(formula if len(formula) <= 200 else formula[:200] + "...")


@contextlib.contextmanager
def random_state_kept(formula: str) -> Iterator[None]:
    """formulaic draws from NumPy's global generator to make aliases for names in backticks."""
    if "`" not in formula:
        yield
        return
    state = np.random.get_state()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(state)  # noqa: NPY002


def _too_large(formula: str) -> DataError:
    return DataError(
        f"The formula {shortened(formula)} is too large: it is too long, too deeply nested, or "
        f"expands far above the limit of {MAX_COEFFICIENTS} coefficients. Use fewer interactions."
    )


class _Expansion:
    """A dry run of formulaic's operators on sets of names, which stops when they grow too large."""

    def __init__(self, formula: str) -> None:
        self._formula, self._products = formula, 0
        self.spelt: list[str] = []

    def _spend(self, products: int) -> None:
        self._products += products
        if self._products > _MOST_PRODUCTS:
            raise _too_large(self._formula)

    def _crossed(self, left: _Terms, right: _Terms) -> _Terms:
        self._spend(len(left) * len(right))
        return {a | b for a in left for b in right}

    def _power(self, base: _Terms, exponents: _Terms) -> _Terms:
        texts = [text for term in exponents for text in term]
        exponent = max((int(text[:9]) for text in texts if text.isdecimal()), default=1)
        if exponent > _MOST_FACTORS or not all(text.isdecimal() for text in texts):
            raise _too_large(self._formula)
        self.spelt.pop()
        self._spend(len(base) ** exponent)  # formulaic forms every ordered choice
        return functools.reduce(self._crossed, [base] * max(exponent, 1))

    def _applied(self, symbol: str, operands: list[_Terms]) -> _Terms:
        left, right = [set(), set(), *operands][-2:]
        if symbol in ("**", "^"):
            return self._power(left, right)
        if symbol == ":":
            return self._crossed(left, right)
        if symbol == "*":
            return left | right | self._crossed(left, right)
        if symbol in ("/", "in"):
            outer, inner = (left, right) if symbol == "/" else (right, left)
            return outer | self._crossed({frozenset().union(*outer)}, inner)
        return left - right if symbol == "-" else left | right

    def run(self, root: "ASTNode | Token") -> None:
        """Go through the tree from its leaves, without recursion, since a long sum is deep."""
        from formulaic.parser.types import ASTNode

        order, pending = [], [root]
        while pending:
            order.append(node := pending.pop())
            if isinstance(node, ASTNode):
                pending.extend(node.args)
        results: list[_Terms] = []
        for node in reversed(order):
            if isinstance(node, ASTNode):
                operands = [results.pop() for _ in node.args][::-1]
                terms = self._applied(node.operator.symbol, operands)
            else:
                terms = {frozenset([node.token])}
                is_intercept = node.token == "1" and node.kind is node.Kind.VALUE
                if not is_intercept:
                    self.spelt.append(node.token)
            if len(terms) > _MOST_TERMS or max(map(len, terms), default=0) > _MOST_FACTORS:
                raise _too_large(self._formula)
            results.append(terms)


def _depth(code: ast.AST) -> int:
    level, depth = [code], 0
    while level:
        level, depth = [child for node in level for child in ast.iter_child_nodes(node)], depth + 1
    return depth


def _factor(text: str, is_column: bool) -> Factor:
    from formulaic.utils.code import sanitize_variable_names

    aliases: dict[str, str] = {}
    if is_column:
        return Factor(text, ast.Name(text), aliases, True)
    code = ast.parse(sanitize_variable_names(text, {}, aliases).strip(), mode="eval").body
    if _depth(code) > _MOST_CODE_DEPTH:
        raise _too_large(text)
    return Factor(text, code, aliases, False)


def _parsed(formula: str) -> Parsed:
    from formulaic import Formula
    from formulaic.parser import DefaultFormulaParser

    expansion = _Expansion(formula)
    if (root := DefaultFormulaParser().get_ast(formula)) is not None:
        expansion.run(root)
    expanded = Formula(formula)
    terms = [term.factors for term in expanded]  # type: ignore[attr-defined]
    found = {factor.expr: factor.eval_method.value for term in terms for factor in term}
    factors = {
        text: _factor(text, method == "lookup")
        for text, method in found.items()
        if method != "literal"
    }
    used = {text for text in found if text in factors or text != "1"}
    return Parsed(
        expanded,
        tuple(tuple(factors[f.expr] for f in term if f.expr in factors) for term in terms),
        tuple(dict.fromkeys(text for text in expansion.spelt if text not in used)),
    )


@functools.lru_cache(maxsize=64)
def parse(formula: str) -> Parsed:
    """Expand a formula of covariates. None of its code is run."""
    if len(formula) > _MOST_CHARACTERS:
        raise _too_large(formula)
    bare = QUOTED.sub("x", formula)
    steps = ((sign in "([{") - (sign in ")]}") for sign in bare)
    if max(itertools.accumulate(steps), default=0) > _MOST_BRACKETS:
        raise _too_large(formula)
    if re.search(r"[~|]", outside_code(formula).strip().removeprefix("~")):
        raise DataError(
            f"A formula is text with covariates only, like 'age + sex'; got {shortened(formula)}."
        )
    try:
        with random_state_kept(formula):
            return _parsed(formula)
    except DataError:
        raise
    except Exception as error:  # formulaic passes on the errors of Python's own parser
        reason = (str(error).splitlines() or [type(error).__name__])[0]
        raise DataError(
            f"The formula {shortened(formula)} could not be read: {reason[:200]} Name each column, "
            "and put backticks around a name with spaces or signs."
        ) from None


def outside_code(formula: str) -> str:
    """The formula's own operators and plain names, with an @ for each quoted name and call."""
    kept, depth, previous = [], 0, ""
    for sign in QUOTED.sub("@", formula):
        if depth:
            depth += (sign in "({") - (sign in ")}")
        elif sign == "{" or (sign == "(" and re.match(r"\w", previous)):
            depth = 1
            kept.append("@")
        else:
            kept.append(sign)
        previous = sign
    return "".join(kept)
