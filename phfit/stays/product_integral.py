"""From the hazards of moves to the chances of states, on a clock that runs on.

Every answer is part of a row vector x, which each step of time multiplies by a matrix. Its first
entries are the chances of the states, and any others add up the time in them or the entries.
Aalen-Johansen's step is I + B, and that of smooth hazards is exp(B), for the same B.
"""

from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.numerics.chains import reachability
from phfit.numerics.jit import jit

_TAYLOR_TERMS = 8


class Graph(NamedTuple):
    """The moves between states, which are numbered from 0."""

    n_states: int
    source: Array
    target: Array

    @property
    def origins(self) -> Array:
        """The states that can be left."""
        return np.unique(self.source)

    @property
    def is_transient(self) -> Array:
        """Which states those are."""
        return np.isin(np.arange(self.n_states), self.source)

    def matrix(self, values: Array | float = 1.0) -> Array:
        """A value for each move, by source and target."""
        matrix = np.zeros((self.n_states, self.n_states))
        matrix[self.source, self.target] = values
        return matrix

    @property
    def revisited(self) -> Array:
        """The states that can be entered twice. For the others, first passage is the visits."""
        return np.unique(self.target[reachability(self.matrix())[self.target, self.source]])


class System(NamedTuple):
    """What one move adds to x, what a unit of time multiplies it by, and where the answer is."""

    graph: Graph
    effects: Array
    drift: Array
    answer: slice

    @classmethod
    def of(cls, graph: Graph, kind: str, stop_at: int | None = None) -> "System":
        """That of a kind of curve by state. A unit that enters ``stop_at`` goes no further."""
        count, source, target = graph
        size = count if kind == "state_probabilities" else 2 * count
        effects = np.eye(size)[target] * (target != stop_at)[:, None] - np.eye(size)[source]
        if kind == "visits":
            effects += np.eye(size)[count + target]
        drift = np.eye(size, k=count) * (kind == "time_in_state")
        return cls(graph, effects, drift, slice(size - count, size))

    def padded(self, chances: Array) -> Array:
        """Values by state, with zeros for the rest of x."""
        return chances @ np.eye(self.graph.n_states, len(self.drift))

    def generators(self, hazards: Array, widths: Array) -> Array:
        """Each step's B, from its cumulative hazards by move, and its length."""
        size = len(self.drift)
        by_move = np.eye(size)[self.graph.source][:, :, None] * self.effects[:, None]
        flat = hazards @ by_move.reshape(len(by_move), size * size)
        return flat.reshape(*hazards.shape[:-1], size, size) + widths[:, None, None] * self.drift


def exponentials(generators: Array, hazards: Array) -> Array:
    """Each step's exp(B), by halving until its total hazard is small, and squaring as often."""
    halvings = np.ceil(np.log2(np.maximum(8 * hazards.sum(axis=-1), 1))).astype(int)
    small = generators / 2.0 ** halvings[..., None, None]
    steps = identity = np.eye(generators.shape[-1])
    for term in range(_TAYLOR_TERMS, 0, -1):
        steps = identity + small @ steps / term
    for done in range(halvings.max(initial=0)):
        part = steps[halvings > done]
        steps[halvings > done] = part @ part
    return steps


@jit
def _multiply(steps: Array, values: Array) -> None:
    for unit in range(len(steps)):
        for k in range(steps.shape[1]):
            for i in range(steps.shape[2]):
                for j in range(steps.shape[2]):
                    values[unit, k + 1, j] += values[unit, k, i] * steps[unit, k, i, j]


def product_integral(start: Array, steps: Array) -> Array:
    """By unit, x at the start and after each step."""
    values = np.zeros((len(steps), steps.shape[1] + 1, steps.shape[2]))
    values[:, 0] = start
    _multiply(np.ascontiguousarray(steps), values)
    return values
