"""The nonparametric maximum likelihood estimate for competing risks, by self-consistency.

Time is cut into cells at every recorded end. Each row allows a run of cells, for one cause or for
all. Mass can lie only in the cells where such runs overlap maximally (Turnbull; Hudgens, Satten and
Longini), and EM finds it; units lost before a delayed entry are added back as Turnbull's ghosts.
"""

from typing import NamedTuple

import numpy as np

from phfit._types import Array

_MAX_CYCLES, _TOLERANCE = 3000, 1e-7


class Masses(NamedTuple):
    """The mass in (previous time, time] by cause, which may lie anywhere from ``earliest``."""

    times: Array
    earliest: Array
    masses: Array
    converged: bool


def _support(first: Array, stop: Array, cells: int) -> Array:
    """The last cell of each maximal overlap of the runs [first, stop)."""
    opens, closes = np.zeros((2, cells + 1), dtype=bool)
    opens[first], closes[stop - 1] = True, True
    ends = np.flatnonzero(closes)
    return ends[np.diff(np.cumsum(opens)[ends], prepend=0) > 0]


def estimate(
    lower: Array, upper: Array, cause: Array, weight: Array, entry: Array, n_causes: int
) -> Masses:
    """Rows are (lower, upper], or one time if those are equal; a negative cause is any."""
    ends = np.unique(np.concatenate([lower, upper, entry]))
    # Cell 2k is the open stretch below ends[k], and cell 2k + 1 is that time itself.
    cells = 2 * len(ends)
    first = 2 * np.searchsorted(ends, lower) + np.where(lower < upper, 2, 1)
    stop = 2 * np.searchsorted(ends, upper) + 2
    seen_from = np.where(entry > 0, 2 * np.searchsorted(ends, entry) + 2, 0)
    rows, index = np.unique(
        np.column_stack([first, stop, cause, seen_from]), axis=0, return_inverse=True
    )
    (first, stop, cause, seen_from), weight = rows.T, np.bincount(index.ravel(), weight)
    allowed = np.zeros((n_causes + 1, cells))
    for j in range(n_causes):
        own = (cause == j) | (cause < 0)
        allowed[j, _support(first[own], np.append(stop[own], seen_from[seen_from > 0]), cells)] = 1
    line = np.where(cause < 0, n_causes, cause) * (cells + 1)

    def step(mass: Array) -> tuple[Array, float, float]:
        beyond = np.zeros((n_causes + 1, cells + 1))
        beyond[:-1, :-1] = np.cumsum(mass[:, ::-1], axis=1)[:, ::-1]
        beyond[-1] = beyond.sum(axis=0)
        chance = np.maximum(beyond.flat[line + first] - beyond.flat[line + stop], 1e-300)
        seen = np.maximum(beyond[-1, seen_from], 1e-300)
        marks = np.bincount(line + first, weight / chance, beyond.size)
        marks -= np.bincount(line + stop, weight / chance, beyond.size)
        marks = marks.reshape(beyond.shape)
        started = weight / seen
        marks[-1] -= np.bincount(seen_from, started, cells + 1)
        slope = np.cumsum(marks[:-1] + marks[-1], axis=1)[:, :-1] / started.sum()
        excess = float((slope * allowed[:-1]).max())  # 0 at the maximum
        return mass * np.maximum(1 + slope, 0), float(weight @ np.log(chance / seen)), excess

    mass, excess = allowed[:-1] / allowed.sum(), np.inf
    for _ in range(_MAX_CYCLES):
        once, _, excess = step(mass)
        if excess < _TOLERANCE:
            break
        twice, reached, _ = step(once)
        # Squared extrapolation (Varadhan and Roland), in logarithms so that masses stay positive.
        a, b, c = (np.log(np.maximum(x, 1e-100)) for x in (mass, once, twice))
        move, bend = b - a, c - 2 * b + a
        length = np.sqrt((mass * move**2).sum() / max((mass * bend**2).sum(), 1e-300))
        mass = twice
        while length > 1.5:
            leap = twice * np.exp(np.clip(a + 2 * length * move + length**2 * bend - c, -3, 3))
            landed, value, _ = step(leap / leap.sum())
            if value >= reached:
                mass = landed
                break
            length = min(length, 1e4) / 4
    by_end = mass.reshape(n_causes, -1, 2).sum(axis=2).T
    opens = np.unique(first)
    opened = opens[np.maximum(np.searchsorted(opens, np.arange(1, cells, 2), side="right") - 1, 0)]
    finite = np.isfinite(ends)
    return Masses(ends[finite], ends[(opened - 1) // 2][finite], by_end[finite], excess < 1e-4)
