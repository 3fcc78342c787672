"""Linear algebra of finite Markov chains, without subtraction.

Pivots are rebuilt as sums of rates (Grassmann, Taksar and Heyman), so results keep their relative
accuracy however far apart the rates are.
"""

import numpy as np

from phfit._types import Array


def reachability(edges: Array) -> Array:
    """``[i, j]`` is True where j can be reached from i in zero or more steps."""
    reach = (edges > 0) | np.eye(len(edges), dtype=bool)
    while True:
        further = (reach.astype(float) @ reach) > 0
        if (further == reach).all():
            return reach
        reach = further


def stuck_states(moves: Array, exits: Array) -> Array:
    """The states from which no sequence of ``moves`` leads to one of the ``exits``."""
    return np.flatnonzero(reachability(moves) @ exits.sum(axis=1) == 0)


def topological_order(edges: Array) -> Array | None:
    """The states in an order in which every edge points forward, or None if there is a cycle."""
    reach = reachability(edges)
    if (reach & reach.T).sum() > len(edges) or np.diag(edges).any():
        return None
    return np.argsort(-reach.sum(axis=1), kind="stable")


def occupation(moves: Array, leaks: Array) -> Array:
    """The inverse of -Q, where Q has off-diagonal ``moves`` and row sums ``-leaks``."""
    size = len(leaks)
    moves, leaks, result = moves.astype(float), leaks.astype(float), np.eye(size)
    pivots = np.empty(size)
    for k in range(size):
        pivots[k] = leaks[k] + moves[k, k + 1 :].sum()
        rows = k + 1 + np.flatnonzero(moves[k + 1 :, k])  # none, in a chain without cycles
        shares = moves[rows, k] / pivots[k]
        moves[rows, k + 1 :] += np.outer(shares, moves[k, k + 1 :])
        leaks[rows] += shares * leaks[k]
        result[rows] += np.outer(shares, result[k])
    for k in reversed(range(size)):
        result[k] = (result[k] + moves[k, k + 1 :] @ result[k + 1 :]) / pivots[k]
    return result


def stationary_law(transitions: Array) -> Array | None:
    """The stationary law of a stochastic matrix or a generator, or None if it is not unique."""
    reach = reachability(transitions)
    recurrent = np.flatnonzero(reach.all(axis=0))
    if not len(recurrent):
        return None
    # The law is proportional to the time spent in each state between visits to one of them.
    # Returns to the state of largest inflow are the least likely to overflow.
    anchor = recurrent[np.argmax(transitions[:, recurrent].sum(axis=0))]
    others = recurrent[recurrent != anchor]
    law = np.zeros(len(transitions))
    law[anchor] = 1.0
    between = occupation(transitions[np.ix_(others, others)], transitions[others, anchor])
    law[others] = transitions[anchor, others] @ between
    return law / law.sum()


def draw_rows(probabilities: Array, rows: Array, generator: np.random.Generator) -> Array:
    """Draw one column from each of the given rows of a matrix of probabilities."""
    cumulative = np.cumsum(probabilities, axis=1)
    uniform = generator.random(len(rows))
    drawn = np.empty(len(rows), dtype=np.intp)
    for row in np.unique(rows):
        chosen = rows == row
        drawn[chosen] = np.searchsorted(
            cumulative[row] / cumulative[row, -1], uniform[chosen], side="right"
        )
    return drawn


def draw_columns(log_weights: Array, generator: np.random.Generator) -> Array:
    """Draw one column from each row, in proportion to the weights."""
    return np.argmax(log_weights + generator.gumbel(size=log_weights.shape), axis=1)


def has_negative_cycle(size: int, source: Array, target: Array, lengths: Array) -> bool:
    """Whether the edges close a loop of negative total length (Bellman and Ford)."""
    shortest = np.zeros(size)
    for _ in range(size + 1):
        before = shortest.copy()
        np.minimum.at(shortest, target, before[source] + lengths)
        if (shortest == before).all():
            return False
    return True
