"""A model's ratios as a page shows them: in words, beside Cox's and Fine and Gray's."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._types import Label
from phfit.report.compared import ComparedModel
from phfit.report.wording import Wording
from phfit.terms.base import ODDS
from phfit.terms.effect_names import RATIOS, REFERENCE, readable_effects

_LARGEST = 1000.0


class Row(NamedTuple):
    """``heading`` is the covariate, in its first row. A cell is a ratio and its interval."""

    heading: str
    change: str
    is_level: bool
    p: str
    cells: list[tuple[str, str]]


class RatioTable(NamedTuple):
    """The effects of one kind on one outcome. The first of the ``columns`` is the model's own."""

    title: str
    columns: list[str]
    rows: list[Row]


def _ratio(value: float, decimals: int = 2) -> str:
    if value == 0 or np.isinf(value):
        return "∞" if value else "0"
    if not 1 / _LARGEST <= value <= _LARGEST:
        return f">{_LARGEST:,.0f}" if value > 1 else f"<{1 / _LARGEST:g}"
    return f"{value:.{decimals}f}" if 0.1 <= value < 10 else f"{value:.{2 + (value > 1)}g}"


def _cell(effect: pd.Series) -> tuple[str, str]:
    if effect["status"] == REFERENCE:
        return "1", f"({REFERENCE})"
    ratio, lower, upper = effect[RATIOS]
    if not (lower > 0 or upper < np.inf):
        return "", "not determined"
    if not (lower > 0 and upper < np.inf):
        return "", f"at least {_ratio(lower)}" if lower > 0 else f"at most {_ratio(upper)}"
    decimals = 2 if upper - lower > 0.04 else 3
    return _ratio(ratio, decimals), f"({_ratio(lower, decimals)} to {_ratio(upper, decimals)})"


def p_text(p: float) -> str:
    """A p-value as journals print it."""
    return "" if np.isnan(p) else "<0.001" if p < 0.001 else f"{p:.{2 + (p < 0.1)}f}"


def ratio_tables(
    model: ComparedModel, others: Mapping[str, pd.DataFrame], wording: Wording
) -> list[RatioTable]:
    """A table for each kind of ratio and outcome. ``others`` are summaries to set beside it."""
    covariates, tables = model.dataset.covariates, []
    effects = readable_effects(model.fit.summary, covariates)
    beside = {name: readable_effects(summary, covariates) for name, summary in others.items()}
    for (role, outcome), own in effects.groupby(["role", "outcome"], sort=False):
        columns = {f"{role} ratio": own} | {
            name: table for name, table in beside.items() if own.index.isin(table.index).all()
        }
        is_first, is_level = (~own["covariate"].duplicated(), own["covariate"].duplicated(False))
        rows = [
            Row(
                effect["covariate"] if is_first[key] else "",
                effect["change"],
                is_level[key],
                p_text(effect["p"]),
                [_cell(table.loc[key]) for table in columns.values()],
            )
            for key, effect in own.iterrows()
        ]
        subject = wording.cause(outcome) if outcome else "all causes"
        title = f"Odds of {subject}" if role == ODDS else f"Effects on {subject}"
        tables.append(RatioTable(title, list(columns), rows))
    return tables


def whole_terms(model: ComparedModel) -> pd.DataFrame:
    """The tests of terms that are no single ratio, and the spread of any random effect."""
    summary, rows = model.fit.summary, dict[tuple[str, Label], dict[str, str]]()
    if "statistic" not in summary:
        return pd.DataFrame()
    for cause in model.result.causes:
        for name, row in summary.iterrows():
            kind, _, inner = str(name).partition("[")
            if (term := inner.removesuffix(f", {cause}]")) == inner:
                continue
            if kind == "sd":
                text = f"{row['estimate']:.2f} ({row['lower']:.2f} to {row['upper']:.2f})"
                rows.setdefault((f"re({term})", cause), {})["standard deviation"] = text
            elif not np.isnan(row["statistic"]):
                test = {"edf": f"{row['edf']:.1f}", "p": p_text(row["p"])}
                rows.setdefault((term, cause), {}).update(test)
    index = pd.MultiIndex.from_tuples(list(rows), names=["term", "cause"])
    return pd.DataFrame(list(rows.values()), index).fillna("")


def warnings_in_words(model: ComparedModel, wording: Wording) -> list[str]:
    """A fit's warnings, with the effects that they name spelt out."""
    messages, has_causes = model.warnings, len(model.result.causes) > 1
    if not messages or model.dataset.covariates is None:
        return messages
    for row, effect in readable_effects(model.fit.summary, model.dataset.covariates).iterrows():
        if effect["step"] == 1:  # a warning's limits are for one unit
            words = f"{effect['covariate']} {effect['change']}"
            if has_causes and effect["outcome"]:
                words += f" ({wording.cause(effect['outcome'])})"
            messages = [message.replace(repr(row), words) for message in messages]
    return messages
