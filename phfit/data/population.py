"""The covariates of the fitted units as they were given, so that one of them can be changed."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

from phfit._types import Array
from phfit.data.observations import Observations
from phfit.data.units import varies_within
from phfit.io.columns import column


def variables_in(frame: pd.DataFrame, names: tuple[str, ...]) -> pd.DataFrame:
    """A copy of the columns that formulas read."""
    columns = {name: column(frame, name, "the formula").array for name in names}
    return pd.DataFrame(columns, copy=True)


@dataclass(frozen=True)
class Population:
    """Rows of covariates with weights, as a sample.

    Rows of one ``group`` were drawn together, and each group stands for ``copies`` such draws.
    ``changing`` names the covariates that some unit does not keep at its first value.
    """

    table: pd.DataFrame
    weight: Array
    group: Array
    copies: Array
    changing: tuple[str, ...] = ()

    @classmethod
    def of(cls, variables: pd.DataFrame, data: Observations, most: int) -> Self:
        """Each unit's first row, with equal ones merged; if over ``most``, an even sample."""
        first = data.first_and_last[0]
        table, weight = variables[first], data.weight[first]
        keys = [pd.factorize(table[name])[0] for name in table]
        if data.cluster is not None:
            keys.append(data.cluster[first])
        order = np.lexsort(keys)
        starts = np.flatnonzero(np.append(True, np.diff(np.array(keys)[:, order]).any(axis=0)))
        rows, total = order[starts], np.add.reduceat(weight[order], starts)
        # Survey weights count for Kish's effective number of units.
        copies = total**2 / np.add.reduceat(weight[order] ** 2, starts) if data.robust else total
        if len(rows) > most:
            marks = (np.arange(most) + 0.5) / most * total.sum()
            kept, hits = np.unique(np.searchsorted(np.cumsum(total), marks), return_counts=True)
            rows, total, copies = rows[kept], hits.astype(float), np.minimum(copies[kept], hits)
        group = np.arange(len(rows))
        if data.cluster is not None:
            group = pd.factorize(data.cluster[first][rows])[0]
            copies = np.ones(group.max() + 1)
        changing = tuple(
            str(name)
            for name, series in variables.items()
            if data.unit is not None and len(varies_within(data.unit, pd.factorize(series)[0]))
        )
        return cls(table.iloc[rows].reset_index(drop=True), total, group, copies, changing)

    @classmethod
    def fixed(cls, table: pd.DataFrame, weight: Array) -> Self:
        """Units that are themselves of interest, and so no sample."""
        return cls(table, weight, np.zeros(len(weight), dtype=int), np.array([np.inf]))

    def mean(self, values: Array) -> Array:
        """The mean of values by row."""
        return np.average(values, axis=0, weights=self.weight)

    def variance_of_mean(self, values: Array) -> Array:
        """How much that mean would vary from one sample of units to another."""
        totals = np.zeros((len(self.copies), *values.shape[1:]))
        shares = self.weight / self.weight.sum()
        np.add.at(totals, self.group, ((values - self.mean(values)).T * shares).T)
        return np.tensordot(1 / self.copies, totals**2, 1)
