"""Covariates as centred matrices."""

from dataclasses import dataclass

import numpy as np

from phfit._types import Array


@dataclass(frozen=True)
class Designs:
    """A row for each unit, in the matrices for time, for the causes' odds and for hazards."""

    time: Array
    cause: Array
    hazard: Array

    @classmethod
    def empty(cls, n_rows: int = 1) -> "Designs":
        """Units without covariates."""
        return cls(*np.zeros((3, n_rows, 0)))

    @property
    def matrices(self) -> tuple[Array, Array, Array]:
        """The three matrices."""
        return self.time, self.cause, self.hazard

    @property
    def n_columns(self) -> int:
        """The columns of all three."""
        return sum(matrix.shape[1] for matrix in self.matrices)

    def __len__(self) -> int:
        return len(self.time)

    def __getitem__(self, rows: Array | slice) -> "Designs":
        return Designs(*(matrix[rows] for matrix in self.matrices))

    def distinct(self, weight: Array) -> tuple["Designs", Array]:
        """The different rows in lexical order, each with its total weight."""
        if not self.n_columns:
            return Designs.empty(), np.array([weight.sum()], dtype=float)
        stacked = np.hstack(self.matrices)
        order = np.lexsort(stacked.T[::-1])
        starts = np.flatnonzero(np.append(True, np.diff(stacked[order], axis=0).any(axis=1)))
        return self[order[starts]], np.add.reduceat(weight[order], starts)

    def representative(self, weight: Array, most: int) -> tuple["Designs", Array]:
        """The different rows or, if over ``most``, a sample weighted to have the same means.

        Effects are linear in the columns, so an average curve then errs to second order only.
        """
        rows, weight = self.distinct(weight)
        if len(rows) <= most:
            return rows, weight
        marks = (np.arange(most) + 0.5) / most * weight.sum()
        sample = rows[np.searchsorted(np.cumsum(weight), marks)]
        columns = np.hstack(sample.matrices)
        gap = weight @ np.hstack(rows.matrices) / weight.sum() - columns.mean(axis=0)
        sizes = np.maximum(columns.std(axis=0), 1e-300)
        centred = (columns - columns.mean(axis=0)) / sizes
        varies = np.ptp(columns, axis=0) > 0
        correction = np.linalg.lstsq(centred.T[varies], most * (gap / sizes)[varies])[0]
        return sample, np.maximum(1 + correction, 0.05)
