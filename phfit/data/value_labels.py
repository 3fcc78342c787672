"""What a Stata, SAS or SPSS file said of a column of causes, beyond the labels that it shows."""

from dataclasses import replace

import pandas as pd

from phfit._text import listed
from phfit.data.causes import Coding, as_labels
from phfit.data.labels import label_key
from phfit.data.options import DataOptions
from phfit.io.columns import refuse_rows
from phfit.io.labelled import MISSING_LABELS, ZERO_LABEL


def _of_column(frame: pd.DataFrame, series: pd.Series, key: str) -> list[str]:
    """The labels that the table's attrs keep for a column, which may since have been renamed."""
    kept = frame.attrs.get(key, {})
    if series.name in kept:
        return kept[series.name]
    renamed = [labels for name, labels in kept.items() if name not in frame]
    return renamed[0] if len(renamed) == 1 else []


def with_labelled_zero(frame: pd.DataFrame, series: pd.Series, censored: object) -> object:
    """The censoring labels, with that of the code 0 if they name the code."""
    named = as_labels(censored, "censored")
    zero = _of_column(frame, series, ZERO_LABEL) if 0 in map(label_key, named) else []
    return [*named, *zero] if zero else censored


def with_zero_note(frame: pd.DataFrame, series: pd.Series, coding: Coding) -> Coding:
    """The code 0 would have been censored, had it no label."""
    zero = [label for label in _of_column(frame, series, ZERO_LABEL) if label in coding.causes]
    if coding.censoring_labels or not zero or any(listed(zero) in note for note in coding.notes):
        return coding
    note = (
        f"{listed(zero)} in column {series.name!r} labels the code 0, and was read as a cause of "
        f"failure. If it means no failure, pass censored={listed(zero)}; if not, censored=[]."
    )
    return replace(coding, notes=(*coding.notes, note))


def with_missing_labels(frame: pd.DataFrame, series: pd.Series, options: DataOptions) -> pd.Series:
    """The column with its gaps filled, if one keyword names the missing codes behind them all."""
    hidden = _of_column(frame, series, MISSING_LABELS)
    if not hidden or options.status_col is not None or not series.hasnans:
        return series
    keywords = (options.unknown_cause, with_labelled_zero(frame, series, options.censored))
    named = ({label_key(x) for x in as_labels(each, "unknown_cause")} for each in keywords)
    if not any(keys >= set(map(label_key, hidden)) for keys in named):
        if options.lower_bound_col is None:  # there a survivor's cause may be empty
            remedy = (
                f"The file has {listed(hidden)} there, which it declares as missing. Name that "
                "with unknown_cause= or censored=, or fill in those rows."
            )
            refuse_rows(series, series.isna().to_numpy(), "a missing cause", remedy)
        return series
    if isinstance(series.dtype, pd.CategoricalDtype):
        is_new = hidden[0] not in series.cat.categories
        return (series.cat.add_categories(hidden[:1]) if is_new else series).fillna(hidden[0])
    return series.astype(object).where(series.notna(), hidden[0])
