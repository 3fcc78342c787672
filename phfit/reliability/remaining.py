"""Each unit's risk within a horizon and its remaining life, by which a fleet is ranked."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError
from phfit._types import Array, Label
from phfit.models.regression import Regression
from phfit.parametric.result import FitResult
from phfit.reliability.crossing import first_times
from phfit.reliability.fleet_tables import FleetColumns, read_fleet
from phfit.reliability.fleets import (
    Fleet,
    ages_after,
    checked_horizons,
    failure_chances,
    row_codes,
)

_AGES_COMPUTED = 2000  # for one set of covariates; further ages are interpolated
_UNITS_IN_MEMORY = 4000
_TOLERANCE = 1e-6


class _RemainingLives:
    """The time still to run of units that have reached some ages."""

    def __init__(self, model: Regression, ages: Array, designs: Array) -> None:
        self._model, self._ages, self._designs = model, ages[:, None], designs
        self._alive = model.log_survival(self._ages, designs)

    def _log_survival(self, times: Array, rows: Array) -> Array:
        logs = self._model.log_survival(self._ages[rows] + times, self._designs[rows])
        return np.minimum(logs - self._alive[rows], 0)

    def medians(self, typical: float) -> Array:
        """Infinite where half of such units never fail."""
        every = np.arange(len(self._ages))
        found, rows = np.full(len(every), np.inf), every
        if self._model.baseline.cure_fraction:
            rows = every[self._log_survival(found[:, None], every)[:, 0] < np.log(0.5)]

        def excess(times: Array, among: Array) -> Array:
            hazards = -self._log_survival(times[:, None], rows[among])[:, 0]
            return np.log(np.maximum(hazards, 1e-300) / np.log(2))

        if len(rows):
            found[rows] = first_times(excess, np.full(len(rows), typical))
        if self._model.baseline.is_discrete:
            return np.round(self._ages[:, 0] + found) - self._ages[:, 0]
        return found

    def _reaches(self, medians: Array) -> Array:
        """Times past which the survival adds nothing to the means."""
        reaches, rows = medians.copy(), np.flatnonzero(np.isfinite(medians) & (medians > 0))
        while len(rows):
            reaches[rows] *= 2
            left = self._log_survival(reaches[rows, None], rows)[:, 0]
            rows = rows[left + np.log(reaches[rows] / medians[rows]) > np.log(_TOLERANCE / 100)]
            reaches[rows[reaches[rows] > 1e250]] = np.inf
            rows = rows[np.isfinite(reaches[rows])]
        return reaches

    def _areas(self, medians: Array, reaches: Array, rows: Array) -> Array:
        """By the trapezoid rule in x, where the time is the median times exp(sinh(x) / 10)."""
        start = np.arcsinh(10 * np.log(_TOLERANCE / 100))
        span = np.arcsinh(10 * np.log(reaches / medians)) - start

        def mean_at(places: Array, among: Array) -> Array:
            x = start + span[among, None] * places
            times = medians[among, None] * np.exp(np.sinh(x) / 10)
            slopes = times * np.cosh(x) / 10 * span[among, None]
            return np.mean(np.exp(self._log_survival(times, rows[among])) * slopes, axis=1)

        among = np.arange(len(rows))
        areas = mean_at(np.arange(32) / 32, among)
        for count in 2 ** np.arange(5, 11):
            change = (mean_at((np.arange(count) + 0.5) / count, among) - areas[among]) / 2
            areas[among] += change
            if not len(among := among[np.abs(change) > 10 * _TOLERANCE * areas[among]]):
                break
        return areas

    def means(self, medians: Array) -> Array:
        """Infinite if some units never fail."""
        if self._model.baseline.cure_fraction:
            return np.full(len(medians), np.inf)
        found = self._reaches(medians)
        if not len(rows := np.flatnonzero(np.isfinite(found) & (found > 0))):
            return found
        if self._model.baseline.is_discrete:
            steps = np.arange(np.ceil(found[rows].max()))
            found[rows] = np.exp(self._log_survival(steps[None], rows)).sum(axis=1)
            return found - self._ages[:, 0] % 1
        found[rows] = self._areas(medians[rows], found[rows], rows)
        return found


def _computed(model: Regression, ages: Array, designs: Array, typical: float) -> Array:
    parts = []
    for start in range(0, len(ages), _UNITS_IN_MEMORY):
        block = slice(start, start + _UNITS_IN_MEMORY)
        lives = _RemainingLives(model, ages[block], designs[block])
        parts.append([medians := lives.medians(typical), lives.means(medians)])
    return np.concatenate(parts, axis=1)


def remaining_lives(model: Regression, units: Fleet, typical: float) -> Array:
    """The median and the mean age that each unit has yet to gain."""
    designs = units.design_codes()
    codes = row_codes(len(units), designs, units.age)
    member = np.empty(codes.max() + 1, dtype=int)
    member[codes] = np.arange(len(codes))
    units, designs, found = units[member], designs[member], np.empty((2, len(member)))
    is_crowded = np.bincount(designs) > 2 * _AGES_COMPUTED
    for code in np.flatnonzero(is_crowded):
        ages = units.age[rows := np.flatnonzero(designs == code)]
        marks = (1 - np.cos(np.linspace(0, np.pi, _AGES_COMPUTED // 2))) / 2
        nodes = np.union1d(np.quantile(ages, marks), ages.min() + np.ptp(ages) * marks)
        lives = _computed(model, nodes, units.designs[np.full(len(nodes), rows[0])], typical)
        with np.errstate(divide="ignore"):  # reciprocals, since a life may be infinite
            found[:, rows] = [1 / np.interp(ages, nodes, 1 / each) for each in lives]
    if len(rows := np.flatnonzero(~is_crowded[designs])):
        found[:, rows] = _computed(model, units.age[rows], units.designs[rows], typical)
    return found[:, codes]


def rank_fleet(
    result: FitResult,
    horizon: ArrayLike,
    fleet: object,
    age_col: Label,
    count_col: Label,
    rate: float | str | None,
) -> pd.DataFrame:
    """The table of units, riskiest first."""
    if len(times := checked_horizons(result, horizon)) > 1:
        raise DataError(f"A fleet is ranked at one horizon; got {len(times)}.")
    units, labels = read_fleet(result, fleet, FleetColumns(age_col, count_col, rate))
    ages, last = ages_after(units, times), result.description.last_time
    chances = failure_chances(result.regression, units, ages)[:, 0]
    with np.errstate(divide="ignore"):
        median, mean = remaining_lives(result.regression, units, last / 2) / units.rate
    risk = np.minimum(chances.sum(axis=1), 1)
    table = pd.DataFrame(
        {"age": units.age, "count": units.count, "risk": risk}
        | {f"risk[{cause}]": chances[:, j] for j, cause in enumerate(result.description.causes)}
        | {"median_remaining": median, "mean_remaining": mean, "extrapolated": ages[:, 0] > last},
        labels,
    )
    return table.iloc[np.argsort(-risk, kind="stable")]
