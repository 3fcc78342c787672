"""A fit whose curves are a function of estimated parameters, so that the delta method applies."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._text import folded, listed
from phfit._types import Array, Label
from phfit.data.cohort import Cohort, is_closed
from phfit.data.designs import distinct_rows, representative_rows
from phfit.data.observations import Observations
from phfit.data.population import Population
from phfit.inference.bands import rising_limits, widened
from phfit.inference.bootstrap import Plan
from phfit.inference.contrasts import Contrast, gaps
from phfit.models.regression import Predictor, Request
from phfit.models.time_lost import FOR_ERRORS, PRECISE
from phfit.results.kinds import MONOTONE, OF_STATES, limits_of, most_of
from phfit.results.result import Result
from phfit.terms.covariates import as_rows

SAVED_UNITS, DRAWN_UNITS = 20_000, 1000  # that stand for a population in a file, and in a figure
_UNITS_FOR_ERRORS = 60  # at least
_UNITS_FOR_BANDS = 500  # since the earliest failures come from the few units at highest risk
_ANCHORS = np.append(0.5 ** np.arange(10, 4, -1), np.arange(1, 17) / 16)  # of the follow-up

Statistic = Callable[[Any], Array]
"""A function of predictors of the fit's own class."""


def few_for_errors(designs: Array) -> int:
    """How many units give a mean curve's errors, if they have the population's mean covariates."""
    return _UNITS_FOR_ERRORS + 4 * designs.shape[1]


def for_errors(request: Request, most: int = _UNITS_FOR_BANDS) -> Request:
    """A request whose curves vary as this one's do, with a large population cut to a sample."""
    if request.weights is None or np.ndim(request.since) or len(request.designs) <= most:
        return request
    designs, weights = representative_rows(request.designs, request.weights, most)
    return request._replace(designs=designs, weights=weights)


@dataclass
class ModelResult(Result):
    """A subclass supplies its `predictor` and `standard_errors`.

    A live fit has its ``data`` and the ``variables`` behind their covariates. A loaded one may
    have neither, and has what its file kept of the fitted units in their place.
    """

    data: Observations | None = field(default=None, kw_only=True)
    variables: pd.DataFrame | None = field(default=None, kw_only=True)
    saved_population: tuple[Array, Array] | None = field(default=None, kw_only=True)
    saved_units: Population | None = field(default=None, kw_only=True)
    saved_cohort: Cohort | None = field(default=None, kw_only=True)

    @property
    @abstractmethod
    def predictor(self) -> Predictor:
        """The fitted model, with its effects."""

    @abstractmethod
    def standard_errors(self, statistic: Statistic) -> Array:
        """The delta method's errors of any smooth function of the predictor."""

    def edges(self, level: float) -> Sequence[Predictor]:
        """Where effects run off to infinity, the predictors at the ends of their confidence region.

        They come in pairs: where the data stop such an effect, and far out along it.
        """
        return ()

    def resample(self, statistic: Statistic, plan: Plan) -> tuple[Array, int]:
        """Such a function on refits to resampled units, and the number that failed."""
        raise ModelError(f"This fit ({self.title}) has only method='delta'.")

    def statistic(self, request: Request, tolerance: float = PRECISE) -> Statistic:
        """A request's curves, as a function of predictors like the fitted one."""
        return lambda predictor: predictor.curves(request)

    def rough(self, statistic: Statistic) -> Statistic:
        """The same, as closely as its errors need if it is a mean over many units."""
        return statistic

    def _for_errors(self, request: Request) -> Statistic:
        few = for_errors(request)
        statistic = self.statistic(few, FOR_ERRORS)
        return statistic if few is request else self.rough(statistic)

    def curves(self, request: Request) -> Array:
        return self.statistic(request)(self.predictor)

    def errors(self, request: Request) -> Array:
        return self.standard_errors(self._for_errors(request))

    def replicates(self, request: Request, plan: Plan) -> tuple[Array, int]:
        return self.resample(self.statistic(request), plan)

    def widened(
        self,
        request: Request,
        estimate: Array,
        limits: Sequence[Array],
        level: float,
        statistic: Statistic | None = None,
    ) -> Sequence[Array]:
        if not (edges := self.edges(level)):
            return limits
        statistic = statistic or self.statistic(request, FOR_ERRORS)
        found = widened(estimate, limits, [statistic(edge) for edge in edges])
        return [np.clip(limit, 0, most_of(request)) for limit in found]

    def band(self, request: Request, estimate: Array, level: float) -> dict[str, Array]:
        found = self.limits(
            request,
            estimate,
            level,
            self.statistic,
            self._for_errors,
        )
        lower, upper = self.widened(request, estimate, found, level)
        return {"lower": lower, "upper": upper}

    def limits(
        self,
        request: Request,
        estimate: Array,
        level: float,
        statistic_of: Callable[[Request], Statistic],
        quickly: Callable[[Request], Statistic] | None = None,
    ) -> tuple[Array, Array]:
        """The delta method's band of a curve, however it is found: in full, and for errors."""
        both, values, count = request, estimate, request.times.shape[-1]
        if request.kind in MONOTONE:
            # Fixed anchors, so that a limit does not depend on which other times are asked for.
            anchors = request._replace(times=_ANCHORS * self.description.last_time)
            both = request._replace(times=np.append(request.times, anchors.times))
            values = np.hstack([estimate, statistic_of(anchors)(self.predictor)])
        limits = limits_of(
            both, values, self.standard_errors((quickly or statistic_of)(both)), level
        )
        order = -both.times if request.kind == "survival" else both.times
        lower, upper = rising_limits(limits["lower"], limits["upper"], order, count)
        return np.minimum(lower, estimate), np.maximum(upper, estimate)

    def rows(self) -> Observations:
        """The data."""
        if self.data is None:
            raise DataError(
                "This needs the rows, which were not saved. Use save(path, include_data=True)."
            )
        return self.data

    @cached_property
    def _all_units(self) -> tuple[Array, Array]:
        if self.data is None:
            return self.saved_population or (self.designs(None), np.ones(1))
        first = self.data.first_and_last[0]
        return distinct_rows(self.data.designs[first], self.data.weight[first])

    def population(self, most: int | None = None) -> tuple[Array, Array]:
        """The fitted units' first covariates and weights, or those of ``most`` like them."""
        designs, weights = self._all_units
        if most is None or len(designs) <= most:
            return designs, weights
        if most < SAVED_UNITS:  # by way of what a file keeps, so that a loaded fit has the same
            designs, weights = self.population(SAVED_UNITS)
        return representative_rows(designs, weights, most)

    @cached_property
    def first_units(self) -> Cohort:
        """The fitted units as they began, all taken to be there from the first entry."""
        return Cohort.closed(self.description.first_entry, *self.population(DRAWN_UNITS))

    @cached_property
    def cohort(self) -> Cohort:
        """The units at risk over time, whose curves the nonparametric ones estimate."""
        if self.data is None or is_closed(self.data):
            return self.saved_cohort or self.first_units
        return Cohort.of(self.data, DRAWN_UNITS)

    def fitted_units(self, weights: Callable[[int], Array] | None) -> tuple[Array, Array]:
        if weights is None:
            return self.population()
        data = self.rows()
        weight = weights(len(data)) * data.weight * data.first_and_last[0]
        return distinct_rows(data.designs[weight > 0], weight[weight > 0])

    @cached_property
    def units(self) -> Population | None:
        """The fitted units' covariates as they were given, if they are known."""
        if self.variables is None:
            return self.saved_units
        return Population.of(self.variables, self.rows(), SAVED_UNITS)

    def contrast(
        self, name: Label, values: list[Label], request: Request, X: object, plan: Plan | None
    ) -> Contrast:
        population = _population(self, name := _variable(self, name), X)
        worlds = [self.designs(population.table.assign(**{name: value})) for value in values]

        def curves_of(units: list[Array], tolerance: float) -> Statistic:
            """The curves by unit, value, time and column."""
            of_all = self.statistic(request._replace(designs=np.vstack(units)), tolerance)
            return lambda other: np.stack(np.split(of_all(other), len(units)), axis=1)

        sample, weights = _few_units(worlds, population.weight)
        by_unit = (of_all := curves_of(worlds, PRECISE))(self.predictor)
        of_sample, n_failed = curves_of(sample, FOR_ERRORS), None
        is_sample = len(weights) < len(population.weight) and len(weights) >= _UNITS_FOR_ERRORS

        def statistic(other: Predictor) -> Array:
            return gaps(np.average(of_sample(other), 0, weights))

        if plan is None:
            errors = self.standard_errors(self.rough(statistic) if is_sample else statistic)
        else:
            replicates, n_failed = self.resample(statistic, plan)
            with np.errstate(invalid="ignore"):
                errors = replicates.std(axis=0, ddof=1)
        # The scores have mean 0 whatever the covariates, so the two errors are uncorrelated.
        errors = np.sqrt(errors**2 + _sampling_variance(population, by_unit))
        by, labels = ("state", self.states) if request.kind in OF_STATES else ("cause", self.causes)
        head = name, values, request.kind, request.times, labels

        def at_edges(level: float) -> list[Array]:
            return [gaps(population.mean(of_all(edge))) for edge in self.edges(level)]

        last = self.description.last_time
        return Contrast(*head, population.mean(by_unit), errors, n_failed, last, by, at_edges)


