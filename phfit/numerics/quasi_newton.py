"""Unconstrained maximisation by BFGS, light enough for objectives that take microseconds.

A climb is a compiled state machine: it is told the objective at one point, and names the next. So
the objective may be any Python function, and many climbs can share each call.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Protocol, cast, runtime_checkable

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import inlined, jit
from phfit.numerics.lanes import (
    LANES,
    aligned_zeros,
    broadcast,
    lane_sum,
    load,
    padded,
    short_loops,
    store,
)

Objective = Callable[[Array], tuple[float, Array]]
Objectives = Callable[[Array, Array, Array, Array], None]
"""Given points and which are wanted, it writes their values and gradients in the last two."""

_LONGEST_STEP = 2.0  # parameters are logarithms, roots and angles
_CALM_STEPS, _MOST_TRIALS = 3, 25


@runtime_checkable
class Batched(Protocol):
    """An objective that can also take many points in one call."""

    def fill(self, thetas: Array, wanted: Array, values: Array, gradients: Array) -> None: ...


@dataclass
class Ascent:
    """A climb so far. ``metric`` approximates the inverse of minus the Hessian."""

    theta: Array
    value: float
    metric: Array | None = None
    converged: bool = False
    history: list[float] = field(default_factory=list)


# Rows of a climb's vectors. The line search's best point so far is the one that it has "found".
# They are NumPy integers, because a Python one would have each callee compiled again for its value.
_THETA, _GRADIENT, _FOUND, _FOUND_GRADIENT, _DIRECTION, _STEP, _BENT = cast(list[int], np.arange(7))
# A climb's numbers. _TOO_FAR is the shortest length that failed, and _LONGEST the longest allowed.
_VALUE, _FOUND_VALUE, _SLOPE, _LENGTH, _TOO_FAR, _LONGEST, _TOL = range(7)
_TRIALS, _ITERATIONS, _BUDGET, _CALM, _RESTARTED, _CONVERGED = range(7, 13)


@inlined
def _dot(vectors: Array, row: int, other: int) -> float:
    total = broadcast(0.0)
    for first in range(0, vectors.shape[1], LANES):
        total = total + load(vectors, row, first) * load(vectors, other, first)
    return lane_sum(total)


@inlined
def _multiply(metric: Array, vectors: Array, row: int, product: int) -> None:
    for first in range(0, vectors.shape[1], LANES):
        total = broadcast(0.0)
        for i in range(len(metric)):
            total = total + vectors[row, i] * load(metric, i, first)
        store(total, vectors, product, first)


@inlined
def _accept(metric: Array, vectors: Array) -> None:
    """Move to the point found, and give the metric its BFGS update."""
    for first in range(0, vectors.shape[1], LANES):
        theta, gradient = load(vectors, _FOUND, first), load(vectors, _FOUND_GRADIENT, first)
        store(theta - load(vectors, _THETA, first), vectors, _STEP, first)
        store(load(vectors, _GRADIENT, first) - gradient, vectors, _DIRECTION, first)
        store(theta, vectors, _THETA, first)
        store(gradient, vectors, _GRADIENT, first)
    _multiply(metric, vectors, _DIRECTION, _BENT)
    curvature, length = _dot(vectors, _STEP, _DIRECTION), _dot(vectors, _BENT, _DIRECTION)
    if not curvature > 1e-10 * length:
        return
    for first in range(0, vectors.shape[1], LANES):
        across = load(vectors, _STEP, first) / curvature
        along = (1 + length / curvature) * across - load(vectors, _BENT, first) / curvature
        for i in range(len(metric)):
            change = along * vectors[_STEP, i] - across * vectors[_BENT, i]
            store(load(metric, i, first) + change, metric, i, first)


@inlined
def _line_search_ends(
    numbers: Array, vectors: Array, trial: Array, reached: float, gradient: Array
) -> bool:
    """Take in a trial, or else set the next one's length.

    The search is for the weak Wolfe conditions, or failing that any point that gains enough.
    """
    value, slope, length, remaining = numbers[_VALUE], numbers[_SLOPE], numbers[_LENGTH], 0.0
    for i in range(len(trial)):
        remaining += gradient[i] * vectors[_DIRECTION, i]
    if value + 1e-4 * length * slope <= reached < math.inf and math.isfinite(remaining):
        numbers[_FOUND_VALUE], too_far = reached, numbers[_TOO_FAR]
        for i in range(len(trial)):
            vectors[_FOUND, i], vectors[_FOUND_GRADIENT, i] = trial[i], gradient[i]
        if remaining < 0.9 * slope or length >= numbers[_LONGEST] or too_far < 2 * length:
            return True
        numbers[_LENGTH] = min(4 * length, numbers[_LONGEST], math.sqrt(too_far * length))
    elif numbers[_FOUND_VALUE] > -math.inf or length * slope < 1e-15 * abs(value):
        return True
    else:
        shortfall = value + length * slope - reached
        vertex = 0.5 * length * slope / shortfall if shortfall > 0 else 0.0
        numbers[_TOO_FAR], numbers[_LENGTH] = length, length * min(max(vertex, 0.1), 0.5)
    numbers[_TRIALS] += 1
    return numbers[_TRIALS] >= _MOST_TRIALS


@inlined
def _line_search_begins(numbers: Array, vectors: Array, metrics: Array, stuck: bool) -> bool:
    """Choose a direction, unless the climb is over. If it is ``stuck``, renew its metric."""
    tol = numbers[_TOL]
    numbers[_CONVERGED] = numbers[_CALM] >= _CALM_STEPS
    while numbers[_ITERATIONS] < numbers[_BUDGET] and not numbers[_CONVERGED]:
        if stuck and (numbers[_RESTARTED] or 0 <= numbers[_SLOPE] < tol):
            # No step gains: that is an optimum if little was promised, else a rough spot.
            numbers[_CONVERGED] = numbers[_SLOPE] < max(1e-4, 1e3 * tol)
            return False
        if stuck:
            numbers[_RESTARTED] = True
            for i in range(metrics.shape[1]):
                for first in range(0, vectors.shape[1], LANES):
                    store(load(metrics, 1, i, first), metrics, 0, i, first)
        _multiply(metrics[0], vectors, _GRADIENT, _DIRECTION)
        numbers[_SLOPE], largest = _dot(vectors, _GRADIENT, _DIRECTION), 0.0
        if numbers[_SLOPE] > 0:
            for i in range(vectors.shape[1]):
                largest = max(largest, abs(vectors[_DIRECTION, i]))
            numbers[_LONGEST] = _LONGEST_STEP / largest
            numbers[_LENGTH], numbers[_TOO_FAR] = min(1.0, numbers[_LONGEST]), math.inf
            numbers[_FOUND_VALUE], numbers[_TRIALS] = -math.inf, 0
            return True
        stuck = True
    return False


@jit
def _advance(
    trials: Array, wanted: Array, values: Array, gradients: Array, all_numbers: Array,
    all_vectors: Array, metrics: Array, histories: Array,
) -> bool:  # fmt: skip
    """Take in the objective at the ``wanted`` trials, and write the next. Say if there are any.

    ``metrics`` [climb, 2, n, n padded] holds the present metric and the first.
    """
    short_loops()
    going_on = False
    for climb in range(len(trials)):
        if not wanted[climb]:
            continue
        numbers, vectors, trial = all_numbers[climb], all_vectors[climb], trials[climb]
        turning, stuck = True, False
        if numbers[_VALUE] == -math.inf:  # the trial was the start
            finite = math.isfinite(values[climb])
            for i in range(len(trial)):
                vectors[_GRADIENT, i] = gradients[climb, i]
                finite = finite and math.isfinite(gradients[climb, i])
            if not finite:
                wanted[climb] = False
                continue
            numbers[_VALUE], numbers[_RESTARTED] = values[climb], True
            numbers[_TOL] = max(numbers[_TOL], 1e-14 * abs(values[climb]))
        else:
            turning = _line_search_ends(numbers, vectors, trial, values[climb], gradients[climb])
            found, tol = numbers[_FOUND_VALUE], numbers[_TOL]
            stuck = found == -math.inf
            if turning and not stuck:
                calm = found - numbers[_VALUE] < tol and numbers[_SLOPE] < 2 * tol
                numbers[_CALM], numbers[_RESTARTED] = numbers[_CALM] + 1 if calm else 0.0, False
                numbers[_VALUE] = histories[int(numbers[_ITERATIONS]), climb] = found
                numbers[_ITERATIONS] += 1
                _accept(metrics[climb, 0], vectors)
        if turning and not _line_search_begins(numbers, vectors, metrics[climb], stuck):
            wanted[climb] = False
            continue
        going_on = True
        for i in range(len(trial)):
            trial[i] = vectors[_THETA, i] + numbers[_LENGTH] * vectors[_DIRECTION, i]
    return going_on


class Climbers:
    """Places for climbs that share each call of the objective. A place can be given a new climb.

    ``going`` says which places hold a climb that has not ended. Clear an entry to stop that climb.
    """

    def __init__(self, count: int, n: int, tol: float) -> None:
        self.going, self._tol, self._turns = np.zeros(count, bool), tol, 0
        self._trials, self._gradients = np.empty((2, count, n))
        self._values, self._histories = np.empty(count), np.empty((64, count))
        self._numbers = np.zeros((count, _CONVERGED + 1))
        self._vectors = aligned_zeros(count, _BENT + 1, padded(n))
        self._metrics = aligned_zeros(count, 2, n, padded(n))

    def begin(
        self, places: Array | slice, thetas: Array, metrics: Array, budgets: Array | int
    ) -> None:
        """Start a climb in each of some places."""
        numbers, n = self._numbers, self._trials.shape[1]
        numbers[places], self.going[places] = 0, True
        numbers[places, _VALUE], numbers[places, _TOL] = -math.inf, self._tol
        numbers[places, _BUDGET] = budgets
        self._trials[places] = self._vectors[places, _THETA, :n] = thetas
        self._metrics[places, :, :, :n] = metrics[:, None]

    def advance(self, objectives: Objectives) -> bool:
        """Try one point for each climb that is going, and say whether any still is."""
        if self._turns == len(self._histories):
            self._histories = np.concatenate([self._histories, self._histories])
        self._turns += 1
        found = self._trials, self.going, self._values, self._gradients
        objectives(*found)
        return _advance(*found, self._numbers, self._vectors, self._metrics, self._histories)

    @property
    def heights(self) -> Array:
        """The value that each climb has reached."""
        return self._numbers[:, _VALUE].copy()

    @property
    def thetas(self) -> Array:
        """The point that each climb has reached."""
        return self._vectors[:, _THETA, : self._trials.shape[1]].copy()

    @property
    def gradients(self) -> Array:
        """The gradient there."""
        return self._vectors[:, _GRADIENT, : self._trials.shape[1]].copy()

    def ascent(self, place: int) -> Ascent:
        """A climb so far."""
        own, n = self._numbers[place].tolist(), self._trials.shape[1]
        return Ascent(
            self._vectors[place, _THETA, :n].copy(),
            own[_VALUE],
            self._metrics[place, 0, :, :n].copy() if own[_VALUE] > -math.inf else None,
            bool(own[_CONVERGED]),
            self._histories[: int(own[_ITERATIONS]), place].tolist(),
        )


def climb_together(
    objectives: Objectives, thetas: Array, metrics: Array, budgets: Array | int, tol: float
) -> list[Ascent]:
    """What ``climb`` gives from each row of ``thetas``, with one call a round for them all."""
    climbers = Climbers(len(thetas), thetas.shape[1], tol)
    climbers.begin(slice(None), thetas, metrics, budgets)
    while climbers.advance(objectives):
        pass
    return list(map(climbers.ascent, range(len(thetas))))


def climb(objective: Objective, theta: Array, metric: Array, max_iter: int, tol: float) -> Ascent:
    """Climb until several steps in a row gain, and promise, less than ``tol``."""

    def of_one(trials: Array, wanted: Array, values: Array, gradients: Array) -> None:
        values[0], gradients[0] = objective(trials[0].copy())

    objectives = objective.fill if isinstance(objective, Batched) else of_one
    return climb_together(objectives, theta[None], metric[None], max_iter, tol)[0]


def _gradients(objective: Objective, points: Array) -> Array:
    if not isinstance(objective, Batched):
        return np.reshape([objective(point)[1] for point in points], points.shape)
    values, gradients = np.empty(len(points)), np.empty(points.shape)
    objective.fill(np.ascontiguousarray(points), np.ones(len(points), bool), values, gradients)
    return gradients


def curvature(objective: Objective, theta: Array, directions: Array, step: float = 1e-5) -> Array:
    """Minus the Hessian along the columns of ``directions``, from differences of the gradient."""
    points = np.concatenate([theta - step * directions.T, theta + step * directions.T])
    below, above = np.split(_gradients(objective, points), 2)
    matrix = (below - above) @ directions / (2 * step)
    return (matrix + matrix.T) / 2


def newton_metric(objective: Objective, theta: Array, fallback: Array) -> Array:
    """The inverse curvature, made positive definite: a first step with it is a Newton step."""
    scale = np.sqrt(np.diag(fallback))
    matrix = curvature(objective, theta, np.eye(len(theta))) * np.outer(scale, scale)
    if not np.isfinite(matrix).all():
        return fallback
    values, vectors = np.linalg.eigh(matrix)
    vectors = vectors * scale[:, None]
    return (vectors / np.maximum(np.abs(values), 1e-6)) @ vectors.T
