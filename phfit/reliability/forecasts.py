"""The failures to expect in a fleet, with prediction limits, spares and costs."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import NamedTuple, TypedDict

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array, Label
from phfit.inference.bands import checked_level
from phfit.models.regression import Regression
from phfit.parametric.result import FitResult, combined
from phfit.reliability.counts import PredictedCounts
from phfit.reliability.fleet_tables import FleetColumns, read_fleet
from phfit.reliability.fleets import (
    Fleet,
    ages_after,
    checked_horizons,
    failure_chances,
)
from phfit.reliability.lives import cause_labels
from phfit.reliability.replacements import Replacements
from phfit.results.model_result import few_for_errors

Costs = float | Mapping[Label, float]

_CHANCES_IN_MEMORY = 500_000
_SAMPLED_UNITS = 2000
_REPLACED_FOR_ERRORS, _REPLACED_UNITS = 40, 1000


class ForecastOptions(TypedDict, total=False):
    """The keywords of `forecast`."""

    age_col: Label
    count_col: Label
    rate: float | str | None
    replace: bool
    service_level: float | None
    cost: Costs | None
    plug_in: bool


class Totals(NamedTuple):
    """By horizon and column: a sum's mean and variance, and the mean's unseen part and error.

    ``shifts`` gives, for a level, how far the mean moves at each of the fit's edges.
    """

    mean: Array
    variance: Array
    unseen: Array
    error: Array
    shifts: Callable[[float], list[Array]]


@dataclass(frozen=True)
class _Forecast:
    """``values`` has what a failure from each cause adds to each column."""

    result: FitResult
    fleet: Fleet
    horizons: Array
    values: Array

    def _first_failures(self) -> tuple[Array, Array]:
        """The totals of the present units, and each row's chances by cause at the last horizon."""
        last, values = self.result.description.last_time, self.values
        totals, latest = np.zeros((3, len(self.horizons), values.shape[1])), []
        size = max(1, _CHANCES_IN_MEMORY // (len(self.horizons) + 1))
        for start in range(0, len(self.fleet), size):
            units = self.fleet[start : start + size]
            ages = ages_after(units, self.horizons)
            chances = failure_chances(self.result.regression, units, ages)
            means = chances @ values
            totals[0] += np.tensordot(units.count, means, 1)
            totals[1] += np.tensordot(units.count, chances @ values**2 - means**2, 1)
            if len(old := np.flatnonzero(ages[:, -1] > last)):
                until = np.maximum(units.age[old, None], last)
                seen = failure_chances(self.result.regression, units[old], until)
                unseen = np.maximum(chances[old] - seen, 0) * (ages[old] > last)[..., None]
                totals[2] += np.tensordot(units.count[old], unseen @ values, 1)
            latest.append(chances[:, -1])
        return totals, np.concatenate(latest)

    def _replaced_samples(self, chances: Array) -> list[Fleet]:
        """A few units and many, which stand for all in the failures of their replacements."""
        fleet, model = self.fleet, combined(self.result.components, quick=True)
        lives = -model.log_survival(fleet.rate[:, None] * self.horizons[-1], fleet.designs)[:, 0]
        # A rough guess at those failures. In its order, like units lie together.
        guess = chances * (np.log1p(np.maximum(lives, 0)) + 1e-100)
        order = np.argsort(guess) if np.ptp(lives) else np.argsort(fleet.age)
        importance = guess + fleet.count @ guess / fleet.count.sum()
        return [fleet.sample(importance, order, n) for n in (_REPLACED_FOR_ERRORS, _REPLACED_UNITS)]

    def totals(self, replace: bool, plug_in: bool) -> Totals:
        """The errors come from a sample of the units that matter most."""
        result, fleet, (totals, latest) = self.result, self.fleet, self._first_failures()
        expected = np.maximum(fleet.count @ latest, 1e-300)

        def importance(chances: Array) -> Array:
            return (chances / expected).mean(axis=1) + 1 / fleet.count.sum()

        def of_units(own: Fleet) -> Array:
            ages = ages_after(own, self.horizons[-1:])
            return importance(failure_chances(result.regression, own, ages)[:, 0])

        most = fleet.sample(importance(latest), np.argsort(fleet.age), _SAMPLED_UNITS)
        units = most.few(of_units, few_for_errors(fleet.designs))
        if replace:
            few, many = self._replaced_samples(latest.sum(axis=1))
            later = Replacements(result.regression, few, self.horizons, self.values)
            totals += later.totals(result.regression, many, result.description.last_time)

        def means(model: Regression, units: Fleet = units) -> Array:
            ages = ages_after(units, self.horizons)
            first = np.tensordot(units.count, failure_chances(model, units, ages), 1) @ self.values
            return first + later.means(model, few) if replace else first

        statistic = means if units is fleet else result.rough(means)
        errors = np.zeros_like(totals[0]) if plug_in else result.standard_errors(statistic)

        def shifts(level: float) -> list[Array]:
            if plug_in or not (edges := result.edges(level)):
                return []
            centre = means(result.regression, most)
            return [means(edge, most) - centre for edge in edges]

        mean, variance, unseen, errors = np.maximum([*totals, errors], 0)
        return Totals(mean, variance, unseen, errors, shifts)


def _costs(cost: Costs, causes: tuple[Label, ...]) -> Array:
    if isinstance(cost, Mapping | pd.Series):
        if set(cost.keys()) != set(causes):
            raise ModelError(
                f"cost must have one entry for each cause: {listed(causes)}; "
                f"got {listed(cost.keys())}."
            )
        given = [cost[cause] for cause in causes]
    else:
        given = [cost] * len(causes)
    if not all(isinstance(c, int | float | np.number) and 0 <= c < np.inf for c in given):
        raise ModelError(f"cost must be a number of at least 0, or a dict of such; got {cost!r}.")
    return np.array(given, dtype=float)


def _degrees_of_freedom(result: FitResult, means: Array, values: Array) -> Array:
    """Satterthwaite's, from the failures seen of the causes that make up each column."""
    parts = means[:, : len(values), None] * values + 1e-100 * (values + 1e-20)
    shares, seen = parts / parts.sum(axis=1, keepdims=True), np.array(result.description.events)
    return 1 / (shares**2 / np.maximum(seen, 2)[:, None]).sum(axis=1)


def _rising(upper: Array) -> Array:
    return np.minimum.accumulate(upper[::-1])[::-1]


def forecast(
    result: FitResult,
    horizons: ArrayLike,
    fleet: object,
    level: float,
    age_col: Label,
    count_col: Label,
    rate: float | str | None,
    replace: bool,
    service_level: float | None,
    cost: Costs | None,
    plug_in: bool,
) -> pd.DataFrame:
    """The table of failures by horizon and cause, with prediction limits."""
    level = checked_level(level)
    if not (service_level is None or (isinstance(service_level, Real) and 0 < service_level < 1)):
        raise ModelError(f"service_level must lie between 0 and 1; got {service_level!r}.")
    times, places = np.unique(checked_horizons(result, horizons), return_inverse=True)
    labels, count = cause_labels(result), len(result.description.causes)
    costs = np.ones(count) if cost is None else _costs(cost, result.description.causes)
    units = read_fleet(result, fleet, FleetColumns(age_col, count_col, rate))[0].condensed()
    if not len(units):
        raise DataError("The fleet has no units: every count is 0.")
    if replace and np.isinf(times[-1]):
        raise DataError("With replace=True the failures never end, so give finite horizons.")
    values = np.column_stack([np.eye(count), np.ones(count), costs])
    totals = _Forecast(result, units, times, values).totals(replace, plug_in)
    # A total cost is read as a count of steps, whose size is the cost of a typical failure.
    spent, steps = totals.mean[:, :count] * costs, np.ones_like(totals.mean)
    steps[:, -1] = (spent + 1e-300) @ costs / (spent + 1e-300).sum(axis=1) if costs.any() else 1
    most = np.full(steps.shape, np.inf) if replace else units.count.sum() * values.max(axis=0)
    freedom = _degrees_of_freedom(result, totals.mean, values)
    law = PredictedCounts(
        totals.mean / steps, totals.variance / steps**2, totals.error / steps, freedom, most / steps
    )

    def quantile(chance: float) -> Array:
        shifts = totals.shifts(abs(2 * chance - 1))
        return law.quantile(chance, [shift / steps for shift in shifts])

    # Failures only accumulate, so lower limits hold at later horizons, and upper ones earlier.
    lower = np.maximum.accumulate(quantile((1 - level) / 2) * steps)
    upper = _rising(quantile((1 + level) / 2) * steps)
    figures = {"expected": totals.mean, "lower": lower, "upper": upper}
    figures["extrapolated"] = np.minimum(totals.unseen / np.maximum(totals.mean, 1e-300), 1)
    if service_level is not None:
        figures["spares"] = _rising(quantile(service_level))
    table = {name: each[:, :-1] for name, each in figures.items()}
    if cost is not None:
        for name, each in {"cost": totals.mean, "cost_lower": lower, "cost_upper": upper}.items():
            table[name] = np.column_stack([each[:, :count] * costs, each[:, -1]])
    frame = pd.DataFrame(
        {"horizon": np.repeat(times[places], len(labels)), "cause": np.tile(labels, len(places))}
        | {name: each[places].ravel() for name, each in table.items()}
    )
    frame.attrs.update(n_units=float(units.count.sum()), level=level)
    return frame
