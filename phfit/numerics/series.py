"""Convolutions and the Markov renewal equation for sequences on a lattice.

Short sequences are summed directly, which keeps tiny tails accurate. Long ones go through the FFT,
in N log N time, and are accurate to about 1e-14 of their largest term.
"""

import numpy as np
from scipy import fft

from phfit._types import Array
from phfit.numerics.jit import jit

DIRECT_LIMIT = 2048
_PADDING, _ALIASING = 8, 1e-15


@jit
def _convolve(left: Array, right: Array, result: Array) -> None:
    for row in range(len(left)):
        for k in range(left.shape[1]):
            factor, target, source = left[row, k], result[row, k:], right[row]
            for i in range(len(target)):
                target[i] += factor * source[i]


@jit
def _renew(
    flow: Array, kernel: Array, source: Array, target: Array, instant: Array, result: Array
) -> None:
    for grid in range(len(flow)):
        for k in range(flow.shape[2]):
            for state in range(flow.shape[1]):
                for other in range(flow.shape[1]):
                    result[grid, state, k] += flow[grid, other, k] * instant[grid, other, state]
            for edge in range(len(source)):
                factor = result[grid, source[edge], k]
                later, law = flow[grid, target[edge], k + 1 :], kernel[grid, edge, 1:]
                for i in range(len(later)):
                    later[i] += factor * law[i]


def convolve(left: Array, right: Array) -> Array:
    """The convolution along the last axis of two arrays of one shape, cut to their length."""
    n = left.shape[-1]
    if n <= DIRECT_LIMIT:
        result = np.zeros(left.shape)
        _convolve(*(np.ascontiguousarray(part).reshape(-1, n) for part in (left, right, result)))
        return result
    size = fft.next_fast_len(2 * n, real=True)
    return fft.irfft(fft.rfft(left, size) * fft.rfft(right, size), size)[..., :n]


def correlate(outer: Array, inner: Array) -> Array:
    """The transpose of convolving with ``inner``, applied to ``outer``."""
    return convolve(outer[..., ::-1], inner)[..., ::-1]


def _identity_less(entries: Array, source: Array, target: Array, size: int) -> Array:
    matrices = np.tile(np.eye(size, dtype=entries.dtype), (len(entries), 1, 1))
    np.subtract.at(matrices.transpose(1, 2, 0), (source, target), entries.T)
    return matrices


def renew(inflow: Array, kernel: Array, source: Array, target: Array) -> Array:
    """Solve W[t] = inflow[t] + the sum of W[s] * kernel[e] over the edges e from s to t.

    ``inflow`` is (grids, states, N) and ``kernel`` is (grids, edges, N).
    """
    _, states, n = inflow.shape
    result = np.zeros(inflow.shape)
    if n <= DIRECT_LIMIT:
        instant = np.linalg.inv(_identity_less(kernel[:, :, 0], source, target, states))
        _renew(inflow.copy(), np.ascontiguousarray(kernel), source, target, instant, result)
        return result
    # The solution does not end at N, so it is damped until what wraps around is negligible.
    size = fft.next_fast_len(_PADDING * n, real=True)
    damping = _ALIASING ** (np.arange(n) / size)
    block = max(1, 2**22 // states**2)
    for grid in range(len(inflow)):
        spectrum, laws = (
            fft.rfft(inflow[grid] * damping, size),
            fft.rfft(kernel[grid] * damping, size),
        )
        for first in range(0, spectrum.shape[1], block):
            part = slice(first, first + block)
            system = _identity_less(laws[:, part].T, target, source, states)
            spectrum[:, part] = np.linalg.solve(system, spectrum[:, part].T[..., None])[..., 0].T
        result[grid] = fft.irfft(spectrum, size)[:, :n] / damping
    return result
