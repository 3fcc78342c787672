"""Durations from a column of start dates and a column of end dates."""

import datetime
import re
from collections.abc import Iterable
from numbers import Real

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._text import plain
from phfit._types import Array
from phfit.io.columns import refuse_rows, seconds_in

_NUMERIC = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)(.*)")
_UNAMBIGUOUS = re.compile(
    r"\d{4}([/.-])\d{1,2}\1\d{1,2}(?!\d).*|(19|20)\d{6}|(?=(.*\d\D+\d)).*[A-Za-z]{3}.*"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NAMED_AS_DATE = re.compile(r"dat[eua]|fecha|(?<![a-z])(dt|dob|dod)(?![a-z])|dt$", re.I)
EXCEL_EPOCH = datetime.datetime(1899, 12, 30)
# Excel counts days from its epoch. Smaller numbers than these are more likely ages or years.
_SERIALS = (3_000, 73_051)  # 1908 to 2099
_LIKELY_SERIALS = (10_000, 73_051)  # from 1927
_RECENT_SERIALS = (25_569, 54_789)  # 1970 to 2049


def _day_comes_first(cells: Iterable[object]) -> bool:
    found = [m for cell in cells if isinstance(cell, str) and (m := _NUMERIC.fullmatch(cell))]
    day_first, month_first = (
        next((m for m in found if int(m[place]) > 12), None) for place in (1, 3)
    )
    if day_first and month_first:
        raise DataError(
            f"The dates {day_first[0]!r} and {month_first[0]!r} put the day in different places. "
            "Make them agree."
        )
    if found and all(m[2] == "-" and len(m[4]) == 2 and 0 < int(m[4]) <= 31 for m in found):
        raise DataError(
            f"The date {found[0][0]!r} could have the year first or last. Write years in full or, "
            "if the year is last, give dayfirst=True or dayfirst=False."
        )
    # Only those who put the day first write dates with full stops.
    doubtful = next((m for m in found if m[2] != "." and int(m[1]) != int(m[3])), None)
    if doubtful and not (day_first or month_first):
        raise DataError(
            f"The date {doubtful[0]!r} could have the day or the month first, and no other date "
            "tells. Say which with dayfirst=True or dayfirst=False."
        )
    return not month_first


def _as_text(cell: object, dayfirst: bool) -> str | None:
    """A date in a form that has one reading, or None."""
    if isinstance(cell, datetime.date):
        return cell.isoformat()
    if match := _NUMERIC.fullmatch(text := str(plain(cell))):
        day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else datetime.datetime.strptime(match[4], "%y").year
        return f"{year}-{month:0>2}-{day:0>2}{match[5]}" if int(month) <= 12 else None
    return text if _UNAMBIGUOUS.fullmatch(text) else None


def _serials(cells: Array) -> Array:
    """The cells that are plain numbers, other than dates written like 20200403; NaN elsewhere."""
    if pd.api.types.infer_dtype(cells) == "string":
        return np.full(len(cells), np.nan)
    values = np.array([float(cell) if isinstance(cell, Real) else np.nan for cell in cells])
    return np.where(
        (values > 19e6) & (values < 21e6) & (values == np.floor(values)), np.nan, values
    )


def _check_serials(names: tuple[object, object], serials: Array) -> None:
    """Tell Excel's serial dates from ages, which are the start and stop of other tools."""
    if not len(values := serials[~np.isnan(serials)]):
        return
    if len(values) < len(serials):  # they stand among dates
        return
    named_as_dates = any(_NAMED_AS_DATE.search(str(name)) for name in names)
    advice = (
        "If they are times since each unit's start, leave out start_col and end_col, and fit with "
        f"entry_col={names[0]!r} and duration_col={names[1]!r}."
    )
    least, most = _SERIALS if named_as_dates else _LIKELY_SERIALS
    if values.min() < least or values.max() >= most:
        raise DataError(
            f"Columns {names[0]!r} and {names[1]!r} hold numbers from {values.min():g} to "
            f"{values.max():g}, not dates. {advice} Otherwise subtract one from the other."
        )
    least, most = _RECENT_SERIALS
    if not named_as_dates and (values.min() < least or values.max() >= most):
        first = EXCEL_EPOCH + datetime.timedelta(days=values.min())
        warn(
            f"Columns {names[0]!r} and {names[1]!r} were read as Excel's serial dates, in which "
            f"{values.min():g} is {first:%Y-%m-%d}. {advice}",
            DataWarning,
        )


def _parsed(
    cells: Array, serials: Array, dayfirst: bool, epoch: datetime.datetime
) -> pd.DatetimeIndex:
    if all(isinstance(cell, str) and _ISO_DATE.match(cell) for cell in cells):
        moments = pd.to_datetime(cells, format="ISO8601", errors="coerce", utc=True)
        if not moments.hasnans:
            return moments
    dates = [
        epoch + datetime.timedelta(milliseconds=round(serial * 86_400_000))
        if _SERIALS[0] <= serial < _SERIALS[1]
        else cell
        for cell, serial in zip(cells, serials.tolist(), strict=True)
    ]
    texts = np.array([_as_text(cell, dayfirst) for cell in dates], dtype=object)
    return pd.to_datetime(texts, format="mixed", errors="coerce", utc=True)


def durations(
    start: pd.Series,
    end: pd.Series,
    time_unit: str,
    dayfirst: bool | None,
    epoch: datetime.datetime = EXCEL_EPOCH,
) -> pd.Series:
    """End less start, as a number of units. Serial dates count their days from ``epoch``."""
    for series in (start, end):
        remedy = "Fill them in; a unit that has not failed ends on the day it was last seen."
        refuse_rows(series, series.isna().to_numpy(), "missing dates", remedy)
    both = np.concatenate([series.to_numpy(dtype=object) for series in (start, end)])
    codes, cells = pd.factorize(both)
    serials = _serials(cells)
    _check_serials((start.name, end.name), serials)
    order = _day_comes_first(cells) if dayfirst is None else dayfirst
    parsed = _parsed(cells, serials, order, epoch)
    moments = [pd.Series(parsed.take(part), start.index) for part in np.split(codes, 2)]
    for series, moment in zip((start, end), moments, strict=True):
        remedy = "Write them like 2020-04-03, or check dayfirst=."
        refuse_rows(series, moment.isna().to_numpy(), "values that are not dates", remedy)
    spans = (moments[1] - moments[0]) / datetime.timedelta(seconds=seconds_in(time_unit))
    refuse_rows(
        end,
        (spans < 0).to_numpy(),
        f"a date before that in {start.name!r}",
        "Correct them, write years in full, or check dayfirst=.",
    )
    return spans
