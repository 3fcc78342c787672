"""A parametric fit, and all that is computed from it on demand."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError
from phfit._types import Array
from phfit.data.causes import UNKNOWN
from phfit.data.covariates import Covariates
from phfit.data.description import Description
from phfit.data.observations import Layout, Observations
from phfit.data.terms import Terms, event_bounds, likelihood_terms
from phfit.inference import bands, information
from phfit.inference.bootstrap import FailedRefit
from phfit.inference.reference import reference_steps
from phfit.models.base import Model
from phfit.models.regression import Regression, Request
from phfit.models.steps import Steps
from phfit.optimize.search import Control, Optimum, refit

_SCORE_ROWS = 20_000
_QUIET_TIMES = np.array([1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])  # of the time to a first event
_ANCHORS = np.append(0.5 ** np.arange(10, 4, -1), np.arange(1, 17) / 16)  # of the follow-up
_AVERAGED_UNITS, _DRAWN_UNITS = 20_000, 1000


@dataclass
class Outcome:
    """What every parametric fit reports."""

    title: str
    model: Model
    log_likelihood: float
    n_parameters: int
    converged: bool
    history: Array
    n_starts: int
    n_at_best: int
    description: Description
    layout: Layout
    warnings: list[str] = field(default_factory=list)


@dataclass
class Fitted:
    """A fit to times and causes. A loaded one may have the cached values and no ``data``."""

    outcome: Outcome
    optimum: Optimum
    control: Control
    covariates: Covariates | None
    data: Observations | None

    def rows(self) -> Observations:
        """The data."""
        if self.data is None:
            raise DataError(
                "This needs the rows, which were not saved. Use save(path, include_data=True)."
            )
        return self.data

    @cached_property
    def regression(self) -> Regression:
        """The model with its effects, if any."""
        quick = self.optimum.family.regression(self.optimum.theta, 1)
        return Regression(self.outcome.model, quick.time_effects, quick.cause_effects)

    @cached_property
    def summary(self) -> pd.DataFrame:
        """The table of parameters."""
        return parameter_table(self.optimum, likelihood_terms(self.rows()))

    @cached_property
    def reference(self) -> Steps:
        """The nonparametric curves, thinned for drawing."""
        return reference_steps(self.rows()).thinned()

    @cached_property
    def population(self) -> tuple[tuple[Array, Array], Array | None]:
        """The designs and weights of units that stand for all that were fitted."""
        if self.covariates is None:
            return Request._field_defaults["designs"], None
        return population_of(self.rows().designs, self.rows().weight, _AVERAGED_UNITS)

    def smooth(self, theta: Array) -> Regression:
        """The model at a nearby theta, on the fit's own grid."""
        return self.optimum.family.regression(theta, 2 * self.optimum.refinement)

    @cached_property
    def spread(self) -> tuple[Array, Array]:
        """A theta just inside the boundary, where all directions show, and a covariance factor."""
        family, data = self.optimum.family, self.rows()
        if self.covariates is None and data.entry is None:
            terms = family.nodes(likelihood_terms(data), self.optimum.refinement)
            unit, weight = np.arange(len(terms)), terms.weight
        else:  # an entry's term belongs with its exit's
            data = data.thinned(_SCORE_ROWS)
            terms = likelihood_terms(data)
            unit, weight = np.asarray(terms.row), data.weight

        def unit_logs(theta: Array) -> Array:
            model = self.smooth(theta)
            logs, _ = model.baseline._term_logs(terms, model.term_offsets(data))
            return np.bincount(unit, np.sign(terms.signed_weight) * logs, len(weight))

        theta = family.off_boundary(self.optimum.theta, min(1e-4, 0.01 / weight.sum() ** 0.5))
        scores = bands.jacobian(unit_logs, theta) * np.sqrt(weight)[:, None]
        return theta, information.score_covariance(np.vstack([scores, self._quiet_start(theta)]))

    def _quiet_start(self, theta: Array) -> Array:
        """Scores for the fact that no unit failed before each cause's first event.

        No row lies there, so the rows' own scores would let that stretch hold a share of about
        1 / sqrt(n) of the units, where 1 / n is right.
        """
        data, since = self.rows(), self.outcome.description.first_entry
        lower, causes = event_bounds(data)[0], range(len(data.causes))
        firsts = [lower[(data.cause == j) | (data.cause == UNKNOWN)].min() for j in causes]
        present = (
            data.weight.sum() if data.entry is None else data.weight[data.entry == since].sum()
        )
        edges = since + np.outer(np.subtract(firsts, since), _QUIET_TIMES)
        curve = self.near(self.observed_request("cumulative_incidence", edges.ravel()))

        def shares(x: Array) -> Array:
            return curve(x)[0].reshape(*edges.shape, -1)[causes, :, causes].ravel()

        variance = np.maximum(shares(theta), 1 / present) / present
        return bands.jacobian(shares, theta) / np.sqrt(variance)[:, None]

    def curves(self, request: Request) -> Array:
        """A curve by unit, time and column."""
        if self.covariates is not None or request.since:
            return self.regression.curves(request)
        values = getattr(self.outcome.model, request.kind)(request.times)
        return values.reshape(1, len(request.times), 1 if values.ndim == 1 else values.shape[1])

    def observed_request(self, kind: str, times: Array) -> Request:
        """What the nonparametric curve estimates: the population's, from the first entry."""
        designs, weights = self.population
        if weights is not None:
            designs, weights = population_of(designs, weights)
        return Request(kind, times, designs, weights, self.outcome.description.first_entry)

    def near(self, request: Request) -> Callable[[Array], Array]:
        """The curve as a function of theta."""
        if request.kind == "hazard" and np.isinf(request.times).any():
            raise DataError("Bands for a hazard are given at finite times only.")
        return lambda theta: self.smooth(theta).curves(request)

    def delta_limits(self, request: Request, estimate: Array, level: float) -> tuple[Array, Array]:
        """The quick band."""
        if request.kind in ("hazard", "subdensity"):
            errors = bands.delta_errors(self.near(request), *self.spread)
            return bands.positive_limits(estimate, errors, level)
        # Fixed anchors, so that a limit does not depend on which other times are asked for.
        anchors = _ANCHORS * self.outcome.description.last_time
        times = np.append(request.times, anchors)
        errors = bands.delta_errors(self.near(request._replace(times=times)), *self.spread)
        at_anchors = self.near(request._replace(times=anchors))(self.optimum.theta)
        limits = bands.probability_limits(np.hstack([estimate, at_anchors]), errors, level)
        order = -times if request.kind == "survival" else times
        lower, upper = bands.rising_limits(*limits, order, len(request.times))
        return np.minimum(lower, estimate), np.maximum(upper, estimate)

    def refitted(self, data: Observations) -> Array:
        """The theta of other rows, from a warm start."""
        if not data.is_event.any() or not data.time.any():
            raise FailedRefit
        ascent = refit(
            self.optimum, self.optimum.family.on(data), likelihood_terms(data), self.control
        )
        if not ascent.converged:
            raise FailedRefit
        return ascent.theta

    def designs(self, X: Any) -> tuple[Array, Array]:
        """The designs of the units that a prediction is for."""
        if self.covariates is None:
            if X is not None:
                raise ModelError("This fit has no covariates, so it takes no X. Fit with formula=.")
            return self.population[0]
        if X is None:
            raise DataError(
                "This fit has covariates, so give X, a table with the columns "
                f"{list(self.covariates.variables)}."
            )
        return self.covariates.designs(X)


def parameter_table(optimum: Optimum, terms: Terms) -> pd.DataFrame:
    """The parameters at an optimum, with their errors."""
    family, theta, refinement = optimum.family, optimum.theta, optimum.refinement
    objective = family.objective(family.nodes(terms, refinement), refinement)
    return information.parameter_table(
        family.parameters, objective, theta, family.directions(theta)
    )


def population_of(
    designs: tuple[Array, Array], weight: Array, most: int = _DRAWN_UNITS
) -> tuple[tuple[Array, Array], Array]:
    """The distinct designs with their weights, or an even sample where they are too many."""
    rows, index = np.unique(np.hstack(designs), axis=0, return_inverse=True)
    weights: Array = np.bincount(index.ravel(), weight)
    if len(rows) > most:
        marks = (np.arange(most) + 0.5) / most * weights.sum()
        rows, weights = rows[np.searchsorted(np.cumsum(weights), marks)], np.ones(most)
    width = designs[0].shape[1]
    return (rows[:, :width], rows[:, width:]), weights
