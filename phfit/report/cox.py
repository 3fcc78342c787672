"""Cause-specific Cox fits by lifelines, set beside a model's hazard ratios.

lifelines' estimates are put into Efron's partial likelihood, and give way to its maximum if they
fall short of that.
"""

import warnings
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.data.observations import Observations
from phfit.hazards.partial_likelihood import PartialLikelihood, RiskSets, maximised
from phfit.inference.bands import normal_quantile
from phfit.report.compared import ComparedModel
from phfit.report.wording import Wording
from phfit.terms.base import HAZARD
from phfit.terms.effect_names import RATIOS

_SHORTFALL = 0.01  # in the log partial likelihood
_UNDETERMINED = 3.0  # a standard error, for each standard deviation of the covariate


class CoxComparison(NamedTuple):
    """A row for each covariate and cause, and what there is to say about Cox's fit.

    ``summary`` has Cox's ratios alone, in the form of a fit's summary.
    """

    table: pd.DataFrame | None
    remarks: list[str]
    summary: pd.DataFrame | None = None


def _by_lifelines(data: Observations, design: Array, failed: Array) -> Array | None:
    from lifelines import CoxPHFitter

    table = pd.DataFrame(design).add_prefix("x")
    table = table.assign(time=data.upper, event=failed, weight=data.weight)
    if data.entry is not None:
        table["entry"] = data.entry
        table = table[(data.entry < data.upper) | (data.entry == 0)]
    entry = None if data.entry is None else "entry"
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # its result is checked
            fit = CoxPHFitter().fit(table, "time", "event", weights_col="weight", entry_col=entry)
    except Exception:  # on degenerate data lifelines raises errors of many kinds
        return None
    return fit.params_.to_numpy()


def _errors(data: Observations, fit: PartialLikelihood, every_time: Array) -> tuple[Array, Array]:
    """The model-based standard errors, and those to show: with ``robust``, Lin and Wei's."""
    information = fit.information(every_time)
    # The ridge gives a flat direction a huge error.
    covariance = np.linalg.inv(information + 1e-10 * np.eye(len(information)))
    plain = np.sqrt(np.abs(np.diag(covariance)))
    if not data.robust:
        return plain, plain
    group = data.independent_groups()[0]
    totals = np.column_stack([np.bincount(group, each) for each in fit.row_scores(every_time).T])
    return plain, np.linalg.norm(totals @ covariance, axis=0)


def _cox_fit(data: Observations, j: int, cause: str, remarks: list[str]) -> tuple[Array, Array]:
    """One cause's log ratios and their errors, missing where the data do not determine them."""
    deviations, failed = data.designs.std(axis=0), data.cause == j
    design = data.designs / deviations
    if data.robust:  # survey weights have no scale
        data = data.reweighted(data.weight / data.weight.mean())
    sets = RiskSets.of(data.upper, data.entry, failed, data.weight, not data.robust)
    best = maximised(sets, design, every_time := np.ones(len(sets.times)))
    effects, (plain, errors) = _by_lifelines(data, design, failed), _errors(data, best, every_time)
    shortfall = np.nan
    if effects is not None:
        shortfall = best.value(every_time) - PartialLikelihood(sets, design, effects).value(
            every_time
        )
    if not (known := plain < _UNDETERMINED).all():
        remarks.append(f"Cox's fit of {cause} has no finite estimate of some ratios.")
    elif not shortfall <= _SHORTFALL:
        problem = "found no optimum" if np.isnan(shortfall) else f"stopped {shortfall:.2f} short"
        remarks.append(
            f"For Cox's fit of {cause}, lifelines {problem}. The table has the maximum of "
            "the partial likelihood."
        )
    if effects is None or not shortfall <= _SHORTFALL:
        effects = best.coefficients
    return np.where(known, effects / deviations, np.nan), errors / deviations


def beside_cox(model: ComparedModel, wording: Wording) -> CoxComparison:
    """A model's hazard ratios and Cox's, each with its 95% interval."""
    data, covariates, summary = model.dataset.data, model.dataset.covariates, model.fit.summary
    assert covariates is not None
    if not model.has_plain_terms:
        return CoxComparison(None, [])
    if not data.is_complete:
        return CoxComparison(
            None, ["Cox's fit and the check of proportionality need exact times and known causes."]
        )
    logs, remarks = {}, list[str]()
    for j, cause in enumerate(data.causes):
        effects, errors = _cox_fit(data, j, wording.in_sentence(cause), remarks)
        arms = normal_quantile(0.95) * errors
        for name, effect, arm in zip(covariates.names(HAZARD), effects, arms, strict=True):
            logs[name, cause] = effect, effect - arm, effect + arm
    rows = [f"hazard[{name}, {cause}]" for name, cause in logs]
    theirs = pd.DataFrame(list(logs.values()), rows, ["estimate", "lower", "upper"])
    with np.errstate(over="ignore"):
        theirs[RATIOS] = np.exp(theirs)
    ours = summary.loc[[f"hazard[{name}]" for name, _ in logs] if covariates.shared else rows]
    table = pd.DataFrame(
        np.hstack([ours[[*RATIOS, "p"]], theirs[RATIOS]]),
        pd.MultiIndex.from_tuples(logs, names=["covariate", "cause"]),
        ["ratio", "lower", "upper", "p", "cox_ratio", "cox_lower", "cox_upper"],
    )
    return CoxComparison(table, remarks, theirs.fillna({"ratio": 1.0}))
