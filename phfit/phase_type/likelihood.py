"""A Coxian's log-likelihood, E-step and curves as functions of theta.

``coxian_kernel`` defines theta, and does the work. Where a function here takes several points,
they lie along the first axis.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.numerics.compression import common_width
from phfit.numerics.kinds import INCIDENCE, INTERVAL
from phfit.phase_type.birth_chain import BirthChain, new_chain
from phfit.phase_type.kernel import (
    LONG_AFTER,
    Rows,
    evaluate,
    fill_tables,
    new_tables,
    to_theta,
)

_FIRST_LEVELS = 24
_ONE_POINT = np.ones(1, bool)


def unpack(theta: Array, m: int) -> tuple[Array, Array]:
    """The rates and the probabilities, at one point or several."""
    squares = theta[..., m:].reshape(*theta.shape[:-1], m, -1) ** 2
    return np.exp(theta[..., :m]), squares / squares.sum(axis=(-2, -1), keepdims=True)


def pack(rates: Array, probabilities: Array) -> Array:
    """The parameter vector, of one point or several."""
    roots = np.sqrt(probabilities).reshape(*np.shape(rates)[:-1], -1)
    return np.concatenate([np.log(rates), roots], axis=-1)


def from_each_phase_on(by_phase: Array) -> Array:
    """Sums over each phase and all later ones, along the last axis."""
    return by_phase[..., ::-1].cumsum(axis=-1)[..., ::-1]


class Expectations(NamedTuple):
    """An E-step. Paths are followed to their end, and include units lost before their entry."""

    log_likelihood: Array
    exits: Array  # [point, phase, cause]
    time_in_phase: Array
    unseen_share: Array  # times P(reaching phase i): the visits to it that follow a censoring


class CoxianLikelihood:
    """The log-likelihood of fixed terms as a function of theta, with its gradient.

    Log rates outside ``bounds`` pay a quadratic penalty. One thread may use it at a time.
    """

    def __init__(
        self,
        m: int,
        n_causes: int,
        terms: tuple[Array, Array, Array, Array, Array],
        constant: float = 0.0,
        bounds: tuple[float, float] = (-math.inf, math.inf),
    ) -> None:
        time, lower, weight = (np.require(column, float, ["C", "W"]) for column in terms[:3])
        kind, cause = terms[3:]
        changes = np.flatnonzero((kind[1:] != kind[:-1]) | (cause[1:] != cause[:-1])) + 1
        edges = np.concatenate([[0], changes, [len(time)]])
        groups = np.column_stack([kind[edges[:-1]], cause[edges[:-1]], edges[:-1], edges[1:]])
        intervals = kind == INTERVAL
        width = common_width(lower[intervals], time[intervals])
        self.logs = np.empty(len(time))
        self._rows = Rows(time, lower, weight, groups, self.logs, float(time.max()), width)
        self._m, self._n_causes = m, n_causes
        self._size = m + 1 if intervals.any() and not width else m
        self._settings = float(constant), float(bounds[0]), float(bounds[1])
        self._counts = np.empty((1, m * (n_causes + 1) + 1))
        self._allocate(_FIRST_LEVELS)

    def _allocate(self, levels: int) -> None:
        self._chain = new_chain(self._size, levels)
        self._tables = new_tables(self._m, self._n_causes, levels if self._rows.width else None)

    def fill(
        self,
        thetas: Array,
        wanted: Array,
        values: Array,
        gradients: Array,
        with_gradient: bool = True,
    ) -> None:
        """Write the values and gradients at those of several points that are ``wanted``."""
        if thetas.shape[1] != self._counts.shape[1] - 1:
            raise ValueError("theta does not have a rate and a root for each phase and cause.")
        if len(self._counts) < len(thetas):
            self._counts = np.empty((len(thetas), self._counts.shape[1]))
        while levels := evaluate(
            thetas, wanted, self._rows, self._chain, self._tables,
            (*self._settings, with_gradient), values, gradients, self._counts,
        ):  # fmt: skip
            self._allocate(levels + 8)

    def __call__(self, theta: Array, with_gradient: bool = True) -> tuple[float, Array]:
        values, gradients = np.empty(1), np.empty((1, len(theta)))
        self.fill(np.array(theta, float, ndmin=2), _ONE_POINT, values, gradients, with_gradient)
        return values.item(), gradients[0]

    def value(self, theta: Array) -> float:
        """The log-likelihood alone. ``logs`` then holds each term's logarithm."""
        return self(theta, with_gradient=False)[0]

    def term_logs(self, theta: Array) -> Array:
        """The logarithm of each term."""
        self.value(theta)
        return self.logs.copy()

    def expectations(self, thetas: Array) -> Expectations:
        """The E-step at several points, which is the gradient rearranged."""
        m, values, gradients = self._m, np.empty(len(thetas)), np.empty(thetas.shape)
        self.fill(np.array(thetas, order="C"), np.ones(len(thetas), bool), values, gradients)
        counts, (rates, probabilities) = self._counts[: len(thetas)], unpack(thetas, m)
        with np.errstate(all="ignore"):
            # Each unit seen to enter stands for 1 / S(entry) units that started.
            slopes = np.maximum(counts[:, : -m - 1] + counts[:, -1:], 0)
            exits = probabilities * slopes.reshape(probabilities.shape)
            time = (from_each_phase_on(exits.sum(axis=2)) - gradients[:, :m]) / rates
            return Expectations(values, exits, time, counts[:, -m - 1 : -1].cumsum(axis=1))


def log_curves(theta: Array, m: int, times: Array) -> tuple[Array, Callable[[Array], Array]]:
    """The curves' logarithms, by curve, cause and time, and the map of their gradient."""
    theta, causes = np.array(theta, float), len(theta) // m - 1
    chain, tables = BirthChain(np.exp(theta[:m]), times), new_tables(m, causes, None)
    fill_tables(theta, tables.values, tables.slopes)
    table = tables.values[:3, :, :causes].transpose(0, 2, 1)
    values = table @ chain.states + 1e-300
    logs = np.log(values) - chain.shift
    # Where the resting state is capped, the incidence has long since reached its limit.
    done, limit = chain.shift > LONG_AFTER, table[INCIDENCE, :, m:] + 1e-300
    logs[INCIDENCE][:, done] = np.log(limit)

    def pull(outer: Array) -> Array:
        slopes, gradient = outer / values, np.zeros(len(theta))
        slopes[INCIDENCE][:, done] = 0
        tables.slopes[:3, :, :causes] = chain.states @ slopes.transpose(0, 2, 1)
        tables.slopes[INCIDENCE, m, :causes] += (outer[INCIDENCE][:, done] / limit).sum(axis=1)
        d_states = table.reshape(-1, m + 1).T @ slopes.reshape(3 * causes, -1)
        gradient[:m] = chain.rate_gradient(d_states)
        to_theta(theta, tables.values, tables.slopes, np.empty(m * causes), gradient)
        return gradient

    return logs, pull
