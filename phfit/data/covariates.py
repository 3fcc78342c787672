"""A fit's formulas, and the design matrices that they give."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import folded, listed
from phfit._types import Array
from phfit.data.designs import Designs
from phfit.data.encoding import Encoding, learn
from phfit.data.observations import Observations
from phfit.data.options import DataOptions
from phfit.data.units import refuse_units, varies_within
from phfit.io.columns import MISSING_MARKS, as_frame, column

NO_FORMULA = Encoding("1", (), (), np.zeros(0), {}, {})


@dataclass(frozen=True)
class Covariates:
    """The formulas for time, for the causes' odds and for hazards.

    ``shared`` gives all causes one effect on time or hazard. For each formula, ``roots`` has the
    triangular R for which R'R is the covariance of its columns in the fitted rows.
    """

    time: Encoding
    cause: Encoding
    hazard: Encoding
    shared: bool
    roots: tuple[Array, ...]

    @property
    def encodings(self) -> tuple[Encoding, Encoding, Encoding]:
        """The three formulas."""
        return self.time, self.cause, self.hazard

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that any formula reads."""
        return tuple(sorted({name for each in self.encodings for name in each.variables}))

    def designs(self, table: object) -> Designs:
        """The design matrices of new rows."""
        frame = as_rows(table)
        if not len(frame):
            raise DataError("X has no rows.")
        none = np.zeros((len(frame), 0))
        return Designs(*(each.design(frame) if each.names else none for each in self.encodings))


def as_rows(table: object) -> pd.DataFrame:
    """Covariates as a table, also from one row given as a Series or a dict of values."""
    if isinstance(table, pd.Series):
        return pd.DataFrame([table.to_dict()], index=[0 if table.name is None else table.name])
    if isinstance(table, dict) and all(np.ndim(value) == 0 for value in table.values()):
        return pd.DataFrame([table])
    return as_frame(table)


def _covariance_root(design: Array, weight: Array) -> Array:
    triangle = np.asarray(np.linalg.qr(design * np.sqrt(weight / weight.sum())[:, None], mode="r"))
    return triangle * np.sign(np.diag(triangle))[:, None]


def with_covariates(
    data: Observations, frame: pd.DataFrame, options: DataOptions
) -> tuple[Observations, Covariates | None]:
    """Add the design matrices to observations that came from the rows of ``frame``."""
    learned = [
        (NO_FORMULA, np.zeros((len(data), 0))) if text is None else learn(text, frame, data.weight)
        for text in (options.formula, options.cause_formula, options.hazard_formula)
    ]
    time, cause, hazard = encodings = [encoding for encoding, _ in learned]
    designs = Designs(*(design for _, design in learned))
    if not designs.n_columns:
        return data, None
    if data.unit is not None:
        refuse_units(
            column(frame, options.id_col, "id_col"),
            varies_within(data.unit, np.hstack([designs.time, designs.cause])),
            "whose covariates change",
            "Only those in hazard_formula may; formula and cause_formula describe a whole life.",
        )
    categories = {name: levels for each in encodings for name, levels in each.categories.items()}
    notes = [
        f"{listed(marks)} in column {factor!r} was read as a category. If it means a missing "
        "value, fill it in or remove those rows."
        for factor, levels in categories.items()
        if (marks := [level for level in levels if folded(level) in MISSING_MARKS - {"none", "-"}])
    ]
    roots = tuple(_covariance_root(design, data.weight) for design in designs.matrices)
    covariates = Covariates(time, cause, hazard, bool(options.shared_effects), roots)
    return replace(data, covariates=designs, notes=(*data.notes, *notes)), covariates
