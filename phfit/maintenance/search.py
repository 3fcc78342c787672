"""The least of a cost that may have several minima."""

from collections.abc import Callable

import numpy as np
from scipy.optimize import minimize_scalar

from phfit._types import Array

Cost = Callable[[Array], Array]

_REFINED_MINIMA = 6


def log_grid(low: float, high: float, per_decade: int) -> Array:
    """Points from ``low`` to ``high``, evenly spaced in their logarithm."""
    return np.geomspace(low, high, 2 + int(per_decade * np.log10(high / low)))


def _best_whole(cost: Cost, low: float, high: float) -> float:
    while True:
        points = np.unique(np.round(np.linspace(low, high, 33)))
        best = int(np.argmin(cost(points)))
        if len(points) > high - low:
            return float(points[best])
        low, high = points[max(best - 1, 0)], points[min(best + 1, len(points) - 1)]


def _best_real(cost: Cost, low: float, high: float) -> float:
    found = minimize_scalar(
        lambda x: cost(low * np.exp([x]))[0],
        bounds=(0, np.log(high / low)),
        method="bounded",
        options={"xatol": 1e-9},
    )
    return float(low * np.exp(found.x))


def least_cost(cost: Cost, grid: Array, values: Array, *, whole: bool) -> tuple[float, float]:
    """The best point and its cost, from refining the lowest local minima of ``values``.

    ``grid`` is positive and ascending. With ``whole``, only whole numbers are tried.
    """
    padded = np.pad(values, 1, constant_values=np.inf)
    minima = np.flatnonzero((values <= padded[:-2]) & (values <= padded[2:]))
    minima = minima[np.argsort(values[minima], kind="stable")][:_REFINED_MINIMA].tolist()
    refine = _best_whole if whole else _best_real
    refined = [refine(cost, grid[max(k - 1, 0)], grid[min(k + 1, len(grid) - 1)]) for k in minima]
    points = np.array([grid[minima[0]], *refined])
    costs = cost(points)
    return float(points[np.argmin(costs)]), float(costs.min())
