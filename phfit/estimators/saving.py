"""Saved fits: one JSON object with a format version and a checksum. docs/saving.md describes it."""

import hashlib
import json
from dataclasses import replace
from pathlib import Path
from typing import Any

from phfit._errors import DataError
from phfit._files import FilePath, write_atomically
from phfit._version import __version__
from phfit.estimators.aalen_johansen import AalenJohansenFitter
from phfit.estimators.base import Fitter
from phfit.estimators.canonical import CanonicalFitter
from phfit.estimators.codec import decode, encode
from phfit.estimators.coxian import CoxianFitter
from phfit.estimators.fitted import Fitted
from phfit.estimators.semi_markov import SemiMarkovFitter

FORMAT_VERSION = 1
_FITTERS = {
    f.__name__: f for f in (AalenJohansenFitter, CanonicalFitter, CoxianFitter, SemiMarkovFitter)
}
_FROM_ROWS = ("summary", "spread", "reference", "population")  # kept, since the rows may not be


def checksum(content: Any) -> str:
    """A digest that survives any change of spacing or line ends. It detects damage, not forgery."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def save(fitter: Fitter, path: FilePath, include_data: bool) -> Path:
    """Write a fitted fitter."""
    result, settings, derived = fitter._fitted(), fitter.get_params(), {}
    # A generator's state is no setting; the seed that it gave is kept with the result.
    if not isinstance(settings.get("random_state"), int):
        settings.pop("random_state", None)
    if isinstance(result, Fitted):
        derived = {name: getattr(result, name) for name in _FROM_ROWS}
        optimum = replace(result.optimum, family=result.optimum.family.on(None))
        result = replace(result, optimum=optimum, data=result.rows() if include_data else None)
    content = {
        "fitter": next(name for name, kind in _FITTERS.items() if isinstance(fitter, kind)),
        "settings": {name: encode(value) for name, value in settings.items()},
        "result": encode(result),
        "derived": {name: encode(value) for name, value in derived.items()},
    }
    head = {"format": "phfit", "format_version": FORMAT_VERSION, "phfit_version": __version__}
    document = head | {"checksum": checksum(content), "content": content}
    return write_atomically(path, json.dumps(document, allow_nan=False) + "\n")


def _content(path: Path) -> Any:
    try:
        document = json.loads(path.read_bytes())
    except (ValueError, RecursionError) as error:
        raise DataError(
            f"{path} is damaged, or is not a saved fit: it is not valid JSON ({error})."
        ) from None
    if not isinstance(document, dict) or document.get("format") != "phfit":
        raise DataError(f"{path} is not a fit saved by phfit.")
    version = document.get("format_version")
    if isinstance(version, int) and version > FORMAT_VERSION:
        raise DataError(
            f"{path} has format version {version}, from a newer phfit; this one, {__version__}, "
            f"reads versions up to {FORMAT_VERSION}. Upgrade phfit."
        )
    if version != FORMAT_VERSION or document.get("checksum") != checksum(document.get("content")):
        raise DataError(
            f"{path} is damaged or was edited: its version or checksum is wrong. Save the fit "
            "again."
        )
    return document["content"]


def load(path: FilePath) -> Any:
    """Read a fit written by a fitter's ``save``. No code in the file is ever run.

    Parameters
    ----------
    path : path

    Returns
    -------
    fitter
        With identical predictions and summaries.

    Raises
    ------
    DataError
        If the file is damaged, or has a newer format than this release knows.
    """
    content = _content(Path(path).expanduser())
    try:
        fitter = _FITTERS[content["fitter"]](
            **{k: decode(v) for k, v in content["settings"].items()}
        )
        fitter._result = result = decode(content["result"])
        if isinstance(result, Fitted):
            result.optimum = replace(result.optimum, family=result.optimum.family.on(result.data))
            vars(result).update({name: decode(content["derived"][name]) for name in _FROM_ROWS})
    except Exception as error:  # whatever is wrong with it, the file is the cause
        raise DataError(f"{path} is damaged, or was not written by phfit: {error}") from None
    return fitter
