"""Reading a column of labels as causes, censoring and unknown causes."""

import difflib
from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import cast

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._limits import MAX_CAUSES
from phfit._text import folded, listed, plain
from phfit._types import Array, Label
from phfit.data.labels import CENSORING, doubtful_failures, flag_notes, label_key, loose_key
from phfit.io.columns import MISSING_MARKS, refuse_rows

NO_EVENT, UNKNOWN = -1, -2
_MISSING = -3
_NEGATIVE_STATUS = (*CENSORING, "no", "n")


@dataclass(frozen=True)
class Coding:
    """Each row's cause as an index, NO_EVENT or UNKNOWN, and how the labels were read."""

    codes: Array
    causes: tuple[Label, ...]
    censoring_labels: tuple[Label, ...]
    notes: tuple[str, ...]


def sorted_labels(labels: Iterable[Label]) -> list[Label]:
    """Numbers in order, then everything else in the order of its text."""
    return sorted(labels, key=lambda x: (0, x, "") if isinstance(x, Real) else (1, 0, str(x)))


def as_labels(given: object, keyword: str) -> list[Label]:
    """The label or labels that a keyword gives, as built-in values."""
    if given is None:
        return []
    is_many = pd.api.types.is_list_like(given) and isinstance(given, Iterable)
    labels = [plain(x) for x in cast(Iterable[object], given)] if is_many else [plain(given)]
    is_mask = len(labels) > 2 and all(isinstance(x, int) and x in (0, 1) for x in labels)
    if is_mask or isinstance(given, Mapping) or not all(map(pd.api.types.is_scalar, labels)):
        raise DataError(
            f"{keyword} takes a label or a list of labels, such as 'alive'; got "
            f"{type(given).__name__}. A value for each row belongs in event_col or status_col."
        )
    return labels


def _keys(labels: Iterable[Label]) -> set[Hashable]:
    keys = {label_key(label) for label in labels}
    return keys | {"false"} if any(label is False for label in labels) else keys


def _factorised(series: pd.Series) -> tuple[Array, list[Label]]:
    """Row codes into a list of labels. Missing values get -1."""
    try:
        codes, found = pd.factorize(series)
    except TypeError:
        raise DataError(f"Column {series.name!r} must hold one plain label in each row.") from None
    if len(found) > MAX_CAUSES + len(CENSORING):
        raise _too_many(series, len(found))
    labels = [plain(float(x) if isinstance(x, Decimal) else x) for x in found]
    odd = [not isinstance(label, str | int) for label in labels]
    if any(odd):
        refuse_rows(
            series,
            np.array([*odd, False])[codes],
            "labels that are neither whole numbers nor text",
            "Check that event_col names the column of causes, or convert it to text.",
        )
    return codes, labels


def _too_many(series: pd.Series, count: int) -> DataError:
    return DataError(
        f"Column {series.name!r} has {count:,} different labels, above the limit of {MAX_CAUSES} "
        "causes. Check that event_col names the causes and not an id, or group the rare ones."
    )


def _censored_by_status(
    status: pd.Series, censored: list[Label] | None, has_cause: Array
) -> tuple[Array, list[Label], list[str]]:
    """Which rows are censored, their labels, and any doubt about the other labels."""
    codes, labels = _factorised(status)
    blank = np.array([*(label_key(label) == "" for label in labels), True])
    remedy = "Fill it in; a unit that is still working is censored."
    refuse_rows(status, blank[codes], "a missing status", remedy)
    keys = _keys(_NEGATIVE_STATUS if censored is None else censored)
    marks = np.array([label_key(label) in keys for label in labels])
    if censored is None and len(labels) > 1 and not marks.any():
        raise DataError(
            f"No label in column {status.name!r} was read as censored; its labels are "
            f"{listed(labels)}. Name the one for units that had not failed with censored=."
        )
    censoring = [label for label, mark in zip(labels, marks, strict=True) if mark]
    failures = [label for label in labels if label not in censoring]
    notes = flag_notes(status.name, failures, labels) if censored is None else []
    suspects = doubtful_failures(failures, has_censoring=len(failures) == 1)
    if not suspects and has_cause.any():  # a status that never comes with a cause
        with_cause = {labels[code] for code in np.unique(codes[has_cause])}
        suspects = [label for label in failures if label not in with_cause]
    if suspects:
        notes.append(
            f"{listed(suspects)} in column {status.name!r} was read as a failure. If it means that "
            f"the unit had not failed, pass censored={[*censoring, *suspects]}."
        )
    return marks[codes], censoring, notes


def _label_warnings(series: pd.Series, causes: list[Label], censoring: list[Label]) -> list[str]:
    notes = []
    if len({loose_key(label) for label in causes}) < len(causes):
        notes.append(
            f"Some labels in column {series.name!r} differ only in spelling, and were read as "
            f"separate causes: {listed(causes)}. Make them equal if they are the same."
        )
    if suspects := doubtful_failures(causes, bool(censoring)):
        notes.append(
            f"{listed(suspects)} in column {series.name!r} was read as a cause of failure. If it "
            "means no failure, pass it as censored=; if the cause was not recorded, as "
            "unknown_cause=."
        )
    if isinstance(series.dtype, pd.CategoricalDtype):
        used = _keys([*causes, *censoring, *CENSORING, *series.dropna().unique()])
        idle = [label for label in series.cat.categories if label_key(plain(label)) not in used]
        if idle:
            notes.append(
                f"The categories {listed(idle)} of column {series.name!r} have no events, so "
                "they are left out of the causes: their estimated incidence is 0."
            )
    return notes


