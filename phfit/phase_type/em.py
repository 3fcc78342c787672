"""Running an EM map, plainly or with squared extrapolation."""

import math
from collections.abc import Callable

import numpy as np

from phfit._types import Array
from phfit.numerics.quasi_newton import Ascent

Step = Callable[[Array], tuple[Array, Array]]
"""From thetas [point, parameter], their log-likelihoods and the next thetas."""


def iterate(
    step: Step, ascent: Ascent, budget: int, tol: float, on_step: Callable[[], object] | None = None
) -> Ascent:
    """Plain EM, until a step gains less than ``tol`` or the history has ``budget`` entries."""

    def of_one(theta: Array) -> tuple[float, Array]:
        values, thetas = step(theta[None])
        return values.item(), thetas[0]

    theta, history = ascent.theta, list(ascent.history)
    value, following = of_one(theta)
    while len(history) < budget and math.isfinite(value):
        reached, after = of_one(following)
        if not reached >= value:  # only rounding can do that, and only at the very top
            return Ascent(theta, value, None, reached > value - 1e-9 * abs(value), history)
        history.append(reached)
        gain, theta, value, following = reached - value, following, reached, after
        if gain < tol:
            return Ascent(theta, value, None, True, history)
        if on_step is not None:
            on_step()
    return Ascent(theta, value, None, False, history)


def extrapolate(step: Step, thetas: Array, budget: int) -> list[Ascent]:
    """Two EM steps, a leap along them (Varadhan and Roland), and a step to steady the landing."""
    if budget < 3:
        return [iterate(step, Ascent(theta, -math.inf), budget, 0.0) for theta in thetas]
    _, once = step(thetas)
    reached, twice = step(once)
    move, bend = once - thetas, twice - 2 * once + thetas
    squares = (move**2).sum(axis=1) / ((bend**2).sum(axis=1) + 1e-300)
    length = np.sqrt(squares).clip(1, 4)[:, None]
    values, landed = step(thetas + 2 * length * move + length**2 * bend)
    stepped = np.isfinite(twice.sum(axis=1))
    leapt = stepped & (values >= reached) & np.isfinite(landed.sum(axis=1))
    ascents = []
    for i, (before, after) in enumerate(zip(reached.tolist(), values.tolist(), strict=True)):
        if leapt[i]:
            ascents.append(Ascent(landed[i], after, history=[before, after]))
        elif stepped[i]:
            ascents.append(Ascent(twice[i], before, history=[before]))
        else:
            ascents.append(Ascent(thetas[i], -math.inf))
    return ascents
