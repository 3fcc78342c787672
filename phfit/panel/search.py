"""Finding the maximum with no starting values, and growing phases one at a time."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import shortest_path

from phfit._types import Array
from phfit.numerics.quasi_newton import Ascent, climb, newton_metric
from phfit.optimize.search import Control
from phfit.panel.data import Steps
from phfit.panel.likelihood import Likelihood
from phfit.panel.structure import Graph, Structure

MOST_AUTO_PHASES = 4
_SAMPLE = 20_000  # steps on which starts are compared
_ROUGH, _SAME = 1e-3, 0.02  # the tolerance of a start's climb, and the gap between two optima
_PHASE_STARTS, _OTHER_STARTS = 12, 10
_FAINT = 0.1  # expected moves, below which a rate has no say in its own gradient


class Maximum(NamedTuple):
    """The best climb for a structure, and how many starts were tried and reached it."""

    structure: Structure
    ascent: Ascent
    n_starts: int
    n_at_best: int


def _crude_counts(graph: Graph, steps: Steps) -> tuple[Array, Array]:
    """The count of each move and the time in each state, had units taken the shortest ways."""
    size, pairs = len(graph.states), tuple(zip(*graph.moves, strict=True))
    start, end = steps.seen
    flat = start * size + end
    number = np.bincount(flat, steps.weight, size**2).reshape(size, size)
    spent = np.bincount(flat, steps.weight * steps.length, size**2).reshape(size, size)
    allowed, moves, times = np.zeros((size, size)), np.zeros((size, size)), np.zeros(size)
    allowed[pairs] = 1
    previous = shortest_path(allowed, unweighted=True, return_predecessors=True)[1]
    for a, b in np.argwhere(number).tolist():
        way = [b]
        while previous[a, way[0]] >= 0:
            way.insert(0, previous[a, way[0]])
        moves[way[:-1], way[1:]] += number[a, b]
        shares = np.ones(len(way))
        shares[-1] = not graph.is_absorbing[b] or len(way) == 1
        times[way] += spent[a, b] * shares / shares.sum()
    # One more move of each kind, at the overall pace, keeps the start off the boundary.
    unit = steps.weight.mean()
    return moves[pairs] + unit, times + unit * times.sum() / (moves.sum() + unit)


def _from_counts(structure: Structure, counts: Array, times: Array) -> Array:
    theta, sources = np.zeros(structure.size), [source for source, _ in structure.graph.moves]
    rates = counts / times[sources]
    leaving = np.bincount(sources, rates)
    theta[structure.spans[0]] = np.log(
        [leaving[state] if move < 0 else rates[move] for state, _, move in structure.links]
    )
    theta[structure.spans[2]] = -2.5
    return theta


def crude_start(structure: Structure, steps: Steps) -> Array:
    """A start from the counts, with no effects and states that are seldom misread."""
    return _from_counts(structure, *_crude_counts(structure.graph, steps))


class Search:
    """The starts and climbs for one table."""

    def __init__(self, graph: Graph, steps: Steps, control: Control) -> None:
        self._graph, self._steps, self._control, self._sample = graph, steps, control, steps
        if len(steps) > 2 * _SAMPLE:
            self._sample = _sample(steps, control.generator(0))
        self._counts, self._times = _crude_counts(graph, self._sample)
        self._latest: Likelihood | None = None
        self._unit = float(steps.weight.mean())  # so that tolerances do not depend on the weights

    def _on_sample(self, structure: Structure) -> Likelihood:
        if self._latest is None or self._latest.structure is not structure:
            self._latest = Likelihood(structure, self._sample)
        return self._latest

    def _crude(self, structure: Structure) -> Array:
        return _from_counts(structure, self._counts, self._times)

    def _metric(self, structure: Structure) -> Array:
        """About the variances, had every move been seen."""
        typical = np.exp(np.log(self._counts).mean())
        counts = np.full(structure.size, typical)
        counts[structure.spans[0]] = np.append(self._counts, typical)[structure.move]
        return np.diag(max(structure.phases) / counts)

    def _climb(self, likelihood: Likelihood, theta: Array) -> Ascent:
        """A rough climb, tried again from inside the boundary if it may have stuck to it."""
        structure, tol = likelihood.structure, _ROUGH * self._unit
        metric, budget = self._metric(structure), self._control.max_iter
        ascent = climb(likelihood, theta, metric, budget, tol)
        if (floor := self._floor(structure) > ascent.theta).any() and ascent.value > -np.inf:
            inside = np.where(floor, self._crude(structure) - 2, ascent.theta)
            again = climb(likelihood, inside, metric, budget, tol)
            return again if again.value > ascent.value else ascent
        return ascent

    def _floor(self, structure: Structure) -> Array:
        floor, states = np.full(structure.size, -np.inf), [link[0] for link in structure.links]
        floor[structure.spans[0]] = np.log(_FAINT * self._unit / self._times[states])
        floor[structure.spans[2]] = np.log(_FAINT / len(self._sample))
        return floor

    def _best(
        self,
        structure: Structure,
        starts: list[Array],
        spread: Array,
        most: int,
        wanted: int | None,
    ) -> Maximum:
        """Climb from the starts, and from scattered copies of them."""
        likelihood = self._on_sample(structure)
        generator = self._control.generator(structure.size, *structure.phases)
        ascents: list[Ascent] = []
        for k in range(wanted or max(most, len(starts))):
            theta = starts[k % len(starts)]
            if k >= len(starts):
                theta = theta + spread * generator.standard_normal(len(theta))
            ascents.append(self._climb(likelihood, theta))
            values = np.array([ascent.value for ascent in ascents])
            at_best = int(np.sum(values >= values.max() - _SAME * self._unit))
            if not wanted and at_best == k + 1 >= self._agreement_needed(structure, ascents[0]):
                break
        return Maximum(structure, ascents[int(values.argmax())], len(ascents), at_best)

    def _agreement_needed(self, structure: Structure, first: Ascent) -> float:
        """How many starts end the search if they all agree.

        Second optima come with hidden states, vague parameters, and moves that outpace the visits.
        """
        if first.metric is None or not first.converged:
            return np.inf
        if max(structure.phases) > 1 or self._graph.misread:
            return 6
        is_slow = first.theta[structure.spans[0]].max() < -np.log(self._sample.length.mean())
        return 1 if is_slow and np.diag(first.metric).max() * self._unit < 1 else 4

    def _markov(self, structure: Structure, n_starts: int | None) -> Maximum:
        """The best fit with one phase in each state."""
        theta, spread = self._crude(structure), np.ones(structure.size)
        spread[structure.spans[1]] = 0.3
        faster = theta.copy()  # the counts miss moves that were undone before the next visit
        faster[structure.spans[0]] += 1.5
        return self._best(structure, [theta, faster], spread, _OTHER_STARTS, n_starts)

    def _grown(self, smaller: Maximum, state: int, n_starts: int | None) -> Maximum:
        """The best fit with one more phase in a state, which is at least as good."""
        old, structure = smaller.structure, smaller.structure.with_phase(state)
        # The new last phase copies the old one, which leaves the likelihood as it was.
        theta = np.maximum(smaller.ascent.theta, self._floor(old))
        logs = dict(zip(old.links, theta, strict=False))
        last = old.phases[state] - 1
        leaving = np.logaddexp.reduce([x for link, x in logs.items() if link[:2] == (state, last)])
        logs |= {(s, k + 1, move): x for (s, k, move), x in logs.items() if (s, k) == (state, last)}
        logs[state, last, -1] = leaving
        same = np.append([logs[link] for link in structure.links], theta[len(old.links) :])
        owner, phase, move = np.pad(
            np.transpose(structure.links), ((0, 0), (0, len(same) - len(logs))), constant_values=-1
        )
        is_exit = (owner == state) & (move >= 0)
        falling = is_exit * ((phase == last) * 1.0 - (phase > last))
        onward = (owner == state) & (phase == last) & (move < 0)
        starts = [same + tilt * falling + pace * onward for pace in (0, 2) for tilt in (0.7, -0.7)]
        spread = np.where(owner == state, 1.5, 0.3)
        found = self._best(structure, starts, spread, _PHASE_STARTS * (last + 1), n_starts)
        if found.ascent.value < smaller.ascent.value:
            found = found._replace(ascent=self._climb(self._on_sample(structure), same))
        return found

    def _finished(self, found: Maximum) -> tuple[Maximum, Likelihood]:
        """The maximum on all the steps, to the full tolerance, and their likelihood."""
        structure, rough, control = found.structure, found.ascent, self._control
        likelihood, metric = self._on_sample(structure), rough.metric
        if metric is None:
            return found, likelihood
        if self._sample is not self._steps:
            metric = newton_metric(likelihood, rough.theta, metric)
            likelihood = Likelihood(structure, self._steps)
            metric = metric * self._sample.weight.sum() / self._steps.weight.sum()
            rough = replace(
                rough, theta=np.maximum(rough.theta, self._floor(structure)), history=[]
            )
        budget = control.max_iter - len(rough.history)
        ascent = climb(likelihood, rough.theta, metric, budget, control.tol * min(self._unit, 1))
        ascent.history = rough.history + ascent.history
        return found._replace(ascent=ascent), likelihood

    def refit(self, structure: Structure, theta: Array) -> Ascent:
        """The maximum from one good start."""
        rough = self._climb(self._on_sample(structure), theta)
        return self._finished(Maximum(structure, rough, 1, 1))[0].ascent

    def fit(
        self, structure: Structure, phases: Mapping[int, int | None]
    ) -> tuple[Maximum, Likelihood, list[Maximum]]:
        """The fit with so many phases, or for None as many as BIC likes, and the fits it tried.

        Only the last search takes ``n_starts``, so more of them never end lower.
        """
        search: Callable[[int | None], Maximum] = partial(self._markov, structure)
        for count in range(2, max((n or 1 for n in phases.values()), default=1) + 1):
            for state in (s for s, n in phases.items() if (n or 1) >= count):
                search = partial(self._grown, search(None), state)
        free, n_starts = [s for s, n in phases.items() if n is None], self._control.n_starts
        best, likelihood = self._finished(found := search(None if free else n_starts))
        tried = [best]
        while free:
            rough = [self._grown(found, state, None) for state in free]
            larger = [self._finished(each) for each in rough]
            tried += [each for each, _ in larger]
            changes = np.array(
                [bic(each, self._steps) - bic(best, self._steps) for each, _ in larger]
            )
            gains = np.array([2 * (each.ascent.value - best.ascent.value) for each, _ in larger])
            if changes[k := int(changes.argmin())] >= 0:
                break
            search = partial(self._grown, found, free[k])
            found, (best, likelihood) = rough[k], larger[k]
            # A state whose new phase earned under half its price is not tried again.
            hopeful = np.array(free)[gains > changes].tolist()
            free = [s for s in hopeful if best.structure.phases[s] < MOST_AUTO_PHASES]
        if n_starts and len(tried) > 1:
            best, likelihood = self._finished(search(n_starts))
        return best, likelihood, tried


def bic(found: Maximum, steps: Steps) -> float:
    """The Bayesian information criterion."""
    count = sample_size(steps.weight[steps.opens >= 0].sum(), steps.weight.sum())
    return float(found.structure.size * np.log(count) - 2 * found.ascent.value)


def sample_size(n_units: float, n_steps: float) -> float:
    """BIC counts units, but a few units with long histories must not get parameters for free."""
    return max(n_units, n_steps**0.5)


def _sample(steps: Steps, generator: np.random.Generator) -> Steps:
    """Some whole units, weighted to stand for all. Those with a rare step are always in it."""
    start, end = steps.seen
    kind = start * steps.sets.shape[1] + end
    chance = np.maximum(_SAMPLE / len(steps), 100 / np.bincount(kind)[kind])
    chance = np.maximum.reduceat(np.minimum(chance, 1), np.flatnonzero(steps.opens >= 0))
    kept = (generator.random(len(chance)) < chance)[steps.unit]
    if not kept.any():
        return steps
    sample = steps.take(kept)
    return replace(sample, weight=sample.weight * (_SAMPLE / len(steps)) / chance[steps.unit[kept]])
