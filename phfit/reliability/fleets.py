"""The units in service: read from a table or from a fit's own rows, and reduced to fewer."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, DataWarning, warn
from phfit._text import folded, listed, plain
from phfit._types import Array, Label
from phfit.data.designs import no_covariates
from phfit.data.oversights import COUNT_NAMES
from phfit.io.columns import column, non_negative, refuse_rows
from phfit.models.checks import as_times
from phfit.models.regression import Predictor, Request
from phfit.parametric.result import FitResult
from phfit.terms.covariates import as_rows

_EXACT_UNITS = 10_000  # up to so many different units are each computed
_AGE_CELLS, _AGE_AND_RATE_CELLS = 4096, (256, 64)


@dataclass(frozen=True)
class Fleet:
    """Rows of like units. A row ages by ``rate`` in each unit of the horizon's time."""

    age: Array
    count: Array
    rate: Array
    designs: Array

    def __len__(self) -> int:
        return len(self.age)

    def __getitem__(self, rows: Array | slice) -> "Fleet":
        return Fleet(self.age[rows], self.count[rows], self.rate[rows], self.designs[rows])

    def design_codes(self) -> Array:
        """Numbers from 0, which rows share if their covariates are the same."""
        return row_codes(len(self), *self.designs.T)

    def _merged(self, codes: Array) -> "Fleet":
        """One row for each code, at its units' mean age and rate."""
        count, member = np.bincount(codes, self.count), np.empty(codes.max() + 1, dtype=int)
        member[codes] = np.arange(len(codes))
        age, rate = (
            x[member] + np.bincount(codes, self.count * (x - x[member][codes])) / count
            for x in (self.age, self.rate)
        )
        return Fleet(age, count, rate, self.designs[member])

    def condensed(self) -> "Fleet":
        """Like units as one row; of very many, also those that differ slightly in age and rate."""
        units = self if self.count.all() else self[self.count > 0]
        if not len(units):
            return units
        designs, head = units.design_codes(), slice(2 * _EXACT_UNITS)
        if len(np.unique(units.age[head])) <= _EXACT_UNITS:
            codes = row_codes(len(units), designs, units.age, units.rate)
            if codes.max() < _EXACT_UNITS:
                return units._merged(codes)
        ages, rates = _AGE_AND_RATE_CELLS if np.ptp(units.rate) else (_AGE_CELLS, 1)
        cells = (designs * ages + _cells(units.age, ages)) * rates + _cells(units.rate, rates)
        return units._merged(pd.factorize(cells)[0])

    def sample(self, importance: Array, rows: Array, most: int) -> "Fleet":
        """At most so many rows, taken evenly in the order ``rows``, whose counts stand for all.

        A row is taken with a chance in proportion to its count times its ``importance``.
        """
        if len(self) <= most:
            return self
        sizes = (self.count * np.maximum(importance, 1e-100))[rows]
        marks = (np.arange(most) + 0.5) / most * sizes.sum()
        places, hits = np.unique(np.searchsorted(np.cumsum(sizes), marks), return_counts=True)
        taken = self[rows[places]]
        return replace(taken, count=taken.count * hits * sizes.sum() / most / sizes[places])


def failure_chances(model: Predictor, fleet: Fleet, ages: Array) -> Array:
    """The chances of failing between now and some later ages, by unit, age and cause."""
    return model.curves(Request("cumulative_incidence", ages, fleet.designs, None, fleet.age))


def ages_after(fleet: Fleet, horizons: Array) -> Array:
    """The age of each unit at each horizon. An idle unit stays as it is, even for ever."""
    return fleet.age[:, None] + fleet.rate[:, None] * np.where(fleet.rate[:, None], horizons, 0)


def checked_horizons(result: FitResult, horizons: ArrayLike) -> Array:
    """Lengths of time from now."""
    if not len(times := as_times(horizons, result.description.time_unit)):
        raise DataError("Give at least one horizon.")
    return times


def row_codes(n_rows: int, *columns: Array) -> Array:
    """Numbers from 0, which rows share if they agree in all the columns."""
    codes = np.zeros(n_rows, dtype=np.int64)
    for values in columns:
        if np.ptp(values) and codes.max() < n_rows - 1:
            own, distinct = pd.factorize(values)
            codes = pd.factorize(codes * len(distinct) + own)[0] if codes.any() else own
    return codes


def _cells(values: Array, count: int) -> Array:
    """Each value's cell. Cells are narrow in proportion near 0, and never wide."""
    if count == 1 or not np.ptp(values):
        return np.zeros(len(values), dtype=np.int64)
    logs = np.log(values + 1e-3 * values.mean())
    places = (logs - logs.min()) / np.ptp(logs) + (values - values.min()) / np.ptp(values)
    return (places * (count - 1) / 2).astype(np.int64)


@dataclass(frozen=True)
class FleetColumns:
    """A user's choice of columns; None leaves it to the usual names. ``rate`` may be a number."""

    age: Label = None
    count: Label = None
    rate: Label = None


