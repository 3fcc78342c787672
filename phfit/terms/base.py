"""What every kind of covariate term supplies."""

from abc import ABC, abstractmethod
from typing import ClassVar, NamedTuple, Self

import pandas as pd

from phfit._record import Record
from phfit._types import Array

TIME, ODDS, HAZARD = ROLES = ("time", "odds", "hazard")
"""What a term may act on: the time to each cause, the causes' odds, or their hazards."""

CONSTANT, LINE, BENDS = range(3)
"""How a coefficient acts over time: not at all, along a line, or as a smooth departure from one."""


class Block(NamedTuple):
    """Coefficients that share a penalty: each is a priori normal about 0, with one deviation.

    ``name`` says what they describe. With ``n_levels``, the one column holds codes from 0, and each
    level has coefficients of its own. A ``deviation`` of None is chosen by the data and, if
    ``pooled``, drawn towards those of the other blocks of the same name.
    """

    name: str
    columns: range
    in_time: int = CONSTANT
    n_levels: int = 0
    deviation: float | None = None
    pooled: bool = False


FREE = 10.0
"""The deviation of a coefficient that is not meant to be penalised, on a column of variance 1."""


class Term(ABC):
    """Some columns of a design matrix, with all that they learned from the fitted rows."""

    kind: ClassVar[str]  # its name in saved files
    acts_on: str = HAZARD

    @property
    @abstractmethod
    def variables(self) -> tuple[str, ...]:
        """The table's columns that it reads."""

    @property
    @abstractmethod
    def names(self) -> tuple[str, ...]:
        """The names of its own columns."""

    @abstractmethod
    def columns(self, frame: pd.DataFrame) -> Array:
        """Its columns for any rows."""

    def blocks(self) -> list[Block]:
        """Its coefficients and their penalties, where it is fitted beside penalised terms."""
        return [Block("linear", range(len(self.names)), deviation=FREE)]

    @property
    def whitening(self) -> Array | None:
        """The matrix that gives its columns variance 1 and no correlation, if they need one."""
        return None

    @abstractmethod
    def fields(self) -> dict[str, object]:
        """What a saved file holds of it."""

    @classmethod
    @abstractmethod
    def read(cls, record: Record) -> Self:
        """The term that wrote these `fields`."""
