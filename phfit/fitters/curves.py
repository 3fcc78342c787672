"""The curves that every fit predicts."""

from typing import TYPE_CHECKING

import pandas as pd
from numpy.typing import ArrayLike

from phfit._types import Label
from phfit.fitters.base import Fitter
from phfit.results import answers
from phfit.results.requests import query

if TYPE_CHECKING:
    pass


class Predictions(Fitter):
    """Each kind of curve, as a table with a row for each time."""

    def _predict(
        self,
        kind: str,
        times: ArrayLike,
        X: object,
        average: object,
        since: object,
        path: object,
        start: Label = None,
    ) -> pd.DataFrame:
        asked = query(self._fitted, kind, times, X, average, since, path)
        return answers.prediction(self._fitted, asked, start)

    def predict_cumulative_incidence(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        average: bool | ArrayLike = False,
        given_survival_to: ArrayLike = 0,
        path: object = None,
        start: Label = None,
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
            Condition on T being greater than this: one age, an age for each unit, or the column of
            X that holds those. Times still count from 0.
        path : DataFrame, optional
            In place of X, one unit whose covariates change: a row for each stretch of time, which
            begins at its value in the column ``start``, or in the fit's ``entry_col``.
        start : label, optional
            For a fit over states, the state that a unit is in at ``given_survival_to``. By default
            units begin as the fitted ones did.

        Returns
        -------
        pandas.DataFrame
            A row for each time, and a column for each cause or, with several units, each (row,
            cause).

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
        return self._predict(
            "cumulative_incidence", times, X, average, given_survival_to, path, start
        )

    def predict_subdensity(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        average: bool | ArrayLike = False,
        given_survival_to: ArrayLike = 0,
        path: object = None,
    ) -> pd.DataFrame:
        """The derivative of `predict_cumulative_incidence`, with the same arguments and shape."""
        return self._predict("subdensity", times, X, average, given_survival_to, path)

    def predict_hazard(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        average: bool | ArrayLike = False,
        path: object = None,
    ) -> pd.DataFrame:
        """The cause-specific hazards, with the arguments of `predict_cumulative_incidence`."""
        return self._predict("hazard", times, X, average, 0, path)

    def predict_survival_function(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        average: bool | ArrayLike = False,
        given_survival_to: ArrayLike = 0,
        path: object = None,
        start: Label = None,
    ) -> pd.DataFrame:
        """P(T > t): the column ``survival`` or, with several units, a column for each."""
        return self._predict("survival", times, X, average, given_survival_to, path, start)

    def predict_time_lost(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        average: bool | ArrayLike = False,
        given_survival_to: ArrayLike = 0,
        path: object = None,
        start: Label = None,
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
        return self._predict("time_lost", times, X, average, given_survival_to, path, start)

    def predict_restricted_mean_life(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        average: bool | ArrayLike = False,
        given_survival_to: ArrayLike = 0,
        path: object = None,
        start: Label = None,
    ) -> pd.DataFrame:
        """The mean time without failure up to each time, from 0 or from ``given_survival_to``.

        It is what `predict_time_lost` leaves, in the shape of `predict_survival_function`.
        """
        return self._predict(
            "restricted_mean_life", times, X, average, given_survival_to, path, start
        )

    def predict_state_probabilities(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        start: Label = None,
        given_survival_to: ArrayLike = 0,
        average: bool | ArrayLike = False,
    ) -> pd.DataFrame:
        """The chance of being in each state at each time.

        A fit to times and causes has the state "event-free", and one for each cause.

        Parameters
        ----------
        times, X, average
            As for `predict_cumulative_incidence`.
        start : label, optional
            The state that a unit is in. By default units begin as the fitted ones did.
        given_survival_to : float
            The time at which it is there. Times still count from 0.

        Returns
        -------
        pandas.DataFrame
            A row for each time, and a column for each state or, with several units, each
            (row, state). ``confidence_bands(times, kind="state_probabilities")`` gives limits.

        Examples
        --------
        >>> import phfit
        >>> fit = phfit.AalenJohansenFitter().fit(phfit.datasets.load_vhf())
        >>> fit.predict_state_probabilities([630]).round(2)
        state  event-free  confirmed  unconfirmed
        time
        630.0        0.12       0.59         0.29
        """
        return self._predict(
            "state_probabilities", times, X, average, given_survival_to, None, start
        )

    def predict_time_in_state(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        start: Label = None,
        given_survival_to: ArrayLike = 0,
        average: bool | ArrayLike = False,
    ) -> pd.DataFrame:
        """The mean time spent in each state by each time, as `predict_state_probabilities`."""
        return self._predict("time_in_state", times, X, average, given_survival_to, None, start)

    def predict_visits(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        start: Label = None,
        given_survival_to: ArrayLike = 0,
        average: bool | ArrayLike = False,
    ) -> pd.DataFrame:
        """The mean number of entries into each state so far, as `predict_state_probabilities`."""
        return self._predict("visits", times, X, average, given_survival_to, None, start)

    def predict_first_passage(
        self,
        times: ArrayLike,
        X: object = None,
        *,
        start: Label = None,
        given_survival_to: ArrayLike = 0,
        average: bool | ArrayLike = False,
    ) -> pd.DataFrame:
        """The chance of having entered each state so far, as `predict_state_probabilities`."""
        return self._predict("first_passage", times, X, average, given_survival_to, None, start)
