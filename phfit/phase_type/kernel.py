"""The compiled forward-backward pass over a Coxian, which serves likelihood, score and E-step.

Write a(t) for the state probabilities of the birth chain through the rates, and p[i, j] for the
chance of leaving after phase i by cause j. Each curve is a(t) times a column of a small table:

    subdensity        rate[i] * p[i, j]
    P(T > t, C = j)   the sum of p[k, j] over k >= i
    P(T <= t, C = j)  the sum of p[k, j] over k < i

The parameter vector ``theta`` is the log rates, in any order, then roots q with
p = q**2 / sum(q**2). A zero probability or a tie of rates is then an ordinary stationary point.
"""

from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import inlined, jit
from phfit.numerics.kinds import CENSORED, DENSITY, ENTRY, EXACT, INCIDENCE, INTERVAL, TAIL
from phfit.numerics.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    broadcast,
    exp,
    lane_sum,
    load,
    log,
    padded,
    short_loops,
    store,
    where_less,
)
from phfit.phase_type.birth_chain import (
    MOVE,
    STEP,
    TERMS,
    UPPER,
    Chain,
    add_rate_gradient,
    backward,
    forward,
    levels_for,
    prepare,
)
from phfit.phase_type.windows import fill_weights, integrate, integrate_backward, new_tape

# Further tables: that for intervals of one width; and the censored rows' share of the tail's
# gradient, which the E-step needs by itself.
_WINDOW, _AT_CENSORING = 3, 4
_RISING = UPPER + INCIDENCE  # the incidence, as a NumPy integer too
_LEAST = 1e-300
LONG_AFTER = 200.0  # a shift beyond which the resting state may be capped


class Rows(NamedTuple):
    """The terms of a log-likelihood. ``width`` is that of every interval, or else 0."""

    time: Array
    lower: Array
    weight: Array
    groups: Array  # [group, 4]: kind, cause, first term, and one past the last
    logs: Array  # receives each term's logarithm
    longest: float
    width: float


class Tables(NamedTuple):
    """Working memory for m phases and K causes. Column K stands for any cause."""

    values: Array  # [5, m + 1, K + 1 padded]: by curve, state and cause
    slopes: Array  # the same: the gradient in them
    sums: Array  # [3, m + 1, LANES]: a group's gradient in two columns, by lane; and spare lanes
    weights: Array  # [m + TERMS], for ``windows``
    tape: Array  # for ``windows``


def new_tables(m: int, n_causes: int, levels: int | None) -> Tables:
    """Working memory, with room for so many ``levels`` of windows, if there are any."""
    columns = padded(n_causes + 1)
    values, slopes = aligned_zeros(2, 5, m + 1, columns)
    tape = np.empty((0, 0, 0)) if levels is None else new_tape(m, columns, levels)
    return Tables(values, slopes, aligned_zeros(3, m + 1, LANES), np.empty(m + TERMS), tape)


@jit
def fill_tables(theta: Array, values: Array, slopes: Array) -> None:
    """The curves' tables, and zeros for their gradient."""
    m = values.shape[1] - 1
    causes, norm = len(theta) // m - 1, 0.0
    for i in range(m, len(theta)):
        norm += theta[i] * theta[i]
    for i in range(m):
        rate, either = np.exp(theta[i]), 0.0
        for j in range(causes + 1):
            root = theta[m + i * causes + j] if j < causes else 0.0
            probability = root * root / norm if j < causes else either
            either += probability
            values[DENSITY, i, j], values[TAIL, i, j] = rate * probability, probability
            values[INCIDENCE, i + 1, j] = values[INCIDENCE, i, j] + probability
    for first in range(0, causes + 1, LANES):
        for i in range(m - 1, -1, -1):
            later = load(values, TAIL, i + 1, first)
            store(load(values, TAIL, i, first) + later, values, TAIL, i, first)
        for curve in range(len(slopes)):
            for i in range(m + 1):
                store(broadcast(0.0), slopes, curve, i, first)


