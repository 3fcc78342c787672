"""Durations from a column of start dates and a column of end dates."""

import datetime
import re

import pandas as pd

from phfit._errors import DataError
from phfit.io.columns import refuse_rows, seconds_in

_NUMERIC = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)(.*)")
_UNAMBIGUOUS = re.compile(
    r"\d{4}([/.-])\d{1,2}\1\d{1,2}(?!\d).*|(19|20)\d{6}|(?=(.*\d\D+\d)).*[A-Za-z]{3}.*"
)


def _day_comes_first(columns: list[pd.Series]) -> bool:
    found = [
        m for series in columns for cell in series.unique() if (m := _NUMERIC.fullmatch(str(cell)))
    ]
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
    if match := _NUMERIC.fullmatch(text := str(cell)):
        day, month = (match[1], match[3]) if dayfirst else (match[3], match[1])
        year = match[4] if len(match[4]) == 4 else datetime.datetime.strptime(match[4], "%y").year
        return f"{year}-{month:0>2}-{day:0>2}{match[5]}" if int(month) <= 12 else None
    return text if _UNAMBIGUOUS.fullmatch(text) else None


def durations(start: pd.Series, end: pd.Series, time_unit: str, dayfirst: bool | None) -> pd.Series:
    """End less start, as a number of units."""
    for series in (start, end):
        remedy = "Fill them in; a unit that has not failed ends on the day it was last seen."
        refuse_rows(series, series.isna().to_numpy(), "missing dates", remedy)
    order = _day_comes_first([start, end]) if dayfirst is None else dayfirst
    moments = []
    for series in (start, end):
        codes, cells = pd.factorize(series.astype(object))
        texts = pd.Series([_as_text(cell, order) for cell in cells], dtype=object)
        parsed = pd.to_datetime(texts, format="mixed", errors="coerce", utc=True).take(codes)
        remedy = "Write them like 2020-04-03, or check dayfirst=."
        refuse_rows(series, parsed.isna().to_numpy(), "values that are not dates", remedy)
        moments.append(parsed.set_axis(series.index))
    spans = (moments[1] - moments[0]) / datetime.timedelta(seconds=seconds_in(time_unit))
    refuse_rows(
        end,
        (spans < 0).to_numpy(),
        f"a date before that in {start.name!r}",
        "Correct them, write years in full, or check dayfirst=.",
    )
    return spans
