"""Splitting rows into labelled groups."""

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._limits import MAX_GROUPS
from phfit._text import plain
from phfit._types import Array, Label
from phfit.data.causes import sorted_labels
from phfit.io.columns import refuse_rows


def by_label(series: pd.Series) -> dict[Label, Array]:
    """A mask for each value of a column."""
    refuse_rows(
        series, series.isna().to_numpy(), "a missing group", "Fill it in or remove those rows."
    )
    codes, found = pd.factorize(series, sort=isinstance(series.dtype, pd.CategoricalDtype))
    if len(found) > MAX_GROUPS:
        raise DataError(
            f"Column {series.name!r} has {len(found):,} different values, above the limit of "
            f"{MAX_GROUPS} groups. Bin it first, or use it in a formula."
        )
    masks = {plain(label): codes == k for k, label in enumerate(found)}
    order = masks if isinstance(series.dtype, pd.CategoricalDtype) else sorted_labels(masks)
    return {label: masks[label] for label in order}


def by_range(series: pd.Series) -> dict[Label, Array]:
    """As ``by_label``, but a number with many values is cut at its tertiles."""
    if series.dtype.kind not in "iuf" or series.nunique() <= 5 or series.isna().any():
        return by_label(series)
    values = series.to_numpy(dtype=float)
    part = np.searchsorted(np.quantile(values, [1 / 3, 2 / 3]), values)
    masks = (part == k for k in np.unique(part))
    return {f"{values[mask].min():.4g} to {values[mask].max():.4g}": mask for mask in masks}
