"""Signs that a table was meant to be read in another way than its keywords say."""

import re
from collections.abc import Collection
from dataclasses import replace

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import counted, folded
from phfit._types import Array, Label
from phfit.data.likelihood_terms import event_bounds
from phfit.data.observations import Observations
from phfit.data.options import DataOptions
from phfit.data.units import consecutive_rows, unit_codes
from phfit.io.columns import column, is_duration, numbers, spreadsheet_errors

COUNT_NAMES = frozenset(
    {"count", "counts", "freq", "_freq", "_freq_", "frequency", "qty", "quantity"}
    | {"n_units", "num_units", "number of units", "number in state"}
)
_FEWEST_CLUSTERS = 10
_FEWEST_CONTINUED = 5
_START = re.compile(r"start|begin|entry|enter|trunc(ation)?|(?<=t)0|(?<=time)0")
_STOP = re.compile(r"stop|end|exit")
_TIME = re.compile(r"(t|time|days?|weeks?|months?|years?|hours?)?")
_PAIRS = (("1", "2"), ("", "2"), ("0", "1"), ("0", ""), ("in", "out"), ("from", "to"))
_ID = re.compile(r"(.*[\W_])?id|p?(atient|at)?id|(subj(ect)?|unit|patient|serial)\W?_?(id|no)?")


def _is_count(name: Label, series: pd.Series) -> bool:
    if series.dtype.kind not in "iuf":
        return False
    if name == "n":  # also the name of row numbers, and of a sample's size
        is_whole = ((series >= 1) & (series % 1 == 0)).all()
        return bool(is_whole and not series.diff().iloc[1:].isin([0, 1]).all())
    return folded(name) in COUNT_NAMES


def unused_counts(unused: pd.DataFrame, values: list[Array | pd.Series]) -> list[str]:
    """A warning if a column seems to count the units that have each row's other ``values``."""
    for name, series in unused.items():
        if _is_count(name, series):
            counts = numbers(series)
            keys = [counts, *(pd.factorize(x)[0] for x in values)]
            many = pd.DataFrame(dict(enumerate(keys)))[counts > 1]
            # A table whose rows were already repeated by their counts is mostly duplicates.
            if len(many) and many.duplicated(keep=False).mean() < 0.5:
                return [
                    f"Each row was read as one unit, although there is a column {name!r}. If it "
                    f"counts the units in a row, pass weights_col={name!r}; if not, drop it."
                ]
    return []


def _letters(name: object) -> str:
    """A name without signs or the word at, so that age_at_entry is ageentry."""
    return "".join(word for word in re.findall(r"[^\W_]+", folded(name)) if word != "at")


def _are_named_as_pair(start: str, stop: str) -> bool:
    if _START.search(start) and _STOP.search(stop) and _START.sub("", start) == _STOP.sub("", stop):
        return True
    return any(start.endswith(a) and start.removesuffix(a) + b == stop for a, b in _PAIRS)


def _is_start(series: pd.Series, frame: pd.DataFrame, options: DataOptions, time: Array) -> bool:
    """Whether a column's values could be the ages at which the rows start."""
    if series.dtype.kind not in "iuf" and not is_duration(series):
        return False
    values = numbers(series, options.time_unit)
    if not (late := values > 0).any() or np.mean(values[late] <= time[late]) < 0.9:
        return False
    ends = (numbers(other) for _, other in frame.items() if other.dtype.kind in "iuf")
    return not any(np.allclose(end, values + time, atol=0) for end in ends)  # times are lengths


def _unused_starts(
    frame: pd.DataFrame, unused: pd.DataFrame, options: DataOptions, data: Observations
) -> list[str]:
    if options.entry_col is not None or options.lower_bound_col is not None:
        return []
    stop = _letters(options.duration_col)

    def is_named_so(name: Label) -> bool:
        rest = _START.sub("", start := _letters(name))
        is_usual = rest != start and (rest == stop or bool(_TIME.fullmatch(rest)))
        return _are_named_as_pair(start, stop) or (is_usual and name in unused)

    return [
        f"Each row was read as one unit that was followed from time 0, although there is a column "
        f"{name!r}. Pass entry_col={name!r}, and id_col if a unit has several rows; or drop it."
        for name, series in frame.items()
        if is_named_so(name) and _is_start(series, frame, options, data.time)
    ]


