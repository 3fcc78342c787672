"""The law of (T, C) given covariates: the interface through which every prediction is made.

A kind of effect supplies a few curves in logarithms. They take ``times`` of the shape (units, k),
or (1, k) where all units share them, and give arrays by unit, time and, where it applies, cause.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from phfit._errors import DataError
from phfit._types import Array, Label
from phfit.data.designs import no_covariates
from phfit.data.likelihood_terms import Terms, likelihood_terms, log_narrow_widths
from phfit.data.observations import Observations
from phfit.models.base import Model
from phfit.models.checks import at_most_one
from phfit.models.likelihood import TERMS_IN_MEMORY, share, total_of
from phfit.models.mixture import Mixture
from phfit.numerics.kinds import EXACT, INTERVAL

KINDS = ("cumulative_incidence", "subdensity", "hazard", "survival")
_BLOCK = 200_000  # pairs of a unit and a time in one call


class Request(NamedTuple):
    """A kind of curve for some units, or with ``weights`` for their mixture, given T > since.

    ``since`` may give an age for each unit, and ``times`` a row for each. With ``starts``, the rows
    of ``designs`` are those of one unit, each from its start to the next. ``start`` is the label of
    the state that a unit is in at ``since``; None stands for the fitted units' first states.
    """

    kind: str
    times: Array
    designs: Array = no_covariates()
    weights: Array | None = None
    since: float | Array = 0.0
    starts: Array | None = None
    start: Label = None


class Predictor(Protocol):
    """Whatever answers requests: a regression, or a process through several states."""

    def curves(self, request: Request) -> Array:
        """A curve by unit, time and column."""


def _of_units(values: Array, block: slice) -> Array:
    return values if len(values) == 1 else values[block]


class Regression(ABC):
    """A baseline model, and how covariates change it."""

    baseline: Model

    @abstractmethod
    def log_density(self, times: Array, designs: Array) -> Array:
        """The subdensities."""

    @abstractmethod
    def log_survival(self, times: Array, designs: Array) -> Array:
        """P(T > t)."""

    @abstractmethod
    def log_incidence(self, since: Array, times: Array, designs: Array) -> Array:
        """P(since < T <= t, C = j), for ``since`` of one column and times from then on."""

    @abstractmethod
    def unit(self, designs: Array) -> Model:
        """The plain model of one unit."""

    @abstractmethod
    def draw(self, designs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        """A time and a cause for each unit; infinity and -1 for those that never fail."""

    def log_at_risk(self, times: Array, designs: Array) -> Array:
        """P(T >= t), by which a hazard divides."""
        return self.log_survival(times, designs)

    def term_logs(self, terms: Terms, designs: Array) -> Array:
        """The logarithm of each term, whose ``row`` is one of ``designs``."""
        logs = np.empty(len(terms))
        for kind, cause, span in terms.groups:
            times = terms.time[span, None]
            units = (
                designs[np.asarray(terms.row)[span]]
                if designs.shape[1]
                else no_covariates(len(times))
            )
            if kind == EXACT:
                found = self.log_density(times, units)
            elif kind == INTERVAL:
                found = self.log_incidence(terms.lower[span, None], times, units)
            else:
                found = self.log_survival(times, units)[..., None]
            by_cause = found[:, 0] if cause == terms.n_causes else found[:, 0, [cause]]
            logs[span] = np.logaddexp.reduce(by_cause, axis=1)
        return logs

    def log_likelihood(self, terms: Terms, designs: Array) -> float:
        """The log-likelihood of terms."""
        blocks = terms.blocks(TERMS_IN_MEMORY)
        return terms.constant + sum(total_of(b, self.term_logs(b, designs)) for b in blocks)

    def row_logs(self, data: Observations) -> Array:
        """The log-likelihood of one copy of each row."""
        terms, logs = likelihood_terms(data), np.zeros(len(data))
        for block in terms.blocks(TERMS_IN_MEMORY):
            signed = np.sign(block.signed_weight) * self.term_logs(block, data.designs)
            logs += np.bincount(np.asarray(block.row), signed, len(data))
        return logs + log_narrow_widths(data)

    def curves(self, request: Request) -> Array:
        """A curve by unit, time and column."""
        if request.starts is not None:
            path = AlongPath(self, request.starts, request.designs)
            return path.curves(request._replace(designs=no_covariates(), starts=None))
        kind, designs, weights = request.kind, request.designs, request.weights
        times, since = np.atleast_2d(request.times), np.reshape(request.since, (-1, 1))
        if kind == "hazard" and np.isinf(times).any():
            return self._final_hazards(request)
        if len(designs) < (count := max(len(times), len(since))):
            designs = designs[np.zeros(count, dtype=int)]
        if weights is not None and len(since) > 1:  # each unit is known to have reached its age
            found = self.curves(request._replace(weights=None))
            return np.average(found, axis=0, weights=weights, keepdims=True)

        def logs(curve: Callable[..., Array], *arguments: Array) -> Array:
            size, parts = max(1, _BLOCK // max(1, arguments[-1].shape[1])), []
            for block in (slice(first, first + size) for first in range(0, len(designs), size)):
                part = np.atleast_3d(
                    curve(*(_of_units(a, block) for a in arguments), designs[block])
                )
                if weights is not None:
                    shares = np.log(weights[block] / weights.sum())[:, None, None]
                    part = np.logaddexp.reduce(part + shares, axis=0, keepdims=True)
                parts.append(part)
            whole = np.concatenate(parts)
            return whole if weights is None else np.logaddexp.reduce(whole, axis=0, keepdims=True)

        if kind == "hazard":
            return share(logs(self.log_density, times), logs(self.log_at_risk, times))
        alive = logs(self.log_survival, since) if since.any() else np.zeros(1)
        if kind == "subdensity":
            return share(logs(self.log_density, times), alive) * (times >= since)[..., None]
        later = np.maximum(times, since)
        if kind == "survival":
            return np.minimum(share(logs(self.log_survival, later), alive), 1)
        return at_most_one(share(logs(self.log_incidence, since, later), alive))

    def _final_hazards(self, request: Request) -> Array:
        if request.weights is not None and request.designs.shape[1]:
            raise DataError("The hazard of a population is given at finite times only.")
        units = (request.designs[i : i + 1] for i in range(len(request.designs)))
        return np.array([self.unit(row).hazard(request.times) for row in units])


@dataclass(frozen=True)
class RegressionMixture(Regression):
    """Several regressions, of which each unit follows one, chosen by weight."""

    parts: Sequence[Regression]
    weights: Array

    def __post_init__(self) -> None:
        baseline = Mixture([part.baseline for part in self.parts], self.weights)
        object.__setattr__(self, "baseline", baseline)

    def _mixed(self, logs: Callable[[Regression], Array]) -> Array:
        pairs = zip(self.parts, np.log(self.weights), strict=True)
        return np.logaddexp.reduce([logs(part) + log_weight for part, log_weight in pairs])

    def log_density(self, times: Array, designs: Array) -> Array:
        return self._mixed(lambda part: part.log_density(times, designs))

    def log_survival(self, times: Array, designs: Array) -> Array:
        return self._mixed(lambda part: part.log_survival(times, designs))

    def log_incidence(self, since: Array, times: Array, designs: Array) -> Array:
        return self._mixed(lambda part: part.log_incidence(since, times, designs))

    def term_logs(self, terms: Terms, designs: Array) -> Array:
        return self._mixed(lambda part: part.term_logs(terms, designs))

    def unit(self, designs: Array) -> Model:
        if not designs.shape[1]:
            return self.baseline
        return Mixture([part.unit(designs) for part in self.parts], self.weights)

    def draw(self, designs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        chosen = generator.choice(len(self.parts), len(designs), p=self.weights)
        times, causes = np.empty(len(designs)), np.empty(len(designs), dtype=int)
        for k in np.unique(chosen):
            rows = chosen == k
            times[rows], causes[rows] = self.parts[k].draw(designs[rows], generator)
        return times, causes


def mixed(parts: Sequence[Regression], weights: Sequence[float] | Array) -> Regression:
    """The mixture of regressions with positive weights, or the only one."""
    return parts[0] if len(parts) == 1 else RegressionMixture(parts, np.asarray(weights))


class AlongPath(Regression):
    """One unit whose covariates take each row of ``path`` from that row's start on.

    Within each piece it has the hazards of a unit that always had those covariates.
    """

    def __init__(self, regression: Regression, starts: Array, path: Array) -> None:
        self.baseline, self._regression, self._path = regression.baseline, regression, path
        self._starts, self._ends = np.append(0, starts[1:]), np.append(starts[1:], np.inf)
        edges = np.column_stack([self._starts, np.append(starts[1:], starts[-1])])
        at_start, at_end = regression.log_survival(edges, path).T
        # What turns a piece's own survival into that of the path.
        self._offsets = np.append(0, np.cumsum(at_end - at_start)[:-1]) - at_start

    def _in_piece(self, curve: Callable[[Array, Array], Array], times: Array) -> Array:
        flat = times.ravel()
        piece = np.maximum(np.searchsorted(self._starts, flat) - 1, 0)
        logs = curve(flat[:, None], self._path[piece])[:, 0]
        return (logs.T + self._offsets[piece]).T.reshape(*times.shape, *logs.shape[1:])

    def log_density(self, times: Array, designs: Array) -> Array:
        return self._in_piece(self._regression.log_density, times)

    def log_survival(self, times: Array, designs: Array) -> Array:
        return self._in_piece(self._regression.log_survival, times)

    def log_incidence(self, since: Array, times: Array, designs: Array) -> Array:
        pieces = []
        for k, span in enumerate(zip(self._starts, self._ends, strict=True)):
            row = self._path[np.full(len(designs), k)]
            gain = self._regression.log_incidence(np.clip(since, *span), np.clip(times, *span), row)
            pieces.append(gain + self._offsets[k])
        return np.logaddexp.reduce(pieces)

    def unit(self, designs: Array) -> Model:
        raise DataError("Along a path, a hazard is given at finite times only.")

    def draw(self, designs: Array, generator: np.random.Generator) -> tuple[Array, Array]:
        raise DataError("Units whose covariates change cannot be simulated.")
