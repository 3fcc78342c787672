"""Any law of a time and a cause, as a table that is cheap to read and to integrate.

The law is split into atoms (times with a probability of their own) and a continuous part. That is
held as Chebyshev series on panels, which start as octaves of time and are divided until the series
converge. A panel that never converges holds a jump, which becomes an atom.

Values have a column for each cause's incidence F_j, and a last one for the survival S. S is kept
beside the incidences since 1 - sum F_j is lost to rounding in a long tail.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from phfit._errors import warn
from phfit._types import Array

Curves = Callable[[Array], Array]
"""From times to their rows (F_1, ..., F_K, S)."""

SAME_TIME = 1e-12  # times this close, relatively, differ by rounding alone

_DEGREE = 12
_NODES = -np.cos(np.pi * np.arange(_DEGREE + 1) / _DEGREE)
_TO_SERIES = np.linalg.inv(chebyshev.chebvander(_NODES, _DEGREE))
_TOLERANCE = 1e-12
# A curve from a numerical solver is rough, most of all at kinks. An error that division hardly
# lowers is accepted if it is below the first bound, and times the relative width below the second.
_NOISE, _INTEGRATED_NOISE = 1e-5, 1e-7
_NEGLIGIBLE_HEAD, _NEGLIGIBLE_TAIL = 1e-9, 1e-11
_OCTAVES_DOWN, _OCTAVES_UP = 80, 300
_MOST_PANELS = 4000
_SUMMED_INTERVALS = 4096


class Atoms(NamedTuple):
    """Ascending times, and the probability of each by cause."""

    times: Array
    masses: Array

    def incidence(self, times: Array) -> Array:
        """The probability of the atoms up to each time, by cause."""
        passed = np.searchsorted(self.times, times * (1 + SAME_TIME), side="right")
        return _running_total(self.masses)[passed]


def _running_total(rows: Array) -> Array:
    return np.cumsum(np.pad(rows, ((1, 0), (0, 0))), axis=0)


class TabulatedLaw:
    """A law that is read from its table. It may be defective: S need not end at 0.

    Attributes
    ----------
    edges : numpy.ndarray
        The panels' ends, from 0 to ``end``. They are dense where the curves change quickly.
    end : float
        The time after which next to nothing fails.
    atoms : Atoms
    is_discrete : bool
        Whether time is counted in whole steps.
    """

    def __init__(
        self, edges: Array, series: Array, atoms: Atoms, never: float, *, is_discrete: bool = False
    ) -> None:
        """``series`` is (terms, panels, K + 1), without the atoms; ``never`` is S at infinity."""
        self.edges, self.end = edges, float(edges[-1])
        self.atoms, self.is_discrete = atoms, is_discrete
        self._series = series
        self._final = np.append(series[:, -1, :-1].sum(axis=0), never)
        self._areas = chebyshev.chebint(series, lbnd=-1) * np.diff(edges)[:, None] / 2
        self._areas[0] += _running_total(self._areas.sum(axis=0))[:-1]
        later = _running_total(atoms.masses[::-1].sum(axis=1, keepdims=True))[::-1]
        # The atoms' part of each curve is constant from one of these times to the next.
        self._step_times = np.append(0, atoms.times)
        self._steps = np.hstack([_running_total(atoms.masses), later])
        self._step_areas = _running_total(self._steps[:-1] * np.diff(self._step_times)[:, None])

    def _read(self, series: Array, times: Array) -> Array:
        """Clenshaw's recurrence, on each time's own panel."""
        times = np.minimum(times, self.end)
        panel = np.searchsorted(self.edges[1:-1], times, side="right")
        left, right = self.edges[panel], self.edges[panel + 1]
        x = (2 * (times - left) / (right - left) - 1)[:, None]
        last = before = np.zeros((len(times), series.shape[2]))
        for term in series[:0:-1]:
            last, before = term[panel] + 2 * x * last - before, last
        return series[0][panel] + x * last - before

    def _continuous(self, times: Array) -> Array:
        values = np.where(times[:, None] > self.end, self._final, self._read(self._series, times))
        values[times == 0, :-1] = 0  # exactly, where a series leaves its rounding
        return values

    def _continuous_areas(self, times: Array) -> Array:
        beyond = np.maximum(times - self.end, 0)[:, None]
        return self._read(self._areas, times) + beyond * self._final

    def _atoms_passed(self, times: Array) -> Array:
        return np.searchsorted(self.atoms.times, times * (1 + SAME_TIME), side="right")

    def values(self, times: Array) -> Array:
        """(F_1, ..., F_K, S) at each finite time."""
        return np.maximum(self._continuous(times) + self._steps[self._atoms_passed(times)], 0)

    def areas(self, times: Array) -> Array:
        """The integrals of `values` from 0: the mean time lost to each cause, and that lived."""
        k = self._atoms_passed(times)
        steps = self._step_areas[k] + self._steps[k] * (times - self._step_times[k])[:, None]
        return np.maximum(self._continuous_areas(times) + steps, 0)

    def wait_for_multiple(self, interval: float) -> Array:
        """E[W; C = j], where W is the time from T to the next positive multiple of ``interval``.

        With h the interval, this is the sum over k of the integral of F_j(t) - F_j(k h) from k h
        to (k + 1) h. After n terms, the rest is h/2 P(T > n h, C = j) + h^2/12 f_j(n h), by the
        Euler-Maclaurin formula.
        """
        n = int(min(np.ceil(self.end / interval), _SUMMED_INTERVALS))
        reached = self._continuous(interval * np.arange(n + 2))
        summed = self._continuous_areas(np.array([n * interval]))[0]
        summed -= interval * reached[:n].sum(axis=0)
        rest = interval * (self._final - reached[n]) / 2
        if n == _SUMMED_INTERVALS:
            rest += interval * (reached[n + 1] - reached[n - 1]) / 24
        times, masses = self.atoms
        waits = interval * first_multiple(times, interval) - times
        waits[waits < SAME_TIME * times] = 0
        return np.maximum((summed + rest)[:-1], 0) + waits @ masses


def first_multiple(times: Array, interval: float) -> Array:
    """For each time, the least k >= 1 such that k x ``interval`` is not before it."""
    return np.maximum(np.ceil(times / interval * (1 - SAME_TIME)), 1)


def _end(curves: Curves, scale: float, never: float) -> float:
    """The first of the doublings of ``scale`` after which next to nothing fails."""
    end = scale
    for _ in range(_OCTAVES_UP):
        if curves(np.array([end]))[0, -1] - never <= _NEGLIGIBLE_TAIL * (1 - never) + 4e-16:
            break
        end *= 2
    return end


def _octaves(curves: Curves, scale: float, never: float) -> Array:
    """Edges that double, over all the time in which anything happens."""
    at_zero = curves(np.zeros(1))[0, :-1].sum()
    for first in range(-8, -_OCTAVES_DOWN - 1, -8):
        failed = curves(np.array([scale * 2.0**first]))[0, :-1].sum() - at_zero
        if failed <= _NEGLIGIBLE_HEAD * (1 - never):
            break
    last = round(np.log2(_end(curves, scale, never) / scale))
    return np.append(0, scale * 2.0 ** np.arange(first, last + 1))


def _resolved_panels(curves: Curves, edges: Array) -> tuple[Array, Array, Array]:
    """In order: each panel's right end, its values at the nodes, and whether it holds a jump."""
    left, right, parent_error = edges[:-1], edges[1:], np.full(len(edges) - 1, np.inf)
    done, count = [], 0
    while len(left):
        times = left[:, None] + (right - left)[:, None] * (_NODES + 1) / 2
        times[:, -1] = right
        values = curves(times.ravel()).reshape(*times.shape, -1)
        error = np.abs(_TO_SERIES[-2:] @ values).max(axis=(1, 2))
        is_small = (error < _NOISE) & (error * (1 - left / right) < _INTEGRATED_NOISE)
        is_noise = is_small & (error > parent_error / 100)
        rough = (error > _TOLERANCE) & ~is_noise & (left > 0)
        jump = rough & (right - left < SAME_TIME * right / 50)
        divide = rough & ~jump
        count += len(left)
        if count > _MOST_PANELS:
            if error[divide].max(initial=0) > 10 * _INTEGRATED_NOISE:
                warn(
                    "The model's curves are too irregular to tabulate: in places they are known "
                    f"to within {error[divide].max():.1g} only. Treat these figures as rough."
                )
            divide[:] = False
        done.append((right[~divide], values[~divide], jump[~divide]))
        cuts = np.linspace(left[divide], right[divide], 5, axis=1)
        left, right = cuts[:, :-1].ravel(), cuts[:, 1:].ravel()
        parent_error = np.repeat(error[divide], 4)
    right, values, jump = (np.concatenate(part) for part in zip(*done, strict=True))
    order = np.argsort(right)
    return right[order], values[order], jump[order]


