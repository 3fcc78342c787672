"""The models that `AutoFitter` weighs, each fitted quickly."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phfit._text import counted
from phfit._types import Array, Label
from phfit.cure.family import CureFamily, cure_angle
from phfit.cure.search import initial_cure_fraction
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.effects.choice import with_effects
from phfit.effects.family import EffectsFamily
from phfit.effects.time_odds import TimeOddsFamily
from phfit.hazards.independent_family import IndependentFamily
from phfit.hazards.smoothing import smoothed_family
from phfit.hazards.spline import SplineFamily
from phfit.models.family import Searchable
from phfit.numerics.kinds import CENSORED
from phfit.numerics.quasi_newton import Ascent, climb
from phfit.optimize.search import SAME_OPTIMUM, Control, likelihood_scale
from phfit.phase_type.family import CoxianFamily
from phfit.phase_type.search import grow_coxians
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.structure import Values, chain, structure_of
from phfit.terms.base import HAZARD, TIME
from phfit.terms.covariates import Covariates

SPLINE = "Smoothed hazards"
_LAWS = {"weibull": "Weibull", "lognormal": "lognormal"}
_MOST_PHASES, _COXIAN_STARTS = 6, 3
_LONGEST_PHASE = 10.0  # in follow-ups: the data cannot tell a longer phase from a cure
_PLATEAU_UNITS, _LEAST_TIMES = 5, 3
_UNSEEN = 0.05  # of a cure model's failures: if more come after the data, so does its plateau
_MOST_STEPS, _LOOSE_TOL, _SHARPEST = 100, 1e-3, 500.0
_EFFECT_ROUNDS, _REFINEMENTS = 3, 4


class Candidate(NamedTuple):
    """A fitted model. Its log-likelihood may be that of compressed terms."""

    name: str
    family: Searchable
    ascent: Ascent
    log_likelihood: float
    n_parameters: float
    refinement: float = 1.0


def _climbed(
    family: Searchable, theta: Array, terms: Terms, control: Control
) -> tuple[Ascent, float]:
    """A climb from near the optimum, and the refinement at which a finer one agrees with it."""
    refinement, nodes = 1.0, family.nodes(terms, 1)
    objective, metric = family.objective(nodes, 1), family.metric(theta, nodes)
    for remaining in reversed(range(_REFINEMENTS)):
        ascent = climb(objective, theta, metric, control.max_iter, control.tol)
        objective = family.objective(family.nodes(terms, 2 * refinement), 2 * refinement)
        error = abs(objective(ascent.theta)[0] - ascent.value)
        if error <= 5 * SAME_OPTIMUM * likelihood_scale(terms) or not remaining:
            break
        theta, refinement = ascent.theta, 2 * refinement
    return ascent, refinement


def _spline_candidate(
    family: Searchable, theta: Array, terms: Terms, control: Control
) -> Candidate:
    ascent, refinement = _climbed(family, theta, terms, control)
    spline = family.core
    assert isinstance(spline, SplineFamily)
    # The smoother takes the times that it filled in within intervals as seen.
    own = min(spline.effective_parameters, terms.saturated_parameters())
    count = family.n_parameters - spline.n_parameters + own
    value = ascent.value + family.penalty(ascent.theta)[0]
    return Candidate(SPLINE, family, ascent, value, count, refinement)


def spline(terms: Terms, causes: tuple[Label, ...], control: Control) -> Candidate:
    """The smoothed hazards."""
    family, theta = smoothed_family(terms, causes)
    return _spline_candidate(family.with_long_tail(theta, terms.span()[1]), theta, terms, control)


def _with_effects(
    baseline: SplineFamily, data: Observations, covariates: Covariates, terms: Terms
) -> EffectsFamily:
    """``formula`` acts as on a Coxian, but beside ``hazard_formula`` on each cause's own clock."""
    family = with_effects(baseline, covariates, terms.span()[1])
    if HAZARD not in covariates.roles:
        family = TimeOddsFamily(baseline, covariates, family.typical_time)
    return family.with_rows(data)


def spline_with_effects(
    terms: Terms, data: Observations, covariates: Covariates, control: Control
) -> Candidate:
    """The smoothed hazards with covariates. The smoothness and the effects are found by turns."""
    baseline, theta = smoothed_family(terms, data.causes)
    family, plain = _with_effects(baseline, data, covariates, terms), terms
    effects = np.zeros(family.n_effects)
    for _ in range(_EFFECT_ROUNDS):
        start, earlier = np.append(theta, effects), effects
        tol = SAME_OPTIMUM * likelihood_scale(terms)
        found = climb(
            family.objective(terms, 1), start, family.metric(start, terms), 200, tol
        ).theta
        effects, ratios = family.split(found)[1], None
        if covariates.roles != {HAZARD}:
            plain = family.without_effects(found, data, terms)
        else:
            logs = data.designs @ family.effects(found)[2]
            ratios = np.exp(logs.clip(-50, 50)).T[:, np.asarray(terms.row)]
        baseline, theta = smoothed_family(plain, data.causes, ratios)
        family = _with_effects(baseline, data, covariates, terms)
        # Effects below this, in standard deviations of log time or hazard, hardly move a baseline.
        scale = plain.log_time_sd() if TIME in covariates.roles else 1
        if np.linalg.norm(effects - earlier) < 0.5 * scale:
            break
    family = _with_effects(baseline.with_long_tail(theta, plain.span()[1]), data, covariates, terms)
    return _spline_candidate(family, np.append(theta, effects), terms, control)


