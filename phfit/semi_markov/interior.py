"""Finishing a semi-Markov fit at its best interior maximum, and saying what was passed over."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.cure.family import CureFamily
from phfit.data.likelihood_terms import Terms
from phfit.effects.family import EffectsFamily
from phfit.models.family import Searchable
from phfit.numerics.quasi_newton import Ascent
from phfit.optimize.search import (
    SAME_OPTIMUM,
    Candidates,
    Control,
    Optimum,
    distinct,
    finish,
    likelihood_scale,
    polished,
    ranked,
    spikes_of,
    start_counts,
)
from phfit.semi_markov.extremes import Extremes
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.shape_messages import passed_over_note, shape_notes, shape_warnings
from phfit.semi_markov.spikes import NARROW
from phfit.semi_markov.structure import Values

_MOST_POLISHED, _MOST_SEEN, _MOST_REPAIRS = 6, 40, 6
_STAGE = 120  # iterations between looks at a climb that is being polished


def _core(family: Searchable) -> SemiMarkovFamily:
    assert isinstance(family.core, SemiMarkovFamily)
    return family.core


def _with_core(family: Searchable, core: SemiMarkovFamily) -> Searchable:
    baseline = CureFamily(core) if family.has_cure else core
    return replace(family, baseline=baseline) if isinstance(family, EffectsFamily) else baseline


def _core_slice(family: Searchable) -> slice:
    """Where theta has the core's part: after any cure, and before any effects."""
    return slice(int(family.has_cure), family.has_cure + _core(family).size)


class _Point(NamedTuple):
    """A climb, and the family that it was made in."""

    family: Searchable
    ascent: Ascent

    @property
    def values(self) -> Values:
        """The numbers of the semi-Markov model, as the only one of several."""
        return _core(self.family).values(self.ascent.theta[None, _core_slice(self.family)])

    @property
    def reported(self) -> Values:
        """The same, with the shapes that are next to their bounds on them."""
        values, bounds = self.values, np.log(_core(self.family).max_sharpness)
        log_k = np.where(np.abs(values.log_sharpness - bounds) < 0.01, bounds, values.log_sharpness)
        return values._replace(log_sharpness=log_k)

    def moved(self, core: SemiMarkovFamily, values: Values | None = None) -> "_Point":
        """The same cure and effects on another core, with these numbers or else new ones."""
        theta, own = self.ascent.theta, _core_slice(self.family)
        middle = core.theta_of(values or self.values)[0]
        theta = np.concatenate([theta[: own.start], middle, theta[own.stop :]])
        ascent = Ascent(theta, -math.inf) if values else replace(self.ascent, theta=theta)
        return _Point(_with_core(self.family, core), ascent)


