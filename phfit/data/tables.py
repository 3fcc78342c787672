"""Validating a user's table, once, into observations."""

import datetime
import math
from dataclasses import replace
from numbers import Real
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._text import listed
from phfit._types import Array, Label
from phfit.data.arguments import with_dots_expanded, with_named_columns, without_lost_columns
from phfit.data.causes import NO_EVENT, Coding, code_causes, code_without_causes
from phfit.data.covariates import with_covariates
from phfit.data.extremes import extreme_notes
from phfit.data.inspections import bound_notes, interval_ends, with_survivors
from phfit.data.leakage import leakage_notes
from phfit.data.likelihood_terms import zero_time_note
from phfit.data.observations import Observations
from phfit.data.options import ROUNDINGS, DataOptions
from phfit.data.oversights import oversights
from phfit.data.totals import totals_note
from phfit.data.units import group_codes, refuse_units, unit_codes, varies_within
from phfit.data.value_labels import with_labelled_zero, with_missing_labels, with_zero_note
from phfit.io.columns import column, is_duration, non_negative, numbers, refuse_rows
from phfit.terms.covariates import Covariates
from phfit.terms.linear import Linear

# The information matrix grows as the square of this, and the work of a step as its cube.
_MOST_EFFECTS = 2500


def _entry_times(
    frame: pd.DataFrame, options: DataOptions, time: Array, event: Array
) -> Array | None:
    if options.entry_col is None:
        return None
    series = column(frame, options.entry_col, "entry_col")
    entry = non_negative(series, "entry times", options.time_unit)
    remedy = "A unit must enter before it fails or is censored. Correct those rows."
    refuse_rows(series, entry > time, "an entry after the exit time", remedy)
    if options.rounding == "up":  # otherwise the failure may have come after its recorded time
        at_entry = event & (entry == time) & (time > 0)
        refuse_rows(series, at_entry, "an entry at the failure time", remedy)
    return entry


def _resolution(options: DataOptions) -> float | None:
    value: object = options.resolution
    if not isinstance(options.rounding, str) or options.rounding not in ROUNDINGS:
        raise DataError(f"rounding must be one of {listed(ROUNDINGS)}; got {options.rounding!r}.")
    if value is None:
        if options.rounding != "up":
            raise DataError("rounding needs the step of the rounding. Give it with resolution=.")
        return None
    if isinstance(value, datetime.timedelta | np.timedelta64):
        value = numbers(pd.Series([value]), options.time_unit)[0]
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise DataError(
            f"resolution must be a positive number, in the unit of time; got {value!r}."
        )
    return float(value)


def counted_rows(table: object, options: DataOptions) -> pd.DataFrame:
    """The table less its rows of weight 0, which stand for no unit."""
    return _counted(table, options)[0]


def _counted(
    table: object, options: DataOptions, x_as_formula: bool = False
) -> tuple[pd.DataFrame, DataOptions]:
    frame, options = with_named_columns(table, options, x_as_formula=x_as_formula)
    if options.weights_col is None:
        return frame, options
    weight = non_negative(column(frame, options.weights_col, "weights_col"), "weights")
    return (frame if weight.all() else frame[weight > 0]), options


def _coding(
    frame: pd.DataFrame,
    options: DataOptions,
    causes: tuple[Label, ...] | None,
    survivors: Array | None,
) -> Coding:
    status = None if options.status_col is None else column(frame, options.status_col, "status_col")
    censored = options.censored
    if status is not None:
        censored = with_labelled_zero(frame, status, censored)
    if options.event_col is None:
        return code_without_causes(len(frame), status, censored, causes)
    labels = with_missing_labels(frame, column(frame, options.event_col, "event_col"), options)
    if status is None:
        censored = with_labelled_zero(frame, labels, censored)
    coding = code_causes(labels, status, censored, options.unknown_cause, causes, survivors)
    return with_zero_note(frame, labels, coding) if censored is None and not causes else coding


def _outcomes(
    frame: pd.DataFrame, options: DataOptions, causes: tuple[Label, ...] | None
) -> tuple[Array, Array | None, Coding]:
    """Each row's time, lower bound and cause."""
    ends = column(frame, options.duration_col, "duration_col")
    if options.lower_bound_col is None:
        advice = (
            "A unit that had not failed is censored at the time it was last seen. If another "
            "column has that time, as in a table of inspections, name it with lower_bound_col."
        )
        time = non_negative(ends, "times", options.time_unit, advice)
        return time, None, _coding(frame, options, causes, None)
    starts = column(frame, options.lower_bound_col, "lower_bound_col")
    lower, time, is_open = interval_ends(starts, ends, options.time_unit)
    coding = _coding(frame, options, causes, is_open)
    is_labelled = options.event_col is not None or options.status_col is not None
    coding = with_survivors(coding, ends, is_open, is_labelled)
    event = coding.codes != NO_EVENT
    notes = (*coding.notes, *bound_notes(starts, lower, time, event, is_open))
    return time, np.where(event & ~np.isnan(lower), lower, time), replace(coding, notes=notes)


