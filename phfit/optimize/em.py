"""Running an EM map, plainly or with squared extrapolation."""

import math
from collections.abc import Callable

import numpy as np

from phfit._types import Array
from phfit.numerics.quasi_newton import Ascent

Step = Callable[[Array], tuple[float, Array]]
"""From theta, its log-likelihood and the next theta."""


def iterate(
    step: Step, ascent: Ascent, budget: int, tol: float, on_step: Callable[[], object] | None = None
) -> Ascent:
    """Plain EM, until a step gains less than ``tol`` or the history has ``budget`` entries."""
    theta, history = ascent.theta, list(ascent.history)
    value, following = step(theta)
    while len(history) < budget and math.isfinite(value):
        reached, after = step(following)
        if not reached >= value:  # only rounding can do that, and only at the very top
            return Ascent(theta, value, None, reached > value - 1e-9 * abs(value), history)
        history.append(reached)
        gain, theta, value, following = reached - value, following, reached, after
        if gain < tol:
            return Ascent(theta, value, None, True, history)
        if on_step is not None:
            on_step()
    return Ascent(theta, value, None, False, history)


def extrapolate(step: Step, theta: Array, budget: int) -> Ascent:
    """Two EM steps, a leap along them (Varadhan and Roland), and a step to steady the landing."""
    if budget < 3:
        return iterate(step, Ascent(theta, -math.inf), budget, 0.0)
    _, once = step(theta)
    reached, twice = step(once)
    if not np.isfinite(twice).all():
        return Ascent(theta, -math.inf)
    move, bend = once - theta, twice - 2 * once + theta
    length = min(max(math.sqrt(move @ move / (bend @ bend + 1e-300)), 1), 4)
    value, landed = step(theta + 2 * length * move + length**2 * bend)
    if value >= reached and np.isfinite(landed).all():
        return Ascent(landed, value, history=[reached, value])
    return Ascent(twice, reached, history=[reached])
