"""Many climbs of a semi-Markov likelihood at once, most of them from next to a known maximum.

A climb that ends, or falls too far behind, gives its place to the next. Each is judged only against
those that began before it, so a search that is cut short makes the first of the very same climbs.
"""

import math
from dataclasses import dataclass
from functools import cache, partial

import numpy as np

from phfit._parallel import progress_bar
from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.numerics.quasi_newton import Ascent, Climbers, newton_metric
from phfit.optimize.search import SAME_OPTIMUM, Control, continued, likelihood_scale
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.spikes import SpikeTest
from phfit.semi_markov.starts import Starts

_LEG = 4  # trials between looks at the climbs, whose pace is their gain over two legs
_REACH = 2.5  # a climb goes on while so many times its pace would take it to its target
_MOST_ITERATIONS, _TOLERANCE = 150, 3e-5
_WORTHWHILE = 0.1  # a gain that prolongs the search


@dataclass
class _Climb:
    """``target`` is the standing that it must be able to reach, and ``record`` the best so far."""

    number: int
    target: float
    record: float
    past: tuple[float, float] = (-math.inf, -math.inf)
    first_part: Ascent | None = None


class Climbs:
    """The climbs in one family, on a rough lattice. ``judged`` has the better ends, each after its
    standing: its value less the handicaps of whatever has degenerated."""

    def __init__(
        self, family: SemiMarkovFamily, test: SpikeTest, terms: Terms, starts: Starts,
        control: Control, width: int,
    ) -> None:  # fmt: skip
        self._family, self._test, self._terms, self._starts = family, test, terms, starts
        self._scale, has_loop = likelihood_scale(terms), family.structure.has_loop
        self._nodes, self._control = family.nodes(terms, 0.5), control
        self._objective = family.objective(self._nodes, 1 if has_loop else 0.5)
        # Round a loop, a coarse lattice can be unstable, and a climb can find that and feed on it.
        self._finer = family.objective(self._nodes, 2) if has_loop else None
        self._climbers = Climbers(width, family.size, max(control.tol, _TOLERANCE * self._scale))
        self._going: dict[int, _Climb] = {}  # by place, the oldest first
        self._begun, self._last_gain, self._best = 0, 0, -math.inf
        self._is_interior = False  # whether the best so far has no handicap
        self._ends: list[float] = []
        self.judged: list[tuple[float, Ascent]] = []

    def standing(self, ascent: Ascent) -> float:
        """A climb's value, less the handicaps of whatever has degenerated."""
        if self._finer and not self._finer(ascent.theta)[0] > ascent.value - self._scale:
            ascent.value = -math.inf
        if not math.isfinite(ascent.value):
            return -math.inf
        handicaps = self._family.degeneracies(ascent.theta, self._terms, self._test)
        return ascent.value - sum(handicaps.values())

    def count_near(self, value: float, within: float) -> int:
        """How many climbs ended at about a value."""
        return sum(abs(end - value) < within * self._scale for end in self._ends)

    def _launch(self, places: list[int], thetas: Array, metrics: Array) -> None:
        budget = min(_MOST_ITERATIONS, self._control.max_iter)
        self._climbers.begin(np.array(places), thetas, metrics, budget)

    def _begin(self, places: list[int]) -> None:
        values, targets = self._starts.take(len(places))
        thetas = self._family.theta_of(values, 0.005)
        self._launch(places, thetas, self._family.metric(thetas, self._nodes))
        for place, target in zip(places, targets, strict=True):
            target = target + _WORTHWHILE / 2 if target < math.inf else self._best
            self._going[place] = _Climb(self._begun, target, self._best)
            self._begun += 1

    def _end(self, place: int, is_over: bool, confirm: bool) -> None:
        """Take note of a climb that is over, or else has been left behind."""
        climb, ascent, standing = self._going[place], self._climbers.ascent(place), -math.inf
        is_new = not self.count_near(ascent.value, 2 * SAME_OPTIMUM)
        if climb.first_part is not None:
            ascent, is_new, confirm = continued(climb.first_part, ascent), True, False
        if is_new and (ascent.value > self._starts.least_standing or not self.judged):
            judge = cache(partial(self.standing, ascent))
            self._starts.offer(ascent.value, self._family.values(ascent.theta), judge)
            standing = judge() if is_over else standing
            if confirm and is_over and standing > climb.record:
                # A leader may be on a saddle or a slow ridge that ends in a spike, so it goes on
                # with a Newton step before it sets the mark for others.
                theta = self._family.off_boundary(ascent.theta, 1e-4)
                plain = self._family.metric(theta, self._nodes)
                metric = newton_metric(self._objective, theta, plain)
                self._launch([place], theta[None], metric[None])
                climb.first_part, climb.past = ascent, (-math.inf, -math.inf)
                return
            self.judged += [(standing, ascent)] * is_over
        elif is_new and is_over:  # in reserve, in case the leaders collapse in the end
            self.judged.append((ascent.value, ascent))
        self._climbers.going[place] = False
        del self._going[place]
        if is_over:
            self._ends.append(ascent.value)
            if standing > self._best + _WORTHWHILE:
                self._last_gain, self._is_interior = self._begun, standing == ascent.value
            self._best = max(self._best, standing)
            for later in (each for each in self._going.values() if each.number > climb.number):
                later.record = max(later.record, standing)
                later.target = later.record if later.target == -math.inf else later.target

    def run(self, patience: int, most: int, confirm: bool) -> None:
        """Climb from at ``most`` so many starts, until ``patience`` in a row gain nothing."""
        climbers, width = self._climbers, len(self._climbers.going)
        with progress_bar(None, "starts", self._control.progress) as bar:
            while True:
                # Where the leader is degenerate, interior maxima are few and take longer to find.
                last = self._last_gain + (1 if self._is_interior else 2) * patience
                wanted = max(min(most, last) - self._begun, 0)
                if free := [place for place in range(width) if place not in self._going][:wanted]:
                    self._begin(free)
                    bar.update(len(free))
                if not self._going:
                    return
                for _ in range(_LEG):
                    if not climbers.advance(self._objective.fill):
                        break
                heights = climbers.heights.tolist()
                for place, climb in list(self._going.items()):
                    pace = heights[place] - climb.past[0]
                    climb.past = climb.past[1], heights[place]
                    # Far behind, a rough value will do; a leader goes on until it converges.
                    lag = max(climb.record - heights[place], 0)
                    least = lag / 40 + (0 if climb.first_part else SAME_OPTIMUM * self._scale)
                    is_over = not climbers.going[place] or pace < least
                    if is_over or heights[place] + _REACH * pace < climb.target:
                        self._end(place, is_over, confirm)
