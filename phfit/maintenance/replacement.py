"""The age at which to replace a unit that has not failed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING, Protocol, runtime_checkable

import numpy as np
import pandas as pd

from phfit._errors import ModelError
from phfit._types import Array, Seed
from phfit.maintenance.arguments import ByCause, Fit, Unit, as_model, costs_by_cause, positive
from phfit.maintenance.lives import law_table, why_mean_is_infinite
from phfit.maintenance.search import least_cost
from phfit.models.base import Model
from phfit.plotting.costs import REPLACEMENT, plot_costs
from phfit.plotting.style import Colours, PlotOptions

if TYPE_CHECKING:
    from collections.abc import Callable

    from matplotlib.axes import Axes

_LEAST_SAVING = 1e-6  # a smaller share of the cost may be the error of a model's solver
_MUCH_UNSEEN = 0.2
_AGES_PER_PANEL = 12
_JUST_BEFORE = 1 - 1e-9


class _Limits(Protocol):
    @property
    def lower(self) -> float | Array: ...
    @property
    def upper(self) -> float | Array: ...


@runtime_checkable
class _Refittable(Fit, Protocol):
    @property
    def last_time_(self) -> float: ...
    def bootstrap(
        self,
        function: Callable[[Model], Array],
        X: Unit | None,
        /,
        *,
        level: float,
        n_boot: int,
        random_state: Seed,
        n_jobs: int | None,
    ) -> _Limits: ...


@dataclass(frozen=True, repr=False, eq=False)
class BestReplacement:
    """The result of `best_replacement_age`. It prints as a plain answer.

    Attributes
    ----------
    age : float
        Infinite if it is cheapest to run every unit to failure.
    cost_rate : float
        The long-run cost per unit time at that age.
    cost_rate_without_replacement : float
        The same when every unit runs to failure.
    failure_probability : float
        The share of units that fail before they are replaced.
    curve : pandas.Series
        The cost per unit time at each age that was tried.
    reason : str
        Why replacing never pays; empty if it does.
    intervals : pandas.DataFrame or None
        With ``n_boot``: the ``estimate``, ``lower`` and ``upper`` of ``age``, ``cost_rate`` and
        ``saving``. The last two are those of replacing at this result's ``age``, so a negative
        saving means that doing so may cost more than running to failure.
    level : float or None
        The intervals' confidence level.
    extrapolated : float
        For a fit, the share of units that outlive the last observed time. The cost of running to
        failure, and so whether replacing pays, rests on the fitted tail for those.
    """

    age: float
    cost_rate: float
    cost_rate_without_replacement: float
    failure_probability: float
    curve: pd.Series
    reason: str = ""
    intervals: pd.DataFrame | None = None
    level: float | None = None
    extrapolated: float = 0.0

    @property
    def saving(self) -> float:
        """The cost per unit time that is saved, against running to failure."""
        return self.cost_rate_without_replacement - self.cost_rate

    @property
    def relative_saving(self) -> float:
        """The saving as a share of the cost of running to failure."""
        return self.saving / self.cost_rate_without_replacement if self.saving else 0.0

    def plot(
        self, ax: Axes | None = None, *, color: Colours | None = None, label: str | None = None
    ) -> Axes:
        """Draw the cost against the age on ``ax`` or a new figure, and return the Axes."""
        costs = (self.cost_rate, self.cost_rate_without_replacement)
        options = PlotOptions(color, label)
        return plot_costs(self.curve, self.age, *costs, ax, REPLACEMENT, options, self._age_limits)

    @property
    def _age_limits(self) -> tuple[float, float] | None:
        if self.intervals is None:
            return None
        return self.intervals["lower"]["age"], self.intervals["upper"]["age"]

    def __float__(self) -> float:
        return self.age

    def __repr__(self) -> str:
        if np.isinf(self.age):
            answer = (
                f"Replacing before failure never pays: {self.reason}.\n"
                f"Run to failure, at a long-run cost per unit time of {self.cost_rate:.5g}."
            )
        else:
            answer = (
                f"Replace at age {self.age:.5g}, at a cost per unit time of {self.cost_rate:.5g}.\n"
                f"That saves {100 * self.relative_saving:.3g}% of the "
                f"{self.cost_rate_without_replacement:.5g} that running to failure costs."
            )
        if self.extrapolated > _MUCH_UNSEEN:
            answer += (
                f"\nThis rests on the fitted tail: {self.extrapolated:.0%} of the units outlive "
                "the data, and another model may disagree."
            )
        if self._age_limits is None or self.level is None:
            return answer
        lower, upper = ("never" if np.isinf(x) else f"{x:.5g}" for x in self._age_limits)
        interval = f"{100 * self.level:g}% bootstrap interval for the best age"
        return f"{answer}\nThe {interval} runs from {lower} to {upper}."


class _AgeReplacement:
    """The long-run costs of one model: (c_p S(a) + sum of c_j F_j(a)) / the integral of S to a."""

    def __init__(self, model: Model, planned: float, failure: Array) -> None:
        self._model, self._law, self._costs = model, law_table(model), np.append(failure, planned)
        if not (mean := model.mean()):
            raise ModelError("Every life ends at time 0, so there is no cost per unit time.")
        self.run_to_failure = float(failure @ model.cause_probabilities() / mean)

    def cost_rates(self, ages: Array) -> Array:
        return self._law.values(ages) @ self._costs / self._law.areas(ages)[:, -1]

    def _trial_ages(self) -> Array:
        law = self._law
        if law.is_discrete:
            return np.arange(1, law.end + 1)
        ages = np.linspace(law.edges[:-1], law.edges[1:], _AGES_PER_PANEL + 1)[1:]
        # The cost jumps at an atom, such as a fixed life, so the best age may be just before it.
        atoms = law.atoms.times[law.atoms.times > 0]
        ages = ages[~np.isclose(ages[..., None], atoms, rtol=1e-6, atol=0).any(axis=-1)]
        return np.unique(np.concatenate([ages, atoms * _JUST_BEFORE, atoms]))

    def _why_never(self) -> str:
        if np.isinf(self._model.mean()):
            return f"{why_mean_is_infinite(self._model)}, so failures die out if units are kept"
        if self._costs[-1] >= self._costs[:-1].max():
            return "a planned replacement costs at least as much as a failure"
        return "the risk of failure does not rise enough with age, at these costs"

    def best(self) -> BestReplacement:
        ages, never = self._trial_ages(), self.run_to_failure
        rates = self.cost_rates(ages)
        curve = pd.Series(rates, pd.Index(ages, name="age"), name="cost_rate")
        age, least = least_cost(self.cost_rates, ages, rates, whole=self._law.is_discrete)
        if least >= never * (1 - _LEAST_SAVING):
            failing = float(self._model.cause_probabilities().sum())
            return BestReplacement(np.inf, never, never, failing, curve, self._why_never())
        failing = float(self._law.values(np.array([age]))[0, :-1].sum())
        return BestReplacement(age, least, never, failing, curve)


def _refit_figures(model: Model, planned: float, failure: Array, age: float) -> Array:
    """A refit's own best age, and its cost rate and saving at the chosen ``age``."""
    policy = _AgeReplacement(model, planned, failure)
    rate = policy.run_to_failure if np.isinf(age) else policy.cost_rates(np.array([age]))[0]
    return np.array([policy.best().age, rate, policy.run_to_failure - rate])


