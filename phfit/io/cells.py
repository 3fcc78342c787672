"""From a column's cells to numbers and labels."""

import datetime
import re
import unicodedata
from collections import Counter, defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from string import ascii_letters

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._text import folded, listed, plain
from phfit._types import Array
from phfit.io.columns import MISSING_MARKS, with_plain_digits

_FEW_CODES = 20  # a column with no more whole numbers than this may be one of labels
_GROUPING = " '\u2019"
_INFINITY = "[+-]?inf(?:inity)?"
_EXACT_INTEGERS = 2**53  # floats tell apart all whole numbers below this
_BATCH = 4096
_VALUE = re.compile(r"[+-]?[\d.,][\d.,:/' TZeE+-]*")
_MAY_BE_NUMBER = re.compile(
    rf"\n([+-]?[\d.,][\d.,{_GROUPING}]*+(?:e[+-]?\d+)?|{_INFINITY})(?=\n)", re.I | re.A
)
_MAY_BE_LABEL = re.compile(rf"{_INFINITY}|\d+e\d+|0\d+", re.I)


def _number_pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    mark = re.escape(decimal)
    grouped = "|".join(
        rf"[1-9]\d{{0,2}}(?:{re.escape(s)}\d{{2,3}})*{re.escape(s)}\d{{3}}" for s in thousands
    )
    return re.compile(
        rf"[+-]?(?:(?:\d+|{grouped})(?:{mark}\d*)?|{mark}\d+)(?:e[+-]?\d+)?|{_INFINITY}",
        re.I | re.A,
    )


_THOUSANDS = {".": "," + _GROUPING, ",": "." + _GROUPING}
_PATTERNS = {mark: _number_pattern(mark, signs) for mark, signs in _THOUSANDS.items()}
_PLAIN = {mark: str.maketrans(mark, ".", signs) for mark, signs in _THOUSANDS.items()}
_USUAL_MISSING_MARKS = {*MISSING_MARKS, *map(str.upper, MISSING_MARKS), "NaN", "None"}
_ODD_NUMERAL = re.compile(r"[\u2212\uff0b-\uff0f]|[^\D0-9]")
_INVISIBLE = str.maketrans({"\u2212": "-", "\u200b": None, "\ufeff": None})


def tidy(cell: object) -> object:
    """Text without stray or unusual spaces; anything else as it is."""
    if not isinstance(cell, str):
        return cell
    if cell.isascii():
        return " ".join(cell.split())
    visible = unicodedata.normalize("NFC", cell).translate(_INVISIBLE)
    return with_plain_digits(" ".join(visible.split()))


def is_value(cell: object) -> bool:
    """Whether a tidy cell is a number, a date or a time, and so unlikely to be a name."""
    return not isinstance(cell, str) or bool(_VALUE.fullmatch(cell))


def _factorized(cells: Array) -> tuple[Array, Array]:
    """Each cell's code, and the distinct cells in the order in which they first occur."""
    if len(cells) > _BATCH and len(set(cells[:_BATCH])) > 0.9 * _BATCH:
        # pandas' table of strings is slow when nearly all differ, and its table of integers is not.
        codes = pd.factorize(np.fromiter(map(hash, cells), np.int64, len(cells)))[0]
        is_first = np.diff(np.maximum.accumulate(codes), prepend=-1) > 0
        distinct = cells[is_first]
        if (distinct[codes[~is_first]] == cells[~is_first]).all():
            return codes, distinct
    return pd.factorize(cells, size_hint=_BATCH)


def _is_tidy(text: str) -> bool:
    if "  " in text or text != text.strip():
        return False
    if text.isascii():
        return not any(space in text for space in "\t\n\v\f\r\x1c\x1d\x1e\x1f")
    return (
        text.isprintable()
        and not _ODD_NUMERAL.search(text)
        and unicodedata.is_normalized("NFC", text)
    )


def _tidy_texts(texts: Array) -> list[str]:
    """Tidy an array of text in place, and return those that may be numbers.

    A batch is looked at as one string, since a column may hold a million different names.
    """
    found = []
    for start in range(0, len(texts), _BATCH):
        batch = texts[start : start + _BATCH].tolist()
        if not _is_tidy(" ".join(batch)):
            texts[start : start + _BATCH] = batch = [tidy(cell) for cell in batch]
        found += _MAY_BE_NUMBER.findall("\n".join(["", *batch, ""]))
    return found


def _may_mix_cases(texts: Array) -> bool:
    """False for ASCII text, such as ids and dates, in which no letter has both its forms."""
    seen: set[str] = set()
    for start in range(0, len(texts), _BATCH):
        joined = "".join(texts[start : start + _BATCH].tolist())
        seen.update(letter for letter in ascii_letters if letter in joined)
        if not joined.isascii() or any(letter.swapcase() in seen for letter in seen):
            return True
    return False


def _may_differ_in_case(texts: Array) -> bool:
    if not _may_mix_cases(texts):
        return False
    hashes = np.fromiter(map(hash, map(str.casefold, texts)), np.int64, len(texts))
    hashes.sort()
    return bool((hashes[1:] == hashes[:-1]).any())