def tabulate(curves: Curves, scale: float, never: float = 0.0) -> TabulatedLaw:
    """The table of a law in continuous time.

    ``scale`` is a typical time of failure, and ``never`` is the probability of never failing.
    """
    right, values, jump = _resolved_panels(curves, _octaves(curves, scale, never))
    rises = (values[:, -1] - values[:, 0]) * jump[:, None]
    values[jump] = values[jump, :1]
    values -= _running_total(rises)[:-1, None]
    values[..., -1] += rises[:, -1].sum()
    at_zero = values[0, 0, :-1].copy()
    values[..., :-1] -= at_zero
    # Rounding recovers a time such as 5 from the end of the tiny panel that holds it.
    times = np.array([0.0, *(float(f"{time:.13g}") for time in right[jump])])
    masses = np.vstack([at_zero, rises[jump, :-1]])
    atoms = Atoms(times[masses.any(axis=1)], masses[masses.any(axis=1)])
    return TabulatedLaw(np.append(0, right), np.moveaxis(_TO_SERIES @ values, 1, 0), atoms, never)


def tabulate_discrete(curves: Curves, scale: float, never: float = 0.0) -> TabulatedLaw:
    """The table of a law on the whole numbers, which has atoms only. See `tabulate`."""
    steps = np.arange(_end(curves, np.ceil(scale), never) + 1)
    incidence = np.maximum.accumulate(curves(steps)[:, :-1])
    masses = np.diff(incidence, axis=0, prepend=0)
    series = np.append(np.zeros(masses.shape[1]), never)[None, None]
    atoms = Atoms(steps[masses.any(axis=1)], masses[masses.any(axis=1)])
    return TabulatedLaw(steps[[0, -1]], series, atoms, never, is_discrete=True)
