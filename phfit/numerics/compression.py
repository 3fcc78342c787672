"""Replacing many weighted points by a few that give smooth functions the same sum.

All weights stay positive, so the nodes are themselves a data set, on which EM is still EM.
"""

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import jit

_GAUSS_NODES = 5


def _run_starts(sorted_keys: Array) -> Array:
    return np.concatenate([[0], np.flatnonzero(sorted_keys[1:] != sorted_keys[:-1]) + 1])


def merge_ties(points: Array, weights: Array) -> tuple[Array, Array]:
    """The distinct points in ascending order, each with its total weight."""
    if (weights == weights[0]).all():
        points = np.sort(points)  # several times faster than argsort
    else:
        order = np.argsort(points)
        points, weights = points[order], weights[order]
    starts = _run_starts(points)
    if len(starts) == len(points):
        return points, weights
    return points[starts], np.add.reduceat(weights, starts)


def common_width(lower: Array, upper: Array) -> float:
    """The width of intervals that differ in it only by the rounding of their ends; otherwise 0."""
    if not len(upper):
        return 0.0
    first = upper.argmin()  # the most exact
    width = upper[first] - lower[first]
    return float(width) if (np.abs(upper - lower - width) <= 1e-15 * upper).all() else 0.0


@jit
def _lanczos(points: Array, weights: Array, bounds: Array, work: Array, jacobi: Array) -> None:
    """The Jacobi matrix of each run of sorted points, which is scaled to lie within -1 and 1.

    With orthonormal polynomials p under the weights, b[k + 1] p[k + 1] = (x - a[k]) p[k] -
    b[k] p[k - 1]. ``jacobi`` [run, k, k] gets a on its diagonal and b below. ``work`` [2, points]
    holds the last two polynomials, times the roots of the weights.
    """
    for run in range(len(bounds)):
        first, last = bounds[run, 0], bounds[run, 1]
        x, weight, coupling, norm = points[first:last], weights[first:last], 0.0, 0.0
        centre, radius = (x[0] + x[-1]) / 2, (x[-1] - x[0]) / 2
        for p in range(len(x)):
            work[0, p], work[1, p] = np.sqrt(weight[p]), 0.0
            norm += weight[p]
        for k in range(_GAUSS_NODES):
            current, previous, scale, mean = work[k % 2], work[1 - k % 2], 1 / np.sqrt(norm), 0.0
            for p in range(len(x)):
                current[p] *= scale
                mean += (x[p] - centre) * current[p] * current[p]
            jacobi[run, k, k], norm = mean / radius, 0.0
            for p in range(len(x)):
                previous[p] = (x[p] - centre - mean) * current[p] - coupling * previous[p]
                norm += previous[p] * previous[p]
            coupling = np.sqrt(norm)
            if k + 1 == _GAUSS_NODES or coupling < 1e-7 * radius:  # in effect, no more points
                break
            jacobi[run, k + 1, k] = coupling / radius


def compress_line(times: Array, weights: Array, width: float) -> tuple[Array, Array]:
    """Gauss rules on panels of the given width in log time. The nodes ascend."""
    times, weights = merge_ties(times, np.require(weights, float, ["C", "W"]))
    logs = np.log(times)
    ends = logs[-1] - width * np.arange((logs[-1] - logs[0]) // width, -1, -1)
    edges = np.unique(np.append(0, np.searchsorted(logs, ends, side="right")))
    sizes, bounds = np.diff(edges), np.column_stack([edges[:-1], edges[1:]])
    lowest, highest = logs[edges[:-1]], logs[edges[1:] - 1]
    crowded = (sizes > _GAUSS_NODES) & (lowest < highest)
    if not crowded.any():
        return times, weights
    jacobi = np.zeros((crowded.sum(), _GAUSS_NODES, _GAUSS_NODES))
    _lanczos(logs, weights, bounds[crowded], np.empty((2, sizes.max())), jacobi)
    roots, vectors = np.linalg.eigh(jacobi)
    low, high = lowest[crowded, None], highest[crowded, None]
    nodes = np.exp((low + high) / 2 + (high - low) / 2 * roots.clip(-1, 1))
    masses = np.add.reduceat(weights, edges[:-1])[crowded, None] * vectors[:, 0] ** 2
    kept, used = np.repeat(~crowded, sizes), masses > 0
    nodes, masses = np.append(times[kept], nodes[used]), np.append(weights[kept], masses[used])
    order = np.argsort(nodes, kind="stable")
    return nodes[order], masses[order]
