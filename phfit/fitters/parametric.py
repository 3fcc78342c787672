"""What all parametric fitters share. Their methods are the functions of ``results``."""

import math
from numbers import Integral, Real
from typing import ClassVar, Self

import numpy as np
import pandas as pd

from phfit._errors import ModelError, warn
from phfit._limits import whole_number
from phfit._parallel import threads_allowed
from phfit._types import Array, Label, Seed
from phfit.data.description import Description
from phfit.data.likelihood_terms import Terms
from phfit.data.observations import Observations
from phfit.data.options import DataOptions, data_options, with_keywords_of
from phfit.data.population import variables_in
from phfit.data.tables import Dataset, read_for_fitting
from phfit.fitters.base import Fitter, cloned
from phfit.models.base import Model
from phfit.models.family import Family
from phfit.nonparametric.result import StepsResult
from phfit.optimize.search import Candidates, Control, Optimum
from phfit.parametric import (
    cautions,
    contrasts,
    figures,
    predictions,
    proportionality,
    summaries,
    uncertainty,
)
from phfit.parametric.maximum import maximise
from phfit.parametric.result import FitResult, Result, Solution, result_of
from phfit.reliability import figures as forecast_figures
from phfit.reliability import forecasts, lives, remaining
from phfit.terms.covariates import Covariates


