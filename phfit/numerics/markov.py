"""Transition probabilities of any continuous-time Markov chain, to full relative accuracy.

A time is split into a short remainder, handled by uniformisation, and binary digits, handled by
repeated squares. Every term is non-negative, so tied rates need no care, and the cost is
logarithmic in (fastest rate) x (longest time). Each square is rescaled to rows that sum to 1;
without that, rounding errors double at every step and swamp the slow rates.

Times that share their leading digits share that work. Where a result underflows, it is found again
in logarithms.

``rates`` is always the generator without its diagonal.
"""

from collections.abc import Iterator
from functools import cached_property
from math import isqrt

import numpy as np
from scipy import sparse
from scipy.special import gammainc, gammaln, logsumexp, xlogy

from phfit._types import Array
from phfit.numerics.jit import jit

_EXTRA_TERMS = 20  # 1 / 20! is below rounding
_MOST_TERMS = 170  # 1 / 170! is the last that does not underflow
_FEW_TERMS, _FEW_SUFFICE = 40, 1e-31  # 1 / 40! is below the rounding of this share
_UNDERFLOW = 1e-280
_BLOCK = 2**20  # numbers in the largest temporary


def safe_log(values: Array) -> Array:
    """The logarithm, with log 0 = -inf and no warning."""
    with np.errstate(divide="ignore"):
        return np.log(values)


def _normalised(matrix: Array) -> Array:
    return matrix / matrix.sum(axis=1, keepdims=True)


def _quickest(matrix: Array) -> Array | sparse.csr_array:
    """The matrix in the form in which it multiplies faster."""
    is_sparse = len(matrix) > 100 and np.count_nonzero(matrix) < 0.03 * matrix.size
    return sparse.csr_array(matrix) if is_sparse else matrix


@jit
def _sum_in_logs(left: Array, right: Array, peaks: Array, sums: Array) -> None:
    """Entry (i, j) of the product is exp(peaks) x sums. Terms below its rounding are skipped."""
    for i in range(len(left)):
        for k in range(len(right)):
            if left[i, k] > -np.inf:
                for j in range(right.shape[1]):
                    peaks[i, j] = max(peaks[i, j], left[i, k] + right[k, j])
        for k in range(len(right)):
            if left[i, k] > -np.inf:
                for j in range(right.shape[1]):
                    term = left[i, k] + right[k, j]
                    if term > -np.inf and term >= peaks[i, j] - 45:
                        sums[i, j] += np.exp(min(term - peaks[i, j], 0.0))


def _log_product(left: Array, right: Array) -> Array:
    """``log(exp(left) @ exp(right))``."""
    shape = (len(left), right.shape[1])
    peaks, sums = np.full(shape, -np.inf), np.zeros(shape)
    _sum_in_logs(np.ascontiguousarray(left), np.ascontiguousarray(right), peaks, sums)
    return peaks + safe_log(sums)


def _log_poisson(means: Array, terms: int) -> Array:
    counts, means = np.arange(terms), means[:, None]
    return xlogy(counts, means) - means - gammaln(counts + 1)


def _digits(whole: Array) -> Iterator[Array]:
    """For each binary digit, from the lowest, the numbers that have it."""
    while whole.any():
        half = np.floor(whole / 2)
        yield np.flatnonzero(whole != 2 * half)
        whole = half


def _distinct(ascending: Array) -> tuple[Array, Array]:
    """The distinct numbers, and the place of each number among them."""
    is_new = np.append(True, ascending[1:] != ascending[:-1])
    return ascending[is_new], np.cumsum(is_new) - 1


