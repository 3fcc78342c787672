"""All that a report knows, each part computed when it is first needed."""

from dataclasses import dataclass, field
from functools import cached_property

import pandas as pd

from phfit._types import Label
from phfit.fitters.orders import OrderSelection, selection_of
from phfit.fitters.phase_type import CoxianFitter
from phfit.plotting.curves import Line
from phfit.report import baseline, checking, cox, estimates, fine_gray, risk
from phfit.report.analysis import Analysis
from phfit.report.compared import ComparedModel
from phfit.report.forecasting import Forecast
from phfit.report.group_tests import GroupTests
from phfit.report.groups import Group, Grouping
from phfit.report.recommendation import Recommendation, best_by_effects, recommend
from phfit.report.wording import Wording
from phfit.terms.base import HAZARD


@dataclass(eq=False)
class Study:
    """The analysis of all units, and those of any groups. ``notes`` are warnings about the data."""

    pooled: Analysis
    max_phases: int
    notes: list[str]
    wording: Wording
    model_remarks: list[str]
    groupings: list[Grouping] = field(default_factory=list)
    group_remarks: list[str] = field(default_factory=list)
    group_tests: GroupTests = field(default_factory=GroupTests)
    forecast: Forecast | None = None
    baseline_checks: list[baseline.Check] = field(default_factory=list)

    def check_baselines(self, models: list[ComparedModel]) -> None:
        """Have lifelines fit the independent Weibull hazards too."""
        rows = self.pooled.short_rows
        self.baseline_checks = [baseline.check_against_lifelines(model, rows) for model in models]

    @property
    def separate(self) -> dict[Label, Group]:
        """The groups that were to be fitted by themselves."""
        members = (item for grouping in self.groupings for item in grouping.members.items())
        return {label: group for label, group in members if group.analysis is not self.pooled}

    @property
    def group_analyses(self) -> dict[Label, Analysis]:
        """The analyses of the groups that have fits of their own."""
        return {label: g.analysis for label, g in self.separate.items() if g.analysis is not None}

    @property
    def analyses(self) -> dict[str, Analysis]:
        """Every analysis, by the words that introduce what is said of it."""
        own = {f"{g.name}: ": g.analysis for g in self.separate.values() if g.analysis is not None}
        return {"": self.pooled} | own

    @property
    def data_warnings(self) -> list[str]:
        """The warnings about the data and their nonparametric curves, whatever the model."""
        members = (group for grouping in self.groupings for group in grouping.members.values())
        subsets = {"": self.pooled.rows} | {f"{group.name}: ": group.rows for group in members}
        of_curves = [
            prefix + text for prefix, rows in subsets.items() for text in rows.steps.warnings
        ]
        return [*self.notes, *of_curves]

    @property
    def fit_warnings(self) -> list[str]:
        """The warnings about the fits, each with the models that it concerns."""
        found = [
            f"{prefix}{' and '.join(names)}: {message}"
            for prefix, analysis in self.analyses.items()
            for message, names in analysis.warnings.items()
        ]
        return found + [check.sentence for check in self.baseline_checks if check.failed]

    @property
    def warnings(self) -> list[str]:
        """Both kinds."""
        return self.data_warnings + self.fit_warnings

    @cached_property
    def advice(self) -> Recommendation:
        """The model to use for all units together."""
        return recommend(self.pooled)

    @cached_property
    def headline(self) -> tuple[Line, pd.DataFrame]:
        """The recommended model's incidences with their limits: to draw, and at round times."""
        return estimates.banded(self.advice.model, self.pooled.rows, self.pooled.round_times)

    @cached_property
    def life_summary(self) -> pd.DataFrame:
        """The recommended model's mean and median life, and final probabilities."""
        return self.advice.model.fit.life_summary

    @cached_property
    def median(self) -> estimates.Life:
        """The median life of the units that the figure shows, by the recommended model."""
        model, since = self.advice.model, self.pooled.description.first_entry
        if since or model.dataset.covariates is not None:
            return estimates.median_life(model, self.pooled.rows)
        return estimates.Life(*self.life_summary.loc["median life", list(estimates.Life._fields)])

    @cached_property
    def test(self) -> checking.Verdict:
        """The test of fit."""
        return checking.test_of_fit(self.pooled, self.advice)

    @cached_property
    def orders(self) -> OrderSelection | None:
        """Coxian fits of each order."""
        if self.max_phases < 2 or not all(m.has_plain_terms for m in self.pooled.models.values()):
            return None
        first = next(iter(self.pooled.models.values()))
        fit = first.fit
        fitter = CoxianFitter(
            random_state=fit.random_state, n_jobs=fit.n_jobs, progress=fit.progress
        )
        return selection_of(fitter, first.dataset, self.max_phases, "AIC", None)

    @cached_property
    def with_effects(self) -> list[ComparedModel]:
        """For each kind of effect, the recommended model or else the best."""
        found, chosen = best_by_effects(self.pooled), self.advice.model
        if chosen.dataset.covariates is not None:
            found[chosen.effects] = chosen
        return list(found.values())

    @property
    def with_hazard_ratios(self) -> ComparedModel | None:
        """That one of ``with_effects`` which has hazard ratios."""
        return next(
            (
                m
                for m in self.with_effects
                if m.dataset.covariates and HAZARD in m.dataset.covariates.roles
            ),
            None,
        )

    @cached_property
    def cox(self) -> cox.CoxComparison:
        """The hazard ratios beside Cox's."""
        model = self.with_hazard_ratios
        return cox.CoxComparison(None, []) if model is None else cox.beside_cox(model, self.wording)

    @cached_property
    def fine_gray(self) -> fine_gray.FineGrayRatios:
        """The subdistribution hazard ratios for the same covariates."""
        return fine_gray.beside_fine_gray(self.with_hazard_ratios, self.wording)

    @cached_property
    def risks(self) -> risk.RiskCheck | None:
        """The check of the recommended model's risks or, if it has no covariates, another's."""
        models = sorted(self.with_effects, key=lambda model: model is not self.advice.model)
        return risk.check_risks(self.pooled, models[0]) if models else None

    @cached_property
    def proportionality(self) -> pd.DataFrame | None:
        """The test that each hazard ratio is constant, where the data allow it."""
        model = self.with_hazard_ratios
        if model is None or not (model.dataset.data.is_complete and model.has_plain_terms):
            return None
        return model.fit.check_proportionality()

    @cached_property
    def group_distances(self) -> pd.DataFrame:
        """The pooled fits' distances from each group's nonparametric curves."""
        rows = {
            (group.name, name): group.rows.distances(model)
            for grouping in self.groupings
            for group in grouping.members.values()
            for name, model in self.pooled.models.items()
        }
        index = pd.MultiIndex.from_tuples(rows, names=["group", "model"])
        return pd.DataFrame(list(rows.values()), index)
