"""How sure an additive fit is: its covariance, and a test for each term."""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag, lapack
from scipy.special import chdtrc

from phfit._types import Array
from phfit.additive.engine import Estimate, cholesky
from phfit.additive.likelihood import AdditiveLikelihood
from phfit.data.observations import Observations

# Each column of a covariance's factor costs two evaluations of whatever needs an error. The first
# ones are kept, and the rest are summed with random signs, which keeps the variances on average.
_EXACT_COLUMNS, _SUMMED_COLUMNS = 150, 150


def _inverse(matrix: Array, diagonal: Array | float = 0.0) -> Array:
    lower = lapack.dpotri(cholesky(matrix, diagonal), lower=True, overwrite_c=True)[0]
    return lower + np.tril(lower, -1).T


class _Products:
    """The sum of the outer products of the totals of rows, which arrive some at a time."""

    def __init__(self, codes: Array | None, size: int) -> None:
        self._group = None if codes is None else np.unique(codes, return_inverse=True)[1]
        self._totals = np.zeros((0 if self._group is None else self._group.max() + 1, size))
        self._sum = np.zeros((size, size))

    def add(self, rows: Array, values: Array) -> None:
        if self._group is None:
            self._sum += values.T @ values
            return
        own, index = np.unique(self._group[rows], return_inverse=True)
        members = sparse.csr_array((np.ones(len(rows)), (index, range(len(rows)))))
        self._totals[own] += members @ values

    def total(self) -> Array:
        return self._sum + self._totals.T @ self._totals


def _score_products(
    likelihood: AdditiveLikelihood, vectors: list[Array], data: Observations
) -> tuple[Array, Array]:
    """The weighted sum of the units' scores' outer products, and the independent groups'."""
    size, (group, copies) = sum(likelihood.sizes), data.independent_groups()
    of_units = _Products(None if data.is_complete else data.unit, size)
    of_groups = _Products(group if data.robust and len(copies) < len(data) else None, size)
    for rows, scores in likelihood.row_scores(vectors):
        weight = data.weight[rows, None]
        if not data.is_complete:
            of_units.add(rows, scores * np.sqrt(weight))
        if data.robust:
            of_groups.add(rows, scores * weight)
    return of_units.total(), of_groups.total() * len(copies) / max(len(copies) - 1, 1)


def _upper_tail(statistic: float, form: Array) -> float:
    """That of a quadratic form in normals, by a chi-square with its first three moments."""
    first, second, third = np.trace(form), np.sum(form * form.T), np.sum(form @ form * form.T)
    if third <= 0:
        return np.nan
    freedom = second**3 / third**2
    return float(chdtrc(freedom, max(freedom + (statistic - first) * second / third, 0)))


class Posterior:
    """Its vector is all causes' in a row.

    With intervals or unknown causes, the information is the outer product of the units' scores.
    With clusters or survey weights, the covariance is a sandwich.
    """

    def __init__(self, likelihood: AdditiveLikelihood, found: Estimate, data: Observations) -> None:
        self.mode, self.precision = np.concatenate(found.vectors), np.concatenate(found.precisions)
        self.starts = np.cumsum([0, *likelihood.sizes[:-1]])
        self._n_effects, self._of_groups = likelihood.layout.size, None
        self._blocks, self._variance_errors = likelihood.layout.places[2], found.variance_errors
        informations = found.informations
        if data.robust or not data.is_complete:
            of_units, of_groups = _score_products(likelihood, found.vectors, data)
            informations = informations if data.is_complete else [of_units]
            self._of_groups = of_groups if data.robust else None
        ends = np.cumsum([len(own) for own in informations])[:-1]
        pairs = zip(informations, np.split(self.precision, ends), strict=True)
        self._inverse = block_diag(*(_inverse(own, prior) for own, prior in pairs))

    @cached_property
    def covariance(self) -> Array:
        """That of the vector, which counts the prior's share of the error too."""
        found = self._inverse
        if self._of_groups is not None:
            found = found @ (self._of_groups + np.diag(self.precision)) @ found
        if not np.any(self._variance_errors):
            return found
        moves = np.hstack(list(map(self._moves, self.starts, self._variance_errors)))
        return found + moves @ moves.T

    def _moves(self, start: int, errors: Array) -> Array:
        """How the mode moves if each of a cause's prior variances is off by its error."""
        own = slice(start, start + self._n_effects)
        pull = (self.precision * self.mode)[own] * errors[self._blocks]
        firsts = np.flatnonzero(np.diff(self._blocks, prepend=-1))
        return np.add.reduceat(self._inverse[:, own] * pull, firsts, axis=1)

    @property
    def determined(self) -> Array:
        """The share of each coefficient that the data decide: its degrees of freedom."""
        return np.clip(1 - self.precision * np.diag(self._inverse), 0, 1)

    def factor(self) -> Array:
        """A factor of the covariance of a family's theta, which has all the baselines first."""
        effects = self.starts[:, None] + np.arange(self._n_effects)
        baselines = np.setdiff1d(np.arange(len(self.mode)), effects)
        order = np.append(baselines, effects.T)  # the groups, which are many, come last
        factor = np.empty((len(order), len(order)))
        factor[order] = cholesky(self.covariance[np.ix_(order, order)])
        exact = _EXACT_COLUMNS + len(baselines)
        if len(order) > exact + _SUMMED_COLUMNS:
            signs = np.random.default_rng(0).choice([-1, 1], (len(order) - exact, _SUMMED_COLUMNS))
            summed = factor[:, exact:] @ signs / np.sqrt(_SUMMED_COLUMNS)
            factor = np.hstack([factor[:, :exact], summed])
        return factor[np.append(baselines, effects)]

    def test(self, places: Array, blocks: Array) -> tuple[float, float]:
        """The score statistic and p-value that some coefficients, of these blocks, are all 0.

        The score does not depend on how much the coefficients were shrunk, and neither do its
        weights, so that choosing the penalty from the data does not make p too small.
        """
        own, prior = np.ix_(places, places), self.precision[places]
        precision = _inverse(self._inverse[own])
        score, information = precision @ self.mode[places], precision - np.diag(prior)
        spread = information
        if self._of_groups is not None:
            spread = (slopes := precision @ self._inverse[places]) @ self._of_groups @ slopes.T
        # In each block, the two directions that are best known count for at least a half.
        ridge = np.empty(len(places))
        for mine in (blocks == block for block in np.unique(blocks)):
            ridge[mine] = np.linalg.eigvalsh(information[np.ix_(mine, mine)])[-2:][0]
        ridge = np.maximum(ridge, 1e-6 * prior)
        weights = _inverse(information, ridge)
        statistic = float(score @ weights @ score)
        return statistic, _upper_tail(statistic, weights @ spread)

    def variance_limits(self, places: Array, z: float) -> tuple[float, float, float]:
        """The error and the limits of the prior variance that some coefficients share.

        That variance plus a typical sampling variance is about a multiple of a chi-square.
        """
        variance = 1 / self.precision[places[0]]
        influence = np.eye(len(places)) - self._inverse[np.ix_(places, places)] / variance
        freedom, squares = np.trace(influence), np.sum(influence**2)
        total, error = variance * freedom / squares, np.sqrt(2 * squares) / freedom
        lower, upper = total * np.exp([-z * error, z * error]) - (total - variance)
        return float(total * error), max(float(lower), 0.0), float(upper)
