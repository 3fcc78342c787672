"""The file around a saved fit: one JSON object with a format version and a checksum."""

import hashlib
import importlib
import json
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from numbers import Integral
from pathlib import Path
from types import ModuleType

import numpy as np

from phfit._errors import DataError
from phfit._files import FilePath, write_atomically
from phfit._record import Json, Record, tagged, to_json
from phfit._version import __version__
from phfit.models.family import CoreFamily
from phfit.persistence import format_1, format_2, head
from phfit.results.result import Result

FORMAT_VERSION = 3
# Each takes its version's content to the next version's.
_UPGRADES = {1: format_1.upgraded, 2: format_2.upgraded}


# Each kind of result has a module with ``fields_of`` and ``read``, for all but the common head.
_KINDS = {
    "fit": "fits",
    "paths": "paths",
    "stays": "stays",
    "aalen_johansen": "steps",
    "aalen_johansen_stays": "stay_steps",
    "panel": "panel",
    "fine_gray": "fine_gray",
}


def _module(kind: str) -> ModuleType:
    return importlib.import_module(f"phfit.persistence.{_KINDS[kind]}")


def checksum(content: Json) -> str:
    """A digest that survives any change of spacing or line ends. It detects damage, not forgery."""
    return hashlib.sha256(json.dumps(content, sort_keys=True).encode()).hexdigest()


def write(
    path: FilePath,
    fitter: str,
    settings: Mapping[str, object],
    result: Result,
    include_data: bool,
) -> Path:
    """Write a fit whole, or not at all."""
    saved = dict(settings)
    # A generator's state is no setting; the seed that it gave is kept with the result.
    if not isinstance(saved.get("random_state"), Integral | None):
        del saved["random_state"]
    fields = {"fitter": fitter, "settings": {name: tagged(value) for name, value in saved.items()}}
    own = _module(result.kind).fields_of(result, include_data)
    content = to_json(fields | head.fields_of(result) | own)
    document = {
        "format": "phfit",
        "format_version": FORMAT_VERSION,
        "phfit_version": __version__,
        "checksum": checksum(content),
        "content": content,
    }
    return write_atomically(path, json.dumps(document, allow_nan=False) + "\n")


def _version_and_content(path: Path) -> tuple[int, Json]:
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
    is_known = isinstance(version, int) and version >= 1
    if not is_known or document.get("checksum") != checksum(document.get("content")):
        raise DataError(
            f"{path} is damaged or was edited: its version or checksum is wrong. Save the fit "
            "again."
        )
    return document["format_version"], document.get("content")


@contextmanager
def opened(path: FilePath) -> Iterator[Record]:
    """A file's content in today's format. Whatever goes wrong in reading it is a DataError."""
    version, content = _version_and_content(Path(path).expanduser())
    try:
        with np.errstate(all="ignore"):
            for older in range(version, FORMAT_VERSION):
                content = _UPGRADES[older](content)
            yield Record(content, "content")
    except Exception as error:  # whatever is wrong with it, the file is the cause
        raise DataError(f"{path} is damaged, or was not written by phfit: {error}") from None


def settings_in(content: Record) -> dict[str, object]:
    """The constructor's arguments."""
    settings = content.record("settings")
    return {name: settings.value(name) for name in settings.names()}


def result_in(content: Record, families: Mapping[str, type[CoreFamily]]) -> Result:
    """The fit, checked whole."""
    kind = content.text("kind", _KINDS)
    result: Result = _module(kind).read(content, head.read(content), families)
    return result
