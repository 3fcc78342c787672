"""An inspected system's long run and its simulation, from its phases or from its law alone.

Either way the states are the working ones and then the causes, and the long run is the stationary
law of P R: P ages the system over one interval, and R is what an inspection does.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._types import Array
from phfit.maintenance.arguments import (
    ByCause,
    by_cause,
    law_matrix,
    phase_laws,
    unique_stationary_law,
)
from phfit.maintenance.lives import jump_rates, law_table, mean_stays, typical_life
from phfit.maintenance.search import log_grid
from phfit.maintenance.tabulated import first_multiple
from phfit.models.base import Model
from phfit.numerics.chains import draw_rows
from phfit.numerics.markov import MarkovFlow
from phfit.phase_type.model import PhaseType

History = Iterator[tuple[int, int, float]]
"""For each inspection: the state found, the state left, and the downtime since the last one."""

_REACH = 1e4  # of the search for an interval, beyond the model's own time scales
_BATCH = 4096


class Policy(NamedTuple):
    """What an inspection does. ``repair`` and ``matrix`` are the user's V and R, if given."""

    success: Array
    renews_always: bool
    repair: ByCause | None
    matrix: ArrayLike | None

    @property
    def needs_phases(self) -> bool:
        """Whether the figures depend on more than the law of the time and the cause."""
        return self.repair is not None or self.matrix is not None

    def maintenance(self, new: Array, repaired: Array) -> Array:
        """The paper's R, given the laws of the working state when new and after each repair."""
        m, size = len(new), len(new) + len(self.success)
        if self.matrix is not None:
            return law_matrix(self.matrix, (size, size), "maintenance")
        if self.renews_always:
            return np.tile(np.pad(new, (0, size - m)), (size, 1))
        failed = np.hstack([self.success[:, None] * repaired, np.diag(1 - self.success)])
        return np.vstack([np.eye(m, size), failed])


def checked_policy(
    model: Model, repair: ByCause | None, maintenance: ArrayLike | None, success: ByCause
) -> Policy:
    """The policy that the user's arguments describe."""
    chance = by_cause(success, model, "success")
    if ((chance < 0) | (chance > 1)).any():
        raise ModelError("success must be a probability, from 0 to 1.")
    if maintenance is not None and (repair is not None or (chance != 1).any()):
        other = "success" if repair is None else "repair"
        raise ModelError(
            f"Give {other} or maintenance, not both: maintenance includes the repairs."
        )
    is_named = isinstance(maintenance, str)
    if is_named and maintenance != "perfect":
        raise ModelError(f"maintenance must be a matrix or 'perfect'; got {maintenance!r}.")
    policy = Policy(chance, is_named, repair, None if is_named else maintenance)
    if policy.needs_phases and not isinstance(model, PhaseType):
        raise ModelError(
            f"A matrix over phases needs a phase-type model, and this is a {type(model).__name__}. "
            "Leave it out for repair as good as new, or use perfect_repair or imperfect_repair."
        )
    return policy


class LongRun(NamedTuple):
    """The stationary laws around an inspection, and the mean times up and down in an interval."""

    interval: float
    before: Array
    after: Array
    uptime: float
    downtime: Array

    def cost_rate(self, inspection: float, repair: Array, downtime: Array) -> float:
        """The cost per unit time, given the costs of an inspection and those by cause."""
        repairs = self.before[-len(repair) :] @ repair
        return float((inspection + repairs + self.downtime @ downtime) / self.interval)


def _long_run(
    interval: float, ageing: Array, stays: Array, maintenance: Array, n_working: int
) -> LongRun:
    after = unique_stationary_law(ageing @ maintenance, "The inspected system")
    up, down = np.split(after @ stays, [n_working])
    return LongRun(interval, after @ ageing, after, float(up.sum()), down)


