"""Six-point interpolation of a uniform table at very many positions, and its transpose."""

import numpy as np

from phfit._types import Array
from phfit.numerics.jit import jit
from phfit.numerics.lattice import CARDINAL, ORDER

MARGIN = ORDER // 2  # positions must stay this far inside the table


def polynomials(table: Array) -> Array:
    """The coefficients of the interpolant on each stencil, along the last axis."""
    return np.lib.stride_tricks.sliding_window_view(table, ORDER, axis=-1) @ CARDINAL.T


def polynomials_adjoint(outer: Array) -> Array:
    """The gradient in the table, given the gradient in its ``polynomials``."""
    windows, count = outer @ CARDINAL, outer.shape[-2]
    table = np.zeros((*outer.shape[:-2], count + ORDER - 1))
    for node in range(ORDER):
        table[..., node : node + count] += windows[..., node]
    return table


@jit
def evaluate(coefficients: Array, positions: Array, values: Array, slopes: Array) -> None:
    """Fill in the interpolant and its slope."""
    for p in range(len(positions)):
        cell = int(positions[p])
        x, value, slope = positions[p] - cell - 0.5, 0.0, 0.0
        for power in range(ORDER - 1, -1, -1):
            slope = slope * x + value
            value = value * x + coefficients[cell - (MARGIN - 1), power]
        values[p], slopes[p] = value, slope


@jit
def accumulate(d_coefficients: Array, positions: Array, outer: Array) -> None:
    """Add to the gradient in the coefficients, given the gradient in the values."""
    for p in range(len(positions)):
        cell = int(positions[p])
        x, term = positions[p] - cell - 0.5, outer[p]
        for power in range(ORDER):
            d_coefficients[cell - (MARGIN - 1), power] += term
            term *= x
