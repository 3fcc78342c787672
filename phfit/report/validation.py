"""How well each model predicts units that it was not fitted to."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import ConvergenceWarning, DataError, ModelError
from phfit._parallel import progress_bar
from phfit._text import listed
from phfit._types import Array
from phfit.data.observations import Observations
from phfit.fitters.parametric import components_of
from phfit.inference.bootstrap import FailedRefit
from phfit.models.regression import Request
from phfit.nonparametric.goodness import brier_scores
from phfit.nonparametric.reference import AALEN_JOHANSEN, reference_steps
from phfit.parametric.component import Component
from phfit.parametric.result import combined, for_held_out
from phfit.report.compared import ComparedModel
from phfit.validation.folds import fold_weights

FOLDS = 5
NO_COVARIATES = f"{AALEN_JOHANSEN}, no covariates"
_LEAST_UNITS = 2 * FOLDS


class Difference(NamedTuple):
    """One model's held-out log-likelihood less another's."""

    value: float
    se: float

    @property
    def is_clear(self) -> bool:
        """Whether it is more than two standard errors from 0."""
        return abs(self.value) > 2 * self.se


@dataclass
class HeldOut:
    """By model, the log-likelihood of each held-out unit or cluster, of which ``counts`` were seen.

    A model whose refit failed has no entry. ``brier`` has scores by cause, at ``brier_times``.
    ``predicted`` has the incidences at ``horizon`` by row and cause, each from the fit that did not
    see that row; they are NaN for a row that was never held out.
    """

    counts: Array
    scores: dict[str, Array] = field(default_factory=dict)
    brier: dict[str, Array] = field(default_factory=dict)
    predicted: dict[str, Array] = field(default_factory=dict)
    brier_times: Array | None = None
    horizon: float = 0.0
    remarks: list[str] = field(default_factory=list)

    def total(self, name: str) -> float:
        """A model's cross-validated log-likelihood."""
        return float(self.counts @ self.scores[name])

    def difference(self, name: str, other: str) -> Difference:
        """The difference of two totals, with the error of a sum of paired differences."""
        gaps, size = self.scores[name] - self.scores[other], self.counts.sum()
        value = float(self.counts @ gaps)
        squares = self.counts @ (gaps - value / size) ** 2
        return Difference(value, float(np.sqrt(squares * size / max(size - 1, 1))))

    def columns(self, names: Sequence[str]) -> pd.DataFrame:
        """Each model's total, and its difference from the highest with the standard error."""
        rows = {
            name: (self.total(name), *self.difference(name, max(self.scores, key=self.total)))
            for name in self.scores
        }
        columns = ["cv_log_likelihood", "cv_difference", "cv_difference_se"]
        return pd.DataFrame(list(rows.values()), list(rows), columns, float).reindex(names)


def _folds(data: Observations, remarks: list[str]) -> list[Array]:
    """Each row's weight in each fold. Every training set keeps a failure from each cause."""
    folds, group = fold_weights(data, FOLDS, np.random.default_rng(0)), data.independent_groups()[0]
    rare = []
    for j, cause in enumerate(data.causes):
        failed = data.cause == j
        for weight in folds:
            if (data.weight - weight)[failed].sum() <= 0:
                weight[np.isin(group, group[failed])] = 0
                rare.append(cause)
    if rare:
        remarks.append(
            f"The few failures from {listed(rare)} were never held out, since no model could be "
            "fitted without them."
        )
    return [weight for weight in folds if weight.any()]


def _by_group(data: Observations, weight: Array, logs: Array) -> tuple[Array, Array]:
    """How many copies of each unit or cluster a fold has, and the log-likelihood of one."""
    group = data.reweighted(weight).independent_groups()[0]
    first = np.unique(group, return_index=True)[1]
    counts = np.ones(len(first)) if data.robust else weight[weight > 0][first]
    return counts, np.bincount(group, weight[weight > 0] * logs) / counts


def _refitted(model: ComparedModel, training: Observations) -> Sequence[Component]:
    """A fit that chose its parts from all the rows chooses again. Others start where they are."""
    if not model.is_automatic:
        return model.result.refit(model.result, training)
    return components_of(model.fit, model.dataset._replace(data=training))


