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
from phfit.io.columns import described, refuse_rows, seconds_in

_NUMERIC = re.compile(r"(\d{1,2})([/.-]) ?(\d{1,2})\2 ?(\d{4}|\d{2})(?!\d)(.*)")
_UNAMBIGUOUS = re.compile(
    r"\d{4}([/.-])\d{1,2}\1\d{1,2}(?!\d).*|(19|20)\d{6}|(?=(.*\d\D+\d)).*[A-Za-z]{3}.*"
)
_ISO_DATE = re.compile(r"\d{4}-\d\d-\d\d")
_NAMED_AS_DATE = re.compile(r"dat[eua]|fecha|(?<![a-z])(dt|dob|dod)(?![a-z])|dt$", re.I)
_ZONE = re.compile(r":\d\d(\.\d+)? ?([AP]M ?)?(Z|UTC|GMT|[+-]\d\d(:?\d\d)?)\b", re.I)
_NAMED_ZONE = re.compile(r"(?<=[\dM]) (?!GMT|OCT|SEPT|SAT)([A-Z]{2,3}T)\b")
_NO_DIGITS = str.maketrans("123456789", "0" * 9)
_YEARS, _LONE_YEARS = (1678, 2200), 15
_OUT_OF_RANGE = re.compile(r"(?<![\d.:])(0\d|1[0-6]|2[2-9]|[3-9]\d)\d\d(?!\d)|^[29]999\d{4}$")
_FOR_PLACEHOLDERS = (
    "Put the real date there; a unit that has not failed ends on the day it was last seen."
)
_LAST_SERIAL = 2_958_465  # 9999-12-31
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
    if match := _NUMERIC.fullmatch(text := _NAMED_ZONE.sub("", str(plain(cell)))):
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


def _check_serials_among_dates(
    names: tuple[object, object], least: float, epoch: datetime.datetime | None
) -> None:
    """Beside a date, it matters from which day a number counts. Stata and SAS count from 1960."""
    found = (
        f"Columns {names[0]!r} and {names[1]!r} have plain numbers, such as {least:g}, and dates."
    )
    if epoch is None:
        raise DataError(
            f"{found} The day that they count from is unknown. Give them a date format."
        )
    if _SERIALS[0] <= least < _RECENT_SERIALS[0]:
        warn(
            f"{found} It was read as Excel's serial date for "
            f"{epoch + datetime.timedelta(days=least):%Y-%m-%d}. If it counts from 1960, as in "
            "Stata and SAS, write it as a date.",
            DataWarning,
        )


def _check_serials(
    names: tuple[object, object], serials: Array, epoch: datetime.datetime | None
) -> None:
    """Tell Excel's serial dates from ages, which are the start and stop of other tools."""
    if not len(values := serials[~np.isnan(serials)]):
        return
    if len(values) < len(serials):
        _check_serials_among_dates(names, values.min(), epoch)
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


def _has_zone(cell: object) -> bool:
    if isinstance(cell, datetime.datetime):
        return cell.tzinfo is not None
    return isinstance(cell, str) and bool(_ZONE.search(cell))


def _check_zones(cells: Array, names: tuple[object, object]) -> None:
    """A time without a zone is taken as UTC, and a zone's abbreviation is ignored."""
    if pd.api.types.infer_dtype(cells) == "string":  # one of each pattern of digits will do
        patterns = "\0".join(cells).translate(_NO_DIGITS).split("\0")
        cells = np.array([*dict(zip(patterns, cells, strict=False)).values()], object)
    examples = {_has_zone(cell): cell for cell in cells}
    named = {
        m[1]: cell for cell in cells if isinstance(cell, str) and (m := _NAMED_ZONE.search(cell))
    }
    if len(examples) > 1 or len(named) > 1:
        first, second, *_ = (examples if len(examples) > 1 else named).values()
        warn(
            f"Columns {names[0]!r} and {names[1]!r} mix time zones, as in '{first}' and "
            f"'{second}'. A time without an offset such as +09:00 was read as UTC, so durations "
            "may be out by hours. Give every time an offset, or none.",
            DataWarning,
        )


def _check_placeholders(series: pd.Series, moment: pd.Series, others: pd.DatetimeIndex) -> None:
    """Warn of a turn of the year that lies decades from all the other dates."""
    for extreme in (others.min(), others.max()):
        if (extreme.month, extreme.day) not in ((1, 1), (12, 30), (12, 31)):
            continue
        rest = others[others != extreme]
        is_far = len(rest) > 1 and abs(rest.year - extreme.year).min() > _LONE_YEARS
        if is_far and (rows := (moment == extreme).to_numpy()).any():
            found = described(series, rows, "a date that may be a placeholder")
            warn(f"{found} It was read as it stands. {_FOR_PLACEHOLDERS}", DataWarning)


def durations(
    start: pd.Series,
    end: pd.Series,
    time_unit: str,
    dayfirst: bool | None,
    epoch: datetime.datetime | None = EXCEL_EPOCH,
) -> pd.Series:
    """End less start, as a number of units. Serial dates count from ``epoch``, if it is known."""
    for series in (start, end):
        remedy = (
            "Fill them in; a unit that has not failed ends on the day it was last seen. Remove "
            "any row of totals or notes."
        )
        refuse_rows(series, series.isna().to_numpy(), "missing dates", remedy)
    both = np.concatenate([series.to_numpy(dtype=object) for series in (start, end)])
    codes, cells = pd.factorize(both)
    serials = _serials(cells)
    is_last = serials == _LAST_SERIAL
    _check_serials((start.name, end.name), serials[~is_last], epoch)
    _check_zones(cells, (start.name, end.name))
    order = _day_comes_first(cells) if dayfirst is None else dayfirst
    parsed = _parsed(cells, serials, order, epoch or EXCEL_EPOCH)
    moments = [pd.Series(parsed.take(part), start.index) for part in np.split(codes, 2)]
    is_odd = ~np.isin(parsed.year, range(*_YEARS))
    is_odd[is_odd] = [bool(_OUT_OF_RANGE.search(str(plain(cell)))) for cell in cells[is_odd]]
    for series, part in zip((start, end), np.split(is_odd[codes] | is_last[codes], 2), strict=True):
        refuse_rows(series, part, "a placeholder or a date out of range", _FOR_PLACEHOLDERS)
    for series, moment in zip((start, end), moments, strict=True):
        remedy = "Write them like 2020-04-03, or check dayfirst=."
        refuse_rows(series, moment.isna().to_numpy(), "values that are not dates", remedy)
        _check_placeholders(series, moment, parsed)
    spans = (moments[1] - moments[0]) / datetime.timedelta(seconds=seconds_in(time_unit))
    refuse_rows(
        end,
        (spans < 0).to_numpy(),
        f"a date before that in {start.name!r}",
        "Correct them, write years in full, or check dayfirst=.",
    )
    return spans
