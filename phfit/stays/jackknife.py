"""The infinitesimal jackknife of a product integral at all its steps, in O(n log n) time.

A group of rows has an influence u on x, and the weight y at risk in each state. A step takes
z = (u, y) to z Z, with one matrix Z for all groups, and so takes the sum of the squares, Q, to
Z'QZ. A group's own z is needed only where one of its rows starts or ends. It is then brought up to
date through a tree of products of the steps, which needs no inverse.
"""

from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import jit


class Changes(NamedTuple):
    """In order of ``step``: after it, a group's weight in a state changes, perhaps by a move."""

    step: Array
    group: Array
    state: Array
    weight: Array
    move: Array  # or -1


@jit
def _advance(z: Array, tree: Array, first: int, last: int, scratch: Array) -> None:
    while first < last:
        node, span = len(tree) // 2 + first, 1
        while node % 2 == 0 and first + 2 * span <= last:
            node, span = node // 2, 2 * span
        for j in range(len(z)):
            scratch[j], z[j] = z[j], 0.0
        for i in range(len(z)):
            if scratch[i] != 0:
                for j in range(len(z)):
                    z[j] += scratch[i] * tree[node, i, j]
        first += span


@jit
def _add_square(squares: Array, z: Array, factor: float) -> None:
    for i in range(len(z)):
        if z[i] != 0:
            for j in range(len(z)):
                squares[i, j] += factor * z[i] * z[j]


@jit
def _transposed_product(left: Array, right: Array, result: Array) -> None:
    for i in range(len(left)):
        for j in range(len(left)):
            result[i, j] = 0.0
        for k in range(len(left)):
            for j in range(len(left)):
                result[i, j] += left[k, i] * right[k, j]


@jit
def _sweep(
    tree: Array,
    changes: Array,
    jumps: Array,
    z: Array,
    copies: Array,
    reached: Array,
    squares: Array,
    scratch: Array,
    found: Array,
) -> None:
    row, leaves = 0, len(tree) // 2
    for k in range(len(found)):
        _transposed_product(squares, tree[leaves + k], scratch)
        _transposed_product(scratch, tree[leaves + k], squares)
        while row < len(changes) and changes[row, 0] == k:
            group = changes[row, 1]
            _advance(z[group], tree, reached[group], k + 1, scratch[0])
            _add_square(squares, z[group], -1 / copies[group])
            for j in range(jumps.shape[1]):
                z[group, j] += jumps[row, j]
            _add_square(squares, z[group], 1 / copies[group])
            reached[group], row = k + 1, row + 1
        for i in range(found.shape[1]):
            for j in range(found.shape[1]):
                found[k, i, j] = squares[i, j]
    for group in range(len(z)):
        _advance(z[group], tree, reached[group], leaves, scratch[0])


def _tree(steps: Array, pulls: Array) -> Array:
    """Each step's Z at a leaf, and at every other node the product of its two children."""
    (count, size, _), total = steps.shape, steps.shape[1] + pulls.shape[1]
    leaves = 1 << (count - 1).bit_length()
    tree = np.tile(np.eye(total), (2 * leaves, 1, 1))
    tree[leaves : leaves + count, :size, :size] = steps
    tree[leaves : leaves + count, size:, :size] = -pulls
    while leaves := leaves // 2:
        children = tree[2 * leaves : 4 * leaves]
        np.matmul(children[::2], children[1::2], out=tree[leaves : 2 * leaves])
    return tree


class Jackknife:
    """The groups' influences, carried through consecutive blocks of steps.

    A group stands for ``copies`` independent ones, and ``effects`` says what each move adds to x.
    """

    def __init__(
        self, changes: Changes, copies: Array, influence: Array, effects: Array, n_states: int
    ) -> None:
        self._changes, self._copies, self._effects, self._done = changes, copies, effects, 0
        self._z = np.pad(influence, ((0, 0), (0, n_states)))

    @property
    def influence(self) -> Array:
        """Each group's, on x after the steps so far."""
        return self._z[:, : self._effects.shape[1]]

    def covariances(self, steps: Array, pulls: Array, shares: Array) -> Array:
        """The covariance of x after each step of the next block.

        By step and state, ``shares`` is the chance that a unit of weight at risk carries, and
        ``pulls`` is the mean of what their moves add to x.
        """
        z, (count, size, _) = self._z, steps.shape
        span = slice(*np.searchsorted(self._changes.step, [self._done, self._done + count]))
        step, group, state, weight, move = (each[span] for each in self._changes)
        step, self._done = step - self._done, self._done + count
        jumps = np.zeros((len(step), z.shape[1]))
        jumps[:, :size] = (
            self._effects[move] * (-weight * shares[step, state] * (move >= 0))[:, None]
        )
        jumps[np.arange(len(step)), size + state] = weight
        squares, found = z.T @ (z / self._copies[:, None]), np.empty(steps.shape)
        places, reached = np.column_stack([step, group]), np.zeros(len(z), dtype=np.intp)
        tree, scratch = _tree(steps, pulls), np.empty(squares.shape)
        _sweep(tree, places, jumps, z, self._copies, reached, squares, scratch, found)
        return found
