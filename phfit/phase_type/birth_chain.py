"""The state probabilities a(t) of a pure birth chain, and the backward pass to its rates.

The chain leaves state i for i + 1 at the rate r[i], so its generator Q is bidiagonal, and a(t) is
the first row of exp(Qt). Take a step h <= STEP / max(r), and write t = (n + x) h with n whole and
0 <= x < 1. With the binary digits n = sum of b[l] 2**l,

    a(t) = (first row of exp(Q h x)) times the product over l of exp(Q h 2**l) ** b[l].

*The series.* N = Q h + STEP I is non-negative, with move[i] = r[i] h above its diagonal and
stay[i] = STEP - move[i] on it. So exp(Q h x)[s, s + d] = exp(-STEP x) sum_k c[s, d, k] x**(d + k),
where c[s, d, k] = (N**(d + k))[s, s + d] / (d + k)!, and

    c[s, 0, 0] = 1,
    c[s, d, k] = (c[s, d - 1, k] move[s + d - 1] + c[s, d, k - 1] stay[s + d]) / (d + k).

*The squares.* E[0] = exp(Q h) is that series at x = 1, and E[l + 1] = E[l] E[l].

*The scale.* So that nothing underflows, E[l] is held multiplied by exp(min(r) h 2**l), and a(t) by
exp(shift), where shift = min(r) t + (STEP - min(r) h) x.

*The backward pass.* A name that starts with d_ is the gradient of the caller's function in that
quantity. A row v = u E gives d_u = d_v E' and d_E += u' d_v. A square gives
d_E[l] += d_E[l + 1] E[l]' + E[l]' d_E[l + 1]. The recurrence for c is then run in reverse. The
step and the scale are constants in all this, since a(t) does not depend on them.

All terms are non-negative, so ties need no care, and stiffness costs only its logarithm. Times need
no sorting, and are taken ``LANES`` at once.
"""

from typing import NamedTuple, cast

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import inlined, jit
from phfit.numerics.lanes import (
    LANES,
    Lanes,
    aligned_zeros,
    broadcast,
    floor,
    lane_sum,
    load,
    padded,
    store,
    where_less,
)

STEP = 2.0
TERMS = 22  # STEP**TERMS / TERMS! is at rounding level; the number must be even
_CAP = 1e100  # the resting state, once scaled, would overflow; it is read only while far below this
_MOST_LEVELS = 1000
# The first end of an interval. A Python integer would have each callee compiled again for it.
UPPER = cast(int, np.intp(0))
_REMAINDER, _DIGITS = 0, 1  # rows of the tape


class Chain(NamedTuple):
    """Working memory for S states and up to L levels. W is S, padded to whole vectors.

    States are taken two at a time, so R is S made even. The last axis of a gradient holds each
    lane's own sum. ``states`` and ``tape`` hold two passes, for the two ends of intervals.
    """

    vectors: Array  # [3, W + S + TERMS]: the rows named below
    # c[s, d, k] lies at [s // LANES, d + 1, k, s % LANES], behind zeros for d = -1.
    series: Array  # [W / LANES, S + 1, TERMS, LANES]
    d_series: Array  # [S, TERMS, LANES]: in c[0]
    squares: Array  # [L, R, W]: E
    d_squares: Array  # [L, R, S, LANES]: in the upper triangle of E
    states: Array  # [2, L + 1, R, LANES]: the row before each level, and after the last
    tape: Array  # [2, 1 + L, LANES]: x, and the digits b
    spare: Array  # [3, max(S, TERMS), W]


MOVE, _RECIPROCALS, _FIRST_LANE = range(3)  # rows of ``vectors``


