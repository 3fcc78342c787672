"""Functions of one number, as tables: the bases of smooth effects."""

from typing import NamedTuple, Self

import numpy as np

from phfit._record import Record
from phfit._types import Array

_POINTS_IN_SPAN = 16
_FAR = 1e6  # in ranges of the data: as far as a smooth effect goes on as a line


class Curve(NamedTuple):
    """Functions that are linear between rising ``points``, and constant beyond them."""

    points: Array
    values: Array  # by point and function

    def __call__(self, x: Array) -> Array:
        cell = np.searchsorted(self.points[1:-1], x)
        left, right = self.points[cell], self.points[cell + 1]
        x = np.clip(x, left, right)
        near = cell + (x - left > right - x)  # an end that lies far away would cost digits
        slopes = np.diff(self.values, axis=0) / np.diff(self.points)[:, None]
        return self.values[near] + (x - self.points[near])[:, None] * slopes[cell]

    @classmethod
    def read(cls, record: Record) -> Self:
        """The curve that a file holds."""
        points = record.array("points")
        record.require(len(points) > 1 and (np.diff(points) > 0).all(), "points", "rising")
        return cls(points, record.array("values", (len(points), None)))


def line_and_bends(x: Array, knots: Array, weight: Array, most: int) -> Array:
    """A natural cubic spline's basis at x, in which the roughness is a sum of squares.

    The first column is the line, with variance 1. The others are uncorrelated with it, the
    smoothest first, and their variances sum to 1.
    """
    x, knots = ((values - knots[0]) / (knots[-1] - knots[0]) for values in (x, knots))
    shares = weight / weight.sum()
    line = x - shares @ x
    line /= np.sqrt(shares @ line**2)
    if len(knots) < 3:
        return line[:, None]
    # Sums of |x - knot|**3 whose weights annul lines are the natural splines (Wood, 2017).
    natural = np.linalg.qr(np.vander(knots, 2), mode="complete")[0][:, 2:]
    energy, axes = np.linalg.eigh(natural.T @ np.abs(knots[:, None] - knots) ** 3 @ natural)
    kept = energy > 1e-13 * energy[-1]
    bends = np.abs(x[:, None] - knots) ** 3 @ (natural @ axes[:, kept] / np.sqrt(energy[kept]))
    bends -= shares @ bends + np.outer(line, (shares * line) @ bends)
    bends = bends @ np.linalg.eigh((bends.T * shares) @ bends)[1][:, ::-1][:, :most]
    bends *= np.where(bends[-1] < 0, -1, 1) / np.sqrt(shares @ (bends**2).sum(axis=1))
    return np.column_stack([line, bends])


def weights_at(points: Array, x: Array, weight: Array) -> Array:
    """Each value's weight shared between the points beside it, so that means of curves agree."""
    cell = np.searchsorted(points[1:-1], x)
    place = np.clip((x - points[cell]) / np.diff(points)[cell], 0, 1)
    return np.bincount(np.append(cell, cell + 1), np.append(1 - place, place) * np.tile(weight, 2))


def spline_curve(x: Array, weight: Array, n_knots: int) -> Curve:
    """`line_and_bends` with knots at quantiles of the different values, going on as lines."""
    knots = np.unique(np.quantile(np.unique(x), np.linspace(0, 1, n_knots), method="nearest"))
    places = np.arange((len(knots) - 1) * _POINTS_IN_SPAN + 1) / _POINTS_IN_SPAN
    points = np.interp(places, range(len(knots)), knots)
    values = line_and_bends(points, knots, weights_at(points, x, weight), n_knots)
    ends, inner = [0, -1], [1, -2]
    steps = _FAR * np.ptp(points) * np.array([-1, 1])
    slopes = (values[ends] - values[inner]) / (points[ends] - points[inner])[:, None]
    (low, high), far = points[ends] + steps, values[ends] + slopes * steps[:, None]
    return Curve(np.array([low, *points, high]), np.vstack([far[0], values, far[1]]))
