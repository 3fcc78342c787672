"""The log-likelihood of any model, from its curves, with the gradient handed back to them."""

from collections.abc import Callable
from functools import reduce
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.numerics.kinds import CENSORED, DENSITY, ENTRY, EXACT, INCIDENCE, INTERVAL, TAIL

Pull = Callable[[Array], None]
Reader = Callable[[int, int, slice, bool], tuple[Array, Pull]]
"""``read(curve, cause, span, at_lower)`` gives the logarithm of a curve for a span of terms, and a
function that takes the log-likelihood's gradient in those logarithms."""

Offsets = Callable[[Terms], tuple[Array, Array]]
"""Each term's log stretch of time by cause, and log ratio of probability by cause and for cure."""

TERMS_IN_MEMORY = 250_000


class Curve(NamedTuple):
    """A curve's logarithms, and their change at the last halving of a grid, if there is one."""

    logs: Array
    drift: Array | None = None


def with_cured(log_tails: Array, cure_fraction: float) -> Array:
    """The log survival, from the logarithms of P(T > t, C = j) along the last axis."""
    failing_later = np.logaddexp.reduce(log_tails, axis=-1)
    return np.logaddexp(failing_later, np.log(cure_fraction)) if cure_fraction else failing_later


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


def term_logs(terms: Terms, read: Reader, has_cure: bool = False) -> Array:
    """The logarithm of each term. Every reading is also handed its gradient.

    Cure is read as one more cause, which has a constant tail and never happens.
    """
    logs = np.empty(len(terms))
    for kind, cause, span in terms.groups:
        outcomes = terms.n_causes + (has_cure and kind in (CENSORED, ENTRY))
        causes = range(outcomes) if cause == terms.n_causes else [cause]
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


def _read_together(
    log_curve: Callable[[int, Array], Curve], terms: Terms
) -> dict[tuple[int, int, bool], Curve]:
    """What ``term_logs`` will read, with one call for each curve, since a call may solve grids."""
    wanted: dict[int, list[tuple[slice, bool]]] = {}
    for kind, _, span in terms.groups:
        if kind == INTERVAL:
            for curve in (INCIDENCE, TAIL):
                wanted.setdefault(curve, []).extend([(span, False), (span, True)])
        else:
            wanted.setdefault(DENSITY if kind == EXACT else TAIL, []).append((span, False))
    found = {}
    for curve, readings in wanted.items():
        times = [read_times(terms, *reading) for reading in readings]
        (logs, drift), first = log_curve(curve, np.concatenate(times)), 0
        for span, at_lower in readings:
            own = slice(first, first := first + span.stop - span.start)
            found[curve, span.start, at_lower] = Curve(
                logs[own], None if drift is None else drift[own]
            )
    return found


def curve_term_logs(
    log_curve: Callable[[int, Array], Curve],
    cure_fraction: float,
    terms: Terms,
    offsets: Offsets | None,
) -> tuple[Array, float]:
    """The logarithm of each term, and the log-likelihood's change at the last grid halving."""
    error = 0.0
    shift, tilt = (None, None) if offsets is None else offsets(terms)
    known = _read_together(log_curve, terms) if shift is None else {}

    def read(curve: int, cause: int, span: slice, at_lower: bool) -> tuple[Array, Pull]:
        extra = np.zeros(span.stop - span.start) if tilt is None else tilt[span, cause]
        if cause == terms.n_causes:
            return extra + np.log(cure_fraction), lambda outer: None
        if shift is None:
            logs, drift = known[curve, span.start, at_lower]
        else:
            times = read_times(terms, span, at_lower)
            logs, drift = log_curve(curve, times * np.exp(-shift[span, cause]))
            if curve == DENSITY:
                extra = extra - shift[span, cause]

        def pull(outer: Array) -> None:
            nonlocal error
            error += 0.0 if drift is None else float(outer @ drift[:, cause])

        return logs[:, cause] + extra, pull

    return term_logs(terms, read, cure_fraction > 0), error
