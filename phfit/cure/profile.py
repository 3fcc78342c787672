"""Profile likelihood limits for a cure fraction, which hold on and near the boundary."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import brentq

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.inference.bands import normal_quantile
from phfit.models.family import Searchable
from phfit.numerics.quasi_newton import climb


def _profile(
    family: Searchable, theta: Array, refinement: float, nodes: Terms
) -> Callable[[float], float]:
    """The best log-likelihood as a function of the cure fraction's angle."""
    objective, known = family.objective(nodes, refinement), {float(theta[0]): theta[1:]}

    def best_at(angle: float) -> float:
        def rest(own: Array) -> tuple[float, Array]:
            value, gradient = objective(np.append(angle, own))
            return value, gradient[1:]

        nearest = known[min(known, key=lambda other: abs(other - angle))]
        start = family.off_boundary(np.append(angle, nearest), 1e-3)
        ascent = climb(rest, start[1:], family.metric(start, nodes)[1:, 1:], 500, 1e-5)
        known[angle] = ascent.theta
        return max(ascent.value, -1e300)

    return best_at


def cure_limits(
    family: Searchable, theta: Array, refinement: float, nodes: Terms, level: float = 0.95
) -> tuple[float, float]:
    """The cure fractions at which the likelihood ratio test begins to reject."""
    top, limits = family.objective(nodes, refinement)(theta)[0], []
    allowed = normal_quantile(level)
    for end in (0.0, np.pi / 2 - 1e-7):
        best_at = _profile(family, theta, refinement, nodes)

        def excess(angle: float, best_at: Callable[[float], float] = best_at) -> float:
            return float(np.sqrt(2 * max(top - best_at(angle), 0))) - allowed

        # Outwards in growing steps, so that each climb starts near its optimum.
        inner = outer = float(theta[0])
        step, found = 1 / np.sqrt(nodes.weight.sum()), end
        while outer != end:
            inner, outer = outer, float(np.clip(end, outer - step, outer + step))
            if (beyond := excess(outer)) > 0:
                ends = {inner: -1.0, outer: beyond}  # the inner end is known to be inside
                found = brentq(
                    lambda x, ends=ends: ends.get(x) or excess(x), inner, outer, xtol=1e-3 * step
                )
                break
            step *= 2
        limits.append(float(np.sin(found) ** 2))
    return limits[0], limits[1]
