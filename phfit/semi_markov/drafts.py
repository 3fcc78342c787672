"""Drafts of semi-Markov models, and the changes that take one from a maximum to near another.

Maxima differ mostly in which law plays which part, and in where a minor law puts its few failures.
Starts are therefore drafted in those terms, and not in the model's own numbers. A draft is a few
short lists, on which Python is many times quicker than NumPy.
"""

import math
from bisect import bisect
from collections.abc import Sequence
from random import Random
from typing import NamedTuple

import numpy as np

from phfit.cure.search import initial_cure_fraction
from phfit.data.likelihood_terms import Terms
from phfit.numerics.compression import merge_ties
from phfit.semi_markov.structure import Structure, Values


class Draft(NamedTuple):
    """The initial law, the units that take each edge, and each law's typical time and sharpness."""

    initial: list[float]
    flow: list[float]
    typical: list[float]
    sharpness: list[float]

    def copy(self) -> "Draft":
        return Draft(*map(list, self))


def _log_times(nodes: Terms, cause: int) -> tuple[list[float], list[float]]:
    """The ranks and log times of a cause's failures, or of all if it has none to speak of."""
    own = nodes.is_event & (nodes.cause == cause) & (cause >= 0)
    own = own if own.sum() > 1 else nodes.is_event
    times, weights = merge_ties(nodes.time[own], nodes.weight[own])
    return (np.cumsum(weights) / weights.sum()).tolist(), np.log(times).tolist()


