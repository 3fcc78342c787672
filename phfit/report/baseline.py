"""The classical baseline, an independent Weibull hazard for each cause, checked against lifelines.

Neither optimum is taken on trust: both are put into a likelihood written out here.
"""

import warnings
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.data.observations import Observations
from phfit.report.compared import ComparedModel

NAME = "Independent Weibull hazards"
_AGREEMENT = 0.02  # in log-likelihood, for each root of a thousand failures


class Check(NamedTuple):
    """What the page says of the check, and whether that is a warning."""

    sentence: str
    failed: bool = False


class _Weibull(NamedTuple):
    """The cumulative hazard (t / exp(log_scale + x'effects)) ** shape."""

    shape: float
    log_scale: float
    effects: Array

    def log_likelihood(self, data: Observations, design: Array, failed: Array) -> float:
        """Of one cause, with the other causes as censoring."""
        log_scales = self.log_scale + design @ self.effects
        entry = np.zeros(1) if data.entry is None else data.entry
        with np.errstate(divide="ignore", over="ignore", invalid="ignore"):
            at_exit, at_entry = (self.shape * (np.log(t) - log_scales) for t in (data.time, entry))
            events = data.weight[failed] @ (
                at_exit[failed] + np.log(self.shape / data.time[failed])
            )
            return float(events - data.weight @ (np.exp(at_exit) - np.exp(at_entry)))


def _by_lifelines(data: Observations, j: int) -> _Weibull | None:
    """With time ratios, which for a Weibull are the same model as hazard ratios."""
    from lifelines import WeibullAFTFitter

    class FromTheExponential(WeibullAFTFitter):
        """lifelines finds its own start by a simplex search, which takes longer than the fit."""

        def _create_initial_point(self, *arguments: pd.DataFrame) -> dict[str, Array]:
            return {name: np.zeros(arguments[-1][name].shape[1]) for name in ("lambda_", "rho_")}

    rows = data.take(data.time > (0 if data.entry is None else data.entry))
    exposure = rows.weight @ (rows.time - (0 if rows.entry is None else rows.entry))
    unit, design = float(exposure / (rows.weight @ (rows.cause == j))), rows.designs
    deviations = design.std(axis=0)
    table = pd.DataFrame(design / deviations).add_prefix("x")
    table = table.assign(time=rows.time / unit, event=rows.cause == j, weight=rows.weight)
    if rows.entry is not None:
        table["entry"] = rows.entry / unit
    entry = None if rows.entry is None else "entry"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about its standard errors, which are not used
            fit = FromTheExponential().fit(
                table, "time", "event", weights_col="weight", entry_col=entry
            )
    except Exception:  # on degenerate data lifelines raises errors of many kinds
        return None
    scale = fit.params_["lambda_"]
    effects = np.array([scale[f"x{k}"] for k in range(len(deviations))]) / deviations
    return _Weibull(
        np.exp(fit.params_["rho_"]["Intercept"]), scale["Intercept"] + np.log(unit), effects
    )


def _obstacle(model: ComparedModel) -> str | None:
    """Why lifelines cannot fit this baseline cause by cause, if it cannot."""
    data, covariates = model.dataset.data, model.dataset.covariates
    if not data.is_complete or data.resolution or (data.is_event & (data.time == 0)).any():
        return "intervals, rounded times, failures at time 0 or unknown causes"
    if covariates is not None and covariates.shared and len(data.causes) > 1:
        return "effects that the causes share"
    return None


def check_against_lifelines(model: ComparedModel, short_rows: Observations) -> Check:
    """Let lifelines fit ``short_rows``, and compare its estimates with ours on all the rows."""
    if obstacle := _obstacle(model):
        return Check(
            f'"{model.name}" was not checked against lifelines, which fits one cause at a time and '
            f"so does not apply to {obstacle}."
        )
    data, theirs = model.dataset.data, 0.0
    for j, cause in enumerate(data.causes):
        law = _by_lifelines(replace(short_rows, covariates=data.covariates), j)
        theirs += np.nan if law is None else law.log_likelihood(data, data.designs, data.cause == j)
        if not np.isfinite(theirs):
            return Check(f'lifelines found no optimum for cause {cause!r} of "{model.name}".')
    lead, scale = model.log_likelihood - theirs, max(1.0, data.weight @ data.is_event / 1000) ** 0.5
    if abs(lead) <= _AGREEMENT * scale:
        return Check(f'lifelines agrees on "{model.name}", with a log-likelihood of {theirs:.2f}.')
    if lead > 0:
        return Check(
            f'lifelines stopped {lead:.2f} short of the maximum log-likelihood of "{model.name}". '
            "The table has the maximum."
        )
    return Check(
        f"{model.name}: lifelines found a log-likelihood that is higher by {-lead:.2f}, so this "
        "fit is not the maximum. Its shape or scale may have no finite estimate.",
        failed=True,
    )
