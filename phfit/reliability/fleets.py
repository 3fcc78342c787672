"""The units in service: their chances of failing, and fewer that stand for them."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError
from phfit._types import Array
from phfit.data.designs import representative_rows
from phfit.models.checks import as_times
from phfit.models.regression import Regression, Request
from phfit.parametric.result import FitResult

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

    def few(self, importance: Callable[["Fleet"], Array], most: int) -> "Fleet":
        """At most so many rows with the same totals of importance, times age and each covariate."""
        if len(self) <= most:
            return self
        sizes = np.maximum(importance(self), 1e-100)
        table = np.column_stack([self.age, self.rate, sizes, self.designs])
        rows, weights = representative_rows(table, self.count * sizes, most)
        counts = weights * (self.count @ sizes / weights.sum()) / rows[:, 2]
        return Fleet(rows[:, 0], counts, rows[:, 1], rows[:, 3:])


def failure_chances(model: Regression, fleet: Fleet, ages: Array) -> Array:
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
