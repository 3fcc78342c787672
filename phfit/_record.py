"""JSON objects from a saved file, read field by field with their types and shapes checked."""

import datetime
import math
from collections.abc import Collection, Mapping
from typing import TypeAlias, TypeVar

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._types import Array, Label

Json: TypeAlias = bool | int | float | str | list["Json"] | dict[str, "Json"] | None
Kind = TypeVar("Kind")

_NOT_FINITE = {"Inf": math.inf, "-Inf": -math.inf, "NaN": math.nan}


def to_json(value: object) -> Json:
    """Numbers, text, sequences, arrays and dicts with text keys as strict JSON data."""
    if isinstance(value, np.ndarray | np.generic):
        plain = value.tolist()
        return plain if value.dtype.kind in "biuf" and np.isfinite(value).all() else to_json(plain)
    if isinstance(value, float) and not math.isfinite(value):
        return "NaN" if math.isnan(value) else "Inf" if value > 0 else "-Inf"
    if value is None or isinstance(value, bool | int | float | str):
        return value
    if isinstance(value, list | tuple):
        return [to_json(item) for item in value]
    if isinstance(value, dict) and all(isinstance(key, str) for key in value):
        return {key: to_json(item) for key, item in value.items()}
    raise DataError(f"{value!r} cannot be saved. Labels and categories must be text or numbers.")


def tagged(value: object) -> Json:
    """A label or a setting, in which whatever JSON lacks is an object with one key."""
    value = value.item() if isinstance(value, np.generic) else value
    if isinstance(value, float) and not math.isfinite(value):
        return {"number": to_json(value)}
    if isinstance(value, np.ndarray) and value.dtype.kind in "biuf":
        return {"array": to_json(value.astype(float))}
    if isinstance(value, tuple):
        return {"tuple": [tagged(item) for item in value]}
    if isinstance(value, list | set | np.ndarray):
        return [tagged(item) for item in value]
    if isinstance(value, Mapping):
        return {"pairs": [[tagged(key), tagged(item)] for key, item in value.items()]}
    if isinstance(value, datetime.timedelta):
        return {"seconds": value.total_seconds()}
    if isinstance(value, pd.Interval):
        return {"interval": [tagged(value.left), tagged(value.right), value.closed]}
    return to_json(value)


def _untagged(data: Json) -> object:
    match data:
        case list():
            return [_untagged(item) for item in data]
        case {"number": str(text)}:
            return _NOT_FINITE[text]
        case {"array": values}:
            return np.array(values, dtype=float)
        case {"tuple": list(items)}:
            return tuple(_untagged(item) for item in items)
        case {"pairs": list(pairs)} if all(isinstance(pair, list) for pair in pairs):
            return dict(_untagged(pairs))  # type: ignore[call-overload]
        case {"seconds": int(seconds) | float(seconds)}:
            return datetime.timedelta(seconds=seconds)
        case {"interval": [left, right, str(closed)]}:
            return pd.Interval(_untagged(left), _untagged(right), closed)  # type: ignore[arg-type, type-var]
        case dict():
            raise ValueError
    return data


class Record:
    """One JSON object. Whatever is wrong with a field raises a DataError that names it."""

    def __init__(self, data: Json, path: str) -> None:
        if not isinstance(data, dict):
            raise DataError(f"{path} must be an object")
        self._data, self._path = data, path

    def names(self) -> list[str]:
        """The keys."""
        return list(self._data)

    def require(self, holds: bool | np.bool_, key: str, expected: str) -> None:
        """Refuse a field unless a condition holds."""
        if not holds:
            raise DataError(f"{self._path}.{key} must be {expected}")

    def has(self, key: str) -> bool:
        """Whether a field, which must be there, is other than null."""
        self.require(key in self._data, key, "there")
        return self._data[key] is not None

    def _typed(self, key: str, kind: type[Kind], expected: str) -> Kind:
        value = self._data.get(key)
        self.require(type(value) is kind, key, expected)
        assert isinstance(value, kind)
        return value

    def record(self, key: str) -> "Record":
        return Record(self._data.get(key), f"{self._path}.{key}")

    def records(self, key: str) -> list["Record"]:
        items = self._typed(key, list, "a list")
        return [Record(item, f"{self._path}.{key}[{i}]") for i, item in enumerate(items)]

    def flag(self, key: str) -> bool:
        return self._typed(key, bool, "true or false")

    def text(self, key: str, choices: Collection[str] | None = None) -> str:
        value = self._typed(key, str, "text")
        self.require(choices is None or value in choices, key, f"one of {list(choices or ())}")
        return value

    def texts(self, key: str, length: int | None = None) -> tuple[str, ...]:
        items = self._typed(key, list, "a list of texts")
        self.require(all(isinstance(item, str) for item in items), key, "a list of texts")
        self.require(length in (None, len(items)), key, f"a list of {length} texts")
        return tuple(items)

    def integer(self, key: str, least: int = 0, most: float = math.inf) -> int:
        value = self._typed(key, int, "a whole number")
        self.require(least <= value <= most, key, f"from {least} to {most}")
        return value

    def number(self, key: str, least: float = -math.inf, most: float = math.inf) -> float:
        return float(self.array(key, (), least, most))

    def array(
        self,
        key: str,
        shape: tuple[int | None, ...] = (None,),
        least: float = -math.inf,
        most: float = math.inf,
        finite: bool = True,
    ) -> Array:
        """Nested lists of numbers. A length of None in ``shape`` may be any."""
        sizes = " by ".join("n" if size is None else str(size) for size in shape)
        expected = f"an array of {sizes} numbers" if shape else "a number"
        cells = np.array(self._data.get(key), dtype=object)
        if not cells.size and cells.ndim < len(shape):
            cells = cells.reshape(*cells.shape, *(size or 0 for size in shape[cells.ndim :]))
        fits = all(size in (None, found) for size, found in zip(shape, cells.shape, strict=False))
        self.require(cells.ndim == len(shape) and fits, key, expected)
        flat = [_NOT_FINITE.get(c, c) if isinstance(c, str) else c for c in cells.ravel()]
        self.require(set(map(type, flat)) <= {int, float}, key, expected)
        values = np.array(flat, dtype=float).reshape(cells.shape)
        self.require(not finite or np.isfinite(values).all(), key, "finite")
        self.require(not ((values < least) | (values > most)).any(), key, f"from {least} to {most}")
        return values

    def integers(self, key: str, shape: tuple[int | None, ...], least: int, most: float) -> Array:
        values = self.array(key, shape, least, most)
        self.require(not (values % 1).any(), key, "whole numbers")
        return values.astype(np.int64)

    def value(self, key: str) -> object:
        """What `tagged` wrote."""
        self.has(key)
        try:
            return _untagged(self._data[key])
        except (KeyError, TypeError, ValueError, OverflowError):
            raise DataError(f"{self._path}.{key} is not a valid value") from None

    def labels(self, key: str) -> tuple[Label, ...]:
        items = self.value(key)
        plain = isinstance(items, list) and all(
            isinstance(x, str | int | float | tuple | pd.Interval) for x in items
        )
        self.require(plain, key, "a list of labels")
        assert isinstance(items, list)
        self.require(len(set(items)) == len(items), key, "a list of different labels")
        return tuple(items)
