"""Reading a table from a file as people save it."""

import datetime
import io
from itertools import islice
from numbers import Integral
from pathlib import Path

import pandas as pd

from phfit._errors import DataError
from phfit._files import FilePath
from phfit._text import folded
from phfit.io import archives, bulk, dates, labelled
from phfit.io.cells import Column, NumberColumn, assemble
from phfit.io.columns import column
from phfit.io.decoding import TextFile, detect_encoding
from phfit.io.delimited import find_delimiter, split_rows
from phfit.io.header import columns_of, filled, split_header
from phfit.io.workbooks import read_sheet

SAMPLE_ROWS = 2000  # the dialect is settled on these, and a longer file goes to the C parser

Columns = list[Column | NumberColumn]


def _named(names: list[str], columns: Columns) -> Columns:
    """The columns less those that have neither a name nor a value."""
    return [each for name, each in zip(names, columns, strict=True) if name or not each.is_blank]


def _text_columns(
    file: TextFile, delimiter: str, decimal: str | None, header_line: int | None
) -> tuple[Columns, pd.Index]:
    rows = filled(split_rows(file.blocks(), delimiter))
    sample = list(islice(rows, SAMPLE_ROWS + (header_line or 0)))
    names, body = split_header(sample, header_line)
    if (following := next(rows, None)) is not None:
        parsed = bulk.read_columns(file, delimiter, decimal, names, body)
        if parsed is not None:
            return _named(names, parsed[0]), parsed[1]
        body += [following, *rows]
    return _named(names, [*columns_of(names, body)]), pd.Index([row.line for row in body])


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
    """Read a table from text (CSV and its like), Excel, Parquet, Stata, SAS or SPSS.

    Encodings, delimiters, decimal commas, thousands separators, titles, a row of units, blank rows
    and stray spaces are recognised, and text may be compressed. Each option is needed only where a
    file is ambiguous, and the error then names it. Labels such as "NA" stay labels, and value
    labels take the place of their codes.

    Parameters
    ----------
    path : path
    encoding, delimiter : str, optional
    decimal : {".", ","}, optional
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0. Hidden sheets are read only by name.
    header_line : int, optional
        The line of the column names, counted from 1.
    keep_case : bool
        Keep apart labels that differ only in letter case.
    start_col, end_col : str, optional
        Columns of dates, or of Excel's serial numbers for dates, whose difference is added as
        ``duration_col``, in ``time_unit``.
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

    Examples
    --------
    >>> import pathlib, tempfile, phfit
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     path = pathlib.Path(folder, "pumps.csv")
    ...     _ = path.write_text("Pump failures\\nTime;Cause\\n1.250,5;seal\\n980;censored\\n")
    ...     print(phfit.read_table(path))
         time     cause
    0  1250.5      seal
    1   980.0  censored
    """
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ','; got {decimal!r}.")
    if (start_col is None) != (end_col is None):
        raise DataError("Give both start_col and end_col, or neither.")
    if header_line is not None and (not isinstance(header_line, Integral) or header_line < 1):
        raise DataError(f"header_line is a line number, counted from 1; got {header_line!r}.")
    source = Path(path).expanduser()
    epoch: datetime.datetime | None = dates.EXCEL_EPOCH
    with source.open("rb") as opened:
        packed = opened if opened.seekable() else io.BytesIO(opened.read())
        stream = archives.unpacked(packed)
        head = stream.read(labelled.SIGNATURE_SIZE)
        stream.seek(0)
        if head.startswith(b"\xd0\xcf\x11\xe0"):
            raise DataError(
                "The file is an old xls workbook, or has a password. Save it as xlsx or CSV."
            )
        if kind := labelled.format_of(head):
            if stream is not packed:
                raise DataError(f"The file is a compressed {kind} file. Unpack it first.")
            named = {folded(name) for name in (start_col, end_col) if name is not None}
            frame, epoch = labelled.read(kind, source, encoding, named), None
        elif head.startswith(archives.ZIP):
            rows, epoch = read_sheet(stream, sheet)
            names, body = split_header(list(filled(rows)), header_line)
            columns = _named(names, [*columns_of(names, body)])
            frame = assemble(columns, pd.Index([r.line for r in body]), decimal, None, keep_case)
        else:
            file = TextFile(stream, encoding or detect_encoding(stream))
            delimiter = find_delimiter(next(file.blocks(), ""), delimiter)
            columns, lines = _text_columns(file, delimiter, decimal, header_line)
            frame = assemble(columns, lines, decimal, delimiter, keep_case)
    if start_col is not None:
        if any(folded(name) == folded(duration_col) for name in frame):
            raise DataError(
                f"There is already a column {duration_col!r}. Give the new one another name with "
                "duration_col."
            )
        ends = column(frame, start_col, "start_col"), column(frame, end_col, "end_col")
        frame[duration_col] = dates.durations(*ends, time_unit, dayfirst, epoch)
    if not line_numbers:
        frame.index = pd.RangeIndex(len(frame))
    return frame
