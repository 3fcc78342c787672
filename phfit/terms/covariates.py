"""A fit's list of terms, and the design matrix that they give."""

from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate, pairwise

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._types import Array
from phfit.io.columns import as_frame
from phfit.terms.base import Term
from phfit.terms.linear import Linear


@dataclass(frozen=True)
class Covariates:
    """``shared`` gives all causes one effect on time or hazard."""

    terms: tuple[Term, ...]
    shared: bool = False

    @cached_property
    def spans(self) -> list[slice]:
        """Where each term's columns lie in the design."""
        ends = accumulate((len(term.names) for term in self.terms), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def width(self) -> int:
        """The number of columns in the design."""
        return self.spans[-1].stop if self.terms else 0

    @property
    def roles(self) -> set[str]:
        """What the terms act on."""
        return {term.acts_on for term in self.terms}

    @property
    def penalised(self) -> list[Term]:
        """The terms that are more than the columns of an ordinary formula."""
        return [term for term in self.terms if not isinstance(term, Linear)]

    @property
    def variables(self) -> tuple[str, ...]:
        """The table's columns that any term reads."""
        return tuple(sorted({name for term in self.terms for name in term.variables}))

    def names(self, role: str) -> tuple[str, ...]:
        """The names of the design's columns that act on one thing."""
        return tuple(name for term in self.terms if term.acts_on == role for name in term.names)

    def positions(self, role: str) -> Array:
        """The places of those columns in the design."""
        roles = [term.acts_on for term in self.terms for _ in term.names]
        return np.flatnonzero([each == role for each in roles])

    def designs(self, table: object) -> Array:
        """The design matrix of new rows."""
        frame = as_rows(table)
        if not len(frame):
            raise DataError("X has no rows.")
        designs = np.empty((len(frame), self.width))
        for term, span in zip(self.terms, self.spans, strict=True):
            designs[:, span] = term.columns(frame)
        return designs


def as_rows(table: object) -> pd.DataFrame:
    """Covariates as a table, also from one row given as a Series or a dict of values."""
    if isinstance(table, pd.Series):
        return pd.DataFrame([table.to_dict()], index=[0 if table.name is None else table.name])
    if isinstance(table, dict) and all(np.ndim(value) == 0 for value in table.values()):
        return pd.DataFrame([table])
    return as_frame(table)
