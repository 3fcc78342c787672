"""The log-likelihood of any model, from its curves, with the gradient handed back to them."""

from collections.abc import Callable
from functools import reduce

import numpy as np

from phfit._types import Array
from phfit.data.terms import Terms
from phfit.numerics.kinds import DENSITY, EXACT, INCIDENCE, INTERVAL, TAIL

Pull = Callable[[Array], None]
Reader = Callable[[int, int, slice, bool], tuple[Array, Pull]]
"""``read(curve, cause, span, at_lower)`` gives the logarithm of a curve for a span of terms, and a
function that takes the log-likelihood's gradient in those logarithms."""


def read_times(terms: Terms, span: slice, at_lower: bool) -> Array:
    """The times that a reader is asked for. Nothing is ever read at 0."""
    time = terms.time[span]
    return np.where(terms.lower[span] > 0, terms.lower[span], time) if at_lower else time


def share(part: Array, whole: Array) -> Array:
    """exp(part - whole), and 0 where the part is impossible."""
    with np.errstate(invalid="ignore", over="ignore"):
        return np.where(part > -np.inf, np.exp(part - whole), 0.0)


def _interval(read: Reader, cause: int, span: slice, from_zero: Array) -> tuple[Array, Pull]:
    """log P(lower < T <= time, C = cause), as whichever difference cancels less."""
    (rise, pull_rise), (before, pull_before), (left, pull_left), (after, pull_after) = (
        read(curve, cause, span, at_lower)
        for curve, at_lower in ((INCIDENCE, False), (INCIDENCE, True), (TAIL, True), (TAIL, False))
    )
    early = from_zero | (rise < left)
    larger = np.where(early, rise, left)
    ratio = share(np.where(from_zero, -np.inf, np.where(early, before, after)), larger)
    gap = np.maximum(1 - ratio, 1e-17)

    def pull(outer: Array) -> None:
        outer = outer / gap
        pull_rise(outer * early)
        pull_before(-outer * ratio * early)
        pull_left(outer * ~early)
        pull_after(-outer * ratio * ~early)

    return larger + np.log(gap), pull


def term_logs(terms: Terms, read: Reader) -> Array:
    """The logarithm of each term. Every reading is also handed its gradient."""
    logs = np.empty(len(terms))
    for kind, cause, span in terms.groups:
        causes = range(terms.n_causes) if cause == terms.n_causes else [cause]
        if kind == INTERVAL:
            parts = [_interval(read, j, span, terms.lower[span] == 0) for j in causes]
        else:
            parts = [read(DENSITY if kind == EXACT else TAIL, j, span, False) for j in causes]
        logs[span] = total = reduce(np.logaddexp, (part for part, _ in parts))
        weight = terms.signed_weight[span]
        for part, pull in parts:
            pull(weight if len(parts) == 1 else weight * share(part, total))
    return logs


def total_of(terms: Terms, logs: Array) -> float:
    """The log-likelihood, from the logarithms of its terms."""
    if np.isneginf(logs).any():
        return -np.inf
    return float((terms.signed_weight * logs).sum()) + terms.constant
