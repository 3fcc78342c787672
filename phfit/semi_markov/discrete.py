"""Semi-Markov chains in discrete time."""

from dataclasses import replace

import numpy as np

from phfit._types import Array
from phfit.data.observations import Observations
from phfit.models.base import Model
from phfit.models.checks import grid_size
from phfit.models.likelihood import Curve
from phfit.numerics.kinds import DENSITY, TAIL
from phfit.numerics.markov import safe_log
from phfit.numerics.series import DIRECT_LIMIT, convolve, renew
from phfit.semi_markov.model import SemiMarkov

_FFT_NOISE = 1e-14


class _OneStepLater(Model):
    """The law of T + 1, which has no mass at 0, as a likelihood's terms assume."""

    _model: Model

    def __init__(self, model: Model) -> None:
        self._freeze(causes=model.causes, _model=model)

    def _log_curve(self, curve: int, times: Array) -> Curve:
        logs, drift = self._model._log_curve(curve, np.maximum(times - 1, 0))
        logs[times < 1] = safe_log(self._model.cause_probabilities() * (curve == TAIL))
        return Curve(logs, drift)


class DiscreteSemiMarkov(SemiMarkov):
    """A semi-Markov chain, whose sojourns are whole numbers.

    It has all the methods of `SemiMarkov`. ``subdensity`` is the mass function P(T = k, C = j),
    and ``hazard`` is P(T = k, C = j | T >= k).

    Parameters
    ----------
    initial : dict
        ``{state: probability}``.
    transitions : dict
        ``{(source, target): (probability, law)}``. A law is a frozen discrete ``scipy.stats``
        distribution, a `discrete_weibull`, or a whole number.
    causes : sequence, optional
        The order of the causes; sorted by default.

    Examples
    --------
    >>> import phfit
    >>> from scipy.stats import geom
    >>> model = phfit.DiscreteSemiMarkov({"up": 1}, {("up", "down"): (1, geom(0.25))})
    >>> model.hazard([1, 2]).ravel()
    array([0.25, 0.25])
    """

    is_discrete = True

    def _solve(self, curve: int, weights: Array, times: Array) -> Curve:
        graph, inner = self._graph, self._graph.inner
        steps = np.arange(grid_size(times.max(initial=0)))

        def kernel(method: str) -> Array:
            values = np.array([getattr(law, method)(steps) for law in graph.laws])
            return values * graph.probability[:, None]

        start = np.outer(self._start, steps == 0)
        edges = (kernel("pmf")[None, inner], graph.source[inner], graph.target[inner])
        entries = renew(start[None], *edges)[0]
        table = convolve(entries[graph.source], kernel(("pmf", "sf", "cdf")[curve])).T @ weights
        values = np.maximum(table[times.astype(int)], 0)
        if curve == DENSITY:
            values[times % 1 > 0] = 0
        drift = _FFT_NOISE / np.maximum(values, 1e-300) if len(steps) > DIRECT_LIMIT else None
        return Curve(safe_log(values), drift)

    def _log_likelihood_of(self, data: Observations) -> float:
        if not self.subdensity(0).any():
            return super()._log_likelihood_of(data)
        later = replace(
            data,
            time=data.time + 1,
            lower=None if data.lower is None else data.lower + 1,
            entry=None if data.entry is None else data.entry + (data.entry > 0),
        )
        return _OneStepLater(self)._log_likelihood_of(later)

    def _quantiles(self, levels: Array) -> Array:
        return np.round(super()._quantiles(levels))
