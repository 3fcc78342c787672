"""Transition matrices of many small chains at once, and the forward-backward algorithm on them.

An interval has its own rates and length. Its matrix is a series of non-negative terms for a short
part of it, squared up to the whole, so tied rates need no care and fast ones cost little. Eight
intervals form a group, with one in each lane. Gradients retrace the same steps backwards.

States that can be left come first, and matrices hold their rows alone: [group, row, column, lane].
``edges`` has a column for each edge and the rows SOURCE to CROSSES; ``rates`` is [edge, interval].
"""

import math

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import inlined, jit
from phfit.numerics.lanes import LANES, aligned_zeros, broadcast, load, short_loops, store

# An edge DRAINS its source and FEEDS its target. One that only feeds keeps a running total, and one
# that only drains is a move known not to have happened. It CROSSES if it changes the state seen.
SOURCE, TARGET, DRAINS, FEEDS, CROSSES = range(5)
# A step ends at a visit. It OPENS a unit in the given hidden state, or continues one (-1).
INTERVAL, READING, ENTERS, OPENS = range(4)

_SHORT, _TERMS = 0.25, 10  # moves expected in the short part; 0.25^11 / 11! is below 1e-14
_MOST_SQUARES = 48


def workspace(n_rows: int, n_columns: int, n_edges: int, depth: int) -> tuple[Array, ...]:
    """The kernels' scratch arrays, where no state is more than ``depth`` moves from another."""
    terms = _TERMS + depth - 1
    return (
        aligned_zeros(terms + 1, n_rows, n_columns, LANES),
        aligned_zeros(_MOST_SQUARES + 1, n_rows, n_columns, LANES),
        aligned_zeros(2, n_edges + n_columns, LANES),
    )


@inlined
def _exponential(
    edges: Array, rates: Array, lengths: Array, first: int, series: Array, squares: Array,
    entries: Array,
) -> tuple[int, float]:  # fmt: skip
    """One group's matrices, in ``squares[count]``. Returns that count and the diagonal's shift."""
    n_edges, rows, columns = edges.shape[1], series.shape[1], series.shape[2]
    zero, length = broadcast(0.0), load(lengths, first)
    for j in range(columns):
        store(zero, entries, 0, n_edges + j, 0)
    for e in range(n_edges):
        flow, source = load(rates, e, first) * length, n_edges + edges[SOURCE, e]
        store(flow * float(edges[FEEDS, e]), entries, 0, e, 0)
        store(load(entries, 0, source, 0) - flow * float(edges[DRAINS, e]), entries, 0, source, 0)
    shift, count, part = 0.0, 0, 1.0
    for j in range(rows):
        for lane in range(LANES):
            shift = max(shift, -entries[0, n_edges + j, lane])
    while shift > _SHORT and count < _MOST_SQUARES:
        shift, count, part = shift / 2, count + 1, part / 2
    for e in range(n_edges + columns):
        store(load(entries, 0, e, 0) * part + (shift if e >= n_edges else 0.0), entries, 0, e, 0)
    last = len(series) - 1
    for r in range(rows):
        for j in range(columns):
            store(broadcast(1.0 if j == r else 0.0), series, last, r, j, 0)
    for k in range(last, 0, -1):  # Horner's rule
        share = 1.0 / k
        for j in range(columns):
            entry = load(entries, 0, n_edges + j, 0) * share
            for r in range(rows):
                term = load(series, k, r, j, 0) * entry + (1.0 if j == r else 0.0)
                store(term, series, k - 1, r, j, 0)
        for e in range(n_edges):
            i, j, entry = edges[SOURCE, e], edges[TARGET, e], load(entries, 0, e, 0) * share
            for r in range(rows):
                term = load(series, k - 1, r, j, 0) + load(series, k, r, i, 0) * entry
                store(term, series, k - 1, r, j, 0)
    decay = math.exp(-shift)
    for r in range(rows):
        for j in range(columns):
            store(load(series, 0, r, j, 0) * decay, squares, 0, r, j, 0)
    for k in range(count):
        for r in range(rows):
            for j in range(columns):
                total = load(squares, k, r, j, 0) if j >= rows else zero
                for i in range(rows):
                    total = total + load(squares, k, r, i, 0) * load(squares, k, i, j, 0)
                store(total, squares, k + 1, r, j, 0)
    return count, shift


@jit
def transition_matrices(
    edges: Array, rates: Array, lengths: Array, matrices: Array, series: Array, squares: Array,
    entries: Array,
) -> None:  # fmt: skip
    """Write exp(generator x length) for each interval."""
    for group in range(len(matrices)):
        count = _exponential(edges, rates, lengths, group * LANES, series, squares, entries)[0]
        for r in range(matrices.shape[1]):
            for j in range(matrices.shape[2]):
                store(load(squares, count, r, j, 0), matrices, group, r, j, 0)


