"""A likelihood, and a quick model, from a family's curves."""

from collections.abc import Callable
from typing import Protocol

import numpy as np

from phfit._types import Array, Label
from phfit.data.likelihood_terms import Terms
from phfit.models.base import Model, log_curve
from phfit.models.likelihood import Curve, Pull, read_times, term_logs, total_of
from phfit.numerics.kinds import DENSITY, INCIDENCE, INTERVAL, TAIL

Pullback = Callable[[Array], Array]
"""From the gradient in some values, the gradient in the theta that gave them."""

Curves = Callable[[Array], tuple[Array, Pullback]]
"""From theta, the log curves at fixed times as [curve, cause, time], and their pullback."""


class Likelihood(Protocol):
    """The log-likelihood of fixed terms. It may own memory, so threads must not share it."""

    def __call__(self, theta: Array) -> tuple[float, Array]:
        """Its value and gradient."""

    def term_logs(self, theta: Array) -> Array:
        """The logarithm of each term."""


class CurveLikelihood:
    """The ``Likelihood`` of any curves, which are built for times, with or without incidence."""

    def __init__(self, curves: Callable[[Array, bool], Curves], terms: Terms) -> None:
        self._terms = terms
        ends = np.concatenate([read_times(terms, slice(None), end) for end in (False, True)])
        times, index = np.unique(ends, return_inverse=True)
        self._index = index.reshape(2, -1)
        self._curves = curves(times, bool((terms.kind == INTERVAL).any()))

    @np.errstate(all="ignore")
    def _forward(self, theta: Array) -> tuple[Array, Array, Pullback]:
        logs, pull_back = self._curves(theta)
        outer = np.zeros_like(logs)

        def read(curve: int, cause: int, span: slice, at_lower: bool) -> tuple[Array, Pull]:
            index = self._index[int(at_lower), span]

            def pull(gradient: Array) -> None:
                outer[curve, cause] += np.bincount(index, gradient, outer.shape[2])

            return logs[curve, cause, index], pull

        return term_logs(self._terms, read, logs.shape[1] > self._terms.n_causes), outer, pull_back

    def term_logs(self, theta: Array) -> Array:
        return self._forward(theta)[0]

    def __call__(self, theta: Array) -> tuple[float, Array]:
        logs, outer, pull_back = self._forward(theta)
        with np.errstate(all="ignore"):
            return total_of(self._terms, logs), pull_back(outer)


def differenced_curves(model: Callable[[Array], Model], times: Array) -> Curves:
    """Any model's curves, with a pullback by central differences."""

    def logs_at(theta: Array) -> Array:
        built = model(theta)
        logs = [log_curve(built, curve, times).logs.T for curve in (DENSITY, TAIL, INCIDENCE)]
        return np.maximum(logs, -1e100)

    def evaluate(theta: Array) -> tuple[Array, Pullback]:
        def pull(outer: Array) -> Array:
            steps = 1e-5 * np.eye(len(theta))
            changes = [np.vdot(outer, logs_at(theta + d) - logs_at(theta - d)) for d in steps]
            return np.array(changes) / 2e-5

        return logs_at(theta), pull

    return evaluate


class FixedGridModel(Model):
    """A family's model read through its curves: quick, and smooth in theta."""

    _logs: Callable[[Array, bool], Array]
    _probabilities: Callable[[], Array]

    def __init__(
        self,
        causes: tuple[Label, ...],
        logs: Callable[[Array, bool], Array],
        probabilities: Callable[[], Array],
        is_discrete: bool,
    ) -> None:
        self._freeze(
            causes=causes, is_discrete=is_discrete, _logs=logs, _probabilities=probabilities
        )

    def cause_probabilities(self) -> Array:
        return self._probabilities()

    def _log_curve(self, curve: int, times: Array) -> Curve:
        if not len(times):
            return Curve(np.empty((0, len(self.causes))))
        distinct, index = np.unique(np.maximum(times, 1e-100), return_inverse=True)
        with np.errstate(all="ignore"):
            logs = self._logs(distinct, curve == INCIDENCE)[curve].T[index]
        if curve == INCIDENCE:
            logs[times == 0] = -np.inf
        elif curve == DENSITY and self.is_discrete:
            logs[times % 1 > 0] = -np.inf
        return Curve(logs)
