"""Cause-specific hazards whose logarithms are cubic splines in log time.

With u = log t, a cause has log h(u) = sum_k c_k B_k(u). The B_k are cubic B-splines, of which the
first three are added into one, as are the last three. The hazard is then constant outside the
knots, and has two continuous derivatives everywhere. The cumulative hazard is the integral of
g(u) = exp(u) h(u): a closed form outside the knots, and a Gauss rule within each span.
"""

import math
from collections.abc import Callable

import numpy as np
from numpy.polynomial.legendre import leggauss

from phfit._types import Array
from phfit.numerics.jit import jit

_NODES, _WEIGHTS = leggauss(8)
_RULE = np.array([(1 + _NODES) / 2, _WEIGHTS / 2])  # on [0, 1]


@jit
def _integrate(
    cubics: Array, knots: Array, span: Array, place: Array, rule: Array, log_hazard: Array,
    integral: Array,
) -> None:  # fmt: skip
    """At a share ``place`` of each ``span``: log h, and the integral of g from the span's start."""
    for i in range(len(span)):
        k, end = span[i], place[i]
        width = knots[k + 1] - knots[k]
        for j in range(cubics.shape[2]):
            a, b, c, d = cubics[k, 0, j], cubics[k, 1, j], cubics[k, 2, j], cubics[k, 3, j]
            log_hazard[i, j] = a + end * (b + end * (c + end * d))
            total = 0.0
            for q in range(rule.shape[1]):
                x = end * rule[0, q]
                total += rule[1, q] * math.exp(a + knots[k] + x * (b + width + x * (c + x * d)))
            integral[i, j] = total * end * width


@jit
def _integrate_adjoint(
    cubics: Array, knots: Array, span: Array, place: Array, rule: Array, d_log_hazard: Array,
    d_integral: Array, d_cubics: Array,
) -> None:  # fmt: skip
    for i in range(len(span)):
        k, end = span[i], place[i]
        width = knots[k + 1] - knots[k]
        for j in range(cubics.shape[2]):
            a, b, c, d = cubics[k, 0, j], cubics[k, 1, j], cubics[k, 2, j], cubics[k, 3, j]
            value = d_log_hazard[i, j]
            d_a, d_b, d_c, d_d = value, value * end, value * end * end, value * end * end * end
            for q in range(rule.shape[1]):
                x = end * rule[0, q]
                value = rule[1, q] * math.exp(a + knots[k] + x * (b + width + x * (c + x * d)))
                value *= d_integral[i, j] * end * width
                d_a, d_b = d_a + value, d_b + value * x
                d_c, d_d = d_c + value * x * x, d_d + value * x * x * x
            d_cubics[k, 0, j] += d_a
            d_cubics[k, 1, j] += d_b
            d_cubics[k, 2, j] += d_c
            d_cubics[k, 3, j] += d_d


def _times_line(polynomials: Array, constant: Array, slope: Array) -> Array:
    """Polynomials [span, power] of degree below 3, each multiplied by a line."""
    return constant[:, None] * polynomials + slope[:, None] * np.roll(polynomials, 1, axis=1)


class SplineBasis:
    """The basis on rising ``knots`` in log time: one function for each inner knot but the ends.

    ``centres`` are the log times whose values, taken as coefficients, give the line u itself.
    """

    def __init__(self, knots: Array) -> None:
        self.knots, spans = knots, len(knots) - 1
        self.size = spans - 1
        self.centres = (knots[:-2] + knots[1:-1] + knots[2:]) / 3
        padded, left, width = np.pad(knots, 3, mode="edge"), knots[:-1], np.diff(knots)
        # The recurrence of Cox and de Boor, on each span's polynomials in x from 0 to 1.
        active = [np.tile([1.0, 0, 0, 0], (spans, 1))]
        for degree in range(1, 4):
            raised = [np.zeros((spans, 4)) for _ in range(degree + 1)]
            for r, lower in enumerate(active):
                start, stop = padded[4 + r - degree :][:spans], padded[4 + r :][:spans]
                length = stop - start
                raised[r] += _times_line(lower, (stop - left) / length, -width / length)
                raised[r + 1] += _times_line(lower, (left - start) / length, width / length)
            active = raised
        self.pieces = np.zeros((spans, 4, self.size))  # [span, power, function]
        for r, polynomials in enumerate(active):
            function = np.clip(np.arange(spans) + r - 2, 0, self.size - 1)
            self.pieces[np.arange(spans), :, function] += polynomials

    def locate(self, u: Array) -> tuple[Array, Array]:
        """The span of each log time, and its place there from 0 to 1."""
        knots = self.knots
        span = np.searchsorted(knots[1:-1], u, side="right")
        return span, np.clip((u - knots[span]) / (knots[span + 1] - knots[span]), 0, 1)

    def matrix(self, u: Array) -> Array:
        """The functions' values: a row for each log time."""
        span, place = self.locate(u)
        return np.einsum("np,npk->nk", place[:, None] ** np.arange(4), self.pieces[span])


class SplineHazardsAt:
    """The logarithms of g and of the cumulative hazard H at fixed log times ``u``."""

    def __init__(self, basis: SplineBasis, u: Array) -> None:
        self._basis, self._u, knots = basis, u[:, None], basis.knots
        span, place = basis.locate(u)
        self._spans = len(knots) - 1
        # The spans' own ends come first, for the integrals up to each knot.
        self._span = np.append(np.arange(self._spans), span)
        self._place = np.append(np.ones(self._spans), place)
        self._early = np.minimum(self._u - knots[0], 0)
        self._late = np.flatnonzero(u > knots[-1])
        self._log_time_beyond = self._u[self._late] + np.log(
            -np.expm1(knots[-1] - self._u[self._late])
        )

    def __call__(self, coefficients: Array) -> tuple[Array, Array, Callable[[Array, Array], Array]]:
        """Both, by time and cause, and the map of their gradients to that in the coefficients."""
        basis, spans, late = self._basis, self._spans, self._late
        cubics, span = basis.pieces @ coefficients, self._span[spans:]
        points = (cubics, basis.knots, self._span, self._place, _RULE)
        log_hazard, integral = np.empty((2, len(self._span), coefficients.shape[1]))
        _integrate(*points, log_hazard, integral)
        at_first_knot = np.exp(coefficients[0] + basis.knots[0])
        at_knots = np.cumsum(np.vstack([at_first_knot, integral[: spans - 1]]), axis=0)
        within = np.maximum(at_knots[span] + integral[spans:], 1e-300)
        cumulative = np.log(within) + self._early
        beyond = coefficients[-1] + self._log_time_beyond
        cumulative[late] = np.logaddexp(cumulative[late], beyond)

        def pull(d_rate: Array, d_cumulative: Array) -> Array:
            d_beyond = d_cumulative[late] * np.exp(beyond - cumulative[late])
            d_within = d_cumulative.copy()
            d_within[late] -= d_beyond
            d_within /= within
            by_span = np.column_stack([np.bincount(span, d, spans) for d in d_within.T])
            later = np.cumsum(by_span[::-1], axis=0)[::-1]
            d_integral = np.vstack([later[1:], np.zeros_like(later[0]), d_within])
            d_cubics = np.zeros_like(cubics)
            _integrate_adjoint(
                *points, np.vstack([np.zeros_like(later), d_rate]), d_integral, d_cubics
            )
            gradient = basis.pieces.reshape(4 * spans, -1).T @ d_cubics.reshape(4 * spans, -1)
            gradient[0] += later[0] * at_first_knot
            gradient[-1] += d_beyond.sum(axis=0)
            return gradient

        return log_hazard[spans:] + self._u, cumulative, pull