class _Choice:
    """The best climb that is still sound once polished, and is not below a contained model."""

    def __init__(self, found: Candidates, extremes: Extremes, control: Control) -> None:
        self._found, self._extremes, self._control = found, extremes, control
        self._objective = found.family.objective(found.nodes, found.refinement)
        nested = ranked([Ascent(theta, self._objective(theta)[0]) for theta in found.nested])
        self._nested, self._least = nested, nested[0].value - 1e-6 if nested else -math.inf
        self._best: _Point | None = None
        self.standing, self._reached = -math.inf, np.empty(0)

    def _polished(self, point: _Point) -> tuple[_Point, Array]:
        """A climb and its handicaps, polished until it arrives or degenerates too far to win."""
        (family, ascent), found, most = point, self._found, self._control.max_iter
        objective = family.objective(found.nodes, found.refinement)
        while True:
            stage = self._control._replace(max_iter=min(len(ascent.history) + _STAGE, most))
            again = polished(family, objective, found.nodes, stage, ascent)
            handicaps = self._extremes.handicaps(_Point(family, again).reported)
            is_stuck = len(again.history) == len(ascent.history) or stage.max_iter == most
            is_lost = handicaps.any() and again.value - handicaps.sum() <= self.standing
            if again.converged or is_stuck or is_lost or np.isinf(handicaps).any():
                return _Point(family, again), handicaps
            ascent = again

    def _is_stable(self, point: _Point) -> bool:
        """Whether a finer lattice bears out a climb's value, which round a loop it may not."""
        (family, ascent), found = point, self._found
        if not _core(family).structure.has_loop:
            return True
        finer = family.objective(found.nodes, 2 * found.refinement)(ascent.theta)[0]
        return abs(finer - ascent.value) < likelihood_scale(found.nodes)

    def _settle(self, point: _Point, values: Values | None = None) -> None:
        """Polish a climb, and repair it for as long as it may still beat the best so far."""
        core = _core(self._found.family)
        for _ in range(_MOST_REPAIRS):
            is_held = self._extremes.is_held(values or point.values)[0]
            point, handicaps = self._polished(point.moved(core.capped(is_held), values))
            value = point.ascent.value
            is_known = (np.abs(self._reached - value) < 1e-4).any()
            if is_known or value <= max(self._least, self.standing) or not self._is_stable(point):
                return
            self._reached = np.append(self._reached, value)
            if value - handicaps.sum() > self.standing:
                self._best, self.standing = point, value - handicaps.sum()
            values, is_new = self._extremes.repaired(point.reported, handicaps)
            if not is_new.any():
                return

    def _with_shapes_fixed(self, start: _Point) -> _Point:
        """The climb from a point, in which each shape that would narrow stays as it was."""
        core, handicaps = _core(start.family), self._extremes.handicaps(start.values)[0]
        names, parameters = core.structure.shape_names, start.family.parameters(start.ascent.theta)
        shapes = {parameter.name: parameter.value for parameter in parameters}
        collapsed = [names[law] for law in np.flatnonzero(np.isinf(handicaps))]
        shapes |= dict.fromkeys(collapsed, 1.0)
        while True:
            core = core.holding({name: shapes[name] for name in collapsed})
            point, handicaps = self._polished(start.moved(core, start.values))
            is_narrow = (handicaps > 0) & (point.values.log_sharpness >= math.log(NARROW))
            narrowed = (names[law] for law in np.flatnonzero(is_narrow | np.isinf(handicaps)))
            if not (collapsed := [name for name in narrowed if name not in core.held]):
                return point

    def _merit(self, point: _Point) -> tuple[bool, float]:
        """Whether a climb with fixed shapes will do at all, and its standing."""
        value, handicap = point.ascent.value, self._extremes.by_shape(point.values).sum()
        return value >= self._least and self._is_stable(point), value - handicap

    def made(self) -> _Point:
        """The one climb that is left."""
        found, tried = self._found, np.empty(0)
        for ascent in found.ascents[:_MOST_SEEN] + self._nested[:1]:
            if self._best and len(tried) >= _MOST_POLISHED:
                break
            # The search's lattice was rougher than this one.
            value, point = self._objective(ascent.theta)[0], _Point(found.family, ascent)
            is_new = not (np.abs(tried - value) < SAME_OPTIMUM).any()
            if not is_new or value < max(self._least - SAME_OPTIMUM, self.standing):
                continue
            handicap = self._extremes.handicaps(point.values).sum() if self._best else 0
            if value - handicap > self.standing:
                tried = np.append(tried, value)
                self._settle(point)
        if not self._best:
            highest = distinct(ranked(found.ascents), _MOST_POLISHED)
            starts = (_Point(found.family, each) for each in self._nested + highest)
            return max(map(self._with_shapes_fixed, starts), key=self._merit)
        free = self._extremes.released(own := self._best.reported)
        if not np.array_equal(free[2:], own[2:]):  # a held or instant law may have a maximum nearby
            self._settle(self._best, free)
        return self._best


def _interior(
    found: Candidates, terms: Terms, control: Control, report: bool
) -> tuple[Optimum, float]:
    """The best interior maximum with its handicap, and the value that its own climb had."""
    core = _core(found.family)
    choice = _Choice(found, core.extremes(terms), control)
    point = choice.made()
    is_fixed = _core(point.family).held != core.held
    if not is_fixed and (wider := core.widened(core.theta_of(point.values)[0])):
        family, ascent = point.moved(wider)
        start = replace(found, family=family, ascents=[ascent], nested=[ascent.theta])
        return _interior(start, terms, control, report)
    alone = replace(found, family=point.family, ascents=[point.ascent], nested=[], is_polished=True)
    optimum = finish(alone, terms, control, report)
    handicap = sum(optimum.family.degeneracies(optimum.theta, terms).values())
    has_degenerated = point.ascent.value - handicap < choice.standing - 1e-6
    if has_degenerated and (finer := optimum.refinement) > found.refinement:
        # It was sound only on the rougher lattice, so the choice is made again on the finer one.
        again = replace(found, nodes=found.family.nodes(terms, finer), refinement=finer)
        return _interior(again, terms, control, report)
    return replace(optimum, handicap=math.inf if is_fixed else handicap), point.ascent.value


def finish_interior(
    found: Candidates, terms: Terms, control: Control, report: bool = True
) -> Optimum:
    """As ``finish``, for a family whose core is semi-Markov."""
    if not math.isfinite(found.ascents[0].value):
        return finish(found, terms, control, report)
    optimum, rough = _interior(
        replace(found, counts=start_counts(found, terms)), terms, control, report
    )
    family, core, first = optimum.family, _core(optimum.family), found.ascents[0]
    theta = optimum.theta[_core_slice(family)]
    spikes = spikes_of(family, optimum.theta, terms) if optimum.handicap == math.inf else []
    # A climb is higher only by more than the errors of the lattices that the values came from.
    errors = abs(first.value - found.family.objective(found.nodes, 1)(first.theta)[0])
    errors += abs(rough - optimum.log_likelihood) + 10 * SAME_OPTIMUM
    gaps = np.array([ascent.value for ascent in found.ascents]) - optimum.log_likelihood
    is_exact = not core.is_discrete and not terms.lower.any()
    return replace(
        optimum,
        notes=(*passed_over_note(gaps[gaps > errors], is_exact), *shape_notes(core, theta, spikes)),
        warnings=tuple(shape_warnings(core, theta, spikes, is_exact)),
    )
