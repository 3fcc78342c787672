"""Several models fitted to one set of rows, and measured against the nonparametric curves."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from phfit._parallel import progress_bar
from phfit._types import Array
from phfit.data.covariates import Covariates
from phfit.data.description import Description
from phfit.data.observations import Observations
from phfit.data.tables import Dataset
from phfit.fitters.parametric import ParametricFitter, fit_warnings_of, fitted_copy
from phfit.inference.bootstrap import FailedRefit
from phfit.inference.goodness import brier_scores, distances
from phfit.inference.reference import AALEN_JOHANSEN, reference_steps
from phfit.models.regression import Request
from phfit.models.steps import Steps
from phfit.plotting.curves import Line
from phfit.report import baseline
from phfit.results.figures import drawing_times
from phfit.results.result import DRAWN_UNITS, fit_result_of
from phfit.selection.folds import fold_weights

INCIDENCE = "cumulative_incidence"
FOLDS = 5
Curves = Callable[[Request], Array]


@dataclass(frozen=True)
class ComparedModel:
    """One row of the table. ``refit`` gives the curves fitted to other rows."""

    log_likelihood: float
    n_parameters: float
    converged: bool
    curves: Curves
    refit: Callable[[Observations], Curves]


@dataclass
class Subset:
    """Some rows, their nonparametric curves, and a model's curves averaged over them."""

    data: Observations
    marks: Array | None = None

    @cached_property
    def steps(self) -> Steps:
        """The nonparametric curves."""
        return reference_steps(self.data, marks=self.marks)

    @cached_property
    def _request(self) -> Request:
        request = Request(INCIDENCE, np.empty(0), since=self.steps.since)
        if self.data.covariates is None:
            return request
        designs, weights = self.data.designs.representative(self.data.weight, DRAWN_UNITS)
        return request._replace(designs=designs, weights=weights)

    def line(self, label: str, curves: Curves) -> Line:
        """The curves, for drawing."""
        times = drawing_times(self.steps)
        return Line(label, times, curves(self._request._replace(times=times))[0])

    def distances(self, curves: Curves) -> dict[str, float]:
        """The largest and the integrated distance of each cause, by column name."""
        budget = 4000 if self.data.covariates is None else 200
        found = distances(lambda t: curves(self._request._replace(times=t))[0], self.steps, budget)
        return {
            f"{kind}_distance[{cause}]": float(value)
            for kind, values in zip(("max", "integrated"), found, strict=True)
            for cause, value in zip(self.data.causes, values, strict=True)
        }


@dataclass
class Analysis:
    """The fits to one set of rows. ``remarks`` say what was left out, and why."""

    rows: Subset
    dataset: Dataset
    fits: dict[str, Any] = field(default_factory=dict)
    compared: dict[str, ComparedModel] = field(default_factory=dict)
    remarks: list[str] = field(default_factory=list)

    @property
    def covariates(self) -> Covariates | None:
        """The formulas."""
        return self.dataset.covariates

    @cached_property
    def description(self) -> Description:
        """What the rows hold."""
        return Description.of(self.rows.data)

    @property
    def doubts(self) -> dict[str, list[str]]:
        """Each warning about a fit, with the models that it concerns."""
        found: dict[str, list[str]] = {}
        for name, fit in self.fits.items():
            for message in fit_warnings_of(fit):
                found.setdefault(message, []).append(name)
        return found

    def fit_all(
        self, models: Sequence[ParametricFitter], with_baseline: bool, progress: bool | None
    ) -> None:
        """Fit copies of the models, and the classical baseline."""
        data = self.rows.data
        with progress_bar(len(models), "models", progress) as bar:
            for model in models:
                self._add(fitted_copy(model, self.dataset))
                bar.update()
        if not with_baseline:
            return
        try:
            hazards = baseline.fit_weibull_hazards(data)
        except baseline.NoBaseline as reason:
            self.remarks.append(
                f"The baseline of independent Weibull hazards is left out: {reason}."
            )
            return
        self.compared[baseline.NAME] = ComparedModel(
            hazards.log_likelihood(data),
            hazards.n_parameters,
            True,
            hazards.curves,
            lambda rows: baseline.fit_weibull_hazards(rows).curves,
        )

    def _add(self, fit: ParametricFitter) -> None:
        fitted = fit_result_of(fit)
        title = fitted.title
        name = next(
            n
            for k in range(len(self.fits) + 1)
            if (n := title + f" ({k + 1})" * bool(k)) not in self.fits
        )
        self.fits[name] = fit
        self.compared[name] = ComparedModel(
            fit.log_likelihood_,
            fit.n_parameters_,
            fit.converged_,
            fitted.regression.curves,
            lambda rows: fitted.refitted(rows).curves,
        )

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each model."""
        rows = {
            name: {
                "log_likelihood": each.log_likelihood,
                "n_parameters": each.n_parameters,
                "AIC": 2 * each.n_parameters - 2 * each.log_likelihood,
                "BIC": np.log(self.description.n_units) * each.n_parameters
                - 2 * each.log_likelihood,
                "converged": each.converged,
            }
            | self.rows.distances(each.curves)
            for name, each in self.compared.items()
        }
        table = pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="model"))
        return table if self.brier is None else table.join(self.brier)

    @cached_property
    def brier_times(self) -> Array:
        """The quartiles of the event times."""
        data = self.rows.data
        events = data.is_event
        return np.quantile(
            data.time[events], [0.25, 0.5, 0.75], weights=data.weight[events], method="inverted_cdf"
        )

    @cached_property
    def brier(self) -> pd.DataFrame | None:
        """Cross-validated Brier scores by cause, with those of no covariates, where they apply."""
        data, times = self.rows.data, self.brier_times
        if self.covariates is None:
            return None
        if not data.is_complete or self.description.n_delayed:
            self.remarks.append(
                "There is no Brier score: it needs exact times, known causes and no delayed entry."
            )
            return None
        null = f"{AALEN_JOHANSEN}, no covariates"
        totals = {name: np.zeros(len(data.causes)) for name in (*self.compared, null)}
        for weight in fold_weights(data, FOLDS, np.random.default_rng(0)):
            training, test = data.reweighted(data.weight - weight), data.reweighted(weight)
            for name in totals if len(test) else ():
                try:
                    if name == null:
                        predicted = reference_steps(training, bare=True).at(times)[None]
                    else:
                        predicted = self.compared[name].refit(training)(
                            Request(INCIDENCE, times, test.designs)
                        )
                    totals[name] += weight.sum() * brier_scores(test, times, predicted, data).mean(
                        axis=0
                    )
                except (FailedRefit, baseline.NoBaseline):
                    totals[name] += np.nan
        if failed := [name for name, total in totals.items() if np.isnan(total).any()]:
            self.remarks.append(f"There is no Brier score for {'; '.join(failed)}: a refit failed.")
        columns = [f"brier[{cause}]" for cause in data.causes]
        return (
            pd.DataFrame(list(totals.values()), pd.Index(list(totals), name="model"), columns)
            / data.weight.sum()
        )
