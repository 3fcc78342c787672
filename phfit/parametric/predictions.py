"""A parametric fit's curves, and its score on other rows."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import DataError, DataWarning, warn
from phfit.data.likelihood_terms import likelihood_terms, zero_time_note
from phfit.data.options import FORMULAS
from phfit.data.tables import read_for_scoring
from phfit.models.base import Model
from phfit.models.checks import as_times
from phfit.models.regression import Request
from phfit.models.time_lost import OF_ALL_CAUSES, statistic_for
from phfit.models.time_odds import TimeOddsRegression
from phfit.parametric.requests import query, wide_frame
from phfit.parametric.result import FitResult, Fitted, fit_result_of, result_of


def _predict(
    fitter: Fitted,
    kind: str,
    times: ArrayLike,
    X: object,
    average: object,
    since: object,
    path: object,
) -> pd.DataFrame:
    result = result_of(fitter)
    if (
        isinstance(result, FitResult)
        or X is not None
        or path is not None
        or np.any(np.asarray(since))
    ):
        request, rows = query(fit := fit_result_of(fitter), kind, times, X, average, since, path)
        model = fit.regression
    else:
        request, rows = Request(kind, as_times(times, result.description.time_unit)), None
        model = TimeOddsRegression.without_effects(result.model)
    values = statistic_for(model, request)(model)
    causes = pd.Index(list(result.model.causes), name="cause")
    columns = pd.Index([kind]) if kind in OF_ALL_CAUSES else causes
    return wide_frame(request.times, columns, values, rows)


def predict_cumulative_incidence(
    self: Fitted,
    times: ArrayLike,
    X: object = None,
    *,
    average: bool | ArrayLike = False,
    given_survival_to: ArrayLike = 0,
    path: object = None,
) -> pd.DataFrame:
    """The chance of having failed from each cause by each time: P(T <= t, C = j).

    Parameters
    ----------
    times : array_like
        At least 0, in any order; repeats and infinity are allowed.
    X : DataFrame, optional
        The covariates of the units, if the fit has any.
    average : bool or array_like
        Give the curves of a population: the rows of X or, without X, the fitted rows. An array
        gives each row a weight.
    given_survival_to : float, array_like or str
        Condition on T being greater than this: one age, an age for each unit, or the column of X
        that holds those. Times still count from 0.
    path : DataFrame, optional
        In place of X, one unit whose covariates change: a row for each stretch of time, which
        begins at its value in the column ``start``, or in the fit's ``entry_col``.

    Returns
    -------
    pandas.DataFrame
        A row for each time, and a column for each cause or, with several units, each (row, cause).

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.CoxianFitter(3).fit(phfit.datasets.load_vhf())
    >>> fit.predict_cumulative_incidence([100, 300]).round(3)
    cause  confirmed  unconfirmed
    time
    100.0      0.154        0.097
    300.0      0.414        0.229
    """
    return _predict(self, "cumulative_incidence", times, X, average, given_survival_to, path)


def predict_subdensity(
    self: Fitted,
    times: ArrayLike,
    X: object = None,
    *,
    average: bool | ArrayLike = False,
    given_survival_to: ArrayLike = 0,
    path: object = None,
) -> pd.DataFrame:
    """The derivative of `predict_cumulative_incidence`, with the same arguments and shape."""
    return _predict(self, "subdensity", times, X, average, given_survival_to, path)


def predict_hazard(
    self: Fitted,
    times: ArrayLike,
    X: object = None,
    *,
    average: bool | ArrayLike = False,
    path: object = None,
) -> pd.DataFrame:
    """The cause-specific hazards, with the arguments of `predict_cumulative_incidence`."""
    return _predict(self, "hazard", times, X, average, 0, path)


def predict_survival_function(
    self: Fitted,
    times: ArrayLike,
    X: object = None,
    *,
    average: bool | ArrayLike = False,
    given_survival_to: ArrayLike = 0,
    path: object = None,
) -> pd.DataFrame:
    """P(T > t): the column ``survival`` or, with several units, a column for each."""
    return _predict(self, "survival", times, X, average, given_survival_to, path)


def predict_time_lost(
    self: Fitted,
    times: ArrayLike,
    X: object = None,
    *,
    average: bool | ArrayLike = False,
    given_survival_to: ArrayLike = 0,
    path: object = None,
) -> pd.DataFrame:
    """The mean time lost to each cause by each time, which is the area under its incidence.

    The arguments and the shape are those of `predict_cumulative_incidence`, with finite times.
    ``confidence_bands(times, kind="time_lost")`` gives limits.

    References
    ----------
    Andersen, P. K. (2013). Decomposition of number of life years lost according to causes of
    death. Statistics in Medicine 32, 5278-5285.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.CoxianFitter(3).fit(phfit.datasets.load_vhf())
    >>> fit.predict_time_lost([300]).round(0)
    cause  confirmed  unconfirmed
    time
    300.0       66.0         39.0
    """
    return _predict(self, "time_lost", times, X, average, given_survival_to, path)


def predict_restricted_mean_life(
    self: Fitted,
    times: ArrayLike,
    X: object = None,
    *,
    average: bool | ArrayLike = False,
    given_survival_to: ArrayLike = 0,
    path: object = None,
) -> pd.DataFrame:
    """The mean time without failure up to each time, from 0 or from ``given_survival_to``.

    It is what `predict_time_lost` leaves, in the shape of `predict_survival_function`.
    """
    return _predict(self, "restricted_mean_life", times, X, average, given_survival_to, path)


def model_for(self: Fitted, x: object) -> Model:
    """The plain model of one unit, from which its maintenance figures follow.

    Parameters
    ----------
    x : dict, Series or one-row DataFrame
        The unit's covariates; None if the fit has none.

    Returns
    -------
    Model
        With time and odds ratios it is of the baseline's kind, and has one copy of the states for
        each cause where those are stretched differently. With hazard ratios it has no states.
    """
    if x is None and not isinstance(result := result_of(self), FitResult):
        return result.model
    fit = fit_result_of(self)
    return fit.regression.unit(fit.one_unit(x))


def score(self: Fitted, df: object, y: object = None, **data_options: object) -> float:
    """The mean log-likelihood of the units in a table.

    Parameters
    ----------
    df : DataFrame
        Laid out as the fitted one.
    y : structured array or DataFrame, optional
        The times and causes, where scikit-learn keeps them apart from the covariates.
    **data_options
        Keywords of `fit` that differ for this table.

    Returns
    -------
    float
    """
    result = fit_result_of(self)
    if formulas := data_options.keys() & FORMULAS:
        raise TypeError(f"score uses the fit's own {min(formulas)}, so it takes none.")
    options = result.options.changed(
        data_options if y is None else {"duration_col": y, **data_options}
    )
    data = read_for_scoring(df, options, result.model.causes, result.covariates)
    if data.time_unit is not None and result.description.time_unit is None:
        raise DataError("The fit's unit of time is not known, so give the times as numbers.")
    for note in zero_time_note(data):
        warn(note, DataWarning)
    return result.regression.log_likelihood(likelihood_terms(data), data.designs) / data.n_units
