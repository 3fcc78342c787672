"""Starts for a semi-Markov search: from the data, from smaller fits, and next to known maxima."""

import math
from collections.abc import Iterator, Sequence
from random import Random
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.optimize.search import likelihood_scale
from phfit.semi_markov.drafts import Draft, Drafter
from phfit.semi_markov.extremes import Extremes
from phfit.semi_markov.structure import Values

_PARENTS = 12  # the maxima that are kept, each with other laws for the moves between states
_ALIKE = 0.6  # in the logarithms of those laws' sharpnesses and typical times
_FAVOUR = 0.8  # how often a parent is taken, against the next better one
# Shares of the starts: with no parent, with no law held or instant, and with two changes.
_FRESH, _RELEASED, _TWICE = 0.08, 0.2, 0.2
_CHANGES = (
    Drafter.bump, Drafter.new_law, Drafter.new_cause, Drafter.exchange, Drafter.cross,
    Drafter.borrow, Drafter.reverse, Drafter.new_move, Drafter.minimum_stay, Drafter.promote,
)  # fmt: skip


class _Parent(NamedTuple):
    standing: float
    draft: Draft
    released: Draft
    moves: Array


class Starts:
    """An endless supply of starts for one structure, which learns from the maxima it is offered."""

    def __init__(
        self, extremes: Extremes, nodes: Terms, known: Sequence[Values],
        generator: np.random.Generator,
    ) -> None:  # fmt: skip
        self._extremes, self._structure = extremes, (structure := extremes.structure)
        self._random = Random(int(generator.integers(2**62)))
        self._drafter = Drafter(structure, nodes, self._random)
        self._log_range = np.log(nodes.span()) + np.log([0.1, 10])
        self._reach, self._has_moves = 10 * likelihood_scale(nodes), bool(structure.inner.any())
        drafts = [self._drafter.drafts_of(values.rows(None))[0] for values in known]
        self._first = self._first_drafts(drafts)
        self._parents: list[_Parent] = []

    def _first_drafts(self, known: list[Draft]) -> Iterator[Draft]:
        """The known models and plain drafts; then random ones, and the first with a new stay."""
        yield from known + self._drafter.plain()
        while True:
            yield self._drafter.fresh()
            if known and self._has_moves and self._random.random() < 0.7:
                self._drafter.minimum_stay(grown := known[0].copy(), known[0])
                yield grown

    def _next(self) -> tuple[float, Draft]:
        random, parents = self._random, self._parents
        if not parents or not self._has_moves or random.random() < _FRESH:
            return math.inf, next(self._first)
        parent = parents[int(math.log(1 - random.random(), _FAVOUR)) % len(parents)]
        draft = (parent.released if random.random() < _RELEASED else parent.draft).copy()
        others = [other for other in parents if other is not parent] or parents
        for change in random.choices(_CHANGES, k=1 + (random.random() < _TWICE)):
            change(self._drafter, draft, random.choice(others).draft)
        return parent.standing, draft

    def take(self, count: int) -> tuple[Values, Array]:
        """The next starts, each with the standing of the maximum that it came from, or infinity."""
        standings, drafts = zip(*(self._next() for _ in range(count)), strict=True)
        return self._drafter.values_of(drafts), np.array(standings)

    def _moves(self, values: Values) -> Array:
        """The laws of the moves between states, alike for all of which the data see nothing."""
        structure, (low, high) = self._structure, self._log_range
        log_k, middle = values.log_sharpness, (low + high) / 2
        place = (structure.log_typical(values) - middle) * np.exp(np.minimum(log_k, 0))
        is_seen = (np.abs(place) < high - middle) & self._extremes.is_used(values, 1)
        laws = structure.law[structure.inner]
        return np.hstack([np.where(is_seen, each, -9)[:, laws] for each in (place, log_k)])

    def bars(self, values: Values) -> Array:
        """The standing that each of several maxima needs in order to be kept."""
        if not (parents := self._parents):
            return np.full(len(values.initial), -math.inf)
        standings = np.array([parent.standing for parent in parents])
        least = standings[-1] if len(parents) == _PARENTS else standings[0] - self._reach
        gaps = np.abs(self._moves(values)[:, None] - [parent.moves for parent in parents])
        return np.where(gaps.max(axis=2, initial=0) <= _ALIKE, standings, least).max(axis=1)

    def offer(self, standings: Array, values: Values) -> None:
        """Keep those of several maxima that are the best of their kind, and among the best."""
        # A law that nothing uses has drifted, and would start its next climb at an extreme shape.
        values = values._replace(log_sharpness=values[3] * self._extremes.is_used(values))
        drafts = map(self._drafter.drafts_of, (values, self._extremes.released(values)))
        offered = map(_Parent, standings.tolist(), *drafts, self._moves(values))
        rivals, self._parents = [*self._parents, *offered], []
        for rival in sorted(rivals, key=lambda parent: -parent.standing):
            if len(self._parents) < _PARENTS and rival.standing > -math.inf and self._is_new(rival):
                self._parents.append(rival)

    def _is_new(self, rival: _Parent) -> bool:
        """Whether a maximum differs from the better ones, in its moves and in its standing."""
        if not (kept := self._parents):
            return True
        gaps = np.abs(rival.moves - [parent.moves for parent in kept]).max(axis=1, initial=0)
        return kept[-1].standing - rival.standing > 0.05 and gaps.min() > _ALIKE
