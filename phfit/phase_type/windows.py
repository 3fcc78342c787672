"""The chance of failing within a fixed width of time from each state, for rounded times.

With the table f[i, j] that gives the subdensity as a(t) f, the chance of an interval (t, t + w] is
a(t) g(w), where g(w) is the integral of exp(Qu) f over u from 0 to w. So intervals of one width
cost what exact times do, and need no subtraction. In the terms of ``birth_chain``, with
P = I + Q h / STEP and a Poisson count Z of mean STEP v / h,

    g(v) = (h / STEP) sum_n P(Z > n) P**n f    for v <= h,
    g(2 v) = g(v) + exp(Q v) g(v).

The step h is chosen so that a longer w is h times a power of two. Each cause has a lane.
"""

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import inlined
from phfit.numerics.lanes import aligned_zeros, broadcast, lane_sum, load, store
from phfit.phase_type.birth_chain import MOVE, STEP, TERMS, Chain


def new_tape(m: int, columns: int, levels: int) -> Array:
    """Working memory [stage, m + 1, columns]: the stages of Horner's rule, then the doublings.

    The first stage stays 0, and so does row m, which stands for the state after the last.
    """
    return aligned_zeros(m + TERMS + levels + 1, m + 1, columns)


@inlined
def fill_weights(mean: float, scale: float, weights: Array) -> None:
    """scale x P(Z > n) for each n, where Z is Poisson."""
    mass = scale * np.exp(-mean)
    for n in range(len(weights)):
        mass *= mean / (n + 1)
        weights[n] = mass
    for n in range(len(weights) - 2, -1, -1):
        weights[n] += weights[n + 1]


@inlined
def integrate(
    chain: Chain, slowest: float, doublings: int, weights: Array, density: Array, window: Array,
    tape: Array, first: int,
) -> None:  # fmt: skip
    """Fill ``window`` with g from ``density``, both [state, cause], for causes from ``first``."""
    m, count, reach = tape.shape[1] - 1, len(weights), 1.0
    for stage in range(count):
        weight = weights[count - 1 - stage]
        for i in range(m):
            leaving = chain.vectors[MOVE, i] / STEP
            total = weight * load(density, i, first) + leaving * load(tape, stage, i + 1, first)
            store(total + (1 - leaving) * load(tape, stage, i, first), tape, stage + 1, i, first)
    for level in range(doublings):
        stage, damping, reach = count + level, np.exp(-slowest * reach), 2 * reach
        for s in range(m):
            total = broadcast(0.0)
            for i in range(s, m):
                total = total + chain.squares[level, s, i] * load(tape, stage, i, first)
            store(load(tape, stage, s, first) + damping * total, tape, stage + 1, s, first)
    for i in range(m):
        store(load(tape, count + doublings, i, first), window, i, first)


@inlined
def integrate_backward(
    chain: Chain, slowest: float, doublings: int, weights: Array, d_density: Array, d_window: Array,
    tape: Array, first: int, gradient: Array,
) -> None:  # fmt: skip
    """Add to the gradients in ``density``, the squares and the log rates; spoil ``d_window``."""
    m, count, d_squares = tape.shape[1] - 1, len(weights), chain.d_squares
    for level in range(doublings - 1, -1, -1):
        damping = np.exp(-slowest * 2.0**level)
        for i in range(m - 1, -1, -1):
            total, own = load(d_window, i, first), load(tape, count + level, i, first)
            for s in range(i + 1):
                outer = damping * load(d_window, s, first)
                store(load(d_squares, level, s, i, 0) + outer * own, d_squares, level, s, i, 0)
                total = total + chain.squares[level, s, i] * outer
            store(total, d_window, i, first)
    for i in range(m):
        store(broadcast(0.0), chain.spare, 0, i, 0)
    for stage in range(count - 1, -1, -1):
        weight, passed = weights[count - 1 - stage], broadcast(0.0)
        for i in range(m):
            outer, leaving = load(d_window, i, first), chain.vectors[MOVE, i] / STEP
            store(load(d_density, i, first) + weight * outer, d_density, i, first)
            change = load(tape, stage, i + 1, first) - load(tape, stage, i, first)
            store(load(chain.spare, 0, i, 0) + outer * change, chain.spare, 0, i, 0)
            store((1 - leaving) * outer + passed, d_window, i, first)
            passed = leaving * outer
    for i in range(m):
        gradient[i] += chain.vectors[MOVE, i] / STEP * lane_sum(load(chain.spare, 0, i, 0))
