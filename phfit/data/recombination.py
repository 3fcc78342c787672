"""Choosing a few of many weighted intervals, with new weights that keep their moments.

The intervals are points (x, y) in the logarithms of their ends, and are sorted into squares. By
Caratheodory's theorem, the D moments of a square's points are those of at most D of them, with
positive weights. To find these, the points are cut into bundles, each with its mean monomials
as a column of a matrix. Row reduction writes every column as a combination of D basic ones. Weight
then moves between each other column and the basic ones along that combination, until one of them
has none; if that is a basic one, the two change places, as in the simplex method. Of the two
directions, that is taken which leaves less error in the moments of the next degree. The points of
the bundles that are left are then bundled again.
"""

import numpy as np

from phfit._parallel import in_threads
from phfit._types import Array
from phfit.numerics.jit import inlined, jit
from phfit.numerics.lanes import LANES, aligned_zeros, broadcast, lane_sum, load, store, where_less

_LIGHT = 2e-3  # a unit square with less of the weight keeps moments to degree 3 rather than 5
_MOMENTS, _BUNDLES = 28, 48  # those up to degree 6; and a multiple of LANES
_DEPENDENT = 1e-13  # what is left of a monomial, all within -1 and 1, that depends on the others
_TASK = 2**16  # the points, about, that a thread takes at a time
_X, _Y, _WEIGHT, _INDEX = range(4)


@jit
def _sort_into_squares(
    x: Array, y: Array, weights: Array, squares: Array, places: Array, points: Array
) -> None:
    """Fill ``points`` [4, n] square by square, scaled to lie within -1 and 1 in each."""
    for p in range(len(x)):
        place = places[squares[p]]
        places[squares[p]] += 1
        points[_X, place] = 2 * (x[p] - np.floor(x[p])) - 1
        points[_Y, place] = 2 * (y[p] - np.floor(y[p])) - 1
        points[_WEIGHT, place], points[_INDEX, place] = weights[p], p


@inlined
def _bundle(points: Array, first: int, last: int, degree: int, sums: Array) -> None:
    """The weighted sums of the monomials over some points, by lane, in ``sums`` [moment, LANES]."""
    for row in range(_MOMENTS):
        store(broadcast(0.0), sums, row, 0)
    for start in range(first, last, LANES):
        lanes = load(sums, _MOMENTS, 0)  # their own numbers
        x = where_less(lanes, last - start, load(points, _X, start), 0.0)
        y = where_less(lanes, last - start, load(points, _Y, start), 0.0)
        in_x = where_less(lanes, last - start, load(points, _WEIGHT, start), 0.0)
        for power in range(degree + 1):
            monomial, in_x = in_x, in_x * x
            for whole in range(power, degree + 1):
                row = whole * (whole + 1) // 2 + power
                store(load(sums, row, 0) + monomial, sums, row, 0)
                monomial = monomial * y


@inlined
def _pivot(matrix: Array, rows: int, row: int, column: int) -> None:
    """Make a column the unit vector of a row."""
    scale = 1 / matrix[row, column]
    for first in range(0, _BUNDLES, LANES):
        store(load(matrix, row, first) * scale, matrix, row, first)
    matrix[row, column] = 1.0
    for other in range(rows):
        factor = matrix[other, column] if other != row else 0.0
        for first in range(0, _BUNDLES, LANES):
            reduced = load(matrix, other, first) - factor * load(matrix, row, first)
            store(reduced, matrix, other, first)


@inlined
def _move(
    matrix: Array, rows: int, column: int, mass: Array, basis: Array, errors: Array
) -> tuple[float, int]:
    """How much of a column's mass to hand over, and the row whose basic column that empties."""
    given, taken, emptied_by_giving, emptied_by_taking = mass[column], -np.inf, -1, -1
    for row in range(rows):
        if basis[row] < 0:
            continue
        own, share = mass[basis[row]], matrix[row, column]
        if own + given * share < 0:
            given, emptied_by_giving = -own / share, row
        if share > 0 and own + taken * share < 0:
            taken, emptied_by_taking = -own / share, row
    excess = 0.0
    for row in range(rows, len(errors)):
        share = matrix[row, column]
        excess += (errors[row] - given * share) ** 2 - (errors[row] - taken * share) ** 2
    return (taken, emptied_by_taking) if excess > 0 else (given, emptied_by_giving)


