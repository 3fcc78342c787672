"""What the search, the inference and the regression need to know of a kind of model."""

from collections.abc import Callable
from typing import Any

import numpy as np

from phfit._types import Array, Label
from phfit.data.observations import Observations
from phfit.data.terms import Terms
from phfit.families.parameters import Parameter
from phfit.models.base import Curve, Model
from phfit.models.likelihood import Pull, read_times, term_logs, total_of
from phfit.models.regression import Regression
from phfit.numerics.kinds import INCIDENCE, INTERVAL
from phfit.numerics.quasi_newton import Objective

Curves = Callable[[Array], tuple[Array, Callable[[Array], Array]]]
"""From theta, the logarithms of the curves [curve, cause, time], and the map that takes a gradient
in those to the gradient in theta."""


class Family:
    """A set of models, each given by an unconstrained vector theta.

    Bounds are built into the parameterisation, as squares and sines, so an optimum on the boundary
    is an ordinary stationary point. The price is that a parameter exactly there never moves, which
    is what ``off_boundary`` is for. ``refinement`` is 1 for a search, and grows to reduce grid errors.
    """

    causes: tuple[Label, ...]
    n_parameters: int
    has_grid = False

    def model(self, theta: Array) -> Model:
        """The model; with covariates, their baseline."""
        raise NotImplementedError

    def cause_probabilities(self, theta: Array) -> Array:
        """P(C = j), without building the model."""
        raise NotImplementedError

    def curves(self, times: Array, refinement: float, with_incidence: bool = True) -> Curves:
        """The curves at fixed positive times."""
        raise NotImplementedError

    def nodes(self, terms: Terms, refinement: float) -> Terms:
        """The terms, compressed as far as this family's likelihoods allow."""
        raise NotImplementedError

    def metric(self, theta: Array, terms: Terms) -> Array:
        """A rough, diagonal inverse of the information."""
        raise NotImplementedError

    def off_boundary(self, theta: Array, amount: float) -> Array:
        """Nearly the same model, moved off the boundary by a share ``amount``."""
        raise NotImplementedError

    def to_boundary(self, theta: Array, margin: float) -> Array:
        """The model in its reported form, with what is within ``margin`` of the boundary on it."""
        raise NotImplementedError

    def directions(self, theta: Array) -> Array:
        """Orthonormal columns along which a to_boundary model changes but stays on its boundary."""
        raise NotImplementedError

    def parameters(self, theta: Array) -> list[Parameter]:
        """What a summary shows."""
        raise NotImplementedError

    def embed(self, other: Any, theta: Array) -> Array:
        """The theta of a model from a family of the same kind that this one contains."""
        raise NotImplementedError

    def wall(self, theta: Array) -> tuple[float, Array]:
        """A penalty that is 0 within the range that data can inform, and its gradient."""
        raise NotImplementedError

    def objective(self, terms: Terms, refinement: float) -> Objective:
        """The log-likelihood and its gradient. It owns memory, so threads must not share it."""
        return _CurveLikelihood(self, terms, refinement)

    def exact(self, theta: Array, terms: Terms) -> float:
        """The log-likelihood that is reported."""
        return self.model(theta)._log_likelihood(terms)

    def on(self, data: Observations | None) -> "Family":
        """The family for the terms of other rows, which matters only with covariates."""
        return self

    def regression(self, theta: Array, refinement: float | None = None) -> Regression:
        """The model with its effects. On a fixed grid it is quick, and smooth in theta."""
        baseline = (
            self.model(theta) if refinement is None else _OnFixedGrid(self, theta, refinement)
        )
        none = np.zeros((0, len(self.causes)))
        return Regression(baseline, none, none)


def beyond(values: Array, low: float, high: float) -> Array:
    """How far values lie outside a range."""
    return values - np.minimum(np.maximum(values, low), high)


def tangents(roots: Array) -> Array:
    """Orthonormal columns that change the shares of squared roots and keep the zeros."""
    live = np.flatnonzero(roots)
    return np.eye(len(roots))[:, live] @ np.linalg.svd(roots[live][None])[2][1:].T


class _CurveLikelihood:
    def __init__(self, family: Family, terms: Terms, refinement: float) -> None:
        self._family, self._terms = family, terms
        ends = np.concatenate([read_times(terms, slice(None), end) for end in (False, True)])
        times, index = np.unique(ends, return_inverse=True)
        self._index = index.reshape(2, -1)
        self._curves = family.curves(times, refinement, bool((terms.kind == INTERVAL).any()))

    def __call__(self, theta: Array) -> tuple[float, Array]:
        with np.errstate(all="ignore"):
            logs, pull_back = self._curves(theta)
            outer = np.zeros_like(logs)

            def read(curve: int, cause: int, span: slice, at_lower: bool) -> tuple[Array, Pull]:
                index = self._index[int(at_lower), span]

                def pull(gradient: Array) -> None:
                    outer[curve, cause] += np.bincount(index, gradient, outer.shape[2])

                return logs[curve, cause, index], pull

            value = total_of(self._terms, term_logs(self._terms, read))
            penalty, slope = self._family.wall(theta)
            return value - penalty, pull_back(outer) - slope


class _OnFixedGrid(Model):
    _parts: tuple[Family, Array, float]

    def __init__(self, family: Family, theta: Array, refinement: float) -> None:
        self._freeze(causes=family.causes, _parts=(family, theta, refinement))

    def cause_probabilities(self) -> Array:
        family, theta, _ = self._parts
        return family.cause_probabilities(theta)

    def _log_curve(self, curve: int, times: Array) -> Curve:
        family, theta, refinement = self._parts
        if not len(times):
            return Curve(np.empty((0, len(self.causes))))
        distinct, index = np.unique(np.maximum(times, 1e-100), return_inverse=True)
        with np.errstate(all="ignore"):
            logs = family.curves(distinct, refinement, curve == INCIDENCE)(theta)[0][curve].T[index]
        logs[(times == 0) & (curve == INCIDENCE)] = -np.inf
        return Curve(logs)
