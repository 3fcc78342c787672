"""The compiled way from a model's numbers to readings of its curves, and back to their gradient.

``semi_markov.curves`` explains the pieces, and builds the arrays. With F a law's distribution
function, u = log(t / scale) and k its sharpness, slopes are taken in u and in log k. Weibull laws
are worked out here. The caller fills in the others for each model, and then a law's arrays have a
first entry for each model and not a single one for all.
"""

import math
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import inlined, jit
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.lanes import (
    LANES,
    Lanes,
    broadcast,
    clip,
    exp,
    lane_sum,
    load,
    log,
    normal_exp,
    store,
    where_less,
)
from phfit.numerics.lattice import Bands, Tiles
from phfit.numerics.series import BACKWARDS, FORWARDS, sum_directly

# A law's table has a row for each curve, where that for DENSITY holds the increments of F, and then
# the slopes of F. Tables, like the rows of a network, lie between margins.
TABLE_ROWS, _BY_U, _BY_K = 5, 3, 4
# What is held for each reading: its curve is TOTAL times exp(SHIFT), and OUTER the gradient in LOG.
READING_ROWS = 5
_LATER, _TOTAL, _SHIFT, _LOG, _OUTER = range(READING_ROWS)
TOGETHER = 4  # the rows that are projected at once


class Pieces(NamedTuple):
    """By piece: its law, its curve, and its three factors among a model's numbers.

    ``scale_at`` and ``is_weibull`` are by law. ``sums`` is work space: the gradient in a piece's
    weight, that over the weight in u and in log k, and the weight.
    """

    law: Array
    curve: Array
    factors: Array
    scale_at: Array
    is_weibull: Array
    sums: Array


class First(NamedTuple):
    """The pieces in closed form. ``spans`` has each one's first reading, its first entry and their
    count. logs[model, 3, entry] has the logarithm of its curve there, and the slopes of that."""

    spans: Array
    log_times: Array
    logs: Array


class Later(NamedTuple):
    """The pieces on lattices. ``links`` has each one's row, in order, and its place in ``laws``.

    A group is ``TOGETHER`` pairs of a lattice and a row, with the matrix that projects them. A
    reading's place is its lattice, row and first node. tables[model, lattice, law], and ``points``,
    ``rows`` and ``gradient`` by lattice and row, are work space.
    """

    links: Array
    laws: Array
    log_widths: Array
    tiles: Tiles
    groups: Array
    steps: Array
    backwards: Array
    has_loop: bool
    places: Array
    stencils: Array
    tables: Array
    points: Array
    rows: Array
    gradient: Array


@inlined
def _cumulative_hazard(z: Lanes) -> Lanes:
    # The limits here keep products of two entries clear of the slow subnormal numbers.
    return where_less(z, -230.0, 0.0, normal_exp(clip(z, -230.0, 200.0)))


@inlined
def _weibull_tails(hazard: Lanes) -> tuple[Lanes, Lanes]:
    sf = where_less(230.0, hazard, 0.0, normal_exp(0.0 - where_less(hazard, 230.0, hazard, 230.0)))
    early = hazard * (1.0 - hazard * (0.5 - hazard * (1 / 6 - hazard * (1 / 24))))
    return sf, where_less(hazard, 1e-3, early, 1.0 - sf)


@inlined
def _tabulate(table: Array, log_points: Array, offset: float, k: float) -> None:
    for p in range(0, len(log_points), LANES):
        store(_cumulative_hazard(k * (load(log_points, p) + offset)), table, _BY_U, LANES + p)
    for p in range(0, len(log_points), LANES):
        hazard = load(table, _BY_U, LANES + p)
        sf, cdf = _weibull_tails(hazard)
        store(sf, table, TAIL, LANES + p)
        store(cdf, table, INCIDENCE, LANES + p)
        store(k * hazard * sf, table, _BY_U, LANES + p)
        store(k * hazard * sf * (load(log_points, p) + offset), table, _BY_K, LANES + p)