class ParametricFitter(Fitter):
    """What every fitter but `AalenJohansenFitter` can do. It is not fitted itself.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.AutoFitter().fit(phfit.datasets.load_vhf())
    >>> isinstance(fit, phfit.ParametricFitter), fit.causes_
    (True, ['confirmed', 'unconfirmed'])
    """

    # A new fitter supplies _search and _title. One that combines fits supplies _solve.

    _order_setting: ClassVar[str | None] = None  # the setting that `select_order` varies
    cure = False

    def __init__(
        self,
        n_starts: int | None,
        max_iter: int,
        tol: float,
        random_state: Seed,
        n_jobs: int | None,
        progress: bool | None,
    ) -> None:
        self.n_starts = n_starts
        self.max_iter = max_iter
        self.tol = tol
        self.random_state = random_state
        self.n_jobs = n_jobs
        self.progress = progress
        self._check_settings()

    def _check_settings(self) -> None:
        if self.n_starts is not None:
            whole_number(self.n_starts, "n_starts", most=100_000)
        whole_number(self.max_iter, "max_iter")
        if not isinstance(self.cure, bool | np.bool_):
            raise ModelError(f"cure must be True or False; got {self.cure!r}.")
        if not isinstance(self.random_state, np.random.Generator | np.random.SeedSequence | None):
            whole_number(self.random_state, "random_state", least=0)
        if self.n_jobs is not None and not (isinstance(self.n_jobs, Integral) and self.n_jobs):
            raise ModelError(
                f"n_jobs must be a number of workers, or -1 for all; got {self.n_jobs!r}."
            )
        if not isinstance(self.tol, Real) or not 0 <= self.tol < math.inf:
            raise ModelError(f"tol must be a number, at least 0; got {self.tol!r}.")

    def _control(self) -> Control:
        self._check_settings()
        seed = int(np.random.default_rng(self.random_state).integers(2**62))
        return Control(self.n_starts, self.max_iter, self.tol, seed, self.n_jobs, self.progress)

    def _search(self, terms: Terms, causes: tuple[Label, ...], control: Control) -> Candidates:
        """Climbs from this fitter's starts, without cure or covariates."""
        raise NotImplementedError

    def _title(self, family: Family) -> str:
        """The name in summaries and tables of a model from the family that ``_search`` gave."""
        raise NotImplementedError

    def _optimum(
        self,
        data: Observations,
        covariates: Covariates | None,
        control: Control,
        smaller: Optimum | None,
    ) -> Optimum:
        """The optimum, which is at least as good as that of a ``smaller`` order."""

        def search(terms: Terms) -> Candidates:
            return self._search(terms, data.causes, control)

        return maximise(search, data, covariates, control, self.cure, smaller)

    def _solve(self, dataset: Dataset, control: Control) -> Solution:
        """The fit."""
        return Solution.at(self._optimum(dataset.data, dataset.covariates, control, None))

    def _varying_setting(self) -> str | None:
        return self._order_setting

    def _not_converged(self) -> str:
        return cautions.not_converged(self.max_iter)

    def _take(self, result: Result | StepsResult) -> None:
        if isinstance(result, StepsResult):
            raise ModelError(f"A {type(self).__name__} holds no Aalen-Johansen estimate.")
        super()._take(result)

    def _take_solution(self, solution: Solution, dataset: Dataset, control: Control) -> Self:
        """Become a fit. Its warnings are kept in ``warnings_``, and not yet raised."""
        data, covariates, options, frame = solution.dataset or dataset
        title = self._title(solution.components[0].family.core)
        result = FitResult(
            f"{title}, with cure" if self.cure else title,
            solution.statistics,
            Description.of(data),
            options,
            [],
            list(solution.notes),
            solution.components,
            control,
            covariates,
            data,
        )
        if covariates is not None:
            result.variables = variables_in(frame, covariates.variables)
        stalled = [] if solution.statistics.converged else [self._not_converged()]
        result.warnings += [
            *data.notes,
            *stalled,
            *solution.warnings,
            *cautions.fit_warnings(result),
        ]
        self._take(result)
        return self

    @with_keywords_of(DataOptions)
    def fit(
        self,
        df: object,
        duration_col: object = "time",
        event_col: object = "cause",
        **keywords: object,
    ) -> Self:
        """Fit the model by maximum likelihood.

        Parameters
        ----------
        df : DataFrame
            A pandas or polars table. It is never changed.
        **data_keywords

        Returns
        -------
        self

        Raises
        ------
        DataError
            If the table cannot be fitted as given.
        """
        control = self._control()
        dataset = read_for_fitting(df, data_options(duration_col, event_col, **keywords))
        with threads_allowed(control.n_jobs):
            self._take_solution(self._solve(dataset, control), dataset, control)
        raise_warnings(self)
        return self

    @property
    def model_(self) -> Model:
        """The fitted model; with covariates, that of a unit at their means."""
        return result_of(self).model

    @property
    def causes_(self) -> list[Label]:
        """The causes' labels, in the order of all columns."""
        return list(self.model_.causes)

    @property
    def log_likelihood_(self) -> float:
        """The log-likelihood of the exact rows, in the data's own unit of time."""
        return result_of(self).statistics.log_likelihood

    @property
    def n_parameters_(self) -> float:
        """The number of free parameters; of a smoothed or combined fit, the effective number."""
        return result_of(self).statistics.n_parameters

    @property
    def AIC_(self) -> float:
        """Akaike's information criterion."""
        return summaries.criteria_of(result_of(self))["AIC"]

    @property
    def BIC_(self) -> float:
        """The Bayesian information criterion, with the number of units as the sample size."""
        return summaries.criteria_of(result_of(self))["BIC"]

    @property
    def converged_(self) -> bool:
        """Whether the winning start converged."""
        return result_of(self).statistics.converged

    @property
    def history_(self) -> Array:
        """The winning start's log-likelihood by iteration."""
        return result_of(self).statistics.history.copy()

    @property
    def n_starts_(self) -> int:
        """The number of starts at the final order."""
        return result_of(self).statistics.n_starts

    @property
    def n_starts_at_best_(self) -> int:
        """How many of them reached the best value."""
        return result_of(self).statistics.n_at_best

    @property
    def warnings_(self) -> list[str]:
        """The text of every warning about the data and the fit."""
        return list(result_of(self).warnings)

    @property
    def summary(self) -> pd.DataFrame:
        """The parameters, with standard errors and 95% intervals from the observed information.

        ``status`` marks those that are fixed, on the boundary, or not determined by the data; they
        get no error. Effects also have their time, odds or hazard ``ratio``, and ``p``.
        """
        return result_of(self).summary.copy()

    @property
    def last_time_(self) -> float:
        """The last observed time, past which every prediction is extrapolated."""
        return result_of(self).description.last_time

    @property
    def cure_fraction_(self) -> float:
        """The share of units that never fail; with covariates, of units at their means."""
        return self.model_.cure_fraction

    life_summary = property(summaries.life_summary)
    print_summary = summaries.print_summary

    score = predictions.score
    predict_cumulative_incidence = predictions.predict_cumulative_incidence
    predict_subdensity = predictions.predict_subdensity
    predict_hazard = predictions.predict_hazard
    predict_survival_function = predictions.predict_survival_function
    predict_time_lost = predictions.predict_time_lost
    predict_restricted_mean_life = predictions.predict_restricted_mean_life
    model_for = predictions.model_for

    life_quantiles = lives.life_quantiles
    forecast = forecasts.forecast
    rank_fleet = remaining.rank_fleet
    plot_forecast = forecast_figures.plot_forecast
    plot_paper = forecast_figures.plot_paper

    confidence_bands = uncertainty.confidence_bands
    contrast = contrasts.contrast
    bootstrap = uncertainty.bootstrap
    goodness_of_fit = uncertainty.goodness_of_fit
    check_proportionality = proportionality.check_proportionality

    plot = figures.plot
    plot_diagram = figures.plot_diagram
    plot_hazard = figures.plot_hazard
    plot_residuals = figures.plot_residuals
    plot_probability = figures.plot_probability
    plot_proportionality = proportionality.plot_proportionality
    plot_forest = figures.plot_forest
    plot_contrast = contrasts.plot_contrast
    plot_covariate = figures.plot_covariate


