"""The times at which many rising curves reach their levels, found together."""

from collections.abc import Callable

import numpy as np
from numpy.polynomial import Polynomial

from phfit._types import Array

_EARLIEST, _LATEST = 1e-280, 1e280
_TOLERANCE = 1e-11
_NEAR = 0.1 * np.cos(np.linspace(np.pi, 0, 6))  # in log time


def first_times(excess: Callable[[Array, Array], Array], guess: Array) -> Array:
    """For each row, the first time at which ``excess(times, rows)``, which rises, is at least 0.

    It may be 0 or infinite. The search steps out from ``guess``, and then closes in by false
    position in log time (the Illinois rule), with some bisection in case the curve has steps.
    """
    every = np.arange(len(guess))
    ends = np.tile(np.log(guess), (2, 1))
    values = np.tile(excess(guess, every), (2, 1))
    step, (earliest, latest) = 0.25, np.log([_EARLIEST, _LATEST])
    while True:
        early, late = (values[0] >= 0) & (ends[0] > earliest), (values[1] < 0) & (ends[1] < latest)
        if not len(rows := every[early | late]):
            break
        side = late[rows].astype(int)
        ends[1 - side, rows], values[1 - side, rows] = ends[side, rows], values[side, rows]
        ends[side, rows] = np.clip(ends[side, rows] + step * (2 * side - 1), earliest, latest)
        values[side, rows], step = excess(np.exp(ends[side, rows]), rows), 2 * step
    at_once, never = values[0] >= 0, values[1] < 0
    rows, last_side = every[~at_once & ~never], np.full(len(guess), -1)
    for turn in range(200):
        if not len(rows := rows[ends[1, rows] - ends[0, rows] > _TOLERANCE]):
            break
        (low, high), (below, above) = ends[:, rows], np.clip(values[:, rows], -1e3, 1e3)
        share = 0.5 if turn > 10 and turn % 2 else below / (below - above)
        trial = np.clip(low + share * (high - low), low + _TOLERANCE / 2, high - _TOLERANCE / 2)
        found = excess(np.exp(trial), rows)
        side = (found >= 0).astype(int)
        values[1 - side, rows] /= np.where(side == last_side[rows], 2, 1)
        ends[side, rows], values[side, rows], last_side[rows] = trial, found, side
    return np.where(at_once, 0, np.where(never, np.inf, np.exp(ends[1])))


def first_times_near(excess: Callable[[Array, Array], Array], guess: Array) -> Array:
    """The same to about six digits, where a call costs far more than its further times do.

    Each curve is read once around its guess. One that does not cross there smoothly is searched.
    """
    rows = np.arange(len(guess))
    values = excess(np.outer(guess, np.exp(_NEAR)).ravel(), np.repeat(rows, len(_NEAR)))
    found = np.full(len(guess), np.nan)
    for row, own in enumerate(values.reshape(len(guess), -1)):
        if own[0] < 0 < own[-1] and (np.diff(own) > 0).all():
            fine, coarse = (Polynomial.fit(own, _NEAR, degree)(0.0) for degree in (5, 4))
            found[row] = guess[row] * np.exp(fine) if abs(fine - coarse) < 1e-5 else np.nan
    if len(left := rows[np.isnan(found)]):
        found[left] = first_times(lambda times, among: excess(times, left[among]), guess[left])
    return found
