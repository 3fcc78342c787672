"""Dealing units into folds for cross-validation."""

import numpy as np

from phfit._types import Array
from phfit.data.observations import Observations


def fold_weights(data: Observations, count: int, generator: np.random.Generator) -> Array:
    """Each row's weight in each fold. Whole counts are dealt out as so many units.

    The rows of one unit or cluster stay together, and the causes are spread evenly.
    """
    group, copies = data.independent_groups()
    cause = np.full(len(copies), data.cause.min())
    cause[group[data.is_event]] = data.cause[data.is_event]
    cause[np.bincount(group, data.is_event) == 0] = -1
    order = np.lexsort((generator.random(len(copies)), cause))
    sizes = copies.astype(int) if (copies % 1 == 0).all() else np.ones(len(copies), dtype=int)
    ends, fold = np.cumsum(sizes[order]), np.arange(count)[:, None]
    dealt = np.empty((count, len(copies)))
    dealt[:, order] = (ends - fold - 1) // count - (ends - sizes[order] - fold - 1) // count
    # Even shares of a count would make each test fold a small copy of its training fold.
    if (many := sizes > 1).any():
        dealt[:, many] = generator.multinomial(sizes[many], np.full(count, 1 / count)).T
    return dealt[:, group] * (data.weight / sizes[group])
