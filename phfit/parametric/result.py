"""A parametric fit to times and causes."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np
import pandas as pd

from phfit._errors import DataWarning, warn
from phfit._types import Array
from phfit.data.cohort import Cohort
from phfit.data.likelihood_terms import likelihood_terms
from phfit.data.observations import Observations
from phfit.data.tables import Dataset
from phfit.effects.runaway import Runaways, edges_at
from phfit.inference import averaging, information
from phfit.inference.bootstrap import Plan, replicate, resampled, whole_counts
from phfit.inference.covariance import Covariance, Stencil, curve_covariance
from phfit.inference.rough import Rough
from phfit.models.base import Model
from phfit.models.family import Searchable
from phfit.models.parameters import AT_BOUND, TIED, UNDETERMINED
from phfit.models.regression import Regression, Request, mixed
from phfit.models.steps import Steps
from phfit.models.time_lost import PRECISE, statistic_for
from phfit.models.time_odds import TimeOddsRegression
from phfit.nonparametric.reference import reference_steps
from phfit.optimize.search import Control, Optimum
from phfit.parametric.component import Component
from phfit.plotting.curves import Line, plot_fit
from phfit.plotting.style import PlotOptions
from phfit.results.model_result import ModelResult, Statistic, few_for_errors, for_errors
from phfit.results.observed import cohort_request, observed_curves
from phfit.results.result import Result, Statistics

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_UNITS_BEFORE_EVENTS = 24  # whose mean curve says how few units can have failed by then


@dataclass(frozen=True)
class Solution:
    """What a fitter makes of some data. ``dataset`` is given if it read them in its own way.

    ``derived`` is given if it has found its own errors, as a family that is not searchable must.
    """

    components: tuple[Component, ...]
    statistics: Statistics
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    dataset: Dataset | None = None
    derived: "Derived | None" = None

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
    reference: Steps | None = None


Refit = Callable[["FitResult", Observations], Sequence[Component]]
"""The components fitted to other rows. It raises ``FailedRefit`` where that fails."""


def warm_refit(result: "FitResult", data: Observations) -> list[Component]:
    """Each component from a warm start, with its weight as it was."""
    return [component.refitted(data, result.control) for component in result.components]


def combined(components: Sequence[Component], quick: bool = False) -> Regression:
    """The model of some components: in full, or on their own grids."""
    parts = [each.quick() if quick else each.regression for each in components]
    return mixed(parts, [each.weight for each in components])


def for_held_out(components: Sequence[Component], n_units: float) -> Regression:
    """The model by which unseen units are scored, after a fit to ``n_units``.

    A probability of exactly 0 would let one held-out unit decide everything. So one unit in
    ``n_units`` follows the model far off its boundary, which costs the others almost nothing.
    Moving the parameters slightly would not do: a large hazard ratio magnifies any such move.
    """
    parts, weights = [], []
    for each in components:
        own = [each.theta]
        if isinstance(each.family, Searchable):
            own.append(each.family.off_boundary(each.theta, 0.5))
        shares = [1.0] if np.array_equal(own[0], own[-1]) else [n_units, 1.0]
        parts += [each.quick(theta) for theta in own[: len(shares)]]
        weights += [each.weight * share / sum(shares) for share in shares]
    return mixed(parts, weights)


@dataclass
class FitResult(ModelResult):
    """A weighted list of components. A loaded one has ``stored``."""

    kind = "fit"

    statistics: Statistics
    components: tuple[Component, ...]
    control: Control
    stored: Derived | None = None
    refit: Refit = warm_refit

    @property
    def weights(self) -> Array:
        """Those of the components."""
        return np.array([component.weight for component in self.components])

    @cached_property
    def regression(self) -> Regression:
        """The model with its effects, if any."""
        return combined(self.components)

    @property
    def predictor(self) -> Regression:
        return self.regression

    def statistic(self, request: Request, tolerance: float = PRECISE) -> Statistic:
        return statistic_for(self.regression, request, tolerance)

    @property
    def model(self) -> Model:
        return self.regression.baseline

    @cached_property
    def _estimates(self) -> list[tuple[pd.DataFrame, Runaways | None]]:
        terms = likelihood_terms(data := self.rows())
        return [component.estimates(data, terms) for component in self.components]

    @cached_property
    def _summary(self) -> pd.DataFrame:
        if self.components[0].name and self.covariates is None:
            return information.table_of([], np.empty(0))
        ((table, _),) = self._estimates
        # A fit that chose its own parts has no parameters to be read but the effects.
        return table[table["ratio"].notna()] if self.components[0].name else table

    @property
    def summary(self) -> pd.DataFrame:
        return self._summary if self.stored is None else self.stored.summary

    @cached_property
    def reference(self) -> Steps:
        """The nonparametric curves, thinned for drawing."""
        kept = None if self.stored is None else self.stored.reference
        return kept or reference_steps(self.rows()).thinned()

    def checked_reference(self) -> Steps:
        """Those curves, with any warning about them."""
        for message in self.reference.warnings:
            warn(message, DataWarning)
        return self.reference

    @cached_property
    def covariances(self) -> tuple[Covariance, ...]:
        """Each component's covariance, in natural parameters."""
        if self.stored is not None:
            return self.stored.covariances
        first = cohort_request(self.first_units, "cumulative_incidence", np.empty(0))
        few = for_errors(first, _UNITS_BEFORE_EVENTS)

        def observed(model: Regression, times: Array) -> Array:
            return self.rough(lambda own: own.curves(few._replace(times=times))[0])(model)

        found = None if self.covariates is None else self._estimates[0][1]
        held, edges = (None, None) if found is None else (found.held, found.edges)
        return tuple(
            curve_covariance(
                each.searchable, each.theta, each.refinement, self.rows(), observed, held
            )._replace(edges=edges)
            for each in self.components
        )

    def edges(self, level: float) -> list[Regression]:
        only, edges = self.components[0], self.covariances[0].edges
        if edges is None:
            return []
        return edges_at(only.family, only.theta, 2 * only.refinement, edges, level)

    @cached_property
    def _stencils(self) -> list[Stencil]:
        pairs = zip(self.covariances, self.components, strict=True)
        return [covariance.stencil_in(component.family) for covariance, component in pairs]

    def rough(self, statistic: Statistic) -> Statistic:
        if self.covariates is None or len(self.causes) == 1:
            return statistic

        def roughly(model: Regression) -> Array:
            is_direct = isinstance(model, TimeOddsRegression | Rough)
            return statistic(model if is_direct else Rough(model, self.description.last_time))

        return roughly

    def standard_errors(self, statistic: Statistic) -> Array:
        if not isinstance(self.components[0].family, Searchable):  # it has hundreds of parameters
            statistic = self.rough(statistic)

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

    def resample(self, statistic: Statistic, plan: Plan, quick: bool = True) -> tuple[Array, int]:
        data = self.rows()
        whole_counts(data.independent_groups()[1])
        return replicate(lambda rng: statistic(self.refitted(resampled(data, rng), quick)), plan)

    def plot(self, ax: "Axes | None", options: PlotOptions, bands: bool) -> "Axes":
        steps = self.checked_reference()
        request = Request("cumulative_incidence", steps.drawing_times(), since=steps.since)

        def statistic(own: Request, cohort: Cohort = self.cohort) -> Statistic:
            return lambda model: observed_curves(model, cohort, own.kind, own.times)[None]

        values, band = statistic(request)(self.regression), None
        if bands:
            few = self.cohort.thinned(few_for_errors(self.cohort.designs))
            limits = self.limits(
                request, values, 0.95, statistic, lambda own: self.rough(statistic(own, few))
            )
            lower, upper = self.widened(request, values, limits, 0.95, statistic(request))
            band = lower[0], upper[0]
        return plot_fit(Line(self.title, request.times, values[0], band), steps, ax, options)

    def remarks(self) -> list[str]:
        only = self.components[0]
        found = self.notes + ([] if only.name else only.family.remarks(only.theta))
        return found + table_remarks(self)


def table_remarks(result: Result) -> list[str]:
    """What the table of parameters does not say by itself."""
    table, found = result.summary, []
    if len(vague := table.index[table["status"] == UNDETERMINED]):
        found.append(f"Not determined by the data: {', '.join(vague)}.")
    if table["status"].isin([TIED, AT_BOUND]).any():
        found.append(
            "The intervals take the tied or bounded parameters as known to be so, and can be too "
            "narrow. The curves' bands do not."
        )
    if "ratio" in table:
        found.append("All but the effects are for a unit at the covariates' means.")
    if result.options.robust or result.options.cluster_col is not None:
        found.append("The errors and bands are robust (sandwich) ones.")
    return found
