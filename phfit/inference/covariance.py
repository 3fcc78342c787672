"""The covariance from which the delta method gives bands.

Curves are identified even where parameters are not, and a parameter estimated on the boundary need
not truly lie there. So no direction is held fixed: the covariance is taken just inside the
boundary, from the scores' outer product, which cannot be indefinite.
"""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.data.causes import UNKNOWN
from phfit.data.likelihood_terms import Terms, event_bounds, likelihood_terms
from phfit.data.observations import Observations
from phfit.inference.bands import jacobian
from phfit.inference.information import sandwich
from phfit.models.family import Family, Searchable
from phfit.models.regression import Regression
from phfit.numerics.quasi_newton import curvature

_STEP = 1e-4
_RATIOS = (0.02, 10.0)  # of curvature to outer product, within which the curvature is believed
_SCORES_IN_MEMORY = 20_000_000
_EARLY_TIMES = np.array([1 / 64, 1 / 16, 1 / 4, 1 / 2, 1])  # of the time to a first event
_MANY, _ONE_SIDED_STEP, _VAGUE = 20, 1e-6, 100.0

Incidences = Callable[[Regression, Array], Array]
"""A model's incidences for the fitted units, by time and cause."""


def _is_long_and_plain(family: Searchable, theta: Array) -> bool:
    """Whether differences on one side pay, and are safe: at a boundary, a slope is no guide."""
    return len(theta) > _MANY and np.array_equal(family.off_boundary(theta, 0.5), theta)


def _slopes(family: Searchable, function: Callable[[Array], Array], theta: Array) -> Array:
    if not _is_long_and_plain(family, theta):
        return jacobian(function, theta)
    centre = np.array(function(theta))
    with np.errstate(invalid="ignore"):
        changes = np.array(
            [function(theta + d) - centre for d in _ONE_SIDED_STEP * np.eye(len(theta))]
        )
    return np.moveaxis(changes, 0, -1) / _ONE_SIDED_STEP


class Stencil(NamedTuple):
    """Pairs of parameter vectors. The error of f is the norm of (f(plus) - f(minus)) @ weights.

    ``minus`` may be one vector for all.
    """

    plus: Array
    minus: Array
    weights: Array

    def errors(self, function: Callable[[Array], Array]) -> Array:
        """The standard errors of a function of the parameters."""
        if not len(self.plus):
            return np.zeros(function(np.empty(0)).shape)
        with np.errstate(invalid="ignore", over="ignore"):
            changes = np.stack(list(map(function, self.plus)), axis=-1, dtype=float)
            changes -= np.stack(list(map(function, self.minus)), axis=-1)
            errors = np.linalg.norm(changes @ self.weights, axis=-1)
        return np.where(np.isnan(errors), np.inf, errors)


class Covariance(NamedTuple):
    """Natural parameters just inside the boundary, and a factor F of their covariance F F'.

    A fit from format 1 also has the ``stencil``, in natural parameters, of the release that made
    it. Other differences would move its bands in their fifth digit. Where effects run off to
    infinity, F leaves them out, and ``edges`` stand for them: see ``effects.runaway``.
    """

    values: Array
    factor: Array
    stencil: Stencil | None = None
    edges: Array | None = None

    def stencil_in(self, family: Family) -> Stencil:
        """Differences in a family's theta that give the delta method's errors."""
        if self.stencil is not None:
            plus, minus = (
                np.array([family.coordinates(v) for v in side]) for side in self.stencil[:2]
            )
            return Stencil(plus, minus, self.stencil.weights)
        if not isinstance(family, Searchable):
            # Its theta is natural, and may be very long. A small share of a standard error is a
            # short step in every direction, so one side is enough.
            steps, count = _STEP * self.factor.T, self.factor.shape[1]
            return Stencil(self.values + steps, self.values[None], np.eye(count) / _STEP)
        theta, factor = self.in_coordinates(family)
        if _is_long_and_plain(family, theta) and np.abs(factor).max() < _VAGUE:
            steps = _ONE_SIDED_STEP * np.eye(len(theta))
            return Stencil(theta + steps, theta[None], factor / _ONE_SIDED_STEP)
        steps = _STEP * np.eye(len(theta))
        return Stencil(theta + steps, theta - steps, factor / (2 * _STEP))

    def in_coordinates(self, family: Searchable) -> tuple[Array, Array]:
        """The same point and factor in a family's theta."""
        theta = family.coordinates(self.values)
        slopes = jacobian(family.parameter_values, theta, 1e-6)
        sizes = np.maximum(np.linalg.norm(slopes, axis=1, keepdims=True), 1e-300)
        left, singular, right = np.linalg.svd(slopes / sizes, full_matrices=False)
        rank = min(family.n_parameters, int(np.sum(singular > 1e-9)))
        return theta, right[:rank].T / singular[:rank] @ (left[:, :rank].T @ (self.factor / sizes))


def _term_scores(family: Searchable, theta: Array, refinement: float, terms: Terms) -> Array:
    with np.errstate(all="ignore"):
        scores = _slopes(family, family.log_likelihood(terms, refinement).term_logs, theta)
    return np.nan_to_num(scores, posinf=0, neginf=0) * np.sign(terms.signed_weight)[:, None]


def _summed(index: Array, scores: Array, count: int) -> Array:
    return np.column_stack([np.bincount(index, own, count) for own in scores.T])


