"""From a column's cells to numbers and labels."""

import re
import unicodedata
from collections import Counter, defaultdict
from typing import Any

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._text import folded, listed, plain
from phfit.io.columns import MISSING_MARKS

_FEW_CODES = 20  # a column with no more whole numbers than this may be one of labels
_GROUPING = " '\u2019"


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = "|".join(
        rf"[1-9]\d{{0,2}}(?:{re.escape(s)}\d{{2,3}})*{re.escape(s)}\d{{3}}" for s in thousands
    )
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?|[+-]?inf", re.I | re.A
    )


_PATTERNS = {".": _number_pattern(".", "," + _GROUPING), ",": _number_pattern(",", "." + _GROUPING)}
_PLAIN = {
    ".": str.maketrans("", "", "," + _GROUPING),
    ",": str.maketrans(",", ".", "." + _GROUPING),
}
_INVISIBLE = str.maketrans({"\u2212": "-", "\u200b": None, "\ufeff": None})


def tidy(cell: Any) -> Any:
    """Text without stray or unusual spaces; anything else as it is."""
    if not isinstance(cell, str):
        return cell
    return " ".join(
        (
            cell if cell.isascii() else unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
        ).split()
    )


class Column:
    """A column's distinct cells, and which decimal marks its text allows."""

    def __init__(self, name: str, cells: pd.Series) -> None:
        self.name, self._cells = name, cells
        self._codes, found = pd.factorize(cells)
        self._distinct = [tidy(cell) for cell in found]
        texts = [cell for cell in self._distinct if isinstance(cell, str)]
        self._numbers = {
            mark: set(filter(pattern.fullmatch, texts)) for mark, pattern in _PATTERNS.items()
        }
        either = self._numbers["."] & self._numbers[","]
        self._doubtful = sorted(cell for cell in either if "," in cell or "." in cell)
        self._has_bare = len(either) > len(self._doubtful)
        # Free text may hold a number or two, which say nothing about the file.
        is_numeric = len(self._numbers["."] | self._numbers[","]) >= len(texts) / 3
        self.marks = {
            mark for mark, numbers in self._numbers.items() if is_numeric and numbers - either
        }
        if not is_numeric:
            self._doubtful = []

    def _refuse(self, cell: str, problem: str) -> DataError:
        line = self._cells.index[np.argmax(self._codes == self._distinct.index(cell))]
        return DataError(
            f"Column {self.name!r} has {cell!r} on line {line}, {problem} Say which is the decimal "
            "mark with decimal='.' or decimal=','."
        )

    def decimal_mark(self, file_marks: set[str], delimiter: str | None) -> str:
        """The mark that the column shows, or else the one that the rest of the file does."""
        if len(self.marks) == 2:
            example = min(self._numbers[","] - self._numbers["."])
            raise self._refuse(example, "and other numbers with a decimal point.")
        if self.marks or not self._doubtful:
            return next(iter(self.marks), ".")
        used = {"," if "," in cell else "." for cell in self._doubtful}
        if used == {"."} and delimiter == "," and file_marks != {","}:
            return "."
        # No program writes 1,200 for 1.2 beside a bare 16, so that mark groups thousands.
        if len(used) == 1 and self._has_bare and any(cell.endswith("0") for cell in self._doubtful):
            mark = "." if used == {","} else ","
            if not file_marks and (mark, delimiter) not in ((".", ","), (",", ";")):
                warn(
                    f"In column {self.name!r}, {self._doubtful[0]!r} was read as thousands. If it "
                    f"has decimals, pass decimal={min(used)!r}.",
                    DataWarning,
                )
            if file_marks != used:
                return mark
        elif len(file_marks) == 1:
            return next(iter(file_marks))
        elif used == {"."} and delimiter != ";" and not self._has_bare:
            return "."
        raise self._refuse(self._doubtful[0], "which could hold thousands or decimals.")

    def _one_spelling(self, values: list[Any]) -> list[Any]:
        spellings: dict[str, Counter[str]] = defaultdict(Counter)
        for value, count in zip(values, np.bincount(self._codes).tolist(), strict=True):
            if isinstance(value, str):
                spellings[value.casefold()][value] += count
        chosen = {}
        for key, counts in spellings.items():
            if len(counts) > 1:
                usual, count = counts.most_common(1)[0]
                chosen[key] = usual if 2 * count > counts.total() or key not in counts else key
        if chosen:
            warn(
                f"In column {self.name!r}, labels that differ only in letter case were read as "
                f"{listed(chosen.values())}. If they are different things, pass keep_case=True.",
                DataWarning,
            )
        return [chosen.get(v.casefold(), v) if isinstance(v, str) else v for v in values]

    def values(self, decimal: str, keep_case: bool) -> pd.Series:
        """Numbers where all cells are numbers; otherwise labels, of which none is lost."""
        numbers, table = self._numbers[decimal], _PLAIN[decimal]
        values = [
            float(cell.translate(table)) if cell in numbers else cell for cell in self._distinct
        ]
        words = {folded(value) for value in values if isinstance(value, str)} - {""}
        others = [value for value in values if not isinstance(value, str)]
        are_codes = len(others) <= _FEW_CODES and all(
            isinstance(plain(value), int) for value in others
        )
        if words and not others and words <= {"true", "false"}:
            values = [folded(value) == "true" if value else np.nan for value in values]
        elif words <= MISSING_MARKS and not (words and are_codes):
            values = [np.nan if isinstance(value, str) else value for value in values]
        else:
            values = [np.nan if value == "" else plain(value) for value in values]
            values = values if keep_case else self._one_spelling(values)
        distinct = pd.Series(values, dtype=object).infer_objects()
        if distinct.dtype.kind == "f" and ((distinct % 1 == 0) & (distinct.abs() < 2**53)).all():
            distinct = distinct.astype(np.int64)
        return distinct.take(self._codes).set_axis(self._cells.index).rename(self.name)
