"""The search for the optimum that all parametric fitters share.

Many starts climb on compressed terms. The best few are then polished, and the compression and any
grid are refined until the value on them agrees with a finer one.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from phfit._parallel import run_all
from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.models.family import CoreFamily, Searchable
from phfit.numerics.quasi_newton import Ascent, Objective, climb, newton_metric

SAME_OPTIMUM = 0.01
_RANKING_TOLERANCE = 1e-3
_FINALISTS, _REFINEMENTS = 3, 5
_STARTS_OF_A_REPEAT = 24  # at least, since each repeat pays for a finish of its own


class Control(NamedTuple):
    """A fitter's settings for the search. ``seed`` is fixed by then.

    More starts than a search takes by default go to further searches, which ``repeat`` counts.
    """

    n_starts: int | None
    max_iter: int
    tol: float
    seed: int
    n_jobs: int | None = 1
    progress: bool | None = False
    repeat: int = 0

    def generator(self, *key: int) -> np.random.Generator:
        """Random numbers that depend on the seed, the repeat and the key alone."""
        spawn_key = (self.repeat,) if self.repeat else ()
        return np.random.default_rng(np.random.SeedSequence([self.seed, *key], spawn_key=spawn_key))

    def most_starts(self, default: int) -> int:
        """The starts of this search if it runs in full, given those of the default one."""
        return max(default, _STARTS_OF_A_REPEAT) if self.repeat else default

    def starts(self, default: int) -> int:
        """The starts of this search, which ``n_starts`` may cut short."""
        return min(self.n_starts or default, self.most_starts(default))


@dataclass(frozen=True)
class Candidates:
    """Climbs on the nodes, best first. ``nested`` are contained models that the fit must match.

    Where each climb continues several starts, ``counts`` says how many there were in all, and how
    many of them led to the best. Where a family can degenerate, ``sound_first`` gives the order.
    ``finisher`` replaces ``finish``, for a family that has its own rules for what is an optimum.
    """

    family: Searchable
    nodes: Terms
    ascents: list[Ascent]
    nested: list[Array] = field(default_factory=list)
    counts: tuple[int, int] | None = None
    is_polished: bool = False
    refinement: float = 1.0
    finisher: "Callable[[Candidates, Terms, Control], Optimum] | None" = None


Search = Callable[[Terms], Candidates]
"""A way to search one family on any terms."""


@dataclass(frozen=True)
class Optimum:
    """A search's result. ``notes`` are for its summary, and ``warnings`` for the user at once.

    It counts as ``handicap`` lower against other optima, for whatever has degenerated in it.
    """

    family: Searchable
    theta: Array
    log_likelihood: float
    converged: bool
    history: Array
    refinement: float = 1.0
    n_starts: int = 1
    n_at_best: int = 1
    notes: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    handicap: float = 0.0


def likelihood_scale(terms: Terms) -> float:
    """Differences that matter grow with the sample: the likelihood's own noise is like its root."""
    return max(1.0, math.sqrt(terms.n_events / 1000))


def ranking_tolerance(nodes: Terms, control: Control) -> float:
    """The gain in a step below which a climb has gone far enough to be ranked."""
    return max(control.tol, _RANKING_TOLERANCE * likelihood_scale(nodes))


def continued(earlier: Ascent, later: Ascent) -> Ascent:
    """Two climbs as one, whose history is the best value so far."""
    gains = [value for value in later.history if value > earlier.value]
    return replace(later, history=earlier.history + gains)


def _climbed(family: Searchable, nodes: Terms, budget: int, tol: float, start: Array) -> Ascent:
    return climb(family.objective(nodes, 1), start, family.metric(start, nodes), budget, tol)


def ranked(ascents: Sequence[Ascent]) -> list[Ascent]:
    """The best first."""
    return sorted(ascents, key=lambda ascent: -ascent.value)


def spikes_of(family: Searchable, theta: Array, terms: Terms) -> list[str]:
    """The parameters through which a model has collapsed onto a few times."""
    return [name for name, cost in family.degeneracies(theta, terms).items() if math.isinf(cost)]


