"""The state probabilities a(t) of a pure birth chain, and the backward pass to its rates.

a(t) is a polynomial in a short remainder, times one precomputed square for each binary digit of the
rest of t. All terms are non-negative, so ties need no care; stiffness costs only its logarithm;
times need no sorting; and the inner loops run across times, where they vectorise. a(t) is carried
multiplied by exp(slowest rate * t), so that it does not underflow.
"""

import math

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import jit

_STEP = 2.0  # the remainder is below _STEP / (fastest rate)
_TERMS = 22  # _STEP**_TERMS / _TERMS! is at rounding level
_CAP = 1e100  # the resting state, once scaled, would overflow; it is read only while far below this
_MOST_LEVELS = 1000
_VALUE, _GRADIENT = 0, 1
_REMAINDER, _DAMPING, _FACTOR, _SPARE, _DIGITS = range(5)  # rows of the tape


@jit
def _prepare(
    log_rates: Array, longest: float, move: Array, series: Array, squares: Array
) -> tuple[int, float, float, float]:
    size, m = len(move), len(log_rates)
    fastest, slowest = 0.0, math.inf
    for i in range(m):
        move[i] = math.exp(log_rates[i])
        fastest = move[i] if move[i] > fastest else fastest
        slowest = move[i] if move[i] < slowest else slowest
    step = _STEP / fastest
    levels, reach = 0, 1.0
    while reach <= longest / step and levels < _MOST_LEVELS:
        levels, reach = levels + 1, 2 * reach
    decay = (fastest - slowest) * step
    if levels >= squares.shape[1]:
        return levels, step, slowest, decay
    for i in range(m):
        move[i] *= step
    # The series is shifted by one in its last two indices, so the recurrence has no edge cases.
    for s in range(size):
        for i in range(s, size):
            total, term, inflow, stay = 0.0, 0.0, move[i - 1], _STEP - move[i]
            for k in range(_TERMS):
                share = 1.0 / (i - s + k)
                term = series[_VALUE, s, i, k + 1] * inflow * share + term * (stay * share)
                term = 1.0 if i - s + k == 0 else term
                series[_VALUE, s, i + 1, k + 1] = term
                series[_GRADIENT, s, i + 1, k + 1] = 0.0
                total += term
            squares[_VALUE, 0, s, i] = total * math.exp(-decay)
            squares[_GRADIENT, 0, s, i] = 0.0
    reach = 1.0
    for level in range(1, levels):
        reach *= 2
        for s in range(size):
            for i in range(s, size):
                total = 0.0
                for k in range(s, i + 1):
                    total += squares[_VALUE, level - 1, s, k] * squares[_VALUE, level - 1, k, i]
                if i == s:  # squaring the diagonal would double its error at every level
                    total = math.exp((slowest * step - move[s]) * reach)
                squares[_VALUE, level, s, i] = total if total < _CAP else _CAP
                squares[_GRADIENT, level, s, i] = 0.0
    return levels, step, slowest, decay


@jit
def _forward(
    times: Array, levels: int, step: float, decay: float, series: Array, squares: Array,
    states: Array, tape: Array,
) -> None:  # fmt: skip
    n, size = len(times), states.shape[1]
    remainder, whole, factor = tape[_REMAINDER], tape[_SPARE], tape[_FACTOR]
    for p in range(n):
        steps = times[p] / step
        whole[p] = np.floor(steps)
        remainder[p] = steps - whole[p]
        factor[p] = tape[_DAMPING, p] = math.exp(-decay * remainder[p])
    for i in range(size):
        row, terms = states[0, i], series[_VALUE, 0, i + 1]
        for p in range(n):
            x, total = remainder[p], 0.0
            for k in range(_TERMS):
                total = total * x + terms[_TERMS - k]
            row[p] = total * factor[p]
            factor[p] *= x
    for level in range(levels):
        digit = tape[_DIGITS + level]
        for p in range(n):
            half = np.floor(0.5 * whole[p])
            digit[p], whole[p] = whole[p] - 2 * half, half
        for i in range(size):
            row, own = states[level + 1, i], states[level, i]
            entry = squares[_VALUE, level, i, i]
            for p in range(n):
                kept = own[p] if own[p] < _CAP else _CAP
                row[p] = kept * (entry * digit[p] + (1 - digit[p]))
            for s in range(i):
                entry, before = squares[_VALUE, level, s, i], states[level, s]
                for p in range(n):
                    row[p] += entry * digit[p] * before[p]


