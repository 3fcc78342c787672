"""A nonparametric estimate, as step functions."""

from dataclasses import dataclass, replace

import numpy as np

from phfit._types import Array, Label


@dataclass(frozen=True)
class Steps:
    """Incidences that are constant from each of ``times`` to the next, given T > ``since``.

    ``exact`` is False where the data say only what has happened by each time, not just when.
    """

    name: str
    causes: tuple[Label, ...]
    times: Array
    incidence: Array
    since: float = 0.0
    exact: bool = True
    lower: Array | None = None
    upper: Array | None = None
    at_risk: Array | None = None  # at ``risk_times``
    risk_times: Array | None = None
    censored: Array | None = None  # the times at which units were censored
    warnings: tuple[str, ...] = ()

    def at(self, times: Array) -> Array:
        """The incidences at any times."""
        return step_values(self.times, self.incidence, times)

    def drawing_times(self, count: int = 120) -> Array:
        """Times that are dense both where events are and over the whole follow-up."""
        ranks = np.linspace(0, len(self.times) - 1, count // 3).astype(int)
        return np.union1d(np.linspace(self.since, self.times[-1], count), self.times[ranks])

    def thinned(self, most: int = 500) -> "Steps":
        """At most about twice ``most`` steps, evenly spread both in rank and in time."""
        if self.censored is not None and len(self.censored) > 2 * most:
            marks = np.searchsorted(self.censored, np.linspace(0, self.censored[-1], most))
            return replace(self, censored=self.censored[np.unique(marks)]).thinned(most)
        if len(self.times) <= 2 * most:
            return self
        by_time = np.searchsorted(self.times, np.linspace(0, self.times[-1], most))
        kept = np.union1d(np.linspace(0, len(self.times) - 1, most).astype(int), by_time)
        lower, upper = (None if x is None else x[kept] for x in (self.lower, self.upper))
        return replace(
            self, times=self.times[kept], incidence=self.incidence[kept], lower=lower, upper=upper
        )


def step_values(steps: Array, values: Array, times: Array, start: float = 0.0) -> Array:
    """A right-continuous step function that is ``start`` before its first step."""
    index = np.searchsorted(steps, times, side="right") - 1
    found = values[np.maximum(index, 0)]
    found[index < 0] = start
    return found
