"""Finding the column names among a file's rows, and the cells that stand under each."""

import re
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from itertools import zip_longest
from typing import NamedTuple

import numpy as np
import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._text import folded, listed
from phfit.io.cells import Column, is_value, tidy
from phfit.io.columns import MISSING_MARKS

USUAL_NAMES = {"time", "cause", "entry", "weight", "lower", "status", "id", "from_state"}
LOOKED_AT = 300
_NAME = re.compile(r"(?![<>~]).*[^\W\d]")
_DASHES = re.compile(r"[-=_\u2013\u2014]+")
_UNIT = re.compile(
    r"\[.*\]|\(.*\)|(in )?(s|secs?|seconds?|mins?|minutes?|h|hrs?|hours?|d|days?|wks?|weeks?|mos?"
    r"|months?|y|yrs?|years?|cycles|km|mi|miles|std\.?|stunden|tage|monate|jahre)"
    r"|%|°[cf]|[kmµ]?[gmlv](/\w+)?|[km]?(pa|hz|n|w)|rpm|bar|psi|text|code",
    re.I,
)


class Row(NamedTuple):
    """A line number, and the cells on that line."""

    line: int
    cells: Sequence[object]


def filled(rows: Iterable[Row]) -> Iterator[Row]:
    """The rows that are not blank."""
    return (r for r in rows if any(not isinstance(cell, str) or cell.strip() for cell in r.cells))


def _header_position(rows: list[Row]) -> int | None:
    """The last row of names before the data begin; what stands above it is a title."""
    top = [[tidy(cell) for cell in cells] for _, cells in rows[:LOOKED_AT]]
    columns = list(zip_longest(*top, fillvalue=""))
    body = [[cell for cell in cells[len(cells) // 2 :] if cell != ""] for cells in columns]
    used = [k for k, cells in enumerate(body) if 2 * len(cells) > len(top) - len(top) // 2]
    numeric = [k for k in used if 2 * sum(map(is_value, body[k])) > len(body[k])]
    header, passed, data_run = None, None, 0
    for position, row in enumerate(zip(*columns, strict=True)):
        named = [k for k in used if row[k] != ""]
        is_data = bool(numeric) and all(row[k] != "" and is_value(row[k]) for k in numeric)
        data_run = data_run + 1 if is_data else 0
        if data_run > (header is None):
            break
        # An index column, as R and pandas write it, has no name.
        if not named or len(named) < len(used) - (len(used) > 2 and row[used[0]] == ""):
            continue
        values = sum(is_value(row[k]) or folded(row[k]) in MISSING_MARKS for k in named)
        recurs = any(columns[k].count(row[k]) > 1 for k in named)
        # A first row of data may have text where a number should be.
        spoilt = any(
            is_value(row[k]) or not _NAME.match(row[k]) or folded(row[k]) in MISSING_MARKS
            for k in numeric
        )
        if 2 * values < len(named) and not (header is not None and (recurs or spoilt)):
            passed = (
                header
                if header is not None and rows[header].line + 1 == rows[position].line
                else None
            )
            header = position
            if not numeric or {"time", "cause"} & {folded(cell) for cell in row}:
                break
    if (
        header is not None
        and passed is not None
        and not USUAL_NAMES & set(map(folded, top[header]))
    ):
        warn(
            f"Line {rows[header].line} was read as the column names, and line "
            f"{rows[passed].line} as a title. If that is wrong, pass header_line=.",
            DataWarning,
        )
    return header


def column_names(cells: Sequence[object]) -> list[str]:
    """A header's cells as names. The usual names lose their capitals; a blank stays empty."""
    names = [str(tidy(cell)) for cell in cells]
    if twice := [name for name, count in Counter(map(folded, names)).items() if name and count > 1]:
        spelt = [name for name in names if folded(name) in twice]
        if len(set(spelt)) < len(spelt) or USUAL_NAMES & set(twice):
            raise DataError(f"More than one column is named {listed(twice)}. Rename all but one.")
    return [folded(name) if folded(name) in USUAL_NAMES else name for name in names]


def _has_row_names(width: int, rows: list[Row]) -> bool:
    """Whether the rows begin with R's row names, which write.table leaves out of the header."""
    if any(len(cells) != width + 1 for _, cells in rows):
        return False
    return [cells[0] for _, cells in rows] == [str(k + 1) for k in range(len(rows))]


def _is_units(rows: list[Row], position: int) -> bool:
    """Whether a row gives the units of the names above it, and of numbers below it."""
    if any(map(is_value, rows[position].cells)):
        return False
    above, row, *below = ([*map(tidy, cells)] for _, cells in rows[position - 1 : position + 4])
    names, cells = ([cell for cell in each if cell != ""] for each in (above, row))
    if len(names) < len(cells) or any(map(is_value, names + cells)):
        return False
    is_rule = all(_DASHES.fullmatch(str(cell)) for cell in cells)  # as for numbers without a unit
    units = [k for k, cell in enumerate(row) if is_rule or _UNIT.fullmatch(str(cell))]
    if not any(k < len(each) and is_value(each[k]) for k in units for each in below):
        return False
    others = [c for c in map(folded, cells) if not (_DASHES.fullmatch(c) or _UNIT.fullmatch(c))]
    if USUAL_NAMES & set(others):
        return False
    return 2 * len(others) < len(names) or bool(USUAL_NAMES & set(map(folded, names)))


def split_header(rows: list[Row], header_line: int | None) -> tuple[list[str], list[Row]]:
    """The column names and the rows under them, from rows of which none is blank."""
    if not rows:
        raise DataError("The file is empty.")
    places = range(1, min(len(rows), LOOKED_AT))
    named_at = (k for k in places if header_line in (None, rows[k - 1].line))
    if (k := next((k for k in named_at if _is_units(rows, k)), None)) is not None:
        rows = rows[:k] + rows[k + 1 :]
    position: int | None
    if header_line is None:
        is_from_r = len(rows) > 3 and _has_row_names(len(rows[0].cells), rows[1:])
        position = 0 if is_from_r else _header_position(rows)
    else:
        position = next((k for k, row in enumerate(rows) if row.line == header_line), None)
    if position is None:
        raise DataError(
            "No row of column names was found above the data. Add one, such as time,cause, or "
            "give its line number with header_line=. If it is there, the rows have more cells "
            "than names: look for decimal commas without quotation marks."
        )
    header, body = rows[position].cells, rows[position + 1 :]
    if not body:
        raise DataError(f"The file has the column names {listed(map(tidy, header))} but no rows.")
    if _has_row_names(len(header), body):
        header = ["", *header]
    return column_names(header), body


def fitted_cells(row: Row, width: int) -> Sequence[object]:
    """A row's cells, one for each column name."""
    line, cells = row
    if len(cells) == width:
        return cells
    if any(tidy(cell) != "" for cell in cells[width:]):
        raise DataError(
            f"Line {line} has {len(cells)} cells, but there are only {width} column names. Put "
            "quotation marks around cells that hold the delimiter, or name it with delimiter=."
        )
    return [*cells[:width], *[""] * (width - len(cells))]


def name_at(names: list[str], position: int) -> str:
    """A column's name, which is made up if the header has none."""
    return names[position] or f"column {position + 1}"


def columns_of(names: list[str], rows: list[Row]) -> list[Column]:
    """The rows' cells by column."""
    lines = pd.Index([row.line for row in rows], name="line")
    cells = np.array([fitted_cells(row, len(names)) for row in rows], dtype=object)
    return [Column(name_at(names, k), cells[:, k], lines) for k in range(len(names))]
