"""Running integrals of positive functions, to relative accuracy, in logarithms.

The range is cut into panels, which are halved until a polynomial through the Gauss nodes matches
the function. That bounds its change within a panel, so partial integrals do not cancel.
"""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import legendre

from phfit._types import Array
from phfit.numerics.jit import jit

LogFunction = Callable[[Array], Array]
"""From points u, the logarithms of some functions: a row for each point."""

LOG_TIMES = np.arange(-700.0, 701.0)
"""The logarithms of all the times that a float can hold, in unit steps."""

_ORDER = 16
_NODES, _WEIGHTS = legendre.leggauss(_ORDER)
_TO_LEGENDRE = (legendre.legvander(_NODES, _ORDER - 1) * _WEIGHTS[:, None]).T
_TO_LEGENDRE *= np.arange(_ORDER)[:, None] + 0.5
_TO_POWERS = np.array(
    [np.pad(legendre.leg2poly(np.eye(d + 1)[d]), (0, _ORDER - d)) for d in range(_ORDER + 1)]
)
_UNDERFLOW, _NARROWEST, _MOST_PANELS = -760.0, 1e-10, 4000


@jit
def _sum_series(series: Array, panel: Array, x: Array, values: Array) -> None:
    """values[p, j] = the sum over d of series[panel[p], j, d] * x[p] ** d."""
    for p in range(len(x)):
        for j in range(series.shape[1]):
            terms, total = series[panel[p], j], 0.0
            for d in range(len(terms) - 1, -1, -1):
                total = total * x[p] + terms[d]
            values[p, j] = total


def _in_powers(series: Array) -> Array:
    """Legendre series [panel, degree, function] as power series [panel, function, degree]."""
    size = series.shape[1]
    return np.ascontiguousarray(series.swapaxes(1, 2) @ _TO_POWERS[:size, :size])


class LogIntegral:
    """The integrals of exp(``function``) over parts of the range of ``edges``.

    Parts of a function below exp(``floor``) need no accuracy.
    """

    def __init__(
        self,
        function: LogFunction,
        edges: Array,
        tolerance: float = 1e-11,
        floor: float = _UNDERFLOW,
    ) -> None:
        left, half = edges[:-1], np.diff(edges) / 2
        panels: list[tuple[Array, ...]] = []
        while len(left):
            points = left[:, None] + half[:, None] * (1 + _NODES)
            logs = function(points.ravel()).reshape(*points.shape, -1)
            logs = np.where(np.isnan(logs), -np.inf, logs)
            peak = np.maximum(logs.max(axis=1), -1e300)
            series = _TO_LEGENDRE @ np.exp(logs - peak[:, None])  # [panel, degree, function]
            rough = ((np.abs(series[:, -2:]).max(axis=1) > tolerance) & (peak > floor)).any(axis=1)
            room = sum(len(done[0]) for done in panels) + 2 * len(left) < _MOST_PANELS
            rough &= (half > _NARROWEST) & room
            panels.append((left[~rough], half[~rough], peak[~rough], series[~rough]))
            left, half = np.append(left[rough], (left + half)[rough]), np.tile(half[rough] / 2, 2)
        left, half, peak, series = (np.concatenate(part) for part in zip(*panels, strict=True))
        order = np.argsort(left)
        self.low, self.high = float(edges[0]), float(edges[-1])
        self._left, self._half, self._peak = left[order], half[order], peak[order]
        series, width = series[order], self._half[:, None, None]
        self._values = _in_powers(series)
        self._from_left = _in_powers(legendre.legint(series, lbnd=-1, axis=1) * width)
        with np.errstate(divide="ignore"):
            whole = self._peak + np.log(2 * self._half[:, None] * series[:, 0])
        nothing = np.full((1, whole.shape[1]), -np.inf)
        self._earlier = np.logaddexp.accumulate(np.vstack([nothing, whole]))

    @property
    def total(self) -> Array:
        """The logarithms of the integrals over the whole range."""
        return self._earlier[-1]

    def _read(self, series: Array, points: Array) -> tuple[Array, Array]:
        """Each point's panel, and the logarithm there of a power series given by panel."""
        points = np.clip(points, self.low, self.high)
        panel = np.searchsorted(self._left, points, side="right") - 1
        x = (points - self._left[panel]) / self._half[panel] - 1
        values = np.empty((len(points), series.shape[1]))
        _sum_series(series, panel, x, values)
        with np.errstate(divide="ignore"):
            return panel, np.log(np.maximum(values, 0)) + self._peak[panel]

    def integrand(self, points: Array) -> Array:
        """The functions' logarithms, interpolated."""
        return self._read(self._values, points)[1]

    def before(self, points: Array) -> Array:
        """The logarithms of the integrals from the start to each point."""
        panel, part = self._read(self._from_left, points)
        return np.logaddexp(self._earlier[panel], part)


def integral_over_log_time(function: LogFunction) -> Array:
    """The integrals of exp(``function``) over all log times; infinite where one diverges."""
    with np.errstate(all="ignore"):
        logs = np.nan_to_num(function(LOG_TIMES), nan=-np.inf, neginf=-np.inf)
        peak = np.maximum(logs.max(axis=0), -1e300)
        matters = logs > peak - 50
        live = np.flatnonzero(matters.any(axis=1))
        edges = LOG_TIMES[max(live[0] - 1, 0) : live[-1] + 2]
        found = LogIntegral(lambda u: function(u) - peak, edges, floor=-50)
        return np.where(matters[-1], np.inf, np.exp(found.total + peak))


def log_time_reaching(rising: Callable[[Array], Array], targets: Array) -> Array:
    """For each target, the log time at which a rising function reaches it; infinity if never."""
    point, step = np.zeros(len(targets)), LOG_TIMES[-1] / 2
    while step > 1e-13:
        point += np.where(rising(point) < targets, step, -step)
        step /= 2
    return np.where(point > LOG_TIMES[-2], np.inf, point)
