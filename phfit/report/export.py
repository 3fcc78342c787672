"""Tables as text: CSV that is safe in a spreadsheet, Markdown, and cells for a page."""

import re
from collections.abc import Iterable

import numpy as np
import pandas as pd

_TWO_DECIMALS = (
    "log_likelihood",
    "cv_log_likelihood",
    "cv_difference",
    "cv_difference_se",
    "AIC",
    "BIC",
    "concordance",
    "slope",
    "slope_lower",
    "slope_upper",
    "importance",
)


def _inert(cell: object) -> object:
    """Text that a spreadsheet would run as a formula, marked as text."""
    return (
        f"'{cell}"
        if isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
        else cell
    )


def to_csv(table: pd.DataFrame, index: bool = True) -> str:
    """CSV with every digit."""
    flat = table.reset_index(allow_duplicates=True) if index else table
    cells = flat.astype(object).map(_inert).rename(columns=_inert)
    # The csv module quotes a carriage return only if its own lines end in one.
    text = cells.to_csv(index=False, lineterminator="\r\n")
    return re.sub(r'("[^"]*")|\r\n', lambda found: found[1] or "\n", text)


def rounded(value: float, digits: int = 3) -> str:
    """A number for a sentence: a few significant digits, and no exponent unless it is extreme."""
    short = float(f"{value:.{digits}g}")
    return f"{short:,.0f}" if 10 ** (digits - 1) <= abs(short) < 1e9 else f"{short:g}"


def _shown(column: object, value: object) -> str:
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    if not isinstance(value, float):
        return str(value)
    if np.isnan(value):
        return ""
    if column in _TWO_DECIMALS:
        return f"{value:z.2f}"
    if str(column).startswith("ratio") and 0 < value < np.inf and not 1e-6 <= value <= 1e6:
        return ">1,000,000" if value > 1 else "<0.000001"
    if column in ("extrapolated", "share"):
        return f"{value:.0%}"
    if column == "brier_skill":
        return f"{value:z.1%}"
    if column == "n_parameters":
        return f"{value:.1f}".removesuffix(".0")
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

    def line(cells: Iterable[object]) -> str:
        escaped = (
            re.sub(r"([\\|<>*`$&~]|(?<!\w)_|\](?=\())", r"\\\1", " ".join(str(c).split()))
            for c in cells
        )
        return f"| {' | '.join(escaped)} |\n"

    rule = ["---"] * table.index.nlevels + ["---:"] * table.shape[1]
    return "".join(map(line, [flat.columns, rule, *flat.to_numpy()]))
