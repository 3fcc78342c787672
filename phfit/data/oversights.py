"""Signs that a table was meant to be read in another way than its keywords say."""

import numpy as np
import pandas as pd

from phfit._text import counted, folded
from phfit.data.observations import Observations
from phfit.data.options import FORMULAS, DataOptions

COUNT_NAMES = frozenset({"count", "counts", "freq", "frequency", "qty", "quantity"})
_FEWEST_CLUSTERS = 10
_STARTS_BY_STOP = {"stop": "start", "tstop": "tstart"}


def _unused_counts(frame: pd.DataFrame, options: DataOptions, data: Observations) -> list[str]:
    if options.weights_col is not None or options.given().keys() & set(FORMULAS):
        return []
    for name, series in frame.items():
        if folded(name) in COUNT_NAMES and series.dtype.kind in "iuf":
            rows = pd.DataFrame({"n": series.to_numpy(), "time": data.time, "cause": data.cause})
            # A table whose rows were already repeated by their counts has duplicates.
            if len(many := rows[rows["n"] > 1]) and not many.duplicated().any():
                return [
                    f"Each row was read as one unit, although there is a column {name!r}. If it "
                    f"counts the units in a row, pass weights_col={name!r}; if not, drop it."
                ]
    return []


def _unused_starts(frame: pd.DataFrame, options: DataOptions) -> list[str]:
    start = _STARTS_BY_STOP.get(str(folded(options.duration_col)))
    if start is None or options.entry_col is not None or options.lower_bound_col is not None:
        return []
    return [
        f"Each row was read as one unit that was followed from time 0, although there is a column "
        f"{name!r}. Pass entry_col={name!r}, and id_col if a unit has several rows; or drop it."
        for name, series in frame.items()
        if folded(name) == start and series.dtype.kind in "iuf" and (series > 0).any()
    ]


def _few_clusters(options: DataOptions, data: Observations) -> list[str]:
    if data.cluster is None or (count := len(np.unique(data.cluster))) >= _FEWEST_CLUSTERS:
        return []
    return [
        f"Column {options.cluster_col!r} has only {counted(count, 'cluster')}. Robust errors need "
        "a few dozen, so these errors and p-values may be far too small. With so few, put the "
        "column in a formula instead."
    ]


def oversights(frame: pd.DataFrame, options: DataOptions, data: Observations) -> list[str]:
    """The warnings about a table that is to be fitted."""
    unused = _unused_counts(frame, options, data) + _unused_starts(frame, options)
    return unused + _few_clusters(options, data)
