"""The interface that every model of a time and a cause shares.

A model supplies ``_log_curve``, and may replace the other hooks with exact forms. The functions at
the end give the rest of the package those hooks without making them public.
"""

from collections.abc import Sequence
from typing import TYPE_CHECKING, overload

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from phfit._errors import DataWarning, ModelError, warn
from phfit._limits import whole_number
from phfit._text import listed
from phfit._types import Array, Label, Seed
from phfit.data.likelihood_terms import Terms, likelihood_terms, zero_time_note
from phfit.data.observations import Observations
from phfit.data.options import FORMULAS, DataOptions
from phfit.data.tables import read_for_scoring
from phfit.models.checks import Frozen, as_times, at_most_one, checked_array
from phfit.models.likelihood import (
    TERMS_IN_MEMORY,
    Curve,
    Offsets,
    curve_term_logs,
    share,
    total_of,
    with_cured,
)
from phfit.numerics.chains import draw_columns
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.markov import safe_log
from phfit.numerics.quadrature import integral_over_log_time

if TYPE_CHECKING:
    from scipy.stats.distributions import rv_frozen


class Model(Frozen):
    """A joint law of a time T and a cause C.

    Curves take times that are at least 0, in any order, infinity included. Those given by cause
    have the shape ``(len(t), len(causes))``.

    Attributes
    ----------
    causes : tuple
        The causes' labels, in the order of the columns.
    cure_fraction : float
        The share of units that never fail, at which the survival ends. It is 0 for most models.
    is_discrete : bool
        Whether T takes whole numbers only.

    Examples
    --------
    >>> import phfit
    >>> model = phfit.CanonicalCoxian([2.0], [[0.25, 0.75]], ["seal", "bearing"])
    >>> model.cumulative_incidence([1.0]).round(3)
    array([[0.216, 0.648]])
    >>> model.mean()
    0.5
    """

    causes: tuple[Label, ...]
    cure_fraction: float = 0.0
    is_discrete: bool = False
    _tolerance = 1e-6

    def _log_curve(self, curve: int, times: Array) -> Curve:
        """One of the three curves of ``numerics.kinds``, at finite times."""
        raise NotImplementedError

    def _partial_moments(self, order: int) -> Array:
        """E[T**order; C = j] for each cause."""
        if not order:
            return np.exp(self._log_curve(TAIL, np.zeros(1)).logs[0])
        return integral_over_log_time(
            lambda u: self._log_curve(DENSITY, np.exp(u)).logs + (order + 1) * u[:, None]
        )

    def _draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Times, and the indices of their causes; infinity and -1 for those that never fail."""
        times = self.quantile(generator.random(n))
        causes, fails = np.full(n, -1), np.isfinite(times)
        causes[fails] = draw_columns(self._log_curve(DENSITY, times[fails]).logs, generator)
        return times, causes

    def _stretched(self, factors: Array, probabilities: Array) -> "Model":
        """The model with T given cause j multiplied by ``factors[j]``, and new P(C = j)."""
        return _Stretched(self, factors, probabilities)

    def _warn_inexact(self, missed: Array | np.bool_, times: Array, what: str) -> None:
        if missed.any():
            warn(
                f"The solver did not reach its tolerance for the {what} at t = "
                f"{listed(times[missed], 3)}. That happens far out in a tail, at a kink of a "
                "sojourn law, and where a law is very narrow; treat those values as rough."
            )

    def _checked(self, curve: Curve, density: bool, times: Array, what: str) -> Array:
        values = np.exp(curve.logs)
        if curve.drift is not None:
            with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
                allowed = 100 * values + 1e-3 / times[:, None] if density else 1.0
                missed = np.abs(curve.drift) * values > self._tolerance * allowed
            self._warn_inexact(missed.any(axis=1), times, what)
        return values

    def _values(self, curve: int, t: ArrayLike, what: str) -> Array:
        times = as_times(t)
        finite = np.isfinite(times)
        values = np.zeros((len(times), len(self.causes)))
        found = self._log_curve(curve, times[finite])
        values[finite] = self._checked(found, curve == DENSITY, times[finite], what)
        if curve == INCIDENCE and not finite.all():
            values[~finite] = self.cause_probabilities()
        return values

    def cumulative_incidence(self, t: ArrayLike) -> Array:
        """P(T <= t, C = j).

        Parameters
        ----------
        t : array_like
            Times.

        Returns
        -------
        numpy.ndarray
            A row for each time and a column for each cause.
        """
        return at_most_one(self._values(INCIDENCE, t, "incidence"))

    def subdensity(self, t: ArrayLike) -> Array:
        """The derivative of `cumulative_incidence`, in the same shape."""
        return self._values(DENSITY, t, "subdensity")

    def survival(self, t: ArrayLike) -> Array:
        """P(T > t), one value for each time."""
        failing_later = self._values(TAIL, t, "survival").sum(axis=1)
        return np.minimum(failing_later + self.cure_fraction, 1.0)

    def hazard(self, t: ArrayLike) -> Array:
        """The cause-specific hazards: `subdensity` over `survival`."""
        return self._hazard(as_times(t))

    def _at_risk(self, times: Array) -> Curve:
        """P(T >= t, C = j)."""
        if not self.is_discrete:
            return self._log_curve(TAIL, times)
        logs, drift = self._log_curve(TAIL, np.maximum(np.ceil(times) - 1, 0))
        logs[times == 0] = safe_log(self.cause_probabilities())
        return Curve(logs, drift)

    def _hazard(self, times: Array) -> Array:
        if np.isinf(times).any():
            ended, last = np.isinf(times), float(self.quantile(1 - 1e-7))
            if np.isinf(last):  # only the cured are left
                return self._hazard(np.where(ended, 1.0, times)) * ~ended[:, None]
            warn(f"This model's hazard may have no limit; for t = inf it is given at t = {last:g}.")
            times = np.where(ended, last, times)
        density, tail = self._log_curve(DENSITY, times), self._at_risk(times)
        survival = with_cured(tail.logs, self.cure_fraction)[:, None]
        error = 1e-16 * np.abs(survival[:, 0])
        for logs, drift in (density, tail):
            if drift is not None:
                shares = share(logs, logsumexp(logs, axis=1, keepdims=True))
                error += np.nan_to_num(shares * np.abs(drift)).sum(axis=1)
        self._warn_inexact(error > 100 * self._tolerance, times, "hazard")
        return share(density.logs, survival)

    def cause_probabilities(self) -> Array:
        """P(C = j) for each cause. They sum to 1, less any ``cure_fraction``."""
        probabilities = self._partial_moments(0)
        return probabilities / probabilities.sum() * (1 - self.cure_fraction)

    def _cause_index(self, cause: Label) -> int:
        if cause not in self.causes:
            raise ModelError(f"There is no cause {cause!r}; the causes are {listed(self.causes)}.")
        return self.causes.index(cause)

    def moment(self, order: int, cause: Label = None) -> float:
        """E[T**order], overall or given the cause.

        Parameters
        ----------
        order : int
            The power, at least 0.
        cause : label, optional
            The cause to condition on.

        Returns
        -------
        float
            Overall, it is infinite if some units never fail.
        """
        moments = self._partial_moments(whole_number(order, "order", least=0))
        if cause is None:
            if self.cure_fraction:
                return np.inf if order else 1.0
            return float(moments.sum())
        index = self._cause_index(cause)
        if not (probability := self.cause_probabilities()[index]):
            raise ModelError(f"Cause {cause!r} has probability 0, so T given it has no law.")
        return float(moments[index] / probability)

    def mean(self, cause: Label = None) -> float:
        """The mean of T, overall or given the cause with this label."""
        return self.moment(1, cause)

    def var(self, cause: Label = None) -> float:
        """The variance of T, overall or given the cause with this label."""
        second = self.moment(2, cause)
        return second if np.isinf(second) else max(second - self.mean(cause) ** 2, 0.0)

    def given_cause(self, cause: Label) -> "Model":
        """The law of T given the cause with this label, as a model in which that cause is sure."""
        self.moment(0, cause)
        sure = np.eye(len(self.causes))[self._cause_index(cause)]
        return self._stretched(np.ones(len(sure)), sure)

    def _has_reached(self, times: Array, levels: Array) -> Array:
        """Whether P(T <= t) >= level, judged in the nearer tail."""
        reached, early = np.empty(len(times), dtype=bool), levels <= 0.5
        done = np.exp(self._log_curve(INCIDENCE, times[early]).logs).sum(axis=1)
        left = np.exp(self._log_curve(TAIL, times[~early]).logs).sum(axis=1)
        reached[early] = done >= levels[early] * (1 - 1e-14)
        reached[~early] = left <= (1 - self.cure_fraction - levels[~early]) * (1 + 1e-14)
        return reached

    def _quantiles(self, levels: Array) -> Array:
        mean = float(self._partial_moments(1).sum()) / (1 - self.cure_fraction)
        low = np.full(len(levels), mean if 0 < mean < np.inf else 1.0)
        high = low.copy()
        while (short := ~self._has_reached(high, levels) & (high < 1e300)).any():
            high[short] *= 4
        while (far := self._has_reached(low, levels) & (low > 0)).any():
            low[far] = np.where(low[far] < 1e-280, 0, low[far] ** 2 / high[far] / 16)
        high[self._has_reached(low, levels)] = 0.0
        # Several cuts at once, since a curve costs about the same at one time as at many.
        cuts = np.linspace(0, 1, 2 + max(1, 64 // len(levels)))[1:-1]
        while len(rows := np.flatnonzero((high > low * (1 + 1e-13)) & (low > 0))):
            trial = low[rows, None] * (high[rows] / low[rows])[:, None] ** cuts
            reached = self._has_reached(trial.ravel(), np.repeat(levels[rows], len(cuts)))
            reached = reached.reshape(trial.shape)
            high[rows] = np.minimum(high[rows], np.where(reached, trial, np.inf).min(axis=1))
            below = ~reached & (trial < high[rows, None])
            low[rows] = np.maximum(low[rows], np.where(below, trial, 0).max(axis=1))
        return high

    @overload
    def quantile(self, q: float) -> float: ...

    @overload
    def quantile(self, q: Sequence[float] | Array) -> Array: ...

    def quantile(self, q: ArrayLike) -> float | Array:
        """The first time by which a share ``q`` of the units has failed, from any cause.

        Parameters
        ----------
        q : float or array_like
            Probabilities from 0 to 1.

        Returns
        -------
        float or numpy.ndarray
            In the shape of ``q``; 0 for q = 0, and infinity for a share that is never reached.
        """
        levels = checked_array(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise ModelError("q must lie between 0 and 1.")
        ever = 1 - self.cure_fraction
        result = np.where(levels >= ever, np.inf, 0.0)
        if (inner := (levels > 0) & (levels < ever)).any():
            result[inner] = self._quantiles(levels[inner])
        return result if result.ndim else float(result)

    def sample(self, n: int, random_state: Seed = None) -> pd.DataFrame:
        """Draw independent pairs (T, C).

        Parameters
        ----------
        n : int
            How many.
        random_state : int or numpy.random.Generator, optional
            A seed. NumPy's global state is never used.

        Returns
        -------
        pandas.DataFrame
            The columns ``time`` and ``cause``. A unit that never fails has an infinite time, and
            None as its cause.
        """
        times, causes = self._draw(whole_number(n, "n", 0), np.random.default_rng(random_state))
        labels = pd.Series(self.causes).to_numpy()
        if self.cure_fraction:
            labels = np.append(labels.astype(object), np.array([None]))
        return pd.DataFrame({"time": times, "cause": labels[causes]})

    def to_scipy(self) -> "rv_frozen":
        """The law of the time to failure, from any cause, as a frozen ``scipy.stats`` law."""
        from phfit.models.scipy_law import frozen_law  # scipy.stats takes long to import

        return frozen_law(self)

    def log_likelihood(
        self,
        df: object,
        duration_col: object = "time",
        event_col: object = "cause",
        **data_options: object,
    ) -> float:
        """The log-likelihood of a table of times and causes.

        Parameters
        ----------
        df : DataFrame
            The data.
        duration_col, event_col : str
            The columns of times and of causes.
        **data_options
            As for a fitter's ``fit``, except the formulas.

        Returns
        -------
        float
        """
        options = DataOptions(duration_col, event_col).changed(data_options)
        if formulas := options.given().keys() & FORMULAS:
            raise TypeError(f"A model has no covariates, so it takes no {min(formulas)}.")
        return self._log_likelihood_of(read_for_scoring(df, options, self.causes, None))

    def _log_likelihood_of(self, data: Observations) -> float:
        for note in zero_time_note(data):
            warn(note, DataWarning)
        return log_likelihood(self, likelihood_terms(data))


class _Stretched(Model):
    """Any model with new time scales and probabilities for its causes."""

    _model: Model
    _factors: Array
    _ratios: Array

    def __init__(self, model: Model, factors: Array, probabilities: Array) -> None:
        old = model.cause_probabilities()
        self._freeze(
            causes=model.causes,
            cure_fraction=max(0.0, 1 - float(probabilities.sum())) if model.cure_fraction else 0.0,
            is_discrete=model.is_discrete,
            _model=model,
            _factors=factors,
            _ratios=probabilities / np.where(old > 0, old, 1),
        )

    def _log_curve(self, curve: int, times: Array) -> Curve:
        logs = [
            self._model._log_curve(curve, times / factor).logs[:, j]
            for j, factor in enumerate(self._factors)
        ]
        scale = self._ratios / self._factors if curve == DENSITY else self._ratios
        return Curve(np.column_stack(logs) + safe_log(scale))

    def _partial_moments(self, order: int) -> Array:
        moments = np.where(self._ratios > 0, self._model._partial_moments(order), 0)
        return moments * self._ratios * self._factors**order


def log_curve(model: Model, curve: int, times: Array, what: str | None = None) -> Curve:
    """A curve at finite times. If ``what`` names it, an inexact value gives a warning."""
    found = model._log_curve(curve, times)
    if what is not None:
        model._checked(found, curve == DENSITY, times, what)
    return found


def log_at_risk(model: Model, times: Array) -> Array:
    """The logarithm of what a hazard divides by: P(T >= t), which in discrete time is not S(t)."""
    return with_cured(model._at_risk(times).logs, model.cure_fraction)


def partial_moments(model: Model, order: int) -> Array:
    """E[T**order; C = j] for each cause."""
    return model._partial_moments(order)


def draw(model: Model, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
    """Times, and the indices of their causes; infinity and -1 for those that never fail."""
    return model._draw(n, generator)


def stretched(model: Model, factors: Array, probabilities: Array) -> Model:
    """The model with T given cause j multiplied by ``factors[j]``, and new P(C = j)."""
    return model._stretched(factors, probabilities)


def model_term_logs(
    model: Model, terms: Terms, offsets: Offsets | None = None
) -> tuple[Array, float]:
    """The logarithm of each term, and the log-likelihood's change at the last grid halving."""
    return curve_term_logs(model._log_curve, model.cure_fraction, terms, offsets)


def log_likelihood(model: Model, terms: Terms, offsets: Offsets | None = None) -> float:
    """The log-likelihood, with a warning if the model's solver cannot vouch for it."""
    total, error = terms.constant, 0.0
    for block in terms.blocks(TERMS_IN_MEMORY):
        logs, drift = model_term_logs(model, block, offsets)
        total, error = total + total_of(block, logs), error + drift
    if abs(error) > max(1e-3, model._tolerance * terms.weight.sum()):
        warn(
            f"The log-likelihood moved by {abs(error):.2g} at the solver's last refinement. "
            "Some times lie far out in the model's tail, or a sojourn law is very narrow."
        )
    return total