def _find(frame: pd.DataFrame, given: Label, usual: list[object], option: str) -> pd.Series | None:
    present = {folded(name) for name in frame.columns}
    found = (name for name in usual if isinstance(name, str) and folded(name) in present)
    name = next(found, None) if given is None else given
    return None if name is None else column(frame, name, option)


def _refuse_failed(result: FitResult, frame: pd.DataFrame) -> None:
    """Stop a table like the fitted one whose failed units are still in it."""
    options, description = result.options, result.description
    events = _find(frame, None, [options.status_col or options.event_col], "event_col")
    if events is None:
        return
    codes, labels = pd.factorize(events)
    texts = np.array([folded(plain(label)) for label in labels], dtype=object)
    if options.status_col is None:
        unknown = options.unknown_cause
        others = [] if unknown is None else list(np.ravel(np.array(unknown, dtype=object)))
        failed = np.isin(texts, [folded(plain(x)) for x in (*description.causes, *others)])
    else:
        failed = ~np.isin(texts, [folded(label) for label in description.censoring_labels])
    remedy = "A fleet holds the units still in service, so remove those rows, or that column."
    refuse_rows(events, np.append(failed, False)[codes], "failed units", remedy)


def _common_rate(rate: object, count: int) -> Array:
    if isinstance(rate, bool) or not isinstance(rate, int | float | np.number | None):
        raise DataError(f"rate must be a number, or name a column of the fleet; got {rate!r}.")
    if not 0 <= (value := 1.0 if rate is None else float(rate)) < np.inf:
        raise DataError(f"rate must be finite and at least 0; got {rate!r}.")
    return np.full(count, value)


def _survivors(result: FitResult, columns: FleetColumns) -> tuple[Fleet, pd.Index]:
    if columns.age is not None or columns.count is not None or isinstance(columns.rate, str):
        raise DataError("age_col, count_col and a column of rates need a fleet that holds them.")
    if (data := result.data) is None:
        raise DataError(
            "This fit was saved without its rows, so give a fleet: a table of the ages of the "
            "units in service. Or use save(path, include_data=True)."
        )
    if not len(rows := np.flatnonzero(~data.is_event & data.first_and_last[1])):
        raise DataError(
            "Every fitted unit has failed, so give a fleet: a table of the ages of the units in "
            "service, such as {'age': [0], 'count': [100]} for a hundred new ones."
        )
    rate, counts = _common_rate(columns.rate, len(rows)), data.in_population().weight
    return Fleet(data.time[rows], counts[rows], rate, data.designs[rows]), pd.Index(rows)


def _as_table(fleet: object) -> pd.DataFrame:
    if isinstance(fleet, pd.Series) and not pd.api.types.is_string_dtype(fleet.index):
        return fleet.to_frame("age")
    if isinstance(fleet, list | tuple | range | np.ndarray) and np.ndim(fleet) == 1:
        is_records = isinstance(fleet, np.ndarray) and fleet.dtype.names
        return as_rows(fleet if is_records else {"age": fleet})
    return as_rows(fleet)


def read_fleet(result: FitResult, fleet: object, columns: FleetColumns) -> tuple[Fleet, pd.Index]:
    """The units of a table, or else the fit's own survivors, and the labels of their rows."""
    if fleet is None:
        return _survivors(result, columns)
    frame, options = _as_table(fleet), result.options
    if not len(frame):
        raise DataError("The fleet has no rows.")
    variables = () if result.covariates is None else result.covariates.variables
    if missing := [name for name in variables if name not in frame.columns]:
        raise DataError(
            f"The fleet needs a column for each covariate, and lacks {listed(missing)}."
        )

    def find(given: Label, fitted: object, usual: str, option: str) -> pd.Series | None:
        is_covariate = usual in map(folded, variables)
        return _find(frame, given, [fitted] if is_covariate else [fitted, usual], option)

    if (ages := find(columns.age, options.duration_col, "age", "age_col")) is None:
        raise DataError(
            f"Name the column of the units' time in service with age_col. The fleet has "
            f"{listed(frame.columns, 30)}"
            + (", and 'age' is one of the fit's covariates." if "age" in variables else ".")
        )
    _refuse_failed(result, frame)
    counts = find(columns.count, options.weights_col, "count", "count_col")
    for name in frame.columns if counts is None else ():
        if folded(name) in COUNT_NAMES and name not in variables:
            warn(
                f"Each row of the fleet was read as one unit. If {name!r} counts the units in a "
                "row, name it with count_col.",
                DataWarning,
            )
    is_column = columns.rate is None or isinstance(columns.rate, str)
    rates = find(columns.rate, None, "rate", "rate") if is_column else None
    if ages.dtype.kind == "m" and result.description.time_unit is None:
        raise DataError("The fit's unit of time is not known, so give the ages as numbers.")
    units = Fleet(
        non_negative(ages, "ages", result.description.time_unit or "days"),
        np.ones(len(frame)) if counts is None else non_negative(counts, "counts"),
        _common_rate(columns.rate, len(frame)) if rates is None else non_negative(rates, "rates"),
        result.designs(frame) if variables else no_covariates(len(frame)),
    )
    return units, frame.index
