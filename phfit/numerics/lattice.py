"""Putting laws on a uniform lattice so that their convolutions are accurate to sixth order.

A law's mass at node k is the integral of the k-th cardinal function of six-point interpolation.
That keeps its first five moments, even where its density is infinite at 0 or it is narrower than a
cell, and so its convolution with anything smooth is right. A lattice is therefore accurate at times
many cells from 0, and each factor of four in time gets a lattice of its own.
"""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse

from phfit._types import Array
from phfit.numerics.lanes import LANES

ORDER = 6
_MARGIN = 8  # nodes near the far end lack neighbours
_LEVEL_RATIO = 4.0
_NODES = np.arange(ORDER) - (ORDER - 1) / 2
CARDINAL = np.linalg.inv(
    polynomial.polyvander(_NODES, ORDER - 1)
)  # [power, node], about the centre
_BY_PARTS = -np.pad(polynomial.polyder(CARDINAL), ((0, 1), (0, 0)))
_GAUSS, _ROUGH_GAUSS = legendre.leggauss(4), legendre.leggauss(3)
_NEAR_ZERO = 2.0 ** -np.concatenate([np.arange(0.5, 3, 0.5), np.arange(3, 8), np.arange(8, 28, 2)])
_ROUGH = 64  # a smaller lattice errs by more than a rougher quadrature adds


def stencils(positions: Array, size: int, coefficients: Array = CARDINAL) -> tuple[Array, Array]:
    """For each position, the nodes from which it is interpolated, and their weights."""
    first = (positions.astype(np.intp) - (ORDER // 2 - 1)).clip(0, size - ORDER)
    powers = np.ones((ORDER, len(positions)))
    powers[1] = positions - first + _NODES[0]
    for power in range(2, ORDER):
        np.multiply(powers[power - 1], powers[1], out=powers[power])
    return first[:, None] + np.arange(ORDER), powers.T @ coefficients


def _matrix(nodes: Array, weights: Array, size: int) -> sparse.csc_array:
    layout = weights.ravel(), nodes.ravel(), np.arange(len(nodes) + 1) * nodes.shape[1]
    return sparse.csc_array(layout, shape=(size, len(nodes)))


def _quadrature(size: int, breaks: Array, rule: tuple[Array, Array]) -> tuple[Array, ...]:
    """Points in cells, their nodes, and their weights there for masses and for a function."""
    edges = np.unique(np.append(np.arange(size), breaks[(breaks > 0) & (breaks < size - 1)]))
    halves = np.diff(edges)[:, None] / 2
    points = (edges[:-1, None] + halves * (1 + rule[0])).ravel()
    nodes, weights = stencils(points, size, np.hstack([_BY_PARTS, CARDINAL]))
    weights *= (halves * rule[1]).reshape(-1, 1)
    return points, nodes, weights[:, :ORDER], weights[:, ORDER:]


class Projection:
    """Quadrature points, in cells, and the maps from values there to ``size`` nodes."""

    def __init__(self, size: int, breaks: Array | None = None) -> None:
        breaks = _NEAR_ZERO if breaks is None else np.append(_NEAR_ZERO, breaks)
        self.points, nodes, *weights = _quadrature(size, breaks, _GAUSS)
        self._by_parts, self._values = (_matrix(nodes, own, size) for own in weights)
        self._at_nodes = np.searchsorted(self.points, np.arange(size)).clip(0, len(self.points) - 1)

    @staticmethod
    def _apply(matrix: sparse.csc_array, values: Array) -> Array:
        flat = matrix @ values.reshape(-1, values.shape[-1]).T
        return flat.T.reshape(*values.shape[:-1], matrix.shape[0])

    def function(self, values: Array) -> Array:
        """The sequence that stands for a function, given its values at the points."""
        return self._apply(self._values, values)

    def masses(self, cdf: Array, sf: Array) -> Array:
        """A law's masses, by parts from whichever of its two tails is the smaller."""
        from_above = -self._apply(self._by_parts, sf)
        from_above[..., 0] += 1
        early = cdf[..., self._at_nodes] < 0.5
        return np.where(early, self._apply(self._by_parts, cdf), from_above)


@lru_cache(maxsize=8)
def plain_projection(size: int) -> Projection:
    """The projection for laws that are smooth away from 0."""
    return Projection(size)


class Tiles(NamedTuple):
    """A projection for compiled code, in tiles of ``LANES`` nodes.

    Tile i takes spans[i, 1] points, from spans[i, 0] on. weights[i, point] holds their weights for
    its nodes' masses, and then those for a function.
    """

    log_points: Array
    spans: Array
    weights: Array


def _tiled(size: int, log_points: Array, nodes: Array, by_parts: Array, values: Array) -> Tiles:
    starts, (tile, lane) = np.arange(0, size, LANES), np.divmod(nodes, LANES)
    first = np.searchsorted(nodes[:, -1], starts)
    counts = np.searchsorted(nodes[:, 0], starts + LANES) - first
    weights, kept = np.zeros((len(starts), counts.max(), 2 * LANES)), nodes < size
    point, tile, lane = np.nonzero(kept)[0], tile[kept], lane[kept]
    weights[tile, point - first[tile], lane] = by_parts[kept]
    weights[tile, point - first[tile], LANES + lane] = values[kept]
    log_points = log_points[: first[-1] + counts[-1]]
    log_points = np.pad(log_points, (0, -len(log_points) % LANES), "edge")
    return Tiles(log_points, np.column_stack([first, counts]), weights)


@lru_cache(maxsize=8)
def tiles(size: int) -> Tiles:
    """The plain projection, for a size that is a multiple of ``LANES``."""
    rule = (_NEAR_ZERO, _GAUSS) if size >= _ROUGH else (np.array([1 / 16, 1 / 4]), _ROUGH_GAUSS)
    points, *rest = _quadrature(size + ORDER, *rule)
    return _tiled(size, np.log(points), *rest)


def whole_number_tiles(size: int) -> Tiles:
    """The same for a discrete law, whose points are the nodes and whose masses are differences."""
    points, ones = np.arange(size), np.ones((size, 1))
    logs = np.append(-1e6, np.log(points[1:]))
    return _tiled(size, logs, points[:, None] + [0, 1], ones * [1, -1], ones * [1, 0])


def level_reaches(times: Array, anchor: float) -> Array:
    """For each time, the longest time that its lattice serves: the anchor times a power of four."""
    return anchor * _LEVEL_RATIO ** np.ceil(np.log(times / anchor) / np.log(_LEVEL_RATIO) - 1e-9)


def cell_width(reach: Array, size: int) -> Array:
    """The width of the cells of a lattice that serves times up to ``reach``."""
    return reach / (size - _MARGIN)


def reading(times: Array, grid: Array, widths: Array, size: int) -> sparse.csr_array:
    """The map from lattices, laid end to end, to values at times that each lie on one of them."""
    nodes, weights = stencils(times / widths[grid], size)
    return _matrix(nodes + grid[:, None] * size, weights, size * len(widths)).T
