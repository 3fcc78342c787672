"""Effects that have no finite estimate, and the one-sided limits that the data still give.

Sandwich errors shrink as an estimate runs off to infinity, so they must not be used there.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from phfit._types import Array
from phfit.fine_gray.likelihood import PseudoLikelihood, maximised

_FLAT, _NEGLIGIBLE, _MOST_PROFILES = 1e-9, 1e-4, 25


def unseen_events(level: float) -> float:
    """The upper confidence limit of a Poisson mean, where no event was seen."""
    return -math.log((1 - level) / 2)


class Separation(NamedTuple):
    """Along the rows of ``directions``, the data do not hold the coefficients.

    Each row of ``limits`` has all coefficients, where one of them is at its 95% limit. There are
    rows only if groups without events are all that is wrong.
    """

    directions: Array
    limits: Array

    def affects(self, centred: Array) -> Array:
        """Which units have a risk that moves along those directions."""
        return (np.abs(centred @ self.directions.T) > _NEGLIGIBLE).any(axis=1)

    def highest(self, level: float) -> list[Callable[[Array], Array | float]]:
        """Such units' log risks at each limit, as functions of their centred covariates."""
        shift = math.log(unseen_events(level) / unseen_events(0.95))
        known = [partial(lambda x, at: x @ at + shift, at=limit) for limit in self.limits]
        return [*known] or [lambda _: np.inf]


class Limit(NamedTuple):
    """All coefficients where one is at its limit, and the p-value of that one being 0."""

    coefficients: Array
    p_value: float


def split_directions(found: PseudoLikelihood, converged: bool) -> tuple[Array, Array]:
    """Orthogonal columns along which the likelihood is curved, and those along which it is flat.

    A unit step along a flat one changes the rows' log risks over a range of 1.
    """
    values, vectors = np.linalg.eigh(found.information)
    ranges = np.array([np.ptp(found.x @ vector) for vector in vectors.T])
    # A wild value leaves little information too, but then Newton's steps have died away.
    is_running = np.ptp(found.x @ found.newton_step(vectors)) > 0.1
    is_flat = (values < (_FLAT * ranges**2 if is_running else 1e-14)) | (not converged)
    return vectors[:, ~is_flat], vectors[:, is_flat] / ranges[is_flat]


def _profile_limit(
    found: PseudoLikelihood, effect: Array, unwhiten: Array, n_events: float
) -> Limit | None:
    """The end of the profile's interval for ``effect @ coefficients``.

    The effect moves back from where it ran. None means that this costs no likelihood.
    """
    from scipy.optimize import brentq

    others = np.linalg.svd(effect[None])[2][1:].T

    def profile(share: float) -> PseudoLikelihood:
        start = PseudoLikelihood(found.sets, found.x, share * found.coefficients)
        return start if start.value == -np.inf else maximised(start, others)[0]

    def fall(share: float) -> float:
        return float(np.clip((found.value - profile(share).value) * n_events, 1e-6, 1e6))

    def excess(share: float) -> float:
        return math.log(fall(share) / unseen_events(0.95))

    if (low := next((x for x in (0.0, -0.25, -0.5, -1.0) if excess(x) > 0), None)) is None:
        return None
    at_limit = profile(brentq(excess, low, 1.0, xtol=1e-8))
    return Limit(unwhiten @ at_limit.coefficients, min(2 * math.exp(-fall(0.0)), 1))


def one_sided_limits(
    found: PseudoLikelihood, flat: Array, unwhiten: Array, n_events: float
) -> dict[int, Limit | None]:
    """The limit of each coefficient that moves along ``flat``, if it has one.

    ``unwhiten`` takes the likelihood's coefficients to the formula's.
    """
    rows = unwhiten / np.linalg.norm(unwhiten, axis=1, keepdims=True)
    shares = np.linalg.norm(rows @ (flat / np.linalg.norm(flat, axis=0)), axis=1)
    moving = np.flatnonzero(shares > _NEGLIGIBLE).tolist()
    are_events_apart = np.abs(found.x[found.sets.failed] @ flat).max() > _NEGLIGIBLE
    if are_events_apart or len(moving) > _MOST_PROFILES:
        return dict.fromkeys(moving)
    return {j: _profile_limit(found, rows[j], unwhiten, n_events) for j in moving}