@jit
def add_rate_slopes(
    edges: Array, rates: Array, lengths: Array, matrix_slopes: Array, rate_slopes: Array,
    series: Array, squares: Array, entries: Array,
) -> None:  # fmt: skip
    """From a function's slopes in the matrices, add its slopes in the rates."""
    n_edges, rows, columns = edges.shape[1], series.shape[1], series.shape[2]
    zero = broadcast(0.0)
    for group in range(len(matrix_slopes)):
        first = group * LANES
        count, shift = _exponential(edges, rates, lengths, first, series, squares, entries)
        # Each level's slopes replace its values, which are not needed again.
        for k in range(count, -1, -1):
            for r in range(rows):
                for j in range(columns):
                    total = load(matrix_slopes, group, r, j, 0)
                    if k < count:
                        total = load(squares, k + 1, r, j, 0) if j >= rows else zero
                        for i in range(rows):
                            total = total + load(squares, k, i, r, 0) * load(
                                squares, k + 1, i, j, 0
                            )
                        for i in range(columns if j < rows else 0):
                            total = total + load(squares, k + 1, r, i, 0) * load(
                                squares, k, j, i, 0
                            )
                    store(total, series, 0, r, j, 0)
            for r in range(rows):
                for j in range(columns):
                    store(load(series, 0, r, j, 0), squares, k, r, j, 0)
        for e in range(n_edges + columns):
            store(zero, entries, 1, e, 0)
        for k in range(1, len(series)):
            share = 1.0 / k
            for e in range(n_edges + rows):
                i = edges[SOURCE, e] if e < n_edges else e - n_edges
                j = edges[TARGET, e] if e < n_edges else i
                total = zero
                for r in range(rows):
                    total = total + load(series, k, r, i, 0) * load(series, k - 1, r, j, 0)
                store(load(entries, 1, e, 0) + total * share, entries, 1, e, 0)
            for j in range(columns):
                entry = load(entries, 0, n_edges + j, 0) * share
                for r in range(rows):
                    store(load(series, k - 1, r, j, 0) * entry, series, k, r, j, 0)
            for e in range(n_edges):
                i, j, entry = edges[SOURCE, e], edges[TARGET, e], load(entries, 0, e, 0) * share
                for r in range(rows):
                    term = load(series, k, r, i, 0) + load(series, k - 1, r, j, 0) * entry
                    store(term, series, k, r, i, 0)
        length = load(lengths, first) * (math.exp(-shift) / 2.0**count)
        for e in range(n_edges):
            gain = load(entries, 1, e, 0) * float(edges[FEEDS, e])
            loss = load(entries, 1, n_edges + edges[SOURCE, e], 0) * float(edges[DRAINS, e])
            store(load(rate_slopes, e, first) + (gain - loss) * length, rate_slopes, e, first)


@jit
def forward(
    steps: Array, edges: Array, rates: Array, matrices: Array, readings: Array, laws: Array,
    chances: Array,
) -> None:  # fmt: skip
    """Write the chance of each step given the unit's earlier visits.

    ``readings`` is the chance of each reading in each hidden state. ``laws`` [step, 3, state] gets
    the law at the step's start, at its end, and after any move that is known to end it.
    """
    short_loops()
    rows, columns = matrices.shape[1], matrices.shape[2]
    for n in range(len(steps)):
        interval, opens = steps[n, INTERVAL], steps[n, OPENS]
        group, lane = interval // LANES, interval % LANES
        if opens >= 0:
            for j in range(columns):
                laws[n, 0, j] = 1.0 if j == opens else 0.0
        else:
            scale = 1 / chances[n - 1] if chances[n - 1] > 0 else math.nan
            for j in range(columns):
                laws[n, 0, j] = laws[n - 1, 2, j] * readings[steps[n - 1, READING], j] * scale
        for j in range(columns):
            total = laws[n, 0, j] if j >= rows else 0.0
            for i in range(rows):
                total += laws[n, 0, i] * matrices[group, i, j, lane]
            laws[n, 1, j], laws[n, 2, j] = total, 0.0 if steps[n, ENTERS] else total
        for e in range(edges.shape[1] if steps[n, ENTERS] else 0):
            flow = laws[n, 1, edges[SOURCE, e]] * rates[e, interval] * edges[CROSSES, e]
            laws[n, 2, edges[TARGET, e]] += flow
        total = 0.0
        for j in range(columns):
            total += laws[n, 2, j] * readings[steps[n, READING], j]
        chances[n] = total


@jit
def backward(
    steps: Array, edges: Array, rates: Array, matrices: Array, readings: Array, laws: Array,
    chances: Array, weights: Array, matrix_slopes: Array, rate_slopes: Array,
    reading_slopes: Array, ahead: Array,
) -> None:  # fmt: skip
    """After `forward`, add the log-likelihood's slopes. ``ahead`` [3, state] is scratch."""
    short_loops()
    rows, columns = matrices.shape[1], matrices.shape[2]
    for n in range(len(steps) - 1, -1, -1):
        interval, reading, scale = steps[n, INTERVAL], steps[n, READING], 1 / chances[n]
        group, lane = interval // LANES, interval % LANES
        is_last = n + 1 == len(steps) or steps[n + 1, OPENS] >= 0
        for j in range(columns):
            later = (weights[n] if is_last else ahead[0, j]) * scale
            reading_slopes[reading, j] += laws[n, 2, j] * later
            ahead[2, j] = later * readings[reading, j]
            ahead[1, j] = 0.0 if steps[n, ENTERS] else ahead[2, j]
        for e in range(edges.shape[1] if steps[n, ENTERS] else 0):
            later = ahead[2, edges[TARGET, e]] * edges[CROSSES, e]
            rate_slopes[e, interval] += laws[n, 1, edges[SOURCE, e]] * later
            ahead[1, edges[SOURCE, e]] += rates[e, interval] * later
        for i in range(columns):
            total = ahead[1, i] if i >= rows else 0.0
            for j in range(columns if i < rows else 0):
                total += matrices[group, i, j, lane] * ahead[1, j]
                matrix_slopes[group, i, j, lane] += laws[n, 0, i] * ahead[1, j]
            ahead[0, i] = total


def by_interval(matrices: Array) -> Array:
    """The matrices as [interval, row, column]."""
    return np.moveaxis(matrices, 3, 1).reshape(-1, *matrices.shape[1:3])