def _variable(result: ModelResult, name: Label) -> str:
    variables = () if result.covariates is None else result.covariates.variables
    for variable in sorted(variables, key=lambda each: each != name):
        if folded(variable) == folded(name):
            return variable
    raise ModelError(
        f"{name!r} is not one of this fit's covariates: {listed(variables) or 'it has none'}. Put "
        "it in a formula, or compare groups with AalenJohansenFitter's contrast."
    )


def _population(result: ModelResult, name: str, X: object) -> Population:
    if X is not None:
        table = as_rows(X)
        return Population.fixed(table, np.ones(len(table)))
    if result.units is not None:
        if others := [each for each in result.units.changing if each != name]:
            warn(
                f"The covariate {listed(others)} changes over time in the data, but the contrast "
                "holds each unit at its first value throughout. Give X to choose the values, or "
                "predict along a path.",
                DataWarning,
            )
        return result.units
    if result.covariates is not None and result.covariates.variables == (name,):
        return Population.fixed(pd.DataFrame(index=[0]), np.ones(1))
    raise DataError(
        "This fit's file does not hold its units' covariates. Give the population as X, or fit "
        "and save it again."
    )


def _sampling_variance(population: Population, by_unit: Array) -> Array:
    """That of the `gaps` between the means of curves by unit, value, time and column."""
    with np.errstate(divide="ignore", invalid="ignore"):
        relative = by_unit / population.mean(by_unit)
        return np.array(
            [population.variance_of_mean(each[:, 1:] - each[:, :1]) for each in (by_unit, relative)]
        )


def _few_units(worlds: list[Array], weight: Array) -> tuple[list[Array], Array]:
    """Units that stand for a population, the same ones under each value, and their weights."""
    joined = np.hstack(worlds)
    sample, weights = representative_rows(joined, weight, few_for_errors(joined))
    return np.hsplit(sample, len(worlds)), weights
