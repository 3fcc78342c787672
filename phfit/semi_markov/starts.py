"""Starting values for a semi-Markov model: from the data, from smaller fits, and next to maxima.

Maxima differ mostly in which law plays which part, and in where a minor law puts its few failures.
Starts are therefore drafted in those terms, and not in the model's own numbers.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.cure.search import initial_cure_fraction
from phfit.data.likelihood_terms import Terms
from phfit.models.sojourns import SOJOURNS
from phfit.numerics.compression import merge_ties
from phfit.optimize.search import likelihood_scale
from phfit.semi_markov.structure import Structure, Values

_PARENTS = 6  # the maxima that are kept, each with other laws for the moves between states
_ALIKE = 0.4  # in the logarithms of those laws' sharpnesses and typical times


class _Draft(NamedTuple):
    """The initial law, the units that take each edge, and each law's typical time and sharpness."""

    initial: Array
    flow: Array
    typical: Array
    sharpness: Array


class Starts:
    """An endless supply of starts for one structure, which learns from the maxima it is offered."""

    def __init__(
        self, structure: Structure, nodes: Terms, contained: Sequence[Values],
        generator: np.random.Generator,
    ) -> None:  # fmt: skip
        self._structure, self._nodes, self._random = structure, nodes, generator
        self._states, self._sharp = len(structure.states), min(1 / nodes.log_time_sd(), 10)
        self._shares = np.append(np.ones(self._states), nodes.cause_shares())[structure.target]
        self._inner, self._exits = np.flatnonzero(structure.inner), np.flatnonzero(~structure.inner)
        self._ways_in = [np.flatnonzero(structure.target == s).tolist() for s in structure.source]
        self._stretch = np.array([SOJOURNS[k].log_scale_for(1, math.e) for k in structure.kinds])
        self._failures = {target: self._log_times(target) for target in set(structure.target)}
        self._unfailed, self._longest = initial_cure_fraction(nodes), nodes.span()[1]
        self._first = self._first_drafts(list(map(self._draft_of, contained)))
        self._parents: list[tuple[float, _Draft]] = []

    def take(self, count: int) -> tuple[Values, list[float]]:
        """The next starts, each with the standing of the maximum that it came from, or infinity."""
        structure, (targets, drafts) = (
            self._structure,
            zip(*map(self._next, range(count)), strict=True),
        )
        initial, flow, typical, k = map(np.array, zip(*drafts, strict=True))
        flow, leaves = flow + 1e-4 * self._shares, np.eye(self._states)[structure.source]
        for _ in range(0 if structure.has_loop else self._states - 1):  # all that enter must leave
            entering = flow @ structure.enters.T + initial * structure.may_start
            flow[:, self._inner] *= (flow @ leaves / entering)[:, structure.target[self._inner]]
        log_scale = np.log(typical) + self._stretch * np.log(k)
        return Values(initial, flow, log_scale, np.log(k)), list(targets)

    def offer(self, value: float, values: Values, judge: Callable[[], float]) -> None:
        """Keep a maximum for later starts, if it is the best of its kind and among the best.

        ``judge`` gives its standing, which is costly, and at most its value.
        """
        draft, laws = self._draft_of(values), self._structure.law[self._inner]
        least, kept = self.least_standing, []
        for standing, other in self._parents:
            times = np.log(draft.typical / other.typical) * np.minimum(draft.sharpness, 1)
            gaps = np.maximum(np.abs(times), np.abs(np.log(draft.sharpness / other.sharpness)))
            if gaps[laws].max(initial=0) > _ALIKE and abs(standing - value) > 0.05:
                kept.append((standing, other))
            else:
                least = max(least, standing)
        if value > least and judge() > least:
            self._parents = sorted([*kept, (judge(), draft)], key=lambda each: -each[0])[:_PARENTS]

    @property
    def least_standing(self) -> float:
        """The standing below which a maximum is of no use."""
        if len(self._parents) == _PARENTS:
            return self._parents[-1][0]
        reach = 10 * likelihood_scale(self._nodes)
        return self._parents[0][0] - reach if self._parents else -math.inf

    def _log_times(self, target: int) -> tuple[Array, Array]:
        """The ranks and log times of the failures that an edge into a target must account for."""
        nodes = self._nodes
        own = nodes.is_event & (nodes.cause == target - self._states)
        own = own if own.sum() > 1 else nodes.is_event
        times, weights = merge_ties(nodes.time[own], nodes.weight[own])
        return (np.cumsum(weights) - weights / 2) / weights.sum(), np.log(times)

    def _draft_of(self, values: Values) -> _Draft:
        typical = np.exp(values.log_scale - self._stretch * values.log_sharpness)
        flow = self._structure.visits(values) * values.probability
        return _Draft(values.initial, flow, typical, np.exp(values.log_sharpness))

    def _first_drafts(self, contained: list[_Draft]) -> Iterator[_Draft]:
        """The contained models, all laws alike, each cause as the late one, then random ones."""
        yield from contained
        structure, states, laws = self._structure, self._states, len(self._stretch)
        middle = self._nodes.event_quantiles(np.array([0.6]))[0] / states
        for late in np.append(-1, states + np.arange(len(structure.causes) * (states == 1))):
            slow, typical = structure.target == late, np.full(laws, middle)
            typical[structure.law[slow]] = max(1 / self._nodes.crude_rate(), middle)
            yield _Draft(np.ones(states), self._shares + slow, typical, np.full(laws, self._sharp))
        while True:
            yield self._fresh()
            if contained and len(self._inner) and self._random.random() < 0.25 * states:
                self._new_state(grown := _Draft(*map(np.copy, contained[0])))
                yield grown

    def _next(self, _: int) -> tuple[float, _Draft]:
        if not self._parents or not len(self._inner) or self._random.random() < 0.15:
            return math.inf, next(self._first)
        standing, parent = self._parents[(self._random.geometric(0.35) - 1) % len(self._parents)]
        changes = [self._bump] * 3 + [
            self._new_law,
            self._exchange,
            self._reverse,
            self._new_move,
        ] * 2
        changes += [self._new_cause, self._new_state, self._cross]
        changes[self._random.integers(len(changes))](draft := _Draft(*map(np.copy, parent)))
        return standing, draft

    def _pick(self, choices: Array) -> int:
        return int(choices[self._random.integers(len(choices))])

    def _rivals(self, edge: int) -> Array:
        return np.flatnonzero(self._structure.target == self._structure.target[edge])

    def _onward(self, state: int) -> Array:
        return np.flatnonzero(self._structure.source == state)

    def _delay(self, draft: _Draft, edge: int) -> float:
        """About when units arrive in an edge's source, by its most used way in."""
        total = 0.0
        for _ in range(self._states - 1):
            if not (ways := self._ways_in[edge]):
                break
            edge = max(ways, key=draft.flow.__getitem__)
            total += draft.typical[self._structure.law[edge]]
        return total

    def _redraw(self, draft: _Draft, edge: int, share: float | None = None) -> None:
        """Give an edge a law that ends among its failures, or long after; and a share of them."""
        law, (ranks, logs) = self._structure.law[edge], self._failures[self._structure.target[edge]]
        place, kind, width, part = self._random.random(4).tolist()
        # Ranks find the bulk of the failures, and the range finds the few that stand apart.
        log = (
            np.interp(place, ranks, logs) if kind < 0.65 else logs[0] + place * (logs[-1] - logs[0])
        )
        time, k = math.exp(log), min(math.exp(1.6 * width - 0.3) * self._sharp**part, 7)
        if kind > 0.9 and share is None:
            time, k = self._longest * math.exp(2 * place), math.exp(2 * width - 0.7)
        delay = self._delay(draft, edge)
        draft.typical[law] = time - delay if time > 1.2 * delay else time * (0.1 + 0.6 * part)
        draft.sharpness[law] = k
        if 0.8 < kind < 0.9 and (delay or self._structure.inner[edge]):  # over at once
            draft.typical[law], draft.sharpness[law] = 0.2 * math.exp(logs[0]), 1
        if share is not None:
            total, draft.flow[edge] = draft.flow[rivals := self._rivals(edge)].sum() + 1e-6, 0
            draft.flow[rivals] += 1e-3 * total
            draft.flow[rivals] *= (1 - share) * total / draft.flow[rivals].sum()
            draft.flow[edge] += share * total

    def _fresh(self) -> _Draft:
        """Every law at random. At times, one that never ends holds the units that did not fail."""
        flow = self._shares * self._random.gamma(2, size=len(self._shares))
        initial, laws = self._random.dirichlet(np.ones(self._states)), len(self._stretch)
        draft = _Draft(initial, flow, np.full(laws, self._longest), np.ones(laws))
        for edge in (*self._inner, *self._exits):
            self._redraw(draft, edge)
        if self._unfailed > 0.05 and self._random.random() < 0.4:
            law = self._structure.law[edge := self._pick(self._exits)]
            draft.typical[law], draft.sharpness[law], flow[edge] = 3 * self._longest, 2, 0
            flow[edge] = (flow[self._exits].sum() + 1e-3) * self._unfailed / (1 - self._unfailed)
        return draft

    def _bump(self, draft: _Draft) -> None:
        """The lesser of two exits gets a narrow law, and few failures."""
        edge = min(self._pick(self._exits), self._pick(self._exits), key=draft.flow.__getitem__)
        self._redraw(draft, edge, math.exp(self._random.uniform(-4, -1.5)))
        draft.sharpness[self._structure.law[edge]] = self._random.uniform(3, 7)

    def _new_law(self, draft: _Draft) -> None:
        self._redraw(draft, edge := self._pick(self._exits))
        draft.flow[edge] = max(draft.flow[edge], 0.1 * draft.flow[self._rivals(edge)].sum())

    def _new_cause(self, draft: _Draft) -> None:
        rivals = self._rivals(self._pick(self._exits))
        draft.flow[rivals] = draft.flow[rivals].sum() * self._random.dirichlet([2] * len(rivals))
        for edge in rivals:
            self._redraw(draft, edge)

    def _copy(self, draft: _Draft, edge: int, other: _Draft, own: int) -> None:
        """An edge takes over the failures of an edge in another draft."""
        law, others = self._structure.law[[edge, own]]
        end = other.typical[others] + self._delay(other, own)
        draft.typical[law] = max(end - self._delay(draft, edge), 0.2 * other.typical[others])
        draft.sharpness[law], draft.flow[edge] = other.sharpness[others], other.flow[own]

    def _exchange(self, draft: _Draft) -> None:
        """Two edges into one cause take over each other's failures."""
        pair = self._random.permutation(self._rivals(self._pick(self._exits)))[:2]
        old = _Draft(*map(np.copy, draft))
        for edge, other in zip(pair, pair[::-1], strict=True):
            self._copy(draft, edge, old, other)
        if len(pair) == 1:
            self._new_law(draft)

    def _cross(self, draft: _Draft) -> None:
        """Some causes take their laws from another maximum."""
        other = self._parents[self._random.integers(len(self._parents))][1]
        taken = self._random.random(self._structure.target.max() + 1) < 0.5
        for edge in self._exits[taken[self._structure.target[self._exits]]]:
            self._copy(draft, edge, other, edge)

    def _reverse(self, draft: _Draft) -> None:
        """The sojourns before and after a move change places."""
        law, edge = self._structure.law, self._pick(self._inner)
        after = law[self._onward(self._structure.target[edge])]
        main = self._pick(after)
        for numbers in (draft.typical, draft.sharpness):
            numbers[after], numbers[law[edge]] = numbers[law[edge]], numbers[main]

    def _new_move(self, draft: _Draft) -> None:
        """A move between states gets a new law, and the next sojourns still end where they did."""
        old = _Draft(*map(np.copy, draft))
        self._redraw(draft, edge := self._pick(self._inner))
        for onward in self._onward(self._structure.target[edge]):
            self._copy(draft, onward, old, onward)

    def _new_state(self, draft: _Draft) -> None:
        """A state hands its part to the next, and that to the next, and takes up a new one."""
        structure, old = self._structure, _Draft(*map(np.copy, draft))
        state = int(self._random.integers(self._states))
        ends, onward = np.maximum(structure.target, self._states - 1), self._onward(state)
        shortest = min(draft.typical[structure.law[onward]].min(), self._longest)
        for law in structure.law[np.intersect1d(onward, self._inner)]:
            draft.typical[law] = shortest * self._random.uniform(0.1, 0.8)
            draft.sharpness[law] = self._random.uniform(1, 4)
        if state == self._states - 1:
            for edge in np.flatnonzero(structure.target == state).tolist():
                self._redraw(draft, edge)
        for later in range(state + 1, self._states):
            for edge in self._onward(later):
                for own in (e for e in self._onward(later - 1) if ends[e] == ends[edge]):
                    self._copy(draft, edge, old, own)
        for edge in np.intersect1d(onward, self._exits):
            self._redraw(draft, edge, math.exp(self._random.uniform(-3.5, -0.7)))
