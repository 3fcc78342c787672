"""What visits say about the parameters: the summary, its warnings, and the bands' covariance."""

from itertools import pairwise
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._text import listed
from phfit._types import Array
from phfit.inference.bands import jacobian
from phfit.inference.covariance import Stencil
from phfit.inference.information import sandwich, table_of
from phfit.models.parameters import AT_ZERO, EFFECT, FREE, UNDETERMINED
from phfit.numerics.quasi_newton import climb, curvature
from phfit.panel.likelihood import Likelihood
from phfit.panel.search import crude_start

_STEP, _FLAT = 1e-4, 1e-8
_FAR, _PROFILE_DROP = 5.0, 1.92  # a factor of 150 in a rate; half of chi-square's 95% point
_NO_LOSS = 1e-4  # of log-likelihood
_PULL = 1e-3  # towards the crude start: it leaves about 0.01 expected moves to a rate of 0
_SCORES_IN_MEMORY = 2**21


class Spread(NamedTuple):
    """A point at or just inside the maximum, and a factor F of theta's covariance F F' there."""

    centre: Array
    factor: Array

    @property
    def stencil(self) -> Stencil:
        """The differences that give the delta method's errors."""
        steps = _STEP * np.eye(len(self.centre))
        return Stencil(self.centre + steps, self.centre - steps, self.factor / (2 * _STEP))


