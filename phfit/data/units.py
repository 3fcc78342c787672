"""Columns that join rows: the ids of units with several rows, and clusters."""

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import counted, listed
from phfit._types import Array
from phfit.io.columns import refuse_rows


def group_codes(series: pd.Series, what: str) -> Array:
    """Each row's group as a number from 0."""
    missing = series.isna().to_numpy()
    refuse_rows(series, missing, f"a missing {what}", "Fill it in; no row is dropped unasked.")
    return pd.factorize(series)[0]


def refuse_units(ids: pd.Series, rows: Array, problem: str, remedy: str) -> None:
    """Raise for the units of some rows, if there are any."""
    if len(rows):
        names = ids.iloc[np.sort(rows)].unique()
        raise DataError(
            f"In column {ids.name!r}, {counted(len(names), 'unit')} {problem}: "
            f"{ids.name} {listed(names)}. {remedy}"
        )


def consecutive_rows(unit: Array, entry: Array, time: Array) -> tuple[Array, Array]:
    """The pairs of rows that follow each other within a unit, as two arrays of positions."""
    order = np.lexsort((time, entry, unit))
    same = unit[order[1:]] == unit[order[:-1]]
    return order[:-1][same], order[1:][same]


def unit_codes(ids: pd.Series, entry: Array | None, time: Array, is_event: Array) -> Array:
    """Each row's unit, whose rows must follow each other in time and end at its failure."""
    unit = group_codes(ids, "id")
    starts = np.zeros(len(time)) if entry is None else entry
    earlier, later = consecutive_rows(unit, starts, time)
    if entry is None:
        remedy = "Name the column in which each row starts with entry_col."
        refuse_units(ids, later, "with several rows", remedy)
    overlap = starts[later] < time[earlier] * (1 - 1e-12)
    remedy = "Each row must start at or after the end of the one before."
    refuse_units(ids, later[overlap], "with rows that overlap", remedy)
    remedy = "A failure ends a unit's rows. Label the earlier rows as censored, or give a new id."
    refuse_units(ids, later[is_event[earlier]], "with rows after a failure", remedy)
    return unit


def varies_within(group: Array, values: Array) -> Array:
    """The rows whose values differ from those in the first row of their group."""
    first, index = np.unique(group, return_index=True, return_inverse=True)[1:]
    differs = (values != values[first[index]]).reshape(len(group), -1)
    return np.flatnonzero(differs.any(axis=1))
