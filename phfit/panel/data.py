"""Reading a table of visits into steps, each from one visit to the unit's next."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
import pandas as pd

from phfit._errors import DataError, ModelError
from phfit._text import counted, folded, listed, plain
from phfit._types import Array, Label
from phfit.data.arguments import with_named_columns
from phfit.data.causes import as_labels
from phfit.data.extremes import extreme_notes
from phfit.data.labels import label_key
from phfit.data.options import DataOptions
from phfit.data.oversights import unused_counts
from phfit.data.population import variables_in
from phfit.data.tables import counted_rows
from phfit.data.units import group_codes, refuse_units, varies_within
from phfit.io.columns import MISSING_MARKS, column, is_duration, numbers, refuse_rows, seconds_in
from phfit.panel.structure import Effects, Graph
from phfit.terms.base import HAZARD
from phfit.terms.covariates import Covariates
from phfit.terms.formulas import columns_read, with_names_quoted
from phfit.terms.linear import Linear
from phfit.terms.splitting import terms_of

_MARKS = MISSING_MARKS - {"none", "-"}  # those two often name a real category

Formulas = str | Mapping[tuple[Label, Label], str] | None


class Layout(NamedTuple):
    """Where things are in a table of visits: the usual options, and those of panel data alone."""

    options: DataOptions
    censored: object = None
    confirmed_col: Label = None


@dataclass(frozen=True)
class Steps:
    """The steps, by unit and time. All fields but the last have a row for each.

    With S states, a ``reading`` below S is that state as it was read. Any other is a row of
    ``sets``, less S, which marks the states in which the unit may truly be.
    """

    opens: Array  # the state at the unit's first visit in its first step, and otherwise -1
    length: Array
    reading: Array
    enters: Array  # whether the state was entered at that very time
    weight: Array
    cluster: Array
    designs: Array
    sets: Array

    def __len__(self) -> int:
        return len(self.length)

    @cached_property
    def unit(self) -> Array:
        """Each step's unit, from 0."""
        return np.cumsum(self.opens >= 0) - 1

    @cached_property
    def elapsed(self) -> Array:
        """The time from the unit's first visit to each step's end."""
        return pd.Series(self.length).groupby(self.unit).cumsum().to_numpy()

    def cuts(self, size: int) -> list[int]:
        """Where blocks of whole units begin and end, with about so many steps in each."""
        firsts = np.flatnonzero(self.opens >= 0)
        return [*firsts[np.unique(firsts // size, return_index=True)[1]].tolist(), len(self)]

    def take(self, rows: Array | slice) -> Self:
        """The steps of some whole units."""
        return replace(self, **{f.name: getattr(self, f.name)[rows] for f in fields(self)[:-1]})

    @cached_property
    def seen(self) -> tuple[Array, Array]:
        """The states recorded at each step's start and end. A set keeps the state before it."""
        count = self.sets.shape[1]
        only = np.where(self.sets.sum(axis=1) == 1, self.sets.argmax(axis=1), -1)
        ends = np.append(np.arange(count), only)[self.reading]
        ends = np.where(ends < 0, self.opens, ends)
        ends = ends[np.maximum.accumulate(np.where(ends < 0, 0, np.arange(len(ends))))]
        return np.where(self.opens < 0, np.roll(ends, 1), self.opens), ends


class Panel(NamedTuple):
    """A table, read. ``ids`` names each step's unit, and ``notes`` are warnings not yet given."""

    steps: Steps
    effects: Effects | None
    ids: pd.Series
    layout: Layout
    time_unit: str | None
    notes: list[str]
    variables: pd.DataFrame | None  # the columns behind each step's design


def _with_dates(series: pd.Series) -> pd.Series:
    """The column as dates if it holds date objects or ISO text, which is never ambiguous."""
    if series.dtype.kind != "O" or not re.match(r"\d{4}-\d\d-\d\d", str(series.iloc[0])):
        return series
    dates = pd.to_datetime(series.astype(str), format="ISO8601", errors="coerce", utc=True)
    refuse_rows(series, dates.isna().to_numpy(), "no date", "Write it like 2020-04-03.")
    return dates


def _times(series: pd.Series, time_unit: str) -> Array:
    if series.dtype.kind == "M":  # only differences count, so dates need no origin
        series = series - series.min()
    values = numbers(series, time_unit)
    remedy = "Give every visit its time, or remove the row."
    refuse_rows(series, ~np.isfinite(values), "missing or infinite times", remedy)
    return values


def state_sets(censored: object, graph: Graph) -> tuple[list[Label], Array]:
    """The labels for unknown states, and the sets: each state alone, all, and those labels'."""
    if not isinstance(censored, Mapping):
        sets = dict.fromkeys(as_labels(censored, "censored"), ~graph.is_absorbing)
    else:
        sets = {}
        for label, states in censored.items():
            members = states if pd.api.types.is_list_like(states) else [states]
            codes = [graph.code(state, "censored") for state in members]
            sets[plain(label)] = np.isin(np.arange(len(graph.states)), codes)
    keys = set(map(label_key, graph.states))
    if odd := [
        label for label, among in sets.items() if label_key(label) in keys or not any(among)
    ]:
        raise ModelError(
            f"In censored, {listed(odd)} must be a label that is no state, and stand for some "
            "states, as in censored={99: [1, 2]}."
        )
    count = len(graph.states)
    return list(sets), np.vstack([np.eye(count), np.ones(count), *sets.values()]).astype(bool)


def _readings(series: pd.Series, ids: pd.Series, graph: Graph, sets: list[Label]) -> Array:
    """Each row's state, or 2 S + 1 + the number of its set."""
    try:
        codes, labels = pd.factorize(series)
    except TypeError:
        raise DataError(f"Column {series.name!r} must hold one plain label in each row.") from None
    remedy = "Remove those visits, or give them a label and pass it as censored=."
    refuse_units(ids, np.flatnonzero(codes < 0), f"with a missing {series.name!r}", remedy)
    known = {label_key(state): k for k, state in enumerate(graph.states)}
    known |= {label_key(label): 2 * len(graph.states) + 1 + k for k, label in enumerate(sets)}
    found = np.array([known.get(label_key(plain(label)), -1) for label in labels])
    if (found < 0).any():
        strange = [plain(label) for label in labels[found < 0]]
        refuse_units(
            ids,
            np.flatnonzero(found[codes] < 0),
            f"with a {series.name!r} of {listed(strange)}, which is in none of the transitions",
            "Add its moves to transitions. If it means that the unit was alive in an unknown "
            f"state, pass censored={strange[0]!r}.",
        )
    return found[codes]


def _confirmed(frame: pd.DataFrame, name: Label) -> Array:
    series = column(frame, name, "confirmed_col")
    remedy = "Use 1 or True where the state is certain, and 0 or False where it may be misread."
    refuse_rows(series, ~series.isin([0, 1]).to_numpy(bool), "values other than 0 and 1", remedy)
    return series.to_numpy(dtype=bool)


def _moves_by_formula(formulas: Formulas, graph: Graph) -> dict[str, tuple[int, ...]]:
    if formulas is None:
        return {}
    if isinstance(formulas, str):
        return {formulas: tuple(range(len(graph.moves)))}
    if not isinstance(formulas, Mapping) or not all(isinstance(f, str) for f in formulas.values()):
        raise DataError(
            "hazard_formula is text for all moves, like 'age + sex', or a dict with text for "
            f"some, like {{(1, 2): 'age'}}; got {formulas!r:.200}."
        )
    found: dict[str, tuple[int, ...]] = {}
    for pair, formula in formulas.items():
        (move,) = graph.pairs([pair], "hazard_formula")
        if move not in graph.moves:
            raise ModelError(f"hazard_formula names {pair!r}, which is not in transitions.")
        found[formula] = (*found.get(formula, ()), graph.moves.index(move))
    return found


def _units(ids: pd.Series, rows: Array) -> str:
    names = ids.iloc[rows].unique()
    return f"{counted(len(names), 'unit')} ({ids.name} {listed(names)})"


def _gap_notes(frame: pd.DataFrame, names: set[str], ids: pd.Series, starts: Array) -> list[str]:
    """Refuse a gap at a visit that starts a step. One at a unit's last visit does no harm."""
    notes = []
    for name in sorted(names):
        series = column(frame, name, "the formula")
        gaps = series.isna().to_numpy()
        if series.dtype.kind not in "biufmM":
            gaps = (
                gaps | series.isin([v for v in series[~gaps].unique() if not folded(v)]).to_numpy()
            )
            marks = [v for v in series[~gaps].unique() if folded(v) in _MARKS]
            if (is_marked := series.isin(marks).to_numpy()).any():
                notes.append(
                    f"{listed(marks)} in column {name!r} was read as a category, in "
                    f"{_units(ids, np.flatnonzero(is_marked))}. If it means a missing value, fill "
                    "it in or remove those units."
                )
        remedy = "Fill them in or remove those units; no row is dropped unasked."
        refuse_units(ids, starts[gaps[starts]], f"with missing values in column {name!r}", remedy)
        if gaps.any():
            notes.append(
                f"Column {name!r} is missing at the last visit of "
                f"{_units(ids, np.flatnonzero(gaps))}. Those visits were kept: a value holds from "
                "its visit to the next, so the last is not needed."
            )
    return notes


def _step_notes(
    ids: pd.Series, graph: Graph, time: Array, reading: Array, before: Array, after: Array
) -> list[str]:
    """Refuse the steps that no model allows, and remark on the rows that tell nothing."""
    notes, is_tied = [], time[before] == time[after]
    remedy = (
        "Correct the times, or keep one of the rows. A unit that was repaired at a visit goes on "
        "under a new id."
    )
    differs = reading[before] != reading[after]
    refuse_units(ids, after[is_tied & differs], "with two states at one time", remedy)
    # An absorbing state that is found at a visit may be found again, which changes nothing.
    final = [state for state in graph.exact if graph.is_absorbing[state]]
    if (is_late := np.isin(reading[before], final) & ~is_tied).any():
        states = listed(graph.states[s] for s in np.unique(reading[before[is_late]]))
        remedy = (
            "Remove the later rows. If the unit was repaired or replaced, give what follows a new "
            "id; if that state can be left, add the move to transitions."
        )
        problem = f"with a visit after the absorbing state {states}"
        refuse_units(ids, after[is_late], problem, remedy)
    if is_tied.any():
        notes.append(
            f"A visit is repeated, with the same time and state, in {_units(ids, after[is_tied])}. "
            "It was counted once."
        )
    is_alone = np.ones(len(time), dtype=bool)
    is_alone[before] = is_alone[after] = False
    if is_alone.any():
        notes.append(
            f"There is only one visit of {_units(ids, np.flatnonzero(is_alone))}, which says "
            "nothing about the rates. If a unit's state at an earlier time is known, as when it "
            "was new, add a row for that."
        )
    return notes


def _unit_values(
    frame: pd.DataFrame, options: DataOptions, ids: pd.Series, unit: Array
) -> tuple[Array, Array]:
    """Each row's weight and cluster."""
    weight, cluster = np.ones(len(frame)), unit
    if options.weights_col is not None:
        weight = numbers(column(frame, options.weights_col, "weights_col"))
        remedy = "Give all rows of a unit the same weight."
        refuse_units(ids, varies_within(unit, weight), "whose weight changes", remedy)
    if options.cluster_col is not None:
        cluster = group_codes(column(frame, options.cluster_col, "cluster_col"), "cluster")
        remedy = "Give all rows of a unit the same cluster."
        refuse_units(ids, varies_within(unit, cluster), "whose cluster changes", remedy)
    return weight, cluster


def read_panel(
    table: object, layout: Layout, graph: Graph, formulas: Formulas | Effects = None
) -> Panel:
    """Validate a table of visits, and learn the formulas or use a fit's effects."""
    frame, options = with_named_columns(table, layout.options)
    seconds_in(options.time_unit)
    if options.weights_col is not None:  # before rows of weight 0 go, lest part of a unit does
        ids = column(frame, options.id_col, "id_col")
        frame, whole = counted_rows(frame, options), frame
        _unit_values(whole, options, ids, group_codes(ids, "id"))
    ids, times = (
        column(frame, options.id_col, "id_col"),
        column(frame, options.duration_col, "time_col"),
    )
    states, count = column(frame, options.event_col, "state_col"), len(graph.states)
    times = _with_dates(times) if len(times) else times
    unit, time = group_codes(ids, "id"), _times(times, options.time_unit)
    order = np.lexsort((time, unit))
    same = unit[order[1:]] == unit[order[:-1]]
    before, after = order[:-1][same], order[1:][same]
    if not (time[after] > time[before]).any():
        raise DataError(
            f"No unit in column {ids.name!r} has visits at two times. Check id_col and time_col: "
            "the table needs a row for each visit, the first included."
        )
    unknowns, sets = state_sets(layout.censored, graph)
    reading = _readings(states, ids, graph, unknowns)
    notes = _step_notes(ids, graph, time, reading, before, after)
    is_first = np.append(True, unit[before[1:]] != unit[before[:-1]])
    remedy = "The fit is conditional on it. Remove the visits before the first known state."
    unknown = before[is_first & (reading[before] >= count)]
    refuse_units(ids, unknown, "whose first state is not known", remedy)
    opens, length = np.where(is_first, reading[before], -1), time[after] - time[before]
    if layout.confirmed_col is not None:
        reading = reading + count * (_confirmed(frame, layout.confirmed_col) & (reading < count))
    weight, cluster = (values[before] for values in _unit_values(frame, options, ids, unit))
    effects: Effects | None
    if isinstance(formulas, Effects):
        notes += _gap_notes(frame, set(formulas.covariates.variables), ids, before)
        effects, designs = formulas, formulas.covariates.designs(frame.iloc[before])
    else:
        moves = _moves_by_formula(formulas, graph)
        quoted = (with_names_quoted(formula, frame.columns) for formula in moves)
        names = {name for formula in quoted for name in columns_read(formula, frame.columns)}
        notes += _gap_notes(frame, names, ids, before)
        effects, designs = _learned(moves, frame, before, weight, options.shared_effects)
        if options.weights_col is None:
            notes += unused_counts(frame.drop(columns=list(names), errors="ignore"), [unit, time])
        if effects is not None:
            notes += extreme_notes(frame.iloc[before], effects.covariates, designs)
    steps = Steps(
        opens,
        length,
        np.where(length > 0, reading[after], 2 * count),  # a repeated visit is of any state
        np.zeros(len(length), dtype=bool),
        weight,
        cluster,
        designs,
        sets,
    )
    start, end = steps.seen
    steps = replace(steps, enters=np.isin(end, graph.exact) & (start != end))
    is_dated = times.dtype.kind == "M" or is_duration(times)
    time_unit, variables = options.time_unit if is_dated else None, None
    if effects is not None:
        variables = variables_in(frame, effects.covariates.variables).iloc[before]
    return Panel(
        steps,
        effects,
        ids.iloc[after],
        layout._replace(options=options),
        time_unit,
        notes,
        variables,
    )


def _learned(
    moves: dict[str, tuple[int, ...]], frame: pd.DataFrame, rows: Array, weight: Array, shared: bool
) -> tuple[Effects | None, Array]:
    """The effects of some formulas, and the design of the rows that start the steps."""
    learned = [
        (*term, targets)
        for formula, targets in moves.items()
        for term in terms_of(formula, frame.iloc[rows], weight, HAZARD)
    ]
    if not learned:
        return None, np.zeros((len(rows), 0))
    terms, blocks, targets = zip(*learned, strict=True)
    if not all(isinstance(term, Linear) for term in terms):
        raise DataError(
            "A fit to visits takes plain terms only, and no s, tv, strata, re or offset. For a "
            "curve, write a spline such as cr(age, df=3)."
        )
    return Effects(Covariates(terms, shared), targets), np.hstack(blocks)
