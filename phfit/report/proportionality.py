"""What a report says of the check that hazard ratios stay the same over time."""

import re

import numpy as np
import pandas as pd

from phfit._text import counted
from phfit.parametric.proportionality import ALL
from phfit.report.wording import Wording
from phfit.terms.effect_names import covariate_name

_LEVEL, _MOST_NAMED = 0.05, 4


def _tested(table: pd.DataFrame | None) -> pd.Series:
    """The p-values by covariate and cause, the least first."""
    if table is None:
        return pd.Series([], dtype=float)
    single = table.index.get_level_values("covariate") != ALL
    return table["p_value"][single].dropna().sort_values(kind="stable")


def _failed(tested: pd.Series) -> pd.Series:
    """By Holm's method, so that many checks together raise a false alarm 5% of the time."""
    return tested[np.maximum.accumulate(tested * np.arange(len(tested), 0, -1)) <= _LEVEL]


def _joined(names: list[str]) -> str:
    if len(names) > _MOST_NAMED + 1:
        names = [*names[:_MOST_NAMED], f"{len(names) - _MOST_NAMED} more"]
    return " and ".join(filter(None, [", ".join(names[:-1]), names[-1]]))


def _in_formula(term: str) -> str:
    is_code = term.isidentifier() or re.fullmatch(r"[\w.]+\(.*\)|.*:.*", term)
    return term if is_code else f"`{term}`"


def alarm(table: pd.DataFrame | None) -> list[str]:
    """For the first screen: that proportionality fails, if it does, and the remedy."""
    if (tested := _tested(table)).empty or (failed := _failed(tested)).empty:
        return []
    terms = list(failed.index.unique("covariate"))
    worst, is_one = _in_formula(terms[0]), len(terms) == 1
    return [
        f"Proportional hazards fail for {_joined([covariate_name(term) for term in terms])}: "
        f"{'its hazard ratio changes' if is_one else 'their hazard ratios change'} with time, so "
        f"a single ratio is only an average. To let the automatic fit vary it, write tv({worst}) "
        f"in place of {worst} in hazard_formula{'' if is_one else ', and likewise for the others'}."
    ]


def sentences(table: pd.DataFrame | None, wording: Wording) -> list[str]:
    """Which hazard ratios seem to change with time."""
    if (tested := _tested(table)).empty:
        return []
    if (drifting := tested[tested <= _LEVEL]).empty:
        return [f"No hazard ratio clearly changes with time: the least p is {tested.min():.2g}."]
    named = [
        f"{covariate_name(name)} for {wording.in_sentence(cause)} "
        + ("(p < 0.001)" if p < 0.001 else f"(p = {p:.2g})")
        for (name, cause), p in drifting.items()
    ]
    if len(named) > 2 * _MOST_NAMED:
        named = [*named[: _MOST_NAMED + 2], f"and {len(named) - _MOST_NAMED - 2} more"]
    text = (
        f"Of {counted(len(tested), 'check')} of proportionality, these say that a hazard ratio "
        f"changes with time, so that the one shown is an average: {'; '.join(named)}."
    )
    if _failed(tested).empty:
        text += " Among so many checks, that may be chance. A term tv(x) lets the ratio of x vary."
    return [text]