class MarkovFlow:
    """exp(G t) for one generator G and many times.

    Time is counted in units of 1 / speed, in which the chain makes a Poisson number of moves, of
    mean 1, by the matrix J = I + G / speed.
    """

    def __init__(self, rates: Array) -> None:
        leaving = rates.sum(axis=1)
        self._speed = 2.0 ** np.ceil(np.log2(leaving.max() or 1.0))  # times split exactly
        self._jump = rates / self._speed + np.diag(1 - leaving / self._speed)
        self._terms = min(len(rates) + _EXTRA_TERMS, _MOST_TERMS)
        self._transient = leaving > 0

    def _series(self, weights: Array) -> Array:
        """The sum of weights[n] J^n, in about 2 sqrt(n) products (Paterson and Stockmeyer)."""
        stride = isqrt(len(weights)) + 1
        powers = np.empty((stride, *self._jump.shape))
        powers[0] = np.eye(len(self._jump))
        jump = _quickest(self._jump)
        for n in range(1, stride):
            powers[n] = jump @ powers[n - 1]
        leap = _quickest(jump @ powers[-1])
        last, *earlier = np.pad(weights, (0, -len(weights) % stride)).reshape(-1, stride)[::-1]
        total = np.tensordot(last, powers, 1)
        for part in earlier:
            total = leap @ total + np.tensordot(part, powers, 1)
        return total

    def _step(self, length: float) -> Array:
        return _normalised(self._series(np.exp(_log_poisson(np.array([length]), self._terms)[0])))

    @cached_property
    def _unit_step(self) -> Array:
        return self._step(1.0)

    def _units(self, times: Array) -> Array:
        return np.minimum(times, 1e300 / max(self._speed, 1)) * self._speed

    def _squares(self, longest: float) -> list[Array]:
        """The matrices for 1, 2, 4, ... units, as far as the longest time needs them."""
        squares: list[Array] = []
        for _ in range(np.frexp(np.floor(longest))[1]):
            if not squares:
                squares.append(self._unit_step)
            elif squares[-1][:, self._transient].any():
                squares.append(_normalised(squares[-1] @ squares[-1]))
            else:  # all is absorbed, and nothing changes any more
                squares.append(squares[-1])
        return squares

    @staticmethod
    def _rows(start: Array, wholes: Array, squares: list[Array]) -> Array:
        """The law of the state after each of some distinct, ascending whole numbers of units."""
        levels = []
        for _ in squares:
            halves, parents = _distinct(np.floor(wholes / 2))
            levels.append((parents, np.flatnonzero(wholes % 2)))
            wholes = halves
        rows = start[None]
        for square, (parents, odd) in zip(squares[::-1], levels[::-1], strict=True):
            rows = rows[parents]
            rows[odd] = rows[odd] @ square
        return rows

    def _expectation(
        self, start: Array, values: Array, units: Array, squares: list[Array], terms: int
    ) -> Array:
        walk = [values]  # J^n values / n!
        for n in range(1, terms):
            walk.append(self._jump @ walk[-1] / n)
        ahead = np.hstack(walk)
        result, order = np.empty((len(units), values.shape[1])), np.argsort(units)
        size = _BLOCK // max(ahead.shape)
        for first in range(0, len(units), size):
            block = order[first : first + size]
            remainder, whole = np.modf(units[block])
            wholes, place = _distinct(whole)
            series = (ahead.T @ self._rows(start, wholes, squares).T).reshape(
                terms, -1, len(wholes)
            )
            total = series[-1].take(place, axis=1)
            for term in series[-2::-1]:
                total *= remainder
                total += term.take(place, axis=1)
            result[block] = (total * np.exp(-remainder)).T
        return result

    def _plain_expectation(self, start: Array, values: Array, units: Array) -> Array:
        """A long chain needs many terms only where its longest paths alone reach a value."""
        squares = self._squares(units.max(initial=0))
        result = self._expectation(start, values, units, squares, min(self._terms, _FEW_TERMS))
        small = (result < _FEW_SUFFICE * values.max(axis=0)).any(axis=1)
        if self._terms > _FEW_TERMS and small.any():
            result[small] = self._expectation(start, values, units[small], squares, self._terms)
        return result

    def _reachable(self, start: Array) -> Array:
        reached = frontier = start > 0
        while frontier.any():
            frontier = self._jump[frontier].any(axis=0) & ~reached
            reached = reached | frontier
        return reached

    def log_expectation(self, start: Array, values: Array, times: Array) -> tuple[Array, Array]:
        """``log(start @ exp(G t) @ values)``, as a matrix plus one offset for each time.

        ``values`` are not negative. The offset keeps ratios between columns accurate when the
        logarithms themselves are huge.
        """
        units, values = self._units(times), values * self._reachable(start)[:, None]
        plain = self._plain_expectation(start, values, units)
        logs, offset = safe_log(plain), np.zeros(len(times))
        lost = (plain[:, values.any(axis=0)] < _UNDERFLOW).any(axis=1) & (times > 0)
        # Moves are taken one by one where that is the cheaper way, and wherever a path through
        # all the states would need more moves in one unit than the unit's matrix can hold.
        size = len(start)
        early = units <= max(size, size**3 / (3 * np.count_nonzero(self._jump) + 2000))
        if (chosen := lost & early).any():
            logs[chosen] = self._logs_by_moves(start, values, units[chosen])
        if (chosen := lost & ~early).any():
            centre = not values[~self._transient].any()
            rows, offset[chosen] = self._log_rows(start, units[chosen], centre)
            logs[chosen] = _log_product(rows, safe_log(values))
        return logs, offset

    def _logs_by_moves(self, start: Array, values: Array, units: Array) -> Array:
        """Uniformisation over the whole time, in logarithms."""
        likeliest = units.max() + len(start)
        terms = int(likeliest + 10 * np.sqrt(likeliest)) + _EXTRA_TERMS
        target, source = np.nonzero(self._jump.T + np.eye(len(start)))
        chances, firsts = (
            safe_log(self._jump[source, target]),
            np.flatnonzero(np.diff(target, prepend=-1)),
        )
        row, log_values, walk = safe_log(start), safe_log(values), []
        for _ in range(terms):
            walk.append(_log_product(row[None], log_values)[0])
            row = np.logaddexp.reduceat(row[source] + chances, firsts)
        blocks = np.array_split(units, 1 + len(units) * terms // _BLOCK)
        return np.vstack(
            [_log_product(_log_poisson(part, terms), np.array(walk)) for part in blocks]
        )

    def _log_rows(self, start: Array, units: Array, centre: bool) -> tuple[Array, Array]:
        """The logarithms of the law of the state, less an offset for each time if ``centre``."""
        walk = [start]
        for _ in range(1, self._terms):
            walk.append(walk[-1] @ self._jump)
        remainder, whole = np.modf(units)
        rows = safe_log(np.exp(_log_poisson(remainder, self._terms)) @ np.array(walk))
        offsets, square, offset = np.zeros(len(units)), safe_log(self._unit_step), 0.0
        for chosen in _digits(whole):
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
        matrix = self._step(mean)
        integral = self._series(gammainc(np.arange(self._terms) + 1, mean)) / self._speed
        for _ in range(doublings):
            integral = integral + matrix @ integral
            matrix = _normalised(matrix @ matrix)
        return matrix, integral
