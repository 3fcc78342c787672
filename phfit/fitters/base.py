"""What all fitters share: settings as scikit-learn expects them, and saving."""

import copy
import inspect
from collections.abc import Mapping
from pathlib import Path
from typing import ClassVar, Self, TypeVar

import pandas as pd

from phfit._errors import ModelError, NotFitted
from phfit._files import FilePath
from phfit._text import listed
from phfit._types import Label
from phfit.data.options import KEYWORDS
from phfit.persistence import files
from phfit.results.result import Result


class Fitter:
    """The constructor takes settings and keeps them as given; ``fit`` takes the data."""

    _file_name: ClassVar[str]  # in saved files; a subclass that sets none loads as its parent
    _holds: ClassVar[tuple[str, ...]]  # the kinds of result that it gives
    _result: Result | None = None
    _settings: dict[str, object]  # as they were at the fit

    @property
    def _fitted(self) -> Result:
        if self._result is None:
            raise NotFitted(type(self).__name__)
        return self._result

    @property
    def causes_(self) -> list[Label]:
        """The causes' labels, in the order of all columns."""
        return list(self._fitted.causes)

    @property
    def last_time_(self) -> float:
        """The last observed time, past which every prediction is extrapolated."""
        return self._fitted.description.last_time

    @property
    def warnings_(self) -> list[str]:
        """The text of every warning about the data and the fit."""
        return list(self._fitted.warnings)

    @property
    def summary(self) -> pd.DataFrame:
        """The parameters, with standard errors and 95% intervals from the observed information.

        ``status`` marks those that are fixed, on the boundary, or not determined by the data; they
        get no error. Effects also have their time, odds or hazard ``ratio``, and ``p``. A
        nonparametric fit has its estimate at each time instead, with the numbers at risk.
        """
        return self._fitted.summary.copy()

    def print_summary(self) -> None:
        """Print the data's description, the fit, its estimates and every warning."""
        print(self._fitted.text())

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

    def get_metadata_routing(self) -> object:
        """What scikit-learn's routing may pass on: by default, any data keyword by its own name."""
        from sklearn.utils.metadata_routing import MetadataRequest

        if (request := vars(self).get("_metadata_request")) is None:
            request = MetadataRequest(owner=type(self).__name__)
            for method in (request.fit, request.score):
                for name in KEYWORDS:
                    method.add_request(param=name, alias=True)
            request.score.add_request(param="sample_weight", alias=None)  # a Pipeline sends it
        return copy.deepcopy(request)

    def _with_requests(self, method: str, aliases: Mapping[str, object]) -> Self:
        self._metadata_request = request = self.get_metadata_routing()
        for name, alias in aliases.items():
            getattr(request, method).add_request(param=name, alias=alias)
        return self

    def set_fit_request(self, **aliases: bool | str | None) -> Self:
        """Route scikit-learn's metadata to data keywords, as in ``weights_col="sample_weight"``."""
        return self._with_requests("fit", aliases)

    def set_score_request(self, **aliases: bool | str | None) -> Self:
        """As `set_fit_request`, for ``score``."""
        return self._with_requests("score", aliases)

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
        result = self._fitted
        return files.write(path, self._file_name, self._settings, result, include_data)

    def _take(self, result: Result) -> None:
        """Become a fit."""
        if result.kind not in self._holds:
            raise ModelError(f"A {type(self).__name__} holds no fit of the kind {result.kind!r}.")
        self._result, self._settings = result, self.get_params()


Kind = TypeVar("Kind", bound=Fitter)


def built(kind: type[Kind], settings: Mapping[str, object]) -> Kind:
    """A fitter from settings by name, which its constructor checks."""
    return kind(**settings)


def cloned(fitter: Kind, **changes: object) -> Kind:
    """An unfitted copy, with some other settings."""
    return built(type(fitter), fitter.get_params() | changes)


def with_result(fitter: Kind, result: Result) -> Kind:
    """The fitter, now fitted."""
    fitter._take(result)
    return fitter


def result_of(fitter: Fitter) -> Result:
    """A fitter's result."""
    return fitter._fitted


def file_name(kind: type[Fitter]) -> str:
    """The name by which saved files know a class."""
    return kind._file_name
