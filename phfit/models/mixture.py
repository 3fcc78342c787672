"""A weighted combination of models."""

from collections.abc import Sequence

import numpy as np
from numpy.typing import ArrayLike

from phfit._errors import ModelError
from phfit._types import Array
from phfit.models.base import Model, draw, log_curve, partial_moments
from phfit.models.checks import checked_law
from phfit.models.likelihood import Curve, share


class Mixture(Model):
    """A mixture model: each unit follows one of several models, chosen by weight.

    Parameters
    ----------
    models : sequence of Model
        In continuous time, with the same causes in the same order.
    weights : array_like
        Their probabilities.

    Examples
    --------
    >>> import phfit
    >>> weak, strong = phfit.CanonicalCoxian([1.0], [1.0]), phfit.CanonicalCoxian([0.1], [1.0])
    >>> round(phfit.Mixture([weak, strong], [0.2, 0.8]).mean(), 6)
    8.2
    """

    models: tuple[Model, ...]
    weights: Array

    def __init__(self, models: Sequence[Model], weights: ArrayLike) -> None:
        shares = checked_law(weights, "weights")
        if shares.shape != (len(models),) or not all(isinstance(m, Model) for m in models):
            raise ModelError("Give a sequence of models, and one weight for each.")
        if any(model.causes != models[0].causes or model.is_discrete for model in models):
            raise ModelError("The models must be in continuous time, and have the same causes.")
        self._freeze(
            models=tuple(models),
            weights=shares,
            causes=models[0].causes,
            cure_fraction=float(shares @ [model.cure_fraction for model in models]),
        )

    def __repr__(self) -> str:
        return f"<Mixture of {len(self.models)} models, causes {list(self.causes)}>"

    def _parts(self) -> list[tuple[Model, float]]:
        return [pair for pair in zip(self.models, self.weights.tolist(), strict=True) if pair[1]]

    def _log_curve(self, curve: int, times: Array) -> Curve:
        found = [(log_curve(model, curve, times), np.log(w)) for model, w in self._parts()]
        logs = np.logaddexp.reduce([part.logs + log_weight for part, log_weight in found])
        drifts = [
            part.drift * share(part.logs + log_weight, logs)
            for part, log_weight in found
            if part.drift is not None
        ]
        return Curve(logs, np.sum(drifts, axis=0) if drifts else None)

    def _partial_moments(self, order: int) -> Array:
        return np.sum([w * partial_moments(model, order) for model, w in self._parts()], axis=0)

    def _draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        chosen = generator.choice(len(self.models), n, p=self.weights)
        times, causes = np.empty(n), np.empty(n, dtype=int)
        for k in np.unique(chosen):
            rows = chosen == k
            times[rows], causes[rows] = draw(self.models[k], int(rows.sum()), generator)
        return times, causes
