"""What all parametric fitters share."""

from typing import ClassVar, Self

import numpy as np

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._parallel import threads_allowed
from phfit._types import Label
from phfit.data.description import Description
from phfit.data.likelihood_terms import Terms, likelihood_terms, zero_time_note
from phfit.data.observations import Observations
from phfit.data.options import FORMULAS, DataOptions, data_options, with_keywords_of
from phfit.data.population import variables_in
from phfit.data.tables import Dataset, read_for_fitting, read_for_scoring
from phfit.fitters.base import cloned, result_of
from phfit.fitters.effects import HazardRatios
from phfit.fitters.likelihood import control_of
from phfit.fitters.reliability import Reliability
from phfit.models.base import Model
from phfit.models.family import Family
from phfit.optimize.search import Candidates, Control, Optimum
from phfit.parametric import (
    cautions,
)
from phfit.parametric.component import Component
from phfit.parametric.maximum import maximise
from phfit.parametric.result import FitResult, Solution
from phfit.terms.covariates import Covariates


class ParametricFitter(Reliability, HazardRatios):
    """What every parametric fitter of times and causes can do. It is not fitted itself.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.AutoFitter().fit(phfit.datasets.load_vhf())
    >>> isinstance(fit, phfit.ParametricFitter), fit.causes_
    (True, ['confirmed', 'unconfirmed'])
    """

    # A new fitter supplies _search and _title. One that combines fits supplies _solve.

    _order_setting: ClassVar[str | None] = None  # the setting that `select_order` varies
    _holds = ("fit", "paths", "stays")
    cure = False

    def _check_settings(self) -> None:
        super()._check_settings()
        if not isinstance(self.cure, bool | np.bool_):
            raise ModelError(f"cure must be True or False; got {self.cure!r}.")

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

    def _read(self, table: object, options: DataOptions) -> Dataset:
        return read_for_fitting(table, options)

    def _prepared(self, dataset: Dataset) -> Dataset:
        """The data with any covariates that the fitter takes by itself."""
        return dataset

    def _solve(self, dataset: Dataset, control: Control) -> Solution:
        """The fit."""
        return Solution.at(self._optimum(dataset.data, dataset.covariates, control, None))

    def _varying_setting(self) -> str | None:
        return self._order_setting

    def _not_converged(self) -> str:
        return cautions.not_converged(self.max_iter)

    def _take_solution(self, solution: Solution, dataset: Dataset, control: Control) -> Self:
        """Become a fit. Its warnings are kept in ``warnings_``, and not yet raised."""
        data, covariates, options, frame = solution.dataset or dataset
        title = self._title(solution.components[0].family.core)
        result = FitResult(
            f"{title}, with cure" if self.cure else title,
            Description.of(data),
            options,
            [],
            list(solution.notes),
            covariates,
            solution.statistics,
            solution.components,
            control,
            solution.derived,
            data=data,
        )
        if covariates is not None and covariates.variables:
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
        options = data_options(duration_col, event_col, **keywords)
        dataset = self._prepared(self._read(df, options))
        with threads_allowed(control.n_jobs):
            self._take_solution(self._solve(dataset, control), dataset, control)
        raise_warnings(self)
        return self

    @property
    def model_(self) -> Model:
        """The fitted model; with covariates, that of a unit at their means."""
        return self._fitted.model

    @property
    def cure_fraction_(self) -> float:
        """The share of units that never fail; with covariates, of units at their means."""
        return self.model_.cure_fraction

    def model_for(self, x: object) -> Model:
        """The plain model of one unit, from which its maintenance figures follow.

        Parameters
        ----------
        x : dict, Series or one-row DataFrame
            The unit's covariates; None if the fit has none.

        Returns
        -------
        Model
            With time and odds ratios it is of the baseline's kind, and has one copy of the states
            for each cause where those are stretched differently. With hazard ratios it has no
            states.
        """
        if x is None and not isinstance(result := self._fitted, FitResult):
            return result.model
        fit = self._fit
        return fit.regression.unit(fit.one_unit(x))

    def score(self, df: object, y: object = None, **data_options: object) -> float:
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
        result = self._fit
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

    def print_summary(self) -> None:
        """Print the data's description, the fit, its parameters and every warning."""
        if not isinstance(result := self._fitted, FitResult):
            return super().print_summary()
        life = self.life_summary
        life[""] = np.where(life.pop("extrapolated"), "extrapolated", "")
        note = f"Extrapolated figures rest on time past the last observation, {self.last_time_:g}."
        print(result.text(life.to_string(float_format=lambda value: f"{value:.5g}"), note))


def fit_warnings_of(fitter: ParametricFitter) -> list[str]:
    """The warnings about a fit, without those about its data."""
    result = result_of(fitter)
    notes = result.data.notes if isinstance(result, FitResult) and result.data is not None else ()
    return result.warnings[len(notes) :]


def raise_warnings(fitter: ParametricFitter) -> None:
    """Give the warnings about a fit. Those about its data were given as they were read."""
    for message in fit_warnings_of(fitter):
        warn(message)


def prepared(fitter: ParametricFitter, dataset: Dataset) -> Dataset:
    """Data that have been read, with any covariates that the fitter takes by itself."""
    return fitter._prepared(dataset)


def components_of(fitter: ParametricFitter, dataset: Dataset) -> tuple[Component, ...]:
    """The parts of a fit to data that have been read, without its summary and warnings."""
    control = control_of(fitter)
    with threads_allowed(control.n_jobs):
        return fitter._solve(prepared(fitter, dataset), control).components


def fitted_copy(fitter: ParametricFitter, dataset: Dataset) -> ParametricFitter:
    """A copy, fitted to data that have been read. No warning is raised."""
    control, dataset = control_of(fitter), prepared(fitter, dataset)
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
