"""The classical model: an independent Weibull hazard for each cause, fitted by lifelines."""

import warnings
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.data.causes import NO_EVENT
from phfit.data.observations import Observations
from phfit.data.terms import likelihood_terms
from phfit.models.regression import Request
from phfit.numerics.kinds import EXACT

NAME = "Independent Weibull hazards"
_MOST_ROWS = 20_000  # beyond this, lifelines is handed the compressed rows
_GRID = 500


class NoBaseline(Exception):
    """The classical model cannot be fitted to these data; the message says why."""


@dataclass(frozen=True)
class WeibullHazards:
    """Cause j has the cumulative hazard (t / exp(log_scales[j] + x'effects[:, j])) ** shapes[j]."""

    shapes: Array
    log_scales: Array
    effects: Array

    @property
    def n_parameters(self) -> int:
        """Two for each cause, and the effects."""
        return 2 * len(self.shapes) + self.effects.size

    def _cumulative(self, times: Array, design: Array) -> Array:
        with np.errstate(divide="ignore"):
            logs = np.log(times)[..., None] - self.log_scales - design @ self.effects
        return np.exp(np.minimum(self.shapes * logs, 600))

    def log_likelihood(self, data: Observations) -> float:
        """The log-likelihood of exact and right-censored rows."""
        design, rows = data.designs.time, np.flatnonzero(data.is_event)
        hazard, cause = self._cumulative(data.time, design), data.cause[rows]
        events = (
            np.log(hazard[rows, cause] * self.shapes[cause] / data.time[rows]) @ data.weight[rows]
        )
        if data.entry is not None:
            hazard -= self._cumulative(data.entry, design)
        return float(events - data.weight @ hazard.sum(axis=1))

    def curves(self, request: Request) -> Array:
        """The cumulative incidences, by unit, time and cause, integrated on a fine grid."""
        times, since = np.maximum(request.times, request.since), request.since
        span = np.union1d(np.geomspace(1e-9, 1, _GRID), np.linspace(0, 1, _GRID))
        grid, parts = np.union1d(since + span * (times.max() - since), times), []
        for design in np.array_split(request.designs.time, 1 + len(request.designs.time) // 500):
            hazard = self._cumulative(grid, design[:, None])
            steps, survival = np.diff(hazard, axis=1), np.exp(-hazard.sum(axis=2, keepdims=True))
            shares = steps / np.maximum(steps.sum(axis=2, keepdims=True), 1e-300)
            gains = np.pad(-np.diff(survival, axis=1) * shares, ((0, 0), (1, 0), (0, 0)))
            parts.append(
                (np.cumsum(gains, axis=1)[:, np.searchsorted(grid, times)], survival[:, :1])
            )
        incidence, alive = (np.concatenate(part) for part in zip(*parts, strict=True))
        if request.weights is not None:
            incidence, alive = (
                np.tensordot(request.weights, a, 1)[None] for a in (incidence, alive)
            )
        return incidence / alive


def _few_rows(data: Observations) -> Observations:
    if len(data) <= _MOST_ROWS or data.entry is not None or data.covariates is not None:
        return data.take(data.time > (0 if data.entry is None else data.entry))
    nodes = likelihood_terms(data).compressed(4)
    cause = np.where(nodes.kind == EXACT, nodes.cause, NO_EVENT)
    return replace(data, time=nodes.time, cause=cause, weight=nodes.weight, lower=None)


def fit_weibull_hazards(data: Observations) -> WeibullHazards:
    """Fit each cause by itself, with the other causes as censoring."""
    if not data.is_complete or data.resolution or (data.is_event & (data.time == 0)).any():
        raise NoBaseline(
            "with intervals, events at time 0 or unknown causes it cannot be fitted cause by cause"
        )
    from lifelines import WeibullAFTFitter

    rows = _few_rows(data)
    unit, design = float(np.average(rows.time, weights=rows.weight)), rows.designs.time
    spread = design.std(axis=0)
    table = (
        pd.DataFrame(design / spread)
        .add_prefix("x")
        .assign(time=rows.time / unit, weight=rows.weight)
    )
    if rows.entry is not None:
        table["entry"] = rows.entry / unit
    entry, fits = "entry" if "entry" in table else None, []
    for j, cause in enumerate(data.causes):
        try:
            with warnings.catch_warnings():
                warnings.simplefilter("ignore")  # about its standard errors, which are not used
                fit = WeibullAFTFitter().fit(
                    table.assign(event=rows.cause == j),
                    "time",
                    "event",
                    weights_col="weight",
                    entry_col=entry,
                )
        except Exception:  # on degenerate data lifelines raises errors of many kinds
            raise NoBaseline(f"lifelines found no optimum for cause {cause!r}") from None
        scale = fit.params_["lambda_"]
        if not abs(fit.params_["rho_"]["Intercept"]) < np.log(500):
            raise NoBaseline(f"its shape for cause {cause!r} has no finite estimate")
        effects = [scale[f"x{k}"] / spread[k] for k in range(len(spread))]
        fits.append(
            [np.exp(fit.params_["rho_"]["Intercept"]), scale["Intercept"] + np.log(unit), *effects]
        )
    shapes, log_scales, *effects = np.array(fits).T
    return WeibullHazards(shapes, log_scales, np.reshape(effects, (len(spread), len(fits))))
