"""Design matrices: a row for each unit, and the centred columns of all terms side by side."""

import numpy as np

from phfit._types import Array


def no_covariates(n_rows: int = 1) -> Array:
    """The design of units without covariates."""
    return np.zeros((n_rows, 0))


def distinct_rows(designs: Array, weight: Array) -> tuple[Array, Array]:
    """The different rows in lexical order, each with its total weight."""
    if not designs.shape[1]:
        return no_covariates(), np.array([weight.sum()], dtype=float)
    order = np.lexsort(designs.T[::-1])
    starts = np.flatnonzero(np.append(True, np.diff(designs[order], axis=0).any(axis=1)))
    return designs[order[starts]], np.add.reduceat(weight[order], starts)


def representative_rows(designs: Array, weight: Array, most: int) -> tuple[Array, Array]:
    """The different rows or, if over ``most``, a sample weighted to have the same means.

    Effects are linear in the columns, so an average curve then errs to second order only.
    """
    rows, weight = distinct_rows(designs, weight)
    if len(rows) <= most:
        return rows, weight
    marks = (np.arange(most) + 0.5) / most * weight.sum()
    sample = rows[np.searchsorted(np.cumsum(weight), marks)]
    gap = weight @ rows / weight.sum() - sample.mean(axis=0)
    sizes = np.maximum(sample.std(axis=0), 1e-300)
    centred = (sample - sample.mean(axis=0)) / sizes
    varies = np.ptp(sample, axis=0) > 0
    correction = np.linalg.lstsq(centred.T[varies], most * (gap / sizes)[varies])[0]
    return sample, np.maximum(1 + correction, 0.05)
