"""Fitting observed stays. The likelihood is a product of one competing-risks fit for each state."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Self

import numpy as np

from phfit._errors import DataError, ModelError, warn
from phfit._text import listed
from phfit._types import Array, Label
from phfit.data.options import data_options
from phfit.data.population import variables_in
from phfit.data.stay_rows import CLOCKS, FORWARD, RESET, Stays
from phfit.data.stays import StayColumns, read_stays
from phfit.data.tables import Dataset
from phfit.fitters.base import cloned, result_of, with_result
from phfit.fitters.parametric import ParametricFitter, fit_warnings_of, fitted_copy
from phfit.fitters.states import StateFitter
from phfit.multistate.process import Move
from phfit.parametric.result import FitResult
from phfit.results.result import Result, Statistics
from phfit.stays.product_integral import Graph
from phfit.stays.result import StaysResult, in_process_terms
from phfit.stays.steps import beginning_note

_CLOCK_NOTES = {
    RESET: "The clock is reset: a hazard depends on the time since its state was entered.",
    FORWARD: "The clock runs on: a hazard depends on the time since 0.",
}


def _together(parts: Sequence[Statistics]) -> Statistics:
    longest = max(len(each.history) for each in parts)
    return Statistics(
        float(sum(each.log_likelihood for each in parts)),
        sum(each.n_parameters for each in parts),
        all(each.converged for each in parts),
        np.sum([np.pad(x.history, (0, longest - len(x.history)), "edge") for x in parts], axis=0),
        min(each.n_starts for each in parts),
        min(each.n_at_best for each in parts),
    )


def _initial(stays: Stays) -> tuple[Array, Array]:
    """The shares of the first states, and a factor F of their covariance F'F."""
    rows = stays.first_states()
    scaled = stays.influence_on_shares(rows) / np.sqrt(stays.independent_groups()[1])[:, None]
    _, sizes, directions = np.linalg.svd(scaled, full_matrices=False)
    return stays.shares(rows), (sizes[:, None] * directions)[sizes > 1e-12]


def _applies(warning: str, clock: str, share_at_start: float) -> bool:
    """Whether a warning about one state's fit holds of the process.

    That takes no cure, and it reaches a later state only when that state's clock has run on.
    """
    is_later = clock != RESET and not share_at_start
    return "cure=True" not in warning and not (is_later and "given_survival_to=" in warning)


def _of_states(sentences: dict[Label, list[str]]) -> list[str]:
    """Each sentence once, with the states of whose fits it is said."""
    states: dict[str, list[Label]] = {}
    for state, own in sentences.items():
        for sentence in own:
            states.setdefault(in_process_terms(sentence, state), []).append(state)
    return [f"In {listed(where)}: {sentence}" for sentence, where in states.items()]


