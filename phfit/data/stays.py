"""Reading a table of stays. It goes through the door of ``fit``, and is then joined into paths."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._limits import MAX_FITTED_STATES
from phfit._text import amount, counted, folded, listed, plain
from phfit._types import Array, Label
from phfit.data.arguments import with_dots_expanded, with_named_columns
from phfit.data.causes import NO_EVENT, as_labels, code_causes, sorted_labels
from phfit.data.groups import with_column
from phfit.data.labels import CENSORING, doubtful_failures, label_key
from phfit.data.observations import Observations
from phfit.data.options import DataOptions
from phfit.data.stay_rows import RESET, Stays, plain_fields
from phfit.data.tables import Dataset, counted_rows, read_for_fitting
from phfit.data.totals import totals_note
from phfit.data.units import group_codes, refuse_units, varies_within
from phfit.io.columns import column, column_name, non_negative, numbers, refuse_rows
from phfit.terms.base import HAZARD

_SAME = 1e-12  # times this close, relatively, differ by the rounding of sums alone
_FEWEST_RETURNS = 5
_USE_STOPS = "give each row's start in entry_col, and its stop in duration_col"


class StayColumns(NamedTuple):
    """The columns that only a table of stays has."""

    from_col: object = "from_state"
    entered_col: object = None


def _check_options(options: DataOptions, clock: str) -> None:
    if strange := options.given().keys() & {"lower_bound_col", "unknown_cause"}:
        raise TypeError(
            f"fit_paths takes no {listed(sorted(strange))}: it needs each move's time and state. "
            "For states that are seen only at visits, use MultiStateFitter."
        )
    if options.event_col is None:
        raise DataError("fit_paths needs the column of next states. Name it with event_col.")
    if clock != RESET and options.rounding != "up":
        raise DataError(
            "On a clock that runs on, a stay starts when the one before ends, so times can only be "
            "rounded up. Add the difference to the times, and leave out rounding=."
        )


def _origins(sources: pd.Series) -> tuple[tuple[Label, ...], Array]:
    """The states that have rows, and each row's among them."""
    refuse_rows(sources, sources.isna().to_numpy(), "a missing state", "Fill it in.")
    if sources.astype(str).nunique() > MAX_FITTED_STATES:
        raise DataError(
            f"Column {sources.name!r} has more states than the limit of {MAX_FITTED_STATES}. Check "
            "from_col, or merge some states."
        )
    coding = code_causes(sources, None, [], None, None)
    return coding.causes, coding.codes.astype(np.intp)


def _with_origins_renamed(
    targets: pd.Series, origins: tuple[Label, ...], censored: object
) -> tuple[pd.Series, list[str]]:
    """The next states, and the names by which those that have rows are known among them.

    A state such as 0 or "working" would otherwise be taken for censoring, or be suspected of it.
    """
    names = [
        x if isinstance(x, str) and not doubtful_failures([x], False) else f"state with rows ({k})"
        for k, x in enumerate(origins, 1)
    ]
    by_key = dict(zip(map(label_key, origins), names, strict=True))
    by_key |= dict.fromkeys(map(label_key, as_labels(censored, "censored")), "")
    exact = dict(zip(origins, names, strict=True))
    try:
        codes, labels = pd.factorize(targets)
    except TypeError:
        return targets, names
    renamed = [
        exact.get(plain(label), name) if (name := by_key.get(label_key(plain(label)))) else label
        for label in labels
    ]
    values = np.array([*renamed, None], dtype=object)[codes]
    return pd.Series(values, targets.index, name=targets.name), names


