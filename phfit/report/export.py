"""Tables as text: CSV that is safe in a spreadsheet, Markdown, and cells for a page."""

import re
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

_TWO_DECIMALS = ("log_likelihood", "cv_log_likelihood", "AIC", "BIC")


def _inert(cell: Any) -> Any:
    """Text that a spreadsheet would run as a formula, marked as text."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        else cell
    )


def to_csv(table: pd.DataFrame, index: bool = True) -> str:
    """CSV with every digit."""
    flat = table.reset_index(allow_duplicates=True) if index else table
    return (
        flat.astype(object)
        .map(_inert)
        .rename(columns=_inert)
        .to_csv(index=False, lineterminator="\n")
    )


def _shown(column: Any, value: Any) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if isinstance(value, Integral) or not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    if column in _TWO_DECIMALS:
        return f"{value:.2f}"
    if re.match(r"\w+_distance\[|brier\[", str(column)):
        return f"{value:.4f}"
    return f"{value:,.0f}" if 1e4 <= abs(value) < 1e9 else f"{value:.4g}"


def shown(table: pd.DataFrame) -> pd.DataFrame:
    """The table rounded for reading, as text."""
    cells = {name: [_shown(name, value) for value in table[name]] for name in table}
    return pd.DataFrame(cells, table.index)


def to_markdown(table: pd.DataFrame) -> str:
    """A Markdown table in which labels stay text."""
    flat = shown(table).reset_index(allow_duplicates=True)

    def line(cells: Any) -> str:
        escaped = (
            re.sub(r"([\\|<>*`$&~]|(?<!\w)_|\](?=\())", r"\\\1", " ".join(str(c).split()))
            for c in cells
        )
        return f"| {' | '.join(escaped)} |\n"

    rule = ["---"] * table.index.nlevels + ["---:"] * table.shape[1]
    return "".join(map(line, [flat.columns, rule, *flat.to_numpy()]))