def new_chain(size: int, levels: int) -> Chain:
    """Working memory. One state more than there are rates is that in which the chain rests."""
    width, rows = padded(size), size + size % 2
    vectors = np.zeros((3, width + size + TERMS))
    vectors[_RECIPROCALS, 1:] = 1 / np.arange(1, vectors.shape[1])
    vectors[_FIRST_LANE, 0] = 1
    series = aligned_zeros(width // LANES, size + 1, TERMS, LANES)
    return Chain(
        vectors,
        series,
        aligned_zeros(size, TERMS, LANES),
        aligned_zeros(levels, rows, width),
        aligned_zeros(levels, rows, size, LANES),
        aligned_zeros(2, levels + 1, rows, LANES),
        aligned_zeros(2, _DIGITS + levels, LANES),
        aligned_zeros(3, max(size, TERMS), width),
    )


@inlined
def levels_for(steps: float) -> int:
    """The number of binary digits of a number of steps."""
    levels, reach = 0, 1.0
    while reach <= steps and levels < _MOST_LEVELS:
        levels, reach = levels + 1, 2 * reach
    return levels


@inlined
def _expand(chain: Chain, damping: float) -> None:
    """The series c from ``move``, with a lane for each s, and E[0] = damping x its sum over k."""
    vectors, series, first_square, spare = chain.vectors, chain.series, chain.squares, chain.spare
    size = len(chain.d_series)
    for block in range(len(series)):
        first = block * LANES
        for d in range(size - first):
            stay = STEP - load(vectors, MOVE, first + d)
            inflow = load(vectors, MOVE, max(first + d - 1, 0))  # for d = 0 it meets zeros
            term = total = broadcast(0.0)
            for k in range(TERMS):
                share = vectors[_RECIPROCALS, d + k]
                arriving = load(series, block, d, k, 0) * (inflow * share)
                term = term * (stay * share) + (arriving if d + k else broadcast(1.0))
                store(term, series, block, d + 1, k, 0)
                total = total + term
            store(total * damping, spare, 0, 0, 0)
            for s in range(first, min(first + LANES, size - d)):
                first_square[0, s, s + d] = spare[0, 0, s - first]


@inlined
def prepare(chain: Chain, slowest: float, levels: int) -> None:
    """Fill ``series`` and ``squares`` from ``move``, and clear their gradients.

    ``slowest`` is min(r) h, and ``levels`` must be within the chain's room.
    """
    squares, size, reach = chain.squares, len(chain.d_series), 1.0
    _expand(chain, np.exp(slowest - STEP))
    for level in range(1, levels):
        reach *= 2
        for s in range(size):
            for first in range(s - s % LANES, size, LANES):
                total = broadcast(0.0)
                for k in range(s, min(first + LANES, size)):
                    total = total + squares[level - 1, s, k] * load(squares, level - 1, k, first)
                store(where_less(total, _CAP, total, _CAP), squares, level, s, first)
            if level % 4 == 0:  # each squaring doubles the diagonal's error, so it is renewed
                squares[level, s, s] = min(np.exp((slowest - chain.vectors[MOVE, s]) * reach), _CAP)
    for level in range(max(levels, 1)):
        for s in range(size):
            for i in range(s, size):
                store(broadcast(0.0), chain.d_squares, level, s, i, 0)
    for i in range(size):
        for k in range(TERMS):
            store(broadcast(0.0), chain.d_series, i, k, 0)


@inlined
def forward(chain: Chain, end: int, steps: Lanes, levels: int) -> Lanes:
    """Leave a(t) exp(shift) in ``states[end, levels]`` for t = steps x h, and return x."""
    series, squares, states, tape = chain.series, chain.squares, chain.states, chain.tape
    size, whole = len(chain.d_series), floor(steps)
    x, power = steps - whole, broadcast(1.0)
    store(x, tape, end, _REMAINDER, 0)
    for i in range(size):
        even = odd = broadcast(0.0)
        for k in range(TERMS - 2, -1, -2):
            even = even * (x * x) + series[0, i + 1, k, 0]
            odd = odd * (x * x) + series[0, i + 1, k + 1, 0]
        store((even + odd * x) * power, states, end, 0, i, 0)
        power = power * x
    for level in range(levels):
        half = floor(0.5 * whole)
        digit, whole = whole - 2.0 * half, half
        store(digit, tape, end, _DIGITS + level, 0)
        for i in range(0, size, 2):
            one = other = broadcast(0.0)
            for s in range(i + 2):
                before = load(states, end, level, s, 0)
                one = one + before * squares[level, s, i]
                other = other + before * squares[level, s, i + 1]
            one = where_less(digit, 0.5, load(states, end, level, i, 0), one)
            other = where_less(digit, 0.5, load(states, end, level, i + 1, 0), other)
            store(where_less(one, _CAP, one, _CAP), states, end, level + 1, i, 0)
            store(where_less(other, _CAP, other, _CAP), states, end, level + 1, i + 1, 0)
    return x


@inlined
def backward(chain: Chain, end: int, levels: int) -> None:
    """Add to ``d_squares`` and ``d_series``, given the gradient in ``states[end, levels]``.

    The caller has put that gradient in the place of those states.
    """
    squares, d_squares, d_series = chain.squares, chain.d_squares, chain.d_series
    states, size = chain.states, len(chain.d_series)
    for level in range(levels - 1, -1, -1):
        digit = load(chain.tape, end, _DIGITS + level, 0)
        for s in range(0, size, 2):
            before = digit * load(states, end, level, s, 0)
            beside = digit * load(states, end, level, s + 1, 0)
            one = other = broadcast(0.0)
            for i in range(s, size):
                outer = load(states, end, levels, i, 0)
                one = one + outer * squares[level, s, i]
                other = other + outer * squares[level, s + 1, i]
                total = load(d_squares, level, s, i, 0) + before * outer
                store(total, d_squares, level, s, i, 0)
                total = load(d_squares, level, s + 1, i, 0) + beside * outer
                store(total, d_squares, level, s + 1, i, 0)
            one = where_less(digit, 0.5, load(states, end, levels, s, 0), one)
            other = where_less(digit, 0.5, load(states, end, levels, s + 1, 0), other)
            store(one, states, end, levels, s, 0)
            store(other, states, end, levels, s + 1, 0)
    x, power = load(chain.tape, end, _REMAINDER, 0), broadcast(1.0)
    for i in range(size):
        even = load(states, end, levels, i, 0) * power
        odd, power = even * x, power * x
        for k in range(0, TERMS, 2):
            store(load(d_series, i, k, 0) + even, d_series, i, k, 0)
            store(load(d_series, i, k + 1, 0) + odd, d_series, i, k + 1, 0)
            even, odd = even * (x * x), odd * (x * x)


@inlined
def _through_squares(chain: Chain, levels: int) -> None:
    """Leave the whole gradient in E[0] in the upper triangle of ``spare[0]``."""
    squares, spare, size = chain.squares, chain.spare, len(chain.d_series)
    for s in range(size):
        for first in range(0, size, LANES):
            store(broadcast(0.0), spare, 2, s, first)  # E' will be lower triangular
    for level in range(max(levels, 1) - 1, -1, -1):
        own, above = level % 2, 1 - level % 2
        for i in range(size):
            for s in range(i + 1):
                spare[own, s, i] = lane_sum(load(chain.d_squares, level, s, i, 0))
                spare[2, i, s] = squares[level, s, i]
        for s in range(size if level < levels - 1 else 0):
            # Entries below the diagonal come out as nonsense, and reach no entry above it.
            for first in range(s - s % LANES, size, LANES):
                left, right = load(spare, own, s, first), broadcast(0.0)
                for k in range(max(s, first), size):
                    left = left + spare[above, s, k] * load(spare, 2, k, first)
                for k in range(s + 1):
                    right = right + squares[level, k, s] * load(spare, above, k, first)
                store(left + right, spare, own, s, first)


@inlined
def add_rate_gradient(chain: Chain, slowest: float, levels: int, gradient: Array) -> None:
    """Add the gradient that ``backward`` gathered to ``gradient``, which is in the log rates."""
    _through_squares(chain, levels)
    vectors, series, spare = chain.vectors, chain.series, chain.spare
    size, damping = len(chain.d_series), np.exp(slowest - STEP)
    for block in range(len(series)):
        first = block * LANES
        for k in range(TERMS):
            store(broadcast(0.0), spare, 1, k, 0)  # what c[s, d + 1, k] hands down to c[s, d, k]
        for d in range(size - first - 1, -1, -1):
            count = min(LANES, size - d - first)
            for lane in range(LANES):
                s = first + lane
                spare[2, 0, lane] = spare[0, s, s + d] * damping if lane < count else 0.0
            outer, stay = load(spare, 2, 0, 0), STEP - load(vectors, MOVE, first + d)
            inflow = load(vectors, MOVE, max(first + d - 1, 0))
            carried = d_inflow = d_stay = broadcast(0.0)
            for k in range(TERMS - 1, -1, -1):
                own, share = outer + load(spare, 1, k, 0), vectors[_RECIPROCALS, d + k]
                if block == 0:
                    from_times = lane_sum(load(chain.d_series, d, k, 0))
                    own = own + from_times * load(vectors, _FIRST_LANE, 0)
                d_stay = d_stay + carried * load(series, block, d + 1, k, 0)
                carried = own * share + carried * (stay * share)
                d_inflow = d_inflow + carried * load(series, block, d, k, 0)
                store(carried * inflow, spare, 1, k, 0)
            store(d_inflow * inflow, spare, 2, 0, 0)
            store(d_stay * load(vectors, MOVE, first + d), spare, 2, 1, 0)
            for lane in range(count):
                i = first + lane + d
                if d > 0:
                    gradient[i - 1] += spare[2, 0, lane]
                if i < len(gradient):
                    gradient[i] -= spare[2, 1, lane]


@jit
def _walk(
    chain: Chain, slowest: float, levels: int, steps: Array, states: Array, gradient: Array
) -> None:
    """Fill ``states`` [S, times]; or, given a ``gradient`` to add to, take them as its source."""
    prepare(chain, slowest, levels)
    for first in range(0, len(steps), LANES):
        forward(chain, UPPER, load(steps, first), levels)
        for i in range(len(states)):
            if len(gradient):
                store(load(states, i, first), chain.states, 0, levels, i, 0)
            else:
                store(load(chain.states, 0, levels, i, 0), states, i, first)
        if len(gradient):
            backward(chain, UPPER, levels)
    if len(gradient):
        add_rate_gradient(chain, slowest, levels, gradient)


class BirthChain:
    """The chain at given rates and times, with the state in which it comes to rest.

    ``states`` [state, time] is a(t) exp(``shift``).
    """

    def __init__(self, rates: Array, times: Array) -> None:
        step, self._count = STEP / rates.max(), len(times)
        steps = np.zeros(padded(len(times)))
        steps[: len(times)] = times / step
        levels, slowest = max(int(np.frexp(steps.max())[1]), 1), rates.min() * step
        chain = new_chain(len(rates) + 1, levels)
        chain.vectors[MOVE, : len(rates)] = rates * step
        self._arguments = chain, slowest, levels, steps
        self._padded = np.zeros((len(rates) + 1, len(steps)))
        _walk(*self._arguments, self._padded, np.empty(0))
        self.states = self._padded[:, : len(times)]
        self.shift = (slowest * steps + (STEP - slowest) * (steps - np.floor(steps)))[: len(times)]

    def rate_gradient(self, d_states: Array) -> Array:
        """The gradient in the log rates, given that in ``states``."""
        outer, gradient = np.zeros(self._padded.shape), np.zeros(len(d_states) - 1)
        outer[:, : self._count] = d_states
        _walk(*self._arguments, outer, gradient)
        return gradient
