"""Covariates that hold the outcome, which any model then "predicts" with absurd certainty."""

from collections.abc import Collection

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.data.observations import Observations
from phfit.data.options import DataOptions
from phfit.data.units import varies_within
from phfit.io.columns import column, column_name, numbers

_BEYOND_CHANCE = 12  # so many rows, or values, are not in the outcome's order by accident
_FIRST_LOOK, _ROWS_TO_JUDGE = 200, 5000
_FEW_LEVELS, _IN_ORDER = 20, 0.95
_TIMES, _EVENTS = ("duration_col", "lower_bound_col"), ("event_col", "status_col")


def _is_monotone(values: Array, time: Array) -> bool:
    """Whether the values are a function of time that only rises or only falls."""
    order = np.argsort(time)
    steps, is_tie = np.diff(values[order]), np.diff(time[order]) == 0
    return not steps[is_tie].any() and bool((steps >= 0).all() or (steps <= 0).all())


def _follows(values: Array, time: Array) -> bool:
    """Whether the values are the times on another scale, or that times an indicator."""
    rows = np.flatnonzero(values)
    if len(rows) < _BEYOND_CHANCE:
        return False
    if not all(_is_monotone(values[part], time[part]) for part in (rows[:_FIRST_LOOK], rows)):
        return False
    return len(np.unique(values[rows])) >= np.clip(len(np.unique(time[rows])), 3, _BEYOND_CHANCE)


def _copies_times(series: pd.Series, data: Observations) -> bool:
    if series.dtype.kind not in "iuf" or np.isnan(values := numbers(series)).any():
        return False
    if data.entry is not None and _follows(values, data.entry):
        return False  # it is known when the row starts
    return any(_follows(values, time) for time in (data.time, data.lower) if time is not None)


def _copies_events(series: pd.Series, data: Observations) -> bool:
    """Whether the cause, or censoring, tells a row's value."""
    if len(data) < _BEYOND_CHANCE:
        return False
    for rows in (slice(_FIRST_LOOK), slice(None)):
        codes = pd.factorize(series.iloc[rows])[0]
        if len(varies_within(data.cause[rows], codes)):
            return False
    return bool(codes.any())


def leakage_notes(
    frame: pd.DataFrame, options: DataOptions, data: Observations, variables: Collection[str]
) -> list[str]:
    """A warning for each of a formula's ``variables`` that is the outcome, or a copy of it."""
    roles = {column_name(frame, name, role): role for role, name in options.columns().items()}
    notes = []
    for series in (column(frame, name, "the formula") for name in variables):
        role = roles.get(series.name)
        if role in _TIMES or (role not in _EVENTS and _copies_times(series, data)):
            what = "holds" if role in _TIMES else "rises or falls exactly with"
            what += " the time at which each row ends"
            remedy = (
                "For an effect of x that changes with time, write tv(x) in AutoFitter's "
                "hazard_formula."
            )
        elif role in _EVENTS or _copies_events(series, data):
            what, remedy = "tells how each row ends", "Leave it out, unless it was known before."
        else:
            continue
        notes.append(
            f"A formula uses column {series.name!r}, which {what}. The outcome cannot explain "
            f"itself, so the effects, p-values and predictions are not valid. {remedy}"
        )
    return notes


def _tells_the_ending(codes: Array, data: Observations, weight: Array) -> bool:
    """Whether a few levels all but separate the failures, or one cause's, from the other rows."""
    totals = np.bincount(codes, weight)
    for ending in (data.is_event, *(data.cause == j for j in range(len(data.causes)))):
        inside = np.bincount(codes, weight * ending, len(totals))
        fewer = min(inside.sum(), totals.sum() - inside.sum())
        is_enough = fewer >= _BEYOND_CHANCE + np.count_nonzero(totals)
        if is_enough and np.minimum(inside, totals - inside).sum() <= 0.05 * fewer:
            return True
    return False


def _ranks(values: Array) -> Array:
    """Ties share their mean rank."""
    _, index, counts = np.unique(values, return_inverse=True, return_counts=True)
    return (np.cumsum(counts) - counts / 2)[index]


def _nearly_follows(values: Array, times: Array) -> bool:
    """Whether values are nearly in the order of times, which no risk factor is."""
    if (known := np.isfinite(values)).sum() < 2 * _BEYOND_CHANCE:
        return False
    ranks = [_ranks(each[known][:: 1 + known.sum() // _ROWS_TO_JUDGE]) for each in (values, times)]
    return all(map(np.ptp, ranks)) and abs(np.corrcoef(ranks)[0, 1]) > _IN_ORDER


def suspected_leak(
    codes: Array, values: Array | None, data: Observations, weight: Array
) -> str | None:
    """How a column that no one chose gives the outcome away, even roughly, if it does."""
    last = data.first_and_last[1]
    few = codes + 1 if codes.max() < _FEW_LEVELS else (codes >= 0).astype(int)
    if _tells_the_ending(few, data, weight * last):
        return "tells which units failed"
    failed = data.is_event
    if values is not None and _nearly_follows(values[failed], data.time[failed]):
        is_known_at_entry = data.entry is not None and _nearly_follows(
            values[failed], data.entry[failed]
        )
        return None if is_known_at_entry else "follows the time of failure"
    return None


def ends_of_spans(dates: dict[str, Array], data: Observations) -> set[str]:
    """The dates that lie the duration after another."""
    failed = data.is_event
    return {
        name
        for name, end in dates.items()
        for start in dates.values()
        if (span := (end - start)[failed]).any()
        and not (span < 0).any()
        and _nearly_follows(span, data.time[failed])
    }
