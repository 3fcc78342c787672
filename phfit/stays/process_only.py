"""A fit to observed paths that has a process and a table of parameters, and no covariance."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import pandas as pd

from phfit._errors import ModelError
from phfit._types import Array, Label
from phfit.models.base import Model
from phfit.models.regression import Regression, Request
from phfit.models.time_lost import PRECISE, statistic_for
from phfit.models.time_odds import TimeOddsRegression
from phfit.parametric.result import table_remarks
from phfit.plotting.style import PlotOptions
from phfit.results.model_result import ModelResult, Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_REFUSAL = "This needs a fit to times and causes; a fit to paths has summary and model_."


@dataclass
class PathsResult(ModelResult):
    """A fit to observed paths."""

    kind = "paths"

    process: Model
    table: pd.DataFrame

    @property
    def model(self) -> Model:
        return self.process

    @property
    def causes(self) -> tuple[Label, ...]:
        return self.process.causes

    @property
    def summary(self) -> pd.DataFrame:
        return self.table

    @property
    def predictor(self) -> Regression:
        return TimeOddsRegression.without_effects(self.process)

    def statistic(self, request: Request, tolerance: float = PRECISE) -> Statistic:
        return statistic_for(self.predictor, request, tolerance)

    def standard_errors(self, statistic: Statistic) -> Array:
        raise ModelError(_REFUSAL)

    def plot(self, ax: "Axes | None", options: PlotOptions, bands: bool) -> "Axes":
        raise ModelError(_REFUSAL)

    def data_sentences(self) -> list[str]:
        return self.description.sentences("sojourn")

    def remarks(self) -> list[str]:
        return self.notes + table_remarks(self)