def _through_the_door(
    frame: pd.DataFrame, options: DataOptions, origins: tuple[Label, ...]
) -> tuple[Dataset, Array, list[Label]]:
    """The rows as times and causes, each one's start, and the state behind each cause."""
    shown, name = frame.copy(deep=False), column_name(frame, options.event_col, "event_col")
    censored = options.censored if options.status_col is None else None
    shown[name], names = _with_origins_renamed(frame[name], origins, censored)
    own, start = replace(options, id_col=np.arange(len(frame))), np.zeros(len(frame))
    time = numbers(column(frame, options.duration_col, "duration_col"), options.time_unit)
    if options.entry_col is not None:
        start = numbers(column(frame, options.entry_col, "entry_col"), options.time_unit)
        if 10 * (start > time).sum() > len(time) > 10:
            remedy = (
                "With entry_col, duration_col is the time at which a row stops, not its length."
            )
            starts = column(frame, options.entry_col, "entry_col")
            refuse_rows(starts, start > time, "an entry after the exit time", remedy)
        if (is_instant := np.isclose(start, time, rtol=_SAME, atol=0) & (time > 0)).any():
            own = replace(own, entry_col=np.where(is_instant, 0, start))
    for _, series in frame.items():
        # A start past the time shows that the times are lengths, and a column of stops says so.
        if folded(series.name) == "start" and series.dtype.kind in "iuf" and (series > time).any():
            shown, _ = with_column(shown, numbers(series) + time, "stop")
    dataset = read_for_fitting(shown, own, has_likelihood=False)
    labels = [origins[names.index(c)] if c in names else c for c in dataset.data.causes]
    return dataset, start, labels


def _snapped(times: Array, sizes: Array) -> Array:
    """The times, made equal where they differ only by the rounding of numbers of some size."""
    order = np.argsort(times, kind="stable")
    ordered, snapped = times[order], np.empty(len(times))
    is_new = np.append(True, np.diff(ordered) > _SAME * sizes[order][1:])
    snapped[order] = ordered[is_new][np.cumsum(is_new) - 1]
    return snapped


def _on_clock(start: Array, stop: Array) -> list[Array]:
    return np.split(_snapped(both := np.append(start, stop), both), 2)


def _shifted(values: Array) -> Array:
    return np.roll(values, 1)


