"""New data from a fitted model, observed in the way that the real data were."""

from dataclasses import replace
from functools import partial

import numpy as np

from phfit._errors import DataError
from phfit._types import Array
from phfit.data.causes import NO_EVENT, UNKNOWN
from phfit.data.cohort import Cohort, is_closed
from phfit.data.observations import Observations
from phfit.data.options import ROUNDINGS
from phfit.inference.bootstrap import BootstrapTest, Plan, replicate, simulated_test, whole_counts
from phfit.models.regression import Regression
from phfit.nonparametric.goodness import distances
from phfit.nonparametric.reference import reference_steps
from phfit.numerics import aalen_johansen
from phfit.parametric.result import FitResult, combined
from phfit.results.model_result import DRAWN_UNITS
from phfit.results.observed import observed_curves

_MOST_DRAWS = 2e7


class Simulator:
    """Each unit keeps its entry time and covariates.

    A censored unit keeps its censoring time. A failed one draws it from the Kaplan-Meier estimate
    of the censoring law, given that it came after the failure. Times are rounded as the data were.
    """

    def __init__(self, data: Observations, regression: Regression) -> None:
        if data.lower is not None and (data.lower < data.time).any():
            raise DataError(
                "Interval-censored data cannot be simulated, because the table does not say when "
                "each unit would have been inspected. If times are just rounded, use resolution=."
            )
        if data.robust or not data.first_and_last[0].all():
            raise DataError(
                "Data with clusters, survey weights or several rows for a unit cannot be "
                "simulated, because the model does not say how those arise."
            )
        self._rounding = data.evident_rounding()
        units = data.take(np.repeat(np.arange(len(data)), whole_counts(data.weight)))
        self._units = units = replace(units, weight=np.ones(len(units)), lower=None)
        self._entry = np.zeros(len(units)) if units.entry is None else units.entry
        self._unknown_share = np.mean(units.cause[units.is_event] == UNKNOWN)
        self._regression = regression
        censoring = np.where(units.is_event, -1, 0)
        # A unit that fails at a time could not have been seen censored at that same time.
        leaving = np.where(units.is_event, np.nextafter(units.time, 0), units.time)
        self._censoring = aalen_johansen.estimate(leaving, censoring, units.weight, units.entry, 1)

    def _failures(self, generator: np.random.Generator) -> tuple[Array, Array]:
        time, cause = np.empty(len(self._units)), np.empty(len(self._units), dtype=np.int16)
        waiting, tries = np.arange(len(time)), 1
        while len(waiting):  # a unit is in the data only if it outlives its entry
            if tries * len(waiting) > _MOST_DRAWS and tries > 1:
                raise DataError(
                    "The fit gives some units almost no chance of reaching their entry."
                )
            rows = np.repeat(waiting, tries)
            times, causes = self._regression.draw(self._units.designs[rows], generator)
            seen = times > self._entry[rows]
            time[rows[seen]], cause[rows[seen]] = times[seen], causes[seen]
            waiting, tries = np.setdiff1d(waiting, rows[seen]), 4 * tries
        return time, cause

    def _censoring_times(self, generator: np.random.Generator) -> Array:
        steps, survival, units = self._censoring.times, self._censoring.survival, self._units
        before = np.append(1, survival)[np.searchsorted(steps, units.time)]
        drawn = np.searchsorted(-survival, -before * generator.random(len(units)))
        drawn = np.maximum(np.append(steps, np.inf)[drawn], units.time)
        return np.where(units.is_event, drawn, units.time)

    def __call__(self, generator: np.random.Generator) -> Observations:
        (time, cause), units = self._failures(generator), self._units
        limit = self._censoring_times(generator)
        true_time = time
        if units.resolution:
            time = np.ceil(time / units.resolution - ROUNDINGS[units.rounding]) * units.resolution
        elif self._rounding:
            first = np.floor(self._entry / self._rounding + 1e-9) + 1
            time = np.maximum(np.round(time / self._rounding), first) * self._rounding
        cause[generator.random(len(cause)) < self._unknown_share] = UNKNOWN
        censored = (time if units.rounding == "up" else true_time) > limit * (1 + 1e-12)
        # A unit that never fails is followed for as long as any was.
        limit[np.isinf(time) & np.isinf(limit)] = units.time.max()
        cause[censored := censored | np.isinf(time)] = NO_EVENT
        return replace(units, time=np.where(censored, limit, np.abs(time)), cause=cause)


def goodness_of_fit(result: FitResult, plan: Plan) -> BootstrapTest:
    """The parametric bootstrap's test of the largest distance from the nonparametric curves."""
    simulate = Simulator(result.rows(), result.regression)
    budget = 4000 if result.covariates is None else 60

    def distance(model: Regression, data: Observations) -> float:
        cohort = result.cohort if is_closed(data) else Cohort.of(data, DRAWN_UNITS)
        incidence = partial(observed_curves, model, cohort, "cumulative_incidence")
        return float(distances(incidence, reference_steps(data, bare=True), budget)[0].max())

    def task(generator: np.random.Generator) -> float:
        data = simulate(generator)
        return distance(result.refitted(data), data)

    values, failed = replicate(task, plan)
    observed = distance(combined(result.components, quick=True), result.rows())
    return simulated_test(observed, values, failed)
