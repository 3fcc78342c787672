"""The search for a semi-Markov model, which starts from every model that it contains."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from phfit._errors import DataError
from phfit._limits import MAX_DISCRETE_FIT
from phfit._text import listed
from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.models.parameters import FIXED
from phfit.models.sojourns import SOJOURNS
from phfit.numerics.quasi_newton import Ascent
from phfit.optimize.search import (
    Candidates,
    Control,
    Optimum,
    Search,
    distinct,
    likelihood_scale,
    repeated,
    sound_first,
)
from phfit.phase_type.model import PhaseType
from phfit.phase_type.search import search_coxian
from phfit.semi_markov.climbs import Climbs, Effort
from phfit.semi_markov.extremes import NARROW_HANDICAP
from phfit.semi_markov.family import SemiMarkovFamily
from phfit.semi_markov.interior import finish_interior
from phfit.semi_markov.shape_messages import noise_note
from phfit.semi_markov.spikes import SpikeTest
from phfit.semi_markov.structure import Structure, Values, chain, structure_of, transferred

# The search keeps hidden sojourns wider than about 12% of their length. A cause that has one law
# to itself is held in place by all its events, so only ties can make that law degenerate.
_MAX_HIDDEN_SHAPE, _MAX_OBSERVED_SHAPE = 10.0, 500.0
_STARTS, _CLIMBS_FOR_A_START = 24, 4  # the second if a search is cut short

Fixed = tuple[tuple[str, float], ...]


class SemiMarkovSearch:
    """Searches on one data set. Each structure is searched once.

    The first search ignores the seed: there are dozens of maxima within 1 or 2 of each other, and
    the seed should not choose among them.
    """

    def __init__(self, terms: Terms, control: Control, max_shape: float | None) -> None:
        self._terms, self._max_shape = terms, max_shape
        self._control = control._replace(n_starts=None, seed=control.seed if control.repeat else 0)
        self._found: dict[tuple[Structure, Fixed, int], Candidates] = {}
        self._fitted: dict[Structure, Values] = {}

    def _fit(self, structure: Structure) -> Values:
        if structure != _coxian(structure):
            found = self.candidates(structure)
            family, theta = found.family, found.ascents[0].theta
            # A rough end among many laws may yet collapse, and would then set too high a floor.
            if _default_starts(structure) == _STARTS or family.degeneracies(theta, self._terms):
                fit = finish_interior(found, self._terms, self._control, False)
                family, theta = fit.family, fit.theta
            assert isinstance(family, SemiMarkovFamily)
            return family.values(theta)
        m = len(structure.states)
        found = search_coxian(self._terms, structure.causes, m, self._control)
        model = found.family.model(found.ascents[0].theta)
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
        for other in smaller:
            self._fitted[other] = self._fitted.get(other) or self._fit(other)
        return [transferred(other, self._fitted[other], structure) for other in smaller]

    def _family(
        self, structure: Structure, fixed: Fixed, contained: list[Values]
    ) -> SemiMarkovFamily:
        default = _MAX_HIDDEN_SHAPE if structure.is_hidden else _MAX_OBSERVED_SHAPE
        bounds = np.full(len(structure.kinds), self._max_shape or default)
        for values in contained:
            bounds = np.maximum(bounds, np.exp(values.log_sharpness))
        family = SemiMarkovFamily(structure, fixed, tuple(bounds.tolist()), *self._terms.span())
        family = replace(family, is_bound_given=self._max_shape is not None)
        if structure.by_state or not structure.is_hidden or not contained:
            return family
        # Any hidden law into a cause that was seen at one time would collapse in every climb.
        if not (into_lone := structure.exits @ SpikeTest(structure, self._terms).lone_causes).any():
            return family
        objective = family.objective(family.nodes(self._terms, 1), 1)
        best = max(map(family.theta_of, contained), key=lambda theta: objective(theta)[0])
        names = {structure.shape_names[edge] for edge in np.flatnonzero(into_lone)}
        shapes = [p for p in family.parameters(best) if p.name in names and p.status != FIXED]
        return family.holding({p.name: float(p.value) for p in shapes})

    def _n_runs(self, structure: Structure, gain: float) -> int:
        """Maxima lie further apart in large samples, and where the last state gains much.

        A run soon settles among maxima of one sort, so several do better than one long one.
        """
        size = min(max(1, self._terms.n_events / 300, gain / 10), 4)
        return round(size) if len(structure.states) < 3 else 1 + (size >= 3)

    def _runs(
        self, family: SemiMarkovFamily, contained: list[Values], count: int
    ) -> tuple[SemiMarkovFamily, list[Climbs]]:
        """The runs of climbs for so many starts, and the family that they were made in."""
        terms, control, structure = self._terms, self._control, family.structure
        effort, generator = _effort(structure, count), control.generator(len(structure.edges))
        runs = [Climbs(family, terms, 0.5, contained, control, effort, generator).run()]
        if count < _STARTS or not runs[0].judged:
            return family, runs

        def leaders() -> list[Array]:
            judged = [each for run in runs for each in run.judged]
            return [each.theta for each in distinct(sound_first(judged), 8)]

        smaller = [family.theta_of(values) for values in contained[:1]] or leaders()[:1]
        objective = family.objective(family.nodes(terms, 1), 1)
        wanted = self._n_runs(structure, objective(leaders()[0])[0] - objective(smaller[0])[0])
        while len(runs) < wanted:
            runs.append(Climbs(family, terms, 0.5, contained, control, effort, generator).run())
        wider, known = family.widened(leaders()[0]), [*map(family.values, leaders()), *contained]
        shorter = effort._replace(total=effort.total * wanted // 4)
        if wider:  # a regular sojourn has earned its place, and narrower laws need finer lattices
            return wider, [Climbs(wider, terms, 2, known, control, shorter, generator).run()]
        if wanted > 1:  # the best of all the runs meet
            runs.append(Climbs(family, terms, 0.5, known, control, shorter, generator).run())
        return family, runs

    def _searched(self, structure: Structure, fixed: Fixed, count: int) -> Candidates:
        terms, contained = self._terms, self._contained(structure)
        family, runs = self._runs(self._family(structure, fixed, contained), contained, count)
        objective, extremes = family.objective(nodes := family.nodes(terms, 1), 1), runs[0].extremes
        nested = list(map(family.theta_of, contained))
        judged = [each for run in runs for each in run.judged]
        for theta in nested:
            value, own = objective(theta)[0], family.values(theta[None])
            judged.append((value - extremes.handicaps(own).sum(), Ascent(theta, value)))
        if judged and count < _default_starts(structure):
            # The whole search may prefer an interior maximum just below a held law. So that it
            # does not end lower, a search that is cut short is slower to return one.
            family = replace(family, held_handicap=NARROW_HANDICAP)
            values = family.values(np.array([ascent.theta for _, ascent in judged]))
            extra = family.extremes(terms).by_shape(values) - extremes.by_shape(values)
            judged = [(own - extra[i].sum(), each) for i, (own, each) in enumerate(judged)]
        ascents = sound_first(judged or [(-math.inf, Ascent(np.ones(family.size), -math.inf))])
        within = 0.05 * likelihood_scale(terms)
        near = sum(abs(end - ascents[0].value) < within for run in runs for end in run.ends)
        counts = count, min(max(near, 1), count)
        return Candidates(family, nodes, ascents, nested, counts, finisher=finish_interior)

    def candidates(
        self, structure: Structure, fixed: Fixed = (), n_starts: int | None = None
    ) -> Candidates:
        """Climbs for one structure."""
        if structure.is_discrete:
            _check_whole(self._terms)
        control = self._control._replace(n_starts=n_starts)
        if (
            key := (structure, fixed, control.starts(_default_starts(structure)))
        ) not in self._found:
            self._found[key] = self._searched(*key)
        return replace(self._found[key], nested=list(self._found[key].nested))


def best_fit(
    structure: Structure, fixed: Fixed, max_shape: float | None, control: Control,
    maximise: Callable[[Search, Control, Optimum | None], Optimum], smaller: Optimum | None,
) -> Optimum:  # fmt: skip
    """The fit, with a note if fewer states do better. ``maximise`` adds any cure and covariates."""
    searches: dict[tuple[int, int], SemiMarkovSearch] = {}

    def fit(own: Structure, control: Control, floor: Optimum | None) -> Optimum:
        def search(terms: Terms) -> Candidates:
            new = SemiMarkovSearch(terms, control, max_shape)
            shared = searches.setdefault((id(terms), control.repeat), new)
            return shared.candidates(own, fixed, control.n_starts)

        return maximise(search, control, floor)

    def with_fewer_states(own: Structure) -> list[Optimum]:
        if fixed or (fewer := own.without_last_state()) is None:
            return []
        fits = with_fewer_states(fewer)
        return [fit(fewer, control._replace(n_starts=None), next(iter(fits), None)), *fits]

    rivals = with_fewer_states(structure)
    floor = smaller or next(iter(rivals), None)
    best = repeated(lambda each: fit(structure, each, floor), control)
    return replace(best, notes=(*noise_note(best, rivals), *best.notes))


def _check_whole(terms: Terms) -> None:
    times = np.append(terms.time, terms.lower)
    remedy = 'Otherwise use sojourn="weibull", with resolution= if times are rounded.'
    if (broken := times % 1 != 0).any():
        found = listed(times[broken], 3)
        raise DataError(f"discrete_weibull needs whole-number times; found {found}. {remedy}")
    if times.max() > MAX_DISCRETE_FIT:
        raise DataError(f"discrete_weibull has a limit of {MAX_DISCRETE_FIT:,} on times. {remedy}")


def _coxian(structure: Structure) -> Structure:
    """The Coxian with as many states."""
    edges = chain(len(structure.states), structure.causes)
    return structure_of(edges, structure.causes, "exponential", True, None)


def _effort(structure: Structure, count: int) -> Effort:
    """The climbs of one run. More laws and states bring more maxima."""
    if _default_starts(structure) < _STARTS:
        return Effort(count, count, confirms_leaders=False)
    width, by_law = (40, 22) if len(structure.states) < 3 else (48, 62)
    total = by_law * min(max(len(structure.kinds), 5), 20)
    if not all(SOJOURNS[kind].is_weibull for kind in structure.kinds):
        total //= 2  # such laws are worked out in NumPy, at many times the cost
    return Effort(width, total if count == _STARTS else min(total, _CLIMBS_FOR_A_START * count))


def _default_starts(structure: Structure) -> int:
    if not structure.is_hidden:
        return 3 + min(len(structure.causes), 5)
    return 8 if structure.by_state or set(structure.sojourns) == {"exponential"} else _STARTS
