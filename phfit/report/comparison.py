"""Comparing models on one table."""

import difflib
import inspect
from collections.abc import Hashable, Iterable, Mapping, Sequence
from itertools import count
from numbers import Real

from numpy.typing import ArrayLike

from phfit._errors import DataWarning, ModelError, warn
from phfit._limits import MAX_FITTED_PHASES, whole_number
from phfit._types import Label
from phfit.auto.explanation import rounding_note
from phfit.data.arguments import with_named_columns
from phfit.data.groups import with_column
from phfit.data.options import KEYWORDS, DataOptions
from phfit.data.options import data_options as options_of
from phfit.data.tables import read_for_fitting
from phfit.fitters.base import Fitter, result_of
from phfit.fitters.parametric import ParametricFitter
from phfit.io.columns import SECONDS, column, is_duration
from phfit.report import groups
from phfit.report.analysis import Analysis
from phfit.report.forecasting import Forecast
from phfit.report.group_tests import compare_groups
from phfit.report.result import Report
from phfit.report.study import Study
from phfit.report.subsets import Subset
from phfit.report.tasks import is_baseline, parametric_fitters, tasks_for, with_settings
from phfit.report.wording import Wording
from phfit.terms.raw import has_raw_columns


def _keywords_left_out(fitters: list[ParametricFitter], options: DataOptions) -> list[str]:
    """A note if a fitter comes fitted with data keywords other than this call's."""
    lost: dict[str, None] = {}
    for fitter in filter(ParametricFitter.__sklearn_is_fitted__, fitters):
        used = (result := result_of(fitter)).options.given()
        if (step := result.description.resolution) and rounding_note(step) in result.notes:
            del used["resolution"]  # the fitter found it, and will again
        lost |= {f"{k}={v!r}": None for k, v in used.items() if v != vars(options)[k]}
    if not lost:
        return []
    return [f"The models are fitted afresh, without {', '.join(lost)}. Give that to compare too."]


def _refuse_mistyped(keywords: Iterable[str]) -> None:
    """Name the keyword of `compare` that was meant. The data keywords have their own such check."""
    own = list(inspect.signature(compare).parameters)[1:-1]
    for name in keywords:
        if name not in KEYWORDS and (close := difflib.get_close_matches(name, own, 1, 0.8)):
            raise TypeError(f"There is no keyword {name!r}. Did you mean {close[0]}?")


def _only_names_the_unit(unit: object, table: object, options: DataOptions) -> bool:
    """Whether a unit such as "km" is just a word for the page, since no time span is read in it."""
    if not isinstance(unit, str) or unit in SECONDS:
        return False
    frame, options = with_named_columns(table, options, x_as_formula=True)
    columns = (column(frame, name, role) for role, name in options.columns().items())
    return isinstance(options.resolution, Real | None) and not any(map(is_duration, columns))


def _listing(fitters: list[ParametricFitter], keywords: dict[str, object], has_fleet: bool) -> str:
    """The call that would make the report again."""
    models = "".join(f"        phfit.{fitter!r},\n" for fitter in fitters)
    settings = "".join(f"    {k}={v!r},\n" for k, v in keywords.items() if v is not None)
    if has_fleet:
        settings += "    fleet=fleet,\n"
    return f"phfit.compare(\n    df,\n    [\n{models}    ],\n{settings})"


