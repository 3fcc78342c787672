"""The Markov renewal equation in continuous time, with control of its own error.

Every curve of a semi-Markov process is a sum over edges of (entries into the edge's source) * (the
density, tail or distribution function of the edge's law). The first sojourn is taken in closed
form and the rest on lattices (``numerics.lattice``), which double until two agree.

A fixed duration moves the point at which a curve is not smooth. So paths are grouped by the total
fixed delay D that they have gathered, and each group is read at t - D.
"""

import heapq
from dataclasses import dataclass, replace

import numpy as np
from scipy.special import logsumexp

from phfit._types import Array
from phfit.models.laws import Fixed, Law, without_delay
from phfit.models.likelihood import Curve
from phfit.numerics import lattice
from phfit.numerics.chains import has_negative_cycle, reachability
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.markov import safe_log
from phfit.numerics.series import DIRECT_LIMIT, convolve, renew

_FIRST_GRID, _LAST_GRID = 64, 2**16
_MOST_DELAYS = 400  # later times, so many delays out, take fixed durations on the lattice
_NOISE = 1e-10  # of the FFT, relative to 1 for a probability and to 1 / t for a density
_NEAR_ZERO = np.array([1e-200, 1e-100])
_BREAK_LEVELS = np.concatenate([[0], 1 / (1 + np.exp(-np.arange(-16.0, 16.1))), [1]])
_QUARTILES = np.searchsorted(_BREAK_LEVELS, [0.25, 0.5, 0.7])  # near enough: 0.27, 0.5 and 0.73


@dataclass(frozen=True)
class Graph:
    """Edges between ``n_states`` transient states; larger targets are absorbing."""

    n_states: int
    source: Array
    target: Array
    probability: Array
    laws: tuple[Law, ...]

    @property
    def inner(self) -> Array:
        """Which edges end in a transient state."""
        return self.target < self.n_states

    def matrix(self, n_columns: int, weights: Array | float = 1.0) -> Array:
        """Each edge's probability times its weight, by source and target."""
        result = np.zeros((self.n_states, n_columns))
        weighted = np.where(self.probability > 0, weights, 0) * self.probability
        np.add.at(result, (self.source, self.target), weighted)
        return result


def first_sojourn(graph: Graph, start: Array, curve: int, weights: Array, times: Array) -> Array:
    """The logarithm of the part of a curve that comes from the first sojourn."""
    logs = np.full((len(times), weights.shape[1]), -np.inf)
    shares = weights * (start[graph.source] * graph.probability)[:, None]
    for law, row in zip(graph.laws, shares, strict=True):
        if (used := row > 0).any():
            with np.errstate(all="ignore"):
                own = getattr(law, ("logpdf", "logsf", "logcdf")[curve])(times)
            own = np.where(np.isnan(own), -np.inf, own)
            logs[:, used] = np.logaddexp(logs[:, used], own[:, None] + np.log(row[used]))
    return logs


def _split_delays(graph: Graph, curve: int, weights: Array) -> tuple[Graph, Array]:
    """Turn each law that starts after 0 into a fixed duration, a new state, and the rest."""
    late = [
        e for e, law in enumerate(graph.laws) if not isinstance(law, Fixed) and law.support()[0]
    ]
    added = graph.n_states + np.arange(len(late))
    target = np.where(graph.inner, graph.target, graph.target + len(late))
    target = np.concatenate([target, target[late]])
    target[late] = added
    laws = [Fixed(law.support()[0]) if e in late else law for e, law in enumerate(graph.laws)]
    weights = np.concatenate([weights, weights[late]])
    weights[late] *= curve == TAIL  # only staying counts in both halves
    return Graph(
        graph.n_states + len(late),
        np.concatenate([graph.source, added]),
        target,
        np.concatenate([graph.probability, np.ones(len(late))]),
        (*laws, *(without_delay(graph.laws[e]) for e in late)),
    ), weights


