"""Effects that run off to infinity, as that of a group with no events does, and their one limit.

The likelihood only levels off along such an effect, so its curvature says nothing. The limit is
where the profile likelihood has fallen to the tail's chance, 2.5% for a 95% interval. For a group
with no events the likelihood is the chance of seeing none, so this is the exact Poisson limit.

The baseline is held, and each formula gets a constant term instead. A baseline cannot always
follow its covariates' means to infinity, and would stop the effect for no reason in the data.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.optimize import brentq

from phfit._types import Array
from phfit.data.likelihood_terms import Terms, event_bounds
from phfit.data.observations import Observations
from phfit.effects.family import EffectsFamily
from phfit.models.base import Model
from phfit.models.family import Family
from phfit.models.regression import Regression
from phfit.numerics.quasi_newton import climb, curvature

_INFLATED = 30.0  # times its usual variance: such an effect is looked into
_LEVEL = 0.02  # a smaller fall of the log-likelihood is none
_FAR, _FURTHEST = 10.0, 25.0  # in log ratios over a column's range
_MOST_LIMITS = 40


def _fall_at(level: float) -> float:
    return -float(np.log((1 - level) / 2))


class Runaways(NamedTuple):
    """What the likelihood says of the effects along which it never falls.

    ``limits`` has, by position, the lower and upper limit and the p-value of each; NaN where it has
    no limit either way. ``edges`` are the effects, with constants, at the ends of the confidence
    region: by end, their 95% values and their slope in the log of the fall. ``held`` are rows of
    information that keep the delta method off those directions.
    """

    limits: dict[int, tuple[float, float, float]]
    edges: Array | None
    held: Array


@dataclass(frozen=True)
class _WithConstant(Regression):
    """A regression whose designs have one more column, which is all 1."""

    wider: Regression

    def __post_init__(self) -> None:
        object.__setattr__(self, "baseline", self.wider.baseline)

    def log_density(self, times: Array, designs: Array) -> Array:
        return self.wider.log_density(times, _with_ones(designs))

    def log_survival(self, times: Array, designs: Array) -> Array:
        return self.wider.log_survival(times, _with_ones(designs))

    def log_incidence(self, since: Array, times: Array, designs: Array) -> Array:
        return self.wider.log_incidence(since, times, _with_ones(designs))

    def unit(self, designs: Array) -> Model:
        return self.wider.unit(_with_ones(designs))

    def draw(self, designs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        return self.wider.draw(_with_ones(designs), generator)


def _with_ones(designs: Array) -> Array:
    return np.column_stack([designs, np.ones(len(designs))])


def edges_at(
    family: Family, theta: Array, refinement: float, edges: Array, level: float
) -> list[Regression]:
    """The models at the ends of the confidence region of some level.

    A family whose baseline takes a constant by itself has whole vectors of parameters as ``edges``.
    """
    values = edges[:, 0] + edges[:, 1] * np.log(_fall_at(level) / _fall_at(0.95))
    if not isinstance(family, EffectsFamily):
        return [family.regression(family.coordinates(own), refinement) for own in values]
    wider, baseline = family.with_constants(None), family.split(theta)[0]
    thetas = (np.append(baseline, wider.whitened(own)) for own in values)
    return [_WithConstant(wider.regression(own, refinement)) for own in thetas]


def share_a_value(rows: Array) -> bool:
    """Whether some weighted sum of the columns has one value in all these rows."""
    if len(rows) <= rows.shape[1] or not (ranges := np.ptp(rows, axis=0)).all():
        return bool(rows.shape[1])
    own = (rows - rows.mean(axis=0)) / ranges
    return bool(np.linalg.eigvalsh(own.T @ own)[0] <= 1e-10 * len(own))


def _may_run_off(
    family: EffectsFamily, theta: Array, data: Observations, terms: Terms, factor: Array
) -> bool:
    """Whether an effect is very vague, or some cause's failures share a value of some score."""
    count, slopes = family.n_effects, family.effect_slopes
    usual = np.sum(slopes @ family.metric(theta, terms)[-count:, -count:] * slopes, axis=1)
    if (np.sum((slopes @ factor[-count:]) ** 2, axis=1) > _INFLATED * usual).any():
        return True
    is_timed = event_bounds(data)[0] > 0
    failures = (data.designs[is_timed & (data.cause == j)] for j in range(len(data.causes)))
    places = [family.covariates.positions(role) for role in family.covariates.roles]
    return any(share_a_value(rows[:, own]) for rows in failures for own in places)


