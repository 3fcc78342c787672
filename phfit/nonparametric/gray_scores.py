"""Gray's (1988) scores for the equality of one cause's incidence in several groups.

Group k has Y_k at risk, survival S_k and incidence F_k, and h_k = Y_k / S_k- estimates how many
of it would be uncensored. Its score is its failures less its share of all failures, shared in
proportion to h_k (1 - F_k-). The common incidence F rises by all failures over the sum of the h.

To first order, score i moves with group k's failures of the cause by

    D_ik + (1 - (1 - F) / S_k) C_ik,   and with its other failures by   -(1 - F) / S_k C_ik,

where D_ik = h_i ([i = k] - h_k / sum h), and C_ik sums D_ik dF / (1 - F-) over later times.
"""

import numpy as np

from phfit._types import Array


def _ratio(above: Array, below: Array) -> Array:
    return above / np.where(below > 0, below, np.inf)


def _tie_factor(failures: Array, among: Array) -> Array:
    """The hypergeometric correction of a count's variance."""
    return np.where(failures > 1, 1 - _ratio(failures - 1, among - 1), 1)


def gray_scores(at_risk: Array, own: Array, others: Array, rho: float) -> tuple[Array, Array]:
    """The scores and their covariance, from counts by time and group. Weights are (1 - F-)**rho."""
    survival = np.cumprod(1 - _ratio(own + others, at_risk), axis=0)
    before = np.vstack([np.ones(at_risk.shape[1]), survival[:-1]])
    rises, uncensored = before * _ratio(own, at_risk), _ratio(at_risk, before)
    exposed = uncensored * (1 - (np.cumsum(rises, axis=0) - rises))
    failures, total = own.sum(axis=1, keepdims=True), uncensored.sum(axis=1, keepdims=True)
    rise = _ratio(failures, total)
    free = 1 - np.cumsum(rise, axis=0)
    weight = np.where(free + rise > 0, free + rise, 1) ** rho
    expected = failures * _ratio(exposed, exposed.sum(axis=1, keepdims=True))
    scores = (weight * (own - expected)).sum(axis=0)

    of_own = _ratio(rise, uncensored) * _tie_factor(failures, total * before)
    of_others = _ratio(others, uncensored**2) * _tie_factor(others, at_risk)
    odds, hazard = _ratio(free, survival), rise / np.where(free + rise != 0, free + rise, np.inf)
    covariance = np.zeros((len(scores), len(scores)))
    for k, is_k in enumerate(np.eye(len(scores))):
        direct = weight * uncensored * (is_k - _ratio(uncensored[:, [k]], total))
        passed = np.cumsum(direct * hazard, axis=0)
        later = passed[-1] - passed
        by_own, by_others = direct + (1 - odds[:, [k]]) * later, odds[:, [k]] * later
        covariance += by_own.T @ (by_own * of_own[:, [k]])
        covariance += by_others.T @ (by_others * of_others[:, [k]])
    return scores, covariance
