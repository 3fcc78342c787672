"""A system whose failures stay hidden until a periodic inspection (Lindqvist 2023, section 4)."""

from typing import Any, Self

import numpy as np
import pandas as pd

from phfit._errors import ModelError
from phfit._limits import whole_number
from phfit._types import Array, Seed
from phfit.maintenance.arguments import (
    as_model,
    by_cause,
    law_matrix,
    phase_laws,
    positive,
    unique_stationary_law,
)
from phfit.models.base import Frozen, checked_array
from phfit.models.phase_type import PhaseType
from phfit.numerics.chains import draw_rows
from phfit.numerics.markov import MarkovFlow


def as_phase_type(model: Any) -> PhaseType:
    """The model, which must be a phase-type one."""
    if not isinstance(model := as_model(model), PhaseType):
        raise ModelError("Periodic inspection needs a phase-type model, such as a CoxianFitter's.")
    return model


def maintenance_matrix(
    model: PhaseType, repair: Any, maintenance: Any, success: Any = 1.0
) -> Array:
    """The paper's R, over the phases and then the causes."""
    m, size = model.n_phases, model.n_phases + len(model.causes)
    if maintenance is not None:
        if repair is not None:
            raise ModelError(
                "Give repair or maintenance, not both: maintenance includes the repairs."
            )
        if isinstance(maintenance, str):
            if maintenance != "perfect":
                raise ModelError(f"maintenance must be a matrix or 'perfect'; got {maintenance!r}.")
            return np.tile(np.pad(model.initial, (0, size - m)), (size, 1))
        return law_matrix(maintenance, (size, size), "maintenance")
    chance = by_cause(success, model, "success")
    if ((chance < 0) | (chance > 1)).any():
        raise ModelError("success must be a probability, from 0 to 1.")
    failed = np.hstack([chance[:, None] * phase_laws(repair, model, "repair"), np.diag(1 - chance)])
    return np.vstack([np.eye(m, size), failed])


class PeriodicInspection(Frozen):
    """Inspections at a fixed interval, at which alone the system is maintained.

    By default a failed system is repaired as good as new, and a working one is left alone. Fitted
    phases are not physical states, so other matrices mean something only for a model whose phases
    you defined; `perfect_repair` and `imperfect_repair` hold for any.

    Parameters
    ----------
    model : PhaseType or fitted fitter
    interval : float
        The time between inspections.
    repair : array_like of shape (K, m), or dict, optional
        The paper's V: for each cause, the law of the phase after its repair. A dict gives rows by
        cause label.
    maintenance : array_like of shape (m + K, m + K), or "perfect", optional
        The paper's R, in place of ``repair``: the law of the state after an inspection, a row for
        each state found. States are the phases and then the causes.

    Attributes
    ----------
    before_inspection, after_inspection : numpy.ndarray, shape (m + K,)
        The stationary laws of the state found, (eta, nu), and of the state left, (g, 0).
    downtime : numpy.ndarray, shape (K,)
        The expected time spent failed in one interval, by cause.
    """

    model: PhaseType
    interval: float
    maintenance: Array
    before_inspection: Array
    after_inspection: Array
    downtime: Array
    _uptime: float

    def __init__(
        self, model: Any, interval: float, repair: Any = None, maintenance: Any = None
    ) -> None:
        model, interval = as_phase_type(model), positive(interval, "interval")
        matrix = maintenance_matrix(model, repair, maintenance)
        ageing, integral = MarkovFlow(model._jump_rates()).matrix_and_integral(interval)
        cycle = ageing @ matrix
        after = unique_stationary_law(cycle, "The inspected system")
        self._freeze(
            model=model,
            interval=interval,
            maintenance=matrix,
            before_inspection=after @ ageing,
            after_inspection=after,
            downtime=(after @ integral)[model.n_phases :],
            _uptime=float((after @ integral)[: model.n_phases].sum()),
        )

    @classmethod
    def perfect_repair(cls, model: Any, interval: float) -> Self:
        """Every inspection leaves the system as good as new, failed or not."""
        return cls(model, interval, maintenance="perfect")

    @classmethod
    def imperfect_repair(
        cls, model: Any, interval: float, success: Any, repair: Any = None
    ) -> Self:
        """A failure is mended only with some probability, and otherwise waits for the next try.

        Parameters
        ----------
        model, interval, repair
            As for the constructor.
        success : float, sequence or dict
            That probability, overall or by cause.
        """
        matrix = maintenance_matrix(as_phase_type(model), repair, None, success)
        return cls(model, interval, maintenance=matrix)

    @property
    def availability(self) -> float:
        """The long-run share of time in which the system has not failed."""
        return min(self._uptime / self.interval, 1.0)

    def cost_rate(
        self,
        inspection_cost: float = 0.0,
        repair_cost: Any = 0.0,
        downtime_cost: Any = 0.0,
    ) -> float:
        """The long-run cost per unit time.

        Parameters
        ----------
        inspection_cost : float
            The cost of one inspection, with any maintenance of a working system.
        repair_cost : float, sequence or dict
            The cost of each inspection that finds a failure, overall or by cause.
        downtime_cost : float, sequence or dict
            The cost of each unit of time spent failed, overall or by cause.

        Returns
        -------
        float
        """
        if (visit := checked_array(inspection_cost, "inspection_cost")).ndim:
            raise ModelError("inspection_cost must be one number.")
        repairs = self.before_inspection[self.model.n_phases :] @ by_cause(
            repair_cost, self.model, "repair_cost"
        )
        waiting = self.downtime @ by_cause(downtime_cost, self.model, "downtime_cost")
        return float((visit + repairs + waiting) / self.interval)

    def simulate(self, n_inspections: int, random_state: Seed = None) -> pd.DataFrame:
        """One history of a system that was new at 0.

        Parameters
        ----------
        n_inspections : int
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            For each inspection: its ``time``, the states ``before`` and ``after`` it as rows of R,
            the ``cause`` found or None, and the ``downtime`` since the last one.
        """
        count, generator = (
            whole_number(n_inspections, "n_inspections"),
            np.random.default_rng(random_state),
        )
        rates, m = self.model._jump_rates(), self.model.n_phases

        def intervals(start: int) -> Any:
            while True:
                state, clock = np.full(min(count, 4096), start), np.zeros(min(count, 4096))
                active = np.flatnonzero(state < m)
                while len(active):
                    clock[active] += generator.exponential(1 / rates.sum(axis=1)[state[active]])
                    active = active[clock[active] < self.interval]
                    state[active] = draw_rows(rates[:m], state[active], generator)
                    active = active[state[active] < m]
                after = draw_rows(self.maintenance, state, generator)
                down = np.where(state < m, 0, self.interval - clock)
                yield from zip(state.tolist(), after.tolist(), down.tolist(), strict=True)

        streams, rows = [intervals(start) for start in range(len(rates))], []
        state = generator.choice(m, p=self.model.initial)
        for k in range(1, count + 1):
            found, state, down = next(streams[state])
            rows.append((k * self.interval, found, state, down))
        table = pd.DataFrame(rows, columns=["time", "before", "after", "downtime"])
        table.insert(
            3,
            "cause",
            pd.Series([*[None] * m, *self.model.causes], dtype=object).to_numpy()[table["before"]],
        )
        return table
