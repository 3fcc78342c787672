"""A panel model's states and moves, the hidden chain behind them, and its parameters.

The hidden states are the phases of each state that can be left, and then the absorbing states.
theta holds the log rate of each hidden edge, the effects of the whitened covariates, and the log
odds of each misreading against the right reading.
"""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy.linalg import block_diag

from phfit._errors import ModelError
from phfit._limits import MAX_CAUSES
from phfit._text import listed, plain
from phfit._types import Array, Label
from phfit.data.causes import as_labels, sorted_labels
from phfit.data.labels import label_key
from phfit.models.parameters import EFFECT, POSITIVE, PROBABILITY, Parameter
from phfit.panel.kernels import CROSSES, SOURCE, TARGET
from phfit.semi_markov.structure import edge_list
from phfit.terms.covariates import Covariates
from phfit.terms.linear import Linear

Pair = tuple[int, int]


@dataclass(frozen=True)
class Graph:
    """The sorted states and, by their positions, the moves, exact states and misreadings."""

    states: tuple[Label, ...]
    moves: tuple[Pair, ...]
    exact: tuple[int, ...] = ()
    misread: tuple[Pair, ...] = ()

    @classmethod
    def of(
        cls,
        transitions: Iterable[tuple[Label, Label]],
        exact_states: object = None,
        misread: Iterable[tuple[Label, Label]] | None = None,
    ) -> Self:
        """The graph of a user's settings, checked."""
        pairs = edge_list(transitions)
        states = tuple(sorted_labels({state for pair in pairs for state in pair}))
        if len(set(map(label_key, states))) < len(states):
            raise ModelError(f"transitions spells a state in two ways, among {listed(states, 20)}.")
        if len(states) > MAX_CAUSES:
            raise ModelError(f"transitions has more states than the limit of {MAX_CAUSES}.")
        bare = cls(states, ())
        graph = cls(
            states,
            bare.pairs(pairs, "transitions"),
            tuple(sorted({bare.code(s, "exact_states") for s in _labels(exact_states)})),
            bare.pairs(() if misread is None else misread, "misread"),
        )
        if both := {state for pair in graph.misread for state in pair} & set(graph.exact):
            raise ModelError(
                f"{listed(states[s] for s in both)} is in exact_states and in misread. A state "
                "whose time of entry is known cannot be mistaken; leave it out of one of them."
            )
        return graph

    def code(self, state: object, setting: str) -> int:
        """The position of a state that a setting names."""
        keys = list(map(label_key, self.states))
        if not np.isscalar(state) or (key := label_key(plain(state))) not in keys:
            raise ModelError(
                f"{setting} names {state!r}, but the states are {listed(self.states, 20)}."
            )
        return keys.index(key)

    def pairs(self, given: Iterable[tuple[Label, Label]], setting: str) -> tuple[Pair, ...]:
        """The positions of pairs of different states."""
        try:
            labels = [(first, second) for first, second in given]
        except (TypeError, ValueError):
            raise ModelError(f"{setting} takes pairs of states, such as (1, 2).") from None
        codes = [(self.code(a, setting), self.code(b, setting)) for a, b in labels]
        if loops := [pair for pair, (a, b) in zip(labels, codes, strict=True) if a == b]:
            raise ModelError(
                f"{setting} has {listed(loops)}. Staying in a state is always allowed: remove it."
            )
        return tuple(dict.fromkeys(codes))

    @cached_property
    def is_absorbing(self) -> Array:
        """Which states cannot be left."""
        return ~np.isin(np.arange(len(self.states)), [source for source, _ in self.moves])

    def name(self, move: Pair) -> str:
        """A move as it is written in summaries."""
        return f"{self.states[move[0]]}->{self.states[move[1]]}"


def _labels(given: object) -> Sequence[object]:
    if isinstance(given, Iterable) and not isinstance(given, str | Mapping):
        return list(given)
    return as_labels(given, "exact_states")


class Effects(NamedTuple):
    """The terms, and for each of them the positions of the moves on which it acts."""

    covariates: Covariates
    moves: tuple[tuple[int, ...], ...]


