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
    finish,
    polished,
    ranked,
    spikes_of,
    start_counts,
)
from phfit.semi_markov.extremes import Extremes
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.shape_messages import passed_over_note, shape_notes, shape_warnings
from phfit.semi_markov.structure import Values

_MOST_POLISHED, _MOST_SEEN, _MOST_REPAIRS = 6, 40, 6
_STAGE = 120  # iterations between looks at a climb that is being polished


def _core(family: Searchable) -> SemiMarkovFamily:
    assert isinstance(family.core, SemiMarkovFamily)
    return family.core


def _with_core(family: Searchable, core: SemiMarkovFamily) -> Searchable:
    baseline = CureFamily(core) if family.has_cure else core
    return replace(family, baseline=baseline) if isinstance(family, EffectsFamily) else baseline


def _core_theta(family: Searchable, theta: Array) -> Array:
    own = family.split(theta)[0] if isinstance(family, EffectsFamily) else theta
    return own[1:] if family.has_cure else own


class _Point(NamedTuple):
    """A climb, and the family that it was made in."""

    family: Searchable
    ascent: Ascent

    @property
    def values(self) -> Values:
        """The numbers of the semi-Markov model, as the only one of several."""
        return _core(self.family).values(_core_theta(self.family, self.ascent.theta)[None])

    @property
    def reported(self) -> Values:
        """The same, with the shapes that are next to their bounds on them."""
        values, bounds = self.values, np.log(_core(self.family).max_sharpness)
        log_k = np.where(np.abs(values.log_sharpness - bounds) < 0.01, bounds, values.log_sharpness)
        return values._replace(log_sharpness=log_k)

    def moved(self, core: SemiMarkovFamily, values: Values | None = None) -> "_Point":
        """The same cure and effects on another core, with these numbers or else new ones."""
        theta = self.ascent.theta
        own = _core_theta(self.family, np.arange(len(theta)))
        middle = core.theta_of(values or self.values)[0]
        theta = np.concatenate([theta[: own[0]], middle, theta[own[-1] + 1 :]])
        ascent = Ascent(theta, -math.inf) if values else replace(self.ascent, theta=theta)
        return _Point(_with_core(self.family, core), ascent)


class _Choice:
    """The best climb that is still sound once polished, and is not below a contained model."""

    def __init__(self, found: Candidates, extremes: Extremes, control: Control) -> None:
        self._found, self._extremes, self._control = found, extremes, control
        self._objective = found.family.objective(found.nodes, found.refinement)
        nested = ranked([Ascent(theta, self._objective(theta)[0]) for theta in found.nested])
        self._nested, self._least = nested[:1], nested[0].value - 1e-6 if nested else -math.inf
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

    def _settle(self, point: _Point, values: Values | None = None) -> None:
        """Polish a climb, and repair it for as long as it may still beat the best so far."""
        core = _core(self._found.family)
        for _ in range(_MOST_REPAIRS):
            is_held = self._extremes.is_held(values or point.values)[0]
            point, handicaps = self._polished(point.moved(core.capped(is_held), values))
            value = point.ascent.value
            is_known = (np.abs(self._reached - value) < 1e-4).any()
            if is_known or value <= max(self._least, self.standing):
                return
            self._reached = np.append(self._reached, value)
            if value - handicaps.sum() > self.standing:
                self._best, self.standing = point, value - handicaps.sum()
            values, is_new = self._extremes.repaired(point.reported, handicaps)
            if not is_new.any():
                return

    def _with_shapes_fixed(self, start: _Point) -> _Point:
        """The climb from a point, in which each shape that would collapse stays as it was."""
        family, theta = start.family, start.ascent.theta
        names, shapes = (
            _core(family).structure.shape_names,
            {p.name: p.value for p in family.parameters(theta)},
        )
        point, handicaps = start, self._extremes.handicaps(start.values)
        shapes |= {names[law]: 1.0 for law in np.flatnonzero(np.isinf(handicaps))}
        core = _core(family)
        while True:
            collapsed = {names[law] for law in np.flatnonzero(np.isinf(handicaps))} - set(core.held)
            if point is not start and not collapsed:
                return point
            core = core.holding({name: shapes[name] for name in names if name in collapsed})
            point, handicaps = self._polished(start.moved(core, start.values))

    def made(self) -> Candidates:
        """The one climb that is left."""
        found, tried = self._found, np.empty(0)
        for ascent in found.ascents[:_MOST_SEEN] + self._nested:
            if self._best and len(tried) >= _MOST_POLISHED:
                break
            value, point = self._objective(ascent.theta)[0], _Point(found.family, ascent)
            is_new = not (np.abs(tried - value) < SAME_OPTIMUM).any()
            if not is_new or value < max(self._least - SAME_OPTIMUM, self.standing):
                continue
            if (
                not self._best
                or value - self._extremes.handicaps(point.values).sum() > self.standing
            ):
                tried = np.append(tried, value)
                self._settle(point)
        if self._best:  # a held or instant law may have an interior maximum next to it
            free = self._extremes.released(own := self._best.reported)
            if not np.array_equal(free[2:], own[2:]):
                self._settle(self._best, free)
        start = _Point(found.family, (self._nested or found.ascents)[0])
        family, ascent = self._best or self._with_shapes_fixed(start)
        return replace(found, family=family, ascents=[ascent], nested=[], is_polished=True)


def _interior(
    found: Candidates, terms: Terms, control: Control, report: bool
) -> tuple[Optimum, float]:
    """The best interior maximum with its handicap, and the value that its own climb had."""
    extremes = _core(found.family).extremes(terms)
    choice = _Choice(found, extremes, control)
    chosen = choice.made()
    point = _Point(chosen.family, chosen.ascents[0])
    core = _core(found.family)
    if not _core(point.family).held[len(core.held) :] and (
        wide := core.widened(core.theta_of(point.values)[0])
    ):
        family, ascent = point.moved(wide)
        start = replace(found, family=family, ascents=[ascent], nested=[ascent.theta])
        return _interior(start, terms, control, report)
    optimum = finish(chosen, terms, control, report)
    handicap = sum(optimum.family.degeneracies(optimum.theta, terms).values())
    if (
        optimum.refinement > found.refinement
        and handicap > point.ascent.value - choice.standing + 1e-6
    ):
        # It was sound only on the rougher lattice, so the choice is made again on the finer one.
        nodes = found.family.nodes(terms, optimum.refinement)
        return _interior(
            replace(found, nodes=nodes, refinement=optimum.refinement), terms, control, report
        )
    is_fixed = _core(optimum.family).held != _core(found.family).held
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
    theta = _core_theta(family, optimum.theta)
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
