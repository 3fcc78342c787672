"""Observations as the terms of a log-likelihood, and their compression."""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass, replace
from functools import cached_property, partial
from itertools import pairwise

import numpy as np

from phfit._errors import DataError
from phfit._parallel import in_threads
from phfit._text import counted
from phfit._types import Array
from phfit.data.causes import NO_EVENT
from phfit.data.observations import Observations
from phfit.data.recombination import compress_plane
from phfit.numerics.compression import common_width, compress_line, merge_ties
from phfit.numerics.kinds import CENSORED, ENTRY, EXACT, INTERVAL

# A narrower interval, relative to its time, loses more to cancellation than to the midpoint rule.
_NARROW = 1e-6
_PANEL = 0.7  # in log time
_WORTH_THREADS = 50_000

Group = tuple[Array, Array, Array, int, int]
"""Times, lower ends, weights, kind and cause."""


@dataclass(frozen=True)
class Terms:
    """Weighted terms, grouped by kind and then cause. Cause ``n_causes`` stands for any cause.

    ``row`` is the observation behind each term, and is None once terms have been merged.
    ``constant`` is the part of the log-likelihood that no model changes.
    """

    time: Array
    lower: Array
    weight: Array
    kind: Array
    cause: Array
    n_causes: int
    row: Array | None = None
    constant: float = 0.0

    def __len__(self) -> int:
        return len(self.time)

    @property
    def arrays(self) -> tuple[Array, Array, Array, Array, Array]:
        """The columns, in the order in which the kernels take them."""
        return self.time, self.lower, self.weight, self.kind, self.cause

    @cached_property
    def groups(self) -> list[tuple[int, int, slice]]:
        """The kind, cause and positions of each group."""
        changes = (self.kind[1:] != self.kind[:-1]) | (self.cause[1:] != self.cause[:-1])
        bounds = [0, *(np.flatnonzero(changes) + 1), len(self)] if len(self) else []
        return [(int(self.kind[a]), int(self.cause[a]), slice(a, b)) for a, b in pairwise(bounds)]

    @cached_property
    def signed_weight(self) -> Array:
        """The weights, negative for the terms that are subtracted."""
        return np.where(self.kind == ENTRY, -self.weight, self.weight)

    @cached_property
    def is_event(self) -> Array:
        """Which terms are failures."""
        return (self.kind == EXACT) | (self.kind == INTERVAL)

    @cached_property
    def n_events(self) -> float:
        """The total weight of the failures."""
        return float(self.weight[self.is_event].sum())

    def cause_shares(self) -> Array:
        """Each cause's share of the failures, kept away from 0."""
        counts = np.bincount(self.cause, self.weight * self.is_event, self.n_causes + 1)[:-1]
        padded = counts + 1e-3 * self.n_events / self.n_causes
        return padded / padded.sum()

    def crude_rate(self) -> float:
        """Failures for each unit of time at risk."""
        failures = exposure = total = 0.0
        for kind, _, span in self.groups:
            weight = self.weight[span]
            time = float(self.time[span] @ weight)
            if kind == INTERVAL:
                time = (time + float(self.lower[span] @ weight)) / 2
            if kind in (EXACT, INTERVAL):
                failures += float(weight.sum())
            exposure, total = exposure + (-time if kind == ENTRY else time), total + time
        return failures / max(exposure, 1e-9 * total)

    def event_quantiles(self, levels: Array) -> Array:
        """Quantiles of the failure times, interpolated in log time."""
        times, weights = merge_ties(self.time[self.is_event], self.weight[self.is_event])
        ranks = (np.cumsum(weights) - weights / 2) / weights.sum()
        return np.exp(np.interp(levels, ranks, np.log(times)))

    def log_time_sd(self) -> float:
        """About the standard deviation of the failures' log times, kept within 0.01 and 1."""
        return self._log_time_sd

    @cached_property
    def _log_time_sd(self) -> float:
        if not self.is_event.any():
            return 1.0
        low, high = np.log(self.event_quantiles(np.array([0.16, 0.84])))
        return float(np.clip((high - low) / 2, 0.01, 1))

    def saturated_parameters(self) -> float:
        """The most that these terms can determine of any one law, which is finite if none is exact.

        They then tell only the survival at each of their times, and the causes' shares between.
        """
        if (self.kind == EXACT).any() or len(np.unique(self.time[:: 1 + len(self) // 2000])) > 500:
            return np.inf

        def n_distinct(rows: Array | slice) -> int:
            ends = np.append(self.time[rows], self.lower[rows])
            return 1 + int(np.sum(np.diff(np.log(np.unique(ends[ends > 0]))) > 1e-9))

        return n_distinct(slice(None)) + (self.n_causes - 1) * n_distinct(self.is_event)

    def span(self) -> tuple[float, float]:
        """The shortest and the longest positive time."""
        shortest = self.lower.min(where=self.lower > 0, initial=self.time.min())
        return float(shortest), float(self.time.max())

    def merged(self) -> "Terms":
        """The same log-likelihood exactly, with equal terms as one."""
        parts = []
        for kind, cause, span in self.groups:
            ends, weight = merge_ties(self.time[span] + 1j * self.lower[span], self.weight[span])
            parts.append((ends.real, ends.imag, weight, kind, cause))
        return replace(joined(parts, self.n_causes), constant=self.constant)

    def blocks(self, size: int) -> Iterator["Terms"]:
        """Consecutive parts whose log-likelihoods add up to this one, less ``constant``."""
        for span in (slice(first, first + size) for first in range(0, len(self), size)):
            time, lower, weight, kind, cause = (array[span] for array in self.arrays)
            row = None if self.row is None else self.row[span]
            yield Terms(time, lower, weight, kind, cause, self.n_causes, row)

    def compressed(self, panel_density: float = 1.0) -> "Terms":
        """A few weighted nodes on which any smooth log-likelihood is nearly the same.

        ``panel_density`` divides the width of the panels, each of which gets one Gauss rule.
        """
        if panel_density not in self._compressions:
            task = partial(self._compressed_group, _PANEL / panel_density)
            many = len(self) > _WORTH_THREADS
            found = in_threads(task, self.groups) if many else list(map(task, self.groups))
            nodes = joined([part for parts, _ in found for part in parts], self.n_causes)
            constant = self.constant + sum(own for _, own in found)
            self._compressions[panel_density] = replace(nodes, constant=constant)
        return self._compressions[panel_density]

    @cached_property
    def _compressions(self) -> dict[float, "Terms"]:
        return {}

    def _compressed_group(
        self, width: float, group: tuple[int, int, slice]
    ) -> tuple[list[Group], float]:
        """A group's nodes, and what they add to the constant."""
        kind, cause, span = group
        time, lower, weight = self.time[span], self.lower[span], self.weight[span]
        parts, constant = [], 0.0
        if kind == INTERVAL and (late := lower > 0).any():
            start, end, mass = lower[late], time[late], weight[late]
            if step := common_width(start, end):  # the probability is then smooth in one end alone
                start, mass = compress_line(start, mass, width)
                parts.append((start + step, start, mass, kind, cause))
            else:
                kept, merged = compress_plane(start, end, mass, 1.4 * width)
                # The smooth function is the mean density of an interval, not its probability.
                lengths = np.log(end - start)
                constant = float((mass * lengths).sum() - merged @ lengths[kept])
                parts.append((end[kept], start[kept], merged, kind, cause))
            time, weight = time[~late], weight[~late]
        if len(time):
            time, weight = compress_line(time, weight, width)
            parts.append((time, np.zeros(len(time)), weight, kind, cause))
        return parts, constant


def joined(parts: list[Group], n_causes: int) -> Terms:
    """Terms from their groups."""
    sizes = [len(part[0]) for part in parts]
    time, lower, weight = (np.concatenate([np.empty(0), *(p[i] for p in parts)]) for i in range(3))
    kind, cause = (np.repeat(np.array([p[i] for p in parts], np.int8), sizes) for i in (3, 4))
    return Terms(time, lower, weight, kind, cause, n_causes)


def zero_time_note(data: Observations) -> list[str]:
    """What ``likelihood_terms`` does with failures at time 0, if there are any."""
    count = data.copies[(data.upper == 0) & data.is_event].sum()
    if not count:
        return []
    return [
        f"{counted(count, 'event')} at time 0 could make the likelihood "
        f"unbounded, and {'were' if count != 1 else 'was'} read as occurring before the smallest "
        f"positive time, {_first_positive(data):g}. Give lower_bound_col if you know more."
    ]


def _first_positive(data: Observations) -> float:
    upper = data.upper
    if not upper.any():
        raise DataError("Every time is 0, so the events have no likelihood. Check duration_col.")
    return float(upper[upper > 0].min())


def event_bounds(data: Observations) -> tuple[Array, Array]:
    """The ends of the interval that holds each row's failure; equal where there is none."""
    time, event = data.upper, data.is_event
    lower = data.time if data.lower is None else data.lower
    if data.resolution is not None:
        lower = np.where(data.is_rounded, np.maximum(time - data.resolution, 0), lower)
        lower[lower < 1e-9 * data.resolution] = 0.0
    if data.entry is not None and lower is not time:
        lower = np.maximum(lower, data.entry)  # the unit was seen working when it entered
    if (at_zero := event & (time == 0)).any():
        time = np.where(at_zero, _first_positive(data), time)
    return lower, time


def _is_narrow(lower: Array, time: Array) -> Array:
    return (lower < time) & (time - lower < _NARROW * time)


def log_narrow_widths(data: Observations) -> Array:
    """Each row's part of the terms' ``constant``: a narrow interval is a density times a width."""
    lower, time = event_bounds(data)
    return np.log(np.where(_is_narrow(lower, time), time - lower, 1))


_SHARED: ContextVar[tuple[Observations, Terms] | None] = ContextVar("shared terms", default=None)


@contextmanager
def terms_shared(data: Observations) -> Iterator[None]:
    """Let all the fits of these rows within the block share one set of terms, and of nodes."""
    token = _SHARED.set((data, likelihood_terms(data)))
    try:
        yield
    finally:
        _SHARED.reset(token)


def likelihood_terms(data: Observations) -> Terms:
    """One term for each row, and one more for each delayed entry."""
    if (shared := _SHARED.get()) is not None and shared[0] is data:
        return shared[1]
    lower, time = event_bounds(data)
    n_causes, constant = len(data.causes), 0.0
    interval = lower < time
    if interval.any() and (narrow := _is_narrow(lower, time)).any():
        constant = float(data.weight[narrow] @ np.log((time - lower)[narrow]))
        time, interval = np.where(narrow, (time + lower) / 2, time), interval & ~narrow
    exact = ~interval
    # Unknown causes go last within their kind, as the cause that stands for any.
    by_cause = [data.cause == j for j in range(n_causes)] + [data.cause < NO_EVENT]
    selections = [(EXACT, j, mask & exact, time) for j, mask in enumerate(by_cause)]
    selections.append((CENSORED, n_causes, (data.cause == NO_EVENT) & (time > 0), time))
    if data.entry is not None:
        selections.append((ENTRY, n_causes, data.entry > 0, data.entry))
    if interval.any():
        selections += [(INTERVAL, j, mask & interval, time) for j, mask in enumerate(by_cause)]
    rows = [np.flatnonzero(mask) for _, _, mask, _ in selections]
    row, sizes = np.concatenate(rows), list(map(len, rows))
    # Each group is gathered straight into its place, since copies are most of a large fit's time.
    ends, starts, bounds = np.empty(len(row)), np.zeros(len(row)), np.cumsum([0, *sizes])
    for (kind, *_, source), (first, last) in zip(selections, pairwise(bounds), strict=True):
        np.take(source, row[first:last], out=ends[first:last], mode="clip")
        if kind == INTERVAL:
            np.take(lower, row[first:last], out=starts[first:last], mode="clip")
    kinds, causes = (
        np.repeat(np.array([s[i] for s in selections], np.int8), sizes) for i in (0, 1)
    )
    return Terms(ends, starts, data.weight[row], kinds, causes, n_causes, row, constant)
