"""The failures of the units that replace failed ones, in a fleet whose units all differ.

Let g and f be the laws of a unit's remaining life and of a new life, * convolution, and
U = 1 + f + f * f + ... A failure adds a value that depends on its cause, and a subscript v weights
each cause by its value. With F_v the weighted incidence of a new life,

    M_v = U * F_v                     is the mean sum for a new unit,
    g * M_v                           is what the replacements add for a unit in service, and
    (g_v + g * U * f_v) * M_v         is the mean sum of the products of pairs of failures,

from which the variance follows. The convolutions are those of ``numerics.lattice``.

``maintenance.renewal_function`` sums the same series with the same kernels, for one law to eight
digits. Here four digits serve and all units share each call, which for 40 different units takes a
twentieth of the time, variances included.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from phfit._errors import DataError, warn
from phfit._types import Array
from phfit.models.regression import Regression, Request
from phfit.numerics import lattice
from phfit.numerics.series import convolve, renew
from phfit.reliability.fleets import Fleet, ages_after, failure_chances, row_codes

_SIZES = 2 ** np.arange(5, 12)
_TOLERANCE, _ROUGH = 1e-4, 1e-2
_MOST_STEPS, _MOST_LIVES = 2**15, 1e7


@dataclass(frozen=True)
class _Lattice:
    """Nodes that serve some horizons. Each unit's cells are as wide as its rate makes them."""

    horizons: Array
    size: int

    @cached_property
    def _width(self) -> Array:
        return lattice.cell_width(self.horizons[-1:], self.size - 1)

    def elapsed(self, rates: Array) -> Array:
        """By how much units of these rates have aged at the points where laws are read."""
        return np.outer(rates, lattice.plain_projection(self.size).points * self._width)

    def masses(self, failed: Array) -> Array:
        return lattice.plain_projection(self.size).masses(failed, 1 - failed)

    def function(self, values: Array) -> Array:
        return lattice.plain_projection(self.size).function(values)

    def read(self, functions: Array, units: Fleet) -> Array:
        """From arrays by unit, column and node to those by unit, horizon and column."""
        first = np.zeros(len(self.horizons), dtype=int)
        rows = lattice.reading(self.horizons, first, self._width, self.size).toarray()
        return rows @ functions.swapaxes(1, 2)


class _WholeSteps(_Lattice):
    """The steps of a model in discrete time."""

    def elapsed(self, rates: Array) -> Array:
        return np.tile(np.arange(float(self.size)), (len(rates), 1))

    def masses(self, failed: Array) -> Array:
        return np.diff(failed, prepend=0)

    def function(self, values: Array) -> Array:
        return values

    def read(self, functions: Array, units: Fleet) -> Array:
        steps = (units.age[:, None] % 1 + np.outer(units.rate, self.horizons) + 1e-9).astype(int)
        return np.take_along_axis(functions.swapaxes(1, 2), steps[..., None], axis=1)


def _convolved(left: Array, right: Array) -> Array:
    return convolve(*(np.array(x) for x in np.broadcast_arrays(left, right)))


class _Renewals:
    """One model's lives on one lattice. Arrays are by unit, cause or column, and node."""

    def __init__(self, model: Regression, units: Fleet, nodes: _Lattice, values: Array) -> None:
        self._model, self._units, self._nodes, self._values = model, units, nodes, values
        codes = row_codes(len(units), units.design_codes(), units.rate)
        _, first, kind = np.unique(codes, return_index=True, return_inverse=True)
        new = Request(
            "cumulative_incidence", nodes.elapsed(units.rate[first]), units.designs[first]
        )
        self._new = model.curves(new).swapaxes(1, 2)[kind]
        ages = units.age[:, None] + nodes.elapsed(units.rate)
        self._first = nodes.masses(failure_chances(model, units, ages).swapaxes(1, 2))
        self._life, loop = nodes.masses(self._new), np.zeros(1, dtype=np.intp)
        self._kernel, self._loop = self._life.sum(axis=1, keepdims=True), loop
        self._starts = renew(self._first.sum(axis=1, keepdims=True), self._kernel, loop, loop)

    def _of_replacements(self, incidences: Array) -> Array:
        """g * U * incidences, by unit, horizon and cause."""
        counts = _convolved(self._starts, self._nodes.function(incidences))
        return np.maximum(self._nodes.read(counts, self._units), 0)

    @cached_property
    def _counts(self) -> Array:
        return self._of_replacements(self._new)

    def _summed(self, by_unit: Array) -> Array:
        return np.tensordot(self._units.count, by_unit, 1)

    def mean(self) -> Array:
        """What the replacements add to the mean, by horizon and column."""
        return self._summed(self._counts @ self._values)

    def variance(self) -> Array:
        """What they add to the variance."""
        values, nodes, units = self._values, self._nodes, self._units
        every = values.T @ (self._first + _convolved(self._starts, self._life))
        pulse = np.zeros_like(self._kernel)
        pulse[..., 0] = 1
        renewals = renew(pulse, self._kernel, self._loop, self._loop)
        of_new = values.T @ _convolved(renewals, nodes.function(self._new))
        pairs = nodes.read(convolve(every, of_new), units)
        first = failure_chances(self._model, units, ages_after(units, nodes.horizons)) @ values
        later = self._counts @ values
        return self._summed(self._counts @ values**2 + 2 * pairs - later * (2 * first + later))

    def past(self, age: float) -> Array:
        """The part of the mean that comes at greater ages."""
        request = Request("cumulative_incidence", np.array([age]), self._units.designs)
        late = np.maximum(self._new - self._model.curves(request).swapaxes(1, 2), 0)
        reaches = np.outer(self._units.rate, self._nodes.horizons)[..., None] > age
        return self._summed(self._of_replacements(late) * reaches @ self._values)


