"""The units in service, read from a user's table or from a fit's own rows."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._text import counted, folded, listed, plain
from phfit._types import Array, Label
from phfit.data.causes import CENSORING, as_labels
from phfit.data.designs import no_covariates
from phfit.data.options import DataOptions
from phfit.data.oversights import COUNT_NAMES
from phfit.data.totals import totals_note
from phfit.data.units import group_codes
from phfit.io.columns import column, non_negative, refuse_rows, rows_named
from phfit.parametric.result import FitResult
from phfit.reliability.fleets import Fleet
from phfit.terms.covariates import as_rows


@dataclass(frozen=True)
class FleetColumns:
    """A user's choice of columns; None leaves it to the usual names. ``rate`` may be a number."""

    age: Label = None
    count: Label = None
    rate: Label = None


def _find(frame: pd.DataFrame, given: Label, usual: list[object], option: str) -> pd.Series | None:
    present = {folded(name) for name in frame.columns}
    found = (name for name in usual if isinstance(name, str) and folded(name) in present)
    name = next(found, None) if given is None else given
    return None if name is None else column(frame, name, option)


def _refuse_failed(result: FitResult, frame: pd.DataFrame) -> None:
    """Stop a table like the fitted one whose failed units are still in it."""
    options, description = result.options, result.description
    events = _find(frame, None, [options.status_col or options.event_col], "event_col")
    if events is None:
        return
    codes, found = pd.factorize(events)

    def is_among(labels: Iterable[Label]) -> Array:
        keys = {folded(plain(label)) for label in labels}
        return np.array([*(folded(plain(label)) in keys for label in found), False])[codes]

    is_censored = is_among(description.censoring_labels or CENSORING) | (codes < 0)
    failures = (*description.causes, *as_labels(options.unknown_cause, "unknown_cause"))
    failed = is_among(failures) if options.status_col is None else ~is_censored
    remedy = "A fleet holds the units still in service, so remove all rows of those units."
    refuse_rows(events, failed, "failed units", remedy)
    if (strange := ~is_censored & ~is_among([""])).any():
        warn(
            f"The fleet's label {listed(events[strange].unique())} in column {events.name!r} "
            f"({rows_named(events, strange)}) is neither a cause nor the fit's label for "
            "censoring. Those units were taken to be in service; remove any that have failed.",
            DataWarning,
        )


def _latest_rows(result: FitResult, frame: pd.DataFrame, ages: Array) -> Array:
    """Which rows are units. In a table like the fitted one, a unit may have earlier rows too."""
    options, is_latest = result.options, np.ones(len(frame), dtype=bool)
    if (ids := _find(frame, None, [options.id_col], "id_col")) is not None:
        unit = group_codes(ids, "id")
        order = np.lexsort((ages, unit))
        is_latest[order[:-1]] = np.diff(unit[order]) != 0
        if not is_latest.all():
            warn(
                f"Column {ids.name!r} repeats in the fleet, so each unit was taken as it is in its "
                f"latest row, without {counted(np.sum(~is_latest), 'earlier row')}. Make sure that "
                "no row is left of a unit that has since failed.",
                DataWarning,
            )
    elif (starts := _find(frame, None, [options.entry_col, "start"], "entry_col")) is not None:
        late = starts[starts > 0] if starts.dtype.kind in "iuf" else starts[:0]
        if len(late) > 1 and late.isin(ages).all() and not (starts == ages).all():
            warn(
                "Each row of the fleet was read as a unit of its own, although those that start "
                f"late in column {starts.name!r} do so where others end. If a unit has several "
                "rows, keep only its latest, or fit with id_col.",
                DataWarning,
            )
    return is_latest


def _common_rate(rate: object, count: int) -> Array:
    if isinstance(rate, bool) or not isinstance(rate, int | float | np.number | None):
        raise DataError(f"rate must be a number, or name a column of the fleet; got {rate!r}.")
    if not 0 <= (value := 1.0 if rate is None else float(rate)) < np.inf:
        raise DataError(f"rate must be finite and at least 0; got {rate!r}.")
    return np.full(count, value)


