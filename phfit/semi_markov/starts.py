"""Starting values for a semi-Markov model: from the data alone, and next to a known optimum."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import combinations

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.models.sojourns import SOJOURNS
from phfit.semi_markov.structure import Structure, Values

_PLACES = np.array([0.12, 0.55, 0.95])  # quantiles of the failures, at which a law is tried


Move = Callable[[Values], Values]


class Starts:
    """Starts for one structure on one data set."""

    def __init__(self, structure: Structure, nodes: Terms) -> None:
        self._structure, self._nodes = structure, nodes
        self._kinds = [SOJOURNS[kind] for kind in structure.kinds]
        self._sharp = min(1 / nodes.log_time_sd(), 10)
        self._shares = np.append(np.ones(len(structure.states)), nodes.cause_shares())[
            structure.target
        ]

    def _values(self, initial: Array, chances: Array, typical: Array, sharpness: Array) -> Values:
        laws = zip(self._kinds, typical, sharpness, strict=True)
        scales = np.array([kind.log_scale_for(time, k) for kind, time, k in laws])
        return Values(initial, chances, scales, np.log(sharpness))

    def _typical(self, values: Values) -> Array:
        laws = zip(self._kinds, np.exp(values.log_sharpness), strict=True)
        return np.exp(values.log_scale - [kind.log_scale_for(1, k) for kind, k in laws])

    def plain(self) -> Iterator[Values]:
        """All laws alike; and without hidden states, each cause in turn as the late one."""
        structure, nodes = self._structure, self._nodes
        states, laws = len(structure.states), len(structure.kinds)
        for late in np.append(-1, states + np.arange(len(structure.causes) * (states == 1))):
            slow = structure.target == late
            typical = np.full(laws, nodes.event_quantiles(np.array([0.6]))[0] / states)
            typical[structure.law[slow]] = max(1 / nodes.crude_rate(), typical[0])
            sharpness = np.full(laws, self._sharp)
            yield self._values(np.ones(states), self._shares + slow, typical, sharpness)

    def random(self, generator: np.random.Generator) -> Iterator[Values]:
        """Laws at random quantiles of the failures, without end."""
        states, laws, sharp = len(self._structure.states), len(self._kinds), self._sharp
        while True:
            typical = self._nodes.event_quantiles(generator.random(laws))
            typical *= np.exp(generator.normal(-0.3 * (states > 1), 0.5 / sharp, laws))
            sharpness = np.exp(generator.normal(0.2, 0.5, laws)) * sharp ** generator.random(laws)
            chances = self._shares * generator.gamma(2, size=len(self._shares))
            initial = generator.gamma(1, size=states) * np.append(3, np.ones(states - 1))
            yield self._values(initial, chances, typical, sharpness)

    def _placed(self, law: int, time: float, values: Values) -> Values:
        """A model with one law made a bump at some time, and given some chance if it had none."""
        typical, sharpness = self._typical(values), np.exp(values.log_sharpness)
        typical[law], sharpness[law] = time, min(2.5 * self._sharp, 6)
        least = 0.05 * self._shares * (self._structure.law == law)
        chances = np.maximum(values.probability, least)
        return self._values(values.initial, chances, typical, sharpness)

    def _exchanged(self, first: int, second: int, values: Values) -> Values:
        """A model in which two edges have each other's laws; two exits, their chances too."""
        structure = self._structure
        typical, sharpness = self._typical(values), np.exp(values.log_sharpness)
        laws, chances = structure.law[[first, second]], values.probability.copy()
        typical[laws], sharpness[laws] = typical[laws[::-1]], sharpness[laws[::-1]]
        if structure.target[first] == structure.target[second]:
            chances[[first, second]] = chances[[second, first]]
        return self._values(values.initial, chances, typical, sharpness)

    def _reversed(self, edge: int, values: Values) -> Values:
        """A model in which the sojourns before and after a move have changed places."""
        structure = self._structure
        typical, sharpness = self._typical(values), np.exp(values.log_sharpness)
        after, before = (
            np.flatnonzero(structure.source == structure.target[edge]),
            structure.law[edge],
        )
        main = structure.law[after[values.probability[after].argmax()]]
        for numbers in (typical, sharpness):
            numbers[structure.law[after]], numbers[before] = numbers[before], numbers[main]
        return self._values(values.initial, values.probability, typical, sharpness)

    def moves(self) -> list[Move]:
        """The changes that lead from one maximum to others. Maxima differ mostly in which law
        plays which part, and in where a minor law puts its few failures."""
        structure = self._structure
        edges, laws = range(len(structure.edges)), range(len(self._kinds))
        found: list[Move] = [partial(self._reversed, e) for e in edges if structure.inner[e]]
        if structure.by_state:
            return found
        pairs = (
            p for p in combinations(edges, 2) if structure.target[p[0]] == structure.target[p[1]]
        )
        found += [partial(self._exchanged, *pair) for pair in pairs]
        if set(structure.kinds) == {"exponential"}:
            return found
        places = self._nodes.event_quantiles(_PLACES)
        return found + [partial(self._placed, law, time) for time in places for law in laws]
