"""Finishing a semi-Markov fit at its best interior maximum, and saying what was passed over."""

import math
from dataclasses import replace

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
    spikes_of,
    standing,
    start_counts,
)
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.shape_messages import passed_over_note, shape_notes, shape_warnings

_MOST_POLISHED, _MOST_TRIED = 6, 12  # the second while none has stayed sound
_STAGE = 120  # iterations between looks at a climb that is being polished
_LEVEL = 0.05  # a gain in log-likelihood that counts as none
_EVIDENCE = 2.0  # in log-likelihood: about a test at the 5% level


def _core(family: Searchable) -> SemiMarkovFamily:
    assert isinstance(family.core, SemiMarkovFamily)
    return family.core


def _with_core(family: Searchable, core: SemiMarkovFamily) -> Searchable:
    baseline = CureFamily(core) if family.has_cure else core
    return replace(family, baseline=baseline) if isinstance(family, EffectsFamily) else baseline


def _core_theta(family: Searchable, theta: Array) -> Array:
    own = family.split(theta)[0] if isinstance(family, EffectsFamily) else theta
    return own[1:] if family.has_cure else own


def _moved(old: Searchable, theta: Array, new: Searchable) -> Array:
    return new.coordinates(old.parameter_values(theta))


def _held(
    found: Candidates, start: Array, least: float, terms: Terms, control: Control
) -> Candidates:
    """The climb from a sound point, in which each shape that would collapse stays as it was.

    So does one that would become extreme for too little gain over the standing ``least``.
    """
    family, values = found.family, {p.name: p.value for p in found.family.parameters(start)}
    collapsed = spikes_of(family, start, terms)
    values |= dict.fromkeys(collapsed, 1.0)
    while True:
        core = _core(family).holding({name: values[name] for name in collapsed})
        family = _with_core(family, core)
        begun = Ascent(_moved(found.family, start, family), -math.inf)
        ascent = polished(family, family.objective(found.nodes, 1), found.nodes, control, begun)
        collapsed = spikes_of(family, ascent.theta, terms)
        if not collapsed and standing(family, ascent, terms) < least:
            collapsed = list(family.degeneracies(ascent.theta, terms))
        if not collapsed:
            return replace(found, family=family, ascents=[ascent], nested=[])


def _chosen(found: Candidates, terms: Terms, control: Control) -> Candidates:
    """The best climb that is still sound once polished, and is not below a contained model."""
    family, objective = found.family, found.family.objective(found.nodes, 1)
    nested = [Ascent(theta, objective(theta)[0]) for theta in found.nested]
    nested = [max(nested, key=lambda ascent: ascent.value)] if nested else []
    least = nested[0].value if nested else -math.inf
    # An extreme shape must earn its handicap against the contained model too.
    contained = standing(family, nested[0], terms) - SAME_OPTIMUM if nested else -math.inf
    best, highest = None, contained

    def polish(ascent: Ascent) -> Ascent:
        """Polish in stages, and give up on a climb once it has degenerated too far to win."""
        while True:
            limit = min(len(ascent.history) + _STAGE, control.max_iter)
            again = polished(
                family, objective, found.nodes, control._replace(max_iter=limit), ascent
            )
            is_stuck = len(again.history) == len(ascent.history) or limit == control.max_iter
            if again.converged or is_stuck or standing(family, again, terms) <= highest:
                return again
            ascent = again

    tried: list[Ascent] = []
    for ascent in found.ascents:
        if len(tried) >= (_MOST_TRIED if best is None else _MOST_POLISHED):
            break
        if any(abs(ascent.value - other.value) < SAME_OPTIMUM for other in tried):
            continue
        value = objective(ascent.theta)[0]  # the search's lattice was rougher than this one
        if value <= highest:
            break
        own = standing(family, Ascent(ascent.theta, value), terms)
        if value < least - SAME_OPTIMUM or own <= highest:
            continue
        tried.append(ascent)
        again = polish(ascent)
        if standing(family, again, terms) < own - _LEVEL and again.value < value + _LEVEL:
            # The shape drifted along a level ridge, on which this point is as good a maximum.
            history = [each + value - ascent.value for each in ascent.history]
            again = replace(ascent, value=value, converged=True, history=history)
        if again.value >= least and (value := standing(family, again, terms)) > highest:
            best, highest = again, value
    if best is None and nested:
        again = polish(nested[0])
        best = again if standing(family, again, terms) > contained else None
    if best is not None:
        return replace(found, ascents=[best])
    starts = [ascent for ascent in tried if not ascent.converged][:1] + nested or found.ascents[:1]
    held = [_held(found, start.theta, contained, terms, control) for start in starts]
    return max(held, key=lambda each: standing(each.family, each.ascents[0], terms))


