"""The ordinary part of a formula, whose columns each have a free coefficient."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from phfit._limits import MAX_COEFFICIENTS
from phfit._record import Record, tagged
from phfit._types import Array
from phfit.terms.base import HAZARD, ROLES, Term
from phfit.terms.encoding import Encoding, learn
from phfit.terms.formulas import require_safe


@dataclass(frozen=True)
class Linear(Term):
    """``root`` is the triangular R for which R'R is the columns' covariance in the fitted rows."""

    kind = "linear"

    encoding: Encoding
    root: Array
    acts_on: str = HAZARD

    @classmethod
    def learn(
        cls, formula: object, frame: pd.DataFrame, weight: Array, acts_on: str
    ) -> tuple[Self, Array]:
        """The term of a formula, and its columns in the rows from which it was learned."""
        encoding, design = learn(formula, frame, weight)
        scaled = design * np.sqrt(weight / weight.sum())[:, None]
        triangle = np.asarray(np.linalg.qr(scaled, mode="r"))
        return cls(encoding, triangle * np.sign(np.diag(triangle))[:, None], acts_on), design

    @property
    def variables(self) -> tuple[str, ...]:
        return self.encoding.variables

    @property
    def names(self) -> tuple[str, ...]:
        return self.encoding.names

    @property
    def whitening(self) -> Array:
        return np.linalg.inv(self.root)

    def columns(self, frame: pd.DataFrame) -> Array:
        return self.encoding.design(frame)

    def fields(self) -> dict[str, object]:
        encoding = self.encoding
        require_safe(encoding.formula)
        return {
            "acts_on": self.acts_on,
            "formula": encoding.formula,
            "variables": encoding.variables,
            "columns": encoding.names,
            "means": encoding.means,
            "covariance_root": self.root,
            "categories": {name: tagged(levels) for name, levels in encoding.categories.items()},
            "transforms": {call: tagged(state) for call, state in encoding.transform_state.items()},
            "legacy_exp10": encoding.legacy_exp10,
            "orders": {name: tagged(levels) for name, levels in encoding.orders.items()},
            "array_width": encoding.array_width,
        }

    @classmethod
    def read(cls, record: Record) -> Self:
        require_safe(formula := record.text("formula"))
        names = record.texts("columns")
        record.require(len(names) <= MAX_COEFFICIENTS, "columns", f"at most {MAX_COEFFICIENTS}")
        levels, states = record.record("categories"), record.record("transforms")
        root = record.array("covariance_root", (len(names), len(names)))
        is_valid = not np.tril(root, -1).any() and (np.diag(root) > 0).all()
        record.require(is_valid, "covariance_root", "upper triangular, with a positive diagonal")
        transforms = {call: states.value(call) for call in states.names()}
        for call, state in transforms.items():
            states.require(isinstance(state, dict), call, "pairs")
            assert isinstance(state, dict)
            # A spline solves a square system in its knots, of which it has under two a column.
            is_small = np.size(np.array(state.get("knots"), object)) <= 2 * len(names) + 10
            states.require(is_small, call, "a spline with knots for its columns, and no more")
        has_orders = "orders" in record.names()  # files of formats 1 and 2 lack it, and the width
        orders = record.record("orders") if has_orders else Record({}, "orders")
        encoding = Encoding(
            formula,
            record.texts("variables"),
            names,
            record.array("means", (len(names),)),
            {factor: list(levels.labels(factor)) for factor in levels.names()},
            transforms,
            record.flag("legacy_exp10"),
            {name: list(orders.labels(name)) for name in orders.names()},
            record.integer("array_width") if has_orders and record.has("array_width") else None,
        )
        return cls(encoding, root, record.text("acts_on", ROLES))
