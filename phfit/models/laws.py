"""Sojourn laws that scipy.stats lacks, and operations on those that it has."""

from dataclasses import dataclass
from functools import cache
from numbers import Real
from typing import Any

import numpy as np
from scipy.special import gamma, gammaincc

from phfit._errors import ModelError
from phfit._types import Array
from phfit.numerics.markov import safe_log

Law = Any


@dataclass(frozen=True)
class _OwnLaw:
    """The methods of a frozen scipy.stats law that follow from ``logsf`` and ``ppf``."""

    def logsf(self, t: Array) -> Array:
        raise NotImplementedError

    def ppf(self, q: Array) -> Array:
        raise NotImplementedError

    def moment(self, order: int) -> float:
        raise NotImplementedError

    def sf(self, t: Array) -> Array:
        return np.exp(self.logsf(t))

    def cdf(self, t: Array) -> Array:
        return -np.expm1(self.logsf(t)) + 0.0

    def logcdf(self, t: Array) -> Array:
        return safe_log(self.cdf(t))

    def mean(self) -> float:
        return self.moment(1)

    def var(self) -> float:
        return self.moment(2) - self.moment(1) ** 2

    def rvs(self, size: int = 1, random_state: Any = None) -> Array:
        return self.ppf(np.random.default_rng(random_state).random(size))


@dataclass(frozen=True)
class Fixed(_OwnLaw):
    """A duration without chance."""

    duration: float

    def logsf(self, t: Array) -> Array:
        return np.where(t < self.duration, 0.0, -np.inf)

    def logpdf(self, t: Array) -> Array:
        return np.full(np.shape(t), -np.inf)

    def pmf(self, t: Array) -> Array:
        return (t == self.duration).astype(float)

    def ppf(self, q: Array) -> Array:
        return np.full(np.shape(q), self.duration)

    def moment(self, order: int) -> float:
        return self.duration**order

    def support(self) -> tuple[float, float]:
        return self.duration, self.duration


@dataclass(frozen=True)
class DiscreteWeibull(_OwnLaw):
    """A Weibull time rounded up to a whole number."""

    shape: float
    scale: float

    def logsf(self, t: Array) -> Array:
        with np.errstate(over="ignore"):
            return -((np.maximum(np.floor(t), 0) / self.scale) ** self.shape)

    def pmf(self, t: Array) -> Array:
        t = np.asarray(t)
        before = np.maximum(self.logsf(t - 1), -1e300)
        return (
            np.exp(before) * -np.expm1(np.minimum(self.logsf(t) - before, 0)) * (t == np.floor(t))
        )

    def ppf(self, q: Array) -> Array:
        return np.maximum(1, np.ceil(self.scale * (-np.log1p(-np.asarray(q))) ** (1 / self.shape)))

    def moment(self, order: int) -> float:
        k, power = np.arange(1e5), order / self.shape
        head = ((k + 1) ** order - k**order) @ self.sf(k)
        rest = gammaincc(power, -self.logsf(k[-1] + 1) * (1 - 0.5 / len(k)) ** self.shape)
        return float(head + (self.scale**order * gamma(1 + power) * rest if rest else 0))

    def support(self) -> tuple[float, float]:
        return 1, np.inf


def discrete_weibull(a: float, b: float) -> DiscreteWeibull:
    """The discrete Weibull law of Nakagawa and Osaki: P(X > k) = a ** (k ** b), on 1, 2, ...

    Parameters
    ----------
    a : float
        P(X > 1), strictly between 0 and 1.
    b : float
        The shape; 1 gives the geometric law.

    Returns
    -------
    law
        For `DiscreteSemiMarkov`, with ``pmf``, ``cdf``, ``sf``, ``ppf``, ``mean``, ``var`` and
        ``rvs`` as in scipy.stats.

    Examples
    --------
    >>> import phfit
    >>> round(phfit.discrete_weibull(0.5, 1).mean(), 6)
    2.0
    """
    if not (0 < a < 1 and 0 < b < np.inf):
        raise ModelError(f"discrete_weibull needs 0 < a < 1 and b > 0; got a={a!r}, b={b!r}.")
    return DiscreteWeibull(b, (-np.log(a)) ** (-1 / b))


@cache
def _scipy_kinds() -> dict[bool, type]:
    from scipy import stats

    return {False: stats.rv_continuous, True: stats.rv_discrete}


def checked_sojourn(law: Any, edge: Any, discrete: bool) -> Law:
    """A user's sojourn as a law that the solver can read."""
    if isinstance(law, Real) and not isinstance(law, bool):
        duration = float(law)
        if not 0 < duration < np.inf or (discrete and duration % 1):
            whole = " whole" if discrete else ""
            raise ModelError(f"The fixed duration of {edge} must be a positive{whole} number.")
        return Fixed(duration)
    if isinstance(law, Fixed) or (discrete and isinstance(law, DiscreteWeibull)):
        return law
    kind = _scipy_kinds()[discrete]
    if isinstance(law, kind) and not law.numargs:  # type: ignore[attr-defined]
        law = law()  # type: ignore[operator]
    if not isinstance(getattr(law, "dist", None), kind):
        example = "geom(0.2)" if discrete else "weibull_min(2, scale=10)"
        raise ModelError(
            f"The sojourn of {edge} must be a number or a frozen "
            f"{'discrete' if discrete else 'continuous'} scipy.stats law, such as {example}."
        )
    start = law.support()[0]
    if not start >= 0 or (discrete and np.any(np.append(getattr(law.dist, "xk", []), start) % 1)):
        raise ModelError(
            f"The sojourn of {edge} has invalid parameters, or takes values that are negative"
            f"{' or not whole' if discrete else ''}."
        )
    return law


def parameters_of(law: Law) -> dict[str, float]:
    """The shapes, ``loc`` and ``scale`` of a frozen scipy.stats law, by name."""
    names = [*(law.dist.shapes or "").replace(",", " ").split(), "loc", "scale"]
    return {"loc": 0.0, "scale": 1.0} | dict(zip(names, law.args, strict=False)) | law.kwds


def scaled(law: Law, factor: float) -> Law:
    """The law of ``factor`` times the sojourn."""
    if factor == 1:
        return law
    if isinstance(law, Fixed):
        return Fixed(law.duration * factor)
    given = parameters_of(law)
    return law.dist(**given | {"loc": given["loc"] * factor, "scale": given["scale"] * factor})


def without_delay(law: Law) -> Law:
    """A continuous law moved so that it starts at 0."""
    given = parameters_of(law)
    return law.dist(**given | {"loc": given["loc"] - law.support()[0]})


def _tail_index(law: Law) -> float:
    """The order from which moments are infinite, for a tail that is a power; otherwise infinity."""
    if isinstance(law, _OwnLaw):
        return np.inf
    far = np.array([1e20, 1e30, 1e40])
    with np.errstate(all="ignore"):
        logs = law.logpmf(far) if hasattr(law.dist, "pmf") else law.logpdf(far * law.median())
        first, second = -np.diff(logs) / np.log(1e10) - 1
        return second if second > 0 and abs(first - second) < 1e-6 else np.inf


def raw_moment(law: Law, order: int) -> float:
    """E[X**order]. For one that is infinite, scipy may give NaN or any number."""
    if order >= _tail_index(law) - 1e-9:
        return np.inf
    if order > 2:
        value = law.moment(order)
    else:
        value = law.mean() if order == 1 else law.var() + law.mean() ** 2
    return np.inf if np.isnan(value) else float(value)
