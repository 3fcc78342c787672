"""The likelihood of visits, given each unit's first, with its gradient."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from phfit._text import listed
from phfit._types import Array
from phfit.data.units import refuse_units
from phfit.numerics.lanes import LANES, aligned_zeros, padded
from phfit.panel import kernels
from phfit.panel.data import Panel, Steps
from phfit.panel.structure import Graph, Structure

_BLOCK = 8192  # steps whose arrays stay in the processor's cache
_FASTEST = 1e6  # moves in a typical step; visits cannot tell faster rates apart


class _Block(NamedTuple):
    """Some whole units. Steps that have the same length and design share an interval."""

    steps: Array
    weights: Array
    lengths: Array
    designs: Array


def _block(steps: Steps, entrance: Array) -> _Block:
    # Equal steps that begin at different times differ by rounding, which 36 bits leave out.
    fraction, exponent = np.frexp(steps.length)
    keys = np.column_stack([steps.designs, np.ldexp(np.rint(fraction * 2**36), exponent)])
    order = np.lexsort(keys.T)  # by length first, so that a group's intervals need equal work
    is_new = np.append(True, np.diff(keys[order], axis=0).any(axis=1))
    table = np.empty((len(steps), 4), dtype=np.int64)
    table[order, kernels.INTERVAL] = np.cumsum(is_new) - 1
    table[:, kernels.READING], table[:, kernels.ENTERS] = steps.reading, steps.enters
    table[:, kernels.OPENS] = np.append(entrance, -1)[steps.opens]
    distinct = order[is_new]
    distinct = distinct[np.minimum(np.arange(padded(len(distinct))), len(distinct) - 1)]
    weights = np.array(steps.weight, dtype=float)
    return _Block(table, weights, steps.length[distinct], steps.designs[distinct])


class Likelihood:
    """Called with theta, it gives the log-likelihood and its gradient."""

    def __init__(
        self, structure: Structure, steps: Steps, log_fastest: float | None = None
    ) -> None:
        self.structure, self.steps = structure, steps
        cuts = steps.cuts(_BLOCK)
        self._blocks = [_block(steps.take(slice(*c)), structure.entrance) for c in pairwise(cuts)]
        if log_fastest is None:
            log_fastest = float(np.log(_FASTEST / np.median(steps.length[steps.length > 0])))
        self.log_fastest = log_fastest
        graph, self._edges = structure.graph, structure.edges.copy()
        # Every entry to an exact state is recorded, so none happens between two rows.
        targets = structure.owner[self._edges[kernels.TARGET]]
        is_recorded = np.isin(targets, graph.exact) & ~graph.is_absorbing[targets]
        self._edges[kernels.FEEDS, is_recorded & (structure.move >= 0)] = 0
        self._shape = structure.n_transient, len(structure.owner)
        depth = self._shape[1] - 1 if is_recorded.any() else structure.depth
        self._work = kernels.workspace(*self._shape, len(targets), depth)
        groups = max(len(block.lengths) for block in self._blocks) // LANES
        self._matrices = aligned_zeros(2, groups, *self._shape, LANES)
        self._laws = np.empty((max(np.diff(cuts)), 3, self._shape[1]))
        self._readings = self._reading_chances(np.zeros(structure.size))

    def _reading_chances(self, theta: Array) -> Array:
        by_state = np.vstack([self.structure.misreading(theta).T, self.steps.sets])
        return np.ascontiguousarray(by_state[:, self.structure.owner])

    def _forward(self, theta: Array) -> Iterator[tuple[_Block, Array, Array, Array, Array]]:
        """Each block, with its log rates, rates, matrices and chances."""
        if self.structure.graph.misread:
            self._readings = self._reading_chances(theta)
        for block in self._blocks:
            logs = self.structure.log_rates(theta, block.designs)
            rates = np.empty((len(logs), len(block.lengths)))
            rates[:] = np.exp(np.minimum(logs, self.log_fastest))
            matrices = self._matrices[0, : len(block.lengths) // LANES]
            chances = np.empty(len(block.steps))
            kernels.transition_matrices(self._edges, rates, block.lengths, matrices, *self._work)
            kernels.forward(
                block.steps, self._edges, rates, matrices, self._readings, self._laws, chances
            )
            yield block, logs, rates, matrices, chances

    def step_logs(self, theta: Array) -> Array:
        """The log chance of each step given the unit's past, which is NaN if that is impossible."""
        with np.errstate(divide="ignore"):
            return np.log(np.concatenate([found[-1] for found in self._forward(theta)]))

    def __call__(self, theta: Array) -> tuple[float, Array]:
        structure, value, gradient = self.structure, 0.0, np.zeros(len(theta))
        of_rates, of_effects, of_readings = structure.spans
        reading_slopes, ahead = np.zeros(self._readings.shape), np.empty((3, self._shape[1]))
        for block, logs, rates, matrices, chances in self._forward(theta):
            if not chances.min() > 1e-290:
                return -np.inf, gradient
            value += block.weights @ np.log(chances)
            matrix_slopes, slopes = self._matrices[1, : len(matrices)], np.zeros(rates.shape)
            matrix_slopes[:] = 0
            kernels.backward(
                block.steps, self._edges, rates, matrices, self._readings, self._laws, chances,
                block.weights, matrix_slopes, slopes, reading_slopes, ahead,
            )  # fmt: skip
            kernels.add_rate_slopes(
                self._edges, rates, block.lengths, matrix_slopes, slopes, *self._work
            )
            slopes *= rates
            if logs.max() > self.log_fastest:
                slopes *= logs <= self.log_fastest
            gradient[of_rates] += slopes.sum(axis=1)
            if structure.effects is not None:
                gradient[of_effects] += structure.effect_slopes(slopes, block.designs)
        if structure.graph.misread:
            count = len(structure.graph.states)
            by_state = np.eye(count)[:, structure.owner] @ reading_slopes[:count].T
            gradient[of_readings] = structure.misreading_slopes(theta, by_state)
        return float(value), gradient


def refuse_impossible_steps(graph: Graph, panel: Panel) -> None:
    """Raise for the units whose visits have a chance of 0, whatever the rates."""
    steps, plain = panel.steps, Structure(graph, (1,) * len(graph.states))
    alike = replace(steps, length=(steps.length > 0) * 1.0, designs=steps.designs[:, :0])
    logs = Likelihood(plain, alike).step_logs(np.zeros(plain.size))
    if not len(rows := np.flatnonzero(logs == -np.inf)):
        return
    start, end = (states[rows] for states in steps.seen)
    pairs = sorted({*zip(start.tolist(), end.tolist(), strict=True)})
    names = [
        (graph.states[a], graph.states[b]) if a != b else (graph.states[a], "a censored state")
        for a, b in pairs
    ]
    remedy = (
        "Add the moves to transitions, or correct the rows. If states are sometimes recorded "
        "wrongly, give the (true, read) pairs as misread=."
    )
    if ended := [graph.states[s] for s in np.unique(start) if graph.is_absorbing[s]]:
        remedy += (
            f" Some have a visit after the absorbing state {listed(ended)}: a unit that was "
            "repaired or replaced goes on under a new id."
        )
    if not graph.is_absorbing[list(graph.exact)].all():
        remedy += " Every entry to one of the exact_states needs a row of its own."
    refuse_units(panel.ids, rows, f"with an impossible step, (from, to) = {listed(names)}", remedy)
