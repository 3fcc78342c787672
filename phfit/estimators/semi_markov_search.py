"""The search for a semi-Markov model, which starts from every model that it contains."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from phfit._types import Array
from phfit.data.terms import Terms
from phfit.estimators.coxian import CoxianFitter
from phfit.estimators.search import Candidates, Control, Optimum, finish, race
from phfit.families.semi_markov import SemiMarkovFamily, transferred
from phfit.families.sojourns import SOJOURNS
from phfit.families.structure import Structure, Values, chain, structure_of

# A hidden sojourn narrower than this, about 6% of its length, is a spike. A cause that has one law
# to itself is held in place by all its events, so only ties can make that law degenerate.
_HIDDEN_CEILING, _OBSERVED_CEILING = 20.0, 500.0
_SPIKE_CHARGE = 2.0  # times the logarithm of the number of events


class SemiMarkovSearch:
    """Searches on one data set. Each contained structure is fitted once."""

    def __init__(self, terms: Terms, control: Control, max_shape: float | None) -> None:
        self._terms, self._control, self._max_shape = terms, control, max_shape
        self._fitted: dict[Structure, Optimum] = {}
        self._nodes: Terms | None = None

    def _optimum(self, structure: Structure) -> Optimum:
        if structure not in self._fitted:
            self._fitted[structure] = finish(
                self.candidates(structure), self._terms, self._control, False
            )
        return self._fitted[structure]

    def _coxian(self, structure: Structure) -> Values:
        """The fitted Coxian of the same order, on whichever of its edges the graph has."""
        m, causes = len(structure.states), structure.causes
        found = CoxianFitter(m)._search(self._terms, causes, self._control._replace(n_starts=None))
        model = finish(found, self._terms, self._control, False)
        jumps = model.family.model(model.theta)._jump_rates()  # type: ignore[attr-defined]
        row = structure_of(chain(m, causes), causes, "exponential", True, None)
        rates = jumps.sum(axis=1)[:m]
        values = Values(
            np.eye(m)[0],
            jumps[row.source, row.target] / rates[row.source],
            -np.log(rates),
            np.zeros(m),
        )
        return transferred(row, values, structure)

    def _fresh(self, structure: Structure, nodes: Terms) -> Iterator[Values]:
        """Starts from the data's quantiles: a plain one for each cause to be the late one, then random."""
        generator = self._control.generator(len(structure.states), len(structure.edges))
        states, laws = len(structure.states), len(structure.kinds)
        shares = np.append(np.ones(states), nodes.cause_shares())[structure.target]
        sharp = min(1 / nodes.log_spread(), 10)
        late = np.append(-1, states + np.arange(len(structure.causes) * (states == 1)))
        for attempt in count():
            if attempt < len(late):
                slow = structure.target == late[attempt]
                typical = np.full(laws, nodes.event_quantiles(np.array([0.6]))[0] / states)
                typical[structure.law[slow]] = max(1 / nodes.crude_rate(), typical[0])
                sharpness, chances, initial = np.full(laws, sharp), shares + slow, np.ones(states)
            else:
                typical = nodes.event_quantiles(generator.random(laws))
                typical *= np.exp(generator.normal(-0.3 * (states > 1), 0.5 / sharp, laws))
                sharpness = np.exp(generator.normal(0.2, 0.5, laws)) * sharp ** generator.random(
                    laws
                )
                chances = shares * generator.gamma(2, size=len(shares))
                initial = generator.gamma(1, size=states) * np.append(3, np.ones(states - 1))
            kinds = [SOJOURNS[kind] for kind in structure.kinds]
            scales = [
                kind.log_scale_for(*pair)
                for kind, *pair in zip(kinds, typical, sharpness, strict=True)
            ]
            yield Values(initial, chances, np.array(scales), np.log(sharpness))

    def candidates(
        self, structure: Structure, fixed: tuple[tuple[str, float], ...] = ()
    ) -> Candidates:
        """Climbs for one structure."""
        hidden = bool(structure.inner.any()) or len(structure.states) > 1
        family = SemiMarkovFamily(structure, fixed, (), *self._terms.span())
        contained = [
            transferred(other, fit.family.values(fit.theta), structure)  # type: ignore[attr-defined]
            for other in structure.contained()
            for fit in [self._optimum(other)]
        ]
        is_coxian = structure.by_state and set(structure.sojourns) == {"exponential"}
        if (
            hidden
            and not structure.is_discrete
            and (is_coxian or not all(SOJOURNS[k].is_exponential_at_one for k in structure.kinds))
        ):
            contained.append(self._coxian(structure))
        ceilings = np.full(
            len(structure.kinds),
            self._max_shape or (_HIDDEN_CEILING if hidden else _OBSERVED_CEILING),
        )
        for values in contained:
            ceilings = np.maximum(ceilings, np.exp(values.log_sharpness))
        family = replace(family, ceilings=tuple(ceilings.tolist()))
        nodes = self._nodes = self._nodes or family.nodes(self._terms, 1)
        floors: list[Array] = [family.theta_of(values) for values in contained]
        total = self._control.n_starts or _default_starts(structure, hidden, is_coxian)
        fresh = islice(self._fresh(structure, nodes), max(total - len(floors), 0))
        starts = [family.revived(theta, 0.1) for theta in floors]
        starts += [family.revived(family.theta_of(values), 0.02) for values in fresh]
        ascents = race(family, nodes, starts, self._control)
        # As in any mixture, a narrow law on a few close times buys a spurious maximum, as high as
        # the bound on shapes lets it be. It ranks first only if it gains far more than chance can.
        charge = _SPIKE_CHARGE * np.log(max(nodes.n_events, 2)) * hidden
        ranked = sorted(ascents, key=lambda a: charge * family.count_narrow(a.theta) - a.value)
        return Candidates(family, nodes, ranked, floors, ascents[0].value - ranked[0].value)


def _default_starts(structure: Structure, hidden: bool, is_coxian: bool) -> int:
    if not hidden:
        return 3 + min(len(structure.causes), 5)
    if is_coxian:
        return 3
    return 6 if structure.by_state or set(structure.sojourns) == {"exponential"} else 16
