"""What the two EM fitters share: growing a Coxian phase by phase, or running plain EM."""

import math
from functools import partial
from itertools import islice
from typing import Any

import numpy as np

from phfit._limits import MAX_FITTED_PHASES, whole_number
from phfit._parallel import progress_bar, run_all
from phfit._types import Array, Label, Seed
from phfit.data.observations import Observations
from phfit.data.terms import Terms
from phfit.estimators.parametric import ParametricFitter
from phfit.families.coxian import CoxianFamily
from phfit.numerics.quasi_newton import Ascent
from phfit.optimize import em
from phfit.optimize.coxian_starts import Coxian, Starts
from phfit.optimize.search import SAME_OPTIMUM, Candidates, Control, Optimum, distinct, multistart

_PARENTS = 3
_TRIAL_ITERATIONS = 50
_AUTO_PHASES = 6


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


class PhaseTypeFitter(ParametricFitter):
    """A fitter of Coxians by some EM algorithm."""

    _name: str
    _order_setting = "n_phases"

    def __init__(
        self,
        n_phases: int | str = 3,
        *,
        n_starts: int | None = None,
        max_iter: int = 10_000,
        tol: float = 1e-7,
        accelerate: bool = True,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.n_phases = n_phases
        self.accelerate = accelerate
        super().__init__(n_starts, max_iter, tol, random_state, n_jobs, progress)

    def _check_settings(self) -> None:
        super()._check_settings()
        if self.n_phases != "auto":
            whole_number(self.n_phases, 'n_phases (or "auto")', most=MAX_FITTED_PHASES)

    @staticmethod
    def _em_step(
        family: CoxianFamily, terms: Terms | None, objective: Any, theta: Array
    ) -> tuple[float, Array]:
        """One EM iteration. Without ``terms``, an iterative M-step may be cut short."""
        raise NotImplementedError

    def _title(self, optimum: Optimum) -> str:
        family: Any = getattr(optimum.family, "baseline", optimum.family)
        return f"{self._name}, {family.order} phase{'s' * (family.order > 1)}"

    def _estimate(
        self, data: Observations, covariates: Any, control: Control, smaller: Any = None
    ) -> Optimum:
        if self.n_phases != "auto":
            return super()._estimate(data, covariates, control, smaller)
        from phfit.estimators.selection import criteria, fit_orders

        optima = fit_orders(self, data, covariates, control, range(1, _AUTO_PHASES + 1))
        return optima[criteria(optima, data, "n_phases")["BIC"].argmin()]

    def _search(self, terms: Terms, causes: tuple[Label, ...], control: Control) -> Candidates:
        largest = CoxianFamily.for_terms(causes, int(self.n_phases), terms)
        nodes = largest.nodes(terms, 1)
        parents: list[Coxian] = []
        starts, nested = Starts(nodes), []
        orders = _orders(largest.order)
        with progress_bar(len(orders), "orders", control.progress) as bar:
            for order in orders:
                family = largest.of_order(order)
                total = control.n_starts or _default_starts(order, len(causes))
                points = starts.mixed(parents, order, total, control.generator(order))
                warm_up = partial(_warm_up, self._em_step, family)
                ascents = multistart(
                    family, nodes, points, control._replace(progress=False), warm_up
                )
                best = [family.canonical(ascent.theta) for ascent in distinct(ascents, _PARENTS)]
                # Some optima need two new phases at once, so the last order's best stays a parent.
                parents = best + parents[:1]
                if order < largest.order:
                    nested = [largest.embed(family, ascents[0].theta)]
                bar.update()
        return Candidates(largest, nodes, ascents, nested)

    def _optimum(
        self, terms: Terms, causes: tuple[Label, ...], control: Control, smaller: Any
    ) -> Optimum:
        if self.accelerate:
            return super()._optimum(terms, causes, control, smaller)
        family, rows = CoxianFamily.for_terms(causes, int(self.n_phases), terms), terms.merged()
        fresh = Starts(rows).fresh(family.order, control.generator(family.order))
        points = list(islice(fresh, control.n_starts or _default_starts(family.order, len(causes))))
        if smaller is not None:
            points.append(family.embed(smaller.family, smaller.theta))
        run = partial(_plain_em, self._em_step, family, rows, control.tol)
        trial = partial(run, min(_TRIAL_ITERATIONS, control.max_iter), None)
        trials = run_all(
            trial,
            [Ascent(p, -math.inf) for p in points],
            control.n_jobs,
            "starts",
            control.progress,
        )
        best = max(trials, key=lambda ascent: ascent.value)
        with progress_bar(None, "EM", control.progress) as bar:
            best = best if best.converged else run(control.max_iter, bar, best)
        at_best = max(1, sum(ascent.value >= best.value - SAME_OPTIMUM for ascent in trials))
        history, theta = (
            np.array(best.history or [best.value]),
            family.to_boundary(best.theta, 1e-14),
        )
        return Optimum(
            family, theta, best.value, best.converged, history, 1.0, len(points), at_best
        )


def _warm_up(step: Any, family: CoxianFamily, objective: Any, start: Array, budget: int) -> Ascent:
    with np.errstate(all="ignore"):
        return em.extrapolate(partial(step, family, None, objective), start, budget)


def _plain_em(
    step: Any, family: CoxianFamily, terms: Terms, tol: float, budget: int, bar: Any, ascent: Ascent
) -> Ascent:
    with np.errstate(all="ignore"):
        return em.iterate(
            partial(step, family, terms, family.objective(terms)), ascent, budget, tol, bar
        )
