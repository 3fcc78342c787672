"""Limits for a rising curve that hold with few failures, and the times at which they reach a level.

A probability F is read as z = log(-log(1 - F)), which is a line in log time for a Weibull law. At
the pivot, the time at which z is best known, exp(z) is in effect a count of failures over an
exposure. The rise of z from there is in effect a shape parameter. The likelihood of each is close
to normal in its cube root (Wilson and Hilferty), and far from it in z or in log time. So each gets
its limits on that scale, and their arms are combined as standard errors would be (Zou and Donner's
recovery of variance estimates).
"""

from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from phfit._types import Array
from phfit.inference.bands import LONGEST_ARM

_VAGUEST = 1e6


def _cubed(arm: Array) -> Array:
    """The factor by which a positive estimate moves, for a signed arm in proportion to it."""
    return np.maximum(1 + arm / 3, 1e-100) ** 3


class HazardBand(NamedTuple):
    """One curve z at rising log times, with its errors, and those of its rise from the pivot."""

    log_times: Array
    values: Array
    errors: Array
    rise_errors: Array
    pivot: int

    def multiplier(self, level: float) -> float:
        """Student's, with as many degrees of freedom as the pivot's error implies failures."""
        failures = 1 / max(self.errors[self.pivot], 1e-6) ** 2
        return float(stdtrit(2 * max(failures, 2), (1 + level) / 2))

    def _limit(self, multiplier: float) -> Array:
        """The upper limit, or for a negative multiplier the lower one."""
        errors, rise_errors = np.minimum([self.errors, self.rise_errors], _VAGUEST)
        error, rise = errors[self.pivot], self.values - self.values[self.pivot]
        safe_rise = np.where(np.abs(rise) < 1e-12, 1e-12, rise)
        of_pivot = np.abs(np.log(_cubed(multiplier * error)))
        of_rise = np.abs(safe_rise * (_cubed(multiplier * rise_errors / safe_rise) - 1))
        covariance = (errors**2 - error**2 - rise_errors**2) / 2
        correlation = np.clip(covariance / np.maximum(error * rise_errors, 1e-300), -1, 1)
        arm = np.sqrt(
            np.maximum(of_pivot**2 + of_rise**2 + 2 * correlation * of_pivot * of_rise, 0)
        )
        if multiplier < 0:
            return self.values - arm
        # An error above the rise itself marks an estimate on the boundary, which is no shape.
        linear = np.log1p(LONGEST_ARM * multiplier * errors)
        return self.values + np.where(rise_errors > np.abs(rise), np.minimum(arm, linear), arm)

    def limits(self, multiplier: float) -> tuple[Array, Array]:
        """The lower and upper limits of z. An earlier lower and a later upper one bound it too."""
        lower, upper = self._limit(-multiplier), self._limit(multiplier)
        return np.maximum.accumulate(lower), np.minimum.accumulate(upper[::-1])[::-1]


def log_times_reaching(log_times: Array, curve: Array, levels: Array, goes_on: bool) -> Array:
    """Where a rising curve reaches levels. It is a line before its first time.

    It is one after its last too if it ``goes_on``, and otherwise ends flat.
    """
    after = np.clip(np.searchsorted(curve, levels), 1, len(curve) - 1)
    slopes = (np.diff(curve) / np.diff(log_times))[after - 1]
    found = log_times[after - 1] + (levels - curve[after - 1]) / np.maximum(slopes, 1e-100)
    return found if goes_on else np.where(levels > curve[-1], np.inf, found)