def _score_products(likelihood: Likelihood, theta: Array) -> tuple[Array, Array]:
    """The sum of the outer products of the steps' scores, and of the clusters'."""
    steps = likelihood.steps
    cluster = np.unique(steps.cluster, return_inverse=True)[1]
    of_steps, totals = np.zeros((len(theta), len(theta))), np.zeros((cluster.max() + 1, len(theta)))
    for span in pairwise(steps.cuts(_SCORES_IN_MEMORY // len(theta))):
        part = Likelihood(likelihood.structure, steps.take(slice(*span)), likelihood.log_fastest)
        scores = np.nan_to_num(jacobian(part.step_logs, theta), posinf=0, neginf=0)
        weighted = scores * part.steps.weight[:, None]
        of_steps += scores.T @ weighted
        np.add.at(totals, cluster[slice(*span)], weighted)
    return of_steps, totals.T @ totals * len(totals) / max(len(totals) - 1, 1)


def _factor(information: Array, floor: float, of_clusters: Array | None) -> Array:
    """A factor of the inverse or the sandwich. Flat directions get a huge variance in both."""
    values, vectors = np.linalg.eigh(np.nan_to_num(information, posinf=0, neginf=0))
    factor = vectors / np.sqrt(np.maximum(values, floor))
    if of_clusters is None:
        return factor
    is_flat = values < 1e4 * floor
    return np.hstack([sandwich(factor[:, ~is_flat], of_clusters), factor[:, is_flat]])


def _outpaces_visits(likelihood: Likelihood, theta: Array, factor: Array) -> Array:
    """Which rates are imprecise and so fast that the likelihood may level off above them."""
    rates = likelihood.structure.spans[0]
    is_fast = theta[rates] > np.log(0.5 / likelihood.steps.length.mean())
    return is_fast & (np.linalg.norm(factor[rates], axis=1) > 0.15)


def _has_no_upper_limit(likelihood: Likelihood, theta: Array, factor: Array, k: int) -> bool:
    """Whether a far faster rate, with the others refitted, is within the 95% profile limit."""
    along = factor @ factor[k] / (factor[k] @ factor[k])
    start, is_free = theta + _FAR * along.clip(-1, 1), np.arange(len(theta)) != k
    unit = likelihood.steps.weight.mean()

    def held(x: Array) -> tuple[float, Array]:
        value, gradient = likelihood(x)
        return value, gradient * is_free

    metric = np.diag(np.minimum((factor**2).sum(axis=1), 1 / unit))
    return climb(held, start, metric, 50, 1e-2).value > likelihood(theta)[0] - _PROFILE_DROP


def summarised(likelihood: Likelihood, theta: Array, robust: bool) -> tuple[pd.DataFrame, Array]:
    """The table of parameters, and the factor from the observed information that is behind it."""
    structure, unit = likelihood.structure, likelihood.steps.weight.mean()
    information = curvature(likelihood, theta, np.eye(len(theta)))
    of_clusters = _score_products(likelihood, theta)[1] if robust else None
    factor = _factor(information, _FLAT * unit, of_clusters)
    slopes = jacobian(lambda x: np.array([p.value for p in structure.parameters(x)]), theta, 1e-6)
    parameters = structure.parameters(theta)
    # On their own scales, a chance near 0 or 1 would seem precise however little is known of it.
    for k in np.flatnonzero(np.linalg.norm(factor, axis=1) > 3).tolist():
        if parameters[k].scale == EFFECT:
            continue
        is_own, top = np.arange(len(theta)) == k, likelihood(theta)[0] - _NO_LOSS * unit
        crude = crude_start(structure, likelihood.steps)
        without, raised = (likelihood(np.where(is_own, x, theta))[0] for x in (theta - 50, crude))
        if raised < top <= without and theta[k] < crude[k]:
            parameters[k] = parameters[k]._replace(value=0.0, status=AT_ZERO)
        elif k < len(structure.links) or without >= top:
            parameters[k] = parameters[k]._replace(status=UNDETERMINED)
    for k in np.flatnonzero(_outpaces_visits(likelihood, theta, factor)).tolist():
        if parameters[k].status == FREE and _has_no_upper_limit(likelihood, theta, factor, k):
            parameters[k] = parameters[k]._replace(status=UNDETERMINED)
    return table_of(parameters, np.linalg.norm(slopes @ factor, axis=1)), factor


def is_regular(likelihood: Likelihood, table: pd.DataFrame) -> bool:
    """Whether the observed information serves for curves too. Phases often tie or swap."""
    return max(likelihood.structure.phases) == 1 and bool((table["status"] == FREE).all())


def spread_inside(likelihood: Likelihood, theta: Array, robust: bool) -> Spread:
    """The covariance of curves at a maximum on the boundary, on a ridge or at tied rates.

    A rate estimated as 0 need not be 0. So the scores' outer product is taken just inside, where
    the curves still move with every parameter. The likelihood falls as exp(-slope x rate) from
    such a boundary, which adds the square of that slope to the information.
    """
    crude = crude_start(likelihood.structure, likelihood.steps)
    unit = likelihood.steps.weight.mean()
    pull = _PULL * (unit if robust else min(unit, 1))

    def pulled(x: Array) -> tuple[float, Array]:
        value, gradient = likelihood(x)
        return value - pull / 2 * (x - crude) @ (x - crude), gradient - pull * (x - crude)

    values, vectors = np.linalg.eigh(curvature(likelihood, theta, np.eye(len(theta))))
    metric = vectors / (np.abs(values) + pull) @ vectors.T
    centre = climb(pulled, theta, metric, 200, 1e-4 * pull).theta
    of_steps, of_clusters = _score_products(likelihood, centre)
    from_boundary = np.diag(likelihood(centre)[1] ** 2)
    information = of_steps + from_boundary / (unit if robust else 1)
    floor = (1e-16 if robust else 1e-12) * np.diag(information).max(initial=unit)
    return Spread(
        centre, _factor(information, floor, of_clusters + from_boundary if robust else None)
    )


def parameter_warnings(likelihood: Likelihood, table: pd.DataFrame) -> list[str]:
    """Name what the data cannot determine, and the moves that they give no sign of."""
    structure, found = likelihood.structure, []
    if len(vague := table.index[table["status"] == UNDETERMINED]):
        found.append(
            f"The data do not determine {listed(vague, 12)}, so those estimates are arbitrary. "
            "The move may be too rare, in some group or in all, or too fast for the visits to "
            "show. Remove it, give it fewer covariates or phases, or merge its two states."
        )
    is_zero = (table["status"] == AT_ZERO).to_numpy()[structure.spans[0]]
    graph = structure.graph
    if idle := [m for k, m in enumerate(graph.moves) if is_zero[structure.move == k].all()]:
        found.append(
            f"The best rate for {listed(map(graph.name, idle))} is 0: the visits are explained as "
            "well without it. The bands allow for its being above 0; if it cannot be, remove it "
            "from transitions."
        )
    return found
