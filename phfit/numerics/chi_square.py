"""The test of normal scores whose covariance may be singular."""

import math

import numpy as np
from scipy.special import chdtrc

from phfit._types import Array


def chi_square(scores: Array, covariance: Array, least: float) -> tuple[float, int, float]:
    """The statistic, degrees of freedom and p-value, over variances above ``least``."""
    values, vectors = np.linalg.eigh(covariance)
    if not (kept := values > least).any():
        return math.nan, 0, math.nan
    statistic = float(((scores @ vectors[:, kept]) ** 2 / values[kept]).sum())
    return statistic, int(kept.sum()), float(chdtrc(kept.sum(), statistic))