def _is_padded(number: str) -> bool:
    return number[0] == "0" and number[1:].isdigit()


def _number(text: str) -> float | int:
    """A number that is written plainly. A long whole one, such as an id, keeps all its digits."""
    value = float(text)
    if _EXACT_INTEGERS <= abs(value) < np.inf and text.lstrip("+-").isdigit():
        return int(text)
    return value


def _whole_if_possible(values: Array) -> Array:
    if values.dtype.kind != "f":
        return values
    are_whole = all(
        ((part == np.floor(part)) & (np.abs(part) < _EXACT_INTEGERS)).all()
        for part in (values[:100], values)
    )
    return values.astype(np.int64) if are_whole else values


def _typed(values: Array) -> Array:
    """Objects in the dtype that they share, unless that would round a long whole number."""
    series = pd.Series(values, dtype=object).infer_objects()
    may_be_rounded = series.dtype.kind == "f" and has_long_integers(series.to_numpy())
    if may_be_rounded and any(isinstance(v, int) and abs(v) >= _EXACT_INTEGERS for v in values):
        exact = np.array([plain(value) for value in values], dtype=object)
        fits = all(isinstance(value, int) and abs(value) < 2**63 for value in exact)
        return exact.astype(np.int64) if fits else exact
    return _whole_if_possible(series.to_numpy())


def has_long_integers(values: Array) -> bool:
    """Whether floats are so large that neighbouring whole numbers may have become one."""
    sizes = np.abs(values)
    return bool(((sizes >= _EXACT_INTEGERS) & (sizes < np.inf)).any())


@dataclass(frozen=True)
class NumberColumn:
    """A column that the C parser has read as numbers, and the decimal mark that they show."""

    name: str
    numbers: Array
    marks: frozenset[str]

    @property
    def is_blank(self) -> bool:
        """Whether no cell holds a number."""
        return bool(np.isnan(self.numbers).all())


class Column:
    """A column's distinct cells, and which decimal marks its text allows."""

    def __init__(self, name: str, cells: Array, lines: pd.Index) -> None:
        self.name, self._lines = name, lines
        codes, self._distinct = _factorized(cells)
        self._codes = codes.astype(np.min_scalar_type(len(self._distinct)))
        if pd.api.types.infer_dtype(self._distinct) == "string":
            self._is_text = np.ones(len(self._distinct), bool)
        else:
            self._is_text = np.array([isinstance(cell, str) for cell in self._distinct], bool)
        texts = self._distinct[self._is_text]
        candidates = _tidy_texts(texts)
        self._distinct[self._is_text] = texts
        self._numbers = {
            mark: set(filter(pattern.fullmatch, candidates)) for mark, pattern in _PATTERNS.items()
        }
        either = self._numbers["."] & self._numbers[","]
        self._doubtful = [cell for cell in either if "," in cell or "." in cell]
        self._has_bare = len(either) > len(self._doubtful)
        # Free text may hold a number or two, which say nothing about the file.
        is_numeric = sum(map(len, self._numbers.values())) - len(either) >= len(texts) / 3
        self.marks = frozenset(
            mark for mark, found in self._numbers.items() if is_numeric and len(found) > len(either)
        )
        if not is_numeric:
            self._doubtful = []

    @property
    def is_blank(self) -> bool:
        """Whether no cell holds anything."""
        return all(cell == "" for cell in self._distinct)

    @property
    def has_gaps_or_decimals(self) -> bool:
        """Whether some cell is not a bare whole number."""
        bare = self._numbers["."] & self._numbers[","]
        return bool(self._doubtful) or any(cell not in bare for cell in self._distinct)

    def missing_marks(self, decimal: str) -> set[str] | None:
        """The cells that stand for a missing number, if all others are numbers written plainly."""
        numbers = self._numbers[decimal]
        words = set(self._distinct) - numbers
        if not all(folded(word) in MISSING_MARKS for word in words):
            return None
        if any(sign in cell for cell in numbers for sign in _THOUSANDS[decimal]):
            return None
        values = self._as_numbers(decimal)
        if values and not any(abs(value) < np.inf for value in values.values()):
            return None
        if len(set(map(len, numbers))) > 1 and any(map(_is_padded, numbers)):
            return None  # 007 may stand beside 7
        if _are_codes(values.values()):  # among a few codes, NA may be one more label
            return {""} if words <= {""} else None
        return words | _USUAL_MISSING_MARKS

    def _refuse(self, cell: str, problem: str) -> DataError:
        line = self._lines[np.argmax((self._distinct == cell)[self._codes])]
        return DataError(
            f"Column {self.name!r} has {cell!r} on line {line}, {problem} Say which is the decimal "
            "mark with decimal='.' or decimal=','."
        )

    def decimal_mark(self, file_marks: frozenset[str], delimiter: str | None) -> str:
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
                    f"In column {self.name!r}, {min(self._doubtful)!r} was read as thousands. If "
                    f"it has decimals, pass decimal={min(used)!r}.",
                    DataWarning,
                )
            if file_marks != used:
                return mark
        elif len(file_marks) == 1:
            return next(iter(file_marks))
        elif used == {"."} and delimiter != ";" and not self._has_bare:
            return "."
        raise self._refuse(min(self._doubtful), "which could hold thousands or decimals.")

    def _as_numbers(self, decimal: str) -> dict[str, float | int]:
        cells = list(self._numbers[decimal])
        written_plainly = "\n".join(cells).translate(_PLAIN[decimal]).split()
        return dict(zip(cells, map(_number, written_plainly), strict=True))

    def _one_spelling(self, values: Array) -> Array:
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
        merged = [chosen.get(v.casefold(), v) if isinstance(v, str) else v for v in values]
        return np.array(merged, dtype=object)

    def _warn_of_padding(self, numbers: dict[str, float | int]) -> None:
        padded = filter(_is_padded, numbers)
        if cell := min((c for c in padded if c.lstrip("0") in numbers), default=None):
            warn(
                f"In column {self.name!r}, {cell!r} and {cell.lstrip('0')!r} were read as one "
                "number. If they are different labels, put a letter in front of them.",
                DataWarning,
            )

    def values(self, decimal: str, keep_case: bool) -> Array:
        """Numbers where all cells are numbers; otherwise labels, of which none is lost."""
        values, numbers = self._distinct.copy(), self._as_numbers(decimal)
        is_blank = values == ""
        is_word = self._is_text & ~is_blank
        if numbers:
            is_number = np.fromiter(map(numbers.__contains__, values), bool, len(values))
            has_labels = not all(folded(w) in MISSING_MARKS for w in values[is_word & ~is_number])
            numbers = _without_labels(numbers, has_labels, len(values))
            self._warn_of_padding(numbers)
            is_word &= ~np.fromiter(map(numbers.__contains__, values), bool, len(values))
            values = np.fromiter(map(numbers.get, values, values), object, len(values))
        words, others = values[is_word], values[~is_word & ~is_blank]
        values[is_blank] = np.nan
        if not len(others) and all(folded(word) in ("true", "false") for word in words):
            values[is_word] = [folded(word) == "true" for word in words]
        elif all(folded(w) in MISSING_MARKS for w in words) and not (
            len(words) and _are_codes(others)
        ):
            values[is_word] = np.nan
        else:
            values[~is_word] = [plain(value) for value in values[~is_word]]
            if not keep_case and _may_differ_in_case(words):
                values = self._one_spelling(values)
        if not self._is_text.all():
            values = _with_clock_times_as_spans(values)
        values = _typed(values)
        return values if len(values) == len(self._codes) else values[self._codes]


