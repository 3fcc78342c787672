"""Climbs of a semi-Markov likelihood, which are cut short once they collapse or fall behind."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import cycle, islice
from typing import NamedTuple

from phfit._parallel import run_all
from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.numerics.quasi_newton import Ascent, climb
from phfit.optimize.search import (
    SAME_OPTIMUM,
    Control,
    continued,
    likelihood_scale,
    ranking_tolerance,
)
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.spikes import SpikeTest
from phfit.semi_markov.starts import Move
from phfit.semi_markov.structure import Values

_LEG = 12  # iterations between looks at a climb
_PATIENCE = 6  # the legs in which a climb, at its present pace, must be able to reach the best
_LONGEST = 25  # legs


class Judged(NamedTuple):
    """A climb, and its value less the handicaps of whatever has degenerated."""

    standing: float
    ascent: Ascent


class Climbs:
    """The climbs in one family. ``judged`` holds those that ended, at a maximum or in a spike."""

    def __init__(
        self, family: SemiMarkovFamily, test: SpikeTest, nodes: Terms, control: Control
    ) -> None:
        self.family, self.test, self._nodes, self._control = family, test, nodes, control
        self.objective, self._tol = family.objective(nodes, 1), ranking_tolerance(nodes, control)
        self.judged: list[Judged] = []
        # Round a loop, a coarse lattice can be unstable, and a climb can find that and feed on it.
        self._finer = family.objective(nodes, 2) if family.structure.has_loop else None

    def start_at(self, values: Values) -> Array:
        """A start at a model's numbers, or near them if they lie on the boundary."""
        return self.family.off_boundary(self.family.theta_of(values), 0.02)

    def _best(self) -> Judged:
        return max(self.judged, key=lambda each: (each.standing, each.ascent.value))

    def _judge(self, ascent: Ascent) -> Judged:
        if self._finer is not None and math.isfinite(ascent.value):
            value = self._finer(ascent.theta)[0]
            if not value > ascent.value - likelihood_scale(self._nodes):
                ascent = replace(ascent, value=value if value < ascent.value else -math.inf)
        if not math.isfinite(ascent.value):
            return Judged(-math.inf, ascent)
        handicaps = self.family.degeneracies(ascent.theta, self._nodes, self.test)
        return Judged(ascent.value - sum(handicaps.values()), ascent)

    def _advanced(self, legs: int, tol: float, ascent: Ascent) -> Judged:
        budget = min(legs * _LEG, self._control.max_iter - len(ascent.history))
        metric = ascent.metric
        if metric is None:
            metric = self.family.metric(ascent.theta, self._nodes)
        again = climb(self.objective, ascent.theta, metric, budget, tol)
        return self._judge(continued(ascent, again))

    def _run(self, legs: int, target: float, ascent: Ascent) -> Judged | None:
        """Go on for some legs, or until the climb ends; None if it will not reach a target."""
        found = Judged(-math.inf, ascent)
        for _ in range(legs):
            steps = len(found.ascent.history)
            found = self._advanced(1, self._tol, found.ascent)
            history = found.ascent.history
            if found.standing == -math.inf or found.ascent.converged or len(history) < steps + 2:
                break
            if found.standing + _PATIENCE * (history[-1] - history[steps]) < target:
                return None
        return found

    def _run_all(self, legs: int, ascents: Sequence[Ascent]) -> list[Judged]:
        task, control = partial(self._run, legs, -math.inf), self._control
        found = run_all(task, ascents, control.n_jobs, "starts", control.progress)
        return [each for each in found if each is not None]

    def _add(self, found: Judged) -> None:
        # A new best is climbed further, since a slow ridge may yet end in a spike.
        if found.standing > (self._best().standing + SAME_OPTIMUM if self.judged else -math.inf):
            found = self._advanced(_LONGEST, max(self._control.tol, self._tol / 30), found.ascent)
        self.judged.append(found)

    def keep(self, points: Sequence[Array]) -> None:
        """Count some models as they are."""
        self.judged += [self._judge(Ascent(theta, self.objective(theta)[0])) for theta in points]

    def finish_all(self, starts: Sequence[Array]) -> None:
        """Take every start to its end."""
        task, control = partial(self._advanced, _LONGEST, self._tol), self._control
        begun = [Ascent(start, -math.inf) for start in starts]
        self.judged += run_all(task, begun, control.n_jobs, "starts", control.progress)

    def race(self, starts: Sequence[Array]) -> None:
        """Successive halving: all starts go one leg, the better ones further, the best to the end.

        A climb that collapses gives its place to the next.
        """
        waiting = [Ascent(start, -math.inf) for start in starts]
        for legs, share in ((1, 1), (2, 0.4), (_LONGEST, 0.17)):
            places, sound = max(2, round(share * len(starts))), list[Judged]()
            while waiting and (free := places - len(sound)):
                found, waiting = self._run_all(legs, waiting[:free]), waiting[free:]
                self.judged += [each for each in found if each.standing == -math.inf]
                sound += [each for each in found if each.standing > -math.inf]
            sound.sort(key=lambda each: -each.standing)
            waiting = [each.ascent for each in sound] + waiting
        for each in sound:
            self._add(each)

    def improve(self, moves: Sequence[Move], passes: int) -> None:
        """Try each move on the best model so far, until none of them gains."""
        failures = 0
        for move in islice(cycle(moves), passes * len(moves)):
            best = self._best()
            start = self.start_at(move(self.family.values(best.ascent.theta)))
            if (found := self._run(_LONGEST, best.standing, Ascent(start, -math.inf))) is not None:
                self._add(found)
            failures = 0 if self._best().standing > best.standing + 0.1 else failures + 1
            if failures == len(moves):
                break
