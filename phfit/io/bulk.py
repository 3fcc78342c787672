"""Reading a long text file with pandas' C parser, to the same result as cell by cell.

A sample has settled the header, the delimiter and which columns hold plain numbers. The C parser
is lenient where ``split_rows`` is strict, and does not count lines, so the text is checked on its
way there, a block at a time. A column that turns out to hold more than plain numbers is read again
as text, for ``Column`` to interpret.
"""

import csv
import io
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError
from phfit._types import Array
from phfit.io.cells import Column, NumberColumn, has_long_integers
from phfit.io.decoding import TextFile
from phfit.io.delimited import split_rows
from phfit.io.header import Row, columns_of, filled, fitted_cells, name_at

_QUOTE, _NEWLINE, _SPACE = b'"\n '
# Rounding numbers of over 15 digits correctly trebles the parser's time. Above this size it is left
# to pandas' usual method, which may be out in the last digits.
_CORRECTLY_ROUNDED_BYTES = 3_000_000


class _Block(NamedTuple):
    """Rows that the C parser reads as ``split_rows`` would, none of them blank."""

    data: bytes
    lines: range | Array
    next_line: int


def _has_quoted_cells(chars: Array, delimiter: int) -> bool:
    """Whether some quotation mark may open a cell. One that ends a word, as in 5", does not."""
    before = chars[np.flatnonzero(chars == _QUOTE) - 1]
    return bool(((before == delimiter) | (before == _NEWLINE) | (before == _SPACE)).any())


def _quotes_are_regular(chars: Array, is_quote: Array, delimiter: int) -> bool:
    """Whether all quotation marks open a cell, close one, or are doubled within one."""
    quotes = np.flatnonzero(is_quote)
    if len(quotes) % 2:
        return False
    is_edge = np.zeros(256, bool)
    is_edge[[delimiter, _NEWLINE, _QUOTE]] = True
    # Position -1 is the block's last line feed, which serves as well as the one before the block.
    before = quotes[::2] - 1
    before -= (chars[before] == _SPACE) & (chars[before - 1] == delimiter)
    return bool(is_edge[chars[before]].all() and is_edge[chars[quotes[1::2] + 1]].all())


def _blank_lines(data: bytes, chars: Array, starts: Array, delimiter: int) -> Array | None:
    """Which of the block's lines hold nothing but delimiters, spaces and quotation marks."""
    fillers = bytes([delimiter]) + b' \t"\xc2\xa0'
    is_content = np.ones(256, bool)
    is_content[[*fillers, _NEWLINE]] = False
    first = chars[starts]
    if is_content[chars[starts + (first == _QUOTE)]].all():
        return None
    is_end = np.frombuffer(b"\n" + data.translate(None, fillers), np.uint8) == _NEWLINE
    return np.diff(np.flatnonzero(is_end)) == 1


def _regular_block(text: str, line: int, delimiter: int, width: int) -> _Block | None:
    """The block as it stands but for its blank rows, or None if it needs ``split_rows``."""
    data = text.encode()
    chars = np.frombuffer(data, np.uint8)
    is_delimiter = chars == delimiter
    if delimiter == _SPACE:  # a run of spaces is one delimiter, and none at either end of a line
        is_delimiter[1:] &= (chars[:-1] != _SPACE) & (chars[:-1] != _NEWLINE)
        is_delimiter[0] = False
    line_ends = np.flatnonzero(chars == _NEWLINE)
    last_lines = np.arange(len(line_ends))  # of each row, within the block
    if _QUOTE in data:
        is_quote = chars == _QUOTE
        if _quotes_are_regular(chars, is_quote, delimiter):
            is_unquoted = ~np.logical_xor.accumulate(is_quote)
            is_delimiter &= is_unquoted
            last_lines = last_lines[is_unquoted[line_ends]]
        elif _has_quoted_cells(chars, delimiter):
            return None
    ends = line_ends[last_lines]
    counts = np.diff(np.searchsorted(np.flatnonzero(is_delimiter), ends), prepend=0)
    if (counts - is_delimiter[ends - 1] >= width).any():  # one delimiter may trail
        return None
    starts, first_lines = np.append(0, ends[:-1] + 1), np.append(0, last_lines[:-1] + 1)
    next_line = line + len(line_ends)
    blank = _blank_lines(data, chars, starts, delimiter)
    if blank is not None and (blank := blank[first_lines]).any():
        if (blank & (first_lines < last_lines)).any():
            return None
        data = chars[np.repeat(~blank, ends + 1 - starts)].tobytes()
        first_lines = first_lines[~blank]
    lines = range(line, next_line) if len(first_lines) == len(line_ends) else line + first_lines
    return _Block(data, lines, next_line)


def _rewritten_block(text: str, line: int, delimiter: str, width: int) -> _Block:
    rows = list(filled(split_rows([text], delimiter, line)))
    output = io.StringIO()
    writer = csv.writer(output, delimiter=delimiter, quoting=csv.QUOTE_ALL, lineterminator="\n")
    writer.writerows(fitted_cells(row, width) for row in rows)
    lines = np.array([row.line for row in rows], dtype=np.int64)
    return _Block(output.getvalue().encode(), lines, line + text.count("\n"))


