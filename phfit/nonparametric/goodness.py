"""Measures of how near a fit comes to the data."""

from collections.abc import Callable

import numpy as np

from phfit._errors import DataError
from phfit._types import Array
from phfit.data.observations import Observations
from phfit.models.steps import Steps, step_values
from phfit.nonparametric.concordance import lower_risks
from phfit.nonparametric.reference import product_limit
from phfit.numerics import aalen_johansen

Incidence = Callable[[Array], Array]


def _at_many(incidence: Incidence, times: Array, budget: int) -> Array:
    """A smooth curve at sorted times, interpolated where they are too many to compute."""
    if len(times) <= budget:
        return incidence(times)
    from scipy.interpolate import PchipInterpolator

    ranks = np.linspace(0, len(times) - 1, budget // 2).astype(int)
    knots = np.union1d(times[ranks], np.linspace(times[0], times[-1], budget // 2))
    return PchipInterpolator(knots, incidence(knots))(times)


def distances(incidence: Incidence, steps: Steps, budget: int = 4000) -> tuple[Array, Array]:
    """By cause, the largest gap from the steps, and its integral over the length of follow-up."""
    if not steps.exact:  # nothing is known between the times
        gaps = np.abs(_at_many(incidence, steps.times, budget) - steps.incidence)
        widths = np.diff(steps.times, prepend=steps.since)
        return gaps.max(axis=0), widths @ gaps / widths.sum()
    times = np.union1d(steps.times, np.linspace(steps.since, steps.times[-1], 500))
    fitted, observed = _at_many(incidence, times, budget), steps.at(times)
    after, before = np.abs(fitted - observed), np.abs(fitted[1:] - observed[:-1])
    area = np.diff(times) @ (after[:-1] + before) / 2
    return np.vstack([after, before]).max(axis=0), area / (times[-1] - times[0])


def smoothed_hazards(data: Observations, times: Array) -> Array:
    """Cause-specific hazards, as locally weighted events over locally weighted time at risk.

    The ratio corrects for the edges. The Gaussian window widens with the gaps between events.
    """
    found = product_limit(data)
    failed = found.events.sum(axis=1)
    ranks, total = np.cumsum(failed), failed.sum()
    here, reach = np.interp(times, found.times, ranks), 0.25 * total**0.8
    spans = np.interp(here + reach, ranks, found.times) - np.interp(
        here - reach, ranks, found.times
    )
    widths = np.maximum(spans / 2, np.median(np.diff(found.times, prepend=0)))
    trend = np.vander(np.sqrt(times / times.max()), 3)  # ragged widths would show as kinks
    widths = np.exp(trend @ np.linalg.lstsq(trend, np.log(widths))[0])
    edges = np.union1d(
        np.linspace(0, found.times[-1], 1000),
        np.interp(np.linspace(0, total, 1000), ranks, found.times),
    )
    exposure = np.zeros(len(edges))
    for ends, sign in ((data.time, 1), (data.entry, -1)):
        if ends is not None:  # the sum of weight * min(end, edge)
            cell = np.searchsorted(edges, ends)
            exposure += sign * np.cumsum(np.bincount(cell, data.weight * ends, len(edges)))
            exposure += (
                sign
                * edges
                * (data.weight.sum() - np.cumsum(np.bincount(cell, data.weight, len(edges))))
            )
    events = np.diff(
        step_values(found.times, np.cumsum(found.events, axis=0), edges[1:]), axis=0, prepend=0
    )
    window = np.exp(-0.5 * ((times[:, None] - (edges[1:] + edges[:-1]) / 2) / widths[:, None]) ** 2)
    return window @ events / np.maximum(window @ np.diff(exposure), 1e-300)[:, None]


def residual_hazard(data: Observations, at_exit: Array, at_entry: Array) -> tuple[Array, Array]:
    """Cox-Snell residuals, -log S(time), and their Nelson-Aalen curve, ideally a diagonal."""
    failed = np.where(data.is_event, 0, -1)
    found = aalen_johansen.estimate(at_exit, failed, data.weight, at_entry, 1)
    steps = found.events[:, 0] > 0
    hazard = np.cumsum(found.events[steps, 0] / found.at_risk[steps])
    return found.times[steps], hazard + at_entry.min()


def _uncensored_until(data: Observations, times: Array) -> Array:
    """The chance of not being censored before each time, by Kaplan and Meier's estimate."""
    found = product_limit(data)
    # A unit that fails at a censoring time was no longer exposed to that censoring.
    exposed = found.at_risk - found.events.sum(axis=1)
    staying = np.append(found.at_risk[1:], 0)
    uncensored = np.cumprod(np.where(exposed > 0, staying / np.where(exposed > 0, exposed, 1), 1))
    return np.append(1, uncensored)[np.searchsorted(found.times, times)]


def brier_scores(
    data: Observations, times: Array, predicted: Array, censoring: Observations
) -> Array:
    """The censoring-weighted Brier score of predictions [row, time, cause], by time and cause.

    Each row whose state at a time is known counts inversely to its chance of being known (Graf et
    al.; Gerds and Schumacher), with the censoring law estimated from ``censoring``. With delayed
    entry, only the units present from the start would be comparable, so it is not supported.
    """
    ends = data.upper[:, None]
    failed = (ends <= times) & data.is_event[:, None]
    chance = _uncensored_until(censoring, np.minimum(ends, times))
    known = (failed | (ends >= times)) & (chance > 0)  # one censored at a time has outlasted it
    weights = data.weight[:, None] * known / np.where(known, chance, 1)
    happened = failed[:, :, None] & (data.cause[:, None, None] == np.arange(len(data.causes)))
    return np.einsum("rt,rtj->tj", weights, (happened - predicted) ** 2) / data.weight.sum()


def concordance(data: Observations, risk: Array, cause: int, horizon: float) -> float:
    """Wolbers's index of risks by row, with pairs weighted by their chance of being seen."""
    order = np.lexsort((~data.is_event, data.upper))  # at each time, the failures come first
    time, code, weight, risk = (x[order] for x in (data.upper, data.cause, data.weight, risk))
    chance, failed = _uncensored_until(data, time), data.is_event[order]
    cases = (code == cause) & (time <= horizon)
    ends = time[cases]
    tied = np.searchsorted(time[failed], ends, "right") - np.searchsorted(time[failed], ends)
    over = np.searchsorted(time, ends) + tied
    pairs = np.zeros(2)
    if cases.any():
        later = lower_risks(risk[::-1], weight[::-1], len(time) - over, risk[cases])
        competing = lower_risks(
            risk, weight * (failed & (code != cause)) / chance, over, risk[cases]
        )
        pairs = (np.array(later) / chance[cases] + competing) @ (weight / chance)[cases]
    if not pairs[1] > 0:
        raise DataError(
            f"No pair of units can be compared for cause {data.causes[cause]!r} by time "
            f"{horizon:g}. Give a later time, or more rows."
        )
    return float(pairs[0] / pairs[1])
