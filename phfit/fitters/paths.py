"""Fitting observed paths. The likelihood factorises into a one-state model for each state."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._limits import MAX_FITTED_STATES
from phfit._text import listed
from phfit._types import Array, Label
from phfit.data.arguments import with_named_columns
from phfit.data.causes import NO_EVENT, code_causes, label_key, sorted_labels
from phfit.data.description import Description
from phfit.data.likelihood_terms import Terms, likelihood_terms, zero_time_note
from phfit.data.observations import Observations
from phfit.data.options import DataOptions
from phfit.data.tables import counted_rows, observe
from phfit.io.columns import column, refuse_rows
from phfit.optimize.search import Optimum
from phfit.parametric.cautions import not_converged
from phfit.parametric.component import Component
from phfit.parametric.paths import PathsResult
from phfit.results.result import Statistics
from phfit.semi_markov.discrete import DiscreteSemiMarkov
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.model import SemiMarkov
from phfit.semi_markov.structure import Structure, edge_list, kinds_by_edge


class PathSettings(NamedTuple):
    """The settings of a semi-Markov fitter that apply to paths."""

    transitions: Sequence[tuple[Label, Label]] | None
    sojourn: str | Mapping[Label, str]
    by_state: bool
    fixed: Mapping[str, float]
    max_iter: int


@dataclass(frozen=True)
class _Next:
    """A state as the end of a sojourn, which must differ from the same state as its start."""

    state: Label

    def __str__(self) -> str:
        return str(self.state)


def _read(frame: pd.DataFrame, options: DataOptions, from_col: Label) -> tuple[Observations, Array]:
    """The sojourns, whose causes are all the states, and the state of each."""
    sources, targets = (
        column(frame, from_col, "from_col"),
        column(frame, options.event_col, "event_col"),
    )
    refuse_rows(sources, sources.isna().to_numpy(), "a missing state", "Fill it in.")
    left = code_causes(sources, None, [], None, None).causes
    if len(left) > MAX_FITTED_STATES:
        raise DataError(
            f"Column {from_col!r} has more states than the limit of {MAX_FITTED_STATES}."
        )
    keys = {label_key(state) for state in left}
    ends = [
        s
        for s in code_causes(targets, None, options.censored, None, None).causes
        if label_key(s) not in keys
    ]
    states = (*left, *sorted_labels(ends))
    data = observe(frame, replace(options, id_col=None), states)
    return data, code_causes(sources, None, [], None, states).codes


def _first_rows(frame: pd.DataFrame, id_col: object, data: Observations, source: Array) -> Array:
    if id_col is None and "id" not in frame:
        return np.append(True, source[1:] != data.cause[:-1])
    ids = column(frame, "id" if id_col is None else id_col, "id_col")
    refuse_rows(ids, ids.isna().to_numpy(), "a missing id", "Fill it in.")
    first = ~ids.duplicated().to_numpy()
    before = pd.Series(data.cause).groupby(ids.to_numpy()).shift().to_numpy()
    if broken := int((~first & (before != source)).sum()):
        warn(
            f"{broken} sojourns do not start in the state in which their path's previous row "
            "ended. The fit does not depend on the order of rows, but its initial law does.",
            DataWarning,
        )
    return first


def fit_sojourns(
    table: object,
    options: DataOptions,
    from_col: Label,
    settings: PathSettings,
    fit_state: Callable[[Structure, dict[str, float], Terms], Optimum],
) -> PathsResult:
    """The fit, whose warnings are raised."""
    table, options = with_named_columns(table, options)
    frame = counted_rows(table, options)
    data, source = _read(frame, options, from_col)
    states, notes = data.causes, zero_time_note(data)
    moves = sorted(
        {*zip(source[data.is_event].tolist(), data.cause[data.is_event].tolist(), strict=True)}
    )
    edges = [(states[i], states[k]) for i, k in moves]
    if stuck := set(source.tolist()) - {i for i, _ in moves}:
        raise DataError(
            f"Every sojourn in {listed(states[i] for i in stuck)} is censored, so it has no "
            "events. Remove those rows to treat the state as absorbing."
        )
    if settings.transitions is not None and (
        odd := set(edges) ^ set(edge_list(settings.transitions))
    ):
        raise DataError(f"The moves in the data and in transitions differ by {listed(odd)}.")
    kinds, fixed = kinds_by_edge(settings.sojourn, edges), settings.fixed
    first = _first_rows(frame, options.id_col, data, source)
    fits, tables, unused = [], [], set(fixed)
    for i in np.unique(source):
        own = [e for e, move in enumerate(moves) if move[0] == i]
        targets, rows = [moves[e][1] for e in own], data.take(source == i)
        codes = np.where(rows.is_event, np.searchsorted(targets, rows.cause), NO_EVENT)
        rows = replace(rows, cause=codes, causes=tuple(_Next(states[k]) for k in targets))
        structure = Structure(
            (states[i],),
            rows.causes,
            tuple((0, 1 + j) for j in range(len(own))),
            tuple(kinds[e] for e in own),
            settings.by_state,
            (1.0,),
        )
        unused -= set(structure.names)
        terms = likelihood_terms(rows)
        fits.append(
            fit_state(structure, {n: v for n, v in fixed.items() if n in structure.names}, terms)
        )
        tables.append(Component.at(fits[-1]).table(rows, terms))
    summary = pd.concat(tables)
    if unused:
        raise ModelError(
            f"{listed(unused)} cannot be held fixed. The parameters are "
            f"{listed(summary.index, 40)}."
        )
    transitions, found = {}, list[str]()
    for fit in fits:
        family = fit.family
        assert isinstance(family, SemiMarkovFamily)
        found += fit.warnings
        for (state, end), law in family.transitions(fit.theta).items():
            assert isinstance(end, _Next)
            transitions[state, end.state] = law
    starts = np.bincount(source[first], data.weight[first]) / data.weight[first].sum()
    kind = DiscreteSemiMarkov if fits[0].family.core.is_discrete else SemiMarkov
    converged, longest = all(fit.converged for fit in fits), max(len(fit.history) for fit in fits)
    found = found if converged else [not_converged(settings.max_iter), *found]
    statistics = Statistics(
        float(sum(fit.log_likelihood for fit in fits)),
        sum(fit.family.n_parameters for fit in fits),
        converged,
        np.sum([np.pad(f.history, (0, longest - len(f.history)), "edge") for f in fits], axis=0),
        min(fit.n_starts for fit in fits),
        int(min(fit.n_at_best for fit in fits)),
    )
    for note in notes:
        warn(note, DataWarning)
    for message in found:
        warn(message)
    return PathsResult(
        f"Semi-Markov, observed paths through {len(states)} states",
        Description.of(data),
        options,
        notes + found,
        [note for fit in fits for note in fit.notes],
        None,
        statistics,
        kind(dict(zip(states, starts.tolist(), strict=False)), transitions),
        summary,
    )
