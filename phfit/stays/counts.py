"""The Aalen-Johansen estimate over states: its counts, and the curves and errors that they give."""

from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.polynomial.polynomial import polyval

from phfit._errors import DataError
from phfit._types import Array
from phfit.data.stay_rows import Stays
from phfit.stays.jackknife import Changes, Jackknife
from phfit.stays.product_integral import Graph, System, product_integral

_SMALLEST_BLOCK = 2048


class Pieces(NamedTuple):
    """Polynomials in the time since the last step, by power, step and column.

    The columns are the states, and then the sum of those that can be left.
    """

    times: Array
    values: Array
    variances: Array | None

    def _at(self, coefficients: Array, times: Array) -> Array:
        step = np.maximum(np.searchsorted(self.times, times, side="right") - 1, 0)
        gaps = np.clip(times - self.times[step], 0, 1e100)[:, None]
        return np.maximum(polyval(gaps, coefficients[:, step], tensor=False), 0)

    def estimate(self, times: Array) -> Array:
        """The curves, by time and column."""
        return self._at(self.values, times)

    def errors(self, times: Array) -> Array:
        """Their standard errors."""
        assert self.variances is not None
        return np.sqrt(self._at(self.variances, times))


class _Start(NamedTuple):
    """The chances of the states, and each independent group's influence on them."""

    chances: Array
    influence: Array | None


def _steps_at_risk(stays: Stays, times: Array) -> tuple[Array, Array]:
    """A row is at risk at the times from the first of these positions up to the second."""
    enters = np.where(stays.at_risk(0), 0, np.searchsorted(times, stays.entry, side="right"))
    return enters, np.maximum(np.searchsorted(times, stays.time, side="right"), enters)


def _moves_of(stays: Stays, graph: Graph) -> Array:
    """Each row's move, or -1."""
    numbers = graph.matrix(np.arange(len(graph.source))).astype(np.intp)
    return np.where(stays.is_event, numbers[stays.source, stays.cause], -1)


