"""A parametric fitter's attributes, summary and predictions."""

import math
import textwrap
from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, ModelError
from phfit._types import Array, Label
from phfit.data.covariates import as_rows
from phfit.estimators.base import Fitter
from phfit.estimators.fitted import Fitted, Outcome
from phfit.families.parameters import AT_BOUND, TIED, UNDETERMINED
from phfit.models.base import Model, as_times
from phfit.models.phase_type import PhaseType
from phfit.models.regression import Request


def print_wrapped(sentences: list[str]) -> None:
    """Print each sentence as a short paragraph."""
    for sentence in sentences:
        print(textwrap.fill(sentence, 100, subsequent_indent="  "))


def as_text(table: pd.DataFrame) -> str:
    """A table for a terminal."""
    return table.to_string(na_rep="", float_format=lambda value: f"{value:.5g}")


class Results(Fitter):
    """Reading a fit."""

    def _outcome(self) -> Outcome:
        return self._fitted().outcome

    def _fit(self) -> Fitted:
        if not isinstance(result := self._fitted(), Fitted):
            raise ModelError(
                "This needs a fit to times and causes; a fit to paths has summary and model_."
            )
        return result

    @property
    def model_(self) -> Any:
        """The fitted model; with covariates, that of a unit at their means."""
        return self._outcome().model

    @property
    def causes_(self) -> list[Label]:
        """The causes' labels, in the order of all columns."""
        return list(self.model_.causes)

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood of the exact rows, in the data's own unit of time."""
        return self._outcome().log_likelihood

    @property
    def n_parameters_(self) -> int:
        """The number of free parameters."""
        return self._outcome().n_parameters

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion."""
        return 2 * self.n_parameters_ - 2 * self.log_likelihood_

    @property
    def BIC_(self) -> float:
        """The Bayesian information criterion, with the number of units as the sample size."""
        return (
            self.n_parameters_ * math.log(self._outcome().description.n_units)
            - 2 * self.log_likelihood_
        )

    @property
    def converged_(self) -> bool:
        """Whether the winning start converged."""
        return self._outcome().converged

    @property
    def history_(self) -> Array:
        """The winning start's log-likelihood by iteration."""
        return self._outcome().history.copy()

    @property
    def n_starts_(self) -> int:
        """The number of starts at the final order."""
        return self._outcome().n_starts

    @property
    def n_starts_at_best_(self) -> int:
        """How many of them reached the best value."""
        return self._outcome().n_at_best

    @property
    def warnings_(self) -> list[str]:
        """The text of every warning about the data and the fit."""
        return list(self._outcome().warnings)

    @property
    def summary(self) -> pd.DataFrame:
        """The parameters, with standard errors and 95% intervals from the observed information.

        ``status`` marks those that are fixed, on the boundary, or not determined by the data; they
        get no error. Effects of covariates also have their time or odds ``ratio``, and ``p``.
        """
        return self._fitted().summary.copy()

    @property
    def life_summary(self) -> pd.DataFrame:
        """Mean and median life, final cause probabilities, and which are ``extrapolated``."""
        model, last = self.model_, self._outcome().description.last_time
        median = model.quantile(0.5)
        rows = {"mean life": (model.mean(), True), "median life": (median, median > last)}
        for cause, chance in zip(model.causes, model.cause_probabilities(), strict=True):
            rows[f"final probability of {cause}"] = (chance, len(model.causes) > 1)
        return pd.DataFrame.from_dict(rows, orient="index", columns=["estimate", "extrapolated"])

    def _remarks(self) -> list[str]:
        """What the table of parameters does not say by itself."""
        model, table, remarks = self.model_, self.summary, []
        if isinstance(model, PhaseType) and (order := model.reduce(1e-6).n_phases) < model.n_phases:
            remarks.append(
                f"The fit is redundant: fewer phases, {order}, give the same distribution."
            )
        if len(vague := table.index[table["status"] == UNDETERMINED]):
            remarks.append(f"Not determined by the data: {', '.join(vague)}.")
        if table["status"].isin([TIED, AT_BOUND]).any():
            remarks.append(
                "The intervals take the tied or bounded parameters as known to be so, and can be "
                "too narrow. The curves' bands do not."
            )
        if "ratio" in table:
            remarks.append(
                "A time ratio stretches the time to a cause, given that cause. An odds ratio is "
                f"against cause {model.causes[0]!r}. The other parameters are for a unit at the "
                "covariates' means."
            )
        return remarks

    def print_summary(self) -> None:
        """Print the data's description, the fit, its parameters and every warning."""
        outcome, has_rows = self._outcome(), isinstance(self._fitted(), Fitted)
        print(outcome.title)
        print_wrapped(outcome.description.sentences("unit" if has_rows else "sojourn"))
        print(
            f"Log-likelihood {self.log_likelihood_:.4f}, {self.n_parameters_} parameters, "
            f"AIC {self.AIC_:.2f}, BIC {self.BIC_:.2f}.\n"
            f"{'Converged' if self.converged_ else 'NOT converged'}; {outcome.n_at_best} of "
            f"{outcome.n_starts} starts reached the best value.\n\n{as_text(self.summary)}\n"
        )
        if has_rows:
            life = self.life_summary
            life["extrapolated"] = np.where(life["extrapolated"], "extrapolated", "")
            print(life.to_string(header=False, float_format=lambda value: f"{value:.5g}"))
            print(
                "Extrapolated figures rest on time past the last observation, "
                f"{outcome.description.last_time:g}."
            )
        print_wrapped(self._remarks() + [f"Warning: {message}" for message in outcome.warnings])

    def _request(self, kind: str, times: ArrayLike, X: Any, average: Any, since: float) -> Request:
        outcome = self._outcome()
        points, (start,) = (as_times(t, outcome.description.time_unit) for t in (times, since))
        if np.isinf(start):
            raise DataError("given_survival_to must be finite.")
        if average is not False and X is None:
            return Request(kind, points, *self._fit().population, start)
        designs = self._fit().designs(X)
        if average is False:
            return Request(kind, points, designs, None, start)
        weights = np.ones(len(designs[0])) if average is True else np.asarray(average, dtype=float)
        if weights.shape != (len(designs[0]),) or not ((weights > 0) & np.isfinite(weights)).all():
            raise DataError("average must be True, or a positive weight for each row of X.")
        return Request(kind, points, designs, weights, start)

    def _predict(
        self, kind: str, times: ArrayLike, X: Any, average: Any, since: float
    ) -> pd.DataFrame:
        if isinstance(self._fitted(), Fitted) or X is not None or since:
            request = self._request(kind, times, X, average, since)
            points, values = request.times, self._fit().curves(request)
        else:
            points = as_times(times)
            values = getattr(self.model_, kind)(points).reshape(1, len(points), -1)
        columns = (
            pd.Index(["survival"]) if kind == "survival" else pd.Index(self.causes_, name="cause")
        )
        if X is not None and average is False:
            rows = as_rows(X).index.to_flat_index().rename("row")
            columns = rows if kind == "survival" else pd.MultiIndex.from_product([rows, columns])
        flat = values.swapaxes(0, 1).reshape(len(points), len(columns))
        return pd.DataFrame(flat, pd.Index(points, name="time"), columns)

    def predict_cumulative_incidence(
        self, times: ArrayLike, X: Any = None, *, average: Any = False, given_survival_to: float = 0
    ) -> pd.DataFrame:
        """P(T <= t, C = j).

        Parameters
        ----------
        times : array_like
            At least 0, in any order; repeats and infinity are allowed.
        X : DataFrame, optional
            The covariates of the units, if the fit has any.
        average : bool or array_like
            Give the curves of a population: the rows of X, optionally with these weights, or
            without X the fitted units (an even sample, if over 20,000 of them differ).
        given_survival_to : float
            Condition on T being greater than this. Times still count from 0.

        Returns
        -------
        pandas.DataFrame
            A row for each time, and a column for each cause or, with X, each (row, cause).
        """
        return self._predict("cumulative_incidence", times, X, average, given_survival_to)

    def predict_subdensity(
        self, times: ArrayLike, X: Any = None, *, average: Any = False, given_survival_to: float = 0
    ) -> pd.DataFrame:
        """The derivative of `predict_cumulative_incidence`, with the same arguments and shape."""
        return self._predict("subdensity", times, X, average, given_survival_to)

    def predict_hazard(
        self, times: ArrayLike, X: Any = None, *, average: Any = False
    ) -> pd.DataFrame:
        """The cause-specific hazards, with the arguments of `predict_cumulative_incidence`."""
        return self._predict("hazard", times, X, average, 0)

    def predict_survival_function(
        self, times: ArrayLike, X: Any = None, *, average: Any = False, given_survival_to: float = 0
    ) -> pd.DataFrame:
        """P(T > t): the column ``survival`` or, with X, a column for each row."""
        return self._predict("survival", times, X, average, given_survival_to)

    def _one_unit(self, X: Any) -> tuple[Array, Array]:
        time, cause = self._fit().designs(X)
        if len(time) != 1:
            raise DataError(f"Give the covariates of one unit; X has {len(time)} rows.")
        return time[0], cause[0]

    def model_for(self, x: Any) -> Model:
        """The plain model of one unit, from which its maintenance figures follow.

        Parameters
        ----------
        x : dict, Series or one-row DataFrame
            The unit's covariates.

        Returns
        -------
        PhaseType or SemiMarkov
            Of the baseline's kind. Where causes are stretched differently, it has one copy of the
            states for each cause.
        """
        return self._fit().regression.unit(*self._one_unit(x))
