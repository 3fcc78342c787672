"""From an xlsx workbook to the rows of one sheet."""

import datetime
import re
import warnings
import zipfile
from collections.abc import Iterable
from itertools import chain, islice
from numbers import Integral
from typing import BinaryIO

from phfit._errors import DataError, DataWarning, warn
from phfit._text import counted, folded, listed
from phfit.io.cells import is_value
from phfit.io.header import LOOKED_AT, Row, filled

_ESCAPE = re.compile(r"_x([0-9A-Fa-f]{4})_")  # how a workbook keeps a control character
_MOST_ROWS = 2**20  # Excel's own
_MOST_CELLS = 50_000_000  # minutes of reading, and gigabytes
_FORMULA_TAG = re.compile(rb"<(?:\w+:)?f[ >/]")


def _cell(value: object) -> object:
    if isinstance(value, str):
        return _ESCAPE.sub(lambda match: chr(int(match[1], 16)), value)
    return "" if value is None else value


def _trimmed(values: tuple[object, ...]) -> list[object]:
    """A row's cells up to the last that holds something. Formatted ones may go on for thousands."""
    cells, left = [], len(values) - values.count(None)
    for value in values:
        if not left:
            break
        left -= value is not None
        cells.append(_cell(value))
    return cells


def _rows(lines: Iterable[tuple[object, ...]], title: str) -> list[Row]:
    rows, width, scanned = [], 0, 0
    for line, values in enumerate(lines, start=1):
        if cells := _trimmed(values):
            rows.append(Row(line, cells))
        width, scanned = max(width, len(cells)), scanned + len(values)
        if line > _MOST_ROWS or width * len(rows) > _MOST_CELLS or scanned > 5 * _MOST_CELLS:
            raise DataError(
                f"Sheet {title!r} is above the limit of {_MOST_ROWS:,} rows or {_MOST_CELLS:,} "
                "cells. Delete the rows and columns around the table, or save it as CSV."
            )
    return rows


def _holds_data(rows: list[Row]) -> bool:
    top = islice(filled(rows), LOOKED_AT)
    return sum(any(cell != "" and is_value(cell) for cell in row.cells) for row in top) > 1


def _named_sheet(sheet: str | int, titles: list[str], visible: list[str]) -> str:
    """A position counts the tabs that the workbook's user sees."""
    if isinstance(sheet, Integral) and 0 <= int(sheet) < len(visible):
        return visible[int(sheet)]
    for title in titles:
        if folded(title) == folded(sheet):
            return title
    raise DataError(f"There is no sheet {sheet!r}. The sheets are {listed(titles, 30)}.")


def _only_table(sheets: dict[str, list[Row]]) -> str:
    tables = [title for title, rows in sheets.items() if _holds_data(rows)]
    if len(tables) > 1:
        raise DataError(f"The sheets {listed(tables, 30)} all hold data. Choose one with sheet=.")
    return next(iter(tables or [t for t, rows in sheets.items() if any(filled(rows))] or sheets))


def _uncalculated(stream: BinaryIO, title: str, rows: list[Row]) -> list[str]:
    """The cells of a sheet whose formulas have no saved value, as when a program wrote them."""
    import openpyxl

    with zipfile.ZipFile(stream) as archive:
        parts = (name for name in archive.namelist() if "worksheets/" in name)
        if not any(_FORMULA_TAG.search(archive.read(name)) for name in parts):
            return []
    versions, width = [], max((len(row.cells) for row in rows), default=0) + 1
    for data_only in (False, True):
        sheet = openpyxl.load_workbook(stream, read_only=True, data_only=data_only)[title]
        sheet.reset_dimensions()
        versions.append(chain.from_iterable(sheet.iter_rows(max_col=width)))
    saved = [value for formula, value in zip(*versions, strict=True) if formula.data_type == "f"]
    # Some programs save 0 for every formula. One that gave empty text has the type of text.
    if len(saved) > 1 and all(cell.value == 0 and cell.data_type == "n" for cell in saved):
        return [cell.coordinate for cell in saved]
    return [cell.coordinate for cell in saved if cell.value is None and cell.data_type == "n"]


def read_sheet(stream: BinaryIO, sheet: str | int | None) -> tuple[list[Row], datetime.datetime]:
    """The rows of the named sheet or of the only visible table, and the epoch of serial dates."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which play no part
            book = openpyxl.load_workbook(stream, read_only=True, data_only=True)
            titles = [each.title for each in book.worksheets]
            visible = [title for title in titles if book[title].sheet_state == "visible"] or titles
            sheets = {}
            for title in visible if sheet is None else [_named_sheet(sheet, titles, visible)]:
                book[title].reset_dimensions()  # some programs state them wrongly
                sheets[title] = _rows(book[title].iter_rows(values_only=True), title)
            title = _only_table(sheets)
            uncalculated = _uncalculated(stream, title, sheets[title])
    except DataError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise DataError(
            f"The file is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    if uncalculated:
        warn(
            f"Sheet {title!r} has {counted(len(uncalculated), 'formula')} with no calculated value "
            f"(in {listed(uncalculated, 5)}), read as empty or 0. Open the workbook in a "
            "spreadsheet program and save it again.",
            DataWarning,
        )
    hidden = [each for each in titles if each not in visible]
    if hidden and sheet is None and not _holds_data(sheets[title]):
        warn(
            f"Sheet {title!r} was read, and the hidden {listed(hidden)} left out. To "
            "read a hidden sheet, name it with sheet=.",
            DataWarning,
        )
    return sheets[title], book.epoch
