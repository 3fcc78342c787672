"""The table of sojourn laws that can be fitted.

Each is written in u = log(t / scale) and a sharpness k, which is the shape of a Weibull of about
the same spread. One pair of bounds and one set of starting values then serves all.
"""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np
from scipy import special

from phfit._types import Array
from phfit.models.laws import DiscreteWeibull, Law, parameters_of
from phfit.numerics.kinds import DENSITY, TAIL


class Logs(NamedTuple):
    """With g the density of u and F its distribution function: logarithms and slopes."""

    g: Array
    sf: Array
    cdf: Array
    g_by_u: Array  # d log g / du
    g_by_k: Array  # d log g / d log k
    cdf_by_k: Array  # (dF / d log k) / g


def _weibull(u: Array, k: Array) -> Logs:
    z = np.minimum(k * u, 200)
    hazard = np.exp(z)
    cdf = np.where(z < -30, z, np.log(-np.expm1(-hazard)))
    return Logs(np.log(k) + z - hazard, -hazard, cdf, k * (1 - hazard), 1 + z * (1 - hazard), u)


def _lognormal(u: Array, k: Array) -> Logs:
    z = k * u
    g = np.log(k / np.sqrt(2 * np.pi)) - z * z / 2
    return Logs(g, special.log_ndtr(-z), special.log_ndtr(z), -k * z, 1 - z * z, u)


def _gamma(u: Array, k: Array) -> Logs:
    x, shape = np.exp(np.minimum(u, 200)), np.broadcast_to(k * k, u.shape)
    early = x < shape + 1

    def log_density(a: Array) -> Array:
        return a * u - x - special.gammaln(a)

    def log_nearer_tail(a: Array) -> Array:
        tail = np.empty(u.shape)
        tail[early] = special.gammainc(a[early], x[early])
        tail[~early] = special.gammaincc(a[~early], x[~early])
        far_out = log_density(a) - np.log(np.where(early, a - x * a / (a + 1), x - a + 1))
        return np.where(tail > 1e-300, np.log(tail), far_out)

    g, near = log_density(shape), log_nearer_tail(shape)
    other = np.log(-np.expm1(near))
    # The incomplete gamma function's slope in its shape has no closed form.
    slope = (log_nearer_tail(shape * (1 + 1e-5)) - log_nearer_tail(shape * (1 - 1e-5))) / 1e-5
    cdf_by_k = np.where(early, slope, -slope) * np.exp(np.minimum(near - g, 200))
    sf, cdf = np.where(early, other, near), np.where(early, near, other)
    return Logs(g, sf, cdf, shape - x, 2 * shape * (u - special.digamma(shape)), cdf_by_k)


class Sojourn(NamedTuple):
    """A kind of law. Its usual shape parameter is k ** power; a power of 0 means it has none."""

    logs: Callable[[Array, Array], Logs]
    power: float
    scipy_name: str | None
    is_exponential_at_one: bool

    @property
    def is_weibull(self) -> bool:
        """Whether it is a Weibull law, as an exponential one is."""
        return self.logs is _weibull

    def curve(self, curve: int, u: Array, k: Array) -> tuple[Array, Array, Array]:
        """The logarithm of g, of 1 - F or of F, and its slopes in u and in log k."""
        found = self.logs(u, k)
        if curve == DENSITY:
            return found.g, found.g_by_u, found.g_by_k
        logs, sign = (found.sf, -1) if curve == TAIL else (found.cdf, 1)
        by_u = sign * np.exp(np.minimum(found.g - logs, 200))
        return logs, by_u, by_u * found.cdf_by_k

    def table(self, u: Array, k: Array) -> Array:
        """1 - F, F, dF/du and dF/dlog k, along a new axis before the last."""
        found = self.logs(u, k)
        logs = np.stack([found.sf, found.cdf, found.g, found.g], axis=-2)
        table = np.exp(np.where(logs > -230, logs, -np.inf))  # subnormal products are slow
        table[..., 3, :] *= found.cdf_by_k
        return table

    def law(self, shape: float, scale: float) -> Law:
        """The frozen law."""
        from scipy import stats

        if self.scipy_name is None:
            return DiscreteWeibull(shape, scale)
        shapes = [shape] if self.power else []
        return vars(stats)[self.scipy_name](*shapes, scale=scale)

    def log_scale_for(self, typical: float, k: float) -> float:
        """The log scale at which the law's bulk lies near a typical time."""
        return float(np.log(typical) - (2 * np.log(k) if self.logs is _gamma else 0))


SOJOURNS = {
    "weibull": Sojourn(_weibull, 1, "weibull_min", True),
    "lognormal": Sojourn(_lognormal, -1, "lognorm", False),
    "gamma": Sojourn(_gamma, 2, "gamma", True),
    "exponential": Sojourn(_weibull, 0, "expon", True),
    "discrete_weibull": Sojourn(_weibull, 1, None, False),
}


def law_names(kinds: Iterable[str]) -> str:
    """The different kinds among some laws, as a title names them."""
    names = (kind.replace("_", " ").replace("weibull", "Weibull") for kind in dict.fromkeys(kinds))
    return " and ".join(names)


def name_shape_and_scale(law: Law) -> tuple[str, float, float]:
    """The row of ``SOJOURNS`` and the arguments from which its ``law`` came."""
    if isinstance(law, DiscreteWeibull):
        return "discrete_weibull", law.shape, law.scale
    name = next(name for name, kind in SOJOURNS.items() if kind.scipy_name == law.dist.name)
    given = parameters_of(law)
    return name, given.get(law.dist.shapes, 1.0), given["scale"]
