"""Covariates on any family.

The baseline's log curves are tabulated on a grid in log time and interpolated at each row's
stretched time. The baseline is thus solved at a few hundred times however many rows there are, and
the interpolant's slope gives the gradient in the effects.
"""

from dataclasses import dataclass, field, replace

import numpy as np
from scipy.linalg import block_diag

from phfit._types import Array, Label
from phfit.data.covariates import Covariates
from phfit.data.observations import Observations
from phfit.data.terms import Terms
from phfit.families.base import Curves, Family, beyond
from phfit.families.parameters import EFFECT, FREE, UNDETERMINED, Parameter
from phfit.models.base import Model
from phfit.models.likelihood import Pull, read_times, term_logs, total_of
from phfit.models.regression import Regression
from phfit.numerics import interpolation
from phfit.numerics.kinds import DENSITY, INCIDENCE, TAIL
from phfit.numerics.quasi_newton import Objective

_SPACING = 0.05  # of the table in log time, for data of unit spread
_PAGE, _LONGEST_TABLE = 32, 50_000
_STRONGEST = 15.0  # an effect for each standard deviation; beyond it lies the wall


def _status(effect: float) -> str:
    """An effect that has run most of the way to the wall is held by that, not by the data."""
    return UNDETERMINED if abs(effect) > _STRONGEST / 2 else FREE


def whitening(design: Array, weight: Array) -> Array:
    """The map from uncorrelated effects of unit spread to the effects of a centred design."""
    triangle = np.linalg.qr(design * np.sqrt(weight / weight.sum())[:, None], mode="r")
    return np.linalg.inv(triangle * np.sign(np.diag(triangle))[:, None])


@dataclass(frozen=True)
class RegressionFamily(Family):
    """Theta is the baseline's, then whitened effects on time, then on each later cause's odds."""

    baseline: Family
    covariates: Covariates
    time_whitening: Array
    cause_whitening: Array
    data: Observations | None = field(default=None, repr=False)  # the rows behind the terms
    has_grid = True

    @property
    def causes(self) -> tuple[Label, ...]:  # type: ignore[override]
        return self.baseline.causes

    @property
    def _shapes(self) -> tuple[tuple[int, int], tuple[int, int]]:
        columns = 1 if self.covariates.shared else len(self.causes)
        return (len(self.time_whitening), columns), (
            len(self.cause_whitening),
            len(self.causes) - 1,
        )

    @property
    def n_effects(self) -> int:
        """The number of coefficients."""
        return sum(rows * columns for rows, columns in self._shapes)

    @property
    def n_parameters(self) -> int:  # type: ignore[override]
        return self.baseline.n_parameters + self.n_effects

    def split(self, theta: Array) -> tuple[Array, Array]:
        """The baseline's part, and the effects."""
        return theta[: -self.n_effects], theta[-self.n_effects :]

    def effects(self, theta: Array) -> tuple[Array, Array]:
        """The effects on time and on the log odds, each by covariate and cause."""
        time_shape, cause_shape = self._shapes
        time, cause = np.split(self.split(theta)[1], [time_shape[0] * time_shape[1]])
        time = self.time_whitening @ time.reshape(time_shape) * np.ones(len(self.causes))
        cause = self.cause_whitening @ cause.reshape(cause_shape)
        return time, np.hstack([np.zeros((len(cause), 1)), cause])

    def effects_gradient(self, d_time: Array, d_cause: Array) -> Array:
        """The gradient in theta's effects, given that in ``effects``."""
        d_time = d_time.sum(axis=1, keepdims=True) if self.covariates.shared else d_time
        return np.append(self.time_whitening.T @ d_time, self.cause_whitening.T @ d_cause[:, 1:])

    def model(self, theta: Array) -> Model:
        return self.baseline.model(self.split(theta)[0])

    def regression(self, theta: Array, refinement: float | None = None) -> Regression:
        plain = self.baseline.regression(self.split(theta)[0], refinement)
        return Regression(plain.baseline, *self.effects(theta))

    def nodes(self, terms: Terms, refinement: float) -> Terms:
        return terms

    def objective(self, terms: Terms, refinement: float) -> Objective:
        return _RegressionLikelihood(self, terms, refinement)

    def exact(self, theta: Array, terms: Terms) -> float:
        assert self.data is not None
        regression = self.regression(theta)
        return regression.baseline._log_likelihood(terms, regression.term_offsets(self.data))

    def on(self, data: Observations | None) -> "RegressionFamily":
        return replace(self, data=data)

    def wall(self, theta: Array) -> tuple[float, Array]:
        own, effects = self.split(theta)
        (penalty, slope), excess = self.baseline.wall(own), beyond(effects, -_STRONGEST, _STRONGEST)
        return penalty + float(excess @ excess), np.append(slope, 2 * excess)

    def metric(self, theta: Array, terms: Terms) -> Array:
        (rows, columns), (cause_rows, _) = self._shapes
        shares = terms.cause_shares().clip(0.02)
        time = terms.log_time_sd() ** 2 / (shares if columns > 1 else np.ones(1))
        effects = np.append(
            np.tile(time, rows), np.tile(1 / shares[1:] + 1 / shares[0], cause_rows)
        )
        return block_diag(
            self.baseline.metric(self.split(theta)[0], terms), np.diag(effects / terms.n_events)
        )

    def off_boundary(self, theta: Array, amount: float) -> Array:
        own, effects = self.split(theta)
        return np.append(self.baseline.off_boundary(own, amount), effects)

    def to_boundary(self, theta: Array, margin: float) -> Array:
        own, effects = self.split(theta)
        return np.append(self.baseline.to_boundary(own, margin), effects)

    def directions(self, theta: Array) -> Array:
        return block_diag(self.baseline.directions(self.split(theta)[0]), np.eye(self.n_effects))

    def parameters(self, theta: Array) -> list[Parameter]:
        time, cause = self.effects(theta)
        by_cause = [f", {label}" for label in self.causes]
        tables = (
            (
                "time",
                self.covariates.time,
                time,
                self.time_whitening,
                [""] if self.covariates.shared else by_cause,
            ),
            ("odds", self.covariates.cause, cause[:, 1:], self.cause_whitening, by_cause[1:]),
        )
        found = [
            Parameter(
                f"{group}[{name}{suffix}]",
                effects[i, j],
                EFFECT,
                _status(effects[i, j] * spread),
                spread,
            )
            for group, encoding, effects, whitened, suffixes in tables
            for j, suffix in enumerate(suffixes)
            for i, (name, spread) in enumerate(
                zip(encoding.names, np.linalg.norm(np.linalg.inv(whitened), axis=0), strict=True)
            )
        ]
        return found + self.baseline.parameters(self.split(theta)[0])

    def embed(self, other: "RegressionFamily", theta: Array) -> Array:
        own, effects = other.split(theta)
        return np.append(self.baseline.embed(other.baseline, own), effects)


