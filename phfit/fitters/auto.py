"""The fitter that needs no settings."""

import re
from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from phfit._errors import ModelError, NotAvailable
from phfit._types import Label, Seed
from phfit.additive.effects import Effects
from phfit.additive.family import AdditiveFamily
from phfit.additive.fitting import additive_refit, additive_solution
from phfit.auto.candidates import SPLINE
from phfit.auto.combining import best_combination, reweighted_refit
from phfit.auto.explanation import cured_share, explanation, rounding_note, uneven_ties
from phfit.data.arguments import with_named_columns
from phfit.data.options import DataOptions
from phfit.data.raw_table import with_raw_columns
from phfit.data.tables import Dataset
from phfit.fitters.paths import PathFitter
from phfit.io.columns import with_numbered_names
from phfit.models.family import Family
from phfit.optimize.search import Control
from phfit.parametric.result import FitResult, Solution
from phfit.results.result import Result
from phfit.terms.raw import has_raw_columns

_MAX_ITER, _TOL = 1000, 1e-6


def _with_resolution(dataset: Dataset, step: float) -> Dataset:
    """The data with each recorded failure time t read as (t - step, t]."""
    return dataset._replace(
        data=replace(dataset.data, resolution=step, rounding="up"),
        options=replace(dataset.options, resolution=step, rounding="up"),
    )


class AutoFitter(PathFitter):
    """Fit curves that predict well, without choosing a model.

    It smooths each cause's hazard as far as the data ask, and averages that fit with the Weibull,
    lognormal, Coxian and cure models that describe the data about as well. Its bands allow for
    their disagreement. With covariates, the smoothed hazards alone are the baseline, so that a
    plain ratio is the same at all times.

    Its ``hazard_formula`` may also hold ``s(x)``, a smooth effect; ``tv(x)``, x with a ratio that
    changes with time; ``strata(g)``, a baseline for each group; ``re(g)``, a normal random effect;
    and ``offset(z)``, a known part of the log hazard. The data choose how smooth each one is.

    Times that are evidently rounded are read as with ``resolution=``, and ``explanation_`` says so.

    Parameters
    ----------
    covariates : "all" or list of str, optional
        Take these columns as they are, with any text and gaps, for prediction. "all" is
        every column that has no other role. Their effects are shrunk, so for inference use a
        formula; one that is given beside them is not shrunk.
    random_state, n_jobs, progress
        As for `CoxianFitter`. The workers and the bar serve the bootstrap.

    Attributes
    ----------
    model_ : Model
        The predictive distribution; with covariates, that of a unit at their means.
    components_ : pandas.DataFrame
        The models that were combined.
    explanation_ : str
        What was done, in a few sentences.
    resolution_ : float or None
        The step to which times were read as rounded.
    n_parameters_ : float
        The effective number. The other attributes are those of `CoxianFitter`.

    References
    ----------
    Wood, S. N. (2017). Generalized Additive Models, second edition. Chapman and Hall.

    Buckland, S. T., Burnham, K. P. and Augustin, N. H. (1997). Model selection: an integral part
    of inference. Biometrics 53, 603-618.

    Examples
    --------
    >>> import phfit
    >>> fit = phfit.AutoFitter().fit(phfit.datasets.load_vhf())
    >>> fit.predict_cumulative_incidence([100, 300]).round(2)
    cause  confirmed  unconfirmed
    time
    100.0       0.16         0.09
    300.0       0.42         0.22
    >>> fit.components_.index[0]
    'Smoothed hazards'
    """

    _file_name = "AutoFitter"

    def __init__(
        self,
        *,
        covariates: str | Sequence[Label] | None = None,
        random_state: Seed = 0,
        n_jobs: int | None = None,
        progress: bool | None = None,
    ) -> None:
        self.covariates = covariates
        super().__init__(None, _MAX_ITER, _TOL, random_state, n_jobs, progress)

    def __repr__(self) -> str:
        return re.sub(r"covariates=None(, )?", "", super().__repr__())

    def _check_settings(self) -> None:
        super()._check_settings()
        wanted = self.covariates
        if not (wanted is None or isinstance(wanted, str) or pd.api.types.is_list_like(wanted)):
            raise ModelError(f'covariates must be "all" or a list of columns; got {wanted!r}.')

    def _read(self, table: object, options: DataOptions) -> Dataset:
        if self.covariates is not None:  # so that fit(X, y) does not make a formula of X
            frame, options = with_named_columns(table, options)
            table = with_numbered_names(frame)
        return super()._read(table, options)

    def _prepared(self, dataset: Dataset) -> Dataset:
        wanted = self.covariates
        if wanted is None or has_raw_columns(dataset.covariates):
            return dataset
        if isinstance(wanted, str):
            return with_raw_columns(dataset, None if wanted == "all" else [wanted])
        return with_raw_columns(dataset, list(wanted))

    def _title(self, family: Family) -> str:
        return "Automatic fit"

    def _not_converged(self) -> str:
        return (
            "The smoothed hazards did not converge. Look for times that are off by many orders of "
            "magnitude, and for covariates that separate the causes or the censored units."
        )

    def _solve(self, dataset: Dataset, control: Control) -> Solution:
        notes = []
        if (step := dataset.data.evident_rounding()) is not None:
            notes.append(rounding_note(step))
            dataset = _with_resolution(dataset, step)
        if dataset.covariates is not None and dataset.covariates.penalised:
            solution = additive_solution(dataset.data, dataset.covariates, SPLINE)
        else:
            solution = best_combination(dataset.data, dataset.covariates, control)
        notes = explanation(solution, dataset.data) + notes
        warnings = tuple(uneven_ties(dataset.data))
        return replace(solution, notes=tuple(notes), warnings=warnings, dataset=dataset)

    def _take(self, result: Result) -> None:
        if isinstance(result, FitResult):
            is_additive = isinstance(result.components[0].family, AdditiveFamily)
            result.refit = additive_refit if is_additive else reweighted_refit
        super()._take(result)

    @property
    def components_(self) -> pd.DataFrame:
        """The combined models with their weights, log-likelihoods and sizes, heaviest first."""
        rows = {
            each.name: (each.weight, each.log_likelihood, float(each.n_parameters))
            for each in self._fit.components
        }
        columns = ["weight", "log_likelihood", "n_parameters"]
        table = pd.DataFrame.from_dict(rows, orient="index", columns=columns)
        return table.rename_axis("component").sort_values("weight", ascending=False, kind="stable")

    @property
    def importance_(self) -> pd.DataFrame:
        """A row for each of ``covariates``, the most important first.

        ``importance`` is how much the log hazards change, as a root mean square over the fitted
        units, when the column is given its average effect; ``share`` is its part of the squares.
        ``shape`` names what is notable beyond a steady trend, and ``reading`` says how the column
        was read, or why it was set aside.
        """
        if not has_raw_columns(self._fitted.covariates):
            raise NotAvailable('importance_ needs a fit by AutoFitter(covariates="all").')
        return Effects(self._fit).importance()

    @property
    def cure_fraction_(self) -> float:
        """The share of units that never fail, by the cure models among the components; else 0.

        ``model_.cure_fraction`` is smaller, since it averages this with the other models' 0.
        """
        return cured_share(self._fit.components)

    @property
    def explanation_(self) -> str:
        """What was combined, how the times were read, and where the data end."""
        return " ".join(self._fitted.notes)

    @property
    def resolution_(self) -> float | None:
        """The step to which the times were read as rounded, given or noticed; else None."""
        return self._fitted.description.resolution
