"""What all fitters share: settings as scikit-learn expects them, and saving."""

import inspect
from pathlib import Path
from typing import Any, Self

from phfit._errors import ModelError
from phfit._files import FilePath
from phfit._text import listed


class NotFitted(ModelError, AttributeError):
    """A result was asked for before ``fit``. As an AttributeError, it lets ``hasattr`` say no."""


class Fitter:
    """The constructor takes settings and keeps them as given; ``fit`` takes the data."""

    _result: Any = None

    def _fitted(self) -> Any:
        if self._result is None:
            raise NotFitted(f"This {type(self).__name__} has not been fitted. Call fit first.")
        return self._result

    @classmethod
    def _defaults(cls) -> dict[str, Any]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, Any]:
        """The constructor's settings, by name. ``deep`` is there for scikit-learn."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **settings: Any) -> Self:
        """Change settings for the next ``fit``, and return the fitter."""
        if strange := set(settings) - set(self._defaults()):
            raise ModelError(
                f"{listed(strange)} is not a setting; they are {listed(self._defaults(), 20)}."
            )
        vars(self).update(settings)
        return self

    def _clone(self, **changes: Any) -> Self:
        return type(self)(**self.get_params() | changes)

    def __repr__(self) -> str:
        settings = self.get_params()
        shown = [
            f"{name}={settings[name]!r}"
            for position, (name, default) in enumerate(self._defaults().items())
            if position == 0 or settings[name] != default
        ]
        return f"{type(self).__name__}({', '.join(shown)})"

    def save(self, path: FilePath, *, include_data: bool = False) -> Path:
        """Write the fit as versioned JSON, which `phfit.load` reads back.

        Parameters
        ----------
        path : path
            The file. It is replaced whole or not at all.
        include_data : bool
            Also store the rows. Predictions, summaries, default bands and ``plot`` do not need
            them; the bootstrap and the diagnostics do.

        Returns
        -------
        pathlib.Path
        """
        from phfit.estimators.saving import save

        return save(self, path, include_data)
