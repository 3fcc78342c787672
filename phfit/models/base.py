"""The interface that every model of a time and a cause shares."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike
from scipy.special import logsumexp

from phfit._errors import DataError, DataWarning, ModelError, warn
from phfit._limits import whole_number
from phfit._text import listed
from phfit._types import Array, Label, Seed
from phfit.data.observations import Layout, Observations, observe
from phfit.data.terms import Terms, likelihood_terms, zero_time_note
from phfit.io.columns import is_duration, numbers
from phfit.models.likelihood import Pull, read_times, share, term_logs, total_of
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL

Offsets = Callable[[Terms], tuple[Array, Array]]
"""Each term's log stretch of time, and log ratio of probability, by cause: see ``regression``."""

_BLOCK = 250_000  # terms in memory at once


class Curve(NamedTuple):
    """A curve's logarithms, and their change at the last halving of a grid, if there is one."""

    logs: Array
    drift: Array | None = None


def as_times(times: ArrayLike, time_unit: str | None = None) -> Array:
    """Times at which to evaluate a curve, as a float vector."""
    given = np.atleast_1d(np.asarray(times))
    if given.ndim == 1 and given.dtype.kind in "mO" and is_duration(series := pd.Series(given)):
        if time_unit is None:
            raise DataError("The model's unit of time is not known, so give the times as numbers.")
        given = numbers(series, time_unit)
    if given.ndim != 1 or given.dtype.kind in "Mc":
        raise DataError("Give the times as one number or a flat sequence of numbers.")
    try:
        values = given.astype(float)
    except (TypeError, ValueError):
        raise DataError(f"The times must be numbers; got {listed(given, 3)}.") from None
    if (bad := ~(values >= 0)).any():
        raise DataError(f"The times must not be negative or missing; got {listed(values[bad], 3)}.")
    return values


def checked_array(values: ArrayLike, name: str) -> Array:
    """A finite float copy of a model's argument."""
    try:
        array = np.array(values, dtype=float)
    except (TypeError, ValueError):
        raise ModelError(f"{name} must be a rectangular array of numbers.") from None
    if not np.isfinite(array).all():
        raise ModelError(f"{name} must hold finite numbers only.")
    return array


def checked_law(values: ArrayLike, name: str) -> Array:
    """Probabilities that sum to 1 along the last axis, rid of rounding error."""
    array = np.atleast_1d(checked_array(values, name))
    if (array < -1e-12).any():
        raise ModelError(f"{name} must not be negative; the smallest entry is {array.min():g}.")
    array = np.maximum(array, 0)
    sums = array.sum(axis=-1, keepdims=True)
    if (wrong := np.flatnonzero(np.abs(sums - 1) > 1e-4)).size:
        which = f"Each row of {name}" if array.ndim > 1 else name
        row = f"row {wrong[0]}" if array.ndim > 1 else "it"
        raise ModelError(f"{which} must sum to 1, but {row} sums to {sums.flat[wrong[0]]:.10g}.")
    return array / np.where(np.abs(sums - 1) > 1e-14, sums, 1.0)


def at_most_one(incidence: Array) -> Array:
    """Incidences whose sum over the last axis is not carried past 1 by rounding."""
    total = incidence.sum(axis=-1, keepdims=True)
    return incidence / np.where(total > 1, total * (1 + 1e-15), 1.0)


class Frozen:
    """Attributes are set once, by ``_freeze``."""

    def _freeze(self, **attributes: Any) -> None:
        for value in attributes.values():
            if isinstance(value, np.ndarray):
                value.flags.writeable = False
        self.__dict__.update(attributes)

    def __setstate__(self, state: dict[str, Any]) -> None:
        self._freeze(**state)

    def __setattr__(self, name: str, value: Any) -> None:
        raise AttributeError(f"A {type(self).__name__} is immutable; build a new one.")

    def __delattr__(self, name: str) -> None:
        self.__setattr__(name, None)