@dataclass(frozen=True)
class Counts:
    """At each time of a move, the weight at risk in each state and that of each kind of move."""

    graph: Graph
    initial: Array
    times: Array
    at_risk: Array
    events: Array

    @classmethod
    def of(cls, stays: Stays, graph: Graph | None = None) -> Self:
        """The counts of rows on a running clock."""
        graph, moved = graph or Graph(len(stays.causes), *stays.moves), stays.is_event
        times, step = np.unique(stays.time[moved], return_inverse=True)
        events = np.zeros((len(times), len(graph.source)))
        np.add.at(events, (step, _moves_of(stays, graph)[moved]), stays.weight[moved])
        changes = np.zeros((len(times) + 1, graph.n_states))
        for place, sign in zip(_steps_at_risk(stays, times), (-1, 1), strict=True):
            np.add.at(changes, (place, stays.source), sign * stays.weight)
        at_risk = np.cumsum(changes[:0:-1], axis=0)[::-1]  # from the end, where few are left
        leaving = events @ np.eye(graph.n_states)[graph.source]
        at_risk = np.where(at_risk - leaving > 1e-10 * stays.weight.mean(), at_risk, leaving)
        return cls(graph, stays.shares(stays.at_first_move()), times, at_risk, events)

    def _changes(self, stays: Stays, span: slice) -> Changes:
        enters, leaves = _steps_at_risk(stays, self.times)
        move = np.where(leaves <= span.stop, _moves_of(stays, self.graph), -1)
        enters, leaves = (np.clip(x, span.start, span.stop) - span.start for x in (enters, leaves))
        group, kept = stays.independent_groups()[0], enters < leaves
        pairs = (
            (enters, leaves),
            (group, group),
            (stays.source, stays.source),
            (stays.weight, -stays.weight),
            (np.full(len(move), -1), move),
        )
        columns = [np.append(first[kept], last[kept]) for first, last in pairs]
        order = np.argsort(columns[0], kind="stable")
        return Changes(*(each[order] for each in columns))

    def _run(
        self, system: System, start: _Start, since: float, span: slice, stays: Stays | None
    ) -> tuple[Pieces, _Start]:
        """The curves over some steps, after an empty one at ``since``; and where they end."""
        graph, size, jackknife = self.graph, len(system.drift), None
        times = np.append(since, self.times[span])
        events, risk = (
            np.pad(each[span], ((1, 0), (0, 0))) for each in (self.events, self.at_risk)
        )
        risk, widths = np.where(risk > 0, risk, np.inf), np.diff(times, prepend=since)
        reading = np.eye(size)[:, system.answer]
        reading = np.column_stack([reading, reading @ graph.is_transient])
        readings = np.array([reading, system.drift @ reading][: 1 + int(system.drift.any())])
        block = _SMALLEST_BLOCK
        if stays is not None:
            copies = stays.independent_groups()[1].astype(float)
            none = np.zeros((len(copies), graph.n_states))
            carried = system.padded(none if start.influence is None else start.influence)
            changes = self._changes(stays, span)
            jackknife = Jackknife(changes, copies, carried, system.effects, graph.n_states)
            # Each block ends with a pass over the groups, so blocks grow with their number.
            block = max(block, 1 << (len(copies) // (4 * size)).bit_length())
        x, values, variances = system.padded(start.chances), [], []
        for part in (slice(first, first + block) for first in range(0, len(times), block)):
            hazards = events[part] / risk[part][:, graph.source]
            steps = np.eye(size) + system.generators(hazards, widths[part])
            path = product_integral(x, steps[None])[0]
            x = path[-1]
            values.append(path[1:] @ readings)
            if jackknife is not None:
                shares = path[:-1, : graph.n_states] / risk[part]
                pulls = system.generators(hazards, 0 * widths[part])[:, : graph.n_states]
                covariances = jackknife.covariances(steps, pulls * shares[..., None], shares)
                variances.append(_by_power(covariances, readings))
        influence = None if jackknife is None else jackknife.influence[:, : graph.n_states]
        pieces = Pieces(times, np.hstack(values), np.hstack(variances) if variances else None)
        return pieces, _Start(x[: graph.n_states], influence)

    def _start(self, state: int | None, since: float, span: slice, stays: Stays | None) -> _Start:
        """In a state or else, as the units began, given that they are not yet absorbed."""
        graph = self.graph
        if state is not None:
            return _Start(np.eye(graph.n_states)[state], None)
        influence = None if stays is None else stays.influence_on_shares(stays.at_first_move())
        start = _Start(self.initial, influence)
        if not since or (len(graph.origins) == 1 and self.initial[graph.origins[0]] == 1):
            return start
        system = System.of(graph, "state_probabilities")
        chances, influence = self._run(system, start, 0.0, span, stays)[1]
        if (left := chances @ graph.is_transient) < 1e-12:
            raise DataError(
                f"By the estimate, no unit is left at {since:g}. Give an earlier time, or the "
                "state at that time with start=."
            )
        chances = chances * graph.is_transient / left
        if influence is not None:
            influence = influence * graph.is_transient / left
            influence -= influence.sum(axis=1, keepdims=True) * chances
        return _Start(chances, influence)

    def pieces(
        self, kind: str, state: int | None = None, since: float = 0.0, stays: Stays | None = None
    ) -> Pieces:
        """A kind of curve by state from a time on. With the rows, it has its variances."""
        first = int(np.searchsorted(self.times, since, side="right")) if since else 0
        start = self._start(state, since, slice(0, first), stays)

        def run(kind: str, stop_at: int | None = None) -> Pieces:
            system = System.of(self.graph, kind, stop_at)
            return self._run(system, start, since, slice(first, len(self.times)), stays)[0]

        if kind != "first_passage":
            return run(kind)
        found = run("visits")
        for target in self.graph.revisited:
            for whole, own in zip(found[1:], run("visits", target)[1:], strict=True):
                if whole is not None and own is not None:
                    whole[..., target] = own[..., target]
        return found


def _by_power(covariances: Array, readings: Array) -> Array:
    """The variance of a polynomial whose coefficients are readings of x."""
    found = np.zeros((2 * len(readings) - 1, len(covariances), readings.shape[2]))
    for i, left in enumerate(readings):
        for j, right in enumerate(readings):
            found[i + j] += (covariances @ right * left).sum(axis=1)
    return found
