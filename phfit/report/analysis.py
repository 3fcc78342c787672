"""Several models fitted to one set of rows, and the table that compares them."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import count
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError
from phfit._parallel import progress_bar
from phfit._types import Array
from phfit.data.description import Description
from phfit.data.likelihood_terms import terms_shared
from phfit.data.observations import Observations
from phfit.data.tables import Dataset
from phfit.fitters.diagnostics import fit_result_of
from phfit.fitters.parametric import ParametricFitter, fitted_copy
from phfit.report.binning import binned
from phfit.report.compared import ComparedModel
from phfit.report.estimates import risk_horizon, times_to_show
from phfit.report.subsets import Subset
from phfit.report.validation import NO_COVARIATES, HeldOut, cross_validate
from phfit.results.result import information_criteria

_SAME_LOG_LIKELIHOOD, _SAME_INCIDENCE = 0.02, 1e-3


class Task(NamedTuple):
    """A fitter with its data. ``effects`` names its kind of effect, where two are compared."""

    fitter: ParametricFitter
    dataset: Dataset
    effects: str = ""


@dataclass(eq=False)
class Analysis:
    """The fits to one set of rows. ``failures`` say which models could not be fitted, and why."""

    rows: Subset
    progress: bool | None = None
    time_unit: str | None = None
    models: dict[str, ComparedModel] = field(default_factory=dict)
    failures: list[tuple[str, DataError | ModelError]] = field(default_factory=list)

    def fit_all(self, tasks: Sequence[Task]) -> None:
        """Fit copies of the fitters. One that fails does not stop the rest."""
        with progress_bar(len(tasks), "models", self.progress) as bar, terms_shared(self.rows.data):
            for position, (fitter, dataset, effects) in enumerate(tasks):
                suffix = f", {effects}" if effects else ""
                try:
                    fit = fitted_copy(fitter, dataset)
                except (DataError, ModelError) as error:
                    self.failures.append((f"{fitter!r}{suffix}", error))
                else:
                    name = self._free_name(fit_result_of(fit).title + suffix)
                    self.models[name] = ComparedModel(name, fit, dataset, position, effects)
                bar.update()

    def _free_name(self, title: str) -> str:
        names = (title if k == 1 else f"{title} ({k})" for k in count(1))
        return next(name for name in names if name not in self.models)

    def counterpart(self, model: ComparedModel) -> ComparedModel | None:
        """This analysis's fit by the fitter that gave a model of another."""
        return next((own for own in self.models.values() if own.position == model.position), None)

    @cached_property
    def description(self) -> Description:
        """What the rows hold."""
        return Description.of(self.rows.data)

    @cached_property
    def short_rows(self) -> Observations:
        """The rows, binned if they are many."""
        return binned(self.rows.data)

    @cached_property
    def round_times(self) -> Array:
        """The times at which risks are stated."""
        return times_to_show(self.short_rows, self.description.first_entry, self.time_unit)

    @cached_property
    def rounded_to(self) -> float | None:
        """The step to which times seem rounded, if none was given."""
        return self.rows.data.evident_rounding()

    @property
    def warnings(self) -> dict[str, list[str]]:
        """Each warning about a fit, with the models that it concerns."""
        found: dict[str, list[str]] = {}
        for name, model in self.models.items():
            for message in model.warnings:
                found.setdefault(message, []).append(name)
        for name, error in self.failures:
            found.setdefault(f"It could not be fitted, and is left out. {error}", []).append(name)
        return found

    def _same_law(self, one: ComparedModel, other: ComparedModel) -> bool:
        if one.fit.n_parameters_ != other.fit.n_parameters_:
            return False
        scale = max(1.0, self.description.n_events / 1000) ** 0.5  # as the search's own tolerance
        if abs(one.log_likelihood - other.log_likelihood) > _SAME_LOG_LIKELIHOOD * scale:
            return False
        gaps = self.rows.line("", one).values - self.rows.line("", other).values
        return bool(np.abs(gaps).max() < _SAME_INCIDENCE)

    @cached_property
    def laws(self) -> dict[str, list[str]]:
        """The names of the fits that are one and the same law, under the first of them."""
        found: dict[str, list[str]] = {}
        for name, model in self.models.items():
            first = next((n for n in found if self._same_law(self.models[n], model)), name)
            found.setdefault(first, []).append(name)
        return found

    @property
    def distinct(self) -> list[ComparedModel]:
        """One fit for each law."""
        return [self.models[name] for name in self.laws]

    @cached_property
    def held_out(self) -> HeldOut:
        """The cross-validation. Fits of one law share their refits."""
        rows, horizon = self.short_rows, risk_horizon(self.short_rows, self.round_times)
        found = cross_validate(self.distinct, rows, self.rounded_to, self.progress, horizon)
        firsts = {name: first for first, names in self.laws.items() for name in names}
        scores, brier = (
            by_law | {name: by_law[first] for name, first in firsts.items() if first in by_law}
            for by_law in (found.scores, found.brier)
        )
        return replace(found, scores=scores, brier=brier)

    @cached_property
    def by_score(self) -> list[str]:
        """The first name of each law, from the highest held-out score to the lowest, or none."""
        scores = self.held_out.scores
        return sorted(self.laws, key=lambda n: -self.held_out.total(n) if n in scores else np.inf)

    @cached_property
    def brier(self) -> pd.DataFrame | None:
        """Cross-validated Brier scores by cause, with those of no covariates, where they apply."""
        if self.held_out.brier_times is None:
            return None
        names = pd.Index([*self.models, NO_COVARIATES], name="model")
        columns = [f"brier[{cause}]" for cause in self.description.causes]
        return pd.DataFrame([self.held_out.brier[name] for name in names], names, columns)

    def _row(self, model: ComparedModel) -> dict[str, object]:
        value, size = model.log_likelihood, model.fit.n_parameters_
        return {
            "log_likelihood": value,
            "n_parameters": size,
            **information_criteria(value, size, self.description.n_units),
            "converged": model.fit.converged_,
            **self.rows.distances(model),
        }

    @cached_property
    def table(self) -> pd.DataFrame:
        """A row for each model."""
        names = pd.Index(list(self.models), name="model")
        table = pd.DataFrame([self._row(model) for model in self.models.values()], names)
        if self.brier is not None:
            table = table.join(self.brier)
        return table.join(self.held_out.columns(list(names)))
