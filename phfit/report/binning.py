"""A long table as a short one with counts, on which refits and diagnostics are quick."""

from dataclasses import replace

import numpy as np

from phfit.data.causes import UNKNOWN
from phfit.data.observations import Observations

MOST_ROWS = 20_000
CELL = 0.005  # in log time, where the failures' log times spread by 1 or more


def can_bin(data: Observations) -> bool:
    """Whether the table is long, and a row is no more than a time, a cause and a count."""
    extras = (data.covariates, data.entry, data.lower, data.unit, data.cluster)
    return len(data) > MOST_ROWS and not data.robust and all(part is None for part in extras)


def binned(data: Observations) -> Observations:
    """Rows of one cause in one narrow cell of log time, as one row at their mean time.

    A smooth log-likelihood then changes to second order only. Failure times that are rounded or
    whole stay as they are, since each may stand for an interval.
    """
    if not can_bin(data):
        return data
    positive, event = data.time > 0, data.is_event
    logs = np.log(data.time, out=np.zeros(len(data)), where=positive)
    failures = logs[event & positive]
    spread = float(np.clip(failures.std(), 0.01, 1)) if len(failures) else 1.0
    cell = np.where(positive, 1 + ((logs - logs.min()) / (CELL * spread)).astype(np.int64), 0)
    if data.resolution or data.evident_rounding() or not (data.time[event] % 1).any():
        cell[event] = np.unique(data.time[event], return_inverse=True)[1]
    n_cells = int(cell.max()) + 1
    key = (data.cause.astype(np.int64) - UNKNOWN) * n_cells + cell
    weight = np.bincount(key, data.weight)
    used = np.flatnonzero(weight)
    # Offsets from a member of each cell, so that equal times come back to the last digit.
    member = np.zeros(len(weight))
    member[key] = data.time
    offsets = np.bincount(key, data.weight * (data.time - member[key]))
    time = member[used] + offsets[used] / weight[used]
    cause = (used // n_cells + UNKNOWN).astype(data.cause.dtype)
    return replace(data, time=time, cause=cause, weight=weight[used])
