"""From the arguments of a call to one table and the names of its columns.

A column may be given by its values, and scikit-learn passes times and causes apart from the
covariates. All of these are put into a shallow copy of the table, so that the options which a fit
keeps hold names and never data.
"""

import keyword
import re
from collections.abc import Hashable, Iterable, Mapping, Set
from dataclasses import replace
from typing import cast

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._text import counted, folded, listed
from phfit._types import Array
from phfit.data.causes import as_labels
from phfit.data.options import COLUMN, FLAG, FORMULAS, KEYWORDS, LABELS, DataOptions
from phfit.io.columns import (
    as_frame,
    column,
    column_name,
    is_duration,
    seconds_in,
    with_numbered_names,
)
from phfit.terms.parsing import QUOTED

_COLUMNS = [name for name, each in KEYWORDS.items() if each.kind == COLUMN]
_TIME_NAME = re.compile(r"time|duration|stop|days|hours|weeks|months|years|^t$", re.I)
_EVENT_NAME = re.compile(r"cause|event|status|mode|fail|dead|death|cens|^e$", re.I)
_NAME = r"`[^`]+`|[^\W\d][\w.]*"
_DOT = re.compile(
    rf"(?P<quoted>{QUOTED.pattern})"
    rf"|(?<![\w.)\]`])\.(?![\w.])(?P<less>(?:\s*-\s*(?:{_NAME})(?=\s*(?:[-+)]|$)))*)"
)
_OWN_TERM = re.compile(rf"\b(?:s|tv|strata|re|offset)\(\s*({_NAME})")


def _is_values(value: object) -> bool:
    return pd.api.types.is_list_like(value) and not isinstance(value, Mapping | Set)


def _dimensions(value: object) -> int:
    """1 for a column, 2 for a table, and 0 for anything else."""
    if isinstance(value, np.ndarray) and value.dtype.names:
        return 2
    try:
        return len(np.shape(cast(Array, value))) if _is_values(value) else 0
    except ValueError:  # rows of different lengths
        return 0


def _as_table(value: object) -> pd.DataFrame | None:
    """The value as a table, if it is one with several columns."""
    if isinstance(value, Mapping) or _dimensions(value) == 2:
        table = as_frame(np.array(value, dtype=object) if isinstance(value, list) else value)
        return table if table.shape[1] > 1 else None
    return None


def _as_series(value: object, option: str) -> pd.Series:
    if isinstance(value, pd.Series):
        return value
    if isinstance(value, pd.DataFrame) and value.shape[1] == 1:
        return value.iloc[:, 0]
    try:
        if _dimensions(value) == 1:
            return pd.Series(value)
        return pd.Series(np.asarray(value).squeeze(axis=1))
    except (ValueError, TypeError):
        raise DataError(
            f"{option} takes a column's name, or one value for each row; got "
            f"{type(value).__name__} of another shape."
        ) from None


def _aligned(series: pd.Series, index: pd.Index, option: str, has_index: bool) -> pd.Series:
    """The values by position, unless they carry the table's own index in another order."""
    if len(series) != len(index):
        raise DataError(
            f"{option} has {counted(len(series), 'value')}, and the table has "
            f"{counted(len(index), 'row')}. Give one column's name, or a value for each row."
        )
    own = series.index
    if not has_index or own.equals(index) or not index.isin(own).all():
        return series.set_axis(index)
    if not (own.is_unique and index.is_unique):
        raise DataError(
            f"{option} is in another order than the table, and their index has repeats. Make it a "
            "column of the table, or pass its .to_numpy() to match by position."
        )
    if any(each.equals(pd.RangeIndex(len(index))) for each in (own, index)):
        warn(
            f"{option} is in another order than the table, and was matched to it by the index. To "
            "match by position, pass its .to_numpy().",
            DataWarning,
        )
    return series.reindex(index)


def _added(frame: pd.DataFrame, series: pd.Series, option: str) -> Hashable:
    """Put a column into the table without replacing any, and return its name there."""
    name = series.name if isinstance(series.name, str) else option
    if list(frame.columns).count(name) == 1 and frame[name].equals(series):
        return name
    taken = set(map(folded, frame.columns))
    if folded(name) in taken:
        name = option
    while folded(name) in taken:
        name += "_"
    frame[name] = series.array
    return name


def add_values(frame: pd.DataFrame, value: object, option: str, has_index: bool = True) -> Hashable:
    """Put a column that was given by its values into the table, and return its name there."""
    by_index = has_index and isinstance(value, pd.Series | pd.DataFrame)
    return _added(frame, _aligned(_as_series(value, option), frame.index, option, by_index), option)


def _time_score(series: pd.Series) -> tuple[bool, int, bool, bool]:
    """How much a column looks like times rather than causes: by type, name and then values."""
    is_numeric = series.dtype.kind in "iuf" or is_duration(series)
    name = str(series.name)
    by_name = bool(_TIME_NAME.search(name)) * 2 - bool(_EVENT_NAME.search(name))
    has_fractions = series.dtype.kind == "f" and bool((series % 1 > 0).any())
    return is_numeric, by_name, has_fractions or is_duration(series), not series.isin([0, 1]).all()


def _outcome_columns(y: pd.DataFrame, event_col: object) -> tuple[Hashable, Hashable]:
    """Which of the columns of scikit-learn's y are the times and the causes."""
    names = list(y.columns)
    event = event_col if isinstance(event_col, str) else None
    if "time" in names and event in names:
        return "time", event
    if len(names) == 2:
        first, second = (_time_score(y[name]) for name in names)
        if first != second:
            return (names[0], names[1]) if first > second else (names[1], names[0])
    raise DataError(
        f"It is not clear which of y's columns {listed(names)} hold the times and the causes. "
        "Pass a DataFrame with the columns 'time' and 'cause'."
    )