class _Profiles:
    """The likelihood of the effects and constants, with some effects set and the rest free."""

    def __init__(
        self, family: EffectsFamily, theta: Array, refinement: float, terms: Terms
    ) -> None:
        self._wider = wider = family.with_constants(family.designs)
        self._baseline, effects = family.split(theta)
        self._likelihood = wider.log_likelihood(terms, refinement)
        self.is_effect = wider.is_effect
        start = np.zeros(wider.n_effects)
        start[self.is_effect] = family.effect_slopes @ effects
        start = wider.whitened(start)
        usual = wider.metric(np.append(self._baseline, start), terms)[-len(start) :, -len(start) :]
        self._top = climb(self._objective, start, usual, 200, 1e-5)
        roots = np.diag(np.sqrt(np.diag(usual)))
        information = np.nan_to_num(curvature(self._objective, self._top.theta, roots, 1e-3))
        values, vectors = np.linalg.eigh(information)
        self._factor = roots @ vectors / np.sqrt(np.abs(values) + 1e-3)
        self._slopes = wider.effect_slopes[self.is_effect]
        self.estimates = self._slopes @ self._top.theta
        self.errors = np.linalg.norm(self._slopes @ self._factor, axis=1)
        self.inflation = self.errors**2 / np.sum((self._slopes @ roots) ** 2, axis=1)

    def _objective(self, effects: Array) -> tuple[float, Array]:
        value, gradient = self._likelihood(np.append(self._baseline, effects))
        return value, gradient[len(self._baseline) :]

    def at(self, which: list[int], values: Array, near: Array | None) -> tuple[float, Array]:
        """The fall from the top where some effects have these values, and all the effects there."""
        theta = self._top.theta if near is None else self._wider.whitened(near)
        loadings = self._slopes[which] @ self._factor
        inverse = np.linalg.pinv(loadings)
        start = theta + self._factor @ inverse @ (values - self._slopes[which] @ theta)
        free = self._factor - self._factor @ inverse @ loadings
        found = climb(
            lambda x: self._along(start, free, x), 0 * start, np.eye(len(start)), 60, 2e-3
        )
        fall = np.nan_to_num(self._top.value - found.value, nan=1e6).clip(0, 1e6)
        return float(fall), self._wider.effect_slopes @ (start + free @ found.theta)

    def _along(self, start: Array, directions: Array, x: Array) -> tuple[float, Array]:
        value, gradient = self._objective(start + directions @ x)
        return value, gradient @ directions


class _End(NamedTuple):
    """A limit's place, the pair of edges there and far out, and the effects' step outwards."""

    place: float
    edges: Array
    outwards: Array


class _Ray:
    """Some effects, scaled together. A place is how far out they are, in log ratios."""

    def __init__(self, profiles: _Profiles, which: list[int], steps: Array) -> None:
        self._profiles, self._which = profiles, which
        estimates = profiles.estimates[which] + 1e-9 * steps[which]
        self._top = float(np.abs(estimates / steps[which]).max())
        self.direction = estimates / self._top
        self._known: dict[float, tuple[float, Array]] = {}
        reach = 3 * float((profiles.errors / steps)[which].max())
        self.is_open = self.at(self._top + min(reach, _FAR))[0] < _LEVEL

    def at(self, place: float) -> tuple[float, Array]:
        """The fall of the log-likelihood, and the effects."""
        if place not in self._known:
            sound = [x for x, (fall, _) in self._known.items() if fall < 1e3]
            nearest = min([self._top, *sound], key=lambda other: abs(other - place))
            near = self._known[nearest][1] if nearest in sound else None
            self._known[place] = self._profiles.at(self._which, place * self.direction, near)
        return self._known[place]

    def end(self) -> _End | None:
        """Where the data stop these effects, if they do so on one side only."""
        if not self.is_open or (place := self._crossing(_fall_at(0.95), 0.0)) is None:
            return None
        edge, inner, outer = (self.at(x)[1] for x in (place, self._top, self._top + _FAR))
        nearer = self._crossing(_fall_at(0.95) / math.e, place)
        slope = 0 * edge if nearer is None else edge - self.at(nearer)[1]
        return _End(place, np.array([(edge, slope), (outer, 0 * outer)]), (outer - inner) / _FAR)

    def _crossing(self, fall: float, start: float) -> float | None:
        """The place at which the log-likelihood has fallen so far, if it ever does."""

        def excess(place: float) -> float:
            return float(np.log((self.at(place)[0] + 1e-3) / (fall + 1e-3)))

        # The log of the fall is about a line of slope -1.
        here, step = start, np.sign(excess(start)) * (min(abs(excess(start)), 3) + 0.3)
        while excess(there := float(np.clip(here + step, -_FURTHEST, self._top))) * step > 0:
            if there in (-_FURTHEST, self._top):
                return None
            here, step = there, 2 * step
        return float(brentq(excess, here, there, xtol=0.02))


def runaways(
    family: EffectsFamily,
    theta: Array,
    refinement: float,
    data: Observations,
    terms: Terms,
    factor: Array,
) -> Runaways | None:
    """Those of a fit whose theta has the covariance ``factor @ factor.T``, if it has any."""
    if not _may_run_off(family, theta, data, terms, factor):
        return None
    profiles, steps = _Profiles(family, theta, refinement, terms), family.effect_steps(terms)
    vague = np.flatnonzero(profiles.inflation > _INFLATED).tolist()
    limits, found = dict.fromkeys(vague, (np.nan, np.nan, np.nan)), list[_End]()
    for k in vague if len(vague) <= _MOST_LIMITS else ():
        if not (ray := _Ray(profiles, [k], steps)).is_open:
            del limits[k]
        elif (end := ray.end()) is not None:
            found.append(end)
            lower, upper = sorted(ray.direction[0] * np.array([end.place, np.inf]))
            limits[k] = lower, upper, min(2 * np.exp(-ray.at(0.0)[0]), 1)
    # Where effects make up for each other, their own limits say little of the curves'.
    columns = family.effect_columns
    groups = {tuple(k for k in limits if columns[k] == columns[j]) for j in limits}
    unbounded = tuple(k for k, own in limits.items() if np.isnan(own[0]))
    for group in sorted({unbounded, *groups} if len(vague) <= _MOST_LIMITS else {unbounded}):
        if len(group) > 1 and (end := _Ray(profiles, list(group), steps).end()) is not None:
            found.append(end)
    held = np.zeros((len(found), len(theta)))
    for row, end in zip(held, found, strict=True):
        outwards = family.whitened(end.outwards[profiles.is_effect])
        row[-len(outwards) :] = 2 * outwards / (outwards @ outwards)
    edges = np.concatenate([end.edges for end in found]) if found else None
    return Runaways(limits, edges, held) if limits else None
