"""The search for a semi-Markov model, which starts from every model that it contains."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import count, islice

import numpy as np

from phfit._types import Array
from phfit.data.terms import Terms
from phfit.families.semi_markov import SemiMarkovFamily, transferred
from phfit.families.sojourns import SOJOURNS
from phfit.families.structure import Structure, Values, chain, structure_of
from phfit.models.phase_type import PhaseType
from phfit.optimize.coxian_search import search_coxian
from phfit.optimize.search import Candidates, Control, Screening, finish, multistart

# A hidden sojourn narrower than this, about 12% of its length, is a spike. A cause that has one law
# to itself is held in place by all its events, so only ties can make that law degenerate.
_MAX_HIDDEN_SHAPE, _MAX_OBSERVED_SHAPE = 10.0, 500.0
_SCREENING_ITERATIONS = 15


class SemiMarkovSearch:
    """Searches on one data set. Each contained structure is fitted once."""

    def __init__(self, terms: Terms, control: Control, max_shape: float | None) -> None:
        self._terms, self._control, self._max_shape = terms, control, max_shape
        self._fitted: dict[Structure, Values] = {}
        self._nodes: Terms | None = None

    def _fitted_on(self, structure: Structure, larger: Structure) -> Values:
        """The fit of a structure, on whichever of its edges a larger one has."""
        if structure not in self._fitted:
            self._fitted[structure] = self._fit(structure)
        return transferred(structure, self._fitted[structure], larger)

    def _fit(self, structure: Structure) -> Values:
        m = len(structure.states)
        if structure != _coxian(structure):
            fit = finish(self.candidates(structure), self._terms, self._control, False)
            assert isinstance(fit.family, SemiMarkovFamily)
            return fit.family.values(fit.theta)
        found = search_coxian(
            self._terms, structure.causes, m, self._control._replace(n_starts=None)
        )
        fit = finish(found, self._terms, self._control, False)
        model = fit.family.model(fit.theta)
        assert isinstance(model, PhaseType)
        jumps = np.hstack([np.triu(model.subgenerator, 1), model.exit_rates])
        rates = jumps.sum(axis=1)
        chances = (jumps / rates[:, None])[structure.source, structure.target]
        return Values(np.eye(m)[0], chances, -np.log(rates), np.zeros(m))

    def _fresh(self, structure: Structure, nodes: Terms) -> Iterator[Values]:
        """Starts from the data's quantiles: one with each cause as the late one, then random."""
        generator = self._control.generator(len(structure.states), len(structure.edges))
        states, laws = len(structure.states), len(structure.kinds)
        shares = np.append(np.ones(states), nodes.cause_shares())[structure.target]
        sharp = min(1 / nodes.log_time_sd(), 10)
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
        smaller = structure.contained()
        # The Coxian is reached through exponential laws by state, or else serves as a mere start.
        is_markov = structure.by_state and set(structure.sojourns) == {"exponential"}
        if hidden and (
            is_markov or not all(SOJOURNS[k].is_exponential_at_one for k in structure.kinds)
        ):
            smaller.append(_coxian(structure))
        contained = [self._fitted_on(other, structure) for other in smaller]
        max_sharpness = np.full(
            len(structure.kinds),
            self._max_shape or (_MAX_HIDDEN_SHAPE if hidden else _MAX_OBSERVED_SHAPE),
        )
        for values in contained:
            max_sharpness = np.maximum(max_sharpness, np.exp(values.log_sharpness))
        family = replace(family, max_sharpness=tuple(max_sharpness.tolist()))
        nodes = self._nodes = self._nodes or family.nodes(self._terms, 1)
        nested: list[Array] = [family.theta_of(values) for values in contained]
        total = self._control.n_starts or _default_starts(structure, hidden)
        fresh = islice(self._fresh(structure, nodes), max(total - len(nested), 0))
        starts = [family.off_boundary(theta, 0.1) for theta in nested]
        starts += [family.off_boundary(family.theta_of(values), 0.02) for values in fresh]
        screening = Screening(_SCREENING_ITERATIONS, max(2, total // 4)) if hidden else None
        ascents = multistart(family, nodes, starts, self._control, screening=screening)
        return Candidates(family, nodes, ascents, nested)


def _coxian(structure: Structure) -> Structure:
    """The Coxian with as many states."""
    return structure_of(
        chain(len(structure.states), structure.causes), structure.causes, "exponential", True, None
    )


def _default_starts(structure: Structure, hidden: bool) -> int:
    if not hidden:
        return 3 + min(len(structure.causes), 5)
    if structure.by_state or set(structure.sojourns) == {"exponential"}:
        return 4
    return 12