@inlined
def _take_increments(table: Array) -> None:
    """They come from whichever of the two tails is the smaller, so that tiny masses are right."""
    table[TAIL, LANES - 1] = 1
    for p in range(LANES, table.shape[1] - LANES, LANES):
        cdf, fall = load(table, INCIDENCE, p), load(table, TAIL, p - 1) - load(table, TAIL, p)
        store(where_less(cdf, 0.5, cdf - load(table, INCIDENCE, p - 1), fall), table, DENSITY, p)


@inlined
def _project(bands: Bands, groups: Array, source: Array, target: Array) -> None:
    for group in range(len(groups)):
        own, matrix = groups[group], groups[group, 2 * TOGETHER]
        a, b = source[own[0], own[1], LANES:], source[own[2], own[3], LANES:]
        c, d = source[own[4], own[5], LANES:], source[own[6], own[7], LANES:]
        for tile in range(bands.spans.shape[1]):
            first, n = bands.spans[matrix, tile, 0], LANES + LANES * tile
            of_a = of_b = of_c = of_d = broadcast(0.0)
            for j in range(bands.spans[matrix, tile, 1]):
                column, at = load(bands.weights, matrix, tile, j, 0), np.uintp(first + j)
                of_a, of_b = of_a + a[at] * column, of_b + b[at] * column
                of_c, of_d = of_c + c[at] * column, of_d + d[at] * column
            store(of_a, target, own[0], own[1], n)
            store(of_b, target, own[2], own[3], n)
            store(of_c, target, own[4], own[5], n)
            store(of_d, target, own[6], own[7], n)


@inlined
def _clear(rows: Array) -> None:
    for lattice in range(len(rows)):
        for row in range(rows.shape[1]):
            for n in range(0, rows.shape[2], LANES):
                store(broadcast(0.0), rows, lattice, row, n)


@inlined
def _is_unstable(rows: Array) -> bool:
    """Whether a lattice that is far too coarse for a narrow loop has blown up."""
    squares = broadcast(0.0)
    for lattice in range(len(rows)):
        for row in range(rows.shape[1]):
            for n in range(0, rows.shape[2], LANES):
                squares = squares + load(rows, lattice, row, n) * load(rows, lattice, row, n)
    return lane_sum(squares) > 1e12


@inlined
def _read_later(numbers: Array, pieces: Pieces, later: Later, tables: Array, read: Array) -> None:
    n_first, points, rows = len(pieces.law) - len(later.links), later.points, later.rows
    for lattice in range(len(rows)):
        for own, law in enumerate(later.laws):
            if pieces.is_weibull[law]:
                offset = later.log_widths[lattice] - numbers[pieces.scale_at[law]]
                k = math.exp(numbers[pieces.scale_at[law] + len(pieces.scale_at)])
                _tabulate(tables[lattice, own], later.tiles.log_points, offset, k)
            _take_increments(tables[lattice, own])
        for i in range(len(later.links)):
            row, weight = points[lattice, later.links[i, 0]], pieces.sums[3, n_first + i]
            curve = tables[lattice, later.links[i, 1], pieces.curve[n_first + i]]
            is_added = i > 0 and later.links[i, 0] == later.links[i - 1, 0]
            for p in range(LANES, len(row) - LANES, LANES):
                before = load(row, p) if is_added else broadcast(0.0)
                store(before + weight * load(curve, p), row, p)
    _clear(rows)
    _project(later.tiles.to_nodes, later.groups, points, rows)
    sum_directly(rows, rows, later.steps, FORWARDS)
    spoilt = math.nan if later.has_loop and _is_unstable(rows) else 0.0
    for i in range(len(later.places)):
        nodes = load(rows, later.places[i, 0], later.places[i, 1], later.places[i, 2])
        read[_LATER, i] = lane_sum(nodes * load(later.stencils, i, 0)) + spoilt


