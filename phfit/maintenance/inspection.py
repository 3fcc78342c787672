"""A system whose failures stay hidden until a periodic inspection (Lindqvist 2023, section 4)."""

from itertools import islice
from typing import Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._limits import whole_number
from phfit._types import Array, Seed
from phfit.maintenance.arguments import ByCause, Fit, as_model, by_cause, positive
from phfit.maintenance.policies import InspectedLives, InspectedPhases, LongRun, checked_policy
from phfit.models.base import Frozen, Model, checked_array
from phfit.phase_type.model import PhaseType


def checked_inspection_cost(given: float) -> float:
    """The cost of one inspection."""
    if (cost := checked_array(given, "inspection_cost")).ndim:
        raise ModelError("inspection_cost must be one number.")
    return float(cost)


class PeriodicInspection(Frozen):
    """Inspections at a fixed interval, at which alone the system is maintained.

    By default a failed system is repaired as good as new, and a working one is left alone. Fitted
    phases are not physical states, so other matrices mean something only for a model whose phases
    you defined; `perfect_repair` and `imperfect_repair` hold for any.

    Parameters
    ----------
    model : model or fitted fitter
        Any model. Only a `PhaseType` takes the matrices ``repair`` and ``maintenance``.
    interval : float
        The time between inspections.
    repair : array_like of shape (K, m), or dict, optional
        The paper's V: for each cause, the law of the phase after its repair. A dict gives rows by
        cause label.
    maintenance : array_like of shape (m + K, m + K), or "perfect", optional
        The paper's R, in place of ``repair``: the law of the state after an inspection, a row for
        each state found. States are the phases and then the causes.
    success : float, sequence or dict
        The probability that a repair works, as for `imperfect_repair`.

    Attributes
    ----------
    before_inspection, after_inspection : numpy.ndarray, shape (m + K,)
        The stationary laws of the state found, (eta, nu), and of the state left, (g, 0). A model
        without phases has m = 1 working state.
    downtime : numpy.ndarray, shape (K,)
        The expected time spent failed in one interval, by cause.

    Notes
    -----
    Where a share of units never fails, repairs sooner or later install such a unit. In the long
    run nothing then fails, unless every inspection renews the system.

    Examples
    --------
    >>> import phfit
    >>> from scipy.stats import weibull_min
    >>> model = phfit.SemiMarkov({"new": 1}, {("new", "worn"): (1, weibull_min(3, scale=1000))})
    >>> round(phfit.PeriodicInspection(model, interval=100).availability, 4)
    0.947
    """

    model: Model
    interval: float
    maintenance: Array
    before_inspection: Array
    after_inspection: Array
    downtime: Array
    _system: InspectedLives | InspectedPhases
    _long_run: LongRun

    def __init__(
        self,
        model: Model | Fit,
        interval: float,
        repair: ByCause | None = None,
        maintenance: ArrayLike | None = None,
        *,
        success: ByCause = 1.0,
    ) -> None:
        model, interval = as_model(model), positive(interval, "interval")
        policy = checked_policy(model, repair, maintenance, success)
        system = (
            InspectedPhases(model, policy)
            if isinstance(model, PhaseType)
            else InspectedLives(model, policy)
        )
        long_run = system.long_run(interval)
        self._freeze(
            model=model,
            interval=interval,
            maintenance=system.maintenance,
            before_inspection=long_run.before,
            after_inspection=long_run.after,
            downtime=long_run.downtime,
            _system=system,
            _long_run=long_run,
        )

    @classmethod
    def perfect_repair(cls, model: Model | Fit, interval: float) -> Self:
        """Every inspection leaves the system as good as new, failed or not."""
        return cls(model, interval, maintenance="perfect")

    @classmethod
    def imperfect_repair(
        cls, model: Model | Fit, interval: float, success: ByCause, repair: ByCause | None = None
    ) -> Self:
        """A failure is mended only with some probability, and otherwise waits for the next try.

        Parameters
        ----------
        model, interval, repair
            As for the constructor.
        success : float, sequence or dict
            That probability, overall or by cause.
        """
        return cls(model, interval, repair, success=success)

    @property
    def availability(self) -> float:
        """The long-run share of time in which the system has not failed."""
        return min(self._long_run.uptime / self.interval, 1.0)

    def cost_rate(
        self,
        inspection_cost: float = 0.0,
        repair_cost: ByCause = 0.0,
        downtime_cost: ByCause = 0.0,
    ) -> float:
        """The long-run cost per unit time.

        Parameters
        ----------
        inspection_cost : float
            The cost of one inspection, with any maintenance of a working system.
        repair_cost : float, sequence or dict
            The cost of each inspection that finds a failure, overall or by cause.
        downtime_cost : float, sequence or dict
            The cost of each unit of time spent failed, overall or by cause.

        Returns
        -------
        float
        """
        return self._long_run.cost_rate(
            checked_inspection_cost(inspection_cost),
            by_cause(repair_cost, self.model, "repair_cost"),
            by_cause(downtime_cost, self.model, "downtime_cost"),
        )

    def simulate(self, n_inspections: int, random_state: Seed = None) -> pd.DataFrame:
        """One history of a system that was new at 0.

        Parameters
        ----------
        n_inspections : int
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            For each inspection: its ``time``, the states ``before`` and ``after`` it as rows of R,
            the ``cause`` found or None, and the ``downtime`` since the last one.
        """
        count = whole_number(n_inspections, "n_inspections")
        history = self._system.history(self.interval, count, np.random.default_rng(random_state))
        table = pd.DataFrame(islice(history, count), columns=["before", "after", "downtime"])
        working = [None] * (len(self.maintenance) - len(self.model.causes))
        causes = pd.Series([*working, *self.model.causes], dtype=object).to_numpy()
        table.insert(0, "time", self.interval * np.arange(1, count + 1))
        table.insert(3, "cause", causes[table["before"]])
        return table
