"""The shortest chain without cycles that has three given moments.

Bobbio, Horvath and Telek (2005, Stochastic Models 21, 303-326) showed that if n phases can match
three moments, so can V + B U. Here B is 1 with probability p and otherwise 0, and V and U are
Erlang, with k and l = n - k phases of means v and u, where k is 1 or n - 1.

The moment generating function of B U is (1 - v z)^k times that of the whole, so its coefficients
c_1, c_2, c_3 are polynomials in v. They must equal p l u, p l (l + 1) u^2 / 2 and
p l (l + 1) (l + 2) u^3 / 6. Eliminating p and u leaves a quartic in v:

    3 (l + 1) c_1 c_3 = 2 (l + 2) c_2^2.
"""

from collections.abc import Iterator
from math import comb
from typing import NamedTuple

import numpy as np
from numpy.polynomial import Polynomial
from scipy.special import poch

from phfit._types import Array

_FACTORIALS = np.array([1, 1, 2, 6])
_TOLERANCE = 1e-8


class Chain(NamedTuple):
    """Phases in a row: the mean stay in each, and the probability of starting there."""

    means: Array
    initial: Array


def _erlang_series(phases: int, mean: float) -> Array:
    return poch(phases, np.arange(4)) * mean ** np.arange(4) / _FACTORIALS


def _chains(series: Array, always: int, sometimes: int) -> Iterator[Chain]:
    """The solutions with k = ``always`` and l = ``sometimes``."""
    c1, c2, c3 = (
        Polynomial([(-1) ** i * comb(always, i) * series[order - i] for i in range(order + 1)])
        for order in (1, 2, 3)
    )
    quartic = 3 * (sometimes + 1) * c1 * c3 - 2 * (sometimes + 2) * c2**2
    for v in quartic.roots().real:
        if min(v, c1(v), c2(v)) <= 0:
            continue
        u = 2 * c2(v) / ((sometimes + 1) * c1(v))
        p = min(c1(v) / (sometimes * u), 1.0)
        optional = np.append(1, p * _erlang_series(sometimes, u)[1:])
        found = np.convolve(optional, _erlang_series(always, v))[:4]
        if np.allclose(found, series, rtol=_TOLERANCE, atol=0):
            initial = np.zeros(sometimes + always)
            initial[[0, sometimes]] = p, 1 - p
            yield Chain(np.repeat([u, v], [sometimes, always]), initial)


def matching_chain(moments: Array, most_phases: int) -> Chain | None:
    """The shortest chain with these E[T], E[T^2] and E[T^3], or None if it is too long."""
    series = np.append(1, moments) / moments[0] ** np.arange(4) / _FACTORIALS
    for n in range(1, most_phases + 1):
        if np.allclose(_erlang_series(n, 1 / n), series, rtol=_TOLERANCE, atol=0):
            return Chain(np.full(n, moments[0] / n), np.eye(n)[0])
        for always in sorted({1, n - 1} - {0, n}):
            for chain in _chains(series, always, n - always):
                return chain._replace(means=chain.means * moments[0])
    return None
