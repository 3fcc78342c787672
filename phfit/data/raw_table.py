"""Taking a table's columns as they come: what each one holds, and whether it can be a covariate."""

import re
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._types import Array, Label
from phfit.data.leakage import ends_of_spans, suspected_leak
from phfit.data.tables import Dataset
from phfit.io.columns import column_name
from phfit.terms.covariates import Covariates
from phfit.terms.groups import level_texts
from phfit.terms.raw import RawColumn, as_numbers

_ID_NAME = re.compile(
    r"(?i:(^|[\W_])(id|no|nr|serial|index|key|mrn|row|unnamed)([\W_]|$))|[a-z]I[Dd]$"
)
_FEW_LEVELS, _MOSTLY = 20, 0.9
_FEW_TEXTS = 10


def _is_id(name: str, values: Array, n_units: float) -> bool:
    """Whole numbers that nearly all differ, and are named like an id or run without gaps."""
    distinct = np.unique(values[np.isfinite(values)])
    if len(distinct) < max(_FEW_LEVELS, _MOSTLY * n_units) or (distinct % 1).any():
        return False
    return bool(_ID_NAME.search(name)) or np.ptp(distinct) < 1.5 * len(distinct)


def _is_dated(series: pd.Series, texts: list[str]) -> bool:
    return series.dtype.kind == "M" or bool(texts and re.match(r"\d{4}-\d\d-\d\d", texts[0]))


def _term(series: pd.Series, weight: Array) -> tuple[RawColumn, Array, Array | None]:
    """A column's term, its rows' codes, and its values if they are numbers."""
    name, n_units, kind = str(series.name), weight.sum(), series.dtype.kind
    try:
        codes, texts = (pd.factorize(series)[0], []) if kind in "iufmM" else level_texts(series)
    except DataError:
        return RawColumn(name, "set aside: not plain values"), np.zeros(len(series), int), None
    if codes.min() == codes.max():
        return RawColumn(name, "set aside: constant"), codes, None
    if (
        kind != "b"
        and not isinstance(series.dtype, pd.CategoricalDtype)
        and (kind in "iufmM" or len(texts) > 2)
    ):
        values, is_text = as_numbers(series)
        stray = len(np.unique(codes[is_text]))
        if not stray or (len(texts) > _FEW_TEXTS and stray < (1 - _MOSTLY) * len(texts) + 1):
            noun = "dates" if _is_dated(series, texts) else "numbers"
            if not np.isfinite(values).any():
                return RawColumn(name, "set aside: no finite values"), codes, None
            if noun == "numbers" and _is_id(name, values, n_units):
                return RawColumn(name, "set aside: an id"), codes, None
            noun += f", with text such as {series[is_text].iloc[0]!r} as gaps" if stray else ""
            marks = tuple(sorted(set(series[is_text].astype(str))))
            term = replace(RawColumn.of_numbers(name, values, weight, noun), marks=marks)
            return term, np.where(is_text, -1, codes), values
    is_wordy = np.median([len(text.split()) for text in texts[:1000]]) > 3
    if len(texts) > max(_FEW_TEXTS, weight[codes >= 0].sum() / (5 if is_wordy else 2)):
        return RawColumn(name, f"set aside: {'free text' if is_wordy else 'an id'}"), codes, None
    return RawColumn.of_labels(name, codes, texts, weight), codes, None


def _plain_values(series: pd.Series, values: Array | None) -> Array:
    """Numbers or text, which a saved fit can keep for its contrasts."""
    if values is not None:
        return values
    codes, texts = level_texts(series)
    return np.array([*texts, None], dtype=object)[codes]


def _chosen(dataset: Dataset, wanted: Sequence[Label] | None) -> list[Label]:
    frame, taken = dataset.frame, () if dataset.covariates is None else dataset.covariates.variables
    roles = {
        column_name(frame, name, role): role for role, name in dataset.options.columns().items()
    }
    in_formula = {column_name(frame, name, "the formula") for name in taken}
    names = frame.columns if wanted is None else wanted
    found = list(dict.fromkeys(column_name(frame, name, "covariates") for name in names))
    for name in found if wanted is not None else ():
        if roles.get(name) in ("duration_col", "event_col", "status_col", "lower_bound_col"):
            raise DataError(
                f"Column {name!r} is the outcome ({roles[name]}), so it is no covariate."
            )
    return [x for x in found if x not in in_formula and not (wanted is None and x in roles)]


def with_raw_columns(dataset: Dataset, wanted: Sequence[Label] | None) -> Dataset:
    """The data with a term for each wanted column, after any terms of its formula.

    None wants all that have no other role, less any that give the outcome away.
    """
    data, frame = dataset.data, dataset.frame.copy(deep=False)
    weight = data.weight  # shared between a unit's rows, so that it counts once
    if data.unit is not None:
        weight = weight / np.bincount(data.unit)[data.unit]
    terms, leaks, dates = [], {}, {}
    for name in _chosen(dataset, wanted):
        term, codes, values = _term(frame[name], weight)
        terms.append(term)
        if term.is_used and frame[name].dtype.kind not in "biuf":
            frame[name] = _plain_values(frame[name], values)
        if term.is_used and (leak := suspected_leak(codes, values, data, data.weight)):
            leaks[term.name] = leak
        if values is not None and term.reading.startswith("dates"):
            dates[term.name] = values
    if not terms:
        return dataset
    leaks |= dict.fromkeys(sorted(ends_of_spans(dates, data)), "is the date of failure")
    remedy = (
        "It was used, since it was named, but the fit is not valid unless it is known at the start."
    )
    if wanted is None:
        remedy = "It was set aside. If it is known at the start, name it in covariates=[...]."
        aside = "set aside: it gives the outcome away"
        terms = [RawColumn(x.name, aside) if x.name in leaks else x for x in terms]
    notes = [
        f"Column {name!r} gives the outcome away: it {how}. {remedy}" for name, how in leaks.items()
    ]
    for note in notes:
        warn(note, DataWarning)
    earlier = () if dataset.covariates is None else dataset.covariates.terms
    covariates = Covariates((*earlier, *terms), bool(dataset.options.shared_effects))
    designs = np.empty((len(data), covariates.width), order="F")
    designs[:, : data.designs.shape[1]] = data.designs
    for term, span in zip(terms, covariates.spans[len(earlier) :], strict=True):
        designs[:, span] = term.columns(frame, quiet=True)
    data = replace(data, covariates=designs, notes=(*data.notes, *notes))
    return dataset._replace(data=data, covariates=covariates, frame=frame)