def compare(
    df: object,
    models: Sequence[Fitter] | Fitter | None = None,
    duration_col: object = "time",
    event_col: object = "cause",
    *,
    covariates: str | Sequence[Label] | None = None,
    by: object = None,
    baseline: bool = True,
    max_phases: int = 6,
    forecast: ArrayLike | None = None,
    fleet: object = None,
    title: str = "Competing risks report",
    cause_names: Mapping[Label, str] | None = None,
    n_jobs: int | None = None,
    progress: bool | None = None,
    **data_options: object,
) -> Report:
    """Fit several models to a table, set them against Aalen-Johansen, and recommend one.

    Parameters
    ----------
    df : DataFrame
    models : list of fitters, optional
        Copies are fitted afresh. By default both EM fitters with 3 phases, Weibull semi-Markov
        models of 1 and 2 states, and `AutoFitter`.
    duration_col, event_col, **data_options
        As for a fitter's ``fit``. Given ``hazard_formula`` beside ``formula`` or ``cause_formula``,
        each model is fitted once with each kind of effect. Terms such as ``tv(x)`` leave only
        `AutoFitter`.
    covariates : "all" or list of str, optional
        Columns for `AutoFitter` to take as they come. By default it is then compared only with the
        baseline, which does without them.
    by : str or array_like, optional
        A column of groups, which are compared by Gray's test and by time lost. Each is fitted by
        itself; with a formula there is one fit, whose curves are averaged within each group.
    baseline : bool
        Add independent Weibull hazards for each cause, and check that fit against lifelines.
    max_phases : int
        The page chooses among Coxians of up to this order; 1 leaves that part out.
    forecast : array_like, optional
        Horizons within which the recommended model is to forecast the failures.
    fleet : DataFrame, optional
        The units in service, as for `ParametricFitter.forecast`. By default the censored units.
    title : str
    cause_names : dict, optional
        What the page calls each cause, such as ``{1: "relapse", 2: "death"}``. The fits and tables
        keep the data's labels. Likewise ``time_unit="months"``, or any other word, names the unit
        of times that are plain numbers.
    n_jobs, progress : optional
        Replace those of the fitters.

    Returns
    -------
    Report

    Examples
    --------
    >>> import phfit
    >>> models = [phfit.CoxianFitter(1), phfit.CoxianFitter(2)]
    >>> report = phfit.compare(phfit.datasets.load_vhf(), models)
    >>> report.recommended
    'Coxian EM, 2 phases'
    >>> report.table["AIC"].round(1).tolist()
    [4778.2, 4767.7, 4772.5]
    """
    _refuse_mistyped(data_options)
    given = parametric_fitters(models, covariates)
    settings = {"covariates": covariates, "n_jobs": n_jobs, "progress": progress}
    fitters = [with_settings(fitter, **settings) for fitter in given]
    whole_number(max_phases, "max_phases", most=MAX_FITTED_PHASES)
    if fleet is not None and forecast is None:
        raise ModelError("A fleet is for a forecast. Give its horizons with forecast=.")
    unit = data_options.pop("time_unit", None)
    options = options_of(duration_col, event_col, **data_options)
    if unit is not None and not _only_names_the_unit(unit, df, options):
        options = options.changed({"time_unit": unit})
    if not isinstance(by, Hashable):  # its values are given
        table, options = with_named_columns(df, options, x_as_formula=True)
        table, name = with_column(table, by, "by")
        by = next(f"group{k or ''}" for k in count() if f"group{k or ''}" not in table)
        df = table.rename(columns={name: by})
    if any(vars(fitter).get("covariates") is not None for fitter in fitters):
        df, options = with_named_columns(df, options)  # so that X is not made a formula
    dataset = read_for_fitting(df, options)
    unit = dataset.data.time_unit if unit is None else str(unit)
    wording = Wording.of(cause_names, dataset.data.causes, unit)
    notes = _keywords_left_out(given, dataset.options)
    for note in notes:
        warn(note, DataWarning)

    tasks, remarks = tasks_for(fitters, dataset, baseline)
    if any(has_raw_columns(task.dataset.covariates) for task in tasks):
        dataset = next(task.dataset for task in tasks if has_raw_columns(task.dataset.covariates))
    pooled = Analysis(Subset(dataset.data), progress, unit)
    data_notes = dict.fromkeys(note for task in tasks for note in task.dataset.data.notes)
    study = Study(pooled, max_phases, [*data_notes, *notes], wording, remarks)
    if by is not None:
        if dataset.covariates is None:
            study.groupings.append(groups.fitted_apart(pooled, dataset, by, tasks))
        else:
            study.groupings.append(groups.within_fit(pooled, dataset.frame, by))
        study.group_tests = compare_groups(dataset, study.groupings[0])
    pooled.fit_all(tasks)
    if not any(model.position < len(fitters) for model in pooled.models.values()):
        raise pooled.failures[0][1]
    if by is None and dataset.covariates is not None:
        names, study.group_remarks = groups.covariates_to_show(pooled)
        study.groupings += [groups.within_fit(pooled, dataset.frame, name) for name in names]
    if baseline:
        study.check_baselines([m for m in pooled.models.values() if is_baseline(m.fit)])
    if forecast is not None:
        study.forecast = Forecast.of(study.advice.model, forecast, fleet)
    for message in study.warnings[len(study.notes) :]:
        warn(message)

    keywords = {"duration_col": "time", "event_col": "cause", **dataset.options.given()}
    keywords |= {"by": by, "baseline": baseline, "max_phases": max_phases}
    keywords |= {"cause_names": wording.names or None, "time_unit": unit}
    if study.forecast is not None:
        keywords["forecast"] = study.forecast.horizons
    return Report(study, title, _listing(fitters, keywords, fleet is not None))
