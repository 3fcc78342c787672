"""From a call's formulas to its terms, and the observations' design matrix."""

from dataclasses import replace
from itertools import product

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._text import folded, listed
from phfit._types import Array
from phfit.data.observations import Observations
from phfit.data.options import FORMULAS, DataOptions
from phfit.data.units import refuse_units, varies_within
from phfit.io.columns import MISSING_MARKS, column
from phfit.terms.base import HAZARD, ROLES, Term
from phfit.terms.covariates import Covariates
from phfit.terms.groups import Strata
from phfit.terms.linear import Linear
from phfit.terms.special import Smooth
from phfit.terms.splitting import terms_of

_FEW_COLUMNS, _EVENTS_FOR_EACH_EFFECT = 5, 5


def _missing_marks(term: Linear) -> list[str]:
    return [
        f"{listed(marks)} in column {factor!r} was read as a category. If it means a missing "
        "value, fill it in or remove those rows."
        for factor, levels in term.encoding.categories.items()
        if (marks := [level for level in levels if folded(level) in MISSING_MARKS - {"none", "-"}])
    ]


def _too_few_events(linear: list[Linear], data: Observations, options: DataOptions) -> list[str]:
    width = max((len(term.names) for term in linear), default=0)
    events = data.weight @ data.is_event
    effects = width * (1 if options.shared_effects else len(data.causes))
    if width < _FEW_COLUMNS or events >= _EVENTS_FOR_EACH_EFFECT * effects:
        return []
    return [
        f"The formula has {effects} effects for {events:.0f} events. With fewer than "
        f"{_EVENTS_FOR_EACH_EFFECT} events for each, ratios come out too extreme, and predictions "
        "may be worse than without covariates. Use fewer columns or, to predict, "
        'AutoFitter(covariates="all"), which shrinks each effect as the data ask.'
    ]


def _refuse_constant_in_strata(learned: list[tuple[Term, Array]]) -> None:
    """The strata's baselines would take up such an effect, and only their prior would split it."""
    strata = [
        (term, codes[:, 0].astype(int)) for term, codes in learned if isinstance(term, Strata)
    ]
    for (stratum, codes), (term, columns) in product(strata, learned):
        if isinstance(term, Linear | Smooth):
            for name, values in zip(term.names, columns.T, strict=True):
                if not len(varies_within(codes, values)):
                    raise DataError(
                        f"{name} does not vary within {stratum.label}, whose baselines take up "
                        "its effect. Remove it, or use re() in place of strata()."
                    )


def with_covariates(
    data: Observations, frame: pd.DataFrame, options: DataOptions
) -> tuple[Observations, Covariates | None]:
    """Add the design matrix to observations that came from the rows of ``frame``."""
    learned = [
        pair
        for name, role in zip(FORMULAS, ROLES, strict=True)
        if (formula := vars(options)[name]) is not None
        for pair in terms_of(formula, frame, data.weight, role)
    ]
    if not learned:
        return data, None
    _refuse_constant_in_strata(learned)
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
    linear = [term for term in terms if isinstance(term, Linear)]
    notes = [*dict.fromkeys(note for term in linear for note in _missing_marks(term))]
    notes += _too_few_events(linear, data, options)
    data = replace(data, covariates=np.hstack(blocks), notes=(*data.notes, *notes))
    return data, Covariates(terms, bool(options.shared_effects))
