"""The compiled forward-backward pass over a Coxian, which serves likelihood, score and E-step.

Write a(t) for the state probabilities of the birth chain through the rates, and p[i, j] for the
chance of leaving after phase i by cause j. Each curve is a(t) times a row of a small table:

    subdensity        rate[i] * p[i, j]
    P(T > t, C = j)   the sum of p[k, j] over k >= i
    P(T <= t, C = j)  the sum of p[k, j] over k < i

The parameter vector ``theta`` is the log rates, in any order, then roots q with
p = q**2 / sum(q**2). A zero probability or a tie of rates is then an ordinary stationary point.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.numerics.birth_chain import BirthChain
from phfit.numerics.jit import jit
from phfit.numerics.kinds import CENSORED, DENSITY, ENTRY, EXACT, INCIDENCE, INTERVAL, TAIL

_BLOCK = 248  # terms in one pass, to stay in the processor's cache
_AT_CENSORING = 3  # the E-step needs the censored rows' share of the tail's gradient by itself
_VALUE, _GRADIENT = 0, 1


@jit
def _fill_table(theta: Array, m: int, tables: Array) -> None:
    causes, norm = tables.shape[2] - 1, 0.0  # the last cause stands for any
    for i in range(m, len(theta)):
        norm += theta[i] * theta[i]
    flat = tables.reshape(tables.size)
    for i in range(len(flat)):
        flat[i] = 0.0
    table = tables[_VALUE]
    for i in range(m):
        rate = math.exp(theta[i])
        for j in range(causes):
            probability = theta[m + i * causes + j] * theta[m + i * causes + j] / norm
            for column in (j, causes):
                table[DENSITY, column, i] += rate * probability
                for k in range(m + 1):
                    table[TAIL if k <= i else INCIDENCE, column, k] += probability


@jit
def _read_terms(
    times: Array, weight: Array, kind: Array, cause: Array, slowest: float, state: Array,
    tables: Array, adjoint: Array, logs: Array,
) -> float:  # fmt: skip
    table, d_table = tables[_VALUE], tables[_GRADIENT]
    size, total = len(state), 0.0
    second = len(weight)  # the lower ends of intervals follow the terms' own times
    for p in range(len(weight)):
        j, shift = cause[p], slowest * times[p]
        w = -weight[p] if kind[p] == ENTRY else weight[p]
        curve, value = DENSITY if kind[p] == EXACT else TAIL, 0.0
        for i in range(size):
            value += state[i, p] * table[curve, j, i]
        slope = w / value
        if kind[p] == INTERVAL:
            decay = math.exp(slowest * times[second] - shift)
            tail, early, late = 0.0, 0.0, 0.0
            for i in range(size):
                tail += state[i, second] * table[TAIL, j, i]
                early += state[i, second] * table[INCIDENCE, j, i]
                late += state[i, p] * table[INCIDENCE, j, i]
            sign, value = 1.0, tail - decay * value
            if shift < 200 and decay * late < tail:  # subtract the smaller pair
                curve, sign, value = INCIDENCE, -1.0, decay * late - early
            shift, slope = slowest * times[second], sign * w / value
            for i in range(size):
                adjoint[i, second] = slope * table[curve, j, i]
                d_table[curve, j, i] += slope * state[i, second]
            slope *= -decay
            second += 1
        logs[p] = math.log(value) - shift if value > 1e-300 else -math.inf
        total += w * logs[p] if value > 1e-300 else -math.inf
        slot = _AT_CENSORING if kind[p] == CENSORED else curve
        for i in range(size):
            adjoint[i, p] = slope * table[curve, j, i]
            d_table[slot, j, i] += slope * state[i, p]
    return total


@jit
def _to_theta(
    theta: Array, m: int, low: float, high: float, tables: Array, slopes: Array, gradient: Array
) -> float:
    table, d_table, causes = tables[_VALUE], tables[_GRADIENT], tables.shape[2] - 1
    penalty, norm, mean = 0.0, 0.0, 0.0
    for i in range(m):
        excess = theta[i] - high if theta[i] > high else theta[i] - low if theta[i] < low else 0.0
        penalty += excess * excess
        gradient[i] -= 2 * excess
        rate = math.exp(theta[i])
        for j in range(causes):
            total = d_table[DENSITY, j, i] + d_table[DENSITY, causes, i]
            gradient[i] += table[DENSITY, j, i] * total
            total *= rate
            for column in (j, causes):
                for k in range(m + 1):
                    tail = d_table[TAIL, column, k] + d_table[_AT_CENSORING, column, k]
                    total += tail if k <= i else d_table[INCIDENCE, column, k]
            slopes[i * causes + j] = total
            square = theta[m + i * causes + j] * theta[m + i * causes + j]
            norm += square
            mean += square * total
    for i in range(m, len(theta)):
        gradient[i] = 2 * theta[i] * (slopes[i - m] - mean / norm) / norm
    return penalty


def unpack(theta: Array, m: int) -> tuple[Array, Array]:
    """The rates and the probabilities."""
    squares = theta[m:].reshape(m, -1) ** 2
    return np.exp(theta[:m]), squares / squares.sum()


def pack(rates: Array, probabilities: Array) -> Array:
    """The parameter vector."""
    return np.concatenate([np.log(rates), np.sqrt(probabilities).ravel()])


class Expectations(NamedTuple):
    """An E-step. Paths are followed to their end, and include units lost before their entry."""

    log_likelihood: float
    exits: Array  # [phase, cause]
    time_in_phase: Array
    unseen_share: Array  # times P(reaching phase i): the visits to it that follow a censoring


class CoxianLikelihood:
    """The log-likelihood of fixed terms as a function of theta, with its gradient.

    Intervals come last among the terms. Log rates outside ``bounds`` pay a quadratic penalty.
    """

    def __init__(
        self,
        m: int,
        n_causes: int,
        terms: tuple[Array, Array, Array, Array, Array],
        constant: float = 0.0,
        bounds: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        time, lower, weight, kind, cause = terms
        self._m, self._constant, self._bounds, self._longest = (
            m,
            constant,
            bounds,
            float(time.max()),
        )
        self._entries = slice(*np.searchsorted(kind, np.array([ENTRY, ENTRY + 1], kind.dtype)))
        self._weight, self.logs = weight, np.empty(len(time))
        first_interval, self._blocks = self._entries.stop, []
        for first in range(0, len(time), _BLOCK):
            span = slice(first, first + _BLOCK)
            ends = lower[max(first, first_interval) : span.stop]
            times = np.concatenate([time[span], ends]) if len(ends) else time[span]
            self._blocks.append((times, weight[span], kind[span], cause[span], self.logs[span]))
        width = max(len(block[0]) for block in self._blocks)
        self._chain = BirthChain(m + int(first_interval < len(time)), width)
        self._tables = np.zeros((2, 4, n_causes + 1, m + 1))
        self._slopes = np.zeros(m * n_causes)

    def value(self, theta: Array, backward: bool = False) -> float:
        """The log-likelihood alone. ``logs`` then holds each term's logarithm."""
        chain, total = self._chain, self._constant
        chain.set_rates(theta[: self._m], self._longest)
        _fill_table(theta, self._m, self._tables)
        for times, weight, kind, cause, logs in self._blocks:
            state = chain.forward(times)
            total += _read_terms(
                times, weight, kind, cause, chain.slowest, state, self._tables, chain.adjoint, logs
            )
            if backward:
                chain.backward(len(times))
        return total

    def term_logs(self, theta: Array) -> Array:
        """The logarithm of each term."""
        self.value(theta)
        return self.logs.copy()

    def __call__(self, theta: Array) -> tuple[float, Array]:
        value, gradient = self.value(theta, backward=True), np.zeros(len(theta))
        self._chain.add_rate_gradient(gradient)
        penalty = _to_theta(theta, self._m, *self._bounds, self._tables, self._slopes, gradient)
        return value - penalty, gradient

    def expectations(self, theta: Array) -> Expectations:
        """The E-step, which is the gradient rearranged."""
        m, (value, gradient) = self._m, self(theta)
        rates, probabilities = unpack(theta, m)
        with np.errstate(all="ignore"):
            # Each unit seen to enter stands for 1 / S(entry) units that started.
            started = self._weight[self._entries] @ np.exp(-self.logs[self._entries])
            exits = probabilities * np.maximum(self._slopes.reshape(m, -1) + started, 0)
            visits = exits.sum(axis=1)[::-1].cumsum()[::-1]
            unseen = self._tables[_GRADIENT, _AT_CENSORING, -1, :m].cumsum()
            return Expectations(value, exits, (visits - gradient[:m]) / rates, unseen)


