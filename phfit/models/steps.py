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

    def at(self, times: Array) -> Array:
        """The incidences at any times."""
        return step_values(self.times, self.incidence, times)

    def thinned(self, most: int = 500) -> "Steps":
        """At most about twice ``most`` steps, evenly spread both in rank and in time."""
        if len(self.times) <= 2 * most:
            return self
        by_time = np.searchsorted(self.times, np.linspace(0, self.times[-1], most))
        kept = np.union1d(np.linspace(0, len(self.times) - 1, most).astype(int), by_time)
        names = [
            n for n in ("times", "incidence", "lower", "upper") if getattr(self, n) is not None
        ]
        return replace(self, **{name: getattr(self, name)[kept] for name in names})


def step_values(steps: Array, values: Array, times: Array, start: float = 0.0) -> Array:
    """A right-continuous step function that is ``start`` before its first step."""
    index = np.searchsorted(steps, times, side="right") - 1
    found = values[np.maximum(index, 0)]
    found[index < 0] = start
    return found
