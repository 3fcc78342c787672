"""Effects that have no finite estimate, and the one-sided limits that the data still give.

Sandwich errors shrink as an estimate runs off to infinity, so they must not be used there.
"""

import math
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

    def highest(self, centred: Array, level: float) -> Array:
        """The upper limit of such units' log risks."""
        if not len(self.limits):
            return np.full(len(centred), np.inf)
        scale = unseen_events(level) / unseen_events(0.95)
        return (centred @ self.limits.T).max(axis=1) + math.log(scale)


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


def _profile_limit(found: PseudoLikelihood, effect: Array, fall: float) -> Array | None:
    """The coefficients at which ``effect @ coefficients`` is at the end of its profile's interval.

    The effect moves back from where it ran. None means that this costs no likelihood.
    """
    from scipy.optimize import brentq

    others = np.linalg.svd(effect[None])[2][1:].T

    def profile(share: float) -> PseudoLikelihood:
        start = PseudoLikelihood(found.sets, found.x, share * found.coefficients)
        return start if start.value == -np.inf else maximised(start, others)[0]

    def surplus(share: float) -> float:
        return -math.log(np.clip((found.value - profile(share).value) / fall, 1e-6, 1e6))

    low = next((share for share in (0.0, -0.25, -0.5, -1.0) if surplus(share) < 0), None)
    return None if low is None else profile(brentq(surplus, low, 1.0, xtol=1e-8)).coefficients


def one_sided_limits(
    found: PseudoLikelihood, flat: Array, unwhiten: Array, fall: float
) -> dict[int, Array | None]:
    """For each coefficient that moves along ``flat``, all coefficients at its limit, if it has one.

    ``unwhiten`` takes the likelihood's coefficients to the formula's, and the limit is where the
    profile likelihood has dropped by ``fall``.
    """
    rows = unwhiten / np.linalg.norm(unwhiten, axis=1, keepdims=True)
    shares = np.linalg.norm(rows @ (flat / np.linalg.norm(flat, axis=0)), axis=1)
    moving = np.flatnonzero(shares > _NEGLIGIBLE).tolist()
    if (
        len(moving) > _MOST_PROFILES
        or np.abs(found.x[found.sets.failed] @ flat).max() > _NEGLIGIBLE
    ):
        return dict.fromkeys(moving)
    limits = {j: _profile_limit(found, rows[j], fall) for j in moving}
    return {j: None if at is None else unwhiten @ at for j, at in limits.items()}
