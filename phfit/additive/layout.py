"""Where each coefficient of an additive model acts.

A log hazard ratio is a sum of coefficients, each times a *feature* of the unit and a *function*
of time. The features are the design's columns, some products of those, and an indicator for each
level of each group. The functions are constant within each of about 50 periods.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np

from phfit._record import Record
from phfit._types import Array
from phfit.terms.base import BENDS, CONSTANT, LINE, Block
from phfit.terms.covariates import Covariates
from phfit.terms.curves import line_and_bends
from phfit.terms.special import Offset

_TIME_KNOTS, _TIME_BENDS = 14, 7


def time_functions(events: Array) -> Array:
    """By period: 1, a line and its bends, which average 0 over these numbers of failures.

    The periods are even in a blend of time, log time and rank, and so is the line.
    """
    places = np.arange(len(events), dtype=float)
    knots = np.linspace(0, places[-1], min(_TIME_KNOTS, len(events)))
    basis = line_and_bends(places, knots, events + 0.01 * events.mean(), _TIME_BENDS)
    return np.column_stack([np.ones(len(events)), basis])


class Products(NamedTuple):
    """Features (x'a + c)(x'b + d) - m. The last rows of ``left`` and ``right`` are c and d."""

    left: Array
    right: Array
    means: Array
    names: tuple[str, ...]  # of each one's block
    in_time: tuple[int, ...]

    @classmethod
    def none(cls, width: int) -> Self:
        """No products of a design of this width."""
        return cls(np.zeros((width + 1, 0)), np.zeros((width + 1, 0)), np.zeros(0), (), ())

    def __call__(self, designs: Array) -> Array:
        left, right = (designs @ side[:-1] + side[-1] for side in (self.left, self.right))
        return left * right - self.means

    @classmethod
    def read(cls, record: Record, width: int) -> Self:
        """The products that a file holds."""
        count = len(names := record.texts("names"))
        left, right = (record.array(key, (width + 1, count)) for key in ("left", "right"))
        in_time = tuple(record.integers("in_time", (count,), CONSTANT, LINE).tolist())
        return cls(left, right, record.array("means", (count,)), names, in_time)


class Placed(NamedTuple):
    """A block, its term's position (-1 for a product), and its coefficients' place."""

    block: Block
    term: int
    span: slice
    features: Array
    functions: Array


class Features(NamedTuple):
    """Some units' dense features, the numbers of their indicators that are 1, and their offsets."""

    dense: Array
    indicators: Array
    offset: Array


@dataclass(frozen=True, eq=False)
class Layout:
    """One cause's coefficients. ``breaks`` are the log times between the periods."""

    covariates: Covariates
    breaks: Array
    functions: Array  # by period
    products: Products

    @property
    def n_dense(self) -> int:
        """The number of features before the indicators."""
        return self.covariates.width + len(self.products.names)

    @cached_property
    def _coded(self) -> dict[int, range]:
        """Each column of codes, and its indicators."""
        found, first = {}, self.n_dense
        for term, span in zip(self.covariates.terms, self.covariates.spans, strict=True):
            for block in term.blocks():
                if block.n_levels and (column := span.start + block.columns[0]) not in found:
                    found[column] = range(first, first := first + block.n_levels)
        return found

    @property
    def n_features(self) -> int:
        """The number of all features."""
        return self.n_dense + sum(map(len, self._coded.values()))

    @cached_property
    def blocks(self) -> list[Placed]:
        """The blocks in the order of their coefficients, with the groups last."""
        covariates, products = self.covariates, self.products
        found = [
            (block, k, span.start)
            for k, (term, span) in enumerate(zip(covariates.terms, covariates.spans, strict=True))
            for block in term.blocks()
        ]
        for k, (name, in_time) in enumerate(zip(products.names, products.in_time, strict=True)):
            found.append((Block(name, range(k, k + 1), in_time, pooled=True), -1, covariates.width))
        functions = {CONSTANT: [0], LINE: [1], BENDS: range(2, self.functions.shape[1])}
        placed, end = [], 0
        for block, term, first in sorted(found, key=lambda each: each[0].n_levels):
            own = first + np.array(block.columns)
            own = np.array(self._coded[own[0]]) if block.n_levels else own
            times = np.array(functions[block.in_time], dtype=int)
            if size := len(own) * len(times):
                span = slice(end, end := end + size)
                placed.append(
                    Placed(block, term, span, np.repeat(own, len(times)), np.tile(times, len(own)))
                )
        return placed

    @cached_property
    def places(self) -> Array:
        """Each coefficient's feature, function and block, as three rows."""
        parts = [
            [each.features, each.functions, np.full(len(each.features), k)]
            for k, each in enumerate(self.blocks)
        ]
        return np.hstack([np.zeros((3, 0), dtype=int), *parts])

    @cached_property
    def owners(self) -> Array:
        """Each coefficient's term."""
        return np.array([each.term for each in self.blocks], dtype=int)[self.places[2]]

    @property
    def size(self) -> int:
        """The number of coefficients."""
        return self.places.shape[1]

    @cached_property
    def used_functions(self) -> Array:
        """The functions that some coefficient has; with the constant alone, of one period."""
        count = 1 + self.places[1].max(initial=0)
        return self.functions[: 1 if count == 1 else None, :count]

    @cached_property
    def whitenings(self) -> dict[int, Array]:
        """By the term's position, the matrix from its columns to its features, if they differ."""
        matrices = (term.whitening for term in self.covariates.terms)
        return {k: matrix for k, matrix in enumerate(matrices) if matrix is not None}

    @cached_property
    def _offsets(self) -> list[int]:
        pairs = zip(self.covariates.terms, self.covariates.spans, strict=True)
        return [span.start for term, span in pairs if isinstance(term, Offset)]

    def features(self, designs: Array) -> Features:
        """Those of some units."""
        dense = np.hstack([designs, self.products(designs)])
        for k, matrix in self.whitenings.items():
            span = self.covariates.spans[k]
            dense[:, span] = designs[:, span] @ matrix
        first = np.array([own.start for own in self._coded.values()], dtype=int)
        last = np.array([own.stop - 1 for own in self._coded.values()], dtype=int)
        indicators = np.clip(designs[:, list(self._coded)].astype(int) + first, first, last)
        return Features(dense, indicators, designs[:, self._offsets].sum(axis=1))

    def table(self, coefficients: Array) -> Array:
        """Coefficients [cause, coefficient] as an array [feature, function, cause]."""
        table = np.zeros((self.n_features, self.used_functions.shape[1], len(coefficients)))
        table[self.places[0], self.places[1]] = coefficients.T
        return table

    def scores(self, features: Features, table: Array) -> Array:
        """The weight of each function of time, by unit, function and cause."""
        dense = features.dense @ table[: self.n_dense].reshape(self.n_dense, -1)
        scores = dense.reshape(len(dense), *table.shape[1:])
        for own in features.indicators.T:
            scores += table[own]
        scores[:, 0] += features.offset[:, None]
        return scores


@dataclass(frozen=True, eq=False)
class AdditiveRatios:
    """The hazard ratios that a `Layout.table` gives."""

    layout: Layout
    table: Array

    @property
    def breaks(self) -> Array:
        return self.layout.breaks[: len(self.layout.used_functions) - 1]

    def __call__(self, designs: Array) -> Array:
        scores = self.layout.scores(self.layout.features(designs), self.table)
        by_period = self.layout.used_functions @ scores.swapaxes(0, 1).reshape(scores.shape[1], -1)
        return by_period.reshape(-1, len(scores), scores.shape[2]).swapaxes(0, 1)
