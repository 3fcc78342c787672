"""What a parametric fitter holds once it is fitted."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Protocol, Self

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError, NotFitted
from phfit._types import Array
from phfit.data.description import Description
from phfit.data.designs import distinct_rows, no_covariates, representative_rows
from phfit.data.likelihood_terms import likelihood_terms
from phfit.data.observations import Observations
from phfit.data.options import DataOptions
from phfit.data.population import Population
from phfit.data.tables import Dataset
from phfit.inference import averaging, information
from phfit.inference.covariance import Covariance, Stencil, curve_covariance
from phfit.models.base import Model
from phfit.models.regression import Regression, Request, mixed
from phfit.models.steps import Steps
from phfit.nonparametric.reference import reference_steps
from phfit.optimize.search import Control, Optimum
from phfit.parametric.component import Component
from phfit.terms.covariates import Covariates

SAVED_UNITS, DRAWN_UNITS = 20_000, 1000  # that stand for a population in a file, and in a figure


class Statistics(NamedTuple):
    """The figures that every parametric fit reports."""

    log_likelihood: float
    n_parameters: float
    converged: bool
    history: Array
    n_starts: int
    n_at_best: int


@dataclass(frozen=True)
class Solution:
    """What a fitter makes of some data. ``dataset`` is given if it read them in its own way."""

    components: tuple[Component, ...]
    statistics: Statistics
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    dataset: Dataset | None = None

    @classmethod
    def at(cls, optimum: Optimum) -> Self:
        """The solution that is one optimum."""
        statistics = Statistics(
            float(optimum.log_likelihood),
            optimum.family.n_parameters,
            bool(optimum.converged),
            optimum.history,
            optimum.n_starts,
            int(optimum.n_at_best),
        )
        return cls((Component.at(optimum),), statistics, optimum.notes, optimum.warnings)


class Derived(NamedTuple):
    """What a file keeps of all that is computed from the rows, since it may not keep those."""

    summary: pd.DataFrame
    covariances: tuple[Covariance, ...]
    reference: Steps
    population: tuple[Array, Array]
    units: Population | None = None


@dataclass
class Result:
    """A fit of any parametric model. ``notes`` are sentences for its summary."""

    title: str
    statistics: Statistics
    description: Description
    options: DataOptions
    warnings: list[str]
    notes: list[str]

    @property
    def model(self) -> Model:
        """The fitted model; with covariates, that of a unit at their means."""
        raise NotImplementedError

    @property
    def summary(self) -> pd.DataFrame:
        """The table of parameters."""
        raise NotImplementedError


@dataclass
class PathsResult(Result):
    """A fit to observed paths."""

    process: Model
    table: pd.DataFrame

    @property
    def model(self) -> Model:
        return self.process

    @property
    def summary(self) -> pd.DataFrame:
        return self.table


Refit = Callable[["FitResult", Observations], Sequence[Component]]
"""The components fitted to other rows. It raises ``FailedRefit`` where that fails."""


def warm_refit(result: "FitResult", data: Observations) -> list[Component]:
    """Each component from a warm start, with its weight as it was."""
    return [component.refitted(data, result.control) for component in result.components]


def combined(components: Sequence[Component], quick: bool = False) -> Regression:
    """The model of some components: in full, or on their own grids."""
    parts = [each.quick() if quick else each.regression for each in components]
    return mixed(parts, [each.weight for each in components])


@dataclass
class FitResult(Result):
    """A fit to times and causes. A loaded one has ``stored``, and may have no ``data``."""

    components: tuple[Component, ...]
    control: Control
    covariates: Covariates | None
    data: Observations | None
    stored: Derived | None = None
    refit: Refit = warm_refit
    variables: pd.DataFrame | None = None  # the columns behind the covariates of ``data``

    def rows(self) -> Observations:
        """The data."""
        if self.data is None:
            raise DataError(
                "This needs the rows, which were not saved. Use save(path, include_data=True)."
            )
        return self.data

    @property
    def weights(self) -> Array:
        """Those of the components."""
        return np.array([component.weight for component in self.components])

    @cached_property
    def regression(self) -> Regression:
        """The model with its effects, if any."""
        return combined(self.components)

    @property
    def model(self) -> Model:
        return self.regression.baseline

    @cached_property
    def _summary(self) -> pd.DataFrame:
        data = self.rows()
        if not (only := self.components[0]).name:
            return only.table(data, likelihood_terms(data))
        if self.covariates is None:  # a combination has no parameters of its own but the effects
            return information.table_of([], np.empty(0))
        terms = likelihood_terms(data)
        tables = [component.table(data, terms) for component in self.components]
        parameters = [each.family.parameters(each.theta) for each in self.components]
        return averaging.combined_table(self.weights, parameters, tables)

    @property
    def summary(self) -> pd.DataFrame:
        return self._summary if self.stored is None else self.stored.summary

    @cached_property
    def reference(self) -> Steps:
        """The nonparametric curves, thinned for drawing."""
        return (
            reference_steps(self.rows()).thinned() if self.stored is None else self.stored.reference
        )

    @cached_property
    def _all_units(self) -> tuple[Array, Array]:
        if self.data is None:
            assert self.stored is not None
            return self.stored.population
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
    def units(self) -> Population | None:
        """The fitted units' covariates as they were given, if they are known."""
        if self.variables is None:
            return None if self.stored is None else self.stored.units
        return Population.of(self.variables, self.rows(), SAVED_UNITS)

    def observed_request(self, kind: str, times: Array) -> Request:
        """What the nonparametric curve estimates: the population's, from the first entry."""
        return Request(kind, times, *self._drawn_units, self.description.first_entry)

    @cached_property
    def _drawn_units(self) -> tuple[Array, Array | None]:
        return (no_covariates(), None) if self.covariates is None else self.population(DRAWN_UNITS)

    @cached_property
    def covariances(self) -> tuple[Covariance, ...]:
        """Each component's covariance, in natural parameters."""
        if self.stored is not None:
            return self.stored.covariances
        observed = self.observed_request("cumulative_incidence", np.empty(0))
        return tuple(
            curve_covariance(each.family, each.theta, each.refinement, self.rows(), observed)
            for each in self.components
        )

    @cached_property
    def _stencils(self) -> list[Stencil]:
        pairs = zip(self.covariances, self.components, strict=True)
        return [covariance.stencil_in(component.family) for covariance, component in pairs]

    def standard_errors(self, statistic: Callable[[Regression], Array]) -> Array:
        """The delta method's errors of any smooth function of the model."""

        def errors_of(component: Component, stencil: Stencil) -> Array:
            return stencil.errors(lambda theta: statistic(component.quick(theta)))

        errors = list(map(errors_of, self.components, self._stencils))
        if len(errors) == 1:
            return errors[0]
        values = [statistic(each.quick()) for each in self.components]
        return averaging.combined_errors(self.weights, np.array(values), np.array(errors))

    def refitted(self, data: Observations, quick: bool = True) -> Regression:
        """The model fitted to other rows. It raises ``FailedRefit`` where that fails."""
        return combined(self.refit(self, data), quick)

    def designs(self, X: object) -> Array:
        """The covariates of the units that a prediction is for."""
        if self.covariates is None:
            if X is not None:
                raise ModelError(
                    "This fit has no covariates, so it takes no X. Fit with formula= or "
                    "hazard_formula=."
                )
            return no_covariates()
        if X is None:
            raise DataError(
                "This fit has covariates, so give X, a table with the columns "
                f"{list(self.covariates.variables)}."
            )
        return self.covariates.designs(X)

    def one_unit(self, X: object) -> Array:
        """The covariates of a single unit."""
        if len(designs := self.designs(X)) != 1:
            raise DataError(f"Give the covariates of one unit; X has {len(designs)} rows.")
        return designs


class Fitted(Protocol):
    """A parametric fitter. The functions of this folder that take one first are its methods."""

    _result: object
    n_jobs: int | None
    progress: bool | None


def result_of(fitter: Fitted) -> Result:
    """A fitter's result."""
    if not isinstance(fitter._result, Result):
        raise NotFitted(type(fitter).__name__)
    return fitter._result


def fit_result_of(fitter: Fitted) -> FitResult:
    """A fitter's result, which must be one for times and causes."""
    if not isinstance(result := result_of(fitter), FitResult):
        raise ModelError(
            "This needs a fit to times and causes; a fit to paths has summary and model_."
        )
    return result