def shared_nodes(terms: Terms) -> Terms:
    """The terms, compressed once for all the classical and Coxian models."""
    return terms.compressed(max(1.0, 0.7 / terms.log_time_sd()))


def _plain(name: str, family: Searchable, ascent: Ascent) -> Candidate:
    return Candidate(name, family, ascent, ascent.value, family.n_parameters)


def _fixes_a_shape(nodes: Terms) -> bool:
    """Whether each cause has enough different failure times that its law cannot be a spike."""
    counts = np.bincount(nodes.cause[nodes.is_event], minlength=nodes.n_causes + 1)
    return bool(counts[:-1].min() >= _LEAST_TIMES)


def _converged(
    name: str, family: Searchable, start: Array, nodes: Terms, control: Control
) -> list[Candidate]:
    """The fit from one start, unless it runs off to no optimum."""
    objective, metric = family.objective(nodes, 1), family.metric(start, nodes)
    ascent = climb(objective, start, metric, _MOST_STEPS, max(control.tol, _LOOSE_TOL))
    return [_plain(name, family, ascent)] if ascent.converged else []


def independent_risks(
    nodes: Terms, causes: tuple[Label, ...], control: Control
) -> Iterator[Candidate]:
    """One classical law for each cause."""
    if not _fixes_a_shape(nodes):
        return
    for law, title in _LAWS.items():
        family = IndependentFamily(causes, (law,) * len(causes), nodes.span()[1])
        starts = list(family.starts(nodes, control.generator(0)))
        start = starts[1] if nodes.log_time_sd() < 0.5 else starts[0]  # the second is sharp
        yield from _converged(f"Independent {title} hazards", family, start, nodes, control)


def coxians(
    nodes: Terms, causes: tuple[Label, ...], control: Control, worthwhile: float
) -> Iterator[Candidate]:
    """Coxians of rising order, while log-likelihood less parameters may yet be worthwhile."""
    scores: list[float] = []
    control = control._replace(n_starts=_COXIAN_STARTS)
    for found in grow_coxians(nodes, causes, _MOST_PHASES, control):
        family, ascent = found.family, found.ascents[0]
        assert isinstance(family, CoxianFamily)
        slowest = family.canonical(ascent.theta)[0][-1]
        if family.order == 1 or slowest * _LONGEST_PHASE * nodes.span()[1] > 1:
            yield _plain(f"Coxian, {counted(family.order, 'phase')}", family, ascent)
        scores.append(ascent.value - family.n_parameters)
        if family.of_order(family.order + 1).n_parameters > nodes.n_events / 2:
            return
        if len(scores) >= 3:
            pace = (max(scores[-2:]) - scores[-3]) / 2
            if pace < 0 or max(scores) + pace * (_MOST_PHASES - family.order) < worthwhile:
                return


def has_plateau(terms: Terms) -> bool:
    """Whether several units were seen to outlast every failure by some way."""
    outlasting = (terms.kind == CENSORED) & (terms.time > 1.1 * terms.time[terms.is_event].max())
    return bool(terms.weight[outlasting].sum() >= _PLATEAU_UNITS)


def cure_models(nodes: Terms, causes: tuple[Label, ...], control: Control) -> Iterator[Candidate]:
    """A cured share, and for the rest a cause and then a time by a classical law."""
    if not _fixes_a_shape(nodes):
        return
    weights = nodes.weight * nodes.is_event * (nodes.cause == np.arange(len(causes))[:, None])
    weights /= weights.sum(axis=1, keepdims=True)
    means = weights @ np.log(nodes.time)
    variances = (weights * (np.log(nodes.time) - means[:, None]) ** 2).sum(axis=1)
    guess = Values(np.ones(1), nodes.cause_shares(), means, -np.log(variances + 1e-4) / 2)
    for law, title in _LAWS.items():
        structure = structure_of(chain(1, causes), causes, law, False, None)
        failing = SemiMarkovFamily(structure, (), (_SHARPEST,) * len(causes), *nodes.span())
        start = np.append(cure_angle(initial_cure_fraction(nodes)), failing.theta_of(guess))
        name = f"Cure, with {title} times"
        for fit in _converged(name, CureFamily(failing), start, nodes, control):
            to_come = failing.quick_model(fit.ascent.theta[1:], 1).survival([nodes.span()[1]])[0]
            if to_come < _UNSEEN:
                yield fit
