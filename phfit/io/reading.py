"""Reading a table from a file as people save it."""

import re
from collections import Counter
from itertools import zip_longest
from pathlib import Path
from typing import Any

import pandas as pd

from phfit._errors import DataError, DataWarning, warn
from phfit._files import FilePath
from phfit._text import folded, listed
from phfit.io import dates, grids
from phfit.io.cells import Column, tidy
from phfit.io.columns import MISSING_MARKS, column
from phfit.io.grids import Row

_USUAL_NAMES = {"time", "cause", "entry", "weight", "lower", "status", "id", "from_state"}
_VALUE = re.compile(r"[+-]?[\d.,][\d.,:/' TZeE+-]*")
_NAME = re.compile(r"(?![<>~]).*[^\W\d]")
_LOOKED_AT = 300


def _is_value(cell: Any) -> bool:
    return not isinstance(cell, str) or bool(_VALUE.fullmatch(cell))


def _header_position(rows: list[Row]) -> int | None:
    """The last row of names before the data begin; what stands above it is a title."""
    top = [[tidy(cell) for cell in cells] for _, cells in rows[:_LOOKED_AT]]
    columns = list(zip_longest(*top, fillvalue=""))
    body = [[cell for cell in cells[len(cells) // 2 :] if cell != ""] for cells in columns]
    used = [k for k, cells in enumerate(body) if 2 * len(cells) > len(top) - len(top) // 2]
    numeric = [k for k in used if 2 * sum(map(_is_value, body[k])) > len(body[k])]
    header, passed, data_run = None, None, 0
    for position, row in enumerate(zip(*columns, strict=True)):
        named = [k for k in used if row[k] != ""]
        is_data = bool(numeric) and all(row[k] != "" and _is_value(row[k]) for k in numeric)
        data_run = data_run + 1 if is_data else 0
        if data_run > (header is None):
            break
        # An index column, as R and pandas write it, has no name.
        if not named or len(named) < len(used) - (len(used) > 2 and row[used[0]] == ""):
            continue
        values = sum(_is_value(row[k]) or folded(row[k]) in MISSING_MARKS for k in named)
        recurs = any(columns[k].count(row[k]) > 1 for k in named)
        # A first row of data may have text where a number should be.
        spoilt = any(
            _is_value(row[k]) or not _NAME.match(row[k]) or folded(row[k]) in MISSING_MARKS
            for k in numeric
        )
        if 2 * values < len(named) and not (header is not None and (recurs or spoilt)):
            passed = (
                header if header is not None and rows[header][0] + 1 == rows[position][0] else None
            )
            header = position
            if not numeric or {"time", "cause"} & {folded(cell) for cell in row}:
                break
    if (
        header is not None
        and passed is not None
        and not _USUAL_NAMES & set(map(folded, top[header]))
    ):
        warn(
            f"Line {rows[header][0]} was read as the column names, and line {rows[passed][0]} as a "
            "title. If that is wrong, pass header_line=.",
            DataWarning,
        )
    return header


def _filled(rows: list[Row]) -> list[Row]:
    return [
        row for row in rows if any(not isinstance(cell, str) or cell.strip() for cell in row[1])
    ]


def _sheet(sheets: dict[str, list[Row]], sheet: str | int | None) -> list[Row]:
    if sheet is not None:
        by_name = {folded(name): rows for name, rows in sheets.items()}
        if isinstance(sheet, int) and 0 <= sheet < len(sheets):
            return list(sheets.values())[sheet]
        if folded(sheet) not in by_name:
            raise DataError(f"There is no sheet {sheet!r}. The sheets are {listed(sheets, 30)}.")
        return by_name[folded(sheet)]
    tables = {
        name: rows
        for name, rows in sheets.items()
        if sum(
            any(cell != "" and _is_value(cell) for cell in cells)
            for _, cells in _filled(rows)[:_LOOKED_AT]
        )
        > 1
    }
    if len(tables) > 1:
        raise DataError(f"The sheets {listed(tables, 30)} all hold data. Choose one with sheet=.")
    return next(iter((tables or sheets).values()), [])


def _cells_by_name(rows: list[Row], header_line: int | None) -> dict[str, pd.Series]:
    if not (rows := _filled(rows)):
        raise DataError("The file is empty.")
    lines = [line for line, _ in rows]
    if header_line is None:
        position = _header_position(rows)
    else:
        position = lines.index(header_line) if header_line in lines else None
    if position is None:
        raise DataError(
            "No row of column names was found above the data. Add one, such as time,cause, or "
            "give its line number with header_line=. If it is there, the rows have more cells "
            "than names: look for decimal commas without quotation marks."
        )
    names, rows = [str(tidy(cell)) for cell in rows[position][1]], rows[position + 1 :]
    if not rows:
        raise DataError(f"The file has the column names {listed(names)} but no rows.")
    if all(len(cells) == len(names) + 1 for _, cells in rows) and [c[0] for _, c in rows] == [
        str(i + 1) for i in range(len(rows))
    ]:
        names.insert(0, "")  # R's write.table leaves the row numbers out of the header
    for line, cells in rows:
        if len(cells) > len(names) and any(tidy(cell) != "" for cell in cells[len(names) :]):
            raise DataError(
                f"Line {line} has {len(cells)} cells, but there are only {len(names)} column "
                "names. Put quotation marks around cells that hold the delimiter, or name it "
                "with delimiter=."
            )
    if twice := [name for name, count in Counter(map(folded, names)).items() if name and count > 1]:
        spelt = [name for name in names if folded(name) in twice]
        if len(set(spelt)) < len(spelt) or _USUAL_NAMES & set(twice):
            raise DataError(f"More than one column is named {listed(twice)}. Rename all but one.")
    index, columns = pd.Index(lines[position + 1 :], name="line"), {}
    for k, name in enumerate(names):
        cells = [row[k] if k < len(row) else "" for _, row in rows]
        if name or any(tidy(cell) != "" for cell in cells):
            name = folded(name) if folded(name) in _USUAL_NAMES else name or f"column {k + 1}"
            columns[name] = pd.Series(cells, index, dtype=object)
    return columns


def read_table(
    path: FilePath,
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    header_line: int | None = None,
    keep_case: bool = False,
    start_col: str | None = None,
    end_col: str | None = None,
    duration_col: str = "time",
    time_unit: str = "days",
    dayfirst: bool | None = None,
    line_numbers: bool = False,
) -> pd.DataFrame:
    """Read a CSV, TSV or xlsx file.

    Encodings, delimiters, decimal commas, thousands separators, titles, blank rows and stray spaces
    are recognised. Each option is needed only where a file is ambiguous, and the error then names
    it. Labels such as "NA" stay labels.

    Parameters
    ----------
    path : path
    encoding, delimiter : str, optional
    decimal : {".", ","}, optional
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    header_line : int, optional
        The line of the column names, counted from 1.
    keep_case : bool
        Keep apart labels that differ only in letter case.
    start_col, end_col : str, optional
        Columns of dates, whose difference is added as ``duration_col``, in ``time_unit``.
    duration_col, time_unit : str
    dayfirst : bool, optional
        Whether 03/04/2020 is the 3rd of April.
    line_numbers : bool
        Index the rows by their lines in the file, so that later errors name those.

    Returns
    -------
    pandas.DataFrame

    Raises
    ------
    DataError
        If the file cannot be read, or can be read in more than one way.
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ','; got {decimal!r}.")
    if (start_col is None) != (end_col is None):
        raise DataError("Give both start_col and end_col, or neither.")
    raw = Path(path).expanduser().read_bytes()
    if raw.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError(
            "The file is an old xls workbook, or has a password. Save it as xlsx or CSV."
        )
    if raw.startswith(b"PK\x03\x04"):
        rows = _sheet(grids.workbook_rows(raw), sheet)
    else:
        rows, delimiter = grids.text_rows(grids.decoded(raw, encoding), delimiter)
    columns = [Column(name, cells) for name, cells in _cells_by_name(rows, header_line).items()]
    marks = set().union(*(each.marks for each in columns))
    frame = pd.concat(
        [c.values(decimal or c.decimal_mark(marks, delimiter), keep_case) for c in columns], axis=1
    )
    if start_col is not None:
        if any(folded(name) == folded(duration_col) for name in frame):
            raise DataError(
                f"There is already a column {duration_col!r}. Give the new one another name with "
                "duration_col."
            )
        ends = column(frame, start_col, "start_col"), column(frame, end_col, "end_col")
        frame[duration_col] = dates.durations(*ends, time_unit, dayfirst)
    return frame if line_numbers else frame.reset_index(drop=True)
