"""Rows of totals or averages, which a spreadsheet has among its rows and which are no units."""

import re

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import folded
from phfit._types import Array
from phfit.data.options import DataOptions
from phfit.io.columns import column, rows_named

_WORDS = (
    r"(grand |sub.?)?(totals?|totale[ns]?|totaal|totaux|sum|summe|suma|somme|soma)|gesamt(summe)?"
    "|(gesamt)?ergebnis|average|avg|mean|median|mittelwert|moyenne|итого|合計|合计|総計|总计"
)
_ALONE = re.compile(rf"\W*({_WORDS})\W*(\(.*\))?")
_AMONG_OTHERS = re.compile(rf"\b({_WORDS})\b")
_EDGE = 5  # the rows at the foot that are looked at
_FEWEST_ADDED = 5


def _is_sum(total: Array, expected: Array) -> Array:
    """Equal, but for the rounding with which a total is shown."""
    return (expected > 0) & (np.abs(total - expected) <= 1e-4 * expected)


def _are_subtotals(is_marked: Array, time: Array) -> bool:
    """Whether each marked row adds up the rows since the last one, or all the others."""
    added = np.cumsum(np.where(is_marked, 0, np.nan_to_num(time)))
    since = np.diff(added[is_marked], prepend=0)
    return bool((_is_sum(time[is_marked], since) | _is_sum(time[is_marked], added[-1])).all())


def _labelled_totals(labels: pd.Series, time: Array, suspects: Array) -> Array | None:
    """The rows that a column calls totals, unless that is a category, as in 'total hip'."""
    if not any(_AMONG_OTHERS.search(folded(label)) for label in labels.iloc[suspects]):
        return None
    codes, found = pd.factorize(labels.astype(str))
    is_marked = np.array([bool(_AMONG_OTHERS.search(folded(label))) for label in found])[codes]
    rows = np.flatnonzero(is_marked)
    is_at_foot = rows[0] >= len(labels) - _EDGE and len(set(codes[rows])) == len(rows)
    if is_at_foot and all(_ALONE.fullmatch(folded(label)) for label in found[codes[rows]]):
        return is_marked
    return is_marked if _are_subtotals(is_marked, time) else None


def totals_note(frame: pd.DataFrame, options: DataOptions) -> list[str]:
    """A warning if some rows seem to sum up the others. The table need not be valid."""
    try:
        times = column(frame, options.duration_col, "duration_col")
    except DataError:
        return []
    if (count := len(frame)) < 3 or times.dtype.kind in "Mc":
        return []
    time = pd.to_numeric(times, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    time = np.where(np.isfinite(time), time, 0)
    suspects = np.array([*range(max(count - _EDGE, 0), count), time.argmax()])
    texts = [frame.index.to_series(), *(series for _, series in frame.items())]
    found = (_labelled_totals(each, time, suspects) for each in texts if each.dtype.kind == "O")
    is_total = next((marks for marks in found if marks is not None), None)
    if is_total is None:
        is_total = np.zeros(count, bool)
        is_total[[0, -1]] = _is_sum(time[[0, -1]], time.sum() - time[[0, -1]])
        if count <= _FEWEST_ADDED or not is_total.any():
            return []
    return [
        f"The table seems to have totals or averages of other rows ({rows_named(times, is_total)})"
        ", and every row is read as a unit. Remove any row that is not one."
    ]
