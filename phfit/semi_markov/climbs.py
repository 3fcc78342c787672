"""Many climbs of a semi-Markov likelihood at once, most of them from next to a known maximum.

A climb that ends, or falls too far behind, gives its place to the next. One that ends in an extreme
shape goes on without it. Each is stopped only for being behind those that began before it, so a
search that is cut short makes the first of the very same climbs.
"""

import math
from typing import NamedTuple, Self

import numpy as np

from phfit._parallel import progress_bar
from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.numerics.quasi_newton import Ascent, Climbers, newton_metric
from phfit.optimize.search import SAME_OPTIMUM, Control, continued, likelihood_scale
from phfit.semi_markov.extremes import HELD_HANDICAP, NARROW_HANDICAP
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.starts import Starts
from phfit.semi_markov.structure import Values

_LEG = 8  # trials between looks at the climbs, whose pace is their gain over two legs
_REACH = 4  # a climb goes on while so many times its pace would take it to its target
_LAG = 10  # and so many times to the record: far behind that, a rough value will do
# How far a climb's target lies below its parent, or else below the best maximum.
_BELOW_PARENT, _BELOW_BEST = 0.7, 4.7
_CLOSE = 0.3  # an end so close to the best may overtake it once it is polished
_LONG_STRIDE = 8  # the factor on the family's metric: most of a start's directions are flat
_MOST_ITERATIONS, _TOLERANCE, _MOST_REPAIRS = 150, 3e-5, 6

# ``target`` is the standing that a climb must be able to reach, and ``record`` the best before it.
# ``handicap`` and ``last`` are from the last look, and ``earlier`` from the one before.
_CLIMB = np.dtype(
    [
        *((name, float) for name in ("target", "record", "handicap", "earlier", "last")),
        *((name, int) for name in ("number", "repairs")),
        *((name, bool) for name in ("is_busy", "is_confirming")),
    ]
)


class Effort(NamedTuple):
    """How many climbs there are at once and in all, and whether leaders get a Newton step."""

    width: int
    total: int
    confirms_leaders: bool = True