def row_scores(
    family: Searchable, theta: Array, refinement: float, data: Observations
) -> Iterator[tuple[Observations, Array]]:
    """Each row's gradient of its own log-likelihood, in blocks that keep clusters whole."""
    n_blocks = 1 + len(data) * len(theta) // _SCORES_IN_MEMORY
    block = data.independent_groups()[0] % n_blocks
    for rows in (data.take(block == k) for k in np.unique(block)):
        terms = likelihood_terms(rows)
        scores = _term_scores(family.with_rows(rows), theta, refinement, terms)
        yield rows, _summed(np.asarray(terms.row), scores, len(rows))


def score_products(
    family: Searchable, theta: Array, refinement: float, data: Observations
) -> tuple[Array, Array]:
    """The weighted sum of the units' scores' outer products, and the sum of the clusters'."""
    if data.covariates is None and data.entry is None and not data.robust:
        nodes = family.nodes(likelihood_terms(data), refinement)
        scores = _term_scores(family, theta, 2 * refinement, nodes) * np.sqrt(nodes.weight)[:, None]
        return (scores.T @ scores,) * 2
    of_rows, of_clusters = np.zeros((2, len(theta), len(theta)))
    n_clusters = 0
    for rows, scores in row_scores(family, theta, 2 * refinement, data):
        weighted, group = scores * rows.weight[:, None], rows.independent_groups()[0]
        if rows.unit is None:
            of_rows += scores.T @ weighted
        else:  # or cutting a unit into more rows would change the bands
            _, member, unit = np.unique(rows.unit, return_index=True, return_inverse=True)
            of_units = _summed(unit, scores, len(member))
            of_rows += of_units.T @ (of_units * rows.weight[member, None])
        if data.robust:
            totals = _summed(group, weighted, group.max() + 1)
            of_clusters, n_clusters = of_clusters + totals.T @ totals, n_clusters + len(totals)
    return of_rows, of_clusters * n_clusters / max(n_clusters - 1, 1) if data.robust else of_rows


def _before_first_events(
    family: Searchable, theta: Array, refinement: float, data: Observations, observed: Incidences
) -> Array:
    """Scores for the fact that no unit failed before each cause's first event.

    No row lies there, so the rows' own scores would let that stretch hold a share of about
    1 / sqrt(n) of the units, where 1 / n is right.
    """
    lower, since = event_bounds(data)[0], 0.0 if data.entry is None else data.entry.min()
    causes = np.arange(len(data.causes))
    firsts = [lower[(data.cause == j) | (data.cause == UNKNOWN)].min() for j in causes]
    present = data.weight.sum() if data.entry is None else data.weight[data.entry == since].sum()
    edges = since + np.outer(np.subtract(firsts, since), _EARLY_TIMES)

    def shares(x: Array) -> Array:
        curves = observed(family.regression(x, 2 * refinement), edges.ravel())
        return curves.reshape(*edges.shape, -1)[causes, :, causes].ravel()

    variance = np.maximum(shares(theta), 1 / present) / present
    return np.nan_to_num(
        _slopes(family, shares, theta) / np.sqrt(variance)[:, None], posinf=0, neginf=0
    )


def _by_curvature(
    family: Searchable,
    theta: Array,
    refinement: float,
    data: Observations,
    factor: Array,
    further: Array,
) -> Array:
    """A factor of the inverse information, from that of the scores' inverse outer product.

    The two differ where the model is wrong, which is what a sandwich is for. Along a direction that
    curves the wrong way, or only because of the boundary, the outer product stands.
    """
    likelihood = family.with_rows(data).log_likelihood(likelihood_terms(data), 2 * refinement)
    with np.errstate(all="ignore"):
        information = curvature(likelihood, theta, np.eye(len(theta))) + further.T @ further
    ratios, vectors = np.linalg.eigh(
        np.nan_to_num(factor.T @ information @ factor, posinf=0, neginf=0)
    )
    is_sound = (ratios > _RATIOS[0]) & (ratios < _RATIOS[1])
    return factor @ vectors / np.sqrt(np.where(is_sound, ratios, 1))


def curve_covariance(
    family: Searchable,
    theta: Array,
    refinement: float,
    data: Observations,
    observed: Incidences,
    held: Array | None = None,
) -> Covariance:
    """The covariance of a fit to some data, whose population's incidence is ``observed``.

    ``held`` are rows of further information.
    """
    theta = family.off_boundary(theta, min(1e-4, 0.01 / data.n_units**0.5))
    of_rows, of_clusters = score_products(family, theta, refinement, data)
    early = _before_first_events(family, theta, refinement, data, observed)
    further = np.vstack([early, family.prior_factor(theta), *([] if held is None else [held])])
    values, vectors = np.linalg.eigh(of_rows + further.T @ further)
    # A small ridge stands in for the directions that change nothing.
    factor = vectors / np.sqrt(np.maximum(values, 0) + 1e-12 * values.max(initial=1.0))
    if data.robust:
        factor = _by_curvature(family, theta, refinement, data, factor, further)
        design_effect = np.trace(of_clusters) / np.trace(of_rows)
        factor = sandwich(factor, of_clusters + design_effect * further.T @ further)
    slopes = jacobian(family.parameter_values, theta, 1e-6)
    return Covariance(family.parameter_values(theta), slopes @ factor)