class _Body(io.RawIOBase):
    """The rows under the header as a stream for the C parser, which remembers their lines."""

    def __init__(self, file: TextFile, delimiter: str, width: int, first_line: int) -> None:
        self._file, self._delimiter, self._width = file, delimiter, width
        self._first_line = first_line
        self._lines: list[range | Array] = []
        self._data = self._blocks()
        self._pending = memoryview(b"")

    def _texts(self) -> Iterator[str]:
        to_skip = self._first_line - 1
        for text in self._file.blocks():
            if to_skip:
                parts = text.split("\n", to_skip)
                to_skip, text = to_skip - len(parts) + 1, parts[-1]
            if text:
                yield text

    def _blocks(self) -> Iterator[bytes]:
        yield self._delimiter.join(map(str, range(self._width))).encode() + b"\n"
        line, texts = self._first_line, self._texts()
        for text in texts:
            while '"' in text and text.count('"') % 2:  # a quoted cell may go on in the next block
                if len(text) > 4 * csv.field_size_limit() + 2**20 or not (more := next(texts, "")):
                    break
                text += more
            block = _regular_block(text, line, ord(self._delimiter), self._width)
            if block is None:
                block = _rewritten_block(text, line, self._delimiter, self._width)
            self._lines.append(block.lines)
            line = block.next_line
            if block.data:
                yield block.data

    def readable(self) -> bool:
        return True

    def readinto(self, buffer: memoryview) -> int:  # type: ignore[override]
        if not self._pending:
            self._pending = memoryview(next(self._data, b""))
        size = min(len(buffer), len(self._pending))
        buffer[:size], self._pending = self._pending[:size], self._pending[size:]
        return size

    def lines(self) -> pd.Index:
        """The line on which each row began."""
        if all(isinstance(part, range) for part in self._lines):
            return pd.RangeIndex(self._first_line, self._lines[-1][-1] + 1)
        parts = [np.arange(p.start, p.stop) if isinstance(p, range) else p for p in self._lines]
        return pd.Index(np.concatenate(parts))


def _shows_decimal_mark(values: Array) -> bool:
    """Whether some number has a fraction that could not be a group of thousands, as 1.234 could."""
    for part in (values[:10_000], values):
        sizes = np.abs(part[np.isfinite(part) & (part != np.floor(part))])
        if ((sizes < 1) | (sizes >= 1000) | (np.round(sizes, 3) != sizes)).any():
            return True
    return False


def _float_precision(file: TextFile, sample: list[Row], positions: list[int]) -> str:
    """pandas' usual method is exact to 15 digits, and reads only 17, leading zeros among them."""
    cells = (str(row.cells[k]) for row in sample for k in positions if k < len(row.cells))
    long = [cell.lstrip("+-") for cell in cells if len(cell) > 16]
    has_tiny = any(cell[2:].startswith("00000") and cell[0] == "0" for cell in long)
    return "round_trip" if has_tiny or (long and file.size < _CORRECTLY_ROUNDED_BYTES) else "high"


def read_columns(
    file: TextFile, delimiter: str, decimal: str | None, names: list[str], sample: list[Row]
) -> tuple[list[Column | NumberColumn], pd.Index] | None:
    """All columns and their rows' lines, or None if the file must be read cell by cell."""
    sampled = columns_of(names, sample)
    shown = frozenset().union(*(column.marks for column in sampled))
    mark = decimal or ("," if shown == {","} else ".")
    if not delimiter.isascii():
        return None
    # Between commas, 1.234 has decimals unless the file shows otherwise. Elsewhere it may not.
    is_trusted = decimal is not None or delimiter == ","
    missing = {
        k: marks
        for k, column in enumerate(sampled)
        if mark != delimiter
        and (marks := column.missing_marks(mark)) is not None
        and (is_trusted or column.marks or column.is_blank or not column.has_gaps_or_decimals)
    }
    precision = _float_precision(file, sample, list(missing))

    def parse(positions: list[int], numeric: dict[int, set[str]]) -> tuple[list[Array], pd.Index]:
        body = _Body(file, delimiter, len(names), sample[0].line)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", pd.errors.DtypeWarning)  # such a column is read again
            frame = pd.read_csv(
                body,
                engine="c",
                sep=delimiter,
                decimal=mark if numeric else ".",
                usecols=positions,
                index_col=False,
                dtype={str(k): object for k in positions if k not in numeric},
                na_values={str(k): marks for k, marks in numeric.items()},
                keep_default_na=False,
                na_filter=bool(numeric),
                skipinitialspace=True,
                skip_blank_lines=False,
                float_precision=precision,
            )
        return [frame[str(k)].to_numpy() for k in positions], body.lines()

    def as_numbers(k: int, values: Array) -> NumberColumn | None:
        if values.dtype.kind == "i":
            return NumberColumn(sampled[k].name, values, frozenset())
        if values.dtype.kind != "f" or has_long_integers(values):
            return None
        if np.isinf(values).any() and not np.isfinite(values).any():  # INF is a label here
            return None
        if sampled[k].marks or _shows_decimal_mark(values):
            return NumberColumn(sampled[k].name, values, frozenset(mark))
        return NumberColumn(sampled[k].name, values, frozenset()) if is_trusted else None

    try:
        cells, lines = parse(list(range(len(names))), missing)
        found: dict[int, Column | NumberColumn | None] = {}
        for k in range(len(names)):
            values = cells.pop(0)  # so that a column of text is freed once it has been coded
            found[k] = (
                as_numbers(k, values) if k in missing else Column(name_at(names, k), values, lines)
            )
        if decimal is None and any(each and each.marks - {mark} for each in found.values()):
            found |= {k: None for k in missing if (each := found[k]) and not each.marks}
        if again := [k for k, each in found.items() if each is None]:
            for k, values in zip(again, parse(again, {})[0], strict=True):
                found[k] = Column(name_at(names, k), values, lines)
    except (pd.errors.ParserError, DataError, OverflowError):
        # A stray quotation mark can hide where a row ends. Look for a true fault, keeping no rows.
        for row in split_rows(file.blocks(), delimiter):
            if row.line >= sample[0].line:
                fitted_cells(row, len(names))
        return None
    return [each for each in found.values() if each is not None], lines