@inlined
def _reweight(
    matrix: Array, rows: int, count: int, mass: Array, basis: Array, errors: Array
) -> None:
    """Move the ``mass`` of ``count`` columns to at most ``rows``, keeping those of matrix @ mass.

    ``errors`` gathers the changes in the further rows.
    """
    for row in range(rows):
        largest, basis[row] = _DEPENDENT, -1
        for column in range(count):
            if abs(matrix[row, column]) > largest:
                largest, basis[row] = abs(matrix[row, column]), column
        if basis[row] >= 0:
            _pivot(matrix, len(errors), row, basis[row])
    for column in range(count):
        movable = mass[column] > 0
        for row in range(rows):
            movable = movable and basis[row] != column
        if not movable:
            continue
        amount, emptied = _move(matrix, rows, column, mass, basis, errors)
        mass[column] -= amount
        for row in range(len(errors)):
            if row >= rows:
                errors[row] -= amount * matrix[row, column]
            elif basis[row] >= 0:
                mass[basis[row]] = max(mass[basis[row]] + amount * matrix[row, column], 0.0)
        if emptied >= 0:
            mass[basis[emptied]], basis[emptied] = 0.0, column
            _pivot(matrix, len(errors), emptied, column)


@jit
def _recombine(
    points: Array, bounds: Array, light: float, sums: Array, matrix: Array, basis: Array
) -> None:
    """Leave each square's chosen points at its start, and move its end in ``bounds`` up to them."""
    before, after = matrix[_MOMENTS], matrix[_MOMENTS + 1]
    for square in range(len(bounds)):
        first, last, total = bounds[square, 0], bounds[square, 1], 0.0
        for p in range(first, last):
            total += points[_WEIGHT, p]
        degree = 3 if total < light else 5
        rows = (degree + 1) * (degree + 2) // 2
        errors = matrix[_MOMENTS + 2, : rows + degree + 2]
        for row in range(len(errors)):
            errors[row] = 0.0
        while last - first > rows:
            size, count = last - first, min(last - first, _BUNDLES)
            for column in range(count):
                start, stop = first + column * size // count, first + (column + 1) * size // count
                _bundle(points, start, stop, degree + 1, sums)
                before[column] = after[column] = lane_sum(load(sums, 0, 0))
                for row in range(len(errors)):
                    mean = lane_sum(load(sums, row, 0)) / before[column]
                    matrix[row, column] = mean if before[column] > 0 else 0.0
            _reweight(matrix, rows, count, after, basis, errors)
            last = first
            for column in range(count):
                start, stop = first + column * size // count, first + (column + 1) * size // count
                for p in range(start, stop if after[column] > 0 else start):
                    for axis in range(len(points)):
                        points[axis, last] = points[axis, p]
                    points[_WEIGHT, last] *= after[column] / before[column]
                    last += 1
        bounds[square, 1] = last


def compress_plane(lower: Array, upper: Array, weights: Array, width: float) -> tuple[Array, Array]:
    """Indices and weights of intervals that stand for all, by squares in the ends' logarithms.

    The weights must be finite and not negative.
    """
    x, y = np.log(lower), np.log(upper)
    for logs in (x, y):
        logs -= logs.max()
        logs /= -width
    weights, points = np.require(weights, float, ["C", "W"]), np.zeros((4, len(x) + LANES))
    squares = x.astype(np.intp) * (int(y.max()) + 1) + y.astype(np.intp)
    if squares.max() > 16 * len(x):  # so that the squares that are empty take no memory
        squares = np.unique(squares, return_inverse=True)[1]
    counts = np.bincount(squares)
    places = counts.cumsum() - counts
    bounds = np.column_stack([places, places + counts])[counts > 0]
    _sort_into_squares(x, y, weights, squares, places, points)
    light = _LIGHT * width**4 * weights.sum()

    def reduce(part: Array) -> None:
        sums, matrix = aligned_zeros(_MOMENTS + 1, LANES), aligned_zeros(_MOMENTS + 3, _BUNDLES)
        sums[_MOMENTS] = np.arange(LANES)
        _recombine(points, part, light, sums, matrix, np.empty(_MOMENTS, np.intp))

    in_threads(reduce, np.split(bounds, np.flatnonzero(np.diff(bounds[:, 1] // _TASK)) + 1))
    kept = np.concatenate([np.arange(first, last) for first, last in bounds])
    return points[_INDEX, kept].astype(np.intp), points[_WEIGHT, kept]
