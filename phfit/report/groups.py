"""Splitting rows into labelled groups, and the fits that describe each."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._limits import MAX_GROUPS
from phfit._text import listed
from phfit._types import Array, Label
from phfit.data.groups import by_label
from phfit.data.options import FORMULAS
from phfit.data.tables import Dataset, observe
from phfit.io.columns import column
from phfit.nonparametric.reference import round_times
from phfit.report.analysis import Analysis, Task
from phfit.report.compared import ComparedModel
from phfit.report.subsets import Subset
from phfit.terms.groups import RandomEffect
from phfit.terms.special import Offset

_AUTOMATIC_GROUPINGS, _FEW_VALUES = 3, 5


class Group(NamedTuple):
    """Some rows, and the analysis whose fits describe them, if any could be fitted."""

    name: str
    mask: Array
    rows: Subset
    analysis: Analysis | None


class Grouping(NamedTuple):
    """A column's groups, by label."""

    column: Label
    members: dict[Label, Group]


def _told_apart(values: list[float]) -> list[str]:
    """Numbers with as many digits as it takes for different ones to read differently."""
    if all(value == int(value) and abs(value) < 1e19 for value in values):
        return [str(int(value)) for value in values]
    choices = ([f"{value:.{digits}g}" for value in values] for digits in range(4, 18))
    return next(texts for texts in choices if len(set(texts)) == len(set(values)))


def by_range(series: pd.Series) -> dict[Label, Array]:
    """As ``by_label``, but a number with many values is cut at its tertiles."""
    if series.dtype.kind not in "iuf" or series.nunique() <= _FEW_VALUES or series.isna().any():
        return by_label(series)
    values = series.to_numpy()
    part = np.searchsorted(np.quantile(values, [1 / 3, 2 / 3], method="lower"), values)
    masks = [part == k for k in np.unique(part)]
    ends = _told_apart([end.item() for m in masks for end in (values[m].min(), values[m].max())])
    ranges = zip(ends[::2], ends[1::2], masks, strict=True)
    return {f"{low} to {high}": mask for low, high, mask in ranges}


def _names(name: Label, labels: list[Label]) -> list[str]:
    """What the page calls each group. The number 1 and the text "1" stay apart."""
    show = str if len(set(map(str, labels))) == len(labels) else repr
    return [f"{name} = {show(label)}" for label in labels]


def within_fit(pooled: Analysis, frame: pd.DataFrame, name: Label) -> Grouping:
    """Groups that share the pooled fits, whose curves are averaged over each."""
    series, marks = column(frame, name, "by"), round_times(pooled.description.last_time)
    masks = by_range(series)
    members = {
        label: Group(text, mask, Subset(pooled.rows.data.take(mask), marks, mask), pooled)
        for (label, mask), text in zip(masks.items(), _names(series.name, list(masks)), strict=True)
    }
    return Grouping(series.name, members)


def _in_order_of_interest(model: ComparedModel) -> list[str]:
    """A formula's columns as it names them, and then raw ones by their importance."""
    covariates, options = model.dataset.covariates, model.dataset.options
    assert covariates is not None
    formulas = " ".join(vars(options)[name] or "" for name in FORMULAS)
    words = [quoted or bare for quoted, bare in re.findall(r"`([^`]*)`|(\w+)", formulas)]
    effects = (term for term in covariates.terms if not isinstance(term, RandomEffect | Offset))
    names = list(dict.fromkeys(name for term in effects for name in term.variables))
    if (importance := model.importance) is not None:
        words += list(importance.index)
        names = [name for name in names if importance["importance"].get(name, 1) > 0]
    return sorted(names, key=lambda name: [*words, name].index(name))


def covariates_to_show(pooled: Analysis) -> tuple[list[str], list[str]]:
    """The first few covariates that make readable groups, and a remark on any others."""
    models = [model for model in pooled.models.values() if model.dataset.covariates is not None]
    variables = list(dict.fromkeys(name for each in models for name in _in_order_of_interest(each)))
    columns = {name: column(models[0].dataset.frame, name, "by") for name in variables}
    shown = [
        name
        for name, values in columns.items()
        if values.notna().all() and (values.dtype.kind in "iuf" or values.nunique() <= MAX_GROUPS)
    ][:_AUTOMATIC_GROUPINGS]
    others = [name for name in variables if name not in shown]
    return shown, [f"No curves are drawn by {listed(others)}; by= draws one."] if others else []


def _fitted_alone(rows: Subset, dataset: Dataset, tasks: list[Task]) -> Analysis | None:
    """The fits to a group's own table, unless it has no failure that a model could be fitted to."""
    try:  # afresh, so that a cause which this group lacks is not among its causes
        data = replace(observe(dataset.frame, dataset.options), notes=())
    except DataError:
        return None
    analysis = Analysis(Subset(data, rows.marks))
    analysis.fit_all([task._replace(dataset=dataset._replace(data=data)) for task in tasks])
    return analysis if analysis.models else None


def fitted_apart(pooled: Analysis, dataset: Dataset, name: Label, tasks: list[Task]) -> Grouping:
    """Groups with fits of their own."""
    series, marks = column(dataset.frame, name, "by"), round_times(pooled.description.last_time)
    masks, members = by_label(series), {}
    for (label, mask), text in zip(masks.items(), _names(series.name, list(masks)), strict=True):
        rows = Subset(dataset.data.take(mask), marks)
        analysis = _fitted_alone(rows, dataset._replace(frame=dataset.frame[mask]), tasks)
        members[label] = Group(text, mask, rows if analysis is None else analysis.rows, analysis)
    return Grouping(series.name, members)
