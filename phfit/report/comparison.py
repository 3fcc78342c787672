"""Comparing models on one table."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._limits import MAX_FITTED_PHASES, MAX_GROUPS, whole_number
from phfit._types import Label
from phfit.data.options import DataOptions
from phfit.data.tables import observe, read_for_fitting
from phfit.fitters.aalen_johansen import AalenJohansenFitter
from phfit.fitters.base import cloned
from phfit.fitters.parametric import ParametricFitter
from phfit.fitters.phase_type import CanonicalFitter, CoxianFitter
from phfit.fitters.semi_markov import SemiMarkovFitter
from phfit.inference.reference import round_times
from phfit.io.columns import column
from phfit.report import groups
from phfit.report.analysis import Analysis, Subset
from phfit.report.result import Grouping, Report
from phfit.results.result import result_of

_AUTOMATIC_GROUPINGS = 3


def _checked_models(models: Any, **settings: Any) -> list[ParametricFitter]:
    if models is None:
        models = [CoxianFitter(3), CanonicalFitter(3), SemiMarkovFitter(1), SemiMarkovFitter(2)]
    given = list(models) if isinstance(models, list | tuple) else [models]
    given = [model for model in given if not isinstance(model, AalenJohansenFitter)]
    if not given:
        raise ModelError("Aalen-Johansen is always shown. Name at least one parametric model.")
    if not all(isinstance(model, ParametricFitter) for model in given):
        raise ModelError(
            "models must be a list of parametric fitters, such as [phfit.CoxianFitter(3)]."
        )
    return [
        cloned(model, **{name: v for name, v in settings.items() if v is not None})
        for model in given
    ]


def _keywords_left_out(models: Any, given: dict[str, Any]) -> list[str]:
    """A note if a fitter comes fitted with data keywords that this call lacks."""
    used: dict[str, Any] = {}
    for model in models if isinstance(models, list | tuple) else [models]:
        if isinstance(model, ParametricFitter) and model.__sklearn_is_fitted__():
            used |= result_of(model).options.given()
    if not (lost := [f"{name}={value!r}" for name, value in used.items() if name not in given]):
        return []
    return [f"The models are fitted afresh, without {', '.join(lost)}. Give that to compare too."]


def _groupings(frame: Any, pooled: Analysis, by: Label) -> list[Grouping]:
    """With covariates, groups share the one fit; without, each gets an unfitted analysis."""
    data, marks = pooled.rows.data, round_times(pooled.description.last_time)
    if pooled.covariates is not None:
        few = [
            n
            for n in pooled.covariates.variables
            if (c := column(frame, n, "by")).dtype.kind in "iuf" or c.nunique() <= MAX_GROUPS
        ]
        return [
            Grouping(
                series.name,
                {
                    label: (Subset(data.take(mask), marks), pooled)
                    for label, mask in groups.by_range(series).items()
                },
            )
            for name in (few[:_AUTOMATIC_GROUPINGS] if by is None else [by])
            for series in [column(frame, name, "by")]
        ]
    if by is None:
        return []
    series, members = column(frame, by, "by"), {}
    for label, mask in groups.by_label(series).items():
        try:
            rows = Subset(replace(observe(frame[mask], pooled.dataset.options), notes=()), marks)
        except DataError as error:
            raise DataError(f"In the group {series.name} = {label!r}: {error}") from None
        members[label] = (
            rows,
            Analysis(rows, pooled.dataset._replace(data=rows.data, frame=frame[mask])),
        )
    return [Grouping(series.name, members)]


def compare(
    df: Any,
    models: Sequence[Any] | None = None,
    duration_col: Label = "time",
    event_col: Label = "cause",
    *,
    by: Label = None,
    baseline: bool = True,
    max_phases: int = 6,
    title: str = "Competing risks report",
    n_jobs: int | None = None,
    progress: bool | None = None,
    **data_options: Any,
) -> Report:
    """Fit several models to a table, and set them against Aalen-Johansen.

    Parameters
    ----------
    df : DataFrame
    models : list of fitters, optional
        Copies are fitted afresh. By default both EM fitters with 3 phases, and
        Weibull semi-Markov models of 1 and 2 states.
    duration_col, event_col, **data_options
        As for `CoxianFitter.fit`.
    by : str, optional
        A column of groups. Each is fitted by itself; with a formula there is one fit, whose curves
        are averaged within each group.
    baseline : bool
        Add independent Weibull hazards for each cause, fitted by lifelines.
    max_phases : int
        The page chooses among Coxians of up to this order; 1 leaves that part out.
    title : str
    n_jobs, progress : optional
        Replace those of the fitters.

    Returns
    -------
    Report
    """
    fitters = _checked_models(models, n_jobs=n_jobs, progress=progress)
    whole_number(max_phases, "max_phases", most=MAX_FITTED_PHASES)
    dataset = read_for_fitting(df, DataOptions(duration_col, event_col).changed(data_options))
    data = dataset.data
    given = {"duration_col": duration_col, "event_col": event_col, **data_options, "by": by}
    for note in _keywords_left_out(models, given):
        warn(note, DataWarning)
    pooled = Analysis(Subset(data), dataset)
    groupings = _groupings(dataset.frame, pooled, by)
    given |= {"baseline": baseline, "max_phases": max_phases}
    settings = "".join(
        f"    {name}={value!r},\n" for name, value in given.items() if value is not None
    )
    listing = "".join(f"        phfit.{fitter!r},\n" for fitter in fitters)
    call = f"phfit.compare(\n    df,\n    [\n{listing}    ],\n{settings})"
    report = Report(pooled, groupings, title, max_phases, call)
    for analysis in report._analyses().values():
        analysis.fit_all(fitters, baseline, progress)
    for message in report.warnings[len(data.notes) :]:
        warn(message)
    return report
