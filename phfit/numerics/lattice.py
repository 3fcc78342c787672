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
from scipy.linalg import block_diag

from phfit._types import Array
from phfit.numerics.lanes import LANES, aligned_zeros, padded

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
# The masses up to a node, from the distribution function at the five nearest middles of cells.
_RUNNING_TOTAL = np.array([0, 0, 1, 0, 0]) - np.array([0, 1, -2, 1, 0]) / 24
_RUNNING_TOTAL += np.array([1, -4, 6, -4, 1]) * 3 / 640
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


class Bands(NamedTuple):
    """Banded matrices for compiled code, in tiles of ``LANES`` rows.

    Tile i of matrix m takes spans[m, i, 1] columns, from spans[m, i, 0] on. weights[m, i, j] holds
    the j-th of them.
    """

    spans: Array
    weights: Array


class Tiles(NamedTuple):
    """A projection for compiled code, and its transpose. Of each, the first matrix is for masses,
    which come from what a distribution function gains at each point, and the second for a function.
    """

    log_points: Array
    to_nodes: Bands
    to_points: Bands


def _banded(matrices: list[sparse.coo_array]) -> Bands:
    shape = len(matrices), padded(matrices[0].shape[0]) // LANES
    first, last = np.full(shape, matrices[0].shape[1]), np.zeros(shape, np.intp)
    for m, each in enumerate(matrices):
        np.minimum.at(first[m], each.row // LANES, each.col)
        np.maximum.at(last[m], each.row // LANES, each.col + 1)
    weights = aligned_zeros(*shape, (last - first).max(), LANES)
    for m, each in enumerate(matrices):
        tile, lane = np.divmod(each.row, LANES)
        weights[m, tile, each.col - first[m, tile], lane] = each.data
    return Bands(np.stack([first, last - first], axis=-1), weights)


def _for_increments(by_parts: sparse.sparray) -> sparse.coo_array:
    """The same map of a function's increments: each row's sums, from its band's far end back."""
    entries, size = sparse.coo_array(by_parts), by_parts.shape[0]
    last = np.zeros(size, np.intp)
    np.maximum.at(last, entries.row, entries.col)
    back = last[entries.row] - entries.col
    band = np.zeros((size, back.max() + 1))
    band[entries.row, back] = entries.data
    sums = band.cumsum(axis=1)
    row, back = np.nonzero((np.abs(sums) > 1e-13) & (np.arange(band.shape[1]) <= last[:, None]))
    return sparse.coo_array((sums[row, back], (row, last[row] - back)), by_parts.shape)


def _tiled(log_points: Array, by_parts: sparse.sparray, values: sparse.sparray) -> Tiles:
    maps = [_for_increments(by_parts), sparse.coo_array(values)]
    log_points = np.pad(log_points, (0, -len(log_points) % LANES), "edge")
    return Tiles(log_points, _banded(maps), _banded([each.T for each in maps]))


@lru_cache(maxsize=8)
def tiles(size: int) -> Tiles:
    """The plain projection, for a size that is a multiple of ``LANES``, without a far end."""
    if size < _ROUGH:
        return _rough_tiles(size)
    points, nodes, *weights = _quadrature(size + ORDER, _NEAR_ZERO, _GAUSS)
    return _tiled(np.log(points), *(_matrix(nodes, w, size + ORDER)[:size] for w in weights))


def _rough_tiles(size: int) -> Tiles:
    """A third of the points: only near 0 can a law of moderate shape be narrower than a cell.

    Further out, one point in each cell gives the total mass up to each node, so none is lost.
    """
    near = 2 * LANES
    points, nodes, *weights = _quadrature(near + ORDER, np.array([1 / 16, 1 / 4]), _ROUGH_GAUSS)
    kept, middles = points < near + 2, np.arange(near - ORDER // 2, size + ORDER // 2) + 0.5
    by_parts, values = (_matrix(nodes, w, near + ORDER).toarray()[:near, kept] for w in weights)

    def far(stencil: Array, offset: int) -> Array:
        shifts = [np.eye(size - near, len(middles), offset + i) for i in range(len(stencil))]
        return np.tensordot(stencil, shifts, 1)

    totals = block_diag(by_parts.cumsum(axis=0), far(_RUNNING_TOTAL, 1))
    masses = np.diff(totals, axis=0, prepend=0)
    masses[np.abs(masses) < 1e-14] = 0
    maps = map(sparse.csc_array, (masses, block_diag(values, far(CARDINAL[0], 0))))
    return _tiled(np.log(np.append(points[kept], middles)), *maps)


def whole_number_tiles(size: int) -> Tiles:
    """The same for a discrete law, whose points are the nodes and whose masses are differences."""
    same, logs = sparse.eye_array(size), np.append(-1e6, np.log(np.arange(1, size)))
    return _tiled(logs, same - sparse.eye_array(size, k=-1), same)


def level_reaches(times: Array, anchor: float, ratio: float = _LEVEL_RATIO) -> Array:
    """For each time, the longest time that its lattice serves: the anchor times a power of four,
    or of another ``ratio``."""
    return anchor * ratio ** np.ceil(np.log(times / anchor) / np.log(ratio) - 1e-9)


def level_ratio(size: int, n_laws: int) -> float:
    """The factor in time that a lattice can serve, if so many laws are convolved on it.

    A law within the first cell has masses of either sign on the first six nodes. A few in a row
    reach further, and a search would feed on the error of any reading among them.
    """
    return float(np.clip((size - ORDER // 2) / ((ORDER - 1) * n_laws), 2, _LEVEL_RATIO))


def cell_width(reach: Array, size: int) -> Array:
    """The width of the cells of a lattice that serves times up to ``reach``."""
    return reach / (size - _MARGIN)


def reading(times: Array, grid: Array, widths: Array, size: int) -> sparse.csr_array:
    """The map from lattices, laid end to end, to values at times that each lie on one of them."""
    nodes, weights = stencils(times / widths[grid], size)
    return _matrix(nodes + grid[:, None] * size, weights, size * len(widths)).T