def _survivors(result: FitResult, columns: FleetColumns) -> tuple[Fleet, pd.Index]:
    if columns.age is not None or columns.count is not None or isinstance(columns.rate, str):
        raise DataError("age_col, count_col and a column of rates need a fleet that holds them.")
    if (data := result.data) is None:
        raise DataError(
            "This fit was saved without its rows, so give a fleet: a table of the ages of the "
            "units in service. Or use save(path, include_data=True)."
        )
    if not len(rows := np.flatnonzero(~data.is_event & data.first_and_last[1])):
        raise DataError(
            "Every fitted unit has failed, so give a fleet: a table of the ages of the units in "
            "service, such as {'age': [0], 'count': [100]} for a hundred new ones."
        )
    rate, counts = _common_rate(columns.rate, len(rows)), data.in_population().weight
    return Fleet(data.time[rows], counts[rows], rate, data.designs[rows]), pd.Index(rows)


def _as_table(fleet: object, names: list[str]) -> pd.DataFrame:
    """A Series holds ages, unless it is one unit's values under the ``names`` of columns."""
    is_flat = isinstance(fleet, dict) and all(np.ndim(value) == 0 for value in fleet.values())
    if is_flat or isinstance(fleet, pd.Series):
        values = pd.Series(fleet)
        labels = values.index if values.index.dtype.kind == "O" else ()
        if set(map(folded, names)).isdisjoint(map(folded, labels)):
            return values.to_frame("age")
    if isinstance(fleet, list | tuple | range | np.ndarray) and np.ndim(fleet) == 1:
        is_records = isinstance(fleet, np.ndarray) and fleet.dtype.names
        return as_rows(fleet if is_records else {"age": fleet})
    return as_rows(fleet)


def read_fleet(result: FitResult, fleet: object, columns: FleetColumns) -> tuple[Fleet, pd.Index]:
    """The units of a table, or else the fit's own survivors, and the labels of their rows."""
    if fleet is None:
        return _survivors(result, columns)
    options, variables = (
        result.options,
        () if result.covariates is None else result.covariates.variables,
    )
    names = columns.age, options.duration_col, "age", "count", "rate", *variables
    frame = _as_table(fleet, [name for name in names if isinstance(name, str)])
    if not len(frame):
        raise DataError("The fleet has no rows.")
    if missing := [name for name in variables if name not in frame.columns]:
        raise DataError(
            f"The fleet needs a column for each covariate, and lacks {listed(missing)}."
        )

    def find(given: Label, fitted: object, usual: str, option: str) -> pd.Series | None:
        is_covariate = usual in map(folded, variables)
        return _find(frame, given, [fitted] if is_covariate else [fitted, usual], option)

    if (ages := find(columns.age, options.duration_col, "age", "age_col")) is None:
        raise DataError(
            f"Name the column of the units' time in service with age_col. The fleet has "
            f"{listed(frame.columns, 30)}"
            + (", and 'age' is one of the fit's covariates." if "age" in variables else ".")
        )
    counts = find(columns.count, options.weights_col, "count", "count_col")
    summed = (DataOptions(each.name) for each in (ages, counts) if each is not None)
    for note in [note for each in summed for note in totals_note(frame, each)][:1]:
        warn(note, DataWarning)
    _refuse_failed(result, frame)
    for name in frame.columns if counts is None else ():
        if folded(name) in COUNT_NAMES and name not in variables:
            warn(
                f"Each row of the fleet was read as one unit. If {name!r} counts the units in a "
                "row, name it with count_col.",
                DataWarning,
            )
    is_column = columns.rate is None or isinstance(columns.rate, str)
    rates = find(columns.rate, None, "rate", "rate") if is_column else None
    if ages.dtype.kind == "m" and result.description.time_unit is None:
        raise DataError("The fit's unit of time is not known, so give the ages as numbers.")
    units = Fleet(
        non_negative(ages, "ages", result.description.time_unit or "days"),
        np.ones(len(frame)) if counts is None else non_negative(counts, "counts"),
        _common_rate(columns.rate, len(frame)) if rates is None else non_negative(rates, "rates"),
        result.designs(frame) if variables else no_covariates(len(frame)),
    )
    is_latest = _latest_rows(result, frame, units.age)
    return (units, frame.index) if is_latest.all() else (units[is_latest], frame.index[is_latest])