def standing(family: Searchable, ascent: Ascent, terms: Terms) -> float:
    """A climb's value, less the handicaps of whatever has degenerated."""
    return ascent.value - sum(family.degeneracies(ascent.theta, terms).values())


def sound_first(judged: Sequence[tuple[float, Ascent]]) -> list[Ascent]:
    """Climbs in the order of their standings. Of the spikes, only those that ended higher than the
    first are kept, at the end, as a record of what was passed over."""
    ordered = sorted(judged, key=lambda pair: (-pair[0], -pair[1].value))
    first = ordered[0][1]
    return [
        ascent
        for value, ascent in ordered
        if value > -math.inf or ascent is first or not -math.inf < ascent.value <= first.value
    ]


def multistart(
    family: Searchable, nodes: Terms, starts: Sequence[Array], control: Control
) -> list[Ascent]:
    """Climb from every start, far enough to rank them."""
    task = partial(_climbed, family, nodes, control.max_iter, ranking_tolerance(nodes, control))
    return ranked(run_all(task, starts, control.n_jobs, "starts", control.progress))


def distinct(ascents: Sequence[Ascent], most: int, within: float = math.inf) -> list[Ascent]:
    """The best of the climbs that seem to have ended at different optima."""
    kept = [ascents[0]]
    for ascent in ascents[1:]:
        if (
            len(kept) < most
            and ascents[0].value - within < ascent.value < kept[-1].value - SAME_OPTIMUM
        ):
            kept.append(ascent)
    return kept


def count_near(ascents: Sequence[Ascent], one: Ascent, scale: float) -> int:
    """How many climbs ended as high as one of them, and no higher."""
    return sum(abs(ascent.value - one.value) <= SAME_OPTIMUM * scale for ascent in ascents)


def start_counts(found: Candidates, terms: Terms) -> tuple[int, int]:
    """The number of starts, and of those that led to the best."""
    at_best = count_near(found.ascents, found.ascents[0], likelihood_scale(terms))
    return found.counts or (len(found.ascents), at_best)


def plain_search(family: CoreFamily, terms: Terms, control: Control, n_starts: int) -> Candidates:
    """Climbs from a family's own starts, by default at most ``n_starts`` of them."""
    nodes = family.nodes(terms, 1)
    starts = islice(family.starts(nodes, control.generator(0)), control.n_starts or n_starts)
    return Candidates(family, nodes, multistart(family, nodes, list(starts), control))


def polished(
    family: Searchable, objective: Objective, nodes: Terms, control: Control, ascent: Ascent
) -> Ascent:
    """A Newton step and quasi-Newton steps from just off the boundary, until that gains nothing."""
    best = replace(ascent, value=objective(ascent.theta)[0], converged=False)
    if math.isfinite(shift := best.value - ascent.value):
        best.history = [value + shift for value in ascent.history]
    spent, amount = len(best.history), 1e-5
    while spent < control.max_iter:
        theta = family.off_boundary(best.theta, amount) if amount else best.theta
        metric = newton_metric(objective, theta, family.metric(theta, nodes))
        # On a long curved ridge the quasi-Newton metric goes stale, so it is renewed now and then.
        budget = min(control.max_iter - spent, 100 + 5 * len(theta))
        again = climb(objective, theta, metric, budget, control.tol)
        gain, spent = again.value - best.value, spent + 1 + len(again.history)
        # A whole round that gains next to nothing has found the top of a flat ridge.
        arrived = again.converged or (len(again.history) >= 100 and gain < 100 * control.tol)
        best = replace(continued(best, again) if gain > 0 else best, converged=arrived)
        if not gain > (max(SAME_OPTIMUM, control.tol) if arrived else 0):
            break
        amount = 1e-5 * arrived
    return best


def _on_boundary(family: Searchable, objective: Objective, theta: Array) -> Array:
    """Put on the boundary whatever can go there at no cost."""
    least = objective(theta)[0]
    least -= 1e-7 + 1e-13 * abs(least)
    forms = (family.to_boundary(theta, margin) for margin in (1e-4, 1e-6, 1e-8, 1e-11))
    return next(
        (form for form in forms if objective(form)[0] >= least), family.to_boundary(theta, 0)
    )


