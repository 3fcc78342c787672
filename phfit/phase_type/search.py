"""The search for a Coxian: growing it phase by phase, or running plain EM."""

import math
from collections.abc import Callable, Iterator
from functools import partial
from itertools import islice

import numpy as np

from phfit._parallel import in_threads, progress_bar, run_all, thread_count
from phfit._types import Array, Label
from phfit.cure.family import CureFamily, cure_angle
from phfit.cure.search import initial_cure_fraction
from phfit.data.likelihood_terms import Terms
from phfit.models.family import Searchable
from phfit.numerics.quasi_newton import Ascent, climb_together
from phfit.optimize.search import (
    SAME_OPTIMUM,
    Candidates,
    Control,
    Optimum,
    continued,
    count_near,
    distinct,
    likelihood_scale,
    multistart,
    ranked,
)
from phfit.phase_type import em
from phfit.phase_type.em_steps import EmStep, hidden_path_step, step_with_cure
from phfit.phase_type.family import CoxianFamily
from phfit.phase_type.starts import MANY_PHASES, Coxian, Starts

_PARENTS = 3
_MOST_ROUNDS, _IDLE_ROUNDS = 8, 2
_TRIAL_ITERATIONS = 50
_RANKING_TOLERANCE = 1e-3
_BATCH_NUMBERS = 2**17  # in the metrics of one batch of climbs, which should stay in the cache


