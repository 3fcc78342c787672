"""The package's exceptions and warnings."""

import sys
import warnings
from pathlib import Path
from types import FrameType

_PACKAGE = str(Path(__file__).parent)


class DataError(ValueError):
    """The data cannot be read or fitted as given. The message names the remedy."""


class ModelError(ValueError):
    """A model or one of its settings is not valid."""


class NotAvailable(ModelError, AttributeError):
    """This fit has no such result. As an AttributeError, it lets ``hasattr`` say no."""


class NotFitted(NotAvailable):
    """A result was asked for before ``fit``."""

    def __str__(self) -> str:
        return f"This {self.args[0]} has not been fitted. Call fit first."


class ConvergenceWarning(UserWarning):
    """There is reason to doubt a fit or a computed curve."""


class DataWarning(UserWarning):
    """The data were read in a way that their owner should know of."""


def warn(message: str, category: type[Warning] = ConvergenceWarning) -> None:
    """Warn at the user's own line, however deep in the package it arose."""
    frame: FrameType | None = sys._getframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
