"""Telling a spike from a sojourn that really is regular.

As in a normal mixture, one law can narrow onto a few times and raise the likelihood without limit.
The estimate is then the best interior maximum (McLachlan and Peel, Finite Mixture Models, 3.10).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.numerics.kinds import EXACT, INTERVAL
from phfit.semi_markov.curves import RenewalCurves, readings_of
from phfit.semi_markov.structure import Structure, Values

NARROW = 9.0  # a sharpness at which a law's spread is about an eighth of its length
SHARP = 5.0  # and at which it is about a quarter
_FEWEST_IF_NARROW, _FEWEST_IF_SHARP = 10, 3  # failures that pass through the law
_FEWEST_TIMES = 3  # over which the gain from being narrow must be spread
_MOST_TERMS, _GRID = 3000, 48


def _selected(terms: Terms, kind: int, panel_density: float) -> Terms:
    """One kind of term with ties merged, and compressed only if there are very many."""
    time, lower, weight, kinds, cause = (array[terms.kind == kind] for array in terms.arrays)
    chosen = Terms(time, lower, weight, kinds, cause, terms.n_causes).merged()
    return chosen if len(chosen) <= _MOST_TERMS else chosen.compressed(panel_density)


class SpikeTest:
    """Which laws of one structure rest on a few tied or lone failure times."""

    def __init__(self, structure: Structure, terms: Terms) -> None:
        self._structure, self._terms = structure, terms

    @cached_property
    def _failures(self) -> Terms:
        # Panels of 1% in time keep a heavy tie apart from its neighbours.
        exact, wide = _selected(self._terms, EXACT, 64), _selected(self._terms, INTERVAL, 4)
        time, lower, weight, kind, cause = map(np.append, exact.arrays, wide.arrays)
        return replace(exact, time=time, lower=lower, weight=weight, kind=kind, cause=cause)

    @cached_property
    def _curves(self) -> RenewalCurves:
        readings = readings_of(self._failures)
        return RenewalCurves(self._structure, readings, self._terms.span()[1], _GRID)

    @cached_property
    def lone_causes(self) -> Array:
        """Which causes were seen at one time only, onto which any law into them can collapse."""
        failures, count = self._failures, self._terms.n_causes
        is_density = (failures.kind == EXACT) & (not self._structure.is_discrete)
        weak = is_density | (failures.weight < _FEWEST_IF_NARROW)
        times, weak_times = (np.bincount(failures.cause, w, count + 1)[:-1] for w in (None, weak))
        return (times == 1) & (weak_times == 1)

    @cached_property
    def _seen_laws(self) -> tuple[Array, Array]:
        """By law: the failures of its causes, or infinity if it is hidden; and if all are lone."""
        structure, failures = self._structure, self._failures
        own = np.arange(len(structure.kinds))[:, None] == structure.law
        is_hidden = own @ (structure.inner | np.isin(structure.source, structure.target))
        causes = own @ structure.exits > 0
        counts = np.bincount(failures.cause, failures.weight, self._terms.n_causes + 1)[:-1]
        return np.where(is_hidden, np.inf, causes @ counts), ~(causes @ ~self.lone_causes)

    @cached_property
    def _exact_times(self) -> tuple[Array, Array, Array]:
        """The failures that have a density, which alone is unbounded, in the order of their times;
        where each time begins among them; and the logarithms of the times."""
        failures = self._failures
        own = np.flatnonzero((failures.kind == EXACT) & (not self._structure.is_discrete))
        own = own[failures.time[own].argsort()]
        times, firsts = np.unique(failures.time[own], return_index=True)
        return own, firsts, np.log(times)

    def _rests_on_few_times(self, gains: Array, log_typical: Array, k: Array) -> Array:
        """Whether a few exact times have nearly all the ``gains`` of a law over one twice as wide,
        or the law is narrower than the rounding of the times at which it lies."""
        (own, firsts, log_times), weight = self._exact_times, self._failures.weight
        if not len(own):
            return np.zeros(len(k), bool)
        gains = weight * np.maximum(gains, 0)
        by_time = np.add.reduceat(gains[:, own], firsts, axis=1)
        is_concentrated = gains.sum(axis=1) ** 2 < _FEWEST_TIMES * (by_time**2).sum(axis=1)
        near = np.abs(log_times - log_typical[:, None]) * k[:, None] < 2.5
        tied = near @ np.add.reduceat(weight[own], firsts)
        return is_concentrated | ((near.sum(axis=1) == 1) & (tied >= _FEWEST_IF_NARROW))

    @np.errstate(all="ignore")
    def __call__(self, values: Values, suspects: Array, is_narrow: Array, at_bound: Array) -> Array:
        """Which of the ``suspects`` are spikes. The masks are by model and law."""
        structure, spikes, (model, law) = self._structure, suspects.copy(), suspects.nonzero()
        if not len(law):
            return spikes
        flat, narrow = np.concatenate(values, axis=1), is_narrow[suspects]
        models, place = np.unique(model, return_inverse=True)
        without, wider = flat[model], flat[model]
        structure.split(without).probability[structure.law == law[:, None]] = 0
        halved = np.log(2) * (np.arange(len(structure.kinds)) == law[:, None])
        structure.split(wider).log_sharpness[:] -= halved
        structure.split(wider).log_scale[:] -= halved * structure.stretch
        logs = self._curves(np.concatenate([flat[models], without, wider[narrow]]))[0]
        own, (others, wide) = logs[place], np.split(logs[len(models) :], [len(law)])
        carried = -np.expm1(np.minimum(others - own, 0)) @ self._failures.weight
        found = (carried > 0.5) & (carried < _FEWEST_IF_SHARP)
        typical, k = structure.log_typical(values)[suspects], np.exp(values.log_sharpness[suspects])
        found[narrow] = self._rests_on_few_times(own[narrow] - wide, typical[narrow], k[narrow])
        found |= narrow & (carried < _FEWEST_IF_NARROW)
        # All of a cause's failures hold its law in place, unless they came at one time.
        served, is_lone = (each[law] for each in self._seen_laws)
        spikes[suspects] = np.where(carried >= 0.9 * served, at_bound[suspects] & is_lone, found)
        return spikes
