"""How each row moves an Aalen-Johansen curve and the area under it, and their variances.

At a time s let Y be the weight at risk, d that of the failures and S- the survival just before. A
unit of weight that fails at s moves the incidence F at a later time t by a - F(t) b, where

    a = [it is of F's cause] S- / Y + F(s) / (Y - d),    b = 1 / (Y - d),

and so moves the area L under F by t a - L(t) b + c, where c = L(s) b - s a. A row's influence is
its own (a, b, c), less the mean of those at risk at each time at which it is at risk. Squaring the
clusters' totals gives the infinitesimal jackknife, and treating times as independent gives
Greenwood's variance. A last column is for failure of any cause, which is 1 less the survival.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.numerics.aalen_johansen import Estimate


class Variances(NamedTuple):
    """By time and column: the variances of a curve and of its area, and their covariance."""

    curve: Array
    area: Array
    cross: Array


class Rows(NamedTuple):
    """The rows behind an estimate, each with the number of its independent group."""

    time: Array
    cause: Array
    weight: Array
    entry: Array | None
    group: Array


def with_any_cause(by_cause: Array) -> Array:
    """Values by time and cause, with their sum as a last column."""
    return np.column_stack([by_cause, by_cause.sum(axis=1)])


def step_areas(times: Array, values: Array) -> Array:
    """At each of its times, the area under steps that are 0 before the first."""
    gains = np.diff(times)[:, None] * values[:-1]
    return np.cumsum(np.vstack([np.zeros(values.shape[1]), gains]), axis=0)


class _Column(NamedTuple):
    """Each array holds (a, b, c), or what multiplies them, by time."""

    own: Array  # of a failure that the curve counts
    other: Array  # of any other failure
    mean: Array  # of those at risk
    to_curve: Array
    to_area: Array


def _columns(found: Estimate) -> Iterator[_Column]:
    times, events = found.times, with_any_cause(found.events)
    curves, failed = with_any_cause(found.incidence), events[:, -1]
    risk = np.where(found.at_risk > 0, found.at_risk, 1)
    b = 1 / np.where(risk - failed > 1e-12 * risk, risk - failed, np.inf)
    drop, one = np.append(1, found.survival[:-1]) / risk, np.ones(len(times))
    for count, curve, area in zip(events.T, curves.T, step_areas(times, curves).T, strict=True):
        own, other = (np.array([a, b, area * b - times * a]) for a in (curve * b + drop, curve * b))
        mean = (count * own + (failed - count) * other) / risk
        yield _Column(
            own, other, mean, np.array([one, -curve, 0 * one]), np.array([times, -area, one])
        )


def _outer(vectors: Array) -> Array:
    return vectors[:, None] * vectors


def _variances(products: Array, to_curve: Array, to_area: Array) -> list[Array]:
    pairs = (to_curve, to_curve), (to_area, to_area), (to_curve, to_area)
    curve, area, cross = (np.einsum("it,ijt,jt->t", u, products, v) for u, v in pairs)
    return [np.maximum(curve, 0), np.maximum(area, 0), cross]


def greenwood(found: Estimate) -> Variances:
    """The variances where weights are counts of independent units."""
    events, parts = with_any_cause(found.events), []
    for count, column in zip(events.T, _columns(found), strict=True):
        products = count * _outer(column.own) + (events[:, -1] - count) * _outer(column.other)
        products = np.cumsum(products - found.at_risk * _outer(column.mean), axis=2)
        parts.append(_variances(products, column.to_curve, column.to_area))
    return Variances(*np.stack(parts, axis=2))


def _changes(found: Estimate, rows: Rows) -> Iterator[tuple[Array, Array, Array, Array]]:
    """For each column, influences in a form that changes only as a row enters or leaves.

    These are the positions in time of the entries and then the exits; what each adds to four
    sums; and what turns those sums into the influence on the curve, and on the area, by time.
    """
    leaves, enters = np.searchsorted(found.times, rows.time), np.zeros(len(rows.time), dtype=int)
    if rows.entry is not None:
        enters = np.searchsorted(found.times, rows.entry, side="right") * (rows.entry > 0)
    for j, column in enumerate(_columns(found)):
        passed = np.pad(np.cumsum(column.mean, axis=1), ((0, 0), (1, 0)))
        is_own = (rows.cause == j) | (j == found.events.shape[1])
        jump = np.where(is_own, column.own[:, leaves], column.other[:, leaves]) * (rows.cause >= 0)
        sums = np.hstack([passed[:, enters], jump - passed[:, leaves + 1]]) * np.tile(
            rows.weight, 2
        )
        to_curve, to_area = (
            np.vstack([factors, -(factors * passed[:, 1:]).sum(axis=0)])
            for factors in (column.to_curve, column.to_area)
        )
        at_risk = np.append(rows.weight, -rows.weight)
        yield np.append(enters, leaves), np.vstack([sums, at_risk]), to_curve, to_area


def jackknife(found: Estimate, rows: Rows) -> Variances:
    """The variances where groups of rows are independent, in O(n log n) for all times."""
    parts, size, group = [], len(found.times), np.tile(rows.group, 2)
    for position, changes, to_curve, to_area in _changes(found, rows):
        order = np.lexsort((position, group))
        position, changes = position[order], changes[:, order]
        before = np.cumsum(changes, axis=1) - changes
        before -= before[:, np.searchsorted(group[order], group[order])]
        after, products = before + changes, np.empty((4, 4, size))
        for i, k in zip(*np.triu_indices(4), strict=True):
            gains = np.bincount(position, after[i] * after[k] - before[i] * before[k], size + 1)
            products[i, k] = products[k, i] = np.cumsum(gains[:size])
        parts.append(_variances(products, to_curve, to_area))
    has_risen = with_any_cause(found.incidence) > 0  # until then, rounding error is all there is
    return Variances(*np.stack(parts, axis=2) * has_risen)


def influences(found: Estimate, rows: Rows, n_groups: int, times: Array, of_area: bool) -> Array:
    """Each group's influence on the curves or areas, by group, time and column."""
    totals = np.zeros((n_groups, len(times), found.events.shape[1] + 1))
    steps, group = np.searchsorted(found.times, times, side="right") - 1, np.tile(rows.group, 2)
    for j, (position, changes, to_curve, to_area) in enumerate(_changes(found, rows)):
        for i in np.flatnonzero(steps >= 0):
            factors = to_curve[:, (k := steps[i])]
            if of_area:
                factors = to_area[:, k] + (times[i] - found.times[k]) * factors
            totals[:, i, j] = np.bincount(group, factors @ changes * (position <= k), n_groups)
    return totals