class _RegressionLikelihood:
    def __init__(self, family: RegressionFamily, terms: Terms, refinement: float) -> None:
        assert family.data is not None
        self._family, self._terms, self._refinement = family, terms, refinement
        self._designs = [
            np.ascontiguousarray(design[terms.row].T) for design in family.data.designs
        ]
        self._spacing = _SPACING * min(1, 2 * terms.log_time_sd()) / refinement
        self._origin = np.log(terms.span()[1])
        ends = [read_times(terms, slice(None), at_lower) for at_lower in (False, True)]
        self._places = [(np.log(times) - self._origin) / self._spacing for times in ends]
        self._tables: dict[tuple[int, int], Curves] = {}

    def _table(self, moved: Array) -> tuple[int, Curves | None]:
        """The first node and the curves of a table that holds all the stretched times."""
        low = (self._places[1] - moved.max(axis=0)).min() - interpolation.MARGIN
        high = (self._places[0] - moved.min(axis=0)).max() + interpolation.MARGIN + 1
        if not high - low < min(_LONGEST_TABLE * self._refinement, 400 / self._spacing):
            return 0, None
        key = (int(low // _PAGE) * _PAGE, (int(high // _PAGE) + 1) * _PAGE)
        if key not in self._tables:
            times = np.exp(self._origin + self._spacing * np.arange(*key))
            self._tables = {key: self._family.baseline.curves(times, self._refinement)}
        return key[0], self._tables[key]

    @np.errstate(all="ignore")
    def __call__(self, theta: Array) -> tuple[float, Array]:
        family, terms = self._family, self._terms
        shift, odds = (b.T @ x for b, x in zip(family.effects(theta), self._designs, strict=True))
        moved = shift / self._spacing
        first, curves = self._table(moved)
        if curves is None:
            return -np.inf, np.zeros(len(theta))
        logs, pull_back = curves(family.split(theta)[0])
        log_chances = np.logaddexp(logs[TAIL, :, 0], logs[INCIDENCE, :, 0])
        odds -= odds.max(axis=0)
        chances = np.exp(odds + log_chances[:, None])
        total = chances.sum(axis=0)
        tilt = odds - np.log(total)
        coefficients = interpolation.polynomials(np.maximum(logs, -1e100))
        d_coefficients = np.zeros_like(coefficients)
        d_shift, d_tilt = np.zeros_like(shift), np.zeros_like(shift)

        def read(curve: int, cause: int, span: slice, at_lower: bool) -> tuple[Array, Pull]:
            places = self._places[at_lower][span] - moved[cause, span] - first
            values, slopes = np.empty((2, len(places)))
            interpolation.evaluate(coefficients[curve, cause], places, values, slopes)
            if curve == DENSITY:
                values -= shift[cause, span]
                slopes += self._spacing

            def pull(outer: Array) -> None:
                interpolation.accumulate(d_coefficients[curve, cause], places, outer)
                d_shift[cause, span] -= outer * slopes
                d_tilt[cause, span] += outer

            return values + tilt[cause, span], pull

        value = total_of(terms, term_logs(terms, read))
        expected = chances * (terms.signed_weight / total)
        outer = interpolation.polynomials_adjoint(d_coefficients)
        for curve in (TAIL, INCIDENCE):
            outer[curve, :, 0] -= expected.sum(axis=1) * np.exp(logs[curve, :, 0] - log_chances)
        # einsum, unlike BLAS, sums in the same order whatever the number of threads.
        d_time = np.einsum("pn,jn->pj", self._designs[0], d_shift) / self._spacing
        d_cause = np.einsum("pn,jn->pj", self._designs[1], d_tilt - expected)
        penalty, slope = family.wall(theta)
        return value - penalty, np.append(
            pull_back(outer), family.effects_gradient(d_time, d_cause)
        ) - slope
