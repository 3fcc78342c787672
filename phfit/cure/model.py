"""A share of units that never fails."""

from numbers import Real

import numpy as np

from phfit._errors import ModelError
from phfit._types import Array
from phfit.models.base import Model, draw, log_curve, partial_moments, stretched
from phfit.models.likelihood import Curve


class CureModel(Model):
    """The mixture cure model: some units never fail, and the rest follow another model.

    Reliability engineers know it as the limited failure population model. The survival ends at
    ``cure_fraction``, so the mean life and the later quantiles are infinite.

    Parameters
    ----------
    susceptible : Model
        The law of the units that fail in the end.
    cure_fraction : float
        The share of the others, at least 0 and below 1.

    Examples
    --------
    >>> import phfit
    >>> model = phfit.CureModel(phfit.CanonicalCoxian([1.0], [1.0]), 0.6)
    >>> model.survival([0, 1, float("inf")]).round(3)
    array([1.   , 0.747, 0.6  ])
    >>> model.mean(), model.susceptible.mean()
    (inf, 1.0)
    """

    susceptible: Model

    def __init__(self, susceptible: Model, cure_fraction: float) -> None:
        if not isinstance(susceptible, Model) or susceptible.cure_fraction:
            raise ModelError("susceptible must be a model in which every unit fails in the end.")
        if not isinstance(cure_fraction, Real) or not 0 <= cure_fraction < 1:
            raise ModelError(
                f"cure_fraction must be at least 0 and below 1; got {cure_fraction!r}."
            )
        self._freeze(
            susceptible=susceptible,
            cure_fraction=float(cure_fraction),
            causes=susceptible.causes,
            is_discrete=susceptible.is_discrete,
        )

    def __repr__(self) -> str:
        return f"CureModel({self.susceptible!r}, {self.cure_fraction!r})"

    def _log_curve(self, curve: int, times: Array) -> Curve:
        logs, drift = log_curve(self.susceptible, curve, times)
        return Curve(logs + np.log1p(-self.cure_fraction), drift)

    def _partial_moments(self, order: int) -> Array:
        return partial_moments(self.susceptible, order) * (1 - self.cure_fraction)

    def _quantiles(self, levels: Array) -> Array:
        return self.susceptible.quantile(np.minimum(levels / (1 - self.cure_fraction), 1))

    def _draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        times, causes = draw(self.susceptible, n, generator)
        cured = generator.random(n) < self.cure_fraction
        return np.where(cured, np.inf, times), np.where(cured, -1, causes)

    def _stretched(self, factors: Array, probabilities: Array) -> Model:
        failing = float(probabilities.sum())
        model = stretched(self.susceptible, factors, probabilities / failing)
        if failing >= 1 or not self.cure_fraction:
            return model
        return CureModel(model, min(1 - failing, 1 - 1e-16))