def _unused_label_warnings(
    labels: list[Label], causes: list[Label], given: list[Label]
) -> list[str]:
    words = [cause for cause in causes if isinstance(cause, str)]
    return [
        f"No row has the label {label!r}, and {near[0]!r} was read as a cause. Check the spelling."
        for label in given
        if label_key(label) not in _keys(labels)
        and (near := difflib.get_close_matches(str(label), words, 1, 0.85))
    ]


def _nothing_censored(named: list[Label], series: pd.Series) -> str:
    return (
        f"No row has the censoring label {listed(named)}, so every row was read as a failure. The "
        f"labels found are {listed(series.dropna().unique())}. If all failed, pass censored=[]."
    )


def _coded(
    series: pd.Series,
    censored: list[Label] | None,
    unknown: list[Label],
    known: tuple[Label, ...] | None,
) -> tuple[Array, list[Label], list[Label], list[Label]]:
    """Each row's code, which may be _MISSING, then all labels, the causes and the censoring."""
    rows, labels = _factorised(series)
    if censored is None:
        censoring_keys = _keys(CENSORING) - _keys(known or ()) - _keys(unknown)
    else:
        censoring_keys = _keys(censored)
    if censoring_keys & _keys(unknown):
        raise DataError("censored and unknown_cause must be different labels.")
    roles: dict[Hashable, int] = {"": _MISSING}
    roles |= dict.fromkeys(_keys(unknown), UNKNOWN) | dict.fromkeys(censoring_keys, NO_EVENT)
    censoring = [label for label in labels if label_key(label) in censoring_keys]
    found = [label for label in labels if label_key(label) not in roles]
    if len(found) > MAX_CAUSES:
        raise _too_many(series, len(found))
    if known is not None:
        causes = list(known)
    elif isinstance(series.dtype, pd.CategoricalDtype):
        causes = [plain(label) for label in series.cat.categories if plain(label) in found]
    else:
        causes = sorted_labels(found)
    positions = {label_key(label): j for j, label in enumerate(causes)} | roles
    exact = {label: j for j, label in enumerate(causes)}
    strange = len(causes)
    table = [exact.get(label, positions.get(label_key(label), strange)) for label in labels]
    codes = np.array([*table, _MISSING], dtype=np.int16)[rows]
    refuse_rows(
        series,
        codes == strange,
        "a label that the model does not know",
        f"Its causes are {listed(causes)}; name a censoring label with censored=.",
    )
    return codes, labels, causes, censoring


def code_causes(
    series: pd.Series,
    status: pd.Series | None,
    censored: object,
    unknown_cause: object,
    known: tuple[Label, ...] | None,
    survivors: Array | None = None,
) -> Coding:
    """Read the labels. With ``known``, the causes are those of an existing model.

    ``survivors`` marks the rows that are known to be censored, whose cause may be empty.
    """
    named = None if censored is None else as_labels(censored, "censored")
    unknown = as_labels(unknown_cause, "unknown_cause")
    if survivors is not None:
        marks = [x for x in series[survivors].dropna().unique() if folded(x) in MISSING_MARKS]
        series = series.mask(survivors & series.isin(marks).to_numpy()) if marks else series
    in_series = named if status is None else None
    codes, labels, causes, censoring = _coded(series, in_series, unknown, known)
    if survivors is not None:
        codes[survivors & (codes == _MISSING)] = NO_EVENT
    if status is None:
        notes = flag_notes(series.name, causes, labels) if named is None else []
    else:
        running, censoring, notes = _censored_by_status(status, named, codes >= 0)
        refuse_rows(
            series,
            np.where(running, codes >= 0, codes == NO_EVENT),
            f"a label that contradicts column {status.name!r}",
            " ".join(notes)
            or "Leave the cause empty where the unit is censored, or correct the status.",
        )
        codes[running] = NO_EVENT
        if unknown_cause is not None:
            codes[codes == _MISSING] = UNKNOWN
    remedy = (
        "Label those rows and name the label with censored= or unknown_cause=, or name a column "
        "that tells failures from censored units with status_col=."
    )
    if status is not None and notes:
        remedy = " ".join(notes)
    refuse_rows(series, codes == _MISSING, "a missing cause", remedy)
    if known is not None:
        return Coding(codes, tuple(causes), tuple(censoring), ())
    notes += _label_warnings(series, causes, censoring)
    notes += _unused_label_warnings(labels, causes, [*(in_series or ()), *unknown])
    if named and not censoring and not _keys(causes) & _keys(CENSORING):  # that has its own note
        notes.append(_nothing_censored(named, series if status is None else status))
    return Coding(codes, tuple(causes), tuple(censoring), tuple(notes))


def code_without_causes(
    n_rows: int, status: pd.Series | None, censored: object, known: tuple[Label, ...] | None
) -> Coding:
    """Read a table that has no column of causes: all failed, unless ``status`` says otherwise."""
    causes = (1,) if known is None else known
    codes = np.full(n_rows, 0 if len(causes) == 1 else UNKNOWN, dtype=np.int16)
    named = None if censored is None else as_labels(censored, "censored")
    if status is None:
        if named:
            raise DataError(
                "With event_col=None every unit failed, so censored= has no column to look in. "
                "Name one with event_col or status_col."
            )
        return Coding(codes, causes, (), ())
    running, censoring, notes = _censored_by_status(status, named, np.zeros(n_rows, bool))
    codes[running] = NO_EVENT
    if named and not censoring and known is None:
        notes.append(_nothing_censored(named, status))
    return Coding(codes, causes, tuple(censoring), tuple(notes))
