"""The search for a semi-Markov model, which starts from every model that it contains."""

from dataclasses import replace
from itertools import chain as chained
from itertools import islice

import numpy as np

from phfit.data.likelihood_terms import Terms
from phfit.models.parameters import FIXED
from phfit.models.sojourns import SOJOURNS
from phfit.optimize.search import (
    Candidates,
    Control,
    count_near,
    finish,
    likelihood_scale,
    sound_first,
)
from phfit.phase_type.model import PhaseType
from phfit.phase_type.search import search_coxian
from phfit.semi_markov.climbs import Climbs
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.interior import finish_interior
from phfit.semi_markov.spikes import SpikeTest
from phfit.semi_markov.starts import Starts
from phfit.semi_markov.structure import Structure, Values, chain, structure_of, transferred

# The search keeps hidden sojourns wider than about 12% of their length. A cause that has one law
# to itself is held in place by all its events, so only ties can make that law degenerate.
_MAX_HIDDEN_SHAPE, _MAX_OBSERVED_SHAPE = 10.0, 500.0
_MOST_STARTS = 24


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
            fit = finish_interior(self.candidates(structure), self._terms, self._control, False)
            assert isinstance(fit.family, SemiMarkovFamily)
            return fit.family.values(fit.theta)
        found = search_coxian(self._terms, structure.causes, m, _designed(self._control))
        fit = finish(found, self._terms, self._control, False)
        model = fit.family.model(fit.theta)
        assert isinstance(model, PhaseType)
        jumps = np.hstack([np.triu(model.subgenerator, 1), model.exit_rates])
        rates = jumps.sum(axis=1)
        chances = (jumps / rates[:, None])[structure.source, structure.target]
        return Values(np.eye(m)[0], chances, -np.log(rates), np.zeros(m))

    def _contained(self, structure: Structure) -> list[Values]:
        smaller = structure.contained()
        # The Coxian is reached through exponential laws by state, or else serves as a mere start.
        is_markov = structure.by_state and set(structure.sojourns) == {"exponential"}
        if structure.is_hidden and (
            is_markov or not all(SOJOURNS[k].is_exponential_at_one for k in structure.kinds)
        ):
            smaller.append(_coxian(structure))
        return [self._fitted_on(other, structure) for other in smaller]

    def _family(
        self, structure: Structure, fixed: tuple[tuple[str, float], ...], contained: list[Values]
    ) -> SemiMarkovFamily:
        default = _MAX_HIDDEN_SHAPE if structure.is_hidden else _MAX_OBSERVED_SHAPE
        bounds = np.full(len(structure.kinds), self._max_shape or default)
        for values in contained:
            bounds = np.maximum(bounds, np.exp(values.log_sharpness))
        family = SemiMarkovFamily(structure, fixed, tuple(bounds.tolist()), *self._terms.span())
        return replace(family, is_bound_given=self._max_shape is not None)

    def _with_lone_causes_held(self, climbs: Climbs, contained: list[Values]) -> SemiMarkovFamily:
        """Any hidden law into a cause that was seen at one time would collapse in every climb."""
        family, structure = climbs.family, climbs.family.structure
        if structure.by_state or not structure.is_hidden or not contained:
            return family
        into_lone = structure.exits[:, climbs.test.lone_causes()].any(axis=1)
        if not into_lone.any():
            return family
        best = max(map(family.theta_of, contained), key=lambda theta: climbs.objective(theta)[0])
        names = {structure.shape_names[edge] for edge in np.flatnonzero(into_lone)}
        shapes = [p for p in family.parameters(best) if p.name in names and p.status != FIXED]
        return family.holding({p.name: float(p.value) for p in shapes})

    def candidates(
        self, structure: Structure, fixed: tuple[tuple[str, float], ...] = ()
    ) -> Candidates:
        """Climbs for one structure."""
        contained, control = self._contained(structure), self._control
        family = self._family(structure, fixed, contained)
        nodes = self._nodes = self._nodes or family.nodes(self._terms, 1)
        test = SpikeTest(structure, self._terms)
        family = self._with_lone_causes_held(Climbs(family, test, nodes, control), contained)
        climbs, starts = Climbs(family, test, nodes, control), Starts(structure, nodes)
        nested = [family.theta_of(values) for values in contained]
        usual = _default_starts(structure)
        key = len(structure.states), len(structure.edges)
        design = chained(starts.plain(), starts.random(_designed(control).generator(*key)))
        fresh = chained(
            islice(design, max(usual - len(nested), 1)), starts.random(control.generator(*key))
        )
        total = control.n_starts or usual
        points = [family.off_boundary(theta, 0.1) for theta in nested]
        points += map(climbs.start_at, islice(fresh, max(total - len(nested), 0)))
        climbs.keep(nested)
        if structure.is_hidden:
            climbs.race(points)
            climbs.improve(starts.moves(), 2 if usual == _MOST_STARTS else 1)
        else:
            climbs.finish_all(points)
        ascents = sound_first(climbs.judged)
        at_best = count_near(ascents, ascents[0], likelihood_scale(nodes))
        return Candidates(family, nodes, ascents, nested, (len(points), min(at_best, len(points))))


def _designed(control: Control) -> Control:
    """The settings for the default starts, which are the same for every seed. The likelihood has
    dozens of maxima within 1 or 2 of each other, and the seed should not choose among them."""
    return control._replace(n_starts=None, seed=0)


def _coxian(structure: Structure) -> Structure:
    """The Coxian with as many states."""
    return structure_of(
        chain(len(structure.states), structure.causes), structure.causes, "exponential", True, None
    )


def _default_starts(structure: Structure) -> int:
    if not structure.is_hidden:
        return 3 + min(len(structure.causes), 5)
    if structure.by_state or set(structure.sojourns) == {"exponential"}:
        return 4
    return _MOST_STARTS