@jit
def to_theta(theta: Array, values: Array, slopes: Array, by_exit: Array, gradient: Array) -> None:
    """From the tables' gradient, fill ``by_exit`` with that in p, and complete that in theta."""
    short_loops()
    m = values.shape[1] - 1
    causes, norm, mean = len(theta) // m - 1, 0.0, 0.0
    for j in range(causes):
        total = 0.0
        for i in range(m - 1, -1, -1):
            total += slopes[INCIDENCE, i + 1, j] + slopes[INCIDENCE, i + 1, causes]
            by_exit[i * causes + j] = total
    for i in range(m):
        rate = np.exp(theta[i])
        for j in range(causes):
            total = slopes[DENSITY, i, j] + slopes[DENSITY, i, causes]
            gradient[i] += values[DENSITY, i, j] * total
            by_exit[i * causes + j] += rate * total
    for j in range(causes):
        total = 0.0
        for i in range(m):
            total += slopes[TAIL, i, j] + slopes[_AT_CENSORING, i, j]
            total += slopes[TAIL, i, causes] + slopes[_AT_CENSORING, i, causes]
            by_exit[i * causes + j] += total
    for i in range(m, len(theta)):
        norm += theta[i] * theta[i]
        mean += theta[i] * theta[i] * by_exit[i - m]
    for i in range(m, len(theta)):
        gradient[i] = 2 * theta[i] * (by_exit[i - m] - mean / norm) / norm


@inlined
def _next_lanes(column: Array, first: int, count: int, filler: float, sums: Array) -> Lanes:
    """``count`` entries from ``first`` on, and the filler in any lanes left."""
    if count == LANES:
        return load(column, first)
    for lane in range(LANES):
        sums[2, 0, lane] = column[first + lane] if lane < count else filler
    return load(sums, 2, 0, 0)


@inlined
def _read(chain: Chain, end: int, levels: int, values: Array, curve: int, cause: int) -> Lanes:
    """A curve at the times of one pass, scaled as the states are."""
    total = broadcast(0.0)
    for i in range(len(chain.d_series)):
        total = total + load(chain.states, end, levels, i, 0) * values[curve, i, cause]
    return total


@inlined
def _add_group(
    rows: Rows, group: int, chain: Chain, tables: Tables, step: float, slowest: float,
    with_gradient: bool,
) -> tuple[float, float]:  # fmt: skip
    """A group's log-likelihood; and for entries, how many units started for those seen."""
    kind, cause, stop = rows.groups[group, 0], rows.groups[group, 1], rows.groups[group, 3]
    states, values, sums, size = chain.states, tables.values, tables.sums, len(chain.d_series)
    is_window = kind == INTERVAL and rows.width > 0
    ends = 2 if kind == INTERVAL and not is_window else 1
    curve = DENSITY if kind == EXACT else _WINDOW if is_window else TAIL
    for i in range(size):
        store(broadcast(0.0), sums, 0, i, 0)
        store(broadcast(0.0), sums, 1, i, 0)
    total = started = broadcast(0.0)
    for first in range(rows.groups[group, 2], stop, LANES):
        count, latest = min(LANES, stop - first), 0.0
        for term in range(first, first + count):
            latest = rows.time[term] if rows.time[term] > latest else latest
        levels = levels_for(latest / step)
        shift = later_shift = broadcast(0.0)
        for end in range(ends):  # the upper end comes first
            times = rows.lower if is_window or end == 1 else rows.time
            steps = _next_lanes(times, first, count, times[first], sums) / step
            remainder = forward(chain, end, steps, levels)
            later_shift, shift = shift, slowest * steps + (STEP - slowest) * remainder
        value = _read(chain, ends - 1, levels, values, curve, cause)
        decay = by_incidence = broadcast(0.0)
        if ends == 2:  # a difference of tails or of incidences: whichever pair is smaller
            decay, tail = exp(shift - later_shift), value
            late = decay * _read(chain, UPPER, levels, values, _RISING, cause)
            early = _read(chain, UPPER + 1, levels, values, _RISING, cause)
            by_incidence = where_less(later_shift, LONG_AFTER, where_less(late, tail, 1, 0), 0)
            value = tail - decay * _read(chain, UPPER, levels, values, curve, cause)
            value = where_less(by_incidence, 0.5, value, late - early)
        weight = _next_lanes(rows.weight, first, count, 0.0, sums)
        logs = where_less(_LEAST, value, log(value) - shift, -np.inf)
        if kind == ENTRY:
            started, weight = started + weight * exp(0.0 - logs), 0.0 - weight
        total = total + weight * logs
        if count == LANES:
            store(logs, rows.logs, first)
        else:
            store(logs, sums, 2, 0, 0)
            for lane in range(count):
                rows.logs[first + lane] = sums[2, 0, lane]
        for end in range(ends if with_gradient else 0):
            slope = weight / value if end == ends - 1 else (0.0 - decay) * (weight / value)
            own, other = slope * (1.0 - by_incidence), (0.0 - slope) * by_incidence
            for i in range(size):
                state, outer = load(states, end, levels, i, 0), own * values[curve, i, cause]
                store(load(sums, 0, i, 0) + own * state, sums, 0, i, 0)
                if ends == 2:
                    store(load(sums, 1, i, 0) + other * state, sums, 1, i, 0)
                    outer = outer + other * values[INCIDENCE, i, cause]
                store(outer, states, end, levels, i, 0)
            backward(chain, end, levels)
    slot = _AT_CENSORING if kind == CENSORED else curve
    for i in range(size):
        tables.slopes[slot, i, cause] += lane_sum(load(sums, 0, i, 0))
        tables.slopes[INCIDENCE, i, cause] += lane_sum(load(sums, 1, i, 0))
    return lane_sum(total), lane_sum(started)


