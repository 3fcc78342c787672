"""From a call's formulas to its terms, and the observations' design matrix."""

from dataclasses import replace

import numpy as np
import pandas as pd

from phfit._text import folded, listed
from phfit.data.observations import Observations
from phfit.data.options import FORMULAS, DataOptions
from phfit.data.units import refuse_units, varies_within
from phfit.io.columns import MISSING_MARKS, column
from phfit.terms.base import HAZARD, ROLES
from phfit.terms.covariates import Covariates
from phfit.terms.linear import Linear


def _missing_marks(term: Linear) -> list[str]:
    return [
        f"{listed(marks)} in column {factor!r} was read as a category. If it means a missing "
        "value, fill it in or remove those rows."
        for factor, levels in term.encoding.categories.items()
        if (marks := [level for level in levels if folded(level) in MISSING_MARKS - {"none", "-"}])
    ]


def with_covariates(
    data: Observations, frame: pd.DataFrame, options: DataOptions
) -> tuple[Observations, Covariates | None]:
    """Add the design matrix to observations that came from the rows of ``frame``."""
    learned = [
        Linear.learn(formula, frame, data.weight, role)
        for name, role in zip(FORMULAS, ROLES, strict=True)
        if (formula := vars(options)[name]) is not None
    ]
    if not (learned := [(term, columns) for term, columns in learned if term.names]):
        return data, None
    for term, columns in learned:
        if data.unit is not None and term.acts_on != HAZARD:
            refuse_units(
                column(frame, options.id_col, "id_col"),
                varies_within(data.unit, columns),
                "whose covariates change",
                "Only those in hazard_formula may; formula and cause_formula describe a whole "
                "life.",
            )
    terms, blocks = zip(*learned, strict=True)
    notes = dict.fromkeys(note for term in terms for note in _missing_marks(term))
    data = replace(data, covariates=np.hstack(blocks), notes=(*data.notes, *notes))
    return data, Covariates(terms, bool(options.shared_effects))
