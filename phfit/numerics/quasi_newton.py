"""Unconstrained maximisation by BFGS, light enough for objectives that take microseconds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import jit

Objective = Callable[[Array], tuple[float, Array]]

_LONGEST_STEP = 2.0  # parameters are logarithms, roots and angles
_CALM_STEPS = 3


@dataclass
class Ascent:
    """A climb so far. ``metric`` approximates the inverse of minus the Hessian."""

    theta: Array
    value: float
    metric: Array | None = None
    converged: bool = False
    history: list[float] = field(default_factory=list)


@jit
def _advance(
    metric: Array, start: Array, end: Array, before: Array, after: Array, direction: Array
) -> tuple[float, float]:
    """Update the metric for a step, and fill in the next direction; give its slope and size."""
    n, bent = len(start), direction
    curvature, length = 0.0, 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += metric[i, j] * (before[j] - after[j])
        bent[i] = total
        curvature += (end[i] - start[i]) * (before[i] - after[i])
        length += total * (before[i] - after[i])
    if curvature > 1e-10 * length:
        stretch = (1 + length / curvature) / curvature
        for i in range(n):
            step = end[i] - start[i]
            along, across = stretch * step - bent[i] / curvature, step / curvature
            for j in range(n):
                metric[i, j] += along * (end[j] - start[j]) - across * bent[j]
    slope, largest = 0.0, 0.0
    for i in range(n):
        total = 0.0
        for j in range(n):
            total += metric[i, j] * after[j]
        direction[i] = total
        slope += total * after[i]
        largest = max(largest, abs(total))
    return slope, largest


def _line_search(
    objective: Objective, theta: Array, value: float, direction: Array, slope: float, longest: float
) -> tuple[Array, float, Array] | None:
    """A point that meets the weak Wolfe conditions, or failing that any that gains enough."""
    found, far, length = None, math.inf, min(1.0, longest)
    for _ in range(25):
        trial = theta + length * direction
        reached, gradient = objective(trial)
        remaining = gradient.dot(direction) if math.isfinite(reached) else math.nan
        if reached >= value + 1e-4 * length * slope and math.isfinite(remaining):
            found = trial, reached, gradient
            if remaining < 0.9 * slope or length >= longest or far < 2 * length:
                break
            length = min(4 * length, longest, math.sqrt(far * length))
        elif found is not None or length * slope < 1e-15 * abs(value):
            break
        else:
            far, shortfall = length, value + length * slope - reached
            vertex = 0.5 * length * slope / shortfall if shortfall > 0 else 0.0
            length *= min(max(vertex, 0.1), 0.5)
    return found


def climb(objective: Objective, theta: Array, metric: Array, max_iter: int, tol: float) -> Ascent:
    """Climb until several steps in a row gain, and promise, less than ``tol``."""
    theta = theta.copy()
    value, gradient = objective(theta)
    if not (math.isfinite(value) and np.isfinite(gradient).all()):
        return Ascent(theta, -math.inf)
    fresh, metric = metric, metric.copy()
    history: list[float] = []
    last, before, calm, restarted = theta, gradient, 0, True
    direction = np.empty(len(theta))
    tol = max(tol, 1e-14 * abs(value))
    while len(history) < max_iter and calm < _CALM_STEPS:
        slope, largest = _advance(metric, last, theta, before, gradient, direction)
        found = None
        if slope > 0:
            found = _line_search(objective, theta, value, direction, slope, _LONGEST_STEP / largest)
        if found is None:
            if restarted or 0 <= slope < tol:
                # No step gains: that is an optimum if little was promised, else a rough spot.
                return Ascent(theta, value, metric, slope < max(1e-4, 1e3 * tol), history)
            metric, last, before, restarted = fresh.copy(), theta, gradient, True
            continue
        calm = calm + 1 if found[1] - value < tol and slope < 2 * tol else 0
        last, before, restarted = theta, gradient, False
        theta, value, gradient = found
        history.append(value)
    return Ascent(theta, value, metric, calm >= _CALM_STEPS, history)


def curvature(objective: Objective, theta: Array, directions: Array, step: float = 1e-5) -> Array:
    """Minus the Hessian along the columns of ``directions``, from differences of the gradient."""
    rows = [objective(theta - step * d)[1] - objective(theta + step * d)[1] for d in directions.T]
    matrix = np.reshape(rows, directions.T.shape) @ directions / (2 * step)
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