class PathFitter(ParametricFitter, StateFitter):
    """A fitter that also takes observed stays. A subclass may adapt its settings to each state."""

    def _check_moves(self, moves: list[Move], clock: str) -> None:
        """Refuse what the settings rule out."""

    def _for_state(self, state: Label, moves: list[Move]) -> Self:
        """The fitter of the stays in one state."""
        return cloned(self)

    def _paths_title(self, fits: Sequence[FitResult]) -> str:
        return " and ".join(dict.fromkeys(fit.title for fit in fits))

    def _fit_states(
        self, dataset: Dataset, stays: Stays, clock: str
    ) -> dict[Label, ParametricFitter]:
        (source, target), states, fitters = stays.moves, stays.causes, {}
        if stuck := [states[k] for k in np.setdiff1d(stays.source, source)]:
            raise DataError(
                f"Every sojourn in {listed(stuck)} is censored, so it has no events. Remove those "
                "rows to treat the state as absorbing."
            )
        moves = [(states[i], states[k]) for i, k in zip(source, target, strict=True)]
        self._check_moves(moves, clock)
        assert isinstance(dataset.data, Stays)
        is_used = np.isin(dataset.data.rank, stays.rank)
        for k in np.unique(source):
            rows = stays.of_state(k, target[source == k], clock)
            if not (rows.time > (0 if rows.entry is None else rows.entry)).any():
                raise DataError(
                    f"Every stay in {states[k]!r} has length 0, so it has no law. Join each with "
                    "the stay before it, or give the times more precisely."
                )
            own = dataset._replace(data=rows, frame=dataset.frame[is_used][stays.source == k])
            fitter = self._for_state(states[k], moves)
            try:
                fitters[states[k]] = fitted_copy(fitter, own)
            except (DataError, ModelError) as error:
                raise type(error)(*_of_states({states[k]: [str(error)]})) from None
        return fitters

    def fit_paths(
        self,
        df: object,
        duration_col: object = "time",
        event_col: object = "cause",
        *,
        from_col: object = "from_state",
        entered_col: object = None,
        clock: str = RESET,
        **keywords: object,
    ) -> Self:
        """Fit observed stays, in which no state is hidden and none need absorb.

        The graph is that of the moves seen, and the stays in each state are fitted as competing
        risks. The likelihood is conditional on each unit's first state. `SemiMarkovFitter` does
        not use ``n_states`` and ``initial``, and any ``transitions`` must be that graph.

        Parameters
        ----------
        df : DataFrame
            A row for each stay, or for each part of one. It is never changed.
        duration_col : str
            The stay's length or, with ``entry_col``, the time at which the row stops.
        event_col, from_col : str
            The next state or the censoring label, and the state.
        entered_col : str, optional
            The time at which each row's state was entered, where that was before the unit was
            seen. By default a state that no move enters was entered at time 0.
        clock : {"reset", "forward"}
            Whether a hazard depends on the time since its state was entered, or since time 0.
        id_col : str, optional
            Tells the units apart; by default "id", if there is one. Without ids, a new unit begins
            wherever a row does not continue the one before.
        entry_col : str, optional
            The time at which each row starts. The rows may then come in any order, and a unit may
            enter late, or be unseen for a while.
        **keywords
            The others of `fit`, less ``lower_bound_col`` and ``unknown_cause``. The default labels
            are read as censored unless they are states. A covariate has an effect on each move.

        Returns
        -------
        self
            With ``summary``, the likelihood figures, ``fits_by_state_``, the predictions by state
            and by cause with their limits, and the figures.

        Examples
        --------
        >>> import phfit
        >>> from scipy.stats import expon, weibull_min
        >>> moves = {("up", "down"): (1, weibull_min(2, scale=50)), ("down", "up"): (1, expon())}
        >>> stays = phfit.SemiMarkov({"up": 1}, moves).sample_paths(100, 400, random_state=0)
        >>> phfit.AutoFitter().fit_paths(stays).predict_visits([200]).round()
        state  down   up
        time
        200.0   4.0  4.0
        """
        self._check_settings()
        if self.cure:
            raise ModelError("Observed paths take no cure. Make being cured one of their states.")
        if not isinstance(clock, str) or clock not in CLOCKS:
            raise ModelError(f"clock must be 'reset' or 'forward'; got {clock!r}.")
        options = data_options(duration_col, event_col, **keywords)
        dataset = read_stays(df, options, StayColumns(from_col, entered_col), clock)
        data, covariates, options, frame = dataset = self._prepared(dataset)
        assert isinstance(data, Stays)
        stays = data.on_clock(clock)
        graph = Graph(len(data.causes), *stays.moves)
        fitters, (initial, spread) = self._fit_states(dataset, stays, clock), _initial(stays)
        fits = [fit for fit in map(result_of, fitters.values()) if isinstance(fit, FitResult)]
        said = {
            state: [x for x in fit_warnings_of(fitter) if _applies(x, clock, begun)]
            for (state, fitter), begun in zip(fitters.items(), initial[graph.origins], strict=True)
        }
        doubts, notes = _of_states(said), [beginning_note(data, initial), _CLOCK_NOTES[clock]]
        notes += _of_states({state: fit.notes for state, fit in zip(fitters, fits, strict=True)})
        last = data.first_and_last[1]
        ends = np.quantile(data.time[last], 0.9, weights=data.weight[last], method="inverted_cdf")
        steps = {fit.description.resolution for fit in fits}
        result = StaysResult(
            f"{self._paths_title(fits)}, observed paths through {len(data.causes)} states",
            replace(data.described(), resolution=steps.pop() if len(steps) == 1 else None),
            options,
            [*data.notes, *doubts],
            notes,
            covariates,
            _together([fit.statistics for fit in fits]),
            graph,
            initial,
            spread,
            clock,
            tuple(fits),
            float(ends),
            data=data,
            variables=None if covariates is None else variables_in(frame, covariates.variables),
        )
        self._take(result)
        for message in doubts:
            warn(message)
        return self

    def _take(self, result: Result) -> None:
        super()._take(result)
        self._by_state: dict[Label, ParametricFitter] = {}
        if isinstance(result, StaysResult):
            for state, fit in result.by_state().items():
                self._by_state[state] = with_result(self._for_state(state, list(result.moves)), fit)

    @property
    def fits_by_state_(self) -> dict[Label, ParametricFitter]:
        """After `fit_paths`, the ordinary fit of the stays in each state that is left.

        Its causes are the next states, so its hazards are those of the moves, on the fit's clock.
        """
        if not isinstance(result_of(self), StaysResult):
            raise AttributeError("fits_by_state_ needs a fit by fit_paths, in this release.")
        return dict(self._by_state)
