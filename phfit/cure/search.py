"""The search with a cured share."""

from dataclasses import replace

import numpy as np

from phfit._types import Array
from phfit.cure.family import CureFamily, cure_angle, cure_fraction_at
from phfit.data.likelihood_terms import Terms
from phfit.models.family import Baseline
from phfit.numerics import aalen_johansen
from phfit.numerics.kinds import CENSORED, ENTRY
from phfit.optimize.alternation import Alternation
from phfit.optimize.search import SAME_OPTIMUM, Candidates, Control, Search


def _kaplan_meier(terms: Terms) -> tuple[Array, Array]:
    """Times and a rough survival, which ignores entries and puts events at their upper ends."""
    own = terms.kind != ENTRY
    failed = np.where(terms.is_event[own], 0, -1)
    found = aalen_johansen.estimate(terms.time[own], failed, terms.weight[own], None, 1)
    return found.times, found.survival


def initial_cure_fraction(terms: Terms) -> float:
    """Just below where the survival ends."""
    end = float(_kaplan_meier(terms)[1][-1])
    return max(end - 0.002 * (1 - end), end / 2, 1e-3)


def _susceptible(terms: Terms, times: Array, survival: Array, cure_fraction: float) -> Terms:
    """The terms with each censored row weighted by its chance of failing in the end."""
    censored, row = terms.kind == CENSORED, np.asarray(terms.row)
    alive = np.maximum(np.interp(terms.time[censored], times, survival), 1e-300)
    chance = np.ones(row.max() + 1)
    chance[row[censored]] = np.maximum(1 - cure_fraction / alive, 1e-9)
    return replace(terms, weight=terms.weight * chance[row])


def search_with_cure(search: Search, control: Control, terms: Terms) -> Candidates:
    """Alternate between fitting the cure fraction and searching on the units that are not cured."""
    plain = search(terms)
    assert isinstance(plain.family, Baseline)
    family, nodes = CureFamily(plain.family), plain.nodes
    turns = Alternation(family, plain.family, nodes, control)

    def from_survival(times: Array, survival: Array, cure_fraction: float) -> None:
        found = search(_susceptible(terms, times, survival, cure_fraction))
        turns.climb_from(found, lambda own: np.append(cure_angle(cure_fraction), own))

    def again(theta: Array) -> None:
        times = np.geomspace(*terms.span(), 200)
        from_survival(times, family.quick_model(theta, 1).survival(times), cure_fraction_at(theta))

    guess = initial_cure_fraction(nodes)
    from_survival(*_kaplan_meier(nodes), guess)
    turns.repeat(again)
    # The plain fit may hold a plateau as a very slow phase. That fits as well as cure does and
    # would hide it, so what grows from the plain fit must be clearly better to count.
    rival = Alternation(family, plain.family, nodes, control)
    rival.climb_from(plain, lambda own: np.append(cure_angle(guess / 2), own))
    if rival.ascents[0].value > turns.ascents[0].value + SAME_OPTIMUM:
        turns = rival
        turns.repeat(again)
    nested = [np.append(0, own) for own in (plain.ascents[0].theta, *plain.nested)]
    return Candidates(family, nodes, turns.ascents, nested, turns.counts(), finisher=plain.finisher)
