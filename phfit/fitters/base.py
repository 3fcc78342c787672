"""What all fitters share: settings as scikit-learn expects them, and saving."""

import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, Self, TypeVar

from phfit._errors import ModelError, NotFitted
from phfit._files import FilePath
from phfit._text import listed
from phfit.nonparametric.result import StepsResult
from phfit.parametric.result import Result
from phfit.persistence import files


class Fitter:
    """The constructor takes settings and keeps them as given; ``fit`` takes the data."""

    _file_name: ClassVar[str]  # in saved files; a subclass that sets none loads as its parent
    _result: object = None

    @classmethod
    def _defaults(cls) -> dict[str, object]:
        return {name: p.default for name, p in inspect.signature(cls).parameters.items()}

    def get_params(self, deep: bool = True) -> dict[str, object]:
        """The constructor's settings, by name. ``deep`` is there for scikit-learn."""
        return {name: getattr(self, name) for name in self._defaults()}

    def set_params(self, **settings: object) -> Self:
        """Change settings for the next ``fit``, and return the fitter."""
        if strange := set(settings) - set(self._defaults()):
            raise ModelError(
                f"{listed(strange)} is not a setting; they are {listed(self._defaults(), 20)}."
            )
        vars(self).update(settings)
        return self

    def __sklearn_is_fitted__(self) -> bool:
        return self._result is not None

    def __sklearn_tags__(self) -> object:
        # Only scikit-learn calls this, so it is installed.
        from sklearn.utils import InputTags, Tags, TargetTags

        accepted = InputTags(allow_nan=True, categorical=True, string=True)
        return Tags(None, TargetTags(required=False), input_tags=accepted)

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
        if not isinstance(self._result, Result | StepsResult):
            raise NotFitted(type(self).__name__)
        return files.write(path, self._file_name, self.get_params(), self._result, include_data)

    def _take(self, result: Result | StepsResult) -> None:
        """Become a fit."""
        self._result = result


Kind = TypeVar("Kind", bound=Fitter)


def built(kind: type[Kind], settings: Mapping[str, object]) -> Kind:
    """A fitter from settings by name, which its constructor checks."""
    return kind(**settings)


def cloned(fitter: Kind, **changes: object) -> Kind:
    """An unfitted copy, with some other settings."""
    return built(type(fitter), fitter.get_params() | changes)


def with_result(fitter: Kind, result: Result | StepsResult) -> Kind:
    """The fitter, now fitted."""
    fitter._take(result)
    return fitter


def file_name(kind: type[Fitter]) -> str:
    """The name by which saved files know a class."""
    return kind._file_name
