"""Taking columns out of a user's table, with errors that name the column, rows and remedy."""

import datetime
import difflib
import re
import unicodedata
from collections.abc import Mapping
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import counted, folded, listed
from phfit._types import Array, Label

MISSING_MARKS = {"", "na", "n/a", "#n/a", "<na>", "nan", "null", "none", "-", ".", "?", "*"}
ARRAY_WIDTH = "phfit.array_width"  # in the attrs of a table whose columns had no names
# As Excel writes them in its several languages, and LibreOffice. #N/A marks a missing value.
_SPREADSHEET_ERROR = re.compile(r"#[¡¿]?[^\W\d][\w/]+ ?[!?]|#NV|#N/[BD]|#{3,}|Err:\d{3}", re.I)
_DIGITS_AND_SIGNS = re.compile(r"(?=.*\d)[\d .,:/+\-\uff0b-\uff0f\uff1a]+")
SECONDS = {
    "seconds": 1.0,
    "minutes": 60.0,
    "hours": 3600.0,
    "days": 86400.0,
    "weeks": 7 * 86400.0,
    "months": 365.25 / 12 * 86400.0,
    "years": 365.25 * 86400.0,
}


@runtime_checkable
class _Convertible(Protocol):
    """A polars or Arrow table."""

    def to_pandas(self) -> pd.DataFrame: ...


@runtime_checkable
class _Polars(Protocol):
    def to_dict(self, *, as_series: bool) -> dict[str, list[object]]: ...


@runtime_checkable
class _Sparse(Protocol):
    def toarray(self) -> Array: ...