def _validate(found: HeldOut, model: ComparedModel, data: Observations, folds: list[Array]) -> None:
    """Add one model's scores. ``data`` are read as they are to be scored."""
    data = replace(data, covariates=model.dataset.data.covariates)
    scores, brier = [], np.zeros(len(data.causes))
    times = np.empty(0) if found.brier_times is None else found.brier_times
    incidences = np.zeros((len(data), len(data.causes)))
    for weight in folds:
        training, test = data.reweighted(data.weight - weight), data.reweighted(weight)
        parts = _refitted(model, model.reading(training))
        logs = for_held_out(parts, training.n_units).row_logs(test)
        scores.append(_by_group(data, weight, logs)[1])
        if len(times):
            request = Request("cumulative_incidence", np.append(times, found.horizon), test.designs)
            predicted = combined(parts, quick=True).curves(request)
            brier += weight.sum() * brier_scores(test, times, predicted[:, :-1], data).mean(axis=0)
            incidences[weight > 0] += predicted[:, -1] * test.weight[:, None]
    if np.isfinite(joined := np.concatenate(scores)).all():
        found.scores[model.name] = joined
    found.brier[model.name] = brier / np.sum(folds)
    if len(times):
        with np.errstate(invalid="ignore"):  # a count is dealt out to several folds
            found.predicted[model.name] = incidences / np.sum(folds, axis=0)[:, None]


def _brier_times(data: Observations, remarks: list[str]) -> Array | None:
    """The quartiles of the failure times, if there are covariates and the Brier score applies."""
    if data.covariates is None:
        return None
    if not data.is_complete or (data.entry is not None and data.entry.any()):
        remarks.append(
            "There is no Brier score: it needs exact times, known causes, one row for each unit "
            "and no delayed entry."
        )
        return None
    times, weights = data.time[data.is_event], data.weight[data.is_event]
    return np.quantile(times, [0.25, 0.5, 0.75], weights=weights, method="inverted_cdf")


def _brier_without_covariates(data: Observations, folds: list[Array], times: Array) -> Array:
    total = np.zeros(len(data.causes))
    for weight in folds:
        predicted = reference_steps(data.reweighted(data.weight - weight), bare=True).at(times)
        scores = brier_scores(data.reweighted(weight), times, predicted[None], data)
        total += weight.sum() * scores.mean(axis=0)
    return total / np.sum(folds)


def cross_validate(
    models: Sequence[ComparedModel],
    data: Observations,
    rounded_to: float | None,
    progress: bool | None,
    horizon: float = 0.0,
) -> HeldOut:
    """Score each model on the same folds.

    With ``rounded_to``, a failure scores the probability of its step, for every model alike: a
    density would reward a spike at a tied time, which is as tied in the held-out rows.
    """
    remarks: list[str] = []
    copies = data.independent_groups()[1]
    if max(len(copies), copies.sum()) < _LEAST_UNITS or not (folds := _folds(data, remarks)):
        reason = f"There is no cross-validation: it needs {_LEAST_UNITS} units or clusters."
        return HeldOut(np.empty(0), remarks=[reason])
    counts = np.concatenate([_by_group(data, w, w[w > 0])[0] for w in folds])
    found = HeldOut(
        counts, brier_times=_brier_times(data, remarks), horizon=horizon, remarks=remarks
    )
    scored = data if rounded_to is None else replace(data, resolution=rounded_to)
    with progress_bar(len(models), "cross-validation", progress) as bar, warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)  # a refit ends as converged or not
        for model in models:
            try:
                _validate(found, model, scored, folds)
            except (FailedRefit, DataError, ModelError):
                found.brier[model.name] = np.full(len(data.causes), np.nan)
            bar.update()
    if failed := [model.name for model in models if model.name not in found.scores]:
        remarks.append(
            f"There is no cross-validated score for {'; '.join(failed)}: a refit failed, or held "
            "a unit to be impossible."
        )
    if found.brier_times is not None:
        found.brier[NO_COVARIATES] = _brier_without_covariates(scored, folds, found.brier_times)
    return found
