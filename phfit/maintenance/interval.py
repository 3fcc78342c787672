"""The inspection interval of least cost."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy.optimize import minimize_scalar

from phfit._errors import ModelError
from phfit.maintenance.arguments import by_cause
from phfit.maintenance.inspection import PeriodicInspection, as_phase_type, maintenance_matrix

_POINTS_PER_DECADE = 8
_REACH = 1e4  # of the search, beyond the model's shortest and longest time scales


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

    def plot(self, ax: Any = None) -> Any:
        """Draw the cost against the interval on ``ax`` or a new figure, and return the Axes."""
        from phfit.plotting.costs import plot_costs

        return plot_costs(
            self.curve, self.interval, self.cost_rate, self.cost_rate_without_inspection, ax
        )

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
    model: Any,
    inspection_cost: float,
    repair_cost: Any = 0.0,
    downtime_cost: Any = 0.0,
    *,
    repair: Any = None,
    maintenance: Any = None,
    success: Any = 1.0,
) -> BestInterval:
    """The interval that minimises the long-run cost per unit time.

    The whole range is scanned before the best point is refined, as there can be several minima.

    Parameters
    ----------
    model : PhaseType or fitted fitter
    inspection_cost, repair_cost, downtime_cost
        As for `PeriodicInspection.cost_rate`; none may be negative.
    repair, maintenance
        As for `PeriodicInspection`.
    success : float, sequence or dict
        The probability that a repair works, as for `PeriodicInspection.imperfect_repair`.

    Returns
    -------
    BestInterval
    """
    model, costs = as_phase_type(model), (inspection_cost, repair_cost, downtime_cost)
    if any((by_cause(cost, model, "Each cost") < 0).any() for cost in costs):
        raise ModelError("The costs must not be negative.")
    if maintenance is not None and (by_cause(success, model, "success") != 1).any():
        raise ModelError("Give success or maintenance, not both: maintenance includes the repairs.")
    matrix = maintenance_matrix(model, repair, maintenance, success)

    def cost(log_interval: float) -> float:
        return PeriodicInspection(model, np.exp(log_interval), maintenance=matrix).cost_rate(*costs)

    low = -np.log(_REACH * model._leaving.max())
    high = np.log(_REACH * model._occupation.sum(axis=1).max())
    step = np.log(10) / _POINTS_PER_DECADE
    grid = list(np.arange(low, high + step, step))
    values = [cost(point) for point in grid]
    while (
        inspection_cost and np.argmin(values) == 0
    ):  # cheap inspections: the best lies lower still
        grid.insert(0, grid[0] - 4 * step)
        values.insert(0, cost(grid[0]))
    best, never = int(np.argmin(values)), cost(high + 30)
    if values[best] >= never * (1 - 1e-9):
        interval, least = np.inf, never
    elif best == 0:
        interval, least = 0.0, cost(low - 30)
    else:
        bounds = (grid[best - 1], grid[min(best + 1, len(grid) - 1)])
        found = minimize_scalar(cost, bounds=bounds, method="bounded", options={"xatol": 1e-9})
        interval, least = float(np.exp(found.x)), float(found.fun)
    curve = pd.Series(values, pd.Index(np.exp(grid), name="interval"), name="cost_rate")
    return BestInterval(interval, least, never, curve)
