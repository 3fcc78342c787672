"""The process that the states' fitted laws make together, and the grids on which it is solved."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from phfit._errors import DataError, ModelError, warn
from phfit._types import Array
from phfit.data.stay_rows import RESET
from phfit.models.regression import Request
from phfit.models.time_lost import PRECISE, horizons, require_finite
from phfit.multistate.process import through_states
from phfit.stays import forward as stay_forward
from phfit.stays import renewal as stay_renewal
from phfit.stays.laws import Laws, Question

_FIRST_SIZE, _LAST_SIZE = 48, 48 * 2**9
_CELLS_IN_MEMORY = 60_000
_NOTICEABLE = 1e-4


@dataclass(frozen=True)
class Process(Laws):
    """``states`` are the labels."""

    states: tuple[object, ...]
    clock: str

    def _by_state(self, request: Request, size: int) -> Array:
        if request.starts is not None:
            raise ModelError("A fit to stays holds a unit's covariates fixed. Give X, not path.")
        if request.kind == "time_in_state":
            require_finite(request.times)
        designs, weights = request.designs, request.weights
        if np.ndim(request.since):  # each unit is known to have reached its own age
            pairs = zip(designs, np.ravel(request.since), strict=True)
            own = (request._replace(designs=x[None], since=age, weights=None) for x, age in pairs)
            found = np.concatenate([self._by_state(each, size) for each in own])
            return found if weights is None else np.average(found, 0, weights, keepdims=True)
        since = float(request.since)
        state = None if request.start is None else self.states.index(request.start)
        asked = Question(
            request.kind, np.maximum(request.times, since), designs, state, since, size
        )
        solve = stay_renewal.curves if self.clock == RESET else stay_forward.curves
        cells = (size + len(request.times)) * self.graph.n_states * (50 if since else 1)
        count = max(1, _CELLS_IN_MEMORY // cells)
        blocks = (
            asked._replace(designs=designs[k : k + count]) for k in range(0, len(designs), count)
        )
        values, chance = map(np.concatenate, zip(*(solve(self, b) for b in blocks), strict=True))
        if not (chance > 1e-300).all():
            where = "left" if state is None else f"in {request.start!r}"
            raise DataError(f"By this fit, no unit is {where} at {since:g}. Give an earlier time.")
        if weights is not None:
            # Those who are left are a selection, but any unit may be put in a state.
            shares = weights * chance if state is None else weights
            values = np.average(values, 0, shares, keepdims=True)
        if request.kind == "time_in_state":
            return np.clip(values, 0, horizons(request))
        return np.clip(values, 0, np.inf if request.kind == "visits" else 1)

    def curves_on(self, request: Request, size: int) -> Array:
        """A curve by unit, time and column, from grids of one size."""
        is_absorbing = ~self.graph.is_transient
        return through_states(request, is_absorbing, lambda own: self._by_state(own, size))

    def statistic(self, request: Request, tolerance: float) -> Callable[["Process"], Array]:
        """A request's curves as a smooth function of like processes, on fine enough grids."""
        trial = request
        if len(designs := request.designs) > 2:
            rows = np.unique([0, *designs.argmin(axis=0)[:3], *designs.argmax(axis=0)[:3]])
            since = np.ravel(request.since)[rows] if np.ndim(request.since) else request.since
            trial = request._replace(designs=designs[rows], weights=None, since=since)
        # A precise answer comes from the finer grid, which errs far less than the two differ.
        is_precise = tolerance <= PRECISE
        enough = 10 * tolerance if is_precise else tolerance
        size, values = _FIRST_SIZE, self.curves_on(trial, _FIRST_SIZE)
        while True:
            finer = self.curves_on(trial, 2 * size)
            scale = np.maximum(finer.sum(axis=2, keepdims=True), 1e-2)
            change = (np.abs(finer - values) / scale).max(initial=0)
            if change <= enough or 2 * size == _LAST_SIZE:
                break
            size, values = 2 * size, finer
        if change > max(tolerance, _NOTICEABLE):
            warn(
                f"These curves may be off by {change:.1g}: the times are too long beside the "
                "finest detail of the stays. Ask for shorter ones."
            )
        size *= 2 if is_precise else 1
        if trial is request and is_precise:
            return lambda other: finer if other is self else other.curves_on(request, size)
        return lambda other: other.curves_on(request, size)

    def curves(self, request: Request) -> Array:
        """A curve by unit, time and column."""
        return self.statistic(request, PRECISE)(self)
