"""The nonparametric estimate of all causes' incidences."""

from typing import TYPE_CHECKING, Self

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, DataWarning, ModelError, NotFitted, warn
from phfit._types import Array, Label
from phfit.data.description import Description
from phfit.data.options import FORMULAS, DataOptions, data_options, with_keywords_of
from phfit.data.tables import read_plain
from phfit.fitters.base import Fitter
from phfit.inference.bands import probability_limits
from phfit.inference.reference import AALEN_JOHANSEN, exhausted_warning, product_limit, round_times
from phfit.models.checks import as_times, at_most_one
from phfit.models.steps import Steps, step_values
from phfit.numerics.aalen_johansen import standard_errors
from phfit.plotting import curves
from phfit.plotting.style import Colours
from phfit.results.requests import band_frame
from phfit.results.result import Result
from phfit.results.steps import StepsResult
from phfit.results.text import as_text, print_wrapped

if TYPE_CHECKING:
    from matplotlib.axes import Axes


class AalenJohansenFitter(Fitter):
    """The Aalen-Johansen estimator, for all causes at once.

    It is exact with tied times, delayed entry and frequency weights. Its standard errors are of
    Greenwood's type, and its limits are symmetric on the logit scale. Past the last time, the
    curves keep their last value, with a warning if some units were left.

    References
    ----------
    Aalen, O. O. and Johansen, S. (1978). An empirical transition matrix for non-homogeneous Markov
    chains based on censored observations. Scandinavian Journal of Statistics 5, 141-150.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.AalenJohansenFitter().fit(phfit.datasets.load_vhf())
    >>> fit.predict_survival_function([630]).round(3)
           survival
    time
    630.0     0.119
    """

    _file_name = "AalenJohansenFitter"

    def _fitted(self) -> StepsResult:
        if not isinstance(self._result, StepsResult):
            raise NotFitted(type(self).__name__)
        return self._result

    def _take(self, result: Result | StepsResult) -> None:
        if not isinstance(result, StepsResult):
            raise ModelError("An AalenJohansenFitter holds no parametric fit.")
        super()._take(result)

    @with_keywords_of(DataOptions)
    def fit(
        self,
        df: object,
        duration_col: object = "time",
        event_col: object = "cause",
        **keywords: object,
    ) -> Self:
        """Estimate the curves, from data without intervals, unknown causes or formulas.

        Parameters
        ----------
        df : DataFrame
            A pandas or polars table. It is never changed.
        **data_keywords

        Returns
        -------
        self
        """
        options = data_options(duration_col, event_col, **keywords)
        if options.given().keys() & {*FORMULAS, "shared_effects"}:
            raise DataError("Aalen-Johansen takes no formula. Fit each group by itself.")
        data = read_plain(df, options)
        if not data.is_complete:
            raise DataError(
                "Aalen-Johansen does not apply to intervals or unknown causes. For such data, "
                "phfit.compare and a parametric fit's plot show the nonparametric MLE."
            )
        found = product_limit(data)
        found = found._replace(incidence=at_most_one(found.incidence))
        for note in (*data.notes, *exhausted_warning(found)):
            warn(note, DataWarning)
        censored = np.unique(data.time[~data.is_event & data.first_and_last[1]])
        self._take(StepsResult(Description.of(data), found, *standard_errors(found), censored))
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

    def _at(self, kind: str, times: ArrayLike, X: object) -> tuple[Array, Array, Array]:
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
        last = fitted.description.last_time
        if found.survival[-1] > 0 and (points > last).any():
            warn(
                f"The follow-up ends at time {last:g}, and Aalen-Johansen knows nothing past it: "
                "the curves and their limits there are those of that time. A parametric fit can "
                "extrapolate.",
                DataWarning,
            )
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

    def plot(
        self,
        ax: "Axes | None" = None,
        *,
        color: Colours | None = None,
        label: str | None = None,
        at_risk: bool = False,
        show_censored: bool = False,
    ) -> "Axes":
        """Draw the steps with their 95% bands, and return the Axes.

        Parameters
        ----------
        ax, color, label, at_risk, show_censored
            As for `CoxianFitter.plot`.
        """
        fitted = self._fitted()
        found, description = fitted.estimate, fitted.description
        marks = round_times(description.last_time)
        steps = Steps(
            AALEN_JOHANSEN,
            description.causes,
            found.times,
            found.incidence,
            description.first_entry,
            True,
            *probability_limits(found.incidence, fitted.errors, 0.95),
            np.append(found.at_risk, 0)[np.searchsorted(found.times, marks)],
            marks,
            fitted.censored,
        )
        options = curves.PlotOptions(color, label, at_risk, show_censored)
        return curves.plot_steps(steps.thinned(), ax, options)