def _are_codes(values: Collection[object]) -> bool:
    return len(values) <= _FEW_CODES and all(isinstance(plain(value), int) for value in values)


def _without_labels(
    numbers: dict[str, float | int], has_labels: bool, n_cells: int
) -> dict[str, float | int]:
    """Leave out the labels that only happen to spell a number, such as INF, 1E3, 007 or 410.10."""
    if not has_labels:
        return numbers if any(abs(value) < np.inf for value in numbers.values()) else {}
    if len(numbers) > max(_FEW_CODES, n_cells / 2):  # numbers, with some stray text
        return numbers
    return {
        cell: value
        for cell, value in numbers.items()
        if not _MAY_BE_LABEL.fullmatch(cell) and (value % 1 == 0 or len(numbers) > n_cells / 2)
    }


def _as_span(value: object) -> object:
    if isinstance(value, datetime.time):
        return datetime.datetime.combine(datetime.date.min, value) - datetime.datetime.min
    if isinstance(value, datetime.datetime) and value.year == 1900:
        # Excel's day 1 is 1 January 1900, and it takes that year for a leap year.
        return value - datetime.datetime(1899, 12, 31 - (value.month > 2))
    return value


def _with_clock_times_as_spans(values: Array) -> Array:
    """In some formats a duration is a time of day, or if it is longer, a moment early in 1900."""
    if not any(isinstance(value, datetime.timedelta | datetime.time) for value in values):
        return values
    if any(isinstance(value, datetime.date) and value.year != 1900 for value in values):
        return values
    return np.array([_as_span(value) for value in values], dtype=object)


def assemble(
    columns: Sequence[Column | NumberColumn],
    lines: pd.Index,
    decimal: str | None,
    delimiter: str | None,
    keep_case: bool,
) -> pd.DataFrame:
    """The table, with each column's decimal mark settled in the light of the others."""
    marks = frozenset().union(*(column.marks for column in columns))
    values = [
        _whole_if_possible(column.numbers)
        if isinstance(column, NumberColumn)
        else column.values(decimal or column.decimal_mark(marks, delimiter), keep_case)
        for column in columns
    ]
    # A copy joins the columns into blocks, as pandas prefers, but doubles the memory.
    frame = pd.DataFrame(
        dict(enumerate(values)), index=lines.rename("line"), copy=len(lines) < _BATCH
    )
    frame.columns = pd.Index([column.name for column in columns])
    return frame
