"""A fit's formulas, and the design matrices that they give."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import folded, listed
from phfit._types import Array
from phfit.data.encoding import Encoding, learn
from phfit.data.observations import Observations
from phfit.io.columns import MISSING_MARKS, as_frame


@dataclass(frozen=True)
class Covariates:
    """The formulas for time and for cause. ``shared`` gives all causes one effect on time."""

    time: Encoding
    cause: Encoding
    shared: bool

    @property
    def variables(self) -> tuple[str, ...]:
        """The columns that either formula reads."""
        return tuple(sorted({*self.time.variables, *self.cause.variables}))

    def designs(self, table: Any) -> tuple[Array, Array]:
        """The two design matrices of new rows."""
        frame = as_rows(table)
        if not len(frame):
            raise DataError("X has no rows.")
        return self.time.design(frame), self.cause.design(frame)


def as_rows(table: Any) -> pd.DataFrame:
    """Covariates as a table, also from one row given as a Series or a dict of values."""
    if isinstance(table, pd.Series):
        return pd.DataFrame([table.to_dict()], index=[0 if table.name is None else table.name])
    if isinstance(table, dict) and all(np.ndim(value) == 0 for value in table.values()):
        return pd.DataFrame([table])
    return as_frame(table)


def with_covariates(
    data: Observations, frame: pd.DataFrame, formula: Any, cause_formula: Any, shared: bool
) -> tuple[Observations, Covariates | None]:
    """Add the design matrices to observations that came from the rows of ``frame``."""
    if formula is None and cause_formula is None:
        return data, None
    (time, time_design), (cause, cause_design) = (
        learn("1" if text is None else text, frame, data.weight)
        for text in (formula, cause_formula)
    )
    if cause.names and len(data.causes) == 1:
        raise DataError("cause_formula shifts the odds between causes, and there is only one.")
    if not time.names + cause.names:
        return data, None
    notes = [
        f"{listed(marks)} in column {factor!r} was read as a category. If it means a missing "
        "value, fill it in or remove those rows."
        for factor, levels in (time.categories | cause.categories).items()
        if (marks := [level for level in levels if folded(level) in MISSING_MARKS - {"none", "-"}])
    ]
    data = replace(
        data, time_design=time_design, cause_design=cause_design, notes=(*data.notes, *notes)
    )
    return data, Covariates(time, cause, bool(shared))