def _continued_within(ids: pd.Series, entry: Array, data: Observations) -> int:
    """How many rows are followed by another of their unit, if the column can name units."""
    try:
        if ids.is_unique:
            return 0
        unit = unit_codes(ids, entry, data.time, data.is_event)
    except (DataError, TypeError):
        return 0
    return len(consecutive_rows(unit, entry, data.time)[0])


def _continued_by_time(entry: Array, data: Observations) -> int:
    """How many rows start late, if each does so where a censored row ends, beyond chance."""
    late, ends = entry[entry > 0], data.time[~data.is_event]
    if late[0] not in ends:
        return 0
    (starts, begun), ends = np.unique(late, return_counts=True), np.sort(ends)
    ended = np.searchsorted(ends, starts, "right") - np.searchsorted(ends, starts)
    is_matched = (begun <= ended).all() and begun.sum() >= max(_FEWEST_CONTINUED, 0.7 * ended.sum())
    return int(begun.sum()) if is_matched else 0


def _unjoined_rows(frame: pd.DataFrame, options: DataOptions, data: Observations) -> list[str]:
    if options.id_col is not None or data.entry is None or not data.entry.any():
        return []
    ids = [series for name, series in frame.items() if _ID.fullmatch(folded(name))]
    if options.cluster_col is not None:
        ids.append(column(frame, options.cluster_col, "cluster_col"))
    for series in ids:
        if count := _continued_within(series, data.entry, data):
            remedy = f"pass id_col={series.name!r}"
            break
    else:
        count, remedy = _continued_by_time(data.entry, data), "name the units with id_col"
    if not count:
        return []
    return [
        f"Each row was read as a unit of its own, although {counted(count, 'censored row')} may go "
        "on in a later row. The number of units, resampling and forecasts would then be wrong. If "
        f"a unit has several rows, {remedy}."
    ]


def _cut_intervals(options: DataOptions, data: Observations) -> list[str]:
    """A failure is placed within its own row, though its interval may begin in an earlier one."""
    if data.unit is None or data.entry is None:
        return []
    step = data.resolution or data.evident_rounding()
    lower = event_bounds(replace(data, entry=None, resolution=step))[0]
    is_cut = data.is_event & ~data.first_and_last[0] & (lower < data.entry * (1 - 1e-9))
    is_guess = data.resolution is None and data.lower is None  # then a few odd rows say little
    if is_cut.sum() <= 0.1 * data.is_event.sum() * is_guess:
        return []
    known = f"to a step of {step:g}" if (data.lower is None and step) else "to lie in an interval"
    return [
        f"For {counted(is_cut.sum(), 'failure')} whose time is known only {known}, the unit's last "
        "row starts inside that interval. The unit was read as still working at that start, which "
        f"makes lives too long. Move the cuts in {options.entry_col!r} to the intervals' ends."
    ]


def few_clusters(options: DataOptions, data: Observations) -> list[str]:
    """A warning if there are too few clusters for robust errors."""
    if data.cluster is None or (count := len(np.unique(data.cluster))) >= _FEWEST_CLUSTERS:
        return []
    return [
        f"Column {options.cluster_col!r} has only {counted(count, 'cluster')}. Robust errors need "
        "a few dozen, so these errors and p-values may be far too small. With so few, put the "
        "column in a formula instead."
    ]


def oversights(
    frame: pd.DataFrame, options: DataOptions, data: Observations, variables: Collection[str]
) -> list[str]:
    """The warnings about a table that is to be fitted, whose formulas read ``variables``."""
    covariates = [column(frame, name, "the formula") for name in variables]
    used = [column(frame, name, option) for option, name in options.columns().items()] + covariates
    unused, values = frame.copy(deep=False), [data.time, data.cause, *covariates]
    for name in {series.name for series in used}:
        del unused[name]
    return [
        *(unused_counts(unused, values) if options.weights_col is None else ()),
        *_unused_starts(frame, unused, options, data),
        *_unjoined_rows(frame, options, data),
        *_cut_intervals(options, data),
        *few_clusters(options, data),
        *dict.fromkeys(note for series in used for note in spreadsheet_errors(series)),
    ]