def finish(found: Candidates, terms: Terms, control: Control, report: bool = True) -> Optimum:
    """The best optimum, with the log-likelihood of the exact terms unless no ``report`` is due."""
    family, nodes, refinement = found.family, found.nodes, found.refinement
    scale = likelihood_scale(terms)
    finalists = distinct(found.ascents, 1 if family.has_grid else _FINALISTS, within=0.3 * scale)
    for remaining in reversed(range(_REFINEMENTS)):
        objective = family.objective(nodes, refinement)
        polish = partial(polished, family, objective, nodes, control)
        if refinement > found.refinement or not found.is_polished:
            finalists = ranked([polish(ascent) for ascent in finalists])
        for smaller in found.nested:
            if (value := objective(smaller)[0]) > finalists[0].value:
                finalists.insert(0, polish(Ascent(smaller, value)))
        theta = _on_boundary(family, objective, finalists[0].theta)
        next_refinement = refinement * (4 if family.has_grid else 2)
        if family.has_grid or not report:
            finer = family.nodes(terms, next_refinement)
            value = family.objective(finer, next_refinement)(theta)[0]
        else:
            finer, value = None, family.exact(theta, terms)
        error = abs(value - finalists[0].value)
        # An error in the value moves the optimum only to second order.
        if error <= SAME_OPTIMUM * scale or not remaining:
            break
        finalists, refinement = distinct(finalists, _FINALISTS, within=3 * error), next_refinement
        nodes = finer or family.nodes(terms, refinement)
    best = finalists[0]
    if report and family.has_grid:
        value = family.exact(theta, terms)
    converged = best.converged and abs(value - best.value) <= 0.05 * scale
    history = np.array(best.history or [best.value]) + (value - best.value)
    counts = start_counts(found, terms)
    return Optimum(family, theta, value, converged, history, refinement, *counts)


def repeated(fit: Callable[[Control], Optimum], control: Control) -> Optimum:
    """The best of as many whole fits as ``n_starts`` pays for, of which the first is the default.

    A later step of a fit builds on its earlier ones, so one fit with more starts could take another
    turn and end lower. Fits that know nothing of each other cannot.
    """
    found = [best := fit(control)]
    while (left := (control.n_starts or 0) - sum(each.n_starts for each in found)) > 0:
        found.append(other := fit(control._replace(n_starts=left, repeat=len(found))))
        # A gain within the precision of a climb is no reason to report another model.
        gain = other.log_likelihood - best.log_likelihood
        if gain > 1e-6 and gain - other.handicap > -best.handicap:
            best = other
    near = [each for each in found if abs(each.log_likelihood - best.log_likelihood) < SAME_OPTIMUM]
    n_starts, n_at_best = sum(each.n_starts for each in found), sum(each.n_at_best for each in near)
    return replace(best, n_starts=n_starts, n_at_best=n_at_best)


def _coordinates_of(family: Searchable, theta: Array, names: Sequence[str]) -> Array:
    """Which coordinates belong to some positive parameters."""
    values = family.parameter_values(theta)
    named = np.array([parameter.name in names for parameter in family.parameters(theta)])
    halved, doubled = (family.coordinates(np.where(named, f * values, values)) for f in (0.5, 2))
    return halved != doubled


def refit(
    family: Searchable, theta: Array, refinement: float, terms: Terms, control: Control
) -> Ascent:
    """A fit of other terms, started from just inside an optimum.

    Resampling makes ties, so a shape that collapses onto them is held where it was.
    """
    nodes = family.nodes(terms, refinement)
    objective, tol = family.objective(nodes, refinement), max(control.tol, 1e-4)
    held = np.zeros(len(theta), bool)
    while True:
        ascent = Ascent(theta, -math.inf)
        for amount in (2e-2, 1e-4):  # the second pass frees rates that ended out of order
            start = np.where(held, theta, family.off_boundary(ascent.theta, amount))
            metric = family.metric(start, nodes) * np.outer(~held, ~held)
            again = climb(objective, start, metric, control.max_iter, tol)
            ascent = max(ascent, again, key=lambda found: found.value)
        spikes = spikes_of(family, ascent.theta, terms)
        if not spikes or not (more := _coordinates_of(family, theta, spikes) & ~held).any():
            return ascent
        held |= more