@inlined
def _pull_later(pieces: Pieces, later: Later, tables: Array, read: Array) -> None:
    n_first, points, gradient = len(pieces.law) - len(later.links), later.points, later.gradient
    _clear(gradient)
    for i in range(len(later.places)):
        lattice, row, node = later.places[i, 0], later.places[i, 1], later.places[i, 2]
        outer = read[_OUTER, i] * np.sign(read[_LATER, i]) * load(later.stencils, i, 0)
        store(load(gradient, lattice, row, node) + outer, gradient, lattice, row, node)
    sum_directly(gradient, later.rows, later.backwards, BACKWARDS)
    _project(later.tiles.to_points, later.groups, gradient, points)
    for i in range(len(later.links)):
        curve = pieces.curve[n_first + i]
        total = by_u = by_k = broadcast(0.0)
        for lattice in range(len(points)):
            own, table = points[lattice, later.links[i, 0]], tables[lattice, later.links[i, 1]]
            for p in range(LANES, len(own) - LANES, LANES):
                outer = load(own, p)
                total = total + outer * load(table, curve, p)
                if curve == DENSITY:
                    outer = outer - load(own, p + 1)
                by_u = by_u + outer * load(table, _BY_U, p)
                by_k = by_k + outer * load(table, _BY_K, p)
        sign = -1.0 if curve == TAIL else 1.0
        pieces.sums[0, n_first + i] = lane_sum(total)
        pieces.sums[1, n_first + i] = sign * lane_sum(by_u)
        pieces.sums[2, n_first + i] = sign * lane_sum(by_k)


@inlined
def _weibull_logs(
    curve: int, log_times: Lanes, log_scale: float, k: float, log_k: float
) -> tuple[Lanes, Lanes, Lanes]:
    z = k * (log_times - log_scale)
    z = where_less(z, 200.0, z, 200.0)
    hazard = _cumulative_hazard(z)
    if curve == TAIL:
        return 0.0 - hazard, (0.0 - k) * hazard, 0.0 - z * hazard
    if curve == DENSITY:
        return log_k + z - hazard - log_times, k * (1.0 - hazard), 1.0 + z * (1.0 - hazard)
    sf, cdf = _weibull_tails(hazard)
    by_z = where_less(z, -30.0, 1.0, hazard * sf / cdf)
    return where_less(z, -30.0, z, log(cdf)), k * by_z, z * by_z


@inlined
def _read_first(
    numbers: Array, pieces: Pieces, first: First, logs: Array, read: Array, is_alone: bool
) -> None:
    """Add the first sojourn to the later ones. If it ``is_alone``, it may be far below 1e-300."""
    for i in range(0, read.shape[1], LANES):
        # Far out in a tail the lattice is noise of either sign; its size is the better guess.
        value = load(read, _LATER, i)
        store(where_less(value, 0.0, 0.0 - value, value) + 1e-300, read, _TOTAL, i)
        store(broadcast(-math.inf if is_alone else 0.0), read, _SHIFT, i)
    for piece in range(len(first.spans)):
        start, entry, law = first.spans[piece, 0], first.spans[piece, 1], pieces.law[piece]
        log_scale = numbers[pieces.scale_at[law]]
        log_k = numbers[pieces.scale_at[law] + len(pieces.scale_at)]
        k, log_weight = math.exp(log_k), np.log(pieces.sums[3, piece]) if is_alone else 0.0
        for i in range(0, first.spans[piece, 2], LANES):
            if pieces.is_weibull[law]:
                log_times = load(first.log_times, start + i)
                value, by_u, by_k = _weibull_logs(
                    pieces.curve[piece], log_times, log_scale, k, log_k
                )
                store(value, logs, 0, entry + i)
                store(by_u, logs, 1, entry + i)
                store(by_k, logs, 2, entry + i)
            if is_alone:
                own, peak = load(logs, 0, entry + i) + log_weight, load(read, _SHIFT, start + i)
                store(where_less(own, peak, peak, own), read, _SHIFT, start + i)
    for piece in range(len(first.spans)):
        start, entry, weight = first.spans[piece, 0], first.spans[piece, 1], pieces.sums[3, piece]
        for i in range(0, first.spans[piece, 2], LANES):
            own = load(logs, 0, entry + i) - load(read, _SHIFT, start + i)
            value = where_less(own, -690.0, 0.0, normal_exp(clip(own, -690.0, 600.0)))
            store(value, logs, 0, entry + i)
            store(load(read, _TOTAL, start + i) + weight * value, read, _TOTAL, start + i)
    for i in range(0, read.shape[1], LANES):
        store(log(load(read, _TOTAL, i)) + load(read, _SHIFT, i), read, _LOG, i)


