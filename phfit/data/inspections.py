"""Tables of inspections, in which a row gives the two ends of an interval."""

from dataclasses import replace

import numpy as np
import pandas as pd

from phfit._text import counted, folded
from phfit._types import Array
from phfit.data.causes import NO_EVENT, Coding
from phfit.io.columns import numbers, refuse_rows


def interval_ends(starts: pd.Series, ends: pd.Series, time_unit: str) -> tuple[Array, Array, Array]:
    """The lower bounds, the times, and the survivors, whose end is empty, * or infinite.

    A survivor's time is its lower bound, when it was last seen working.
    """
    lower, time = numbers(starts, time_unit), numbers(ends, time_unit)
    lower[lower == -np.inf] = 0.0
    is_open = np.isnan(time) | (time == np.inf)
    remedy = f"For a unit that had not failed, put the time it was last seen in {starts.name!r}."
    problem = "missing times or infinite times, and no lower bound,"
    refuse_rows(ends, is_open & ~np.isfinite(lower), problem, remedy)
    refuse_rows(ends, time < 0, "negative times", "Correct them.")
    remedy = "A failure lies in (lower bound, time]; leave the bound empty for an exact time."
    refuse_rows(starts, lower < 0, "negative lower bounds", remedy)
    refuse_rows(starts, lower > time, "a lower bound above the time", remedy)
    return lower, np.where(is_open, lower, time), is_open


def with_survivors(coding: Coding, ends: pd.Series, is_open: Array, is_labelled: bool) -> Coding:
    """Censor the rows without an end. With one cause, to fail after a time is to outlive it."""
    as_failed = is_open & (coding.codes != NO_EVENT)
    notes = coding.notes
    if is_labelled and len(coding.causes) > 1:
        remedy = (
            "If the unit had not failed, leave its cause empty or name its label with censored=. "
            "Otherwise give the time by which it had failed."
        )
        refuse_rows(ends, as_failed, "no end for a failure", remedy)
    if is_labelled and as_failed.any():
        notes += (
            f"Column {ends.name!r} has no end in {counted(as_failed.sum(), 'row')} with the label "
            "of a failure. Such a unit was read as censored at its lower bound.",
        )
    codes = np.where(is_open, NO_EVENT, coding.codes).astype(np.int16)
    return replace(coding, codes=codes, notes=notes)


def _may_be_left_censored(
    starts: pd.Series, lower: Array, time: Array, event: Array, is_open: Array
) -> bool:
    """Whether the table looks like R's or Minitab's, where no lower bound means "before the time".

    Those write an exact time twice and leave a survivor's end open, and the failures found at a
    first inspection come before the others.
    """
    empty, bounded = event & np.isnan(lower), event & (lower > 0)
    if is_open.any() or (lower == time)[event].any():
        return True
    if any(folded(cell) == "*" for cell in starts[empty].unique()):
        return True
    if (lower[event] == 0).any():  # left censoring has a notation of its own here
        return False
    if not bounded.any():
        return bool((lower == time).any())
    at_inspections = np.isin(time[empty], [lower[bounded], time[bounded]]).all()
    return bool(at_inspections or time[empty].max() <= lower[bounded].min())


def bound_notes(
    starts: pd.Series, lower: Array, time: Array, event: Array, is_open: Array
) -> list[str]:
    """Warnings for the lower bounds that another tool would read differently."""
    notes = []
    if unused := int(np.sum(~event & (lower > 0) & (lower < time))):
        notes.append(
            f"Column {starts.name!r} is below the time in {counted(unused, 'censored row')}. Such "
            "a unit was read as still working at its time; if it was last seen at the lower "
            "bound, make that its time."
        )
    empty = int(np.sum(event & np.isnan(lower)))
    if empty and _may_be_left_censored(starts, lower, time, event, is_open):
        notes.append(
            f"Column {starts.name!r} is empty for {counted(empty, 'failure')}, whose time was read "
            "as exact. If it means that the unit failed before that time (left censoring), as in R "
            "and Minitab, write 0 as the lower bound; if the time is exact, repeat it there."
        )
    return notes
