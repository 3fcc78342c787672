"""Telling a spike from a sojourn that really is regular.

As in a normal mixture, one law can narrow onto a few times and raise the likelihood without limit.
The estimate is then the best interior maximum (McLachlan and Peel, Finite Mixture Models, 3.10).
"""

from dataclasses import replace
from functools import cached_property

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.models.sojourns import SOJOURNS
from phfit.numerics.kinds import EXACT, INTERVAL
from phfit.semi_markov.curves import RenewalCurves, readings_of
from phfit.semi_markov.structure import Structure, Values

NARROW = 9.0  # a sharpness at which a law's spread is about an eighth of its length
SHARP = 5.0
_FEWEST_IF_NARROW, _FEWEST_IF_SHARP = 10, 3  # failures that pass through the law
_FEWEST_TIMES = 3  # over which the gain from being narrow must be spread
_MOST_TERMS, _GRID = 3000, 64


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

    def _log_chances(self, models: list[Values]) -> Array:
        return self._curves(np.array([np.concatenate(model) for model in models]))[0]

    def lone_causes(self) -> Array:
        """The causes that were seen at one time only, onto which any law into them can collapse."""
        failures, count = self._failures, self._terms.n_causes
        is_density = (failures.kind == EXACT) & (not self._structure.is_discrete)
        weak = is_density | (failures.weight < _FEWEST_IF_NARROW)
        times, weak_times = (np.bincount(failures.cause, w, count + 1)[:-1] for w in (None, weak))
        return np.flatnonzero((times == 1) & (weak_times == 1))

    def _covers_one_tie(self, values: Values, law: int) -> bool:
        """Whether a law is narrower than the rounding of the exact times at which it lies."""
        failures, kind = self._failures, SOJOURNS[self._structure.kinds[law]]
        k = np.exp(values.log_sharpness[law])
        distances = np.log(failures.time) - values.log_scale[law] + kind.log_scale_for(1, k)
        near = (failures.kind == EXACT) & (np.abs(distances) < 2.5 / k)
        is_tie = failures.weight[near].sum() >= _FEWEST_IF_NARROW
        return is_tie and np.ptp(failures.time[near]) == 0 and not self._structure.is_discrete

    def _gain_is_concentrated(self, values: Values, law: int, logs: Array) -> bool:
        """Whether a few exact times have nearly all that a law gains over one twice as wide."""
        failures, kind = self._failures, SOJOURNS[self._structure.kinds[law]]
        exact = failures.kind == EXACT
        if self._structure.is_discrete or not exact.any():
            return False  # probabilities, unlike densities, are bounded
        scale, sharpness = values.log_scale.copy(), values.log_sharpness.copy()
        k = np.exp(sharpness[law])
        scale[law] += kind.log_scale_for(1, k / 2) - kind.log_scale_for(1, k)
        sharpness[law] -= np.log(2)
        wider = self._log_chances([values._replace(log_scale=scale, log_sharpness=sharpness)])[0]
        gains = failures.weight * np.maximum(logs - wider, 0)
        by_time = np.bincount(np.unique(failures.time[exact], return_inverse=True)[1], gains[exact])
        return bool(gains.sum() ** 2 < _FEWEST_TIMES * (by_time @ by_time))

    @np.errstate(all="ignore")
    def __call__(self, values: Values, laws: Array, at_bound: Array) -> list[int]:
        """Those of some laws that are spikes. ``at_bound`` is by law."""
        laws = laws[values.log_sharpness[laws] >= np.log(SHARP)]
        if not len(laws):
            return []
        structure, failures, spikes = self._structure, self._failures, []
        chances = values.probability * (structure.law != laws[:, None])
        logs, *without = self._log_chances(
            [values, *(values._replace(probability=p) for p in chances)]
        )
        for law, others in zip(laws.tolist(), without, strict=True):
            own, carried = (
                structure.law == law,
                failures.weight @ -np.expm1(np.minimum(others - logs, 0)),
            )
            causes = structure.target[own] - len(structure.states)
            served = failures.weight[np.isin(failures.cause, causes)].sum()
            is_seen = causes.min() >= 0 and not structure.enters[structure.source[own]].any()
            if is_seen and carried >= 0.9 * served:
                # All of a cause's failures hold its law in place, unless they came at one time.
                is_spike = at_bound[law] and np.isin(causes, self.lone_causes()).all()
            elif values.log_sharpness[law] < np.log(NARROW):
                is_spike = 0.5 < carried < _FEWEST_IF_SHARP
            else:
                is_spike = (
                    carried < _FEWEST_IF_NARROW
                    or self._covers_one_tie(values, law)
                    or self._gain_is_concentrated(values, law, logs)
                )
            if is_spike:
                spikes.append(law)
        return spikes
