"""Valid stays, and the competing-risks rows that they give for each state on either clock."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any

import numpy as np

from phfit._types import Array
from phfit.data.causes import NO_EVENT
from phfit.data.description import Description
from phfit.data.observations import Observations

RESET, FORWARD = CLOCKS = ("reset", "forward")
_BY_ROW = ("source", "stay", "rank", "spent", "reached")


def plain_fields(data: Observations) -> dict[str, Any]:
    """The fields that any observations have, by name."""
    return {each.name: getattr(data, each.name) for each in fields(Observations)}


@dataclass(frozen=True, kw_only=True)
class Stays(Observations):
    """Rows that last from ``entry`` to ``time``, and whose ``causes`` are all the states.

    A row is in the state ``source``, and ends in the state ``cause``. ``unit`` joins the rows of a
    path, ``rank`` orders them, and ``stay`` joins those into which one stay was cut. ``spent`` and
    ``reached`` are the time since the state was entered, at a row's start and at its end.
    """

    entry: Array
    unit: Array
    source: Array
    stay: Array
    rank: Array
    spent: Array
    reached: Array

    def take(self, rows: Array) -> "Stays":
        part = super().take(rows)
        assert isinstance(part, Stays)
        return replace(part, **{name: getattr(self, name)[rows] for name in _BY_ROW})

    def _ends_of(self, group: Array) -> tuple[Array, Array]:
        order, (first, last) = np.argsort(self.rank), np.ones((2, len(self)), dtype=bool)
        first[order[1:]] = last[order[:-1]] = np.diff(group[order]) != 0
        return first, last

    @cached_property
    def first_and_last(self) -> tuple[Array, Array]:
        return self._ends_of(self.unit)

    @cached_property
    def moves(self) -> tuple[Array, Array]:
        """The source and the target of each kind of move that was seen, in order."""
        pairs = self.source * len(self.causes) + self.cause
        return np.divmod(np.unique(pairs[self.is_event]), len(self.causes))

    @cached_property
    def running(self) -> "Stays":
        """The rows on a clock that runs on, where a unit's moves at one time count as one.

        Only a path's first row may then have length 0.
        """
        order = np.argsort(self.rank)
        is_instant = ((self.entry == self.time) & ~self.first_and_last[0])[order]
        if not is_instant.any():
            return self
        before = order[np.maximum.accumulate(np.where(is_instant, 0, np.arange(len(self))))]
        moved, cause = is_instant & self.is_event[order], self.cause.copy()
        rows, ends = before[moved], self.cause[order[moved]]
        is_undone = (ends == self.source[rows]) & (ends != self.source[order[moved]])
        cause[rows] = np.where(is_undone, NO_EVENT, ends)  # of several, the last stands
        return replace(self, cause=cause).take(np.sort(order[~is_instant]))

    def on_clock(self, clock: str) -> "Stays":
        """The rows that a fit with this clock uses."""
        return self if clock == RESET else self.running

    def at_risk(self, time: float) -> Array:
        """Which rows are at risk at a time. At 0, those are the first rows of paths."""
        if not time:
            return (self.entry == 0) & self.first_and_last[0]
        return (self.entry < time) & (time <= self.time)

    def shares(self, rows: Array) -> Array:
        """The share of some rows' weight in each state."""
        totals = np.bincount(self.source[rows], self.weight[rows], len(self.causes))
        return totals / totals.sum()

    def influence_on_shares(self, rows: Array) -> Array:
        """How much each of the `independent_groups` moves those shares."""
        group, copies = self.independent_groups()
        weights = np.zeros((len(copies), len(self.causes)))
        np.add.at(weights, (group[rows], self.source[rows]), self.weight[rows])
        return (weights - weights.sum(axis=1, keepdims=True) * self.shares(rows)) / weights.sum()

    def first_states(self) -> Array:
        """The rows in which a model's units begin. With late entry, as `at_first_move`."""
        first = self.first_and_last[0]
        return self.at_first_move() if self.entry[first].any() else first

    def at_first_move(self) -> Array:
        """Which rows are at risk when the first move is seen."""
        return self.at_risk(float(self.time[self.is_event].min(initial=self.time.max())))

    def of_state(self, state: int, targets: Array, clock: str) -> Observations:
        """The rows in one state, with each stay as a unit and the ``targets`` as the causes."""
        rows = self.take(self.source == state)
        time, entry = (rows.reached, rows.spent) if clock == RESET else (rows.time, rows.entry)
        stay, is_cut = _numbered(rows.stay), len(np.unique(rows.stay)) < len(rows)
        cluster = rows.unit if rows.cluster is None else rows.cluster
        is_repeated = rows.cluster is not None or len(np.unique(cluster)) <= stay.max(initial=-1)
        return replace(
            Observations(**plain_fields(rows)),
            time=time,
            entry=entry if is_cut or entry.any() else None,
            cause=np.where(rows.is_event, np.searchsorted(targets, rows.cause), NO_EVENT),
            causes=tuple(self.causes[k] for k in targets),
            unit=stay if is_cut else None,
            cluster=_numbered(cluster) if self.robust and is_repeated else None,
            notes=(),
        )

    def described(self) -> Description:
        """The description, whose units are the stays."""
        moved, ends = self.is_event, self._ends_of(self.stay)[1]
        events = np.bincount(self.cause[moved], self.weight[moved], len(self.causes))
        censored = float(self.weight @ (ends & ~moved))
        return replace(Description.of(self), events=tuple(events.tolist()), n_censored=censored)


def _numbered(codes: Array) -> Array:
    return np.unique(codes, return_inverse=True)[1]
