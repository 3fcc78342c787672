"""Starting points for a Coxian, all taken from the data's own time scales."""

from collections.abc import Callable, Iterator
from functools import partial
from itertools import chain, count, cycle, islice, zip_longest

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.numerics.kinds import ENTRY
from phfit.phase_type.likelihood import pack
from phfit.phase_type.ordering import descending, with_idle_phase

Coxian = tuple[Array, Array]

MANY_PHASES = 7  # from here on, optima are too many for growing alone to find the best


def _runs(rates: Array) -> list[Array]:
    """The phases, in runs of about equal rates."""
    return np.split(np.arange(len(rates)), np.flatnonzero(rates[1:] < rates[:-1] / 1.3) + 1)


def _reduced(parent: Coxian, generator: np.random.Generator) -> Coxian:
    """Nearly the same law with fewer phases in one run, which are slowed to keep its mean."""
    rates, table = parent[0].copy(), parent[1].copy()
    runs = _runs(rates)
    run = runs[generator.integers(len(runs))]
    dropped = generator.permutation(run)[: generator.integers(1, max(len(run) // 2, 1) + 1)]
    rates[run] *= max(1 - len(dropped) / len(run), 0.5)
    kept = np.delete(np.arange(len(rates)), dropped)
    np.add.at(table, kept[np.abs(dropped[:, None] - kept).argmin(axis=1)], table[dropped])
    return descending(rates[kept], table[kept])


class Starts:
    """Starts for one data set: fresh ones, and ones grown from fits with fewer phases."""

    def __init__(self, terms: Terms) -> None:
        self._terms = terms
        self._shares, self._crude = terms.cause_shares(), terms.crude_rate()
        first, early = terms.event_quantiles(np.array([0.0, 0.2]))
        self._short = -np.log(early)  # the log rate of a delay that most failures could afford
        self._range = np.log(
            [min(0.5 / terms.span()[1], self._crude / 2), max(1 / first, self._crude)]
        )

    def _blended(self, rates: Array, table: Array, amount: float) -> Array:
        return pack(rates, (1 - amount) * table + amount * self._shares / len(rates))

    def _series(self, m: int, last: float) -> Array:
        """Nearly equal rates, and a share ``last`` of the units that pass through them all."""
        table = np.zeros((m, len(self._shares)))
        table[-1] = self._shares
        mean_passed = last * m + (1 - last) * (m + 1) / 2
        rates = self._crude * mean_passed * np.exp(np.linspace(0.2, -0.2, m))
        return self._blended(rates, table, 1 - last)

    def _random(self, m: int, generator: np.random.Generator) -> Array:
        # Optima are clusters of tied rates, so draw a few time scales and share out the phases.
        clusters = generator.integers(1, min(m, 3) + 1)
        sizes = 1 + generator.multinomial(m - clusters, generator.dirichlet(np.ones(clusters)))
        scales = generator.uniform(self._range[0], self._range[1], int(clusters))
        scales[0] = generator.normal(np.log(self._crude), 0.5)
        rates = np.repeat(sizes * np.exp(scales), sizes) * np.exp(generator.normal(0, 0.1, m))
        table = generator.dirichlet(np.full(m, 0.5), len(self._shares)).T * self._shares
        return self._blended(np.sort(rates)[::-1], table, 0.1)

    def _ladder(self, m: int, generator: np.random.Generator) -> Array:
        """Quick phases that end at a random quantile, and a few slow ones that span the rest.

        Each failure is given to the phase that is on average reached nearest to its time.
        """
        terms, slow = self._terms, generator.integers(1, max(2, m // 4 + 1))
        turn = terms.event_quantiles(generator.random(1))[0]
        quick = turn * (np.arange(1, m - slow + 1) / (m - slow)) ** generator.uniform(1, 2)
        end = max(2 * turn, terms.event_quantiles(np.array([0.95]))[0], 1 / self._crude)
        gaps = np.sort(np.diff(np.append(quick, np.geomspace(turn, end, slow + 1)[1:]), prepend=0))
        phase = np.searchsorted((np.cumsum(gaps) + np.roll(gaps, -1) / 2)[:-1], terms.time)
        is_known = terms.is_event & (terms.cause < terms.n_causes)
        table = np.zeros((m, terms.n_causes))
        np.add.at(table, (phase[is_known], terms.cause[is_known]), terms.weight[is_known])
        table[-1] += terms.weight[~is_known & (terms.kind != ENTRY)].sum() * self._shares
        return self._blended(1 / gaps, table / table.sum(), 0.1)

    def fresh(self, m: int, generator: np.random.Generator) -> Iterator[Array]:
        """Two plain starts, then random ones without end."""
        yield from (self._series(m, last) for last in (0.0, 0.9))
        kinds = [self._random] if m < MANY_PHASES else [self._ladder, self._random]
        yield from (kind(m, generator) for kind in cycle(kinds))

    def _divided(self, rates: Array, table: Array, m: int, members: Array) -> Array:
        """The new phases in series with some of the old, all sped up to keep their total mean."""
        added = m - len(rates)
        rates = rates.copy()
        rates[members] *= 1 + added / len(members)
        # Spread the new phases evenly along the run, each ahead of an old one.
        places = members[(np.arange(added) * len(members) + len(members) // 2) // added]
        rates = np.insert(rates, places, rates[places] * 1.05)
        return self._blended(*descending(rates, np.insert(table, places, 0, axis=0)), 0.05)

    def _inserted(self, rates: Array, table: Array, m: int, log_rate: float) -> Array:
        """The same law with idle phases at a new time scale, and then a little use of them."""
        for extra in range(m - len(rates)):
            rates, table = with_idle_phase(rates, table, np.exp(log_rate) * 1.1**extra)
        return self._blended(rates, table, 0.05)

    def _delayed(self, rates: Array, table: Array, m: int, log_rate: float) -> Array:
        """New phases that every unit must pass through first."""
        added = np.exp(log_rate) * 1.1 ** np.arange(m - len(rates))
        return self._blended(
            *descending(np.append(added, rates), np.pad(table, ((len(added), 0), (0, 0)))), 0.02
        )

    def grown(self, parent: Coxian, m: int, generator: np.random.Generator) -> Iterator[Array]:
        """Ways to give a fit more phases, the likeliest first, without end."""
        return (way() for way in self._ways_to_grow(parent, m, generator))

    def _ways_to_grow(
        self, parent: Coxian, m: int, generator: np.random.Generator
    ) -> Iterator[Callable[[], Array]]:
        runs, (low, high) = _runs(parent[0]), self._range
        offset = generator.random()  # golden-ratio steps cover the range evenly at any count
        for run in runs + [np.arange(len(parent[0]))] * (len(runs) > 1):
            yield partial(self._divided, *parent, m, run)
        for i in count():
            scale = low + (high + 1 - low) * ((offset + 0.618034 * i) % 1)
            way = self._delayed if scale > self._short and i % 2 else self._inserted
            yield partial(way, *parent, m, scale)

    def mixed(
        self, parents: list[Coxian], m: int, total: int, generator: np.random.Generator
    ) -> list[Array]:
        """``total`` starts, taken in turn from the best parent, afresh, and from the others."""
        grown = [self.grown(parent, m, generator) for parent in parents]
        sources = [*grown[:1], self.fresh(m, generator), *grown]
        return list(islice(chain.from_iterable(zip_longest(*sources)), total))

    def rearranged(
        self, best: list[Coxian], total: int, generator: np.random.Generator
    ) -> list[Array]:
        """Starts next to some fits: phases are taken from one run, and put to use elsewhere."""
        found = []
        for parent in islice(cycle([best[0], *best]), total):
            smaller = _reduced(parent, generator)
            way = int(generator.integers(2 * len(_runs(smaller[0])) + 2))
            found.append(
                next(islice(self._ways_to_grow(smaller, len(parent[0]), generator), way, None))()
            )
        return found