class Drafter:
    """Makes drafts for one structure and one data set.

    The changes, from ``bump`` on, alter a draft in place, and may take something from another one.
    An *exit* is an edge into a cause, and a *move* is an edge into a state.
    """

    def __init__(self, structure: Structure, nodes: Terms, random: Random) -> None:
        self._structure, self._nodes, self._random = structure, nodes, random
        self._states, self._sharp = len(structure.states), min(1 / nodes.log_time_sd(), 10)
        self._shares = np.append(np.ones(self._states), nodes.cause_shares())[structure.target]
        self._unfailed, self._longest = initial_cure_fraction(nodes), nodes.span()[1]
        self._law, self._target = structure.law.tolist(), structure.target.tolist()
        self._inner = np.flatnonzero(structure.inner).tolist()
        self._exits = np.flatnonzero(~structure.inner).tolist()
        targets, states = range(self._states + len(structure.causes)), range(self._states)
        self._into = [np.flatnonzero(structure.target == each).tolist() for each in targets]
        self._out_of = [np.flatnonzero(structure.source == each).tolist() for each in states]
        self._failures = [_log_times(nodes, each - self._states) for each in targets]

    def drafts_of(self, values: Values) -> list[Draft]:
        """Several models as drafts."""
        typical = np.exp(self._structure.log_typical(values).clip(-300, 300))
        flow = self._structure.visits(values) * values.probability
        columns = (each.tolist() for each in (values[0], flow, typical, np.exp(values[3])))
        return list(map(Draft, *columns))

    def values_of(self, drafts: Sequence[Draft]) -> Values:
        """Several drafts as models, whose chances have yet to be scaled to sum to 1."""
        structure, inner = self._structure, self._inner
        initial, flow, typical, k = map(np.array, zip(*drafts, strict=True))
        flow, leaves = flow + 1e-4 * self._shares, np.eye(self._states)[structure.source]
        for _ in range(0 if structure.has_loop else self._states - 1):  # all that enter must leave
            entering = flow @ structure.enters.T + initial * structure.may_start + 1e-9
            flow[:, inner] *= (flow @ leaves / entering)[:, structure.target[inner]]
        return Values(initial, flow, np.log(typical) + structure.stretch * np.log(k), np.log(k))

    def plain(self) -> list[Draft]:
        """All laws alike; and, with one state, each cause as the late one."""
        structure, states, laws = self._structure, self._states, len(self._structure.kinds)
        middle, drafts = self._nodes.event_quantiles(np.array([0.6]))[0] / states, []
        for late in np.append(-1, states + np.arange(len(structure.causes) * (states == 1))):
            slow, typical = structure.target == late, np.full(laws, middle)
            typical[structure.law[slow]] = max(1 / self._nodes.crude_rate(), middle)
            flow = (self._shares + slow).tolist()
            drafts.append(Draft([1.0] * states, flow, typical.tolist(), [self._sharp] * laws))
        return drafts

    def fresh(self) -> Draft:
        """Every law at random. At times, one that never ends holds the units that did not fail."""
        random, laws = self._random, len(self._structure.kinds)
        flow = [share * random.gammavariate(2, 1) for share in self._shares.tolist()]
        initial = self._random_shares(self._states, 1)
        draft = Draft(initial, flow, [self._longest] * laws, [1.0] * laws)
        for edge in self._inner + self._exits:
            self._redraw(draft, edge)
        if self._unfailed > 0.05 and random.random() < 0.4:
            # The nearer law is drawn into the data, and the further one stays beyond them.
            time = random.choice((3, 100)) * self._longest
            self._set_law(draft, edge := random.choice(self._exits), time, 2)
            failed = sum(flow[each] for each in self._exits if each != edge) + 1e-3
            flow[edge] = failed * self._unfailed / (1 - self._unfailed)
        return draft

    def _random_shares(self, count: int, evenness: float) -> list[float]:
        sizes = [self._random.gammavariate(evenness, 1) for _ in range(count)]
        return [size / sum(sizes) for size in sizes]

    def _rivals(self, edge: int) -> list[int]:
        return self._into[self._target[edge]]

    def _reaching(self, draft: Draft, edge: int) -> float:
        """The units that reach an edge's target."""
        return sum(draft.flow[each] for each in self._rivals(edge)) + 1e-6

    def _delay(self, draft: Draft, edge: int) -> tuple[float, float]:
        """About when units arrive in an edge's source by its most used way in, and the variance."""
        total, variance = 0.0, 0.0
        for _ in range(self._states - 1):
            if not (ways := self._into[self._structure.edges[edge][0]]):
                break
            law = self._law[edge := max(ways, key=draft.flow.__getitem__)]
            time, k = draft.typical[law], draft.sharpness[law]
            if k < 1:  # the units that are seen to leave such a law do so early
                time = min(time, self._longest) * 0.3 ** (1 / k - 1)
            total, variance = total + time, variance + (time / k) ** 2
        return total, variance

    def _time_among(self, target: int, most: float, by_rank: bool) -> float:
        """A random time among a target's failures, up to the rank ``most``.

        Ranks find the bulk of the failures, and the range finds the few that stand apart.
        """
        (ranks, logs), place = self._failures[target], self._random.random()
        log = logs[min(bisect(ranks, most * place if by_rank else most), len(logs) - 1)]
        return math.exp(log if by_rank else logs[0] + place * (log - logs[0]))

    def _set_law(self, draft: Draft, edge: int, typical: float, sharpness: float) -> None:
        draft.typical[self._law[edge]], draft.sharpness[self._law[edge]] = typical, sharpness

    def _redraw(self, draft: Draft, edge: int) -> None:
        """Give an edge a law that ends among its failures, or at once, or long after them."""
        random, target, delay = self._random, self._target[edge], self._delay(draft, edge)[0]
        kind, width, part = random.random(), random.random(), random.random()
        time = self._time_among(target, 1, by_rank=kind < 0.65)
        k = min(math.exp(1.6 * width - 0.3) * self._sharp**part, 7)
        if kind > 0.9:
            time, k = self._longest * math.exp(2 * random.random()), math.exp(2 * width - 0.7)
        time = time - delay if time > 1.2 * delay else time * (0.1 + 0.6 * part)
        if 0.8 < kind < 0.9 and (delay or edge in self._inner):
            time, k = 0.2 * math.exp(self._failures[target][1][0]), 1
        self._set_law(draft, edge, time, k)

    def _give_share(self, draft: Draft, edge: int, share: float) -> None:
        """An edge gets a share of the units that reach its target."""
        total = self._reaching(draft, edge)
        others = {e: draft.flow[e] + 1e-3 * total for e in self._rivals(edge) if e != edge}
        for other, flow in others.items():
            draft.flow[other] = flow * (1 - share) * total / sum(others.values())
        draft.flow[edge] = share * total if others else total

    def _copy_law(self, draft: Draft, edge: int, other: Draft, own: int) -> None:
        """An edge gets the law that ends where and as sharply as an edge's in another draft."""
        time, k = other.typical[self._law[own]], other.sharpness[self._law[own]]
        (before, spread), (delay, own_spread) = self._delay(other, own), self._delay(draft, edge)
        typical = max(time + before - delay, 0.2 * time)
        if abs(before - delay) > 0.05 * time and (k > 1 or time < before):
            deviation = math.sqrt(max((time / k) ** 2 + spread - own_spread, 1e-300))
            k = min(max(typical / deviation, 0.7), max(k, 4.5))
        self._set_law(draft, edge, typical, k)

    def _take_over(self, draft: Draft, edge: int, other: Draft, own: int) -> None:
        """An edge takes over the failures of an edge in another draft."""
        self._copy_law(draft, edge, other, own)
        draft.flow[edge] = other.flow[own]

    def bump(self, draft: Draft, _: Draft) -> None:
        """The lesser of two exits gets a sharp law, and few failures."""
        edge = min(self._random.choices(self._exits, k=2), key=draft.flow.__getitem__)
        self._redraw(draft, edge)
        self._give_share(draft, edge, math.exp(self._random.uniform(-4, -1.5)))
        draft.sharpness[self._law[edge]] = self._random.uniform(3, 7)

    def new_law(self, draft: Draft, _: Draft) -> None:
        """One exit gets a new law, and enough failures to move it."""
        self._redraw(draft, edge := self._random.choice(self._exits))
        draft.flow[edge] = max(draft.flow[edge], 0.1 * self._reaching(draft, edge))

    def new_cause(self, draft: Draft, _: Draft) -> None:
        """All the edges into one cause get new laws and shares."""
        rivals = self._rivals(self._random.choice(self._exits))
        total = self._reaching(draft, rivals[0])
        for edge, share in zip(rivals, self._random_shares(len(rivals), 2), strict=True):
            self._redraw(draft, edge)
            draft.flow[edge] = share * total

    def exchange(self, draft: Draft, other: Draft) -> None:
        """Two edges into one cause take over each other's failures."""
        if len(rivals := self._rivals(self._random.choice(self._exits))) == 1:
            return self.new_law(draft, other)
        (first, second), old = self._random.sample(rivals, 2), draft.copy()
        self._take_over(draft, first, old, second)
        return self._take_over(draft, second, old, first)

    def cross(self, draft: Draft, other: Draft) -> None:
        """Some causes take their laws from the other draft."""
        causes = self._into[self._states :]
        for edges in self._random.sample(causes, self._random.randint(1, max(len(causes) - 1, 1))):
            for edge in edges:
                self._take_over(draft, edge, other, edge)

    def borrow(self, draft: Draft, other: Draft) -> None:
        """The lesser of two exits takes the failures of the sharper of two in the other draft."""
        pair = self._random.choices(self._exits, k=2)
        own = max(pair, key=lambda each: other.sharpness[self._law[each]])
        edge = min(self._random.choices(self._rivals(own), k=2), key=draft.flow.__getitem__)
        self._copy_law(draft, edge, other, own)
        share = other.flow[own] / self._reaching(other, own)
        self._give_share(draft, edge, min(max(share, 0.01), 0.9))

    def reverse(self, draft: Draft, _: Draft) -> None:
        """The sojourns before and after a move change places."""
        old, edge = draft.copy(), self._random.choice(self._inner)
        onward = self._out_of[self._target[edge]]
        before, after = self._law[edge], self._law[self._random.choice(onward)]
        for each in onward:
            self._set_law(draft, each, old.typical[before], old.sharpness[before])
        self._set_law(draft, edge, old.typical[after], old.sharpness[after])

    def new_move(self, draft: Draft, _: Draft) -> None:
        """A move between states gets a new law, and the next sojourns still end where they did."""
        old = draft.copy()
        self._redraw(draft, edge := self._random.choice(self._inner))
        for onward in self._out_of[self._target[edge]]:
            self._copy_law(draft, onward, old, onward)

    def promote(self, draft: Draft, other: Draft) -> None:
        """A move takes the law of the sharper of two exits, whose failures then follow it soon."""
        old, edge = draft.copy(), self._random.choice(self._inner)
        pair = self._random.choices(self._exits, k=2)
        own = max(pair, key=lambda each: other.sharpness[self._law[each]])
        self._copy_law(draft, edge, other, own)
        for onward in self._out_of[self._target[edge]]:
            self._copy_law(draft, onward, old, onward)
            if onward in self._rivals(own):
                self._take_over(draft, own, old, onward)
                self._set_law(draft, onward, 0.05 * draft.typical[self._law[edge]], 1)
                draft.flow[onward] = other.flow[own]

    def minimum_stay(self, draft: Draft, _: Draft) -> None:
        """A move becomes a short and regular stay, which all but the earliest failures follow."""
        random, old, edge = self._random, draft.copy(), self._random.choice(self._inner)
        time = self._time_among(self._target[edge], 0.3, by_rank=random.random() < 0.5)
        self._set_law(draft, edge, time, random.uniform(3, 7))
        for onward in self._out_of[self._target[edge]]:
            rivals = self._rivals(onward) if onward in self._exits else [onward]
            self._take_over(draft, onward, old, main := max(rivals, key=old.flow.__getitem__))
            self._take_over(draft, main, old, onward)
        for early in self._out_of[self._structure.edges[edge][0]]:
            ranks, logs = self._failures[target := self._target[early]]
            count = bisect(logs, math.log(1.2 * time))
            if count and early in self._exits and random.random() < 0.5:
                typical = self._time_among(target, ranks[count - 1], by_rank=True)
                self._set_law(draft, early, typical, random.uniform(1.5, 6))
                self._give_share(draft, early, min(ranks[count - 1], 0.9))
