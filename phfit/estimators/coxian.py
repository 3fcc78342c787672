"""EM on the hidden path (Asmussen, Nerman and Olsson)."""

from typing import Any

import numpy as np

from phfit._types import Array
from phfit.data.terms import Terms
from phfit.estimators.phase_type import PhaseTypeFitter
from phfit.families.coxian import CoxianFamily
from phfit.numerics.coxian import pack, unpack
from phfit.numerics.ordering import descending


class CoxianFitter(PhaseTypeFitter):
    """Fit a Coxian model for competing risks by EM on the hidden path.

    The E-step gives the expected jumps and time in each phase, and the M-step sets each rate to
    their ratio. Rates are then swapped into descending order, which keeps the distribution.

    Parameters
    ----------
    n_phases : int or "auto"
        The number of phases. "auto" takes the best of 1 to 6 by BIC, as `select_order` does.
    n_starts : int, optional
        Starts at each order on the way to ``n_phases``. The default depends on the order.
    max_iter : int
        The most iterations from one start.
    tol : float
        The gain in log-likelihood below which a climb has converged.
    accelerate : bool
        Extrapolate the EM steps and finish by quasi-Newton and Newton steps. False gives plain EM
        on the exact rows, which is slow but never lowers the log-likelihood.
    random_state : int, numpy.random.Generator or None
        Seeds the starts. It is fixed by default, so a rerun gives the same answer.
    n_jobs : int, optional
        Workers for starts and replicates, as in joblib. It does not change any number.
    progress : bool, optional
        By default, long work shows a bar in terminals and notebooks only.

    Attributes
    ----------
    model_ : CanonicalCoxian
        The fit; with covariates, for a unit at their means.
    causes_ : list
    log_likelihood_, AIC_, BIC_ : float
    n_parameters_ : int
    converged_ : bool
    history_ : numpy.ndarray
        The winning start's log-likelihood by iteration.
    n_starts_, n_starts_at_best_ : int
    warnings_ : list of str
    """

    _name = "Coxian EM"

    @staticmethod
    def _em_step(
        family: CoxianFamily, terms: Terms | None, objective: Any, theta: Array
    ) -> tuple[float, Array]:
        rates, probabilities = unpack(theta, family.order)
        value, exits, time, unseen = objective.expectations(theta)
        # A censored unit's path is followed only up to its censoring (Olsson).
        reach = probabilities.sum(axis=1)[::-1].cumsum()[::-1]
        moves = exits.sum(axis=1)[::-1].cumsum()[::-1][1:] - reach[1:] * unseen[:-1]
        moves = np.maximum(np.append(moves, 0), 0)
        exits = np.maximum(exits - probabilities * unseen[:, None], 0) + 1e-200
        leaving, time = moves + exits.sum(axis=1), time - reach * unseen / rates
        # A phase that no one reaches keeps its rate.
        rates = np.where((leaving > 1e-12) & (time > 0), leaving / time, rates)
        reach = np.append(1, np.cumprod(moves / leaving)[:-1])
        rates = np.clip(rates, np.exp(family.low), np.exp(family.high))
        return value, pack(*descending(rates, exits * (reach / leaving)[:, None]))
