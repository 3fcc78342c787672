"""The likelihood of a family of semi-Markov models, at many points in one pass."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from phfit._types import Array
from phfit.data.likelihood_terms import Terms
from phfit.models.curves import Pullback
from phfit.semi_markov.curves import RenewalCurves


@dataclass(frozen=True)
class ThetaLikelihood:
    """The log-likelihood of fixed terms, less any penalty, as a function of theta.

    ``flat`` and ``penalty`` are the family's, and ``curves`` reads the terms.
    """

    terms: Terms
    curves: RenewalCurves
    flat: Callable[[Array], tuple[Array, Pullback]]
    penalty: Callable[[Array], tuple[float, Array]] | None = None

    def term_logs(self, theta: Array) -> Array:
        return self.curves(self.flat(theta[None])[0])[0][0]

    @np.errstate(all="ignore")
    def fill(self, thetas: Array, wanted: Array, values: Array, gradients: Array) -> None:
        points, weight = thetas[wanted], self.terms.signed_weight
        flat, pull = self.flat(points)
        logs, gradient = self.curves(flat, weight)
        # einsum, unlike BLAS, sums in the same order whatever the number of threads.
        total = np.einsum("t,mt->m", weight, logs) + self.terms.constant
        penalty, slope = self.penalty(points) if self.penalty else (0, 0)
        values[wanted] = np.where(total < np.inf, total - penalty, -np.inf)
        gradients[wanted] = pull(gradient) - slope

    def __call__(self, theta: Array) -> tuple[float, Array]:
        values, gradients = np.empty(1), np.empty((1, len(theta)))
        self.fill(theta[None], np.ones(1, bool), values, gradients)
        return values.item(), gradients[0]
