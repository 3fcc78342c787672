"""A system that is restarted at once after each failure (Lindqvist 2023, section 3)."""

from typing import Any

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._types import Array, Seed
from phfit.maintenance.arguments import (
    as_model,
    by_cause,
    phase_laws,
    phase_set,
    positive,
    unique_stationary_law,
)
from phfit.models.base import Frozen, as_times
from phfit.models.phase_type import PhaseType
from phfit.numerics.markov import MarkovFlow

_MOST_EVENTS = 5e7


class RestartProcess(Frozen):
    """Repeated failures, each followed at once by a restart that may depend on its cause.

    Fitted phases are not physical states. A ``restart`` other than the default, and
    `availability`, mean something only for a model whose phases you defined.

    Parameters
    ----------
    model : PhaseType, SemiMarkov or fitted fitter
        A semi-Markov model can only be restarted as good as new.
    restart : array_like of shape (K, m), or dict, optional
        The paper's S: for each cause, the law of the phase in which the system restarts. A dict
        gives rows by cause label. The default for any cause is as good as new.

    Attributes
    ----------
    cause_chain : numpy.ndarray
        The probability of each next cause, a row for each last one: -S Q^-1 L.
    cause_frequencies : numpy.ndarray
        Its stationary law: each cause's long-run share of the failures.
    mean_cycle_length : float
        The long-run mean time between failures.
    recurrence_times : numpy.ndarray
        The mean time between failures of each cause; infinite for one that does not recur.
    """

    model: Any
    restart: Array | None
    cause_chain: Array
    cause_frequencies: Array
    mean_cycle_length: float
    recurrence_times: Array
    _time_in_states: Array

    def __init__(self, model: Any, restart: Any = None) -> None:
        model = as_model(model)
        if isinstance(model, PhaseType):
            restart = phase_laws(restart, model, "restart")
            chain, stays = restart @ model._absorption, restart @ model._occupation
        elif restart is None:
            rows = (model.cause_probabilities(), model.mean_time_in_states())
            chain, stays = (np.tile(row, (len(model.causes), 1)) for row in rows)
        else:
            raise ModelError(
                "A semi-Markov model can only be restarted as good as new; leave restart out."
            )
        frequencies = unique_stationary_law(chain, "The chain of causes")
        stays = frequencies[frequencies > 0] @ stays[frequencies > 0]
        with np.errstate(divide="ignore"):
            recurrence = stays.sum() / frequencies
        self._freeze(
            model=model,
            restart=restart,
            cause_chain=chain,
            cause_frequencies=frequencies,
            mean_cycle_length=float(stays.sum()),
            recurrence_times=recurrence,
            _time_in_states=stays,
        )

    @property
    def generator(self) -> Array:
        """Q + L S, the generator of the restarted chain over the phases."""
        if self.restart is None:
            raise ModelError("A semi-Markov model has no generator.")
        return self.model.subgenerator + self.model.exit_rates @ self.restart

    def cost_rate(self, costs: Any) -> float:
        """The long-run cost per unit time.

        Parameters
        ----------
        costs : dict, sequence or float
            The cost of one failure, by cause label or in the order of the causes.

        Returns
        -------
        float
        """
        return float(
            self.cause_frequencies @ by_cause(costs, self.model, "costs") / self.mean_cycle_length
        )

    def availability(self, n_good_phases: Any) -> float:
        """The long-run share of time spent in good phases, for any Q.

        Parameters
        ----------
        n_good_phases : int or sequence of int
            How many of the first phases are good; or the good phases' rows, counted from 0.

        Returns
        -------
        float
        """
        good = phase_set(n_good_phases, len(self._time_in_states))
        if np.isinf(self.mean_cycle_length):
            raise ModelError("The mean cycle is infinite, so there is no long-run share of time.")
        return float(self._time_in_states[good].sum() / self.mean_cycle_length)

    def expected_events(self, t: ArrayLike) -> Array:
        """The expected number of failures by each time, for a system that was new at 0.

        Parameters
        ----------
        t : array_like
            Finite times.

        Returns
        -------
        numpy.ndarray
            A row for each time and a column for each cause.
        """
        times, model = as_times(t), self.model
        if np.isinf(times).any():
            raise ModelError("The times must be finite; for the long run, see recurrence_times.")
        if self.restart is None:
            return model._renewals(times)
        rates = self.generator
        flow = MarkovFlow(rates - np.diag(np.diag(rates)))
        stays = [model.initial @ flow.matrix_and_integral(time)[1] for time in times]
        return np.reshape(stays, (len(times), model.n_phases)) @ model.exit_rates

    def simulate(self, until: float, random_state: Seed = None) -> pd.DataFrame:
        """One history of a system that was new at 0.

        Parameters
        ----------
        until : float
            When it ends.
        random_state : int or numpy.random.Generator, optional

        Returns
        -------
        pandas.DataFrame
            The ``time`` and ``cause`` of each failure.
        """
        expected, model = positive(until, "until") / self.mean_cycle_length, self.model
        if expected > _MOST_EVENTS:
            raise ModelError(
                f"That would be about {expected:.2g} failures, above the limit of "
                f"{_MOST_EVENTS:.0e}."
            )
        generator, batch = np.random.default_rng(random_state), int(min(expected + 10, 1e5))
        after = [model] * len(model.causes)
        if self.restart is not None:
            after = [PhaseType(row, model.subgenerator, model.exit_rates) for row in self.restart]

        def cycles(source: Any) -> Any:
            while True:
                yield from zip(
                    *(part.tolist() for part in source._draw(batch, generator)), strict=True
                )

        streams, events = [cycles(source) for source in after], []
        clock, cause = next(cycles(model))
        while clock <= until:
            events.append((clock, model.causes[cause]))
            length, cause = next(streams[cause])
            clock += length
        return pd.DataFrame(events, columns=["time", "cause"])
