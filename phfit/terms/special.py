"""The terms of ``hazard_formula`` that are more than columns: s, tv, offset, strata and re."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._record import Record
from phfit._types import Array
from phfit.terms.base import BENDS, FREE, HAZARD, LINE, Block, Term
from phfit.terms.curves import Curve, spline_curve
from phfit.terms.linear import Linear

_KNOTS = 12


@dataclass(frozen=True)
class _OfColumns(Term):
    """A term whose argument is an ordinary formula."""

    label: str
    inner: Linear

    @property
    def variables(self) -> tuple[str, ...]:
        return self.inner.variables

    @property
    def names(self) -> tuple[str, ...]:
        return (self.label,)

    def columns(self, frame: pd.DataFrame) -> Array:
        return self.inner.columns(frame)

    def fields(self) -> dict[str, object]:
        return {"label": self.label, "inner": self.inner.fields()}

    @classmethod
    def read(cls, record: Record) -> Self:
        return cls(record.text("label"), Linear.read(record.record("inner")))


def _one_number(label: str, code: str, frame: pd.DataFrame, weight: Array) -> tuple[Linear, Array]:
    inner, columns = Linear.learn(code, frame, weight, HAZARD)
    if inner.encoding.categories or columns.shape[1] != 1:
        raise DataError(
            f"{label} needs one column of numbers. For categories, name the column by itself, or "
            "use strata() or re()."
        )
    return inner, columns


class Offset(_OfColumns):
    """A known part of every cause's log hazard."""

    kind = "offset"

    @classmethod
    def learn(cls, label: str, code: str, frame: pd.DataFrame, weight: Array) -> tuple[Self, Array]:
        """The term, and its column in the fitted rows."""
        inner, columns = _one_number(label, code, frame, weight)
        if np.abs(columns).max() > 50:
            raise DataError(
                f"{label} spans a factor of more than exp(50) in the hazard. An offset is on the "
                "log scale: for an exposure z, write offset(log(z))."
            )
        return cls(label, inner), columns

    def blocks(self) -> list[Block]:
        return []


class Varying(_OfColumns):
    """How the log ratios of some columns depart, over time, from their averages."""

    kind = "varying"

    @classmethod
    def learn(cls, label: str, code: str, frame: pd.DataFrame, weight: Array) -> tuple[Self, Array]:
        """The term, and its columns in the fitted rows."""
        inner, columns = Linear.learn(code, frame, weight, HAZARD)
        return cls(label, inner), columns

    @property
    def names(self) -> tuple[str, ...]:
        return self.inner.names

    @property
    def whitening(self) -> Array:
        return self.inner.whitening

    def blocks(self) -> list[Block]:
        columns = range(len(self.names))
        return [Block("trend", columns, LINE, deviation=FREE), Block("bends", columns, BENDS)]


@dataclass(frozen=True)
class Smooth(_OfColumns):
    """A smooth function of a number. The line is left to the formula, if that has it too."""

    kind = "smooth"

    curve: Curve
    has_line: bool

    @classmethod
    def learn(
        cls, label: str, code: str, frame: pd.DataFrame, weight: Array, taken: tuple[str, ...]
    ) -> tuple[Self, Array]:
        """The term, and its columns in the fitted rows. ``taken`` are the formula's columns."""
        inner, columns = _one_number(label, code, frame, weight)
        if len(np.unique(columns)) < 3:
            raise DataError(f"{label} needs three or more different values. Leave out the s().")
        curve = spline_curve(columns[:, 0], weight, _KNOTS)
        if not (has_line := inner.names[0] not in taken):
            curve = Curve(curve.points, curve.values[:, 1:])
        return cls(label, inner, curve, has_line), curve(columns[:, 0])

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"{self.label}[{k}]" for k in range(self.curve.values.shape[1]))

    def columns(self, frame: pd.DataFrame) -> Array:
        return self.curve(self.inner.columns(frame)[:, 0])

    def blocks(self) -> list[Block]:
        line = [Block("linear", range(1), deviation=FREE)] if self.has_line else []
        return [*line, Block("curve", range(len(line), len(self.names)))]

    def fields(self) -> dict[str, object]:
        return super().fields() | {"curve": self.curve._asdict(), "has_line": self.has_line}

    @classmethod
    def read(cls, record: Record) -> Self:
        inner, curve = Linear.read(record.record("inner")), Curve.read(record.record("curve"))
        return cls(record.text("label"), inner, curve, record.flag("has_line"))
