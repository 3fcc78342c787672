"""Fitting a family that extends a plain one, with cure or with covariates, by turns.

The plain search finds baselines; all parameters then climb together; and the plain search runs
again on terms from which the extension has been taken out.
"""

import math
from collections.abc import Callable

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.models.family import Searchable
from phfit.numerics.quasi_newton import Ascent
from phfit.optimize.search import (
    SAME_OPTIMUM,
    Candidates,
    Control,
    count_near,
    distinct,
    likelihood_scale,
    multistart,
    sound_first,
    standing,
)

_ROUNDS, _BASELINES = 2, 4


class Alternation:
    """The joint climbs so far, best first in ``ascents``."""

    def __init__(
        self, family: Searchable, baseline: Searchable, nodes: Terms, control: Control
    ) -> None:
        self._family, self._baseline, self._nodes, self._control = family, baseline, nodes, control
        self.ascents: list[Ascent] = []
        self._judged: list[tuple[float, Ascent]] = []
        self._rounds: list[tuple[int, list[tuple[Ascent, int]]]] = []

    def climb_from(self, found: Candidates, extend: Callable[[Array], Array]) -> None:
        """Climb from the best few baselines of a plain search, each extended to a whole theta."""
        scale, climbs = likelihood_scale(found.nodes), []
        for ascent in distinct(found.ascents, _BASELINES):
            own = self._baseline.embed(found.family, ascent.theta)
            start = self._family.off_boundary(extend(ascent.theta if own is None else own), 1e-2)
            (joint,) = multistart(self._family, self._nodes, [start], self._control)
            self._judged.append((standing(self._family, joint, self._nodes), joint))
            if self._judged[-1][0] == -math.inf:  # a spike: only its start is a sound candidate
                begun = Ascent(start, self._family.objective(self._nodes, 1)(start)[0])
                self._judged.append((standing(self._family, begun, self._nodes), begun))
            climbs.append((joint, count_near(found.ascents, ascent, scale)))
        if found.counts is not None:  # those were joint climbs too, which stand for more starts
            climbs[0] = (climbs[0][0], found.counts[1])
        self._rounds.append((found.counts[0] if found.counts else len(found.ascents), climbs))
        self.ascents = sound_first(self._judged)

    def repeat(self, again: Callable[[Array], None]) -> None:
        """Call ``again`` with the best theta, for as long as that gains."""
        for _ in range(_ROUNDS):
            best = self.ascents[0]
            again(best.theta)
            if self.ascents[0].value < best.value + SAME_OPTIMUM:
                break

    def counts(self) -> tuple[int, int]:
        """The starts of a plain search, and how many of them led to the best optimum."""
        best, gap = self.ascents[0].value, SAME_OPTIMUM * likelihood_scale(self._nodes)
        tallies = [
            (min(total, sum(n for joint, n in climbs if abs(joint.value - best) <= gap)), total)
            for total, climbs in self._rounds
        ]
        at_best, total = max(tallies)
        return total, at_best
