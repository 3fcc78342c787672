"""The units at risk over time, for which a model's curves are comparable with nonparametric ones.

Aalen-Johansen follows the mean hazard of whoever is at risk. If all units are there from the start
and keep their covariates, that is the hazard of their mixture. Otherwise it is not: late entrants
are the hardy survivors of their kind, and a covariate that changes moves a unit to another hazard.
So time is cut into periods, each with the units that were then at risk.
"""

from dataclasses import dataclass
from itertools import pairwise
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from phfit._types import Array
from phfit.data.designs import representative_rows
from phfit.data.likelihood_terms import event_bounds
from phfit.data.observations import Observations

_PERIODS, _UNITS_IN_PERIOD = 48, 128


@dataclass(frozen=True)
class Cohort:
    """Rows of covariates in the order of their ``period``. Periods begin at ``starts``.

    The last period has no end. Within each, ``weights`` are in proportion to the units at risk.
    """

    starts: Array
    period: Array
    designs: Array
    weights: Array

    @classmethod
    def closed(cls, since: float, designs: Array, weights: Array) -> Self:
        """Units that are all there from one time on, and stay as they are."""
        return cls(np.array([since]), np.zeros(len(weights), dtype=int), designs, weights)

    @classmethod
    def of(cls, data: Observations, most: int) -> Self:
        """The units of some rows; if they need only one period, ``most`` that stand for them."""
        if is_closed(data):
            first = data.first_and_last[0]
            units = representative_rows(data.designs[first], data.weight[first], most)
            return cls.closed(0.0 if data.entry is None else float(data.entry.min()), *units)
        assert data.entry is not None
        distinct, kind = np.unique(data.designs, axis=0, return_inverse=True)
        exit = np.mean(event_bounds(data), axis=0)
        edges = _edges(data, exit)
        # As in a life table, a unit that fails counts for the rest of its period.
        ends = edges[np.searchsorted(edges, exit).clip(1, len(edges) - 1)]
        exit = np.where(data.is_event, ends, exit)
        starts, parts = list[float](), []
        for start, end in pairwise(edges):
            spans = np.maximum(np.minimum(exit, end) - np.maximum(data.entry, start), 0)
            weight = np.bincount(kind, data.weight * spans / (end - start), len(distinct))
            if (present := weight > 1e-9 * data.weight.min()).any():
                starts.append(start if starts else edges[0])
                parts.append(
                    representative_rows(distinct[present], weight[present], _UNITS_IN_PERIOD)
                )
        return cls._joined(starts, parts)

    @property
    def since(self) -> float:
        """The first entry."""
        return float(self.starts[0])

    def thinned(self, most: int) -> Self:
        """``most`` units that stand for these; of several periods, a quarter as many in each."""
        most = most if len(self.starts) == 1 else most // 4
        masks = (self.period == k for k in range(len(self.starts)))
        return self._joined(
            self.starts,
            [representative_rows(self.designs[m], self.weights[m], most) for m in masks],
        )

    @classmethod
    def _joined(cls, starts: ArrayLike, parts: list[tuple[Array, Array]]) -> Self:
        designs, weights = zip(*parts, strict=True)
        period = np.repeat(np.arange(len(parts)), list(map(len, weights)))
        return cls(np.array(starts), period, np.vstack(designs), np.concatenate(weights))

    def pairs(self, periods: Array) -> tuple[Array, Array]:
        """The rows of each of some periods in turn, and where each period's begin among them."""
        sizes = np.bincount(self.period)
        firsts, counts = (np.cumsum(sizes) - sizes)[periods], sizes[periods]
        begins = np.cumsum(counts) - counts
        return np.repeat(firsts - begins, counts) + np.arange(counts.sum()), begins


def is_closed(data: Observations) -> bool:
    """Whether the units at risk are always the survivors of the first, as far as a model tells."""
    if data.entry is None or data.covariates is None:
        return True
    if (data.entry[data.first_and_last[0]] > data.entry.min()).any():
        return False
    if data.unit is None:
        return True
    _, member, unit = np.unique(data.unit, return_index=True, return_inverse=True)
    return bool((data.covariates == data.covariates[member[unit]]).all())


def _edges(data: Observations, exit: Array) -> Array:
    """Times that are spread evenly, and evenly over the failures and over the late entries."""
    assert data.entry is not None
    since, levels = data.entry.min(), (np.arange(_PERIODS // 3) + 1e-7) / (_PERIODS // 3)
    marks = [np.linspace(since, exit.max(), _PERIODS // 3 + 1)]
    late = data.first_and_last[0] & (data.entry > since)
    for times, rows in ((exit, data.is_event), (data.entry, late)):
        if rows.any():
            weights = data.weight[rows]
            marks.append(np.quantile(times[rows], levels, weights=weights, method="inverted_cdf"))
    return np.unique(np.concatenate(marks))
