"""What an extreme shape costs a semi-Markov maximum, and how a climb goes on without it.

A maximum's *standing* is its log-likelihood less the handicaps of its laws. A hidden law that keeps
narrowing may be *held* at the sharpness ``SHARP``, where it is judged on much milder terms. One
that collapses is made *instant*: over at once. No climb moves a held shape or an instant law.
"""

import math
from dataclasses import dataclass

import numpy as np

from phfit._types import Array
from phfit.semi_markov.spikes import NARROW, SHARP, SpikeTest
from phfit.semi_markov.structure import Structure, Values

_DIFFUSE = 0.1  # a law less sharp has most of its mass before the first time or after the last
# What such laws must gain over every interior maximum. Chance often gives a narrow one 1 to 3.
NARROW_HANDICAP, _DIFFUSE_HANDICAP, HELD_HANDICAP = 5.0, 2.0, 1.0
INSTANT = -14.5  # the log scale of an instant law, less the logarithm of the shortest time


def is_instant(values: Values, shortest: float) -> Array:
    """Which laws are over at once. A diffuse law is not, however small its scale."""
    return (values.log_scale < math.log(shortest) + INSTANT + 0.5) & (values.log_sharpness > -0.7)


def made_instant(values: Values, laws: Array, shortest: float) -> Values:
    """The models in which some laws are over at once."""
    log_scale = np.where(laws, math.log(shortest) + INSTANT, values.log_scale)
    return values._replace(log_scale=log_scale, log_sharpness=values.log_sharpness * ~laws)


@dataclass(frozen=True)
class Extremes:
    """The rules for one family and one data set. Methods take several models, along a first axis.

    By law, ``is_estimated`` says whether its shape is, and ``bounds`` how sharp it may be. Under
    bounds that the user gave, no law is held, and only one at its bound is handicapped as narrow.
    """

    structure: Structure
    test: SpikeTest
    is_estimated: Array
    bounds: Array
    is_bound_given: bool
    held_handicap: float
    shortest: float
    n_units: float

    @property
    def _may_hold(self) -> Array:
        return self.is_estimated & (self.structure.is_hidden and not self.is_bound_given)

    def _at_bound(self, values: Values) -> Array:
        return np.exp(values.log_sharpness) >= np.maximum(0.9 * self.bounds, NARROW)

    def _matters(self, values: Values) -> Array:
        """Which laws have a shape that is estimated and that the data can see."""
        return self.is_estimated & self.is_used(values) & ~is_instant(values, self.shortest)

    def is_used(self, values: Values, least: float = 0.01) -> Array:
        """Which laws are expected to serve more than so many of the units."""
        return self.structure.usage(values) * self.n_units > least

    def is_held(self, values: Values) -> Array:
        """Which laws are held."""
        return self._may_hold & (np.abs(values.log_sharpness - math.log(SHARP)) < 1e-7)

    def by_shape(self, values: Values) -> Array:
        """Each law's handicap, if it is no spike."""
        k = np.exp(values.log_sharpness)
        is_narrow = self._at_bound(values) if self.is_bound_given else k >= NARROW
        costs = NARROW_HANDICAP * is_narrow + _DIFFUSE_HANDICAP * (k < _DIFFUSE)
        costs += self.held_handicap * self.is_held(values)
        return costs * self._matters(values) if costs.any() and self.structure.is_hidden else 0 * k

    def handicaps(self, values: Values) -> Array:
        """Each law's handicap, which for a spike is infinite."""
        k, costs = np.exp(values.log_sharpness), self.by_shape(values)
        is_narrow = self.is_held(values) | (k >= NARROW)
        if (suspects := is_narrow | (k >= SHARP)).any():
            suspects &= self._matters(values)
            costs[self.test(values, suspects, is_narrow, self._at_bound(values))] = math.inf
        return costs

    def repaired(self, values: Values, handicaps: Array) -> tuple[Values, Array]:
        """Starts for the next climbs, and which of them are new.

        Spikes become instant, and so do narrow laws that end well before the first time. Or else
        the least used narrow law is held.
        """
        structure, is_spike = self.structure, np.isinf(handicaps) & self.structure.is_hidden
        is_narrow = self._may_hold & (handicaps > 0) & (values.log_sharpness >= math.log(NARROW))
        is_early = structure.log_typical(values) < math.log(self.shortest / 4)
        ended = is_spike | is_early & (is_narrow | self.is_held(values))
        is_narrow &= ~ended.any(axis=1, keepdims=True)
        least = np.where(is_narrow, structure.usage(values), math.inf).argmin(axis=1)
        to_hold = is_narrow & (np.arange(len(self.bounds)) == least[:, None])
        is_emptied = is_spike[:, structure.law] & ~structure.inner
        starts = made_instant(values, ended, self.shortest)
        starts.log_sharpness[to_hold] = math.log(SHARP)
        starts = starts._replace(probability=values.probability * np.where(is_emptied, 0.1, 1))
        return starts, (ended | to_hold).any(axis=1)

    def released(self, values: Values) -> Values:
        """Nearly the same models, from which a climb can move every law."""
        instant, log_k = is_instant(values, self.shortest), values.log_sharpness
        log_scale = np.where(instant, math.log(self.shortest / 20), values.log_scale)
        return Values(*values[:2], log_scale, (log_k - 0.05 * self.is_held(values)) * ~instant)