@jit
def _backward(
    n: int, levels: int, series: Array, squares: Array, states: Array, tape: Array, adjoint: Array
) -> None:
    size, taken = len(adjoint), tape[_SPARE]
    for level in range(levels - 1, -1, -1):
        digit = tape[_DIGITS + level]
        for i in range(size):
            row = adjoint[i]
            for p in range(n):
                taken[p] = row[p] * digit[p]
                row[p] -= taken[p]
            for s in range(i + 1):
                entry, total = squares[_VALUE, level, s, i], 0.0
                before, earlier = states[level, s], adjoint[s]
                for p in range(n):
                    total += before[p] * taken[p]
                    earlier[p] += entry * taken[p]
                squares[_GRADIENT, level, s, i] += total
    remainder, factor = tape[_REMAINDER], tape[_DAMPING]
    for i in range(size):
        row = adjoint[i]
        for p in range(n):
            row[p] *= factor[p]
            factor[p] *= remainder[p]
        for k in range(1, _TERMS + 1, 2):
            low, high = 0.0, 0.0
            for p in range(n):
                raised = row[p] * remainder[p]
                low += row[p]
                high += raised
                row[p] = raised * remainder[p]
            series[_GRADIENT, 0, i + 1, k] += low
            series[_GRADIENT, 0, i + 1, k + 1] += high


@jit
def _to_rates(
    levels: int, decay: float, move: Array, series: Array, squares: Array, gradient: Array
) -> None:
    size = len(move)
    for level in range(levels - 1, 0, -1):
        lower, d_lower = squares[_VALUE, level - 1], squares[_GRADIENT, level - 1]
        for s in range(size):
            for i in range(s, size):
                outer = squares[_GRADIENT, level, s, i]
                for k in range(s, i + 1):
                    d_lower[s, k] += outer * lower[k, i]
                    d_lower[k, i] += outer * lower[s, k]
    damping = math.exp(-decay)
    for s in range(size):
        terms, d_terms = series[_VALUE, s], series[_GRADIENT, s]
        for i in range(size - 1, s - 1, -1):
            outer, inflow, stay = (
                squares[_GRADIENT, 0, s, i] * damping,
                move[i - 1],
                _STEP - move[i],
            )
            d_inflow, d_stay, carried = 0.0, 0.0, 0.0
            for k in range(_TERMS - 1, 0 if i == s else -1, -1):
                share = 1.0 / (i - s + k)
                carried = (d_terms[i + 1, k + 1] + outer) * share + carried * (stay * share)
                d_terms[i, k + 1] += carried * inflow
                d_inflow += carried * terms[i, k + 1]
                d_stay += carried * terms[i + 1, k]
            gradient[i - 1] += d_inflow * inflow
            gradient[i] -= d_stay * move[i]


class BirthChain:
    """Working memory for one order and up to ``width`` times at once.

    Call ``set_rates``; then, for each block of times, ``forward``, fill ``adjoint`` with the
    gradient in what it returned, and ``backward``; then ``add_rate_gradient``. A ``size`` of one
    more than the number of rates adds the state in which the chain comes to rest.
    """

    def __init__(self, size: int, width: int) -> None:
        self.adjoint = np.zeros((size, width))
        self._move = np.zeros(size)
        self._series = np.zeros((2, size, size + 1, _TERMS + 1))
        self._allocate(16)

    def _allocate(self, levels: int) -> None:
        size, width = self.adjoint.shape
        self._squares = np.zeros((2, levels + 1, size, size))
        self._states = np.zeros((levels + 1, size, width))
        self._tape = np.zeros((_DIGITS + levels, width))

    def set_rates(self, log_rates: Array, longest: float) -> None:
        """Prepare for times up to ``longest``."""
        found = _prepare(log_rates, longest, self._move, self._series, self._squares)
        self._levels, self._step, self.slowest, self._decay = found
        if self._levels >= len(self._states):
            self._allocate(self._levels + 8)
            self.set_rates(log_rates, longest)

    def forward(self, times: Array) -> Array:
        """a(t) exp(slowest * t), a row for each state; columns past the times are stale."""
        arrays = (self._series, self._squares, self._states, self._tape)
        _forward(times, self._levels, self._step, self._decay, *arrays)
        return self._states[self._levels]

    def backward(self, count: int) -> None:
        """Gather the gradient of the last ``count`` times."""
        arrays = (self._series, self._squares, self._states, self._tape)
        _backward(count, self._levels, *arrays, self.adjoint)

    def add_rate_gradient(self, gradient: Array) -> None:
        """Add the gathered gradient in the log rates to the first entries of ``gradient``."""
        _to_rates(self._levels, self._decay, self._move, self._series, self._squares, gradient)
