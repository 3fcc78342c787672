"""Integrals from 0 of monotone curves, as linear rules that serve nearby curves as well.

Each panel holds a polynomial through Chebyshev points. These include its ends, so no rise of a
monotone curve can hide between panels.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from phfit._types import Array

_DEGREE, _MOST_PANELS = 8, 400
_POINTS = chebyshev.chebpts2(_DEGREE + 1)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_POINTS, _DEGREE))
_TO_INTEGRAL = chebyshev.chebint(_TO_SERIES, lbnd=-1) / 2  # over a panel of width 1


def _nodes(left: Array, width: Array) -> Array:
    return (left[:, None] + width[:, None] * (1 + _POINTS) / 2).ravel()


def _by_panel(values: Array) -> Array:
    return values.reshape(len(values), -1, _DEGREE + 1, values.shape[2])


class Panels(NamedTuple):
    """Adjacent stretches from 0, in order."""

    left: Array
    width: Array

    @property
    def nodes(self) -> Array:
        """The points at which `integral` needs a curve."""
        return _nodes(self.left, self.width)

    def integral(self, values: Array, ends: Array) -> Array:
        """From values by unit, node and column, the integrals to ends by unit (or for all)."""
        series = _TO_INTEGRAL @ _by_panel(values) * self.width[:, None, None]
        whole = series.sum(axis=2)  # every Chebyshev polynomial is 1 at 1
        before = np.cumsum(whole, axis=1) - whole
        panel = np.maximum(np.searchsorted(self.left, ends) - 1, 0)
        place = 2 * (ends - self.left[panel]) / self.width[panel] - 1
        units = np.arange(len(values))[:, None]
        basis = chebyshev.chebvander(place, _DEGREE + 1)[..., None]
        total = before[units, panel] + (basis * series[units, panel]).sum(axis=2)
        return np.clip(total, 0, ends[..., None])


def panels_for(curves: Callable[[Array], Array], ends: Array, tolerance: float) -> Panels:
    """Panels on which some probabilities, by unit, point and column, integrate well to ``ends``."""
    ends = np.unique(ends[ends > 0]) if ends.any() else np.ones(1)
    left, width = np.zeros(1), ends[-1:]
    values = _by_panel(curves(_nodes(left, width)))
    while len(left) < _MOST_PANELS:
        errors = np.abs(_TO_SERIES[-2:] @ values).max(axis=2) * width[:, None]
        reach = np.cumsum(_TO_INTEGRAL.sum(axis=0) @ values * width[:, None], axis=1)
        # A panel is judged by the integral to the first end that it affects.
        end = ends[np.searchsorted(ends, left, side="right")]
        size = reach[:, np.searchsorted(left, end) - 1]
        size = np.maximum(
            size, 1e-3 * np.minimum(end[:, None], reach[:, -1:].sum(2, keepdims=True))
        )
        rough = (errors > tolerance * size).any(axis=(0, 2)) & (width > 1e-10 * end)
        if not rough.any():
            break
        # Curves are roughest near 0, where they may rise as a power of time.
        part = width[rough] * np.where(left[rough] == 0, 0.25, 0.5)
        new = np.append(left[rough], left[rough] + part), np.append(part, width[rough] - part)
        values = np.hstack([values[:, ~rough], _by_panel(curves(_nodes(*new)))])
        left, width = np.append(left[~rough], new[0]), np.append(width[~rough], new[1])
        order = np.argsort(left)
        left, width, values = left[order], width[order], values[:, order]
    return Panels(left, width)