def _refuse_countless_lives(model: Regression, units: Fleet, horizon: float) -> None:
    """A life far shorter than a cell is lost to rounding."""
    short = units.rate[:, None] * horizon / _MOST_LIVES
    if (model.log_survival(short, units.designs) < np.log(0.5)).any():
        raise DataError(
            f"A horizon of {horizon:g} spans over {_MOST_LIVES:,.0f} lives, which is too many to "
            "count with replace=True. Check the unit of the horizon and the rate of use. In the "
            "long run, each unit fails once in every mean life."
        )


class Replacements:
    """What replacement adds at rising horizons, on lattices that suit a model and some units."""

    def __init__(self, model: Regression, units: Fleet, horizons: Array, values: Array) -> None:
        self._values, self._shape = values, (len(horizons), values.shape[1])
        later, self.lattices = horizons[horizons > 0], list[_Lattice]()
        if len(later) and model.baseline.is_discrete:
            if (steps := later[-1] * units.rate.max()) >= _MOST_STEPS:
                raise DataError(
                    f"A horizon of {steps:g} steps is above the limit of {_MOST_STEPS:,} for "
                    "replacement in discrete time. Use a continuous model."
                )
            self.lattices = [_WholeSteps(later, int(steps) + 3)]
        elif len(later):
            _refuse_countless_lives(model, units, later[-1])
            reaches = lattice.level_reaches(later, later[-1])
            self.lattices = [
                self._fine_enough(model, units, later[reaches == reach])
                for reach in np.unique(reaches)
            ]

    def _fine_enough(self, model: Regression, units: Fleet, horizons: Array) -> _Lattice:
        """The first lattice that agrees with one twice as fine."""
        first = units.count @ failure_chances(model, units, ages_after(units, horizons)).sum(axis=2)

        def moments(size: int) -> Array:
            found = _Renewals(model, units, _Lattice(horizons, size), self._values)
            return np.array([found.mean(), found.variance()])[..., self._values.shape[0]]

        coarse = moments(_SIZES[0])
        for size in _SIZES[1:]:
            fine = moments(size)
            # The variance need not be known as closely as the mean.
            gaps = np.abs(fine - coarse) * [[1], [0.01]] / np.maximum(first + fine[0], 1e-300)
            if gaps.max() < _TOLERANCE:
                return _Lattice(horizons, size // 2)
            coarse = fine
        if gaps.max() > _ROUGH:
            warn(
                f"The failures of replacements by {horizons[-1]:g} are known to about "
                f"{gaps.max():.0%} only, since that horizon spans very many lives."
            )
        return _Lattice(horizons, size)

    def _joined(self, parts: list[Array]) -> Array:
        """The lattices' results, after zeros for a horizon of 0."""
        none = np.zeros((self._shape[0] - sum(map(len, parts)), self._shape[1]))
        return np.vstack([none, *parts])

    def means(self, model: Regression, units: Fleet) -> Array:
        """What they add to the mean, by horizon and column."""
        return self._joined(
            [_Renewals(model, units, x, self._values).mean() for x in self.lattices]
        )

    def totals(self, model: Regression, units: Fleet, last_age: float) -> Array:
        """What they add to the mean, to the variance, and to the mean past an age."""
        found = (_Renewals(model, units, nodes, self._values) for nodes in self.lattices)
        parts = [(each.mean(), each.variance(), each.past(last_age)) for each in found]
        return np.array([self._joined([part[k] for part in parts]) for k in range(3)])
