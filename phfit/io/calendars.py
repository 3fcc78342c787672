"""Dates and durations in Stata, SAS and SPSS, which are numbers with a display format.

pyreadstat converts only some formats, and turns a duration into a time of day, less its whole days.
"""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._types import Array

_DAY = 86_400
_SPAN, _MOMENT, _DATE = "span", "moment", "date"


class _Scale(NamedTuple):
    """What the numbers of some formats count, and the seconds in one of them."""

    formats: str
    meaning: str
    seconds: float


# Stata's %tC also counts leap seconds, of which there have been 27. They are ignored.
_STATA = (
    _Scale(r"%tc[Hh][HhMmSs:.]*", _SPAN, 1e-3),
    _Scale(r"%t[cC].*", _MOMENT, 1e-3),
    _Scale(r"%t?d.*", _DATE, _DAY),
)
_SAS = (
    _Scale(r"TIME|TIMEAMPM|TOD|HHMM|(IS|[BE])8601TM", _SPAN, 1),
    _Scale(
        r"DATETIME|DATEAMPM|MDYAMPM|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|(IS|[BE])8601(D[NTXZ]|LX)"
        r"|NLDATM.*|EURDFDT",
        _MOMENT,
        1,
    ),
    _Scale(
        r"DATE|JULIAN|MONYY|YYMON|NENGO|MINGUO|(WEEK|WORD)DAT[EX]|WEEK[UVW]|(IS|[BE])8601DA"
        r"|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|NLDATE.*|EURDF(DD|DE|MY|WDX|WKX)",
        _DATE,
        _DAY,
    ),
)
_SPSS = (
    _Scale(r"D?TIME", _SPAN, 1),
    _Scale(r"DATETIME|YMDHMS", _MOMENT, 1),
    _Scale(r"[AEJS]?DATE|QYR|MOYR|WKYR", _DATE, 1),
)
_SAS_PARTS = _Scale(r"DAY|DOWNAME|JULDAY|MONNAME|MONTH|QTRR?|WEEKDAY|YEAR", _DATE, _DAY)
_STATA_MONTHS = {"%tm": 1, "%tq": 3, "%th": 6, "%ty": 12}
_LONGEST_SPAN = 3650 * _DAY  # a moment may be shown by its time of day alone


def _steps(counts: Array, unit: str) -> Array:
    return np.floor(counts).astype(f"timedelta64[{unit}]")


def _stata_periods(counts: Array, shown: str) -> Array | None:
    """The first day of each week, month, quarter, half or year. Stata's years have 52 weeks."""
    if shown == "%tw":
        years = np.datetime64("1960") + _steps(counts / 52, "Y")
        return years.astype("datetime64[D]") + _steps(counts % 52 * 7, "D")
    if shown not in _STATA_MONTHS:
        return None
    months = (counts - 1960 * (shown == "%ty")) * _STATA_MONTHS[shown]
    return (np.datetime64("1960-01") + _steps(months, "M")).astype("datetime64[D]")


def as_calendar(series: pd.Series, kind: str, declared: str, is_date: bool) -> pd.Series | None:
    """A column as dates, moments or time spans, or None if its format says that it is none.

    A count of weeks, months or years is of use as a number, and stays one unless it ``is_date``.
    """
    if series.dtype.kind not in "iuf":
        return None
    counts, epoch = series.to_numpy(float), np.datetime64("1960-01-01")
    if kind == "Stata":
        shown = declared.replace("%-", "%")
        if is_date and (days := _stata_periods(counts, shown[:3])) is not None:
            return pd.Series(days.astype(object), series.index)
        scales: tuple[_Scale, ...] = _STATA
    else:
        shown, scales = declared.rstrip("0123456789.").upper(), (*_SAS, *[_SAS_PARTS] * is_date)
    if kind == "SPSS":
        scales, epoch = _SPSS, np.datetime64("1582-10-14")
    if (scale := next((s for s in scales if re.fullmatch(s.formats, shown)), None)) is None:
        return None
    seconds = counts * scale.seconds
    if scale.meaning == _DATE:
        return pd.Series((epoch + _steps(seconds / _DAY, "D")).astype(object), series.index)
    if scale.meaning == _SPAN and not (np.abs(seconds) > _LONGEST_SPAN).any():
        return pd.Series(pd.to_timedelta(seconds, "s"), series.index)
    moments = epoch + _steps(np.round(seconds * 1e6), "us")
    return pd.Series(moments.astype(object), series.index).infer_objects()