def _orders(final: int) -> list[int]:
    """The orders on the way: one by one at first, then in strides."""
    orders = [1]
    while orders[-1] < final:
        orders.append(min(final, orders[-1] + 1 if orders[-1] < 6 else orders[-1] * 4 // 3))
    return orders


def _default_starts(order: int, n_causes: int) -> int:
    """One phase has one optimum. Several causes bring more; at high orders a start costs much."""
    if order == 1:
        return 1
    if order == 2 or order > 12:
        return 8
    if n_causes == 1:
        return 16
    return 24 if order == 3 else 40


def _climbs(
    step: EmStep, family: CoxianFamily, nodes: Terms, control: Control, starts: Array
) -> list[Ascent]:
    """A few EM steps from each start, and quasi-Newton steps far enough to rank them."""
    objective = family.objective(nodes)
    with np.errstate(all="ignore"):
        begun = em.extrapolate(partial(step, family, None, objective), starts, control.max_iter)
    thetas = np.array([ascent.theta for ascent in begun])
    budgets = control.max_iter - np.array([len(ascent.history) for ascent in begun])
    tol = max(control.tol, _RANKING_TOLERANCE * likelihood_scale(nodes))
    ended = climb_together(objective.fill, thetas, family.metric(thetas, nodes), budgets, tol)
    return list(map(continued, begun, ended))


def _ranked_climbs(
    step: EmStep, family: CoxianFamily, nodes: Terms, control: Control, starts: Array
) -> list[Ascent]:
    """Each climb is the same in any batch, so threads change no number."""
    count = max(thread_count(), starts.size * starts.shape[1] // _BATCH_NUMBERS)
    batches = np.array_split(starts, min(count, len(starts)))
    found = in_threads(partial(_climbs, step, family, nodes, control), batches)
    return ranked([ascent for batch in found for ascent in batch])


def _best_laws(family: CoxianFamily, ascents: list[Ascent]) -> list[Coxian]:
    return [family.canonical(ascent.theta) for ascent in distinct(ascents, _PARENTS)]


def _rearranged(
    family: CoxianFamily,
    ascents: list[Ascent],
    starts: Starts,
    climbs: Callable[[Array], list[Ascent]],
    generator: np.random.Generator,
) -> list[Ascent]:
    """More rounds of as many climbs, from next to the best so far, for as long as they gain."""
    total, idle = len(ascents), 0
    for _ in range(_MOST_ROUNDS):
        points = starts.rearranged(_best_laws(family, ascents), total, generator)
        best, ascents = ascents[0].value, ranked(ascents + climbs(np.array(points)))
        idle = 0 if ascents[0].value > best + 5 * SAME_OPTIMUM else idle + 1
        if idle == _IDLE_ROUNDS:
            break
    return ascents


def grow_coxians(
    terms: Terms,
    causes: tuple[Label, ...],
    n_phases: int,
    control: Control,
    step: EmStep = hidden_path_step,
    n_starts: Callable[[int], int] | None = None,
) -> Iterator[Candidates]:
    """The climbs at each order on the way to ``n_phases``, from ``n_starts(order)`` starts."""
    largest = CoxianFamily.for_terms(causes, n_phases, terms)
    nodes = largest.nodes(terms, 1)
    parents: list[Coxian] = []
    starts, orders, last = Starts(nodes), _orders(n_phases), None
    with progress_bar(len(orders), "orders", control.progress) as bar:
        for order in orders:
            family = largest.of_order(order)
            usual = _default_starts(order, len(causes))
            total = n_starts(order) if n_starts else control.n_starts or usual
            climbs = partial(_ranked_climbs, step, family, nodes, control)
            generator = control.generator(order)
            ascents = climbs(np.array(starts.mixed(parents, order, total, generator)))
            if order == n_phases >= MANY_PHASES and total >= control.most_starts(usual):
                ascents = _rearranged(family, ascents, starts, climbs, generator)
            # Some optima need two new phases at once, so the last order's best stays a parent.
            parents = _best_laws(family, ascents) + parents[:1]
            nested: list[Array] = [] if last is None else [family.embed(*last)]
            at_best = count_near(ascents, ascents[0], likelihood_scale(nodes))
            yield Candidates(family, nodes, ascents, nested, (total, min(at_best, total)))
            last = family, ascents[0].theta
            bar.update()


def search_coxian(
    terms: Terms,
    causes: tuple[Label, ...],
    n_phases: int,
    control: Control,
    step: EmStep = hidden_path_step,
) -> Candidates:
    """The climbs at one order. With fewer starts they are the first of the very same climbs."""

    def n_starts(order: int) -> int:
        usual = _default_starts(order, len(causes))
        return control.starts(usual) if order == n_phases else control.most_starts(usual)

    return list(grow_coxians(terms, causes, n_phases, control, step, n_starts))[-1]


@np.errstate(all="ignore")
def _iterate(
    step: EmStep,
    family: CoxianFamily,
    terms: Terms,
    cure: bool,
    tol: float,
    budget: int,
    ascent: Ascent,
    on_step: Callable[[], object] | None = None,
) -> Ascent:
    if cure:
        return em.iterate(
            partial(step_with_cure, step, family, terms), ascent, budget, tol, on_step
        )
    own = partial(step, family, terms, family.objective(terms))
    return em.iterate(own, ascent, budget, tol, on_step)


def plain_em(
    terms: Terms,
    causes: tuple[Label, ...],
    n_phases: int,
    control: Control,
    step: EmStep,
    cure: bool,
    smaller: Optimum | None,
) -> Optimum:
    """A few EM iterations from each start on the exact rows, and then the best to its end."""
    coxian, rows = CoxianFamily.for_terms(causes, n_phases, terms), terms.merged()
    family: Searchable = CureFamily(coxian) if cure else coxian
    fresh = Starts(rows).fresh(n_phases, control.generator(n_phases))
    points = list(islice(fresh, control.starts(_default_starts(n_phases, len(causes)))))
    count = len(points)
    if cure:
        points = [np.append(cure_angle(initial_cure_fraction(rows)), point) for point in points]
    if smaller is not None and (own := family.embed(smaller.family, smaller.theta)) is not None:
        points.append(own)
    run = partial(_iterate, step, coxian, rows, cure, control.tol)
    trial = partial(run, min(_TRIAL_ITERATIONS, control.max_iter))
    begun = [Ascent(point, -math.inf) for point in points]
    trials = run_all(trial, begun, control.n_jobs, "starts", control.progress)
    # The leader of a short trial often ends lower than another, so each one's end is looked up.
    nodes = family.nodes(terms, 1)
    ends = np.array([multistart(family, nodes, [t.theta], control)[0].value for t in trials])
    at_best = ends >= ends.max() - SAME_OPTIMUM
    best = trials[at_best.argmax()]
    if len(trials) > count and trials[-1].value >= ends.max() - SAME_OPTIMUM:
        best = trials[-1]  # the smaller model, which the fit must not fall below
    with progress_bar(None, "EM", control.progress) as bar:
        best = best if best.converged else run(control.max_iter, best, bar.update)
    history, theta = np.array(best.history or [best.value]), family.to_boundary(best.theta, 1e-14)
    counts = count, min(int(at_best.sum()), count)
    return Optimum(family, theta, best.value, best.converged, history, 1.0, *counts)