def log_curves(theta: Array, m: int, times: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The curves' logarithms, by curve, cause and time, and the map of their gradient."""
    causes = len(theta) // m - 1
    chain, tables = BirthChain(m + 1, len(times)), np.zeros((2, 4, causes + 1, m + 1))
    chain.set_rates(theta[:m], float(times.max()))
    _fill_table(theta, m, tables)
    table, state, shift = tables[_VALUE, :3, :causes], chain.forward(times), chain.slowest * times
    values = table @ state + 1e-300
    logs = np.log(values) - shift
    # Where the resting state is capped, the incidence has long since reached its limit.
    done, limit = shift > 200, table[INCIDENCE, :, m:] + 1e-300
    logs[INCIDENCE][:, done] = np.log(limit)

    def pull(outer: Array) -> Array:
        slopes, gradient = outer / values, np.zeros(len(theta))
        slopes[INCIDENCE][:, done] = 0
        tables[_GRADIENT, :3, :causes] = slopes @ state.T
        tables[_GRADIENT, INCIDENCE, :causes, m] += (outer[INCIDENCE][:, done] / limit).sum(axis=1)
        chain.adjoint[:] = np.einsum("cji,cjn->in", table, slopes)
        chain.backward(len(times))
        chain.add_rate_gradient(gradient)
        _to_theta(theta, m, -math.inf, math.inf, tables, np.empty(m * causes), gradient)
        return gradient

    return logs, pull
