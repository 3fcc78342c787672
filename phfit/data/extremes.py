"""Values of a covariate so far from the rest that they alone decide its effect."""

import numpy as np
import pandas as pd

from phfit._text import listed
from phfit._types import Array
from phfit.io.columns import rows_named
from phfit.terms.covariates import Covariates
from phfit.terms.linear import Linear

_GAP = 10.0  # times the range of the other values
_MOST_SHARE = 0.2


def _far_rows(values: Array) -> Array:
    """The few values beyond a gap that dwarfs the range of the rest, at either end."""
    far = np.zeros(len(values), dtype=bool)
    low, high = np.quantile(values, [_MOST_SHARE, 1 - _MOST_SHARE], method="nearest")
    if high == low or np.ptp(values) <= _GAP * (high - low):
        return far
    for sign, start, other in ((1, high, low), (-1, -low, -high)):
        tail = np.unique(sign * values[sign * values >= start])
        if len(gaps := np.flatnonzero(np.diff(tail) > _GAP * (tail[:-1] - other))):
            far |= sign * values > tail[gaps[0]]
    return far


def extreme_notes(frame: pd.DataFrame, covariates: Covariates | None, designs: Array) -> list[str]:
    """A warning for each plain column of a formula that has such values."""
    notes = {}
    for term, span in zip(covariates.terms, covariates.spans, strict=True) if covariates else ():
        for k, name in enumerate(term.names if isinstance(term, Linear) else ()):
            if name in term.variables and name in frame:
                series = frame[name]
                if (far := _far_rows(designs[:, span.start + k])).any():
                    rest = series[~far]
                    notes[name] = (
                        f"Column {name!r} has {listed(series[far].unique(), 3)} "
                        f"({rows_named(series, far)}), where all other values lie between "
                        f"{rest.min():.4g} and {rest.max():.4g}. Such a value alone can decide the "
                        "column's effect. If it is a code for a missing value, or a slip, correct "
                        "it or remove the row; if it is real, transform the column."
                    )
    return list(notes.values())
