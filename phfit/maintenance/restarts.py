"""A system that is restarted at once after each failure (Lindqvist 2023, section 3)."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Protocol, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._types import Array, Label, Seed
from phfit.maintenance.arguments import (
    ByCause,
    Fit,
    as_model,
    by_cause,
    phase_laws,
    phase_set,
    positive,
    unique_stationary_law,
)
from phfit.maintenance.lives import law_table, mean_stays
from phfit.maintenance.renewal_function import expected_failures
from phfit.maintenance.tabulated import TabulatedLaw
from phfit.models.base import Frozen, Model, as_times
from phfit.numerics.markov import MarkovFlow
from phfit.phase_type.model import PhaseType

_MOST_EVENTS = 5e7


@runtime_checkable
class _HasStates(Protocol):
    def mean_time_in_states(self) -> Array: ...


class RestartProcess(Frozen):
    """Repeated failures, each followed at once by a restart that may depend on its cause.

    Fitted phases are not physical states. A ``restart`` other than the default, and
    `availability`, mean something only for a model whose phases you defined.

    Parameters
    ----------
    model : model or fitted fitter
        Any model can be restarted as good as new. Only a `PhaseType` takes a ``restart``.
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

    Notes
    -----
    Where a share of units never fails, the failures end with the first such unit. The rows of
    ``cause_chain`` then sum to less than 1, ``cause_frequencies`` are the shares of the failures
    to expect in all, the mean times are infinite and the long-run cost rate is 0.

    Examples
    --------
    >>> import phfit
    >>> process = phfit.RestartProcess(phfit.CanonicalCoxian([1, 1], [0, 1]))
    >>> process.mean_cycle_length
    2.0
    >>> process.expected_events([1, 10]).round(3).tolist()
    [[0.284], [4.75]]
    """

    model: Model
    restart: Array | None
    cause_chain: Array
    cause_frequencies: Array
    mean_cycle_length: float
    recurrence_times: Array
    _time_in_states: Array | None

    def __init__(self, model: Model | Fit, restart: ByCause | None = None) -> None:
        model = as_model(model)
        if isinstance(model, PhaseType):
            laws = phase_laws(restart, model, "restart")
            stays = laws @ mean_stays(model)
            chain = stays @ model.exit_rates
            frequencies = unique_stationary_law(chain, "The chain of causes")
            in_states = frequencies @ stays
            cycle = float(in_states.sum())
        elif restart is None:
            chances = model.cause_probabilities()
            laws, chain = None, np.tile(chances, (len(chances), 1))
            frequencies, cycle = chances / (chances.sum() or 1), model.mean()
            in_states = model.mean_time_in_states() if isinstance(model, _HasStates) else None
        else:
            raise ModelError(
                f"A {type(model).__name__} has no phases, so it can only be restarted as good as "
                "new; leave restart out."
            )
        with np.errstate(divide="ignore"):
            recurrence = cycle / frequencies
        self._freeze(
            model=model,
            restart=laws,
            cause_chain=chain,
            cause_frequencies=frequencies,
            mean_cycle_length=cycle,
            recurrence_times=recurrence,
            _time_in_states=in_states,
        )

    @cached_property
    def _life(self) -> TabulatedLaw:
        return law_table(self.model)

    @property
    def generator(self) -> Array:
        """Q + L S, the generator of the restarted chain over the phases."""
        if not isinstance(self.model, PhaseType):
            raise ModelError(f"A {type(self.model).__name__} has no generator.")
        return self.model.subgenerator + self.model.exit_rates @ self.restart

    def cost_rate(self, costs: ByCause) -> float:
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

    def availability(self, n_good_phases: int | Sequence[int]) -> float:
        """The long-run share of time spent in good phases, for any Q.

        Parameters
        ----------
        n_good_phases : int or sequence of int
            How many of the first phases are good; or the good phases' rows, counted from 0.

        Returns
        -------
        float
        """
        if np.isinf(self.mean_cycle_length):
            raise ModelError("The mean cycle is infinite, so there is no long-run share of time.")
        if self._time_in_states is None:
            raise ModelError(
                f"A {type(self.model).__name__} has no phases to call good. For the share of time "
                "before a hidden failure, see PeriodicInspection.availability."
            )
        good = phase_set(n_good_phases, len(self._time_in_states))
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
        if not isinstance(model, PhaseType):
            return expected_failures(self._life, times)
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
        after = dict.fromkeys(model.causes, model)
        if isinstance(model, PhaseType) and self.restart is not None:
            for cause, row in zip(model.causes, self.restart, strict=True):
                after[cause] = PhaseType(row, model.subgenerator, model.exit_rates, model.causes)

        def cycles(source: Model) -> Iterator[tuple[float, Label]]:
            while True:
                lives = source.sample(batch, generator)
                yield from zip(lives["time"].tolist(), lives["cause"].tolist(), strict=True)

        streams, events = {cause: cycles(source) for cause, source in after.items()}, []
        clock, cause = next(cycles(model))
        while clock <= until:
            events.append((clock, cause))
            length, cause = next(streams[cause])
            clock += length
        return pd.DataFrame(events, columns=["time", "cause"])
