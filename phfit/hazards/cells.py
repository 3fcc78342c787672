"""Where the integrator's cells must lie, and how wide they may be, for some hazards."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phfit._types import Array
from phfit.hazards.model import LogHazards, total_hazard
from phfit.numerics.quadrature import LOG_TIMES

_CELLS_IN_STEP = 2.3
_NEGLIGIBLE, _OVER = 1e-7, 60.0  # cumulative hazards


@dataclass(frozen=True)
class CellPlan:
    """Regressions on one baseline share it."""

    hazards: LogHazards

    @cached_property
    def _on_all_times(self) -> tuple[Array, Array]:
        return self.hazards(LOG_TIMES)

    def active_range(self, shifts: Array, ratios: Array) -> tuple[float, float, Array]:
        """Log times before which no unit, and after which every unit, is done failing.

        The third result is a scale of ``LOG_TIMES`` on which cells should be even. They can be
        wide where hardly anyone has failed, since the survival is then nearly constant.
        """
        rate, cumulative = self._on_all_times
        most, least = (total_hazard(cumulative + f(ratios, axis=(0, 1))) for f in (np.max, np.min))
        first = max(int(np.argmax(most > _NEGLIGIBLE)) - 1, 0)
        going = np.flatnonzero((least < _OVER) & (rate.max(axis=1) > -100))
        last = min(going.max(initial=first) + 1, len(LOG_TIMES) - 1)
        scale = np.cumsum(_CELLS_IN_STEP * np.clip(most**0.25, 0.1, 1))
        return LOG_TIMES[first] + shifts.min(), LOG_TIMES[last] + shifts.max(), scale

    @cached_property
    def step(self) -> float:
        """A step in log time over which no hazard that matters changes by more than a factor e."""
        u = np.linspace(*self.active_range(np.zeros(1), np.zeros((1, 1, 1)))[:2], 400)
        rate, cumulative = self.hazards(u)
        matters = (rate - 0.1 * total_hazard(cumulative)[:, None] > -12)[1:]
        slopes = np.abs(np.diff(np.maximum(rate, -1e3), axis=0))[matters] / (u[1] - u[0])
        return float(1 / np.clip(slopes.max(initial=0), 2, 1000))
