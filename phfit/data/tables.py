"""Validating a user's table, once, into observations."""

import math
from dataclasses import replace
from numbers import Real
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._text import counted, listed
from phfit._types import Array, Label
from phfit.data.causes import NO_EVENT, code_causes
from phfit.data.covariates import Covariates, with_covariates
from phfit.data.observations import Observations
from phfit.data.options import ROUNDINGS, DataOptions
from phfit.data.terms import zero_time_note
from phfit.data.units import group_codes, refuse_units, unit_codes, varies_within
from phfit.io.columns import as_frame, column, is_duration, non_negative, numbers, refuse_rows


def _entry_times(
    frame: pd.DataFrame, options: DataOptions, time: Array, event: Array
) -> Array | None:
    if options.entry_col is None:
        return None
    series = column(frame, options.entry_col, "entry_col")
    entry = non_negative(series, "entry times", options.time_unit)
    remedy = "A unit must enter before it fails or is censored; correct or remove those rows."
    refuse_rows(series, entry > time, "an entry after the exit time", remedy)
    if options.rounding == "up":  # otherwise the failure may have come after its recorded time
        at_entry = event & (entry == time) & (time > 0)
        refuse_rows(series, at_entry, "an entry at the failure time", remedy)
    return entry


def _lower_bounds(
    frame: pd.DataFrame, options: DataOptions, time: Array, event: Array
) -> tuple[Array | None, list[str]]:
    if options.lower_bound_col is None:
        return None, []
    series = column(frame, options.lower_bound_col, "lower_bound_col")
    lower = numbers(series, options.time_unit)
    remedy = "A failure lies in (lower bound, time]; leave the bound empty for an exact time."
    refuse_rows(series, lower < 0, "negative lower bounds", remedy)
    refuse_rows(series, lower > time, "a lower bound above the time", remedy)
    notes = []
    if unused := int(np.sum(~event & (lower > 0) & (lower < time))):
        notes.append(
            f"Column {series.name!r} is below the time in {counted(unused, 'censored row')}. Such "
            "a unit was read as still working at its time; if it was last seen at the lower "
            "bound, make that its time."
        )
    return np.where(event & ~np.isnan(lower), lower, time), notes


def _resolution(options: DataOptions) -> float | None:
    value: Any = options.resolution
    if not isinstance(options.rounding, str) or options.rounding not in ROUNDINGS:
        raise DataError(f"rounding must be one of {listed(ROUNDINGS)}; got {options.rounding!r}.")
    if value is None:
        if options.rounding != "up":
            raise DataError("rounding needs the step of the rounding. Give it with resolution=.")
        return None
    if hasattr(value, "total_seconds"):
        value = numbers(pd.Series([value]), options.time_unit)[0]
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise DataError(
            f"resolution must be a positive number, in the unit of time; got {value!r}."
        )
    return float(value)


def counted_rows(table: Any, options: DataOptions) -> pd.DataFrame:
    """The table less its rows of weight 0, which stand for no unit."""
    frame = as_frame(table)
    if options.weights_col is None:
        return frame
    weight = non_negative(column(frame, options.weights_col, "weights_col"), "weights")
    return frame if weight.all() else frame[weight > 0]


def observe(
    table: Any, options: DataOptions, causes: tuple[Label, ...] | None = None
) -> Observations:
    """Validate a table for fitting or, given a model's ``causes``, for scoring."""
    frame = counted_rows(table, options)
    durations = column(frame, options.duration_col, "duration_col")
    labels = column(frame, options.event_col, "event_col")
    if not len(frame):
        raise DataError("The table has no rows of positive weight, so there are no events.")
    time = non_negative(durations, "times", options.time_unit)
    status = None if options.status_col is None else column(frame, options.status_col, "status_col")
    coding = code_causes(labels, status, options.censored, options.unknown_cause, causes)
    event = coding.codes != NO_EVENT
    weight = np.ones(len(time))
    if options.weights_col is not None:
        weight = numbers(column(frame, options.weights_col, "weights_col"))
    if not coding.causes:
        problem = "no events of a known cause" if event.any() else "no events"
        raise DataError(
            f"Column {labels.name!r} has {problem}: "
            f"{listed(coding.censoring_labels) or 'no label'} was read as censored. Check "
            "event_col and censored=; a fit needs at least one failure."
        )
    if causes is None and not time.any() and options.rounding == "up":
        raise DataError(f"Every time in column {durations.name!r} is 0. Check duration_col.")
    lower, notes = _lower_bounds(frame, options, time, event)
    if weight.mean() < 0.1:
        notes.append(
            f"The weights in column {options.weights_col!r} sum to {weight.sum():.3g}, which AIC, "
            "BIC and all errors take as the number of units. Give counts, not shares."
        )
    data = Observations(
        time,
        coding.codes,
        weight,
        coding.causes,
        _entry_times(frame, options, time, event),
        lower,
        _resolution(options),
        options.rounding,
        robust=bool(options.robust),
        censoring_labels=coding.censoring_labels,
        time_unit=options.time_unit if is_duration(durations) else None,
        notes=(*coding.notes, *notes),
    )
    return _with_groups(data, frame, options)


def _with_groups(data: Observations, frame: pd.DataFrame, options: DataOptions) -> Observations:
    """The observations with their units and clusters."""
    if options.cluster_col is not None:
        cluster = group_codes(column(frame, options.cluster_col, "cluster_col"), "cluster")
        data = replace(data, cluster=cluster, robust=True)
    if options.id_col is None:
        return data
    ids = column(frame, options.id_col, "id_col")
    unit = unit_codes(ids, data.entry, data.time, data.is_event)
    for values, what in ((data.weight, "weight"), (data.cluster, "cluster")):
        if values is not None:
            remedy = f"Give all rows of a unit the same {what}."
            refuse_units(ids, varies_within(unit, values), f"whose {what} changes", remedy)
    return replace(data, unit=unit)


class Dataset(NamedTuple):
    """A table, read for fitting. ``frame`` has the rows behind ``data``."""

    data: Observations
    covariates: Covariates | None
    options: DataOptions
    frame: pd.DataFrame


def read_for_fitting(table: object, options: DataOptions) -> Dataset:
    """Validate a table and learn its formulas, and give each warning about it once."""
    frame = counted_rows(table, options)
    data, covariates = with_covariates(observe(frame, options), frame, options)
    if data.cluster is not None and not data.cluster.any():
        raise DataError(f"Column {options.cluster_col!r} has one cluster. Robust errors need many.")
    data = replace(data, notes=(*data.notes, *zero_time_note(data)))
    for note in data.notes:
        warn(note, DataWarning)
    return Dataset(data, covariates, options, frame)


def read_for_scoring(
    table: object, options: DataOptions, causes: tuple[Label, ...], covariates: Covariates | None
) -> Observations:
    """Validate a table with the causes and the covariates of an existing model."""
    frame = counted_rows(table, options)
    data = observe(frame, options, causes)
    return data if covariates is None else replace(data, covariates=covariates.designs(frame))


def read_plain(table: object, options: DataOptions) -> Observations:
    """Validate a table for a nonparametric estimate. Its ``notes`` are not yet given."""
    return observe(table, options)
