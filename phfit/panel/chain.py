"""A fitted chain's answers.

Each is the law of a slightly larger chain: running totals count time and entries, and a first
passage ends in a state of its own.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from phfit._errors import DataError, ModelError
from phfit._text import listed
from phfit._types import Array
from phfit.models.regression import Request
from phfit.multistate.process import through_states
from phfit.numerics.chains import occupation, stuck_states
from phfit.numerics.lanes import LANES, padded
from phfit.numerics.markov import MarkovFlow
from phfit.panel import kernels
from phfit.panel.kernels import CROSSES, DRAINS, SOURCE, TARGET
from phfit.panel.structure import Structure
from phfit.phase_type.model import PhaseType

_NUMBERS = 2**20  # in the matrices of one call
_MOST_MOVES = 1e8  # in a span; beyond it, the rounding of plain squares would show
_FOR_EVER = 1e100  # moves


class _System(NamedTuple):
    """A chain's edges, the hidden edge whose rate each has (-1 for a rate of 1), and its shape."""

    edges: Array
    rate_of: Array
    n_rows: int
    n_columns: int

    def moved(self, laws: Array, rates: Array, spans: Array) -> Array:
        """Each law after its span, at its column of the hidden edges' rates."""
        is_long = spans * rates.max(axis=0) > _MOST_MOVES
        rates = np.vstack([rates, np.ones(len(spans))])[self.rate_of]
        shape, short = (self.n_rows, self.n_columns), np.where(is_long, 0, spans)
        work = kernels.workspace(*shape, len(rates), self.n_columns)
        rows = np.minimum(np.arange(padded(len(spans))), len(spans) - 1)
        matrices = np.empty((len(rows) // LANES, *shape, LANES))
        kernels.transition_matrices(
            self.edges, rates.take(rows, axis=1), short[rows], matrices, *work
        )
        matrices = kernels.by_interval(matrices)[: len(spans)]
        found = np.einsum("ni,nij->nj", laws[:, : self.n_rows], matrices)
        found[:, self.n_rows :] += laws[:, self.n_rows :]
        for n in np.flatnonzero(is_long):
            found[n] = self._after_long(laws[n], rates[:, n], spans[n])
        return found

    def _after_long(self, law: Array, rates: Array, span: float) -> Array:
        flows = np.zeros((2, self.n_columns, self.n_columns))
        np.add.at(flows, (self.edges[DRAINS], self.edges[SOURCE], self.edges[TARGET]), rates)
        counted, moves = flows
        length = min(span, _FOR_EVER / moves.max())
        matrix, integral = MarkovFlow(moves).matrix_and_integral(length)
        stays = law @ integral
        final = (law @ matrix > 0) * stays / length  # the shares of the time in lasting states
        if span == np.inf:
            return np.where(final @ counted > 0, np.inf, law @ matrix + stays @ counted)
        return law @ matrix + (stays + (span - length) * final) @ counted


@dataclass(frozen=True)
class Chain:
    """A structure at one theta. ``initial`` is the law of the state at time 0."""

    structure: Structure
    theta: Array
    initial: Array
    log_fastest: float

    def rates(self, designs: Array) -> Array:
        """By hidden edge and unit."""
        logs = self.structure.log_rates(self.theta, designs).clip(-200, self.log_fastest)
        return np.broadcast_to(np.exp(logs), (len(logs), len(designs)))

    def _law(self, start: int | None) -> Array:
        law = np.zeros(len(self.structure.owner))
        law[self.structure.entrance] = (
            self.initial if start is None else np.eye(len(self.initial))[start]
        )
        return law

    def _system(self, kind: str = "state_probabilities", entered: int = 0) -> _System:
        structure, size = self.structure, len(self.structure.owner)
        edges, own = structure.edges.copy(), np.arange(len(structure.links))
        if kind == "state_probabilities":
            return _System(edges, own, structure.n_transient, size)
        reached = np.where(edges[CROSSES], structure.owner[edges[TARGET]], -1)
        if kind == "first_passage":
            edges[TARGET, reached == entered] = size
            return _System(edges, own, structure.n_transient, size + 1)
        if kind == "visits":
            rate_of = np.flatnonzero(reached >= 0)
            sources, totals, n_rows = (
                edges[SOURCE, rate_of],
                reached[rate_of],
                structure.n_transient,
            )
        else:
            rate_of, sources, totals, n_rows = (
                np.full(size, -1),
                np.arange(size),
                structure.owner,
                size,
            )
        further = np.ones((len(edges), len(sources)), dtype=edges.dtype)
        further[SOURCE], further[TARGET], further[DRAINS] = sources, size + totals, 0
        columns = size + len(self.initial)
        return _System(np.hstack([edges, further]), np.append(own, rate_of), n_rows, columns)

    def _between(
        self, system: _System, laws: Array, request: Request, first: Array, last: Array
    ) -> Array:
        """From a law for each unit at ``first``, those at ``last``, by unit, time and column."""
        first, last = np.broadcast_arrays(first, last, np.empty((len(laws), 1)))[:2]
        rates, (units, count) = self.rates(request.designs), last.shape
        unit = np.repeat(np.arange(units), count)
        found = np.pad(laws, ((0, 0), (0, system.n_columns - laws.shape[1])))[unit]
        starts = [0.0] if request.starts is None else request.starts
        size = max(1, _NUMBERS // (system.n_rows * system.n_columns))
        for piece, (begin, end) in enumerate(pairwise([*starts, np.inf])):
            spans = np.maximum(np.minimum(last, end) - np.maximum(first, begin), 0).ravel()
            row = unit % rates.shape[1] if request.starts is None else np.full(len(unit), piece)
            order = np.argsort(spans, kind="stable")  # neighbours share their count of squares
            for part in (order[k : k + size] for k in range(0, len(order), size)):
                found[part] = system.moved(found[part], rates[:, row[part]], spans[part])
        return found.reshape(units, count, system.n_columns)

    def _by_state(self, request: Request) -> Array:
        structure, kind, weights = self.structure, request.kind, request.weights
        times, since = np.atleast_2d(request.times), np.reshape(request.since, (-1, 1))
        units = max(len(request.designs) if request.starts is None else 1, len(times), len(since))
        start = None if request.start is None else structure.graph.states.index(request.start)
        laws, size = np.tile(self._law(start), (units, 1)), len(structure.owner)
        if start is None and since.any():
            laws = self._between(self._system(), laws, request, np.zeros(1), since)[:, 0]
            laws[:, structure.n_transient :] = 0
            if not (alive := laws.sum(axis=1)).all():
                raise DataError("The fit gives no chance of surviving to given_survival_to.")
            laws /= alive[:, None]
            if weights is not None and len(since) == 1:  # a population changes as it ages
                weights = weights * alive

        def reached(system: _System) -> Array:
            return self._between(system, laws, request, since, times)

        states = range(len(self.initial))
        if kind == "state_probabilities":
            values = reached(self._system()) @ np.eye(len(states))[structure.owner]
            values /= values.sum(axis=2, keepdims=True)
        elif kind == "first_passage":
            passages = [reached(self._system(kind, state))[..., size] for state in states]
            values = np.minimum(np.stack(passages, axis=2), 1)
        else:
            values = reached(self._system(kind))[..., size:]
        return values if weights is None else np.average(values, 0, weights, keepdims=True)

    def curves(self, request: Request) -> Array:
        """A curve by unit, time and column."""
        return through_states(request, self.structure.graph.is_absorbing, self._by_state)

    def stays(self, design: Array) -> tuple[Array, Array]:
        """One unit's mean stay in each state that can be left, and the chance of each move."""
        structure, rates = self.structure, self.rates(design)[:, 0]
        count, is_move = structure.n_transient, structure.move >= 0
        sources = structure.edges[SOURCE]
        onward = structure.matrix(rates * ~is_move)[:count, :count]
        by_phase = occupation(onward, np.bincount(sources, rates * is_move))
        times = by_phase[structure.entrance[~structure.graph.is_absorbing]]
        flows = times.sum(axis=0)[sources] * rates
        return times.sum(axis=1), np.bincount(structure.move[is_move], flows[is_move])

    def phase_type(self, design: Array, start: int | None) -> PhaseType:
        """One unit's law of the time and the place of absorption."""
        structure, graph, count = self.structure, self.structure.graph, self.structure.n_transient
        moves, exits = np.hsplit(structure.matrix(self.rates(design)[:, 0])[:count], [count])
        if len(stuck := np.unique(structure.owner[stuck_states(moves, exits)])):
            raise ModelError(
                "This needs a model in which every unit fails in the end, but no absorbing state "
                f"can be reached from {listed(graph.states[s] for s in stuck)}. Fit lives that "
                "end at a failure, with a new id after each repair."
            )
        if start is not None and graph.is_absorbing[start]:
            raise ModelError(
                f"start must be a state that can be left; got {graph.states[start]!r}."
            )
        law = self._law(start)[:count]
        moves -= np.diag(moves.sum(axis=1) + exits.sum(axis=1))
        causes = [graph.states[s] for s in structure.owner[count:]]
        return PhaseType(law / law.sum(), moves, exits, causes)
