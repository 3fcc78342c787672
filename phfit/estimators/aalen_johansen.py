"""The nonparametric estimate of all causes' incidences."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._types import Array, Label
from phfit.data.description import Description
from phfit.data.observations import Layout, observe
from phfit.estimators.base import Fitter
from phfit.estimators.results import as_text, print_wrapped
from phfit.estimators.uncertainty import band_frame
from phfit.inference.bands import probability_limits
from phfit.inference.reference import AALEN_JOHANSEN, product_limit, round_times
from phfit.models.base import as_times, at_most_one
from phfit.models.steps import Steps, step_values
from phfit.numerics.aalen_johansen import Estimate, standard_errors


@dataclass(frozen=True)
class FittedSteps:
    """The estimate, with the errors of its incidences and of its survival."""

    description: Description
    estimate: Estimate
    errors: Array
    survival_errors: Array


class AalenJohansenFitter(Fitter):
    """The Aalen-Johansen estimator, for all causes at once.

    It is exact with tied times, delayed entry and frequency weights. Its standard errors are of
    Greenwood's type, and its limits are symmetric on the logit scale. Past the last time, the
    curves keep their last value.
    """

    def fit(
        self, df: Any, duration_col: Label = "time", event_col: Label = "cause", **data_options: Any
    ) -> Self:
        """Estimate the curves.

        Parameters
        ----------
        df, duration_col, event_col, **data_options
            As for `CoxianFitter.fit`, but with no intervals, unknown causes or formulas.

        Returns
        -------
        self
        """
        of_covariates = ("formula", "cause_formula", "shared_effects")
        given = [data_options.pop(name, None) for name in of_covariates]
        if any(given):
            raise DataError("Aalen-Johansen takes no formula. Fit each group by itself.")
        data = observe(df, Layout(duration_col, event_col, **data_options))
        if not data.is_complete:
            raise DataError(
                "Aalen-Johansen does not apply to intervals or unknown causes. For such data, "
                "phfit.compare and a parametric fit's plot show the nonparametric MLE."
            )
        for note in data.notes:
            warn(note, DataWarning)
        found = product_limit(data)
        found = found._replace(incidence=at_most_one(found.incidence))
        if (lost := found.events[1:].any(axis=1) & (found.survival[:-1] == 0)).any():
            warn(
                "Everyone at risk had failed by time "
                f"{found.times[np.argmax(found.survival == 0)]:g}, so the events at {lost.sum()} "
                "later times, among units that entered later, do not move the curves. Start the "
                "analysis at a time when more units are at risk.",
                DataWarning,
            )
        self._result = FittedSteps(Description.of(data), found, *standard_errors(found))
        return self

    @property
    def causes_(self) -> list[Label]:
        """The causes' labels, in the order of all columns."""
        return list(self._fitted().description.causes)

    def _frame(self, times: Array, values: Array) -> pd.DataFrame:
        columns = (
            pd.Index(self.causes_, name="cause") if values.ndim > 1 else pd.Index(["survival"])
        )
        return pd.DataFrame(values, pd.Index(times, name="time"), columns, copy=True)

    @property
    def cumulative_incidence_(self) -> pd.DataFrame:
        """The incidences at each distinct time in the data."""
        return self._frame(self._fitted().estimate.times, self._fitted().estimate.incidence)

    @property
    def standard_errors_(self) -> pd.DataFrame:
        """Their standard errors."""
        return self._frame(self._fitted().estimate.times, self._fitted().errors)

    @property
    def summary(self) -> pd.DataFrame:
        """By time and cause: numbers at risk, events, and the incidence with error and limits."""
        found, errors = self._fitted().estimate, self._fitted().errors
        lower, upper = probability_limits(found.incidence, errors, 0.95)
        values = {
            "at_risk": np.broadcast_to(found.at_risk[:, None], errors.shape),
            "events": found.events,
            "estimate": found.incidence,
            "se": errors,
            "lower": lower,
            "upper": upper,
        }
        return band_frame(found.times, self.causes_, {name: v[None] for name, v in values.items()})

    def _at(self, kind: str, times: ArrayLike, X: Any) -> tuple[Array, Array, Array]:
        """The times, and a curve's values and errors there."""
        if X is not None:
            raise ModelError("Aalen-Johansen has no covariates, so it takes no X.")
        fitted = self._fitted()
        points, found = as_times(times, fitted.description.time_unit), fitted.estimate
        if kind == "cumulative_incidence":
            values, errors, start = found.incidence, fitted.errors, 0.0
        elif kind == "survival":
            values, errors, start = found.survival, fitted.survival_errors, 1.0
        else:
            raise ModelError(f"kind must be 'cumulative_incidence' or 'survival'; got {kind!r}.")
        return (
            points,
            step_values(found.times, values, points, start),
            step_values(found.times, errors, points),
        )

    def predict_cumulative_incidence(self, times: ArrayLike, X: None = None) -> pd.DataFrame:
        """P(T <= t, C = j): a row for each time and a column for each cause."""
        return self._frame(*self._at("cumulative_incidence", times, X)[:2])

    def predict_survival_function(self, times: ArrayLike, X: None = None) -> pd.DataFrame:
        """P(T > t), the Kaplan-Meier estimate, as the column ``survival``."""
        return self._frame(*self._at("survival", times, X)[:2])

    def confidence_bands(
        self,
        times: ArrayLike,
        *,
        kind: str = "cumulative_incidence",
        level: float = 0.95,
        method: str = "delta",
    ) -> pd.DataFrame:
        """Pointwise limits.

        Parameters
        ----------
        times : array_like
        kind : {"cumulative_incidence", "survival"}
        level : float
        method : {"delta"}

        Returns
        -------
        pandas.DataFrame
            The columns time, cause, estimate, lower, upper and se.
        """
        if method != "delta":
            raise ModelError(f"Aalen-Johansen limits have only method='delta'; got {method!r}.")
        points, values, errors = self._at(kind, times, None)
        lower, upper = probability_limits(values, errors, level)
        columns = ["all"] if kind == "survival" else self.causes_
        arrays = {"estimate": values, "lower": lower, "upper": upper, "se": errors}
        shape = (1, len(points), len(columns))
        return band_frame(points, columns, {name: a.reshape(shape) for name, a in arrays.items()})

    def print_summary(self) -> None:
        """Print the data's description, and the estimate at a few times."""
        description = self._fitted().description
        times = np.union1d(round_times(description.last_time)[1:], description.last_time)
        print(AALEN_JOHANSEN)
        print_wrapped(description.sentences())
        print(as_text(self.confidence_bands(times).set_index(["cause", "time"])))

    def plot(self, ax: Any = None) -> Any:
        """Draw the steps with their 95% bands on ``ax`` or a new figure, and return the Axes."""
        from phfit.plotting import curves

        fitted = self._fitted()
        found, description = fitted.estimate, fitted.description
        limits = probability_limits(found.incidence, fitted.errors, 0.95)
        steps = Steps(
            AALEN_JOHANSEN,
            description.causes,
            found.times,
            found.incidence,
            description.first_entry,
            True,
            *limits,
        )
        return curves.plot_steps(steps.thinned(), ax)
