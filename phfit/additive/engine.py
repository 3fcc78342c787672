"""Newton's method for the coefficients, between whose steps the data choose each penalty.

A block's prior variance is updated to the mean square of its coefficients for each one that the
data determine. That is a fixed point of the marginal likelihood (Wood and Fasiolo, 2017).
Blocks that are pooled get theirs from ``pooling``.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import cho_solve, lapack

from phfit._errors import ModelError
from phfit._types import Array
from phfit.additive.layout import Layout
from phfit.additive.likelihood import AdditiveLikelihood
from phfit.additive.pooling import POOLS, Pooling

_MOST_STEPS, _UPDATES = 200, 6
_SETTLED = 0.02  # a change in every log variance below which the next step comes first
_LEAST, _MOST = 1e-8, 100.0  # of a variance
# A smooth term keeps at least this many degrees of freedom, or its band would be that of a line.
_LEAST_FREEDOM = 1.0
_UNPOOLED = 0.3  # the deviation from which any other starts


class Estimate(NamedTuple):
    """By cause: the vector, the blocks' variances, the data's information, and the posterior's."""

    vectors: list[Array]
    variances: list[Array]
    informations: list[Array]
    precisions: list[Array]  # of the prior, by coefficient
    variance_errors: list[Array]  # of the logarithms of pooled blocks' variances; else 0
    converged: bool
    freedom: float  # the degrees of freedom of the blocks whose variances were chosen


def first_variances(layout: Layout) -> Array:
    """The blocks' variances before the data are seen."""
    blocks = [each.block for each in layout.blocks]
    typical = [POOLS[x.name].scale if x.pooled else x.deviation or _UNPOOLED for x in blocks]
    return np.square(typical)


def cholesky(matrix: Array, diagonal: Array | float = 0.0) -> Array:
    """The lower factor of a matrix plus a diagonal, which rounding may have made singular."""
    for ridge in (0, 1e-10, 1e-6):
        total = matrix.copy()
        np.fill_diagonal(total, (np.diag(matrix) + diagonal) * (1 + ridge))
        factor, failed = lapack.dpotrf(total.T, lower=True, overwrite_a=True)
        if not failed:
            return factor
    raise ModelError("The fit broke down. Look for covariates and offsets with wild values.")


class _Prior:
    """One cause's prior, which draws the baseline's change towards minus its ``pull``."""

    def __init__(self, layout: Layout, pull: Array, variances: Array) -> None:
        blocks = [each.block for each in layout.blocks]
        self.freedom = 0.0
        self.variances, self._block = variances, layout.places[2]
        self.mean = np.append(np.zeros(layout.size), -pull)
        self.errors = np.zeros(len(variances))
        self._is_free = np.array([block.deviation is None for block in blocks], dtype=bool)
        self._least = np.array([(x.name != "groups") * _LEAST_FREEDOM for x in blocks])
        self._pooling = Pooling(self._block, [x.name if x.pooled else None for x in blocks])

    @property
    def precision(self) -> Array:
        ones = np.ones(len(self.mean) - len(self._block))
        return np.append(1 / self.variances[self._block], ones)

    def penalty(self, vector: Array) -> float:
        return float(self.precision @ (vector - self.mean) ** 2) / 2

    def _update(self, vector: Array, posterior_variances: Array) -> None:
        size, count = len(self._block), len(self.variances)
        determined = np.clip(1 - self.precision * posterior_variances, 0, 1)[:size]
        squares, freedom = (
            np.bincount(self._block, x, count) for x in (vector[:size] ** 2, determined)
        )
        found = (squares + self._least * self.variances) / np.maximum(freedom, 1e-12)
        if len(own := self._pooling.blocks):
            information = np.maximum(1 / posterior_variances - self.precision, 0)
            score = vector / posterior_variances
            chosen, self.errors[own] = self._pooling.variances(score, information)
            # Half a step, or alike columns would take turns at being large.
            found[own] = np.sqrt(chosen * self.variances[own])
        found = np.clip(found, _LEAST, _MOST)
        self.freedom = float(freedom @ self._is_free)
        self.variances = np.where(self._is_free, found, self.variances)

    def step(self, vector: Array, gradient: Array, information: Array, updates: int) -> Array:
        """The mode of the likelihood's quadratic approximation, after updates of the variances."""
        remaining = updates if self._is_free.any() else 0
        while True:
            factor = cholesky(information, precision := self.precision)
            slope = gradient - precision * (vector - self.mean)
            mode = vector + cho_solve((factor, True), slope, check_finite=False)
            if not remaining:
                return mode
            earlier, root = self.variances, lapack.dtrtri(factor, lower=True, overwrite_c=True)[0]
            self._update(mode, np.einsum("ij,ij->j", root, root))
            is_settled = np.abs(np.log(self.variances / earlier)).max() < _SETTLED
            remaining = 0 if is_settled else remaining - 1


def estimated(
    likelihood: AdditiveLikelihood,
    pulls: list[Array],
    start: list[Array],
    variances: list[Array],
    tol: float,
    choose: bool = True,
) -> Estimate:
    """The posterior mode. ``variances`` are where the choice starts or, without one, stays.

    It has converged when a step moves the vectors by about the root of ``tol`` in standard errors.
    """
    layout = likelihood.layout
    priors = [_Prior(layout, *pair) for pair in zip(pulls, variances, strict=True)]
    vectors, (value, gradients, informations) = start, likelihood(start)
    length = np.inf

    def posterior(value: float, vectors: list[Array]) -> float:
        return value - sum(prior.penalty(own) for prior, own in zip(priors, vectors, strict=True))

    for turn in range(_MOST_STEPS):
        # Far from the mode the approximation is poor, and would mislead the variances.
        updates = _UPDATES if choose and turn else 0
        parts = zip(priors, vectors, gradients, informations, strict=True)
        steps = [prior.step(own, g, h, updates) - own for prior, own, g, h in parts]
        length = sum(step @ own @ step for step, own in zip(steps, informations, strict=True))
        if length < tol and (turn or not choose):
            vectors = [own + step for own, step in zip(vectors, steps, strict=True)]
            break
        least = posterior(value, vectors) - 1e-9 * abs(value)
        for share in 0.5 ** np.arange(30):
            trial = [own + share * step for own, step in zip(vectors, steps, strict=True)]
            value, gradients, informations = likelihood(trial)
            if posterior(value, trial) >= least:
                break
        vectors = trial
    chosen, precisions = [x.variances for x in priors], [x.precision for x in priors]
    return Estimate(
        vectors,
        chosen,
        informations,
        precisions,
        [x.errors for x in priors],
        bool(length < tol),
        sum(x.freedom for x in priors),
    )
