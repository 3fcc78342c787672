"""A model's incidences to about 1%, which is enough for their slopes in its parameters.

``hazards.integrator`` chooses its cells anew for every model, and gets nine digits. An error needs
a model for each parameter, and no such digits. On fixed cells, with the causes' shares read at
their middles, the errors of a mean over units cost a tenth as much: see benchmarks/answers.py.
"""

from dataclasses import dataclass

import numpy as np

from phfit._types import Array
from phfit.models.base import Model
from phfit.models.regression import Regression
from phfit.numerics.markov import safe_log

_CUTS = np.concatenate(  # in follow-ups
    [[0], 2 ** np.arange(-11, -3.2, 0.6), np.arange(2, 17) / 16, 1.06 ** np.arange(1, 17) ** 2]
)


@dataclass(frozen=True)
class Rough(Regression):
    """The survival and the subdensities are still those of ``exact``."""

    exact: Regression
    last_time: float

    def __post_init__(self) -> None:
        object.__setattr__(self, "baseline", self.exact.baseline)

    def log_density(self, times: Array, designs: Array) -> Array:
        return self.exact.log_density(times, designs)

    def log_survival(self, times: Array, designs: Array) -> Array:
        return self.exact.log_survival(times, designs)

    def log_incidence(self, since: Array, times: Array, designs: Array) -> Array:
        cuts = _CUTS * self.last_time
        cuts = cuts[(cuts > since.min()) & (cuts < times.max(initial=0))]
        edges = np.hstack([since, np.maximum(cuts, since)])
        # Each time has a last cell of its own, so that it does not depend on the others.
        cell, count = np.searchsorted(cuts, times), len(cuts)
        edges = np.broadcast_to(edges, (max(len(edges), len(times)), count + 1))
        ends = np.hstack([edges[:, 1:], np.broadcast_to(times, (len(edges), times.shape[1]))])
        first = np.hstack([np.broadcast_to(np.arange(count), (len(cell), count)), cell])
        starts = np.take_along_axis(edges, first, axis=1)
        logs = self.log_survival(np.hstack([edges[:, :1], ends]), designs)
        with np.errstate(invalid="ignore"):
            before = np.take_along_axis(logs, first, axis=1)
            lost = np.exp(before - logs[:, :1]) * -np.expm1(np.minimum(logs[:, 1:] - before, 0))
        rates = self.log_density(np.where(np.isinf(ends), starts, (starts + ends) / 2), designs)
        rates = np.exp(rates - rates.max(axis=2, keepdims=True).clip(-1e300)) + 1e-300
        gains = (np.nan_to_num(lost) / rates.sum(axis=2))[..., None] * rates
        running = np.pad(np.cumsum(gains[:, :count], axis=1), ((0, 0), (1, 0), (0, 0)))
        found = np.take_along_axis(running, cell[..., None], axis=1) + gains[:, count:]
        return safe_log(found) + logs[:, :1, None]

    def unit(self, designs: Array) -> Model:
        return self.exact.unit(designs)

    def draw(self, designs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        return self.exact.draw(designs, generator)
