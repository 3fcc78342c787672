"""From delimited text to rows of cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator

from phfit._errors import DataError
from phfit.io.cells import is_value
from phfit.io.header import Row

_DELIMITERS = "\t;,|"  # a comma may be part of a number, so in a draw it loses to the first two
_NAMED_DELIMITERS = {"\\t": "\t", "tab": "\t", "space": " ", "whitespace": " ", r"\s+": " "}
_QUOTED_CELL = re.compile(r'(?<![^\n\t;,| ])"(?:[^"]|"")*+"')
_EXCEL_HINT = re.compile(r'"?sep=(.)"?[ \t]*(?=\n)')


def _split(line: str, delimiter: str) -> list[str]:
    return line.split() if delimiter == " " else line.split(delimiter)


def _agreement(lines: list[str], delimiter: str) -> int:
    """The most lines that the delimiter splits into one same number of cells."""
    widths = Counter(len(_split(line, delimiter)) for line in lines)
    return max((count for width, count in widths.items() if width > 1), default=0)


def _table_start(lines: list[str], delimiter: str) -> int:
    """The first line from which the delimiter occurs on every line for a while."""
    has_it = [len(_split(line, delimiter)) > 1 for line in lines]
    return next((k for k in range(len(lines)) if all(has_it[k : k + 3])), len(lines))


def _is_data_line(lines: list[str], position: int, delimiter: str) -> bool:
    """Whether a line has numbers, and in the places where the next line has them."""
    patterns = [
        [is_value(cell.strip()) for cell in _split(line, delimiter)]
        for line in lines[position : position + 2]
    ]
    return bool(patterns) and any(patterns[0]) and patterns[0] == patterns[-1]


def _guess_delimiter(text: str) -> str:
    unquoted = _QUOTED_CELL.sub("x", text[:100_000])
    lines = [line for line in unquoted.split("\n") if line.strip()][:200]
    scores = {delimiter: _agreement(lines, delimiter) for delimiter in _DELIMITERS}
    best = max(scores.values())
    candidates = [delimiter for delimiter, score in scores.items() if score >= 0.8 * best]
    spaced = _agreement(lines, " ")
    if spaced > len(lines) / 2 and any(map(is_value, lines[-1].split())):
        candidates = [" "] if spaced > 2 * best else [*candidates, " "]
    # A sign that is in the data but not in the header above them belongs to the cells.
    starts = {delimiter: _table_start(lines, delimiter) for delimiter in candidates}
    return next(
        delimiter
        for delimiter, start in starts.items()
        if not any(
            earlier < start and _is_data_line(lines, start, rival)
            for rival, earlier in starts.items()
        )
    )


def find_delimiter(text: str, given: str | None) -> str:
    """The delimiter that was given, or that the start of the text shows."""
    if not given:
        hint = _EXCEL_HINT.match(text)
        return hint[1] if hint else _guess_delimiter(text)
    delimiter = _NAMED_DELIMITERS.get(given, given) if isinstance(given, str) else ""
    if len(delimiter) != 1 or delimiter in '"\r\n':
        raise DataError(f"delimiter must be one character, 'tab' or 'space'; got {given!r}.")
    return delimiter


def split_rows(blocks: Iterable[str], delimiter: str, first_line: int = 1) -> Iterator[Row]:
    """The rows of text that comes in runs of whole lines."""
    padded_quote = re.compile(rf'"[ \xa0]+(?={re.escape(delimiter)}|\n)')

    def lines() -> Iterator[str]:
        for position, block in enumerate(blocks):
            if position == 0 and first_line == 1 and (hint := _EXCEL_HINT.match(block)):
                block = block[hint.end() :]
            yield from (line + "\n" for line in padded_quote.sub('"', block).split("\n")[:-1])

    reader = csv.reader(lines(), delimiter=delimiter, skipinitialspace=True, strict=True)
    line = first_line
    try:
        for cells in reader:
            yield Row(line, cells)
            line = first_line + reader.line_num
    except csv.Error as error:
        raise DataError(
            f"Line {line} cannot be read ({error}). Look there for a stray quotation mark."
        ) from None
