"""Starting points for a Coxian, all taken from the data's own time scales."""

from collections.abc import Iterator
from itertools import chain, count, islice, zip_longest

import numpy as np

from phfit._types import Array
from phfit.data.terms import Terms
from phfit.numerics.coxian import pack
from phfit.numerics.ordering import descending, with_idle_phase

Coxian = tuple[Array, Array]


class Starts:
    """Starts for one data set: fresh ones, and ones grown from fits with fewer phases."""

    def __init__(self, terms: Terms) -> None:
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

    def fresh(self, m: int, generator: np.random.Generator) -> Iterator[Array]:
        """Two plain starts, then random ones without end."""
        yield from (self._series(m, last) for last in (0.0, 0.9))
        yield from (self._random(m, generator) for _ in count())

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
        rates, table = parent
        phases = np.arange(len(rates))
        runs = np.split(phases, np.flatnonzero(rates[1:] < rates[:-1] / 1.3) + 1)
        divided = (self._divided(rates, table, m, run) for run in runs + [phases] * (len(runs) > 1))
        low, high = self._range
        offset = generator.random()  # golden-ratio steps cover the range evenly at any count
        scales = (low + (high + 1 - low) * ((offset + 0.618034 * i) % 1) for i in count())
        added = (
            (self._delayed if scale > self._short and i % 2 else self._inserted)(
                rates, table, m, scale
            )
            for i, scale in enumerate(scales)
        )
        return chain(divided, added)

    def mixed(
        self, parents: list[Coxian], m: int, total: int, generator: np.random.Generator
    ) -> list[Array]:
        """``total`` starts, taken in turn from the best parent, afresh, and from the others."""
        grown = [self.grown(parent, m, generator) for parent in parents]
        sources = [*grown[:1], self.fresh(m, generator), *grown]
        return list(islice(chain.from_iterable(zip_longest(*sources)), total))