@jit
def evaluate(
    thetas: Array, wanted: Array, rows: Rows, chain: Chain, tables: Tables,
    settings: tuple[float, float, float, bool], values: Array, gradients: Array, counts: Array,
) -> int:  # fmt: skip
    """Fill in the ``wanted`` rows of the last three arguments, for ``thetas`` [point, parameter].

    ``settings`` are the terms' constant, the log rates beyond which a quadratic penalty begins, and
    whether gradients are needed. A row of ``counts`` is what the E-step needs: the gradient in p
    [m K], the censored rows' gradient in the tail [m], and the units that started for those seen
    to enter [1]. Returns 0, or the number of levels for which the memory must have room.
    """
    short_loops()
    (constant, low, high, with_gradient), m = settings, tables.values.shape[1] - 1
    causes, move = thetas.shape[1] // m - 1, chain.vectors[MOVE]
    windowed = causes + 1 if rows.width > 0 else 0
    for point in range(len(thetas)):
        if not wanted[point]:
            continue
        theta, gradient, value = thetas[point], gradients[point], constant
        fastest, slowest = 0.0, np.inf
        for i in range(m):
            move[i] = np.exp(theta[i])
            fastest = move[i] if move[i] > fastest else fastest
            slowest = move[i] if move[i] < slowest else slowest
            excess = max(theta[i] - high, 0.0) + min(theta[i] - low, 0.0)
            value, gradient[i] = value - excess * excess, -2 * excess
        step = np.divide(STEP, fastest)
        doublings = levels_for(rows.width / step)
        step = rows.width * 0.5**doublings if doublings else step
        levels, slowest = levels_for(rows.longest / step), slowest * step
        if max(levels, doublings) > len(chain.squares):
            return max(levels, doublings)
        for i in range(m):
            move[i] *= step
        prepare(chain, slowest, max(levels, doublings))
        fill_tables(theta, tables.values, tables.slopes)
        for first in range(0, windowed, LANES):
            fill_weights(STEP * min(rows.width / step, 1.0), step / STEP, tables.weights)
            integrate(
                chain, slowest, doublings, tables.weights, tables.values[DENSITY],
                tables.values[_WINDOW], tables.tape, first,
            )  # fmt: skip
        counts[point, -1] = 0.0
        for group in range(len(rows.groups)):
            own, started = _add_group(rows, group, chain, tables, step, slowest, with_gradient)
            value += own
            counts[point, -1] += started
        values[point] = value if value < np.inf else -np.inf
        if not with_gradient:
            continue
        for first in range(0, windowed, LANES):
            integrate_backward(
                chain, slowest, doublings, tables.weights, tables.slopes[DENSITY],
                tables.slopes[_WINDOW], tables.tape, first, gradient,
            )  # fmt: skip
        add_rate_gradient(chain, slowest, max(levels, doublings), gradient[:m])
        to_theta(theta, tables.values, tables.slopes, counts[point], gradient)
        for i in range(m):
            counts[point, m * causes + i] = tables.slopes[_AT_CENSORING, i, causes]
    return 0
