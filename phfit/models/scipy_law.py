"""A model's time to failure, from any cause, as a frozen scipy.stats law."""

from typing import Protocol, Self

import numpy as np
import pandas as pd
from scipy import stats
from scipy.stats.distributions import rv_frozen

from phfit._errors import ModelError
from phfit._types import Array

_SMALL_TAIL = 1e-6  # below it, 1 - q has lost digits of q


class Lifetime(Protocol):
    """The public methods of a model that the conversion reads."""

    cure_fraction: float
    is_discrete: bool

    def survival(self, t: Array, /) -> Array: ...
    def cumulative_incidence(self, t: Array, /) -> Array: ...
    def subdensity(self, t: Array, /) -> Array: ...
    def quantile(self, q: Array, /) -> Array: ...
    def moment(self, order: int, /) -> float: ...
    def var(self) -> float: ...
    def sample(self, n: int, random_state: int, /) -> pd.DataFrame: ...


def _upper_quantiles(model: Lifetime, tails: Array) -> Array:
    """The first times at which the survival is at most ``tails``, by bisection if they are tiny."""
    times = model.quantile(1 - np.maximum(tails, _SMALL_TAIL))
    if (far := tails < _SMALL_TAIL).any():
        low, high = times[far] / 2, np.maximum(times[far], float(model.is_discrete))
        while (short := (model.survival(high) > tails[far]) & (high < 1e300)).any():
            high[short] *= 2
        while (high > low * (1 + 1e-12) + 1e-300).any():
            middle = (low + high) / 2
            reached = model.survival(middle) <= tails[far]
            low, high = np.where(reached, low, middle), np.where(reached, middle, high)
        times[far] = np.round(high) if model.is_discrete else high
    return times


class _ModelHooks:
    """The methods that scipy.stats asks of a subclass, for both kinds of law."""

    model: Lifetime

    def _density(self, t: Array) -> Array:
        return self.model.subdensity(np.ravel(t)).sum(axis=1).reshape(np.shape(t))

    def _cdf(self, t: Array) -> Array:
        return self.model.cumulative_incidence(np.ravel(t)).sum(axis=1).reshape(np.shape(t))

    def _sf(self, t: Array) -> Array:
        return self.model.survival(np.ravel(t)).reshape(np.shape(t))

    def _ppf(self, q: Array) -> Array:
        return self.model.quantile(q)

    def _isf(self, q: Array) -> Array:
        return _upper_quantiles(self.model, np.ravel(q)).reshape(np.shape(q))

    def _munp(self, order: int) -> float:
        return self.model.moment(int(order))

    def _stats(self) -> tuple[float, float, None, None]:
        return self.model.moment(1), self.model.var(), None, None

    def _rvs(
        self, size: tuple[int, ...], random_state: np.random.Generator | np.random.RandomState
    ) -> Array:
        seed = int.from_bytes(random_state.bytes(16))
        return self.model.sample(int(np.prod(size)), seed)["time"].to_numpy(copy=True).reshape(size)

    def _updated_ctor_param(self) -> dict[str, Lifetime]:
        """Freezing builds the law again, from these arguments."""
        return {"model": self.model}


class _ContinuousLaw(_ModelHooks, stats.rv_continuous):
    def __init__(self, model: Lifetime) -> None:
        self.model = model
        super().__init__(a=0, name="time_to_failure")

    _pdf = _ModelHooks._density


class _DiscreteLaw(_ModelHooks, stats.rv_discrete):
    def __new__(cls, model: Lifetime | None = None) -> Self:
        return super().__new__(cls)

    def __init__(self, model: Lifetime) -> None:
        self.model = model
        super().__init__(a=0, name="time_to_failure")

    _pmf = _ModelHooks._density


def frozen_law(model: Lifetime) -> rv_frozen:
    """The law of T, with ``rvs``, ``sf``, ``ppf`` and the other methods of scipy.stats.

    A discrete model gives a discrete law. A fixed duration has no density, so ``pdf`` and
    ``expect`` leave it out, though all the other methods count it.
    """
    if model.cure_fraction:
        raise ModelError(
            f"{100 * model.cure_fraction:.3g}% of units never fail, unlike in any scipy law. "
            "Draw with model.sample(n), or for a cure model convert model.susceptible."
        )
    return (_DiscreteLaw(model) if model.is_discrete else _ContinuousLaw(model)).freeze()
