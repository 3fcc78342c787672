"""Reading a column of labels as causes, censoring and unknown causes."""

import difflib
import unicodedata
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._limits import MAX_CAUSES
from phfit._text import folded, listed, plain
from phfit._types import Array, Label
from phfit.io.columns import MISSING_MARKS, refuse_rows

NO_EVENT, UNKNOWN = -1, -2
_MISSING = -3
_CENSORING = (0, "false", "censored", "censor", "cens", "suspended", "suspension")
_NEGATIVE_STATUS = (*_CENSORING, "no", "n")
_LOOKS_LIKE_NO_CAUSE = {
    *MISSING_MARKS,
    *("unknown", "total", "sum"),
    *("alive", "running", "survived", "working", "ok", "right censored", "right-censored"),
    *("no failure", "no event", "not failed", "unfailed", "still running", "suspend"),
}
_SHORT_FOR_CENSORED = {-1, "s", "c", "no", "n"}  # suspect only where no other label is censored


@dataclass(frozen=True)
class Coding:
    """Each row's cause as an index, NO_EVENT or UNKNOWN, and how the labels were read."""

    codes: Array
    causes: tuple[Label, ...]
    censoring_labels: tuple[Label, ...]
    notes: tuple[str, ...]


def label_key(label: Label) -> Any:
    """What stays the same between 1, 1.0 and '1', or between 'Wear' and 'wear '."""
    if not isinstance(label, str):
        return label
    text = folded(label)
    try:
        return plain(float(text)) if text.lstrip("+-")[:1].isdigit() else text
    except ValueError:
        return text


def sorted_labels(labels: Any) -> list[Label]:
    """Numbers in order, then everything else in the order of its text."""
    return sorted(labels, key=lambda x: (0, x, "") if isinstance(x, Real) else (1, 0, str(x)))


def _as_list(labels: Any) -> list[Label]:
    if labels is None:
        return []
    return [plain(x) for x in labels] if isinstance(labels, list | tuple | set) else [plain(labels)]


def _keys(labels: Any) -> set[Any]:
    keys = {label_key(label) for label in labels}
    return keys | {"false"} if any(label is False for label in labels) else keys


def _factorised(series: pd.Series) -> tuple[Array, list[Label]]:
    """Row codes into a list of labels. Missing values get -1."""
    try:
        codes, found = pd.factorize(series)
    except TypeError:
        raise DataError(f"Column {series.name!r} must hold one plain label in each row.") from None
    if len(found) > MAX_CAUSES + len(_CENSORING):
        raise _too_many(series, len(found))
    labels = [plain(label) for label in found]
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


def _censored_by_status(status: pd.Series, censored: Any) -> tuple[Array, list[Label]]:
    codes, labels = _factorised(status)
    blank = np.array([*(label_key(label) == "" for label in labels), True])
    refuse_rows(status, blank[codes], "a missing status", "Fill it in or remove those rows.")
    keys = _keys(_NEGATIVE_STATUS if censored is None else _as_list(censored))
    marks = [label_key(label) in keys for label in labels]
    if censored is None and len(labels) > 1 and not any(marks):
        raise DataError(
            f"No label in column {status.name!r} was read as censored; its labels are "
            f"{listed(labels)}. Name the one for units that had not failed with censored=."
        )
    return np.array(marks)[codes], [x for x, mark in zip(labels, marks, strict=True) if mark]


def _loose_key(label: Label) -> Any:
    """``label_key``, also without closing punctuation and full-width letters."""
    if not isinstance(label, str):
        return label
    return label_key(unicodedata.normalize("NFKC", label).rstrip(".,;: ") or label)


def _may_be_no_cause(label: Label) -> bool:
    key = _loose_key(label)
    if not isinstance(key, str):
        return False
    # Only the long words: a short one is a letter away from real causes, as censor is from sensor.
    words = [word for word in ("censored", "suspended") if abs(len(word) - len(key)) <= 1]
    return key in _LOOKS_LIKE_NO_CAUSE or bool(difflib.get_close_matches(key, words, cutoff=0.85))


def _label_warnings(series: pd.Series, causes: list[Label], censoring: list[Label]) -> list[str]:
    notes = []
    if len({_loose_key(label) for label in causes}) < len(causes):
        notes.append(
            f"Some labels in column {series.name!r} differ only in spelling, and were read as "
            f"separate causes: {listed(causes)}. Make them equal if they are the same."
        )
    suspects = [label for label in causes if _may_be_no_cause(label)]
    if not (suspects or censoring or "b" in _keys(causes)):  # A, B and C are causes
        suspects = [x for x in causes if label_key(x) in {*_SHORT_FOR_CENSORED, *_CENSORING}]
    if suspects:
        notes.append(
            f"{listed(suspects)} in column {series.name!r} was read as a cause of failure. If it "
            "means no failure, pass it as censored=; if the cause was not recorded, as "
            "unknown_cause=."
        )
    if isinstance(series.dtype, pd.CategoricalDtype):
        used = _keys([*causes, *censoring, *_CENSORING, *series.dropna().unique()])
        idle = [label for label in series.cat.categories if label_key(plain(label)) not in used]
        if idle:
            notes.append(
                f"The categories {listed(idle)} of column {series.name!r} have no events, so "
                "they are left out of the causes: their estimated incidence is 0."
            )
    return notes


def code_causes(
    series: pd.Series,
    status: pd.Series | None,
    censored: Any,
    unknown_cause: Any,
    known: tuple[Label, ...] | None,
) -> Coding:
    """Read the labels. With ``known``, the causes are those of an existing model."""
    rows, labels = _factorised(series)
    by_default = censored is None or status is not None
    censoring_keys = _keys(_CENSORING if by_default else _as_list(censored))
    if by_default:
        censoring_keys -= _keys(known or ()) | _keys(_as_list(unknown_cause))
    roles = {"": _MISSING} | dict.fromkeys(_keys(_as_list(unknown_cause)), UNKNOWN)
    if censoring_keys & _keys(_as_list(unknown_cause)):
        raise DataError("censored and unknown_cause must be different labels.")
    roles |= dict.fromkeys(censoring_keys, NO_EVENT)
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
    if status is not None:
        running, censoring = _censored_by_status(status, censored)
        refuse_rows(
            series,
            np.where(running, codes >= 0, codes == NO_EVENT),
            f"a label that contradicts column {status.name!r}",
            "Leave the cause empty where the unit is censored, or correct the status.",
        )
        codes[running] = NO_EVENT
        if unknown_cause is not None:
            codes[codes == _MISSING] = UNKNOWN
    refuse_rows(
        series,
        codes == _MISSING,
        "a missing cause",
        "Label those rows and name the label with censored= or unknown_cause=, or name a column "
        "that tells failures from censored units with status_col=.",
    )
    notes = [] if known is not None else _label_warnings(series, causes, censoring)
    for given in (*_as_list(censored if status is None else None), *_as_list(unknown_cause)):
        near = difflib.get_close_matches(
            str(given), [x for x in causes if isinstance(x, str)], 1, 0.85
        )
        if known is None and near and label_key(given) not in _keys(labels):
            notes.append(
                f"No row has the label {given!r}, and {near[0]!r} was read as a cause. Check the "
                "spelling."
            )
    if known is None and not censoring and _keys(_as_list(censored)) - _keys(_CENSORING):
        notes.append(
            f"No row has the censoring label {listed(_as_list(censored))}, so every row was read "
            f"as a failure. The labels found are {listed(labels)}."
        )
    return Coding(codes, tuple(causes), tuple(censoring), tuple(notes))