def best_replacement_age(
    model: Model | Fit,
    planned_cost: float,
    failure_cost: ByCause,
    *,
    X: Unit | None = None,
    n_boot: int = 0,
    level: float = 0.95,
    random_state: Seed = 0,
    n_jobs: int | None = None,
) -> BestReplacement:
    """The age of planned replacement that minimises the long-run cost per unit time.

    A unit is replaced by a new one when it fails or reaches that age, whichever comes first.

    Parameters
    ----------
    model : model or fitted fitter
        For a discrete model the age is a whole number, and a unit is replaced once it has
        survived that step.
    planned_cost : float
        The cost of replacing a unit that still works.
    failure_cost : float, sequence or dict
        The whole cost of a failure, with the replacement, overall or by cause.
    X : dict, Series or one-row DataFrame, optional
        The unit's covariates, for a fit that has them.
    n_boot : int
        The number of refits for bootstrap intervals, such as 200. It needs a fitter.
    level, random_state, n_jobs
        As for the fitter's ``bootstrap``.

    Returns
    -------
    BestReplacement

    References
    ----------
    R. Barlow and L. Hunter (1960). Optimum preventive maintenance policies. *Operations Research*
    8, 90-100.

    Examples
    --------
    >>> import phfit
    >>> from scipy.stats import weibull_min
    >>> model = phfit.SemiMarkov({"new": 1}, {("new", "worn"): (1, weibull_min(3, scale=1000))})
    >>> phfit.best_replacement_age(model, planned_cost=100, failure_cost=900)
    Replace at age 397.88, at a cost per unit time of 0.37995.
    That saves 62.3% of the 1.0079 that running to failure costs.
    """
    if X is not None and not isinstance(model, Fit):
        raise ModelError("X picks one unit of a fit with covariates; a model needs none.")
    unit = model.model_for(X) if X is not None and isinstance(model, Fit) else as_model(model)
    planned = positive(planned_cost, "planned_cost")
    failure = costs_by_cause(failure_cost, unit, "failure_cost")
    best = _AgeReplacement(unit, planned, failure).best()
    if isinstance(model, _Refittable):
        best = replace(best, extrapolated=float(unit.survival(model.last_time_)[0]))
    if not n_boot:
        return best
    if not isinstance(model, _Refittable):
        raise ModelError("A bootstrap refits the data, so n_boot needs the fitter, not its model.")
    figures = partial(_refit_figures, planned=planned, failure=failure, age=best.age)
    limits = model.bootstrap(
        figures, X, level=level, n_boot=n_boot, random_state=random_state, n_jobs=n_jobs
    )
    estimates = [best.age, best.cost_rate, best.saving]
    table = {"estimate": estimates, "lower": limits.lower, "upper": limits.upper}
    return replace(best, intervals=pd.DataFrame(table, ["age", "cost_rate", "saving"]), level=level)