def are_whole(weight: Array) -> bool:
    """Whether the weights can be counts."""
    return np.allclose(weight, np.round(weight), rtol=1e-9, atol=0)


def weight_notes(weight: Array, options: DataOptions) -> list[str]:
    """Weights are read as counts, which fractional ones seldom are."""
    if options.robust or options.cluster_col is not None or are_whole(weight):
        return []
    shares = " Give counts, not shares, or" if weight.mean() < 0.1 else " If they are,"
    return [
        f"The weights in column {options.weights_col!r} are not whole numbers, and may be survey "
        f"weights. They were read as counts, so AIC, BIC, errors and p-values take the sample to "
        f"be {weight.sum():,.6g} units.{shares} pass robust=True for sandwich errors."
    ]


def observe(
    table: object, options: DataOptions, causes: tuple[Label, ...] | None = None
) -> Observations:
    """Validate a table for fitting or, given a model's ``causes``, for scoring."""
    frame, options = _counted(table, options)
    durations = column(frame, options.duration_col, "duration_col")
    if not len(frame):
        raise DataError("The table has no rows of positive weight, so there are no events.")
    time, lower, coding = _outcomes(frame, options, causes)
    event = coding.codes != NO_EVENT
    weight = np.ones(len(time))
    if options.weights_col is not None:
        weight = numbers(column(frame, options.weights_col, "weights_col"))
    if causes is None and not (coding.codes >= 0).any():
        problem = "no events of a known cause" if event.any() else "no events"
        name = next(
            x for x in (options.event_col, options.status_col, durations.name) if x is not None
        )
        raise DataError(
            f"Column {name!r} has {problem}: "
            f"{listed(coding.censoring_labels) or 'no label'} was read as censored. Check "
            "event_col and censored=; a fit needs at least one failure."
        )
    if causes is None and not time.any() and options.rounding == "up":
        raise DataError(f"Every time in column {durations.name!r} is 0. Check duration_col.")
    notes = [] if options.weights_col is None else weight_notes(weight, options)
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
    data = _with_groups(data, frame, options)
    # In clusters whole weights are still counts, unless robust=True says otherwise.
    is_survey = options.robust or (data.robust and not are_whole(weight))
    return data.surveyed() if is_survey else data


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


def _rounding_advice(data: Observations) -> str:
    """Times that were rounded up cannot be 0, so failures at 0 suggest completed units."""
    if data.rounding != "up":
        return ""
    step = data.resolution or data.evident_rounding()
    given = "resolution=" if step is None else f"resolution={step:g}"
    return (
        f" If times count completed units, such as whole months, pass {given} and rounding='down'; "
        "if they were rounded to the nearest, rounding='nearest'."
    )


def _refuse_too_many_effects(covariates: Covariates | None, n_causes: int) -> None:
    if covariates is None or covariates.shared:
        return
    width = sum(len(term.names) for term in covariates.terms if isinstance(term, Linear))
    if width * n_causes > _MOST_EFFECTS:
        raise DataError(
            f"{width} columns for each of {n_causes} causes make {width * n_causes:,} effects, "
            f"above the limit of {_MOST_EFFECTS:,}. Group the rare causes, use fewer columns, or "
            "pass shared_effects=True."
        )


class Dataset(NamedTuple):
    """A table, read for fitting. ``frame`` has the rows behind ``data``."""

    data: Observations
    covariates: Covariates | None
    options: DataOptions
    frame: pd.DataFrame


def read_for_fitting(
    table: object, options: DataOptions, *, has_likelihood: bool = True
) -> Dataset:
    """Validate a table and learn its formulas, and give each warning about it once.

    Failures at time 0 trouble only an estimator that ``has_likelihood``.
    """
    frame, options = _counted(table, options, x_as_formula=True)
    options, totals = with_dots_expanded(frame, options), totals_note(frame, options)
    try:
        data, covariates = with_covariates(observe(frame, options), frame, options)
    except DataError as error:  # a row of totals leaves gaps, or text among numbers
        raise DataError(" ".join([str(error), *totals])) from None
    _refuse_too_many_effects(covariates, len(data.causes))
    if data.cluster is not None and not data.cluster.any():
        raise DataError(f"Column {options.cluster_col!r} has one cluster. Robust errors need many.")
    at_zero = zero_time_note(data) if has_likelihood else []
    at_zero = [note + _rounding_advice(data) for note in at_zero]
    variables = () if covariates is None else covariates.variables
    doubts = leakage_notes(frame, options, data, variables)
    doubts += oversights(frame, options, data, variables)
    doubts += extreme_notes(frame, covariates, data.designs)
    data = replace(data, notes=(*totals, *data.notes, *at_zero, *doubts))
    for note in data.notes:
        warn(note, DataWarning)
    return Dataset(data, covariates, options, frame)


def read_for_scoring(
    table: object, options: DataOptions, causes: tuple[Label, ...], covariates: Covariates | None
) -> Observations:
    """Validate a table with the causes and the covariates of an existing model."""
    frame, options = with_named_columns(table, options)
    frame, options = _counted(frame, without_lost_columns(frame, options))
    data = observe(frame, options, causes)
    return data if covariates is None else replace(data, covariates=covariates.designs(frame))
