"""One fitted model, as a row of a comparison."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from phfit._errors import ModelError
from phfit.data.likelihood_terms import event_bounds
from phfit.data.observations import Observations
from phfit.data.tables import Dataset
from phfit.fitters.auto import AutoFitter
from phfit.fitters.diagnostics import fit_result_of
from phfit.fitters.parametric import ParametricFitter, fit_warnings_of
from phfit.parametric.result import FitResult
from phfit.semi_markov.family import SPIKE
from phfit.terms.base import HAZARD
from phfit.terms.effect_names import effect_names
from phfit.terms.raw import has_raw_columns

_DEGENERATE = (SPIKE, "no finite estimate")  # as the families' warnings put it
_DRAWN_COLUMNS = 6


def _log_widths(data: Observations) -> float:
    """The sum of the log lengths of the intervals in which failures are known to lie."""
    lower, upper = event_bounds(data)
    return float(data.weight @ np.log(np.where(lower < upper, upper - lower, 1)))


@dataclass(eq=False)
class ComparedModel:
    """A fit, and the ``dataset`` that it was given.

    ``position`` is its place among the models asked for, which is the same in every group.
    ``effects`` names its kind of effect where two kinds are compared.
    """

    name: str
    fit: ParametricFitter
    dataset: Dataset
    position: int
    effects: str = ""

    @property
    def result(self) -> FitResult:
        """What the fitter holds."""
        return fit_result_of(self.fit)

    @property
    def is_automatic(self) -> bool:
        """Whether the fitter chose its own parts from the data."""
        return bool(self.result.components[0].name)

    @property
    def has_plain_terms(self) -> bool:
        """Whether its covariates, if any, are columns with a free coefficient each."""
        covariates = self.dataset.covariates
        return covariates is None or not covariates.penalised

    @cached_property
    def importance(self) -> pd.DataFrame | None:
        """That of each column which it took as it came, if there are any."""
        is_raw = has_raw_columns(self.dataset.covariates)
        return self.fit.importance_ if is_raw and isinstance(self.fit, AutoFitter) else None

    @cached_property
    def shaped_terms(self) -> list[str]:
        """The terms whose effect is no single ratio, as `plot_effects` names them."""
        if self.has_plain_terms:
            return []
        try:
            names = self.fit.hazard_ratios([self.result.description.last_time])["term"].unique()
        except ModelError:  # strata and offsets have none
            return []
        plain = effect_names(self.dataset.covariates, HAZARD)
        raw = [] if self.importance is None else list(self.importance.index)
        drawn = [name for name in raw if name in names][:_DRAWN_COLUMNS]
        return [name for name in names if name not in plain and name not in raw] + drawn

    @property
    def noticed_rounding(self) -> float | None:
        """The step to which it read times as rounded without being told."""
        return None if self.dataset.data.resolution else self.result.description.resolution

    @cached_property
    def log_likelihood(self) -> float:
        """On the scale of the data as given.

        A fit that noticed rounding has a probability for each failure, where the others have a
        density. Divided by the length of its interval, that probability is a density too.
        """
        if self.noticed_rounding is None:
            return self.fit.log_likelihood_
        added = _log_widths(self.result.rows()) - _log_widths(self.dataset.data)
        return self.fit.log_likelihood_ - added

    def reading(self, data: Observations) -> Observations:
        """Some rows, with their times read as this fit read its own."""
        own = self.result.description
        return replace(data, resolution=own.resolution, rounding=own.rounding)

    @property
    def warnings(self) -> list[str]:
        """The warnings about the fit, without those about the data."""
        return fit_warnings_of(self.fit)

    @property
    def is_sound(self) -> bool:
        """Whether it is a maximum of the likelihood, and not a spike or a fit held by a bound."""
        degenerate = any(sign in text for text in self.warnings for sign in _DEGENERATE)
        return self.fit.converged_ and not degenerate
