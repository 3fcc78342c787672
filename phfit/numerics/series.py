"""The one solver of Markov renewal equations, for sequences on a lattice, and its adjoint.

A network has a sequence on each link. What reaches a node is the sum, over all paths from the
start, of the convolution of the sequences along the path. It is found by removing the states one by
one: a path i -> k -> j adds to the link i -> j, after the link i -> k has gone round any loop at k.
So a solution is a list of steps, in each of which one row gains the convolution of two rows:

    (t, a, b)    x[t] += x[a] * x[b]
    (t, t, b)    x[t] becomes the y that solves y = x[t] + y * x[b]

No row changes once another has read it. The adjoint therefore takes the steps backwards, and turns
each into (a, t, b) and (b, t, a), where the first two rows are gradients and time runs in reverse.

Short sequences are summed directly, which keeps tiny tails accurate. Long ones go through the FFT,
in N log N time, and are accurate to about 1e-14 of their largest term.
"""

from collections import defaultdict
from collections.abc import Iterable
from functools import lru_cache
from typing import cast

import numpy as np
from scipy import fft

from phfit._types import Array
from phfit.numerics.jit import inlined, jit
from phfit.numerics.lanes import LANES, aligned_zeros, broadcast, load, store

START = -1
# NumPy integers, because Python ones would have the solver compiled again for each value.
FORWARDS, BACKWARDS = cast(list[int], np.array([1, -1]))
DIRECT_LIMIT = 2048
_PADDING, _ALIASING = 8, 1e-15
_BLOCK = 2 * LANES  # the nodes that are summed at once

Link = tuple[int, int]