class InspectedPhases:
    """A phase-type system, under any policy."""

    def __init__(self, model: PhaseType, policy: Policy) -> None:
        self._model, self._rates = model, jump_rates(model)
        repaired = phase_laws(policy.repair, model, "repair")
        self.maintenance = policy.maintenance(model.initial, repaired)

    def long_run(self, interval: float) -> LongRun:
        """The long run at one interval."""
        ageing, stays = MarkovFlow(self._rates).matrix_and_integral(interval)
        return _long_run(interval, ageing, stays, self.maintenance, self._model.n_phases)

    def trial_intervals(self) -> Array:
        """Intervals over all the time scales of the phases."""
        longest = mean_stays(self._model).sum(axis=1).max()
        return log_grid(1 / (_REACH * self._rates.sum(axis=1).max()), _REACH * longest, 8)

    def history(self, interval: float, count: int, generator: np.random.Generator) -> History:
        """A history of at least ``count`` inspections, of which only so many may be read."""
        rates, m, batch = self._rates, self._model.n_phases, min(count, _BATCH)

        def intervals(start: int) -> History:
            while True:
                state, clock = np.full(batch, start), np.zeros(batch)
                active = np.flatnonzero(state < m)
                while len(active):
                    clock[active] += generator.exponential(1 / rates.sum(axis=1)[state[active]])
                    active = active[clock[active] < interval]
                    state[active] = draw_rows(rates[:m], state[active], generator)
                    active = active[state[active] < m]
                after = draw_rows(self.maintenance, state, generator)
                down = np.where(state < m, 0, interval - clock)
                yield from zip(state.tolist(), after.tolist(), down.tolist(), strict=True)

        streams = [intervals(start) for start in range(len(rates))]
        state = int(generator.choice(m, p=self._model.initial))
        while True:
            found, state, down = next(streams[state])
            yield found, state, down


class InspectedLives:
    """Any system whose repairs leave it as good as new. It has one working state.

    The long run depends only on what a life holds on average. A life that spans N intervals on
    average can therefore be treated as one that ends in each interval with probability 1 / N.
    """

    def __init__(self, model: Model, policy: Policy) -> None:
        self._model, self._policy, self._law = model, policy, law_table(model)
        self._mean, self._chances = model.mean(), model.cause_probabilities()
        self.maintenance = policy.maintenance(np.ones(1), np.ones((len(model.causes), 1)))

    def _working_interval(self, interval: float) -> tuple[Array, Array]:
        """After a working start: the law of the state found, and the mean time in each state."""
        if self._policy.renews_always:
            end = np.array([interval])
            return np.roll(self._law.values(end)[0], 1), np.roll(self._law.areas(end)[0], 1)
        if np.isinf(self._mean):
            working = np.append(1.0, 0 * self._chances)
            return working, interval * working
        stays = np.append(self._mean, self._law.wait_for_multiple(interval))
        spanned = max(stays.sum() / interval, 1.0)
        return np.append(spanned - 1, self._chances) / spanned, stays / spanned

    def long_run(self, interval: float) -> LongRun:
        """The long run at one interval."""
        ageing = np.eye(len(self.maintenance))
        stays = interval * ageing
        ageing[0], stays[0] = self._working_interval(interval)
        return _long_run(interval, ageing, stays, self.maintenance, 1)

    def trial_intervals(self) -> Array:
        """Intervals over all the law's time scales, dense around a typical life.

        Where lives are regular, the cost dips at each interval that divides one.
        """
        law, life = self._law, typical_life(self._model)
        # A chain of m phases has no feature narrower than 1 / sqrt(m) of its time.
        phases = self._model.n_phases if isinstance(self._model, PhaseType) else np.inf
        per_decade = int(min(12 * np.sqrt(phases), 200))
        likeliest = law.atoms.times[np.argsort(-law.atoms.masses.sum(axis=1))[:8]]
        grid = np.concatenate(
            [
                log_grid(life / _REACH, law.end * _REACH, 8),
                log_grid(life / 30, life * 3, per_decade),
                np.divide.outer(likeliest[likeliest > 0], np.arange(1, 17)).ravel(),
            ]
        )
        return np.unique(np.ceil(grid) if law.is_discrete else grid)

    def history(self, interval: float, count: int, generator: np.random.Generator) -> History:
        """A history of at least ``count`` inspections, of which only so many may be read."""
        states = {cause: j + 1 for j, cause in enumerate(self._model.causes)}
        while True:
            lives = self._model.sample(min(count, _BATCH), generator)
            spans = first_multiple(lives["time"].to_numpy(), interval)
            for time, cause, span in zip(lives["time"], lives["cause"], spans, strict=True):
                if self._policy.renews_always and span > 1:
                    yield 0, 0, 0.0
                    continue
                for _ in range(int(min(span - 1, count))):
                    yield 0, 0, 0.0
                state, down = states[cause], max(span * interval - time, 0.0)
                while generator.random() >= self.maintenance[state, 0]:
                    yield state, state, down
                    down = interval
                yield state, 0, down
