"""A Fine-Gray fit, as every fit answers."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from phfit._errors import DataWarning, warn
from phfit._types import Array, Label
from phfit.fine_gray.maximum import maximum, whole_units
from phfit.fine_gray.model import Estimate, Subdistribution
from phfit.fine_gray.separation import Separation
from phfit.inference.bands import jacobian
from phfit.inference.bootstrap import FailedRefit, Plan, replicate, resampled
from phfit.inference.contrasts import Contrast
from phfit.models.regression import Request
from phfit.models.steps import Steps
from phfit.nonparametric.reference import reference_steps
from phfit.plotting.curves import Line, plot_fit
from phfit.plotting.style import PlotOptions
from phfit.results.model_result import DRAWN_UNITS, ModelResult, Statistic

if TYPE_CHECKING:
    from matplotlib.axes import Axes


@dataclass
class FineGrayResult(ModelResult):
    """``position`` is that of the modelled cause. A loaded fit has ``saved_reference``."""

    kind = "fine_gray"
    kinds = ("cumulative_incidence", "time_lost")
    is_stepped = True

    position: int
    estimate: Estimate
    table: pd.DataFrame
    separation: Separation | None
    saved_reference: Steps | None = None

    @property
    def causes(self) -> tuple[Label, ...]:
        return (self.description.causes[self.position],)

    @property
    def summary(self) -> pd.DataFrame:
        return self.table

    @property
    def predictor(self) -> Subdistribution:
        return self.estimate.model()

    def _warn_past_follow_up(self, times: Array) -> None:
        if (times > (last := self.description.last_time)).any():
            warn(
                f"The follow-up ends at time {last:g}, and Fine-Gray knows nothing past it: the "
                "incidence is held at its last value. A parametric fit can extrapolate.",
                DataWarning,
            )

    def curves(self, request: Request) -> Array:
        values = super().curves(request)
        self._warn_past_follow_up(request.times)
        return values

    def standard_errors(self, statistic: Statistic) -> Array:
        origin = np.zeros(len(self.estimate.factor) + 1)
        slopes = jacobian(lambda z: statistic(self.estimate.moved(z).model()), origin)
        return np.linalg.norm(slopes, axis=-1)

    def resample(self, statistic: Statistic, plan: Plan) -> tuple[Array, int]:
        data = whole_units(self.rows())
        unwhiten = np.diag(1 / data.designs.std(axis=0))

        def refit(generator: np.random.Generator) -> Array:
            if not ((rows := resampled(data, generator)).cause == self.position).any():
                return statistic(replace(self.predictor, baseline=0 * self.estimate.baseline))
            found, converged, centre = maximum(rows, self.position, unwhiten)
            if not converged:
                raise FailedRefit
            effects, baseline = unwhiten @ found.coefficients, np.cumsum(found.jumps)
            return statistic(
                Subdistribution(found.sets.times, baseline, lambda x: (x - centre) @ effects)
            )

        return replicate(refit, plan)

    def edges(self, level: float) -> list[Subdistribution]:
        if (separation := self.separation) is None:
            return []
        model, centre = self.predictor, self.estimate.centre

        def edge(log_risk: Callable[[Array], Array | float]) -> Subdistribution:
            def of_all(designs: Array) -> Array:
                is_open = separation.affects(designs - centre)
                return np.where(is_open, log_risk(designs - centre), model.log_risk(designs))

            return replace(model, log_risk=of_all)

        far_out = edge(lambda _: -np.inf)
        return [x for each in separation.highest(level) for x in (edge(each), far_out)]

    def contrast(
        self, name: Label, values: list[Label], request: Request, X: object, plan: Plan | None
    ) -> Contrast:
        found = super().contrast(name, values, request, X, plan)
        self._warn_past_follow_up(request.times)
        if self.separation is not None and not len(self.separation.limits):
            return found._replace(errors=found.errors * np.nan, at_edges=lambda level: [])
        return found

    @cached_property
    def reference(self) -> Steps:
        """The cause's Aalen-Johansen curve, thinned for drawing."""
        if self.saved_reference is not None:
            return self.saved_reference
        steps = reference_steps(self.rows()).thinned()
        own = steps.incidence[:, [self.position]]
        return replace(steps, causes=self.causes, incidence=own, lower=None, upper=None, exact=True)

    def plot(self, ax: "Axes | None", options: PlotOptions, bands: bool) -> "Axes":
        # Each step is drawn from just before its time.
        times = np.append(0, self.reference.times)
        times = np.union1d(times, np.nextafter(times, 0))
        request = Request("cumulative_incidence", times, *self.population(DRAWN_UNITS // 5))
        values, band = self.curves(request), None
        if bands:
            limits = self.band(request, values, 0.95)
            band = limits["lower"][0], limits["upper"][0]
        return plot_fit(Line(self.title, times, values[0], band), self.reference, ax, options)

    def remarks(self) -> list[str]:
        return [
            *self.notes,
            "The ratios are of subdistribution hazards. One above 1 means a higher incidence of "
            "this cause, perhaps only because other causes remove fewer units. The errors are "
            "Fine and Gray's sandwich, and censoring is taken not to depend on the covariates.",
        ]
