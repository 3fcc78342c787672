"""Putting laws on a uniform lattice so that their convolutions are accurate to sixth order.

A law's mass at node k is the integral of the k-th cardinal function of six-point interpolation.
That keeps its first five moments, even where its density is infinite at 0 or it is narrower than a
cell, and so its convolution with anything smooth is right. A lattice is therefore accurate at times
many cells from 0, and each factor of four in time gets a lattice of its own.
"""

from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre, polynomial
from scipy import sparse

from phfit._types import Array

ORDER = 6
_MARGIN = 8  # nodes near the far end lack neighbours
_LEVEL_RATIO = 4.0
_NODES = np.arange(ORDER) - (ORDER - 1) / 2
CARDINAL = np.linalg.inv(
    polynomial.polyvander(_NODES, ORDER - 1)
)  # [power, node], about the centre
_GAUSS = legendre.leggauss(4)
_NEAR_ZERO = 2.0 ** -np.concatenate([np.arange(0.5, 3, 0.5), np.arange(3, 8), np.arange(8, 28, 2)])


def _stencils(positions: Array, size: int, derivative: int = 0) -> sparse.csr_array:
    """Rows that interpolate ``size`` nodes, or their slope, at the given positions."""
    first = np.clip(np.floor(positions).astype(np.intp) - (ORDER // 2 - 1), 0, size - ORDER)
    coefficients = polynomial.polyder(CARDINAL, derivative)
    weights = (
        polynomial.polyvander(positions - first + _NODES[0], len(coefficients) - 1) @ coefficients
    )
    columns = first[:, None] + np.arange(ORDER)
    layout = (weights.ravel(), columns.ravel(), np.arange(len(positions) + 1) * ORDER)
    return sparse.csr_array(layout, shape=(len(positions), size))


def quickest(matrix: sparse.csr_array) -> Array | sparse.csr_array:
    """A matrix that will be used often, dense if it is small enough for that to be faster."""
    return matrix.toarray() if np.prod(matrix.shape) < 60_000 else matrix


class Band(NamedTuple):
    """A projection by rows. Node n weighs the points from spans[n, 0] up to spans[n, 1] by
    values[n] for a function, and by slopes[n] for masses. The point spans[n, 2] is the node."""

    spans: Array
    values: Array
    slopes: Array


class Projection:
    """Quadrature points, in cells, and the maps from values there to ``size`` nodes."""

    def __init__(self, size: int, breaks: Array | None = None) -> None:
        extra = np.empty(0) if breaks is None else breaks[(breaks > 0) & (breaks < size - 1)]
        edges = np.unique(np.concatenate([np.arange(size), _NEAR_ZERO, extra]))
        halves = np.diff(edges)[:, None] / 2
        self.points = (edges[:-1, None] + halves * (1 + _GAUSS[0])).ravel()
        weights = np.repeat((halves * _GAUSS[1]).ravel(), ORDER)
        self._values, self._slopes = (_stencils(self.points, size, d) for d in (0, 1))
        self._values.data *= weights
        self._slopes.data *= weights
        if breaks is None:
            self._values, self._slopes = quickest(self._values), quickest(self._slopes)
        self._to_values, self._to_slopes = self._values.T, self._slopes.T
        self._at_nodes = np.searchsorted(self.points, np.arange(size)).clip(0, len(self.points) - 1)

    @cached_property
    def band(self) -> Band:
        """The same maps for compiled code."""
        values, slopes = (sparse.csr_array(m) for m in (self._to_values, self._to_slopes))
        first, last = values.indices[values.indptr[:-1]], values.indices[values.indptr[1:] - 1] + 1
        rows = np.zeros((2, len(first), (last - first).max()))
        for row, entries in zip(rows, (values.tocoo(), slopes.tocoo()), strict=True):
            row[entries.row, entries.col - first[entries.row]] = entries.data
        return Band(np.column_stack([first, last, self._at_nodes]).astype(np.intp), *rows)

    @staticmethod
    def _apply(matrix: Array | sparse.sparray, values: Array) -> Array:
        flat = matrix @ values.reshape(-1, values.shape[-1]).T
        return flat.T.reshape(*values.shape[:-1], matrix.shape[0])

    def function(self, values: Array) -> Array:
        """The sequence that stands for a function, given its values at the points."""
        return self._apply(self._to_values, values)

    def masses(self, cdf: Array, sf: Array) -> Array:
        """A law's masses, by parts from whichever of its two tails is the smaller."""
        from_above = self._apply(self._to_slopes, sf)
        from_above[..., 0] += 1
        early = cdf[..., self._at_nodes] < 0.5
        return np.where(early, -self._apply(self._to_slopes, cdf), from_above)

    def function_adjoint(self, outer: Array) -> Array:
        """The gradient in the values, given the gradient in ``function``."""
        return self._apply(self._values, outer)

    def masses_adjoint(self, outer: Array) -> Array:
        """The gradient in the distribution function, given the gradient in ``masses``."""
        return -self._apply(self._slopes, outer)


@lru_cache(maxsize=8)
def plain_projection(size: int) -> Projection:
    """The projection for laws that are smooth away from 0."""
    return Projection(size)


def level_reaches(times: Array, anchor: float) -> Array:
    """For each time, the longest time that its lattice serves: the anchor times a power of four."""
    return anchor * _LEVEL_RATIO ** np.ceil(np.log(times / anchor) / np.log(_LEVEL_RATIO) - 1e-9)


def cell_width(reach: Array, size: int) -> Array:
    """The width of the cells of a lattice that serves times up to ``reach``."""
    return reach / (size - _MARGIN)


def reading(times: Array, grid: Array, widths: Array, size: int) -> sparse.csr_array:
    """The map from lattices, laid end to end, to values at times that each lie on one of them."""
    rows = _stencils(times / widths[grid], size)
    layout = (rows.data, rows.indices + np.repeat(grid * size, ORDER), rows.indptr)
    return sparse.csr_array(layout, shape=(len(times), size * len(widths)))