def whole_blocks(size: int) -> int:
    """The least number of nodes, from ``size`` on, that the solver takes."""
    return -(-size // _BLOCK) * _BLOCK


def new_rows(batch: int, count: int, size: int) -> Array:
    """Zeros by lattice, row and node. Node n is at ``LANES + n``, between margins that stay 0."""
    return aligned_zeros(batch, count, whole_blocks(size) + 2 * LANES)


@inlined
def _close_loop(row: Array, factor: Array, first: int, direction: int) -> None:
    """Let each node of a block, from its ``first`` in time, feed those after it."""
    for i in range(_BLOCK):
        at = first + direction * i
        total = row[at]
        for lag in range(1, i + 1):
            total += factor[lag] * row[at - direction * lag]
        row[at] = total / (1 - factor[0])


@inlined
def sum_directly(rows: Array, factors: Array, steps: Array, direction: int) -> None:
    """Take a network's steps on each lattice, ``FORWARDS`` or ``BACKWARDS`` in time."""
    size = rows.shape[2] - 2 * LANES
    for lattice in range(len(rows)):
        for step in range(len(steps)):
            target, source = rows[lattice, steps[step, 0]], rows[lattice, steps[step, 1]]
            factor = factors[lattice, steps[step, 2], LANES:]
            following, is_loop = factor[1:], steps[step, 0] == steps[step, 1]
            for done in range(0, size, _BLOCK):
                early = LANES + done if direction > 0 else size - done
                late, zero = early + direction * LANES, broadcast(0.0)
                early_sum, late_sum = load(target, early), load(target, late)
                early_odd = late_odd = zero
                if is_loop:  # it must not yet read this block
                    store(zero, target, early)
                    store(zero, target, late)
                for pair in range(LANES // 2):
                    at, lag = late - 2 * direction * pair, np.uintp(2 * pair)
                    late_sum = late_sum + factor[lag] * load(source, at)
                    late_odd = late_odd + following[lag] * load(source, at - direction)
                for pair in range((done + LANES) // 2):  # both halves of a block share these loads
                    at, lag = early - 2 * direction * pair, np.uintp(2 * pair)
                    even, odd = load(source, at), load(source, at - direction)
                    early_sum = early_sum + factor[lag] * even
                    late_sum = late_sum + factor[LANES:][lag] * even
                    early_odd = early_odd + following[lag] * odd
                    late_odd = late_odd + following[LANES:][lag] * odd
                store(early_sum + early_odd, target, early)
                store(late_sum + late_odd, target, late)
                if is_loop:
                    _close_loop(target, factor, early + (direction < 0) * (LANES - 1), direction)


@jit
def _sum_directly(rows: Array, factors: Array, steps: Array, direction: int) -> None:
    sum_directly(rows, factors, steps, direction)


def _sum_by_fft(rows: Array, factors: Array, steps: Array, direction: int) -> None:
    rows, factors = rows[..., LANES:-LANES][..., ::direction], factors[..., LANES:-LANES]
    n = rows.shape[2]
    for t, a, b in steps.tolist():
        size = fft.next_fast_len((_PADDING if t == a else 2) * n, real=True)
        if t == a:  # the solution does not end, so it is damped until little wraps around
            damping = _ALIASING ** (np.arange(n) / size)
            inflow, loop = (fft.rfft(x * damping, size) for x in (rows[:, t], factors[:, b]))
            rows[:, t] = fft.irfft(inflow / (1 - loop), size)[:, :n] / damping
        else:
            product = fft.rfft(rows[:, a], size) * fft.rfft(factors[:, b], size)
            rows[:, t] += fft.irfft(product, size)[:, :n]


def _take_steps(rows: Array, factors: Array, steps: Array, direction: int) -> None:
    is_short = rows.shape[2] <= DIRECT_LIMIT + 2 * LANES
    (_sum_directly if is_short else _sum_by_fft)(rows, factors, steps, direction)


class Network:
    """Links from ``START`` through the states 0 to ``n_states - 1``, and on to any later nodes.

    ``row`` says which row holds each link's sequence, and includes links that solving adds.
    """

    def __init__(self, links: Iterable[Link], n_states: int) -> None:
        self.row = {link: i for i, link in enumerate(dict.fromkeys(links))}
        sources: dict[int, list[int]] = defaultdict(list)
        targets: dict[int, list[int]] = defaultdict(list)
        steps = []

        def join(source: int, target: int) -> int:
            if source != target and target not in targets[source]:
                targets[source].append(target)
                sources[target].append(source)
            return self.row.setdefault((source, target), len(self.row))

        for link in self.row:
            join(*link)
        left = list(range(n_states))
        while left:  # the state with the fewest paths through it adds the fewest links
            left.remove(state := min(left, key=lambda k: len(sources[k]) * len(targets[k])))
            for source in sources[state]:
                inflow = self.row[source, state]
                if (state, state) in self.row:
                    steps.append((inflow, inflow, self.row[state, state]))
                steps += [(join(source, k), inflow, self.row[state, k]) for k in targets[state]]
                targets[source].remove(state)
            for target in targets[state]:
                sources[target].remove(state)
        self.steps = np.array(steps, np.intp).reshape(-1, 3)
        self.backwards = np.ascontiguousarray(self.steps[::-1, [1, 0, 2, 2, 0, 1]]).reshape(-1, 3)

    def solve(self, rows: Array) -> None:
        """Turn the link from the start to each later node into all that reaches that node."""
        _take_steps(rows, rows, self.steps, FORWARDS)

    def adjoint(self, solved: Array, gradient: Array) -> None:
        """Turn a gradient in the solved rows into that in the rows as they were given."""
        _take_steps(gradient, solved, self.backwards, BACKWARDS)


_network = lru_cache(maxsize=32)(Network)


def arrivals(kernel: Array, links: Iterable[Link], n_states: int, n_ends: int) -> Array:
    """What reaches each of the nodes after the states. ``kernel`` is by lattice, link and node."""
    links, (count, _, size) = tuple(links), kernel.shape
    ends = tuple((START, n_states + end) for end in range(n_ends))
    network = _network(ends + links, n_states)
    rows = new_rows(count, len(network.row), size)
    nodes = rows[..., LANES : LANES + size]
    for i, link in enumerate(links):
        nodes[:, network.row[link]] += kernel[:, i]
    network.solve(rows)
    return nodes[:, :n_ends].copy()


def convolve(left: Array, right: Array) -> Array:
    """The convolution along the last axis of two arrays of one shape, cut to their length."""
    kernel = np.stack([left, right], axis=-2).reshape(-1, 2, left.shape[-1])
    return arrivals(kernel, [(START, 0), (0, 1)], 1, 1).reshape(left.shape)


def renew(inflow: Array, kernel: Array, source: Array, target: Array) -> Array:
    """Solve W[t] = inflow[t] + the sum of W[s] * kernel[e] over the edges e from s to t.

    ``inflow`` is by lattice, state and node, and ``kernel`` by lattice, edge and node.
    """
    count, pulses = inflow.shape[1], np.zeros(inflow.shape)
    pulses[..., 0] = 1
    links = [(START, s) for s in range(count)] + [(s, count + s) for s in range(count)]
    links += zip(source.tolist(), target.tolist(), strict=True)
    return arrivals(np.concatenate([inflow, pulses, kernel], axis=1), links, count, count)
