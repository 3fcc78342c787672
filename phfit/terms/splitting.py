"""From one formula to its terms: the special calls, and the ordinary rest."""

import re
from typing import NamedTuple

import pandas as pd

from phfit._errors import DataError
from phfit._text import folded
from phfit._types import Array
from phfit.io.columns import column_name
from phfit.terms.base import HAZARD, Term
from phfit.terms.groups import RandomEffect, Strata
from phfit.terms.linear import Linear
from phfit.terms.parsing import QUOTED
from phfit.terms.special import Offset, Smooth, Varying

_CALL = re.compile(r"(?<![\w.])(s|tv|strata|re|offset)\s*\(")


class _Call(NamedTuple):
    function: str
    arguments: list[str]

    @property
    def label(self) -> str:
        return f"{self.function}({', '.join(self.arguments)})"


def _outer_parts(text: str, separators: str) -> list[str]:
    """The text cut before each separator that is outside brackets and quotes."""
    cuts, depth = [0], 0
    for place, sign in enumerate(QUOTED.sub(lambda found: "_" * len(found[0]), text)):
        depth += (sign in "([{") - (sign in ")]}")
        if not depth and sign in separators:
            cuts.append(place)
    return [text[start:stop] for start, stop in zip(cuts, [*cuts[1:], None], strict=True)]


def _split(formula: str, columns: set[str]) -> tuple[str, list[_Call]]:
    """The formula without its special calls, and those."""
    rest, calls = [], {}
    for part in _outer_parts(formula, "+-"):
        text = part.strip().removeprefix("~").removeprefix("+").strip()
        if folded(text) in columns or not (found := _CALL.search(QUOTED.sub("_", text))):
            rest.append(part)
            continue
        if found.start() or not text.endswith(")") or len(_outer_parts(text, ":*/^")) > 1:
            raise DataError(
                f"{found[1]}() must be a term by itself, joined to the others by +; got {text!r}. "
                "For an interaction, compute its column first."
            )
        inside = _outer_parts(text[found.end() : -1], ",")
        call = _Call(found[1], [each.removeprefix(",").strip() for each in inside])
        calls[call.label] = call
    return "".join(rest).strip().removeprefix("~").removeprefix("+"), list(calls.values())


def _code(call: _Call, columns: set[str]) -> str:
    """The one argument of s, tv or offset, as an ordinary formula."""
    if len(call.arguments) != 1 or not call.arguments[0]:
        raise DataError(
            f"{call.function}() takes one column and no options, since the data choose how smooth "
            f"it is; got {call.label}."
        )
    text = call.arguments[0]
    is_factor = folded(text) in columns or len(_outer_parts(text, "+-*/:^<>=!")) == 1
    return text if is_factor or call.function == "tv" else f"I({text})"


def terms_of(
    formula: object, frame: pd.DataFrame, weight: Array, role: str
) -> list[tuple[Term, Array]]:
    """A formula's terms that have columns, each with those in the fitted rows."""
    columns, calls = set(map(folded, frame.columns)), list[_Call]()
    if isinstance(formula, str) and _CALL.search(formula):
        rest, calls = _split(formula, columns)
        if calls and role != HAZARD:
            raise DataError(f"{calls[0].label} belongs in hazard_formula, with AutoFitter.")
        if calls:  # tv(x) includes x itself
            varying = [f"({_code(call, columns)})" for call in calls if call.function == "tv"]
            formula = " + ".join([rest or "1", *varying])
    linear, design = Linear.learn(formula, frame, weight, role)
    found: list[tuple[Term, Array]] = [(linear, design)] if linear.names else []
    for call in calls:
        if call.function in ("strata", "re"):
            names = (column_name(frame, x.strip("`"), call.label) for x in call.arguments)
            kind = Strata if call.function == "strata" else RandomEffect
            found.append(kind.learn(call.label, tuple(map(str, names)), frame))
            continue
        arguments = call.label, _code(call, columns), frame, weight
        if call.function == "s":
            found.append(Smooth.learn(*arguments, linear.names))
        else:
            found.append((Varying if call.function == "tv" else Offset).learn(*arguments))
    return found
