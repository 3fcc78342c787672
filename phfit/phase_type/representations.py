"""Converting between representations of one phase-type law.

A Coxian is a pair (rates, probabilities), as in ``ordering``. Functions that propose smaller
representations leave it to the caller to check that the law is kept.
"""

from collections.abc import Iterator

import numpy as np

from phfit._types import Array
from phfit.phase_type.ordering import descending, moved, with_idle_phase

Coxian = tuple[Array, Array]
Triple = tuple[Array, Array, Array]


def canonical_form(initial: Array, moves: Array, exits: Array, order: Array) -> Coxian:
    """The ordered Coxian of an acyclic chain, by swaps that never subtract.

    States are taken from the last to the first. The law from a state is its own exponential and
    then a mixture of laws that are already written over the rates seen so far.
    """
    rates, laws = np.empty(0), np.zeros((0, *exits.shape))  # [rate, starting state, cause]
    for state in order[::-1]:
        rate = moves[state].sum() + exits[state].sum()
        own = np.vstack([exits[state], np.einsum("s,rsj->rj", moves[state], laws)]) / rate
        _, own = descending(np.append(rate, rates), own)
        rates, laws = descending(np.append(rates, rate), np.pad(laws, ((0, 1), (0, 0), (0, 0))))
        laws[:, state] = own
    return rates, np.einsum("s,rsj->rj", initial, laws)


def _moved_with_size(rates: Array, table: Array, source: int, target: int) -> Triple:
    """As ``moved``, and the size of the terms that made each entry, to judge cancellation."""
    reordered, mixing = moved(rates, np.eye(len(rates)), source, target)
    return reordered, mixing @ table, np.abs(mixing) @ table


def valid_orderings(rates: Array, table: Array, placed: int = 0) -> Iterator[Coxian]:
    """All non-negative reorderings of the rates from ``placed`` on, which are descending.

    If any order of the remaining rates is valid then the descending one is, so no branch is
    entered in vain.
    """
    if placed == len(rates) - 1:
        yield rates, table
        return
    for source in range(placed, len(rates)):
        if source > placed and rates[source] >= rates[source - 1] * (1 - 1e-13):
            continue
        reordered, mixed, size = _moved_with_size(rates, table, source, placed)
        if (mixed >= -1e-12 * size).all():
            yield from valid_orderings(reordered, np.maximum(mixed, 0), placed + 1)


def lacks_a_pole(rates: Array, table: Array) -> bool:
    """Whether some rate, moved to the end, is never reached."""
    ends = (_moved_with_size(rates, table, i, len(rates) - 1) for i in range(len(rates)))
    return any((np.abs(mixed[-1]) <= 1e-10 * size[-1]).all() for _, mixed, size in ends)


def less_one_rate(rates: Array, table: Array, tolerance: float) -> Iterator[Coxian]:
    """The Coxians without one of the rates whose probabilities nearly give these back."""
    for dropped in reversed(range(len(rates)) if len(rates) > 1 else ()):
        others = np.delete(rates, dropped)
        _, embedding = with_idle_phase(others, np.eye(len(others)), rates[dropped])
        smaller = np.maximum(np.linalg.lstsq(embedding, table)[0], 0)
        # Close rates can hide a large change of probabilities, so this screen is a loose one.
        if np.abs(embedding @ smaller - table).max() <= np.sqrt(tolerance):
            yield others, smaller / smaller.sum()


def merged_states(initial: Array, moves: Array, exits: Array, reached: Array) -> Iterator[Triple]:
    """The chain without unreached states, and with states of the same future merged."""
    start, rates, leaks = initial[reached], moves[np.ix_(reached, reached)], exits[reached]
    member = np.ones((len(reached), 1))
    while True:  # split blocks until all members of each leave it in the same way
        flows = np.hstack([(rates @ member) * (1 - member), leaks])
        alike = np.isclose(flows[:, None], flows, rtol=1e-11, atol=0).all(axis=2)
        leaders, block = np.unique(
            np.argmax(alike & (member @ member.T > 0), 1), return_inverse=True
        )
        split, member = len(leaders) > member.shape[1], np.eye(len(leaders))[block]
        if not split:
            break
    if len(leaders) < len(initial):
        yield start @ member, ((rates @ member) * (1 - member))[leaders], leaks[leaders]


def _invariant_span(matrix: Array, vectors: Array) -> Array:
    """An orthonormal basis of the smallest space that holds the vectors and that matrix keeps."""
    basis, waiting = np.zeros((len(matrix), 0)), list(vectors.T)
    while waiting and basis.shape[1] < len(matrix):
        vector = waiting.pop(0)
        size = np.linalg.norm(vector)
        for _ in range(2):
            vector = vector - basis @ (basis.T @ vector)
        if np.linalg.norm(vector) > 1e-11 * size:
            basis = np.column_stack([basis, vector / np.linalg.norm(vector)])
            waiting.append(matrix @ basis[:, -1])
    return basis


def poles(initial: Array, subgenerator: Array, exits: Array) -> Array:
    """The eigenvalues of Q that remain in the joint Laplace transform."""
    seen = _invariant_span(subgenerator, exits)
    smaller = seen.T @ subgenerator @ seen
    entered = _invariant_span(smaller.T, (initial @ seen)[:, None])
    return np.linalg.eigvals(entered.T @ smaller @ entered)


def on_real_poles(initial: Array, subgenerator: Array, exits: Array) -> Iterator[Coxian]:
    """The Coxian whose rates are the poles, if those are real and fewer than the phases."""
    roots = poles(initial, subgenerator, exits)
    if len(roots) == len(initial) or (np.abs(roots.imag) > -1e-6 * roots.real).any():
        return
    rates, state, rows = np.sort(-roots.real)[::-1], initial, []
    for rate in rates:
        rows.append(np.maximum(state @ exits / rate, 0))
        state = state + state @ subgenerator / rate
    yield rates, np.array(rows) / np.sum(rows)


def similarity(first: Triple, second: Triple) -> Array | None:
    """The invertible B with p B = p', Q B = B Q', B L' = L and B 1 = 1, if there is one."""
    (start, rates, exits), (other_start, other_rates, other_exits) = first, second
    identity = np.eye(len(start))
    equations = [  # on the entries of B, row by row
        (np.kron(start, identity), other_start),
        (np.kron(rates, identity) - np.kron(identity, other_rates.T), 0 * identity.ravel()),
        (np.kron(identity, other_exits.T), exits.ravel()),
        (np.kron(identity, np.ones(len(start))), np.ones(len(start))),
    ]
    system = np.vstack([np.column_stack(equation) for equation in equations])
    # Each row is judged by the size of its terms: what is left of Q - Q' may be rounding alone.
    sizes = np.abs(system).max(axis=1)
    diagonals = np.maximum.outer(-np.diag(rates), -np.diag(other_rates))
    sizes[len(start) :][: diagonals.size] = diagonals.ravel()
    system /= np.maximum(sizes, 1e-300)[:, None]
    left, right = system[:, :-1], system[:, -1]
    # Where B is not unique, the solution nearest the identity is the likeliest to be invertible.
    solution = identity.ravel()
    for _ in range(2):
        solution = solution + np.linalg.lstsq(left, right - left @ solution)[0]
    matrix = solution.reshape(identity.shape)
    solved = np.abs(left @ solution - right).max() <= 1e-7 * max(1, np.abs(solution).max())
    return matrix if solved and np.linalg.cond(matrix) < 1e13 else None
