"""An Aalen-Johansen fit to times and causes."""

from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError
from phfit._types import Array, Label
from phfit.data.observations import Observations
from phfit.inference.bands import probability_limits
from phfit.inference.bootstrap import Plan
from phfit.inference.contrasts import Contrast
from phfit.models.regression import Request
from phfit.models.steps import Steps
from phfit.models.time_lost import AREAS
from phfit.nonparametric.contrasts import group_contrast, groups_of, warn_past_follow_up
from phfit.nonparametric.estimate import StepEstimate
from phfit.nonparametric.reference import round_times
from phfit.plotting.curves import plot_steps
from phfit.plotting.style import PlotOptions
from phfit.results.answers import band_table
from phfit.results.kinds import limits_of
from phfit.results.requests import Query, band_frame
from phfit.results.result import Result
from phfit.results.text import as_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass
class StepsResult(Result):
    """``groupings`` are the table's columns by which a contrast may split the rows."""

    kind = "aalen_johansen"
    kinds = ("cumulative_incidence", "survival", *AREAS)
    is_stepped = True

    steps: StepEstimate
    groupings: pd.DataFrame = field(default_factory=pd.DataFrame)

    def _rows_after(self, since: float | Array) -> tuple[Observations, Array]:
        """The rows that go past an age, followed from then on, and which those are."""
        if (data := self.steps.data) is None:
            raise DataError(
                "This needs the rows, which were not saved. Use save(path, include_data=True)."
            )
        if np.ndim(since):
            raise DataError("Aalen-Johansen takes one age in given_survival_to.")
        if not since:
            return data, np.ones(len(data), dtype=bool)
        if not (kept := data.upper > since).any():
            raise DataError(f"No unit was followed past {since:g}. Give an earlier age.")
        entry = np.maximum(np.zeros(len(data)) if data.entry is None else data.entry, since)
        return replace(data, entry=entry).take(kept), kept

    def _at(self, request: Request) -> tuple[Array, Array]:
        steps = self.steps
        if np.ndim(request.since) or request.since:
            steps = StepEstimate.of(self._rows_after(request.since)[0])
        values, errors = steps.at(request.kind, request.times, float(request.since))
        return values[None], errors[None]

    def curves(self, request: Request) -> Array:
        values = self._at(request)[0]
        warn_past_follow_up(self.steps, request.times)
        return values

    def errors(self, request: Request) -> Array:
        return self._at(request)[1]

    def band(self, request: Request, estimate: Array, level: float) -> dict[str, Array]:
        errors = self.errors(request)
        return limits_of(request, estimate, errors, level) | {"se": errors}

    @property
    def summary(self) -> pd.DataFrame:
        found, errors = self.steps.estimate, self.steps.errors
        lower, upper = probability_limits(found.incidence, errors, 0.95)
        values = {
            "at_risk": np.broadcast_to(found.at_risk[:, None], errors.shape),
            "events": found.events,
            "estimate": found.incidence,
            "se": errors,
            "lower": lower,
            "upper": upper,
        }
        causes = pd.Index(list(self.causes), name="cause")
        return band_frame(found.times, causes, {name: v[None] for name, v in values.items()})

    def shown_tables(self) -> list[str]:
        last = self.description.last_time
        request = Request("cumulative_incidence", np.union1d(round_times(last)[1:], last))
        table = band_table(self, Query(request, None), None, 0.95, None, False)
        return [as_text(table.set_index(["cause", "time"]))]

    def _groups(self, name: Label, values: list[Label], since: float) -> dict[Label, StepEstimate]:
        data, kept = self._rows_after(since)
        return groups_of(data, self.groupings.reindex(range(len(kept)))[kept], name, values)

    def contrast(
        self, name: Label, values: list[Label], request: Request, X: object, plan: Plan | None
    ) -> Contrast:
        if X is not None or plan is not None:
            raise ModelError("Aalen-Johansen compares its own groups, with only method='delta'.")
        groups = self._groups(name, values, since := float(request.since))
        return group_contrast(name, groups, request.times, request.kind, since)

    def contrast_times(self, name: Label, values: list[Label], since: float) -> Array:
        groups = self._groups(name, values, since).values()
        return np.linspace(since, min(each.description.last_time for each in groups), 400)

    def plot(self, ax: "Axes | None", options: PlotOptions, bands: bool) -> "Axes":
        found, marks = self.steps.estimate, round_times(self.description.last_time)
        steps = Steps(
            self.title,
            self.causes,
            found.times,
            found.incidence,
            self.description.first_entry,
            True,
            *probability_limits(found.incidence, self.steps.errors, 0.95),
            np.append(found.at_risk, 0)[np.searchsorted(found.times, marks)],
            marks,
            self.steps.censored,
        )
        return plot_steps(steps.thinned(), ax, options)