def fit_warnings_of(fitter: ParametricFitter) -> list[str]:
    """The warnings about a fit, without those about its data."""
    result = result_of(fitter)
    notes = result.data.notes if isinstance(result, FitResult) and result.data is not None else ()
    return result.warnings[len(notes) :]


def raise_warnings(fitter: ParametricFitter) -> None:
    """Give the warnings about a fit. Those about its data were given as they were read."""
    for message in fit_warnings_of(fitter):
        warn(message)


def control_of(fitter: ParametricFitter) -> Control:
    """A fitter's settings for a search, checked, with its seed drawn."""
    return fitter._control()


def fitted_copy(fitter: ParametricFitter, dataset: Dataset) -> ParametricFitter:
    """A copy, fitted to data that have been read. No warning is raised."""
    control = fitter._control()
    with threads_allowed(control.n_jobs):
        return cloned(fitter)._take_solution(fitter._solve(dataset, control), dataset, control)


class Orders:
    """One fitter at each order. Calling it is a ``validation.orders.FitOrder``."""

    def __init__(self, fitter: object, covariates: Covariates | None = None) -> None:
        if (
            not isinstance(fitter, ParametricFitter)
            or (setting := fitter._varying_setting()) is None
        ):
            raise ModelError(
                "fitter must be a parametric fitter whose order can vary, such as CoxianFitter()."
            )
        self.fitter, self.setting, self.covariates = fitter, setting, covariates

    def at(self, order: int) -> ParametricFitter:
        """An unfitted copy of one order."""
        return cloned(self.fitter, **{self.setting: order})

    def __call__(
        self, order: int, data: Observations, control: Control, smaller: Optimum | None
    ) -> Optimum:
        return self.at(order)._optimum(data, self.covariates, control, smaller)

    def fitted(
        self, order: int, optimum: Optimum, dataset: Dataset, control: Control
    ) -> ParametricFitter:
        """A copy that is the fit at an optimum. No warning is raised."""
        return self.at(order)._take_solution(Solution.at(optimum), dataset, control)