class _Solver:
    """One curve of one process. Edges marked ``delayed`` are fixed durations, taken exactly."""

    def __init__(self, graph: Graph, start: Array, curve: int, weights: Array, exact: bool) -> None:
        self.delayed = np.array([exact and isinstance(law, Fixed) for law in graph.laws])
        self.graph, self.start, self.curve, self.weights = graph, start, curve, weights
        with np.errstate(all="ignore"):
            self.breaks = [law.ppf(_BREAK_LEVELS) for law in graph.laws]
        self.delays: list[float] = []
        self.onward: list[dict[int, int]] = []  # for each delay, where each fixed edge leads

    def list_delays(self, longest: float) -> float:
        """List the total delays that paths gather; return the time up to which all are known."""
        graph, smooth = self.graph, self.graph.inner & ~self.delayed
        edges = np.zeros((graph.n_states, graph.n_states))
        edges[graph.source[smooth], graph.target[smooth]] = 1
        reach = reachability(edges)
        waiting = [(0.0, -1, -1)]  # a delay, the delay it came from, and by which edge
        while waiting and waiting[0][0] <= longest * (1 + 1e-12):
            if len(self.delays) == _MOST_DELAYS:
                return waiting[0][0] * (1 - 1e-9)
            delay, entered = waiting[0][0], (self.start > 0) & (not self.delays)
            while waiting and waiting[0][0] <= delay * (1 + 1e-12):
                _, origin, edge = heapq.heappop(waiting)
                if edge >= 0:
                    self.onward[origin][edge] = len(self.delays)
                    entered = entered | (np.arange(graph.n_states) == graph.target[edge])
            for edge in np.flatnonzero(self.delayed & (entered @ reach)[graph.source]).tolist():
                heapq.heappush(waiting, (delay + graph.laws[edge].duration, len(self.delays), edge))
            self.delays.append(delay)
            self.onward.append({})
        return np.inf

    def _sequences(self, width: float, size: int) -> tuple[Array, Array]:
        """Each edge's masses, and the function of it that the curve needs."""
        masses, functions = np.zeros((2, len(self.graph.laws), size))
        # An edge out of a state that nothing enters ends a first sojourn, which is in closed form.
        is_read = self.weights.any(axis=1) & np.isin(self.graph.source, self.graph.target)
        for edge in np.flatnonzero(~self.delayed & (self.graph.inner | is_read)):
            law, breaks = self.graph.laws[edge], self.breaks[edge] / width
            projection = lattice.Projection(size, breaks)
            with np.errstate(all="ignore"):
                cdf, sf = law.cdf(projection.points * width), law.sf(projection.points * width)
            masses[edge] = projection.masses(cdf, sf)
            if self.curve == DENSITY:
                functions[edge] = masses[edge] / width
            else:
                functions[edge] = projection.function(sf if self.curve == TAIL else cdf)
        chance = self.graph.probability[:, None]
        return masses * chance, functions * chance

    def _on_lattice(self, width: float, size: int, count: int) -> Array:
        """The curve's part from each of the first ``count`` delays, by node and output."""
        graph, (masses, functions) = self.graph, self._sequences(width, size)
        smooth, read = graph.inner & ~self.delayed, self.weights.any(axis=1) & ~self.delayed
        inflow = np.zeros((count, graph.n_states, size))
        np.add.at(
            inflow[0], graph.target[smooth], (self.start[graph.source, None] * masses)[smooth]
        )
        parts = np.zeros((count, size, self.weights.shape[1]))
        if self.delayed.any():
            plain = lattice.plain_projection(size)
            step = plain.function(np.ones(len(plain.points)))
        for group in range(count):
            edges = (masses[None, smooth], graph.source[smooth], graph.target[smooth])
            entries = renew(inflow[group][None], *edges)[0]
            parts[group] += (
                convolve(entries[graph.source[read]], functions[read]).T @ self.weights[read]
            )
            entries[:, 0] += self.start * (group == 0)
            for edge in np.flatnonzero(self.delayed).tolist():
                begun = entries[graph.source[edge]] * graph.probability[edge]
                total = np.outer(convolve(begun, step), self.weights[edge])
                parts[group] += total * (self.curve == TAIL)
                if (later := self.onward[group].get(edge, count)) < count:
                    parts[later] += total * {DENSITY: 0, TAIL: -1, INCIDENCE: 1}[self.curve]
                    if graph.inner[edge]:
                        inflow[later, graph.target[edge]] += begun
        return parts

    def _hidden_period(self, width: float, time: float) -> float:
        """The longest period of a ripple that cells of this width would miss, or 0.

        A loop of regular sojourns keeps its beat until their spreads, which add up like the root of
        the time, fill a period. Two lattices that are both too coarse for it agree, and are wrong.
        """
        graph = self.graph
        low, typical, high = np.array(self.breaks)[:, _QUARTILES].T
        spread = (high - low) / 1.2
        fine = graph.inner & ~self.delayed & (graph.probability > 0) & (spread < width)
        if not fine.any():
            return 0.0
        source, target = graph.source[fine], graph.target[fine]
        joined = np.zeros((graph.n_states, graph.n_states))
        joined[source, target] = 1
        looping = reachability(joined)[target, source] > 0
        period = typical[fine][looping].sum()
        # A loop that is left often enough has died out, to a factor of exp(-300), by that time.
        staying = np.bincount(source, graph.probability[fine] * looping)[source]
        lasting = typical[fine] + time * np.log(np.maximum(staying, 1e-300)) / 300
        excess = spread[fine] ** 2 * time - min(width, period) ** 2 * lasting
        return period if has_negative_cycle(graph.n_states, source, target, excess) else 0.0

    def _refined(
        self, reach: float, local: Array, group: Array, tolerance: float, oversample: int
    ) -> tuple[Array, Array]:
        """Values at times within one level, and their change at the last doubling."""

        def values_on(size: int, times: Array = local) -> Array:
            width = lattice.cell_width(np.full(group.max() + 1, reach), size - 1)
            with np.errstate(all="ignore"):
                parts = self._on_lattice(width[0], size, len(width))
                found = lattice.reading(times, group, width, size) @ np.concatenate(parts)
            return np.nan_to_num(found, nan=1e300, posinf=1e300, neginf=-1e300)

        def hidden_period(size: int) -> float:
            return self._hidden_period(reach / size, local.min())

        size, floor = _FIRST_GRID, _NOISE / (local[:, None] if self.curve == DENSITY else 1)
        unresolved = hidden_period(_LAST_GRID // 2)
        while not unresolved and hidden_period(size):
            size *= 2
        best = previous = values_on(size * oversample)
        change = np.full(best.shape, np.inf)
        while size < _LAST_GRID:
            size *= 2
            current = values_on(size * oversample)
            # The FFT's noise can be worse than a coarser direct sum, so keep the steadiest.
            newer = (size <= DIRECT_LIMIT) | (np.abs(change) > tolerance * np.abs(best) + floor)
            best, change = (
                np.where(newer, current, best),
                np.where(newer, current - previous, change),
            )
            previous, slack = current, floor if size >= DIRECT_LIMIT else 1e-300
            if (np.abs(change) <= tolerance * np.abs(best) + slack).all():
                break
        if unresolved:  # a ripple is at most all of a value, or all that one period adds to it
            earlier = np.maximum(local - unresolved, local / 2)
            ripple = best - values_on(size * oversample, earlier) * (self.curve == INCIDENCE)
            change = np.maximum(np.abs(change), np.abs(ripple))
        return best, change

    def later_sojourns(
        self, times: Array, tolerance: float, oversample: int
    ) -> tuple[Array, Array]:
        """The curve less its first sojourn, and its change at the last doubling."""
        delays = np.array(self.delays)
        row, group = np.nonzero(times[:, None] >= delays * (1 - 1e-12))
        local = times[row] - delays[group]
        # A value exactly at a delay is the limit from the right, told from two tiny times.
        at_delay = np.flatnonzero(local <= 1e-12 * times[row])
        local[at_delay] = _NEAR_ZERO[0]
        local = np.append(local, np.full(len(at_delay), _NEAR_ZERO[1]))
        group = np.append(group, group[at_delay])
        values, changes = np.zeros((2, len(local), self.weights.shape[1]))
        reaches = lattice.level_reaches(local, 1.0)
        for reach in np.unique(reaches):
            here = reaches == reach
            accuracy = tolerance if reach > 4 * _NEAR_ZERO[1] else 1.0
            values[here], changes[here] = self._refined(
                reach, local[here], group[here], accuracy, oversample
            )
        nearer, farther = np.abs(values[at_delay]), np.abs(values[len(row) :])
        settled = np.where(nearer > farther / 2, values[at_delay], 0)
        growing = (nearer > 2 * farther) & (self.curve == DENSITY)
        values[at_delay], changes[at_delay] = np.where(growing, np.inf, settled), 0
        total, change = np.zeros((2, len(times), self.weights.shape[1]))
        for result, parts in ((total, values), (change, changes)):
            for j in range(result.shape[1]):
                result[:, j] = np.bincount(row, parts[: len(row), j], len(times))
        return total, change


def solve(
    graph: Graph,
    start: Array,
    curve: int,
    weights: Array,
    times: Array,
    tolerance: float,
    oversample: int,
    exact_delays: bool = True,
) -> Curve:
    """The sum over edges e of ``weights[e]`` times (entries into e) * (its law's ``curve``)."""
    if exact_delays:
        graph, weights = _split_delays(graph, curve, weights)
        start = np.pad(start, (0, graph.n_states - len(start)))
    solver = _Solver(graph, start, curve, weights, exact_delays)
    undelayed = replace(graph, probability=graph.probability * ~solver.delayed)
    logs = first_sojourn(undelayed, start, curve, weights, times)
    if not len(times) or not (graph.inner | solver.delayed).any():
        return Curve(logs)
    known = times <= solver.list_delays(times.max())
    later, change = solver.later_sojourns(times[known], tolerance, oversample)
    logs[known] = logsumexp([logs[known], safe_log(np.maximum(later, 0))], axis=0)
    drift = np.zeros_like(logs)
    with np.errstate(all="ignore"):
        drift[known] = np.clip(np.nan_to_num(change / np.exp(logs[known])), -1e300, 1e300)
    drift[(logs < -650) & (times[:, None] > _NEAR_ZERO[1])] = 1.0  # the lattice underflowed
    if not known.all():
        rest = solve(graph, start, curve, weights, times[~known], tolerance, oversample, False)
        logs[~known], drift[~known] = rest.logs, 0.0 if rest.drift is None else rest.drift
    return Curve(logs, drift)
