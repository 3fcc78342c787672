"""Fitting, as all parametric fitters do it."""

import math
import warnings
from dataclasses import replace
from numbers import Integral, Real
from typing import Any, Self

import numpy as np

from phfit._errors import ConvergenceWarning, DataError, DataWarning, ModelError, warn
from phfit._limits import whole_number
from phfit._types import Label, Seed
from phfit.data.covariates import Covariates, with_covariates
from phfit.data.description import Description
from phfit.data.observations import Layout, Observations, counted_rows, observe
from phfit.data.terms import Terms, likelihood_terms, zero_time_note
from phfit.estimators.doubts import doubts
from phfit.estimators.fitted import Fitted, Outcome
from phfit.estimators.plots import Plots
from phfit.estimators.uncertainty import Uncertainty
from phfit.optimize.regression_search import search_with_covariates
from phfit.optimize.search import Candidates, Control, Optimum, finish


def read_data(
    df: Any,
    duration_col: Label = "time",
    event_col: Label = "cause",
    formula: str | None = None,
    cause_formula: str | None = None,
    shared_effects: bool = False,
    **options: Any,
) -> tuple[Observations, Covariates | None, Layout]:
    """Validate a table with the keywords of ``fit``, and give each warning about it once."""
    layout = Layout(duration_col, event_col, **options)
    frame = counted_rows(df, layout)
    data, covariates = with_covariates(
        observe(frame, layout), frame, formula, cause_formula, shared_effects
    )
    data = replace(data, notes=(*data.notes, *zero_time_note(data)))
    for note in data.notes:
        warn(note, DataWarning)
    return data, covariates, layout


class ParametricFitter(Uncertainty, Plots):
    """A maximum likelihood fitter. A new one supplies ``_search`` and ``_title``."""

    _order_setting: str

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
        """Climbs from this fitter's starts."""
        raise NotImplementedError

    def _title(self, optimum: Optimum) -> str:
        """The model's name in summaries and tables."""
        raise NotImplementedError

    @staticmethod
    def _finish(
        found: Candidates, terms: Terms, control: Control, smaller: Optimum | None
    ) -> Optimum:
        if smaller is not None:
            found.nested.append(found.family.embed(smaller.family, smaller.theta))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", ConvergenceWarning)  # it ends as converged_ or not
            optimum = finish(found, terms, control)
        if not math.isfinite(optimum.log_likelihood):
            raise ModelError(
                "No start gave the data a positive likelihood. Look for times that are off by many "
                "orders of magnitude, and check any fixed parameters."
            )
        return optimum

    def _optimum(
        self, terms: Terms, causes: tuple[Label, ...], control: Control, smaller: Any
    ) -> Optimum:
        return self._finish(self._search(terms, causes, control), terms, control, smaller)

    def _estimate(
        self, data: Observations, covariates: Any, control: Control, smaller: Any = None
    ) -> Optimum:
        """The optimum, which is at least as good as that of a ``smaller`` order."""
        terms = likelihood_terms(data)
        if covariates is None:
            return self._optimum(terms, data.causes, control, smaller)
        if not getattr(self, "accelerate", True):
            raise ModelError("Covariates have no plain EM. Leave accelerate=True.")
        found = search_with_covariates(
            lambda plain: self._search(plain, data.causes, control),
            data,
            terms,
            covariates,
            control,
        )
        return self._finish(found, terms, control, smaller)

    def _adopt(
        self,
        optimum: Optimum,
        data: Observations,
        covariates: Any,
        layout: Layout,
        control: Control,
    ) -> Self:
        """Become the fit at an optimum. Its doubts are kept in ``warnings_``, not yet raised."""
        outcome = Outcome(
            self._title(optimum),
            optimum.family.model(optimum.theta),
            float(optimum.log_likelihood),
            optimum.family.n_parameters,
            bool(optimum.converged),
            optimum.history,
            optimum.n_starts,
            int(optimum.n_at_best),
            Description.of(data),
            layout,
        )
        fitted = Fitted(outcome, optimum, control, covariates, data)
        outcome.warnings = [*data.notes, *doubts(fitted, getattr(self, "accelerate", True))]
        self._result = fitted
        return self

    def _raise_doubts(self) -> Self:
        for message in self.warnings_[len(self._fit().rows().notes) :]:
            warn(message)
        return self

    def fit(
        self,
        df: Any,
        duration_col: Label = "time",
        event_col: Label = "cause",
        *,
        censored: Any = None,
        entry_col: Label = None,
        weights_col: Label = None,
        lower_bound_col: Label = None,
        unknown_cause: Any = None,
        resolution: float | None = None,
        formula: str | None = None,
        cause_formula: str | None = None,
        shared_effects: bool = False,
        status_col: Label = None,
        time_unit: str = "days",
    ) -> Self:
        """Fit the model by maximum likelihood.

        Parameters
        ----------
        df : DataFrame
            A pandas or polars table. It is never changed.
        duration_col, event_col : str
            The columns of times and of causes.
        censored : label or list, optional
            The label of units that had not failed. By default 0, False, or in any letter case
            censored, censor, cens, suspended or suspension.
        entry_col : str, optional
            Delayed entry: a unit is at risk at t if entry < t <= time.
        weights_col : str, optional
            How many units each row stands for.
        lower_bound_col : str, optional
            An event lies in (lower bound, time]. Empty, or equal to the time, means exact.
        unknown_cause : label or list, optional
            The label of failures whose cause was not recorded.
        resolution : float, optional
            Read a recorded event time t as (t - resolution, t].
        formula : str, optional
            Covariates that stretch time, such as ``"age + sex"``. A formula is code.
        cause_formula : str, optional
            Covariates that shift each cause's log odds against the first.
        shared_effects : bool
            One effect on time for all causes, rather than one for each.
        status_col : str, optional
            A column that tells failures from censored units, whose cause may then be empty.
            ``censored`` is then a label in this column.
        time_unit : str
            The unit in which timedelta columns are read, from "seconds" to "years".

        Returns
        -------
        self

        Raises
        ------
        DataError
            If the table cannot be fitted as given.
        """
        control = self._control()
        data, covariates, layout = read_data(
            df,
            duration_col,
            event_col,
            formula,
            cause_formula,
            shared_effects,
            censored=censored,
            entry_col=entry_col,
            weights_col=weights_col,
            lower_bound_col=lower_bound_col,
            unknown_cause=unknown_cause,
            resolution=resolution,
            status_col=status_col,
            time_unit=time_unit,
        )
        optimum = self._estimate(data, covariates, control)
        return self._adopt(optimum, data, covariates, layout, control)._raise_doubts()

    def score(self, df: Any, y: None = None, **data_options: Any) -> float:
        """The mean log-likelihood of the units in a table.

        Parameters
        ----------
        df : DataFrame
            Laid out as the fitted one.
        y : None
            Ignored; it is there for scikit-learn.
        **data_options
            Keywords of `fit` that differ for this table.

        Returns
        -------
        float
        """
        fitted = self._fit()
        layout = replace(fitted.outcome.layout, **data_options)
        frame = counted_rows(df, layout)
        data = observe(frame, layout, fitted.outcome.model.causes)
        if data.time_unit is not None and fitted.outcome.description.time_unit is None:
            raise DataError("The fit's unit of time is not known, so give the times as numbers.")
        for note in zero_time_note(data):
            warn(note, DataWarning)
        if fitted.covariates is not None:
            time_design, cause_design = fitted.covariates.designs(frame)
            data = replace(data, time_design=time_design, cause_design=cause_design)
        return fitted.regression.log_likelihood(data) / float(data.weight.sum())