@dataclass(frozen=True)
class Structure:
    """A graph, with the number of phases in each state and the effects on its moves."""

    graph: Graph
    phases: tuple[int, ...]
    effects: Effects | None = None

    @cached_property
    def owner(self) -> Array:
        """The state to which each hidden state belongs."""
        order = np.argsort(self.graph.is_absorbing, kind="stable")
        return np.repeat(order, np.array(self.phases)[order])

    @cached_property
    def entrance(self) -> Array:
        """The hidden state in which each state begins."""
        return np.unique(self.owner, return_index=True)[1]

    @cached_property
    def n_transient(self) -> int:
        """The number of hidden states that can be left."""
        return len(self.owner) - int(self.graph.is_absorbing.sum())

    @cached_property
    def links(self) -> list[tuple[int, int, int]]:
        """Each hidden edge as (state, phase, move), where move -1 leads to the next phase."""
        moves = self.graph.moves
        found = [(s, k, m) for m, (s, _) in enumerate(moves) for k in range(self.phases[s])]
        return found + [(s, k, -1) for s, count in enumerate(self.phases) for k in range(count - 1)]

    @cached_property
    def move(self) -> Array:
        """The move that each hidden edge makes, or -1."""
        return np.array([move for _, _, move in self.links])

    @cached_property
    def edges(self) -> Array:
        """The hidden edges, as the kernels take them."""
        edges = np.ones((5, len(self.links)), dtype=np.int64)
        for e, (state, phase, move) in enumerate(self.links):
            source = self.entrance[state] + phase
            target = source + 1 if move < 0 else self.entrance[self.graph.moves[move][1]]
            edges[[SOURCE, TARGET, CROSSES], e] = source, target, move >= 0
        return edges

    @cached_property
    def depth(self) -> int:
        """The most moves that it takes to get from one hidden state to another."""
        step = self.matrix(np.ones(len(self.links))) + np.eye(len(self.owner)) > 0
        reached, depth = step, 1
        while (reached != (further := reached @ step)).any():
            reached, depth = further, depth + 1
        return depth

    def matrix(self, rates: Array) -> Array:
        """The generator, without its diagonal, that has these rates on its edges."""
        matrix = np.zeros((len(self.owner), len(self.owner)))
        matrix[self.edges[SOURCE], self.edges[TARGET]] = rates
        return matrix

    @cached_property
    def _effect_index(self) -> Array:
        """For each move and column, the number of its effect, or -1. The last row is of no move."""
        if self.effects is None:
            return np.empty((len(self.graph.moves) + 1, 0), dtype=int)
        covariates, count = self.effects.covariates, 0
        index = np.full((len(self.graph.moves) + 1, covariates.width), -1)
        for span, moves in zip(covariates.spans, self.effects.moves, strict=True):
            for column in range(span.start, span.stop):
                index[list(moves), column] = count + np.arange(len(moves)) * (not covariates.shared)
                count = index.max() + 1
        return index

    @cached_property
    def _whitening(self) -> Array:
        """What turns the centred columns into uncorrelated ones of unit spread, term by term."""
        terms = () if self.effects is None else self.effects.covariates.terms
        roots = [term.root for term in terms if isinstance(term, Linear)]
        return np.linalg.inv(block_diag(*roots)) if roots else np.empty((0, 0))

    @cached_property
    def spans(self) -> tuple[slice, slice, slice]:
        """Where the rates, the effects and the misreadings lie in theta."""
        first = len(self.links)
        second = first + int(self._effect_index.max(initial=-1)) + 1
        return slice(first), slice(first, second), slice(second, second + len(self.graph.misread))

    @property
    def size(self) -> int:
        """The length of theta."""
        return self.spans[2].stop

    def _coefficients(self, theta: Array) -> Array:
        """The log hazard ratios, by move and column."""
        return np.append(theta[self.spans[1]], 0)[self._effect_index] @ self._whitening.T

    def log_rates(self, theta: Array, designs: Array) -> Array:
        """By hidden edge and row of ``designs``, or in one column if there are no effects."""
        base = theta[self.spans[0], None]
        if self.effects is None:
            return base
        return base + self._coefficients(theta)[self.move] @ designs.T

    def effect_slopes(self, log_rate_slopes: Array, designs: Array) -> Array:
        """The slopes in the effects, from those in `log_rates`."""
        slopes = log_rate_slopes @ designs @ self._whitening
        return np.bincount(self._effect_index[self.move].ravel() + 1, slopes.ravel())[1:]

    def misreading(self, theta: Array) -> Array:
        """The chance that each state is read as each state."""
        odds = np.eye(len(self.graph.states))
        if self.graph.misread:
            odds[*zip(*self.graph.misread, strict=True)] = np.exp(theta[self.spans[2]].clip(max=40))
        return odds / odds.sum(axis=1, keepdims=True)

    def misreading_slopes(self, theta: Array, slopes: Array) -> Array:
        """The slopes in the log odds, from those in `misreading`."""
        chances = self.misreading(theta)
        by_odds = chances * (slopes - (chances * slopes).sum(axis=1, keepdims=True))
        return by_odds[*zip(*self.graph.misread, strict=True)]

    def edge_name(self, link: tuple[int, int, int]) -> str:
        """A hidden edge as it is written in summaries."""
        state, phase, move = link
        if move < 0:
            return f"{self.graph.states[state]}, phase {phase + 1}->{phase + 2}"
        suffix = f", phase {phase + 1}" if self.phases[state] > 1 else ""
        return self.graph.name(self.graph.moves[move]) + suffix

    def parameters(self, theta: Array) -> list[Parameter]:
        """The reported parameters, one for each entry of theta. Rates are at the mean design."""
        graph, rates = self.graph, np.exp(theta[self.spans[0]].clip(-600, 600))
        found = [
            Parameter(f"rate[{self.edge_name(link)}]", rate, POSITIVE)
            for link, rate in zip(self.links, rates.tolist(), strict=True)
        ]
        if self.effects is not None:
            covariates, coefficients = self.effects.covariates, self._coefficients(theta)
            terms = [term for term in covariates.terms if isinstance(term, Linear)]
            spreads = np.concatenate([np.linalg.norm(term.root, axis=0) for term in terms])
            names = [name for term in terms for name in term.names]
            for number in range(self._effect_index.max() + 1):
                moves, (column, *_) = np.nonzero(self._effect_index == number)
                where = " and ".join(graph.name(graph.moves[move]) for move in moves)
                is_common = covariates.shared and len(moves) == len(graph.moves)
                name = names[column] if is_common else f"{names[column]}, {where}"
                value = coefficients[moves[0], column]
                found.append(Parameter(f"hazard[{name}]", value, EFFECT, unit=spreads[column]))
        chances = self.misreading(theta)
        return found + [
            Parameter(
                f"misread[{graph.states[a]} as {graph.states[b]}]", chances[a, b], PROBABILITY
            )
            for a, b in graph.misread
        ]

    def with_phase(self, state: int) -> Self:
        """The structure with one more phase in a state."""
        return replace(self, phases=tuple(n + (s == state) for s, n in enumerate(self.phases)))
