"""The inspection interval of least cost."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._types import Array
from phfit.maintenance.arguments import ByCause, Fit, as_model, costs_by_cause
from phfit.maintenance.inspection import checked_inspection_cost
from phfit.maintenance.lives import why_mean_is_infinite
from phfit.maintenance.policies import InspectedLives, InspectedPhases, checked_policy
from phfit.maintenance.search import least_cost
from phfit.models.base import Model
from phfit.phase_type.model import PhaseType
from phfit.plotting.costs import INSPECTION, plot_costs
from phfit.plotting.style import Colours, PlotOptions

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TOWARDS_LIMIT = 1e13  # this far beyond the intervals tried, the cost is its limit


@dataclass(frozen=True, repr=False)
class BestInterval:
    """The result of `best_inspection_interval`.

    Attributes
    ----------
    interval : float
        Infinite if it is cheapest never to inspect, and 0 if shorter is always better.
    cost_rate : float
        The cost per unit time there, or its limit.
    cost_rate_without_inspection : float
        The limit for ever longer intervals, in which the system is nearly always down.
    curve : pandas.Series
        The cost per unit time at each interval that was tried.
    """

    interval: float
    cost_rate: float
    cost_rate_without_inspection: float
    curve: pd.Series

    def plot(
        self, ax: Axes | None = None, *, color: Colours | None = None, label: str | None = None
    ) -> Axes:
        """Draw the cost against the interval on ``ax`` or a new figure, and return the Axes."""
        costs = (self.cost_rate, self.cost_rate_without_inspection)
        options = PlotOptions(color, label)
        return plot_costs(self.curve, self.interval, *costs, ax, INSPECTION, options)

    def __float__(self) -> float:
        return self.interval

    def __repr__(self) -> str:
        if np.isinf(self.interval):
            return (
                "No finite interval is best: inspection and repair cost more than the downtime "
                f"that they save. The cost per unit time falls towards {self.cost_rate:.5g}."
            )
        if not self.interval:
            return (
                "No positive interval is best: shorter is always cheaper. The cost per unit time "
                f"falls towards {self.cost_rate:.5g}."
            )
        return (
            f"Inspect every {self.interval:.5g}, at a cost per unit time of {self.cost_rate:.5g}."
        )


def best_inspection_interval(
    model: Model | Fit,
    inspection_cost: float,
    repair_cost: ByCause = 0.0,
    downtime_cost: ByCause = 0.0,
    *,
    repair: ByCause | None = None,
    maintenance: ArrayLike | None = None,
    success: ByCause = 1.0,
) -> BestInterval:
    """The interval that minimises the long-run cost per unit time.

    The whole range is scanned before the best point is refined, as there can be several minima.

    Parameters
    ----------
    model : model or fitted fitter
        For a discrete model the interval is a whole number of steps.
    inspection_cost, repair_cost, downtime_cost
        As for `PeriodicInspection.cost_rate`; none may be negative.
    repair, maintenance
        As for `PeriodicInspection`.
    success : float, sequence or dict
        The probability that a repair works, as for `PeriodicInspection.imperfect_repair`.

    Returns
    -------
    BestInterval

    Raises
    ------
    ModelError
        If the mean life is infinite, as where a share of units never fails, unless
        ``maintenance="perfect"``.

    Examples
    --------
    >>> import phfit
    >>> model = phfit.CanonicalCoxian([0.01], [1])
    >>> phfit.best_inspection_interval(model, inspection_cost=1, repair_cost=5, downtime_cost=10)
    Inspect every 4.5518, at a cost per unit time of 0.49275.
    """
    model = as_model(model)
    if (visit := checked_inspection_cost(inspection_cost)) < 0:
        raise ModelError(f"inspection_cost must not be negative; got {visit:g}.")
    repairs = costs_by_cause(repair_cost, model, "repair_cost")
    waiting = costs_by_cause(downtime_cost, model, "downtime_cost")
    policy = checked_policy(model, repair, maintenance, success)
    if np.isinf(model.mean()) and not policy.renews_always:
        raise ModelError(
            f"No interval is best in the long run: {why_mean_is_infinite(model)}, so failures die "
            "out and inspections are the only cost left. Use maintenance='perfect' if every "
            "inspection renews the unit, or a model with a finite mean life."
        )
    system: InspectedLives | InspectedPhases
    if isinstance(model, PhaseType) and policy.needs_phases:
        system = InspectedPhases(model, policy)
    else:
        system = InspectedLives(model, policy)

    def cost(intervals: Array) -> Array:
        return np.array([system.long_run(x).cost_rate(visit, repairs, waiting) for x in intervals])

    whole = model.is_discrete
    grid = system.trial_intervals()
    values = cost(grid)
    while visit and not whole and np.argmin(values) == 0:  # cheap inspections: look lower still
        grid = np.append(grid[0] / 3, grid)
        values = np.append(cost(grid[:1]), values)
    interval, least = least_cost(cost, grid, values, whole=whole)
    always, never = cost(np.array([grid[0] / _TOWARDS_LIMIT, grid[-1] * _TOWARDS_LIMIT])).tolist()
    if least >= never * (1 - 1e-9):
        interval, least = np.inf, never
    elif not whole and not visit and always <= least * (1 + 1e-9):
        interval, least = 0.0, always
    curve = pd.Series(values, pd.Index(grid, name="interval"), name="cost_rate")
    return BestInterval(interval, least, never, curve)
