"""Splitting rows into labelled groups, to compare them."""

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._limits import MAX_GROUPS
from phfit._text import plain
from phfit._types import Array, Label
from phfit.data.arguments import add_values
from phfit.data.causes import sorted_labels
from phfit.data.observations import Observations
from phfit.data.units import varies_within
from phfit.io.columns import refuse_rows, spreadsheet_errors


def with_column(frame: pd.DataFrame, given: object, option: str) -> tuple[pd.DataFrame, Label]:
    """The table and the name of a column in it, which may have been given by its values."""
    if not pd.api.types.is_list_like(given):
        return frame, given
    if np.shape(np.asarray(given, dtype=object)) != (len(frame),):
        raise DataError(f"{option} takes one column's name, or a value for each row.")
    frame = frame.copy(deep=False)
    return frame, add_values(frame, given, option)


def by_label(series: pd.Series, most: int = MAX_GROUPS) -> dict[Label, Array]:
    """A mask for each value of a column."""
    refuse_rows(
        series, series.isna().to_numpy(), "a missing group", "Fill it in or remove those rows."
    )
    codes, found = pd.factorize(series, sort=isinstance(series.dtype, pd.CategoricalDtype))
    if len(found) > most:
        raise DataError(
            f"Column {series.name!r} has {len(found):,} different values, above the limit of "
            f"{most} groups. Bin it first, or use it in a formula."
        )
    for note in spreadsheet_errors(series):
        warn(note, DataWarning)
    masks = {plain(label): codes == k for k, label in enumerate(found)}
    order = masks if isinstance(series.dtype, pd.CategoricalDtype) else sorted_labels(masks)
    return {label: masks[label] for label in order}


def require_constant(series: pd.Series, data: Observations) -> None:
    """Refuse groups that units move between, since such a group has no incidence."""
    if data.unit is not None:
        moved = pd.RangeIndex(len(data)).isin(varies_within(data.unit, pd.factorize(series)[0]))
        remedy = "Groups must be fixed from the start. Use it in hazard_formula instead."
        refuse_rows(series, moved, "a value that changes within a unit", remedy)