def _refitted(
    optimum: Optimum, core: SemiMarkovFamily, terms: Terms, control: Control, report: bool
) -> Optimum:
    """The optimum next to this one, in a family with other bounds or held shapes."""
    family = _with_core(optimum.family, core)
    start = _moved(optimum.family, optimum.theta, family)
    counts = optimum.n_starts, optimum.n_at_best
    found = Candidates(family, family.nodes(terms, 1), [Ascent(start, -math.inf)], [start], counts)
    return finish(found, terms, control, report)


def _off_the_bound(
    optimum: Optimum, least: float, terms: Terms, control: Control, report: bool
) -> Optimum:
    """The optimum once the laws that the search's bound stops are settled.

    A law that the data hardly see drifts to the bound, and is held at a moderate shape, if that
    keeps the value above ``least``. One that is really regular may pass the bound.
    """
    core, theta = _core(optimum.family), _core_theta(optimum.family, optimum.theta)
    if (wider := core.widened(theta)) is None:
        return optimum
    value = optimum.log_likelihood
    moderate = core.holding(core.moderate_shapes(theta))
    for other, needed in ((moderate, max(value - _EVIDENCE, least)), (wider, value + SAME_OPTIMUM)):
        again = _refitted(optimum, other, terms, control, report)
        is_sound = again.converged and not spikes_of(again.family, again.theta, terms)
        if is_sound and again.log_likelihood > needed:
            return again
    return optimum


def finish_interior(
    found: Candidates, terms: Terms, control: Control, report: bool = True
) -> Optimum:
    """As ``finish``, for a family whose core is semi-Markov."""
    if not math.isfinite(found.ascents[0].value):
        return finish(found, terms, control, report)
    chosen = _chosen(replace(found, counts=start_counts(found, terms)), terms, control)
    optimum = finish(replace(chosen, is_polished=True), terms, control, report)
    objective = found.family.objective(found.nodes, 1)
    least = max((objective(theta)[0] for theta in found.nested), default=-math.inf)
    handicap = sum(optimum.family.degeneracies(optimum.theta, terms).values())
    is_held = _core(optimum.family).held != _core(found.family).held
    optimum = _off_the_bound(optimum, least, terms, control, report)
    family, core = optimum.family, _core(optimum.family)
    theta, spikes = _core_theta(family, optimum.theta), spikes_of(family, optimum.theta, terms)
    gaps = np.array([ascent.value for ascent in found.ascents]) - optimum.log_likelihood
    errors = found.ascents[0].value - objective(found.ascents[0].theta)[0]
    errors = abs(errors) + abs(chosen.ascents[0].value - optimum.log_likelihood)
    gaps = gaps[gaps > 10 * SAME_OPTIMUM + errors]
    is_exact = not core.is_discrete and not terms.lower.any()
    return replace(
        optimum,
        handicap=math.inf if is_held else handicap,
        notes=(*passed_over_note(gaps, is_exact), *shape_notes(core, theta, spikes)),
        warnings=tuple(shape_warnings(core, theta, spikes, is_exact)),
    )
