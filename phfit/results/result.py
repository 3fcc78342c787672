"""The protocol through which every fit answers.

A fit supplies its `summary`, and for any `Request` its `curves` and their `errors`. Predictions,
bands, contrasts, printing and saving are written once, in those terms.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar, NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError
from phfit._types import Array, Label
from phfit.data.description import Description
from phfit.data.designs import no_covariates
from phfit.data.options import DataOptions
from phfit.inference.bootstrap import Plan
from phfit.inference.contrasts import Contrast
from phfit.models.base import Model
from phfit.models.regression import Request
from phfit.plotting.style import PlotOptions
from phfit.results.kinds import OF_CAUSES, limits_of
from phfit.results.text import as_text, wrapped
from phfit.terms.covariates import Covariates

if TYPE_CHECKING:
    from matplotlib.axes import Axes

ORIGIN = "event-free"


class Statistics(NamedTuple):
    """The figures that every fit by likelihood reports."""

    log_likelihood: float
    n_parameters: float
    converged: bool
    history: Array
    n_starts: int
    n_at_best: int


def information_criteria(
    log_likelihood: float, n_parameters: float, n_units: float
) -> dict[str, float]:
    """AIC and BIC, by name."""
    prices = {"AIC": 2, "BIC": math.log(n_units)}
    return {name: price * n_parameters - 2 * log_likelihood for name, price in prices.items()}


class Head(NamedTuple):
    """The first fields of every result, which every saved file holds in the same way."""

    title: str
    description: Description
    options: DataOptions
    warnings: list[str]
    notes: list[str]
    covariates: Covariates | None
    statistics: Statistics | None


@dataclass
class Result(ABC):
    """A fit. ``notes`` are sentences for its summary.

    One whose ``kinds`` lack those of states has a single origin, and gets them from the others.
    """

    kind: ClassVar[str]  # its name in saved files, and that of its module in ``persistence``
    kinds: ClassVar[tuple[str, ...]] = OF_CAUSES
    is_stepped: ClassVar[bool] = False

    title: str
    description: Description
    options: DataOptions
    warnings: list[str]
    notes: list[str]
    covariates: Covariates | None
    statistics: Statistics | None

    @property
    @abstractmethod
    def summary(self) -> pd.DataFrame:
        """The table of parameters or estimates."""

    @abstractmethod
    def curves(self, request: Request) -> Array:
        """The estimate of one of ``kinds``, by unit, time and column."""

    @abstractmethod
    def errors(self, request: Request) -> Array:
        """Its standard errors."""

    @abstractmethod
    def contrast(
        self, name: Label, values: list[Label], request: Request, X: object, plan: Plan | None
    ) -> Contrast:
        """The curves under each value of a column. With a ``plan``, errors are by bootstrap."""

    @abstractmethod
    def plot(self, ax: "Axes | None", options: PlotOptions, bands: bool) -> "Axes":
        """The main figure."""

    def contrast_times(self, name: Label, values: list[Label], since: float) -> Array:
        """The times at which a contrast is drawn by default."""
        return since + (self.description.last_time - since) * np.linspace(0, 1, 50) ** 1.5

    def band(self, request: Request, estimate: Array, level: float) -> dict[str, Array]:
        """The columns "lower" and "upper" of pointwise limits, and any others."""
        return limits_of(request, estimate, self.errors(request), level)

    def widened(
        self, request: Request, estimate: Array, limits: Sequence[Array], level: float
    ) -> Sequence[Array]:
        """Lower and upper limits, with room for any effects that run off to infinity."""
        return limits

    def replicates(self, request: Request, plan: Plan) -> tuple[Array, int]:
        """The curves of refits to resampled units, and the number of those that failed."""
        raise ModelError(f"This fit ({self.title}) has only method='delta'.")

    @property
    def model(self) -> Model:
        """The law of the time and the cause; with covariates, that of a unit at their means."""
        raise ModelError(f"This fit ({self.title}) has no model of a time and a cause.")

    @property
    def causes(self) -> tuple[Label, ...]:
        """The labels of the columns of the curves that are given by cause."""
        return self.description.causes

    @property
    def states(self) -> tuple[Label, ...]:
        """The labels of the columns of the curves that are given by state."""
        return (ORIGIN, *self.causes)

    def designs(self, X: object) -> Array:
        """The covariates of the units that a prediction is for."""
        if self.covariates is None:
            if X is not None:
                raise ModelError(
                    f"This fit ({self.title}) has no covariates, so it takes no X. A model gets "
                    "them with formula= or hazard_formula=."
                )
            return no_covariates()
        if X is None:
            raise DataError(
                "This fit has covariates, so give X, a table with the columns "
                f"{list(self.covariates.variables)}."
            )
        return self.covariates.designs(X)

    def one_unit(self, X: object) -> Array:
        """The covariates of a single unit."""
        if len(designs := self.designs(X)) != 1:
            raise DataError(f"Give the covariates of one unit; X has {len(designs)} rows.")
        return designs

    def fitted_units(self, weights: Callable[[int], Array] | None) -> tuple[Array, Array]:
        """The covariates and weights to average over; ``weights`` gives one for each row."""
        return self.designs(None), np.ones(1)

    def criteria(self) -> dict[str, float]:
        """AIC and BIC, by name."""
        assert self.statistics is not None
        return information_criteria(*self.statistics[:2], self.description.n_units)

    def data_sentences(self) -> list[str]:
        """What the data hold."""
        return self.description.sentences()

    def shown_tables(self) -> list[str]:
        """The tables of a printed summary."""
        return [as_text(self.summary) + "\n"] if len(self.summary) else []

    def remarks(self) -> list[str]:
        """What the tables do not say by themselves."""
        return list(self.notes)

    def text(self, *further: str) -> str:
        """The printed summary, with some further tables."""
        lines = [self.title, *wrapped(self.data_sentences())]
        if (figures := self.statistics) is not None:
            criteria = self.criteria()
            lines.append(
                f"Log-likelihood {figures.log_likelihood:.4f}, "
                f"{round(figures.n_parameters, 1)} parameters, "
                f"AIC {criteria['AIC']:.2f}, BIC {criteria['BIC']:.2f}.\n"
                f"{'Converged' if figures.converged else 'NOT converged'}; {figures.n_at_best} of "
                f"{figures.n_starts} starts reached the best value.\n"
            )
        closing = wrapped(self.remarks() + [f"Warning: {message}" for message in self.warnings])
        return "\n".join([*lines, *self.shown_tables(), *further, *closing])
