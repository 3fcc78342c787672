"""Transition probabilities of any continuous-time Markov chain, to full relative accuracy.

A time is split into a short remainder, handled by uniformisation, and binary digits, handled by
repeated squares. Every term is non-negative, so tied rates need no care, and the cost is
logarithmic in (fastest rate) x (longest time). Each square is rescaled to rows that sum to 1;
without that, rounding errors double at every step and swamp the slow rates.

``rates`` is always the generator without its diagonal.
"""

from collections.abc import Iterator

import numpy as np
from scipy.special import gammainc, gammaln, logsumexp, xlogy

from phfit._types import Array

_EXTRA_TERMS = 20  # 1 / 20! is below rounding
_UNDERFLOW = 1e-280
_BLOCK = 2**19  # numbers in the largest temporary


def safe_log(values: Array) -> Array:
    """The logarithm, with log 0 = -inf and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def _normalised(matrix: Array) -> Array:
    return matrix / matrix.sum(axis=1, keepdims=True)


def _log_product(left: Array, right: Array) -> Array:
    step = max(1, _BLOCK // right.size)
    blocks = (left[i : i + step, :, None] + right for i in range(0, len(left), step))
    return np.concatenate([logsumexp(block, axis=1) for block in blocks])


class MarkovFlow:
    """exp(G t) for one generator G and many times."""

    def __init__(self, rates: Array) -> None:
        leaving = rates.sum(axis=1)
        self._speed = 2.0 ** np.ceil(np.log2(leaving.max() or 1.0))  # times split exactly
        self._jump = rates / self._speed + np.diag(1 - leaving / self._speed)
        self._counts = np.arange(len(rates) + _EXTRA_TERMS)
        self._transient = leaving > 0

    def _log_poisson(self, means: Array) -> Array:
        means = means[:, None]
        return xlogy(self._counts, means) - means - gammaln(self._counts + 1)

    def _series(self, weights: Array) -> Array:
        total = np.zeros_like(self._jump)
        for weight in weights[::-1]:
            total = total @ self._jump + weight * np.eye(len(total))
        return total

    def _unit_step(self) -> Array:
        return _normalised(self._series(np.exp(self._log_poisson(np.ones(1))[0])))

    def _split(self, times: Array) -> tuple[Array, Iterator[Array]]:
        """Each time's remainder, and for each binary digit the times that have it."""
        remainder, whole = np.modf(np.minimum(times, 1e300 / max(self._speed, 1)) * self._speed)

        def digits(whole: Array) -> Iterator[Array]:
            while whole.any():
                half = np.floor(whole / 2)
                yield np.flatnonzero(whole != 2 * half)
                whole = half

        return remainder, digits(whole)

    def rows(self, start: Array, times: Array) -> Array:
        """``start @ exp(G t)`` at each finite time."""
        walk = [start]
        for _ in self._counts[1:]:
            walk.append(walk[-1] @ self._jump)
        squares = [self._unit_step()]
        result = np.empty((len(times), len(start)))
        size = _BLOCK // len(self._counts)
        for first in range(0, len(times), size):
            remainder, digits = self._split(times[first : first + size])
            poisson = np.empty((len(self._counts), len(remainder)))
            poisson[0] = np.exp(-remainder)
            for n in self._counts[1:]:
                poisson[n] = poisson[n - 1] * remainder / n
            block = poisson.T @ np.array(walk)
            for level, chosen in enumerate(digits):
                if level == len(squares):
                    squares.append(_normalised(squares[-1] @ squares[-1]))
                block[chosen] = block[chosen] @ squares[level]
            result[first : first + size] = block
        return result

    def log_expectation(self, start: Array, values: Array, times: Array) -> tuple[Array, Array]:
        """``log(start @ exp(G t) @ values)``, as a matrix plus one offset for each time.

        Where the plain product underflows it is redone in logarithms. The offset keeps ratios
        between columns accurate when the logarithms themselves are huge.
        """
        plain = self.rows(start, times) @ values
        logs, offset = safe_log(plain), np.zeros(len(times))
        lost = (plain[:, values.any(axis=0)] < _UNDERFLOW).any(axis=1) & (times > 0)
        if lost.any():
            centre = not values[~self._transient].any()
            rows, offset[lost] = self._log_rows(start, times[lost], centre)
            logs[lost] = _log_product(rows, safe_log(values))
        return logs, offset

    def _log_rows(self, start: Array, times: Array, centre: bool) -> tuple[Array, Array]:
        walk = [safe_log(start)[None]]
        for _ in self._counts[1:]:
            walk.append(_log_product(walk[-1], safe_log(self._jump)))
        remainder, digits = self._split(times)
        rows = _log_product(self._log_poisson(remainder), np.concatenate(walk))
        offsets, square, offset = np.zeros(len(times)), safe_log(self._unit_step()), 0.0
        for chosen in digits:
            if len(chosen):
                rows[chosen] = _log_product(rows[chosen], square)
                offsets[chosen] += offset
            square, offset = _log_product(square, square), 2 * offset
            if offset == 0:
                square -= logsumexp(square, axis=1, keepdims=True)
            peak = square[:, self._transient].max()
            if centre and (offset < 0 or peak < -50):
                square = np.where(self._transient, square - peak, -np.inf)
                offset += peak
        return rows, offsets

    def matrix_and_integral(self, time: float) -> tuple[Array, Array]:
        """exp(G t), and its integral from 0 to t."""
        doublings = max(0, int(np.ceil(np.log2(time) + np.log2(self._speed)))) if time else 0
        mean = np.ldexp(time, -doublings) * self._speed
        matrix = _normalised(self._series(np.exp(self._log_poisson(np.array([mean]))[0])))
        integral = self._series(gammainc(self._counts + 1, mean)) / self._speed
        for _ in range(doublings):
            integral = integral + matrix @ integral
            matrix = _normalised(matrix @ matrix)
        return matrix, integral
