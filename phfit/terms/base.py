"""What every kind of covariate term supplies."""

from abc import ABC, abstractmethod
from typing import ClassVar, Self

import pandas as pd

from phfit._record import Record
from phfit._types import Array

TIME, ODDS, HAZARD = ROLES = ("time", "odds", "hazard")
"""What a term may act on: the time to each cause, the causes' odds, or their hazards."""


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

    @abstractmethod
    def fields(self) -> dict[str, object]:
        """What a saved file holds of it."""

    @classmethod
    @abstractmethod
    def read(cls, record: Record) -> Self:
        """The term that wrote these `fields`."""
