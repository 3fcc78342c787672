"""Replacing many weighted points by a few that give smooth functions the same sum.

All weights stay positive, so the nodes are themselves a data set, on which EM is still EM.
"""

from itertools import pairwise

import numpy as np
from scipy.optimize import nnls

from phfit._types import Array

_GAUSS_NODES = 5
_LIGHT = 2e-3  # a unit square with less of the weight keeps moments to degree 3 rather than 5
_PLANE_BLOCK = 20_000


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


def _gauss_rule(points: Array, weights: Array) -> tuple[Array, Array]:
    """The Gauss rule of an empirical measure, by the Lanczos recurrence."""
    total, centre, radius = (
        weights.sum(),
        (points[0] + points[-1]) / 2,
        (points[-1] - points[0]) / 2,
    )
    x = (points - centre) / radius
    current, previous, coupling = np.sqrt(weights / total), 0.0, 0.0
    jacobi = np.zeros((_GAUSS_NODES + 1, _GAUSS_NODES))
    for size in range(1, _GAUSS_NODES + 1):
        following = x * current
        jacobi[size - 1, size - 1] = mean = np.einsum("i,i", following, current)
        following -= mean * current + coupling * previous
        jacobi[size, size - 1] = coupling = np.sqrt(np.einsum("i,i", following, following))
        if coupling < 1e-7:  # the measure has, in effect, only this many points
            break
        previous, current = current, following / coupling
    nodes, vectors = np.linalg.eigh(jacobi[:size, :size])
    return centre + radius * np.clip(nodes, -1, 1), total * vectors[0] ** 2


def compress_line(times: Array, weights: Array, width: float) -> tuple[Array, Array]:
    """Gauss rules on panels of the given width in log time."""
    times, weights = merge_ties(times, weights)
    logs = np.log(times)
    bounds = np.append(_run_starts(np.floor((logs[-1] - logs) / width)), len(logs))
    parts = []
    for first, last in pairwise(bounds):
        if last - first <= _GAUSS_NODES or logs[first] == logs[last - 1]:
            parts.append((times[first:last], weights[first:last]))
        else:
            nodes, masses = _gauss_rule(logs[first:last], weights[first:last])
            parts.append((np.exp(nodes), masses))
    return np.concatenate([p[0] for p in parts]), np.concatenate([p[1] for p in parts])


def _monomials(x: Array, y: Array, highest: int) -> Array:
    features = np.empty(((highest + 1) * (highest + 2) // 2, len(x)))
    features[0], row = 1.0, 1
    for degree in range(1, highest + 1):
        np.multiply(features[row - degree : row], x, out=features[row : row + degree])
        np.multiply(features[row - 1], y, out=features[row + degree])
        row += degree + 1
    return features


def _recombine(x: Array, y: Array, weights: Array, degree: int) -> tuple[Array, Array]:
    """Indices and new weights of a few points with the same moments (Caratheodory's theorem).

    Bundles of points are reweighted by non-negative least squares, which zeroes all but as many
    as there are moments; the survivors are split into smaller bundles, down to single points.
    """
    features, kept = _monomials(x, y, degree) * weights, np.arange(len(x))
    while len(kept) > len(features):
        starts = np.unique(np.linspace(0, len(kept), 8 * len(features), endpoint=False).astype(int))
        bundles = np.add.reduceat(features, starts, axis=1)
        mass = bundles[0].copy()
        whitened = np.linalg.qr((bundles / mass).T)[0].T
        factors = nnls(whitened, whitened @ mass, maxiter=100 * len(mass))[0] / mass
        factors = np.repeat(factors, np.diff(starts, append=len(kept)))
        alive = factors > 0
        features, kept = features[:, alive] * factors[alive], kept[alive]
    return kept, features[0]


def compress_plane(lower: Array, upper: Array, weights: Array, width: float) -> tuple[Array, Array]:
    """Indices and weights of intervals that stand for all, by squares in the ends' logarithms."""
    x, y = ((logs.max() - logs) / width for logs in (np.log(lower), np.log(upper)))
    cells = x.astype(np.int64) * (int(y.max()) + 1) + y.astype(np.int64)
    order = np.argsort(cells.astype(np.min_scalar_type(cells.max())), kind="stable")
    x, y = 2 * (x - np.floor(x)) - 1, 2 * (y - np.floor(y)) - 1
    indices, masses, light = [], [], _LIGHT * width**4 * weights.sum()
    for cell in np.split(order, _run_starts(cells[order])[1:]):
        kept, mass = cell[:0], weights[:0]
        degree = 3 if weights[cell].sum() < light else 5
        for first in range(0, len(cell), _PLANE_BLOCK):
            block = cell[first : first + _PLANE_BLOCK]
            kept, mass = np.append(kept, block), np.append(mass, weights[block])
            chosen, mass = _recombine(x[kept], y[kept], mass, degree)
            kept = kept[chosen]
        indices.append(kept)
        masses.append(mass)
    return np.concatenate(indices), np.concatenate(masses)