class _Paths:
    """The rows in order of unit and time. It refuses what cannot be a path, and collects notes."""

    def __init__(
        self, data: Observations, source: Array, start: Array, ids: pd.Series | None, clock: str
    ) -> None:
        self.notes: list[str] = []
        self.has_stops = data.entry is not None
        stop, is_last = data.time, ~np.isin(data.cause, source)
        if self.has_stops:
            start, stop = _on_clock(start, stop)
        self.order = order = np.arange(len(data))
        if ids is not None:
            unit = group_codes(ids, "id")
            self.order = order = np.lexsort(
                (is_last, stop, start, unit)[0 if self.has_stops else 3 :]
            )
        self.rows, self.source = data.take(order), source[order]
        self.start, self.stop = start[order], stop[order]
        moved = _shifted(self.rows.is_event)
        self.continues = self.source == np.where(
            moved, _shifted(self.rows.cause), _shifted(self.source) if self.has_stops else NO_EVENT
        )
        if ids is None:
            self.follows = self.continues.copy()
            if self.has_stops:
                self.follows &= (self.start == _shifted(self.stop)) & (self.start > 0)
                self.follows &= self.rows.weight == _shifted(self.rows.weight)
        else:
            self.follows = unit[order] == _shifted(unit[order])
        self.follows[0] = False
        self.unit = np.cumsum(~self.follows) - 1
        self.ids = pd.Series(self.unit + 1, name="path") if ids is None else ids.iloc[order]
        if not self.has_stops:
            ends = pd.Series(self.stop).groupby(self.unit).cumsum().to_numpy()
            self.start, self.stop = _on_clock(_shifted(ends) * self.follows, ends)
        self.is_joined = self.follows & (self.start == _shifted(self.stop))
        self._check(self.has_stops or clock != RESET)
        if ids is None and (loose := ~is_last & np.roll(~self.follows, -1)).any():
            self.notes.append(
                f"There is no column 'id', and after {counted(loose.sum(), 'move')} the next row "
                "does not go on from it, so a new path was begun. If a unit's rows are not "
                "together and in order, name the units with id_col."
            )

    def _refuse(self, marked: Array, problem: str, remedy: str) -> None:
        refuse_units(self.ids, np.flatnonzero(marked), problem, remedy)

    def _check(self, is_strict: bool) -> None:
        rows, follows, is_instant = self.rows, self.follows, self.start == self.stop
        broken = self.is_joined & ~self.continues
        if not is_strict:
            if broken.any():
                self.notes.append(
                    f"{broken.sum()} sojourns do not start in the state in which their path's "
                    "previous row ended. The fit does not depend on the order of rows, but its "
                    f"initial law does. Sort each unit's rows by time, or {_USE_STOPS}."
                )
            return
        remedy = "Each row must start at or after the end of the one before."
        self._refuse(follows & (self.start < _shifted(self.stop)), "with rows that overlap", remedy)
        remedy = "Correct the states or the times."
        if not self.has_stops:
            remedy = f"Sort each unit's rows by time, or {_USE_STOPS}."
        is_over = _shifted(rows.is_event & ~np.isin(rows.cause, self.source))
        problem = "with a row that does not start in the state in which the one before ended"
        self._refuse(broken | (follows & is_over), problem, remedy)
        self._refuse(
            is_instant & rows.is_event & ~self.is_joined & (self.start > 0),
            "with a move at the very time of a late entry",
            "A unit must be seen before it moves. Correct those rows, or remove them.",
        )
        for values, what in ((rows.weight, "weight"), (rows.cluster, "cluster")):
            if values is not None:
                remedy = f"Give all rows of a unit the same {what}."
                self._refuse(
                    follows & (values != _shifted(values)), f"whose {what} changes", remedy
                )

    def times_in_state(self, entered: pd.Series | None, time_unit: str) -> tuple[Array, ...]:
        """Each row's stay, the time in its state at both its ends, and whether that is a guess."""
        rows, moved = self.rows, self.follows & _shifted(self.rows.is_event)
        opens = ~(self.follows & self.continues) | moved
        stay, is_guess = np.cumsum(opens) - 1, np.zeros(len(rows), dtype=bool)
        if not self.has_stops:
            return stay, np.zeros(len(rows)), rows.time, is_guess
        if entered is None:
            is_seen, is_initial = moved & self.continues, ~np.isin(self.source, rows.cause)
            began = np.where(is_seen, _shifted(self.stop), self.start * ~is_initial)[opens][stay]
            is_guess = opens & ~is_seen & (began > 0)
        else:
            began = non_negative(entered := entered.iloc[self.order], "times of entry", time_unit)
            remedy = "A state is entered at or before the start of its rows. Correct them."
            refuse_rows(entered, began > self.start * (1 + _SAME), "a time after the start", remedy)
        ends = np.maximum(np.concatenate([[0], self.start - began, self.stop - began]), 0)
        ends = _snapped(ends, np.concatenate([[0], self.start, self.stop]))
        return stay, *np.split(ends[1:], 2), is_guess


def _doubts(stays: Stays, options: DataOptions) -> list[str]:
    """Signs that the rows are not what they were taken for."""
    notes, moved, last = [], stays.is_event, stays.first_and_last[1]
    returns, is_unlabelled = stays.cause == stays.source, options.censored is None and moved.all()
    is_usual = returns.sum() > moved.sum() / 2 and len(np.unique(stays.source)) > 1
    if returns.sum() >= _FEWEST_RETURNS and (is_unlabelled or is_usual):
        notes.append(
            f"{counted(returns.sum(), 'row')} of {len(stays):,} end in the state in which they "
            "began, and each was read as a move that starts a new stay. If the rows are pairs of "
            "visits, the times of the moves are not known: use MultiStateFitter. If such a row "
            "means that observation stopped, label it 'censored'."
        )
    for k, state in enumerate(stays.causes):
        ends = stays.cause == k
        if is_unlabelled and label_key(state) in CENSORING and ends.any() and last[ends].all():
            notes.append(
                f"{state!r} is a state, so in column {options.event_col!r} it was read as a move "
                f"and no row as censored. If it means censored there, pass censored={state!r}."
            )
    if (is_instant := (stays.reached == 0) | (stays.entry == stays.time))[moved].any():
        count, moves = stays.weight @ is_instant, stays.weight @ (is_instant & moved)
        notes.append(
            f"The length of {counted(count, 'stay')} is 0, with a move in {amount(moves)}. No move "
            "was dropped. Aalen-Johansen, and a clock that runs on, count a unit's moves at one "
            "time as one, to the last state. A clock that is reset reads such a move as coming "
            "before the shortest positive stay in its state."
        )
    return notes