def _all_covariates(
    frame: pd.DataFrame, names: Iterable[Hashable], options: DataOptions
) -> str | None:
    """The formula of the columns that vary and have no role. A constant only fills X's place."""
    used = set(map(folded, options.columns().values()))
    columns = (column(frame, name, "the formula") for name in names if folded(name) not in used)
    texts = [str(series.name) for series in columns if series.nunique(dropna=False) > 1]
    terms = [t if t.isidentifier() and not keyword.iskeyword(t) else f"`{t}`" for t in texts]
    return " + ".join(terms) or None


def with_dots_expanded(frame: pd.DataFrame, options: DataOptions) -> DataOptions:
    """In each formula, write out ".": every column that has no other role, less those after it."""

    def expanded(match: re.Match[str]) -> str:
        if match["quoted"]:
            return match[0]
        removed = [name.strip("`") for name in re.findall(_NAME, match["less"])]
        left_out = {column_name(frame, name, "the formula") for name in removed}
        left_out |= {name.strip("`") for name in _OWN_TERM.findall(match.string)}
        terms = _all_covariates(frame, (n for n in frame if n not in left_out), options) or "1"
        before, after = match.string[: match.start()].strip(), match.string[match.end() :].strip()
        return terms if before[-1:] in "+~" and after[:1] in "+" else f"({terms})"

    formulas = {name: text for name in FORMULAS if isinstance(text := vars(options)[name], str)}
    return options.changed({name: _DOT.sub(expanded, text) for name, text in formulas.items()})


def without_lost_columns(frame: pd.DataFrame, options: DataOptions) -> DataOptions:
    """A fit's options for other rows, which lack the columns that the fit was given as values."""
    present = set(map(folded, frame.columns))
    for option, name in options.columns().items():
        if str(name).rstrip("_") == option and folded(name) not in present:
            if option not in ("weights_col", "cluster_col"):
                raise DataError(
                    f"The fit was given {option} as values, so give {option} for these rows too."
                )
            options = options.changed({option: None})
    return options


def _with_outcomes(frame: pd.DataFrame, y: pd.DataFrame, options: DataOptions) -> DataOptions:
    """Add y's columns to the table, by position as in scikit-learn."""
    time, event = _outcome_columns(y, options.event_col)
    # scikit-survival's flag means a failure whatever its name, which is often "cens".
    usual = {time: "time", event: "cause"} if isinstance(options.duration_col, np.ndarray) else {}
    places = {}
    for name in y.columns:
        series = _aligned(y[name], frame.index, "y", has_index=False).rename(usual.get(name, name))
        places[name] = _added(frame, series, f"y's {series.name}")
    return replace(options, duration_col=places[time], event_col=places[event])


def _checked(options: DataOptions) -> DataOptions:
    """The options with flags and labels as built-in values."""
    seconds_in(options.time_unit)
    changes: dict[str, object] = {}
    for name, value in options.given().items():
        kind = KEYWORDS[name].kind
        if kind == FLAG:
            if not (value is None or (isinstance(value, int | np.bool_) and value in (0, 1))):
                raise DataError(f"{name} must be True or False; got {value!r:.60}.")
            changes[name] = bool(value)
        elif kind == LABELS:
            labels = as_labels(value, name)
            changes[name] = labels if pd.api.types.is_list_like(value) else labels[0]
        elif kind == COLUMN and not (_is_values(value) or pd.api.types.is_scalar(value)):
            raise DataError(
                f"{name} takes a column's name, or one value for each row; got "
                f"{type(value).__name__}."
            )
        elif kind == COLUMN and isinstance(value, np.generic):
            changes[name] = value.item()
    return options.changed(changes)


def with_named_columns(
    table: object, options: DataOptions, *, x_as_formula: bool = False
) -> tuple[pd.DataFrame, DataOptions]:
    """The table with every column that was given by value, and options that only name columns.

    With ``x_as_formula``, a call ``fit(X, y)`` without a formula takes X's columns as covariates.
    """
    y = _as_table(options.duration_col)
    is_times = y is None and _dimensions(table) == 1
    if is_times and _is_values(options.duration_col) and not _is_values(options.event_col):
        options = replace(options, duration_col=table, event_col=options.duration_col)
        table = None  # fit(T, E), as in lifelines
    elif is_times and options.event_col is None:
        table, options = None, replace(options, duration_col=table)
    has_index = table is None or isinstance(table, pd.DataFrame)
    if table is None and y is not None:
        table = pd.DataFrame(index=y.index)
    elif table is None and _is_values(options.duration_col):
        table = pd.DataFrame(index=_as_series(options.duration_col, "duration_col").index)
    frame = as_frame(table).copy(deep=False)
    if y is not None:
        frame = with_numbered_names(frame)
    covariates = list(frame.columns)
    if y is not None:
        options = _with_outcomes(frame, y, options)
    options = _checked(options)
    for name in _COLUMNS:
        value = vars(options)[name]
        if _is_values(value) and not (isinstance(value, tuple) and value in covariates):
            options = options.changed({name: add_values(frame, value, name, has_index)})
    if x_as_formula and y is not None and not options.given().keys() & FORMULAS:
        names = (name for name in covariates if folded(name) not in ("time", "cause"))
        options = replace(options, formula=_all_covariates(frame, names, options))
    return frame, options