@inlined
def _pull_first(pieces: Pieces, first: First, logs: Array, read: Array) -> None:
    for i in range(0, read.shape[1], LANES):
        store(load(read, _OUTER, i) / load(read, _TOTAL, i), read, _OUTER, i)
    for piece in range(len(first.spans)):
        start, entry = first.spans[piece, 0], first.spans[piece, 1]
        total = by_u = by_k = broadcast(0.0)
        for i in range(0, first.spans[piece, 2], LANES):
            outer = load(read, _OUTER, start + i) * load(logs, 0, entry + i)
            total, by_u = total + outer, by_u + outer * load(logs, 1, entry + i)
            by_k = by_k + outer * load(logs, 2, entry + i)
        pieces.sums[0, piece] = lane_sum(total)
        pieces.sums[1, piece], pieces.sums[2, piece] = lane_sum(by_u), lane_sum(by_k)


@inlined
def _take_intervals(intervals: Array, read: Array, work: Array) -> None:
    """Turn the incidence at an interval's end into its probability, and share out its gradient.

    That is a difference of incidences or of tails, whichever cancels less. An interval's readings
    are the incidence at its end and at its start, and the tail at its start and at its end.
    """
    for i in range(len(intervals)):
        is_early = read[_LOG, intervals[i, 0]] < read[_LOG, intervals[i, 2]]
        larger = 0 if is_early else 2
        work[0, i] = read[_LOG, intervals[i, larger + 1]] - read[_LOG, intervals[i, larger]]
        work[2, i] = larger
    for i in range(0, len(intervals), LANES):
        gap = 1.0 - exp(load(work, 0, i))
        store(where_less(1e-17, gap, gap, 1e-17), work, 0, i)
        store(log(load(work, 0, i)), work, 1, i)
    for i in range(len(intervals)):
        own, larger = intervals[i], int(work[2, i])
        slope, read[_OUTER, own[0]] = read[_OUTER, own[0]] / work[0, i], 0
        read[_OUTER, own[larger]], read[_OUTER, own[larger + 1]] = slope, slope * (work[0, i] - 1)
        read[_LOG, own[0]] = read[_LOG, own[larger]] + work[1, i]


@jit
def evaluate(
    numbers: Array, pieces: Pieces, first: First, later: Later, intervals: Array, wanted: Array,
    outer: Array, read: Array, work: Array, logs: Array, gradients: Array,
) -> None:  # fmt: skip
    """Write each model's logs[model, i] at the readings ``wanted``. If ``gradients`` has rows, add
    to them the gradient of the sum of ``outer`` times those logarithms."""
    for model in range(len(numbers)):
        own, factors, sums = numbers[model], pieces.factors, pieces.sums
        closed = first.logs[min(model, len(first.logs) - 1)]
        tables = later.tables[min(model, len(later.tables) - 1)]
        for piece in range(len(factors)):
            a, b, c = factors[piece, 0], factors[piece, 1], factors[piece, 2]
            sums[3, piece] = own[a] * own[b] * own[c]
        _read_later(own, pieces, later, tables, read)
        _read_first(own, pieces, first, closed, read, len(later.links) == 0)
        for i in range(0, read.shape[1], LANES):
            store(load(outer, i), read, _OUTER, i)
        _take_intervals(intervals, read, work)
        for i in range(len(wanted)):
            logs[model, i] = read[_LOG, np.uintp(wanted[i])]
        if len(gradients) == 0:
            continue
        _pull_first(pieces, first, closed, read)
        _pull_later(pieces, later, tables, read)
        for piece in range(len(factors)):
            a, b, c = factors[piece, 0], factors[piece, 1], factors[piece, 2]
            gradient, scale = gradients[model], pieces.scale_at[pieces.law[piece]]
            gradient[a] += sums[0, piece] * own[b] * own[c]
            gradient[b] += sums[0, piece] * own[a] * own[c]
            gradient[c] += sums[0, piece] * own[a] * own[b]
            gradient[scale] -= sums[3, piece] * sums[1, piece]
            gradient[scale + len(pieces.scale_at)] += sums[3, piece] * sums[2, piece]
