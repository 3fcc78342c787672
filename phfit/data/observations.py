"""Validating a table, once, into the observations that every estimator reads."""

import math
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import counted, listed
from phfit._types import Array, Label
from phfit.data.causes import NO_EVENT, UNKNOWN, code_causes
from phfit.io.columns import as_frame, column, is_duration, non_negative, numbers, refuse_rows


@dataclass(frozen=True)
class Layout:
    """Where things are in a table and what they mean: the data keywords of ``fit``."""

    duration_col: Label = "time"
    event_col: Label = "cause"
    censored: Any = None
    entry_col: Label = None
    weights_col: Label = None
    lower_bound_col: Label = None
    unknown_cause: Any = None
    resolution: float | None = None
    status_col: Label = None
    time_unit: str = "days"


@dataclass(frozen=True)
class Observations:
    """Valid rows, as recorded. ``lower`` equals ``time`` where an event was seen exactly.

    The designs, if any, are centred covariates for the time scale and for the causes' log odds.
    """

    time: Array
    cause: Array
    weight: Array
    causes: tuple[Label, ...]
    entry: Array | None = None
    lower: Array | None = None
    resolution: float | None = None
    time_design: Array | None = None
    cause_design: Array | None = None
    censoring_labels: tuple[Label, ...] = ()
    time_unit: str | None = None
    notes: tuple[str, ...] = ()

    def __len__(self) -> int:
        return len(self.time)

    @property
    def is_event(self) -> Array:
        """Which rows are failures."""
        return self.cause != NO_EVENT

    @property
    def designs(self) -> tuple[Array, Array]:
        """The covariates for time and for cause; without columns if there are none."""
        if self.time_design is None or self.cause_design is None:
            return np.zeros((len(self), 0)), np.zeros((len(self), 0))
        return self.time_design, self.cause_design

    @property
    def is_complete(self) -> bool:
        """Whether every failure has its own recorded time and a known cause."""
        no_intervals = self.lower is None or bool((self.lower == self.time).all())
        return no_intervals and not (self.cause == UNKNOWN).any()

    def counts(self) -> Array:
        """The weight of each cause, then of the unknown causes, then of the censored rows."""
        return np.roll(np.bincount(self.cause - UNKNOWN, self.weight, len(self.causes) + 2), -2)

    def take(self, rows: Array) -> "Observations":
        """Some of the rows."""
        fields = {
            name: value for name, value in vars(self).items() if isinstance(value, np.ndarray)
        }
        return replace(self, **{name: value[rows] for name, value in fields.items()})  # type: ignore[arg-type]

    def reweighted(self, weight: Array) -> "Observations":
        """The same rows with other weights, less those of weight 0."""
        return replace(self, weight=weight.astype(float)).take(weight > 0)

    def thinned(self, most: int) -> "Observations":
        """At most about ``most`` rows, evenly spread in time within each cause, and reweighted."""
        if len(self) <= most:
            return self
        groups = [np.flatnonzero(self.cause == code) for code in np.unique(self.cause)]
        chosen, weights = [], []
        for rows in groups:
            count, rows = most // len(groups), rows[np.argsort(self.time[rows], kind="stable")]
            weight = self.weight[rows]
            if len(rows) > count:
                marks = (np.arange(count) + 0.5) / count * weight.sum()
                rows = rows[np.searchsorted(np.cumsum(weight), marks)]
                weight = np.full(count, weight.sum() / count)
            chosen.append(rows)
            weights.append(weight)
        return replace(self.take(np.concatenate(chosen)), weight=np.concatenate(weights))

    def evident_rounding(self) -> float | None:
        """The grid on which exact failure times seem to have been recorded, if they are tied."""
        if self.resolution is not None:
            return None
        stride = slice(None, None, max(1, len(self) // 20_000))
        exact = self.cause[stride] != NO_EVENT
        if self.lower is not None:
            exact &= self.lower[stride] == self.time[stride]
        times = np.unique(self.time[stride][exact])
        if len(times) < 3 or self.weight[stride][exact].sum() < 1.1 * len(times):
            return None
        gaps = np.diff(times)
        step = np.quantile(gaps, 0.1, method="lower")
        step = np.mean(gaps[np.abs(gaps / step - 1) < 0.05])
        on_grid = np.abs(gaps / step - np.maximum(1, np.round(gaps / step))) < 0.05
        return float(step) if on_grid.mean() >= 0.9 else None


def _entry_times(frame: pd.DataFrame, layout: Layout, time: Array, event: Array) -> Array | None:
    if layout.entry_col is None:
        return None
    series = column(frame, layout.entry_col, "entry_col")
    entry = non_negative(series, "entry times", layout.time_unit)
    remedy = "A unit must enter before it fails or is censored; correct or remove those rows."
    refuse_rows(series, entry > time, "an entry after the exit time", remedy)
    refuse_rows(
        series, event & (entry == time) & (time > 0), "an entry at the failure time", remedy
    )
    return entry


def _lower_bounds(
    frame: pd.DataFrame, layout: Layout, time: Array, event: Array
) -> tuple[Array | None, list[str]]:
    if layout.lower_bound_col is None:
        return None, []
    series = column(frame, layout.lower_bound_col, "lower_bound_col")
    lower = numbers(series, layout.time_unit)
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


def _resolution(layout: Layout) -> float | None:
    value: Any = layout.resolution
    if value is None:
        return None
    if hasattr(value, "total_seconds"):
        value = numbers(pd.Series([value]), layout.time_unit)[0]
    if isinstance(value, bool) or not isinstance(value, Real) or not 0 < float(value) < math.inf:
        raise DataError(
            f"resolution must be a positive number, in the unit of time; got {value!r}."
        )
    return float(value)


def counted_rows(table: Any, layout: Layout) -> pd.DataFrame:
    """The table less its rows of weight 0, which stand for no unit."""
    frame = as_frame(table)
    if layout.weights_col is None:
        return frame
    weight = non_negative(column(frame, layout.weights_col, "weights_col"), "weights")
    return frame if weight.all() else frame[weight > 0]


def observe(table: Any, layout: Layout, causes: tuple[Label, ...] | None = None) -> Observations:
    """Validate a table for fitting or, given a model's ``causes``, for scoring."""
    frame = counted_rows(table, layout)
    durations = column(frame, layout.duration_col, "duration_col")
    labels = column(frame, layout.event_col, "event_col")
    if not len(frame):
        raise DataError("The table has no rows of positive weight, so there are no events.")
    time = non_negative(durations, "times", layout.time_unit)
    status = None if layout.status_col is None else column(frame, layout.status_col, "status_col")
    coding = code_causes(labels, status, layout.censored, layout.unknown_cause, causes)
    event = coding.codes != NO_EVENT
    weight = np.ones(len(time))
    if layout.weights_col is not None:
        weight = numbers(column(frame, layout.weights_col, "weights_col"))
    if not coding.causes:
        problem = "no events of a known cause" if event.any() else "no events"
        raise DataError(
            f"Column {labels.name!r} has {problem}: "
            f"{listed(coding.censoring_labels) or 'no label'} was read as censored. Check "
            "event_col and censored=; a fit needs at least one failure."
        )
    if causes is None and not time.any():
        raise DataError(f"Every time in column {durations.name!r} is 0. Check duration_col.")
    lower, notes = _lower_bounds(frame, layout, time, event)
    if weight.mean() < 0.1:
        notes.append(
            f"The weights in column {layout.weights_col!r} sum to {weight.sum():.3g}, which AIC, "
            "BIC and all errors take as the number of units. Give counts, not shares."
        )
    return Observations(
        time,
        coding.codes,
        weight,
        coding.causes,
        _entry_times(frame, layout, time, event),
        lower,
        _resolution(layout),
        censoring_labels=coding.censoring_labels,
        time_unit=layout.time_unit if is_duration(durations) else None,
        notes=(*coding.notes, *notes),
    )