class Climbs:
    """The climbs in one family. ``ends`` has their values, and ``judged`` the better of them,
    each after its standing."""

    def __init__(
        self, family: SemiMarkovFamily, terms: Terms, refinement: float, known: list[Values],
        control: Control, effort: Effort, generator: np.random.Generator,
    ) -> None:  # fmt: skip
        self._family, self._control, self._effort = family, control, effort
        self.extremes, self._scale = family.extremes(terms), likelihood_scale(terms)
        self._nodes, has_loop = family.nodes(terms, max(refinement, 1)), family.structure.has_loop
        self._starts = Starts(self.extremes, self._nodes, known, generator)
        self._objective = family.objective(self._nodes, max(refinement, has_loop))
        # Round a loop, a coarse lattice can be unstable, and a climb can find that and feed on it.
        self._finer = family.objective(self._nodes, 2 * max(refinement, 1)) if has_loop else None
        tol = max(control.tol, _TOLERANCE * self._scale)
        self._climbers = Climbers(effort.width, family.size, tol)
        self._climbs = np.zeros(effort.width, _CLIMB)
        self._next_thetas = np.ones((effort.width, family.size))
        self._first_parts: dict[int, Ascent] = {}
        self._begun, self._best, self._judged_values = 0, -math.inf, np.empty(0)
        self.ends: list[float] = []
        self.judged: list[tuple[float, Ascent]] = []

    def _held_angles(self, values: Values) -> Array:
        """Which entries of theta are the shapes of held laws."""
        angles, laws = self._family.angles
        held = np.zeros((len(values.initial), self._family.size), bool)
        held[:, angles] = self.extremes.is_held(values)[:, laws]
        return held

    def _launch(self, places: Array) -> None:
        """Set off the climbs whose starts are waiting."""
        thetas, climbs = self._next_thetas[places], self._climbs
        metrics = _LONG_STRIDE * self._family.metric(thetas, self._nodes)
        metrics *= ~self._held_angles(self._family.values(thetas))[:, None]
        for i in np.flatnonzero(climbs["is_confirming"][places]):
            metrics[i] = newton_metric(self._objective, thetas[i], metrics[i])
        self._climbers.begin(places, thetas, metrics, min(_MOST_ITERATIONS, self._control.max_iter))
        climbs["earlier"][places] = climbs["last"][places] = -math.inf
        climbs["handicap"][places], climbs["is_busy"][places] = 0, True

    def _begin(self, places: Array) -> None:
        (values, parents), climbs = self._starts.take(len(places)), self._climbs
        targets = np.where(parents < math.inf, parents - _BELOW_PARENT, self._best - _BELOW_BEST)
        climbs["target"][places], climbs["record"][places] = targets, self._best
        climbs["number"][places] = self._begun + np.arange(len(places))
        climbs["repairs"][places], self._begun = 0, self._begun + len(places)
        self._next_thetas[places] = self._family.theta_of(values, inside=0.02)

    def _record(self, place: int, standing: float) -> None:
        climbs, ascent = self._climbs, self._climbers.ascent(place)
        if climbs["is_confirming"][place]:
            ascent = continued(self._first_parts[place], ascent)
        self.judged.append((standing, ascent))
        self._judged_values = np.append(self._judged_values, ascent.value)
        self._best = max(self._best, standing)
        later = climbs["number"] > climbs["number"][place]
        climbs["record"][later] = np.maximum(climbs["record"][later], standing)
        aimless = later & (climbs["target"] == -math.inf)
        climbs["target"][aimless] = climbs["record"][aimless]

    def _worth_judging(self, places: Array, values: Values, costs: Array) -> Array:
        """Which of the climbs that have ended are new, and could be of use once repaired."""
        heights, thetas = self._climbers.heights[places], self._climbers.thetas[places]
        hopes = heights - np.where(costs == NARROW_HANDICAP, HELD_HANDICAP, costs).sum(axis=1)
        gaps = np.abs(heights[:, None] - self._judged_values).min(axis=1, initial=math.inf)
        worth = hopes > np.minimum(self._starts.bars(values), self._best - _CLOSE)
        worth &= gaps > SAME_OPTIMUM * self._scale / 2
        worth |= self._climbs["is_confirming"][places] & np.isfinite(heights)
        for i in np.flatnonzero(worth).tolist() if self._finer else ():
            worth[i] = self._finer and abs(self._finer(thetas[i])[0] - heights[i]) < self._scale
        return worth

    def _judge(self, places: Array, values: Values) -> Array:
        """Take note of where climbs have arrived, and name those that go on from there."""
        family, climbs, thetas = self._family, self._climbs, self._climbers.thetas[places]
        handicaps = self.extremes.handicaps(values)
        standings = self._climbers.heights[places] - handicaps.sum(axis=1)
        repairs, is_repaired = self.extremes.repaired(values, handicaps)
        # A held law that would rather be wider is let go.
        upwards = np.sign(np.cos(thetas))
        falling = self._held_angles(values) & (self._climbers.gradients[places] * upwards < -0.07)
        is_released, is_leader = falling.sum(axis=1) > 0, np.zeros(len(places), bool)
        for i in np.argsort(climbs["number"][places]).tolist():
            climb, place = climbs[places[i]], int(places[i])
            may_lead = self._effort.confirms_leaders and not climb["is_confirming"]
            if is_released[i]:
                continue
            if may_lead and standings[i] > climb["record"] + 2 * SAME_OPTIMUM:
                # A leader may be on a saddle or on a slow ridge that ends in a spike, so it goes on
                # with a Newton step before it sets the mark for others.
                self._first_parts[place], is_leader[i] = self._climbers.ascent(place), True
            else:
                self._record(place, standings[i])
        is_over = ~is_released & ~is_leader
        self._starts.offer(standings[is_over], values.rows(is_over))
        self._next_thetas[places] = np.select(
            [is_released[:, None], is_leader[:, None]],
            [thetas - 0.01 * falling * upwards, family.theta_of(values, inside=1e-4)],
            family.theta_of(repairs),
        )
        climbs["is_confirming"][places] = is_leader
        climbs["repairs"][places] += ~is_leader
        may_go_on = climbs["repairs"][places] <= _MOST_REPAIRS
        return places[is_leader | may_go_on & (is_repaired | is_released)]

    @np.errstate(invalid="ignore")
    def _look(self) -> Array:
        """End the climbs that have arrived or are too slow, and name those that go on anew."""
        climbs, going, heights = self._climbs, self._climbers.going, self._climbers.heights
        values = self._family.values(self._climbers.thetas)
        costs = self.extremes.by_shape(values)
        # A shape that is extreme at one look only may be passing through.
        standing = heights - np.minimum(climbs["handicap"], costs.sum(axis=1))
        pace, least = heights - climbs["earlier"], np.maximum(climbs["record"] - standing, 0) / _LAG
        least += SAME_OPTIMUM * self._scale * np.where(climbs["is_confirming"], 0.1, 1)
        is_over = ~going | (pace < least) | (standing + _REACH * pace < climbs["target"])
        climbs["earlier"], climbs["last"] = climbs["last"], heights
        climbs["handicap"] = costs.sum(axis=1)
        if not len(ended := np.flatnonzero(climbs["is_busy"] & is_over)):
            return ended
        climbs["is_busy"][ended] = going[ended] = False
        self.ends += heights[ended[~climbs["is_confirming"][ended]]].tolist()
        worth = self._worth_judging(ended, values.rows(ended), costs[ended])
        climbs["is_confirming"][ended[~worth]], ended = False, ended[worth]
        return self._judge(ended, values.rows(ended)) if len(ended) else ended

    def run(self) -> Self:
        """Make all the climbs."""
        is_busy, waiting = self._climbs["is_busy"], np.empty(0, int)
        with progress_bar(self._effort.total, "starts", self._control.progress) as bar:
            while (left := self._effort.total - self._begun) or is_busy.any():
                if len(free := np.flatnonzero(~is_busy)[:left]):
                    self._begin(free)
                    bar.update(len(free))
                if len(places := np.append(waiting, free)):
                    self._launch(places)
                for _ in range(_LEG):
                    if not self._climbers.advance(self._objective.fill):
                        break
                is_busy[waiting := self._look()] = True
        return self