def with_numbered_names(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with columns 0, 1, ... named x0, x1, ..., as scikit-learn names them."""
    if frame.columns.dtype.kind != "i":
        return frame
    renamed = frame.copy(deep=False)
    renamed.columns = pd.Index([f"x{k}" for k in frame.columns])
    renamed.attrs = {**frame.attrs, ARRAY_WIDTH: frame.shape[1]}
    return renamed


def as_frame(table: object) -> pd.DataFrame:
    """A pandas view or copy of a pandas, polars or Arrow table, a dict of columns or an array."""
    if isinstance(table, pd.DataFrame):
        return table
    if isinstance(table, _Convertible):
        try:
            return table.to_pandas()
        except ImportError:  # polars without pyarrow
            if not isinstance(table, _Polars):
                raise
            table = table.to_dict(as_series=False)
    if isinstance(table, _Sparse):
        table = table.toarray()
    if isinstance(table, np.ndarray) and table.ndim == 1 and table.dtype.names:
        return pd.DataFrame(table)
    if isinstance(table, np.ndarray) and table.ndim == 2:  # as scikit-learn's transformers give
        return with_numbered_names(pd.DataFrame(table).infer_objects())
    if isinstance(table, Mapping):
        try:
            return pd.DataFrame(table)
        except ValueError as error:
            raise DataError(f"The columns do not form a table: {error}.") from None
    raise DataError(
        f"Expected a DataFrame, got {type(table).__name__}. For a file, use phfit.read_table(path)."
    )


def rows_named(series: pd.Series, marked: Array) -> str:
    """The first of the marked rows, as their owner knows them."""
    where = np.flatnonzero(marked)
    if series.index.is_unique:
        names = series.index[where[:5]]
        noun = series.index.name if series.index.name in ("line", "record") else "index"
    else:
        names, noun = where[:5], "position"
    return f"{noun} {listed(names)}" + (", ..." if len(where) > 5 else "")


def described(series: pd.Series, bad: Array, problem: str) -> str:
    """A sentence that names the column, the marked rows and some of their values."""
    values = series.iloc[np.flatnonzero(bad)[:3]].dropna()
    example = f", such as {listed(values.unique())}" if len(values) else ""
    count = counted(int(bad.sum()), "row")
    return f"Column {series.name!r} has {problem} in {count} ({rows_named(series, bad)}){example}."


def refuse_rows(series: pd.Series, bad: Array, problem: str, remedy: str) -> None:
    """Raise for the marked rows, if there are any."""
    if bad.any():
        raise DataError(f"{described(series, bad, problem)} {remedy}")


def spreadsheet_errors(series: pd.Series) -> list[str]:
    """A warning if a column of labels holds what a spreadsheet shows for a failed formula."""
    if series.dtype.kind != "O":
        return []
    errors = [x for x in series.unique() if isinstance(x, str) and _SPREADSHEET_ERROR.fullmatch(x)]
    if not errors:
        return []
    found = described(series, series.isin(errors).to_numpy(), "a spreadsheet's errors")
    return [f"{found} They were read as labels. Correct those cells."]


def column_name(frame: pd.DataFrame, name: Label, option: str) -> Label:
    """The column that ``name`` means: itself, or the only one that differs in case or spacing."""
    columns = list(frame.columns)
    matches = [c for c in columns if c == name] or [c for c in columns if folded(c) == folded(name)]
    if len(matches) > 1:
        raise DataError(f"There are {len(matches)} columns named {name!r}. Rename all but one.")
    if not matches:
        close = difflib.get_close_matches(str(name), [str(c) for c in columns], n=1)
        hint = f" Did you mean {close[0]!r}?" if close else ""
        raise DataError(
            f"There is no column {name!r}. The columns found are {listed(columns, 30) or 'none'}."
            f"{hint} Name the right one with {option}."
        )
    return matches[0]


def column(frame: pd.DataFrame, name: Label, option: str) -> pd.Series:
    """One column of the table, never to be written to."""
    return frame[column_name(frame, name, option)]


def with_plain_digits(text: str) -> str:
    """A number or a date in ASCII, if it has full-width signs or the digits of another script."""
    if text.isascii() or not _DIGITS_AND_SIGNS.fullmatch(text):
        return text
    narrow = unicodedata.normalize("NFKC", text)
    return "".join(str(unicodedata.decimal(sign, sign)) for sign in narrow)


def seconds_in(time_unit: str) -> float:
    """The length of a named unit of time."""
    if not isinstance(time_unit, str) or time_unit not in SECONDS:
        raise DataError(f"time_unit must be one of {listed(SECONDS)}; got {time_unit!r}.")
    return SECONDS[time_unit]


def _spans(series: pd.Series) -> Array:
    return np.array([isinstance(cell, datetime.timedelta | np.timedelta64) for cell in series])


def _blanks(series: pd.Series, candidates: Array) -> Array:
    """Which of the candidate rows are empty, or hold a mark for a missing value."""
    blank = candidates & series.isna().to_numpy()
    marked = candidates & ~blank
    blank[marked] = [folded(cell) in MISSING_MARKS for cell in series[marked]]
    return blank


def is_duration(series: pd.Series) -> bool:
    """Whether the column holds time spans rather than numbers."""
    if series.dtype == object:
        kind = pd.api.types.infer_dtype(series)
        return bool(_spans(series).any()) if "mixed" in kind else kind.startswith("timedelta")
    return series.dtype.kind == "m"


def numbers(series: pd.Series, time_unit: str = "days") -> Array:
    """A column as a new float array, with NaN where it is empty."""
    if is_duration(series):
        if series.dtype == object:
            others = ~_spans(series)
            remedy = "A plain number has no unit: write every cell as a time span, or none."
            problem = "numbers or text among time spans"
            refuse_rows(series, others & ~_blanks(series, others), problem, remedy)
            series = series.mask(others)
        spans = pd.to_timedelta(series.astype(object) if series.dtype != "m8[ns]" else series)
        return (spans / datetime.timedelta(seconds=seconds_in(time_unit))).to_numpy(
            float, copy=True
        )
    if series.dtype.kind in "Mbc":
        raise DataError(
            f"Column {series.name!r} holds {series.dtype} values, not numbers. For dates, subtract "
            "the start from the end, or give read_table its start_col and end_col."
        )
    if series.dtype.kind in "iuf":
        return series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    cells = series.astype(object)
    values = pd.to_numeric(cells, errors="coerce").to_numpy(dtype=float, na_value=np.nan, copy=True)
    if (unread := np.isnan(values) & ~_blanks(cells, np.isnan(values))).any():
        texts = cells[unread].astype(str).map(with_plain_digits)
        values[unread] = pd.to_numeric(texts, errors="coerce")
        unread &= np.isnan(values)
    remedy = (
        "Correct it. A date must first become the time since the start, and a time such as 100+ "
        "or >100 is written as 100 with a censoring label."
    )
    refuse_rows(series, unread, "text that is not a number", remedy)
    return values


def non_negative(series: pd.Series, what: str, time_unit: str = "days", advice: str = "") -> Array:
    """A complete column of finite numbers that are at least 0."""
    values = numbers(series, time_unit)
    refuse_rows(series, np.isnan(values), f"missing {what}", f"Fill them in. {advice}".strip())
    refuse_rows(series, values < 0, f"negative {what}", "Correct them.")
    refuse_rows(series, np.isinf(values), f"infinite {what}", f"Give finite ones. {advice}".strip())
    return values