def _guess_notes(paths: _Paths, is_guess: Array) -> list[str]:
    if not is_guess.any():
        return []
    names = paths.ids[is_guess].unique()
    return [
        f"{counted(is_guess.sum(), 'stay')} began before the unit was seen ({paths.ids.name} "
        f"{listed(names)}). The clock was reset at the row's start, which makes such stays too "
        "short. Give the time at which each row's state was entered in entered_col, or use "
        "AutoFitter with clock='forward'."
    ]


def read_stays(table: object, options: DataOptions, columns: StayColumns, clock: str) -> Dataset:
    """Validate a table whose ``data`` are `Stays`, and give each warning about it once."""
    _check_options(options, clock)
    frame, options = with_named_columns(table, options)
    frame, from_col = with_column(frame, columns.from_col, "from_col")
    frame, entered_col = with_column(frame, columns.entered_col, "entered_col")
    frame = counted_rows(frame, options)
    if options.id_col is None and "id" in map(folded, frame.columns):
        options = replace(options, id_col=column_name(frame, "id", "id_col"))
    ids = None if options.id_col is None else column(frame, options.id_col, "id_col")
    entered = None if entered_col is None else column(frame, entered_col, "entered_col")
    if entered is not None and options.entry_col is None:
        raise DataError(f"With entered_col, {_USE_STOPS}.")
    sources = column(frame, from_col, "from_col")
    own_names = [series.name for series in (sources, entered) if series is not None]
    options = with_dots_expanded(frame.drop(columns=own_names), options)
    try:
        origins, source = _origins(sources)
    except DataError as error:
        raise DataError(" ".join([str(error), *totals_note(frame, options)])) from None
    dataset, start, labels = _through_the_door(frame, options, origins)
    states = tuple(sorted_labels({*origins, *labels}))
    cause = np.array([*map(states.index, labels), NO_EVENT])[dataset.data.cause]
    data = replace(dataset.data, cause=cause, causes=states)
    paths = _Paths(data, np.array([*map(states.index, origins)])[source], start, ids, clock)
    stay, spent, reached, is_guess = paths.times_in_state(entered, options.time_unit)
    stays = Stays(
        **plain_fields(replace(paths.rows, entry=paths.start, time=paths.stop, unit=paths.unit)),
        source=paths.source,
        stay=stay,
        rank=np.arange(len(data)),
        spent=spent,
        reached=reached,
    )
    if (covariates := dataset.covariates) is not None:
        of_stay = np.delete(stays.designs, covariates.positions(HAZARD), axis=1)
        remedy = "Only those in hazard_formula may; the others describe a whole stay."
        problem = "whose covariates change within a stay"
        refuse_units(paths.ids, varies_within(stay, of_stay), problem, remedy)
    notes = paths.notes + _doubts(stays, options) + _guess_notes(paths, is_guess & (clock == RESET))
    for note in notes:
        warn(note, DataWarning)
    stays = replace(stays.take(np.argsort(paths.order)), notes=(*data.notes, *notes))
    read = () if covariates is None else covariates.variables
    return Dataset(stays, covariates, options, frame.drop(columns=list({*own_names} - {*read})))