class Model(Frozen):
    """A joint law of a time T and a cause C.

    Curves take times that are at least 0, in any order, infinity included. Those given by cause
    have the shape ``(len(t), len(causes))``.

    Attributes
    ----------
    causes : tuple
        The causes' labels, in the order of the columns.
    """

    causes: tuple[Label, ...]
    _tolerance = 1e-6

    def _log_curve(self, curve: int, times: Array) -> Curve:
        """One of the three curves of ``numerics.kinds``, at finite times."""
        raise NotImplementedError

    def _partial_moments(self, order: int) -> Array:
        """E[T**order; C = j] for each cause."""
        raise NotImplementedError

    def _draw(self, n: int, generator: np.random.Generator) -> tuple[Array, Array]:
        """Times, and the indices of their causes."""
        raise NotImplementedError

    def _stretched(self, factors: Array, probabilities: Array) -> "Model":
        """The model with T given cause j multiplied by ``factors[j]``, and new P(C = j)."""
        raise NotImplementedError

    def _warn_inexact(self, missed: Any, times: Array, what: str) -> None:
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
        if curve == INCIDENCE:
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
        return np.minimum(self._values(TAIL, t, "survival").sum(axis=1), 1.0)

    def hazard(self, t: ArrayLike) -> Array:
        """The cause-specific hazards: `subdensity` over `survival`."""
        return self._hazard(as_times(t))

    def _at_risk(self, times: Array) -> Curve:
        return self._log_curve(TAIL, times)

    def _hazard(self, times: Array) -> Array:
        if np.isinf(times).any():
            last = float(self.quantile(1 - 1e-7))
            warn(f"This model's hazard may have no limit; for t = inf it is given at t = {last:g}.")
            times = np.where(np.isinf(times), last, times)
        density, tail = self._log_curve(DENSITY, times), self._at_risk(times)
        survival = logsumexp(tail.logs, axis=1, keepdims=True)
        error = 1e-16 * np.abs(survival[:, 0])
        for logs, drift in (density, tail):
            if drift is not None:
                shares = share(logs, logsumexp(logs, axis=1, keepdims=True))
                error += np.nan_to_num(shares * np.abs(drift)).sum(axis=1)
        self._warn_inexact(error > 100 * self._tolerance, times, "hazard")
        return share(density.logs, survival)

    def cause_probabilities(self) -> Array:
        """P(C = j) for each cause."""
        probabilities = self._partial_moments(0)
        return probabilities / probabilities.sum()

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
        """
        moments = self._partial_moments(whole_number(order, "order", least=0))
        if cause is None:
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
        reached[~early] = left <= (1 - levels[~early]) * (1 + 1e-14)
        return reached

    def _quantiles(self, levels: Array) -> Array:
        mean = self.mean()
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

    def quantile(self, q: ArrayLike) -> Any:
        """The first time by which a share ``q`` of the units has failed, from any cause.

        Parameters
        ----------
        q : float or array_like
            Probabilities from 0 to 1.

        Returns
        -------
        float or numpy.ndarray
            In the shape of ``q``; 0 for q = 0 and infinity for q = 1.
        """
        levels = checked_array(q, "q")
        if ((levels < 0) | (levels > 1)).any():
            raise ModelError("q must lie between 0 and 1.")
        result = np.where(levels == 1, np.inf, 0.0)
        if (inner := (levels > 0) & (levels < 1)).any():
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
            The columns ``time`` and ``cause``.
        """
        times, causes = self._draw(whole_number(n, "n", 0), np.random.default_rng(random_state))
        return pd.DataFrame({"time": times, "cause": pd.Series(self.causes).to_numpy()[causes]})

    def _term_logs(self, terms: Terms, offsets: Offsets | None = None) -> tuple[Array, float]:
        """The logarithm of each term, and the log-likelihood's change at the last grid halving."""
        error = 0.0
        shift, tilt = (None, None) if offsets is None else offsets(terms)
        known: dict[tuple[int, int, bool], Curve] = {}

        def read(curve: int, cause: int, span: slice, at_lower: bool) -> tuple[Array, Pull]:
            times, key = read_times(terms, span, at_lower), (curve, span.start, at_lower)
            if shift is None or tilt is None:
                if key not in known:
                    known[key] = self._log_curve(curve, times)
                (logs, drift), extra = known[key], 0.0
            else:
                logs, drift = self._log_curve(curve, times * np.exp(-shift[span, cause]))
                extra = tilt[span, cause] - (curve == DENSITY) * shift[span, cause]

            def pull(outer: Array) -> None:
                nonlocal error
                error += 0.0 if drift is None else float(outer @ drift[:, cause])

            return logs[:, cause] + extra, pull

        return term_logs(terms, read), error

    def _log_likelihood(self, terms: Terms, offsets: Offsets | None = None) -> float:
        total, error = terms.constant, 0.0
        for block in terms.blocks(_BLOCK):
            logs, drift = self._term_logs(block, offsets)
            total, error = total + total_of(block, logs), error + drift
        if abs(error) > max(1e-3, self._tolerance * terms.weight.sum()):
            warn(
                f"The log-likelihood moved by {abs(error):.2g} at the solver's last refinement. "
                "Some times lie far out in the model's tail, or a sojourn law is very narrow."
            )
        return total

    def log_likelihood(
        self, df: Any, duration_col: Label = "time", event_col: Label = "cause", **data_options: Any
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
        data = observe(df, Layout(duration_col, event_col, **data_options), self.causes)
        return self._log_likelihood_of(data)

    def _log_likelihood_of(self, data: Observations) -> float:
        for note in zero_time_note(data):
            warn(note, DataWarning)
        return self._log_likelihood(likelihood_terms(data))
