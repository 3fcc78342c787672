"""From a file's bytes to its rows of cells."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from itertools import islice
from typing import Any

from phfit._errors import DataError, DataWarning, warn

Row = tuple[int, list[Any]]
"""A line number, and the cells on that line."""

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]
_DELIMITERS = "\t;,|"  # a comma may be part of a number, so in a draw it loses to the first two


def _refuse_damaged_utf8(raw: bytes, position: int) -> None:
    """Text that is UTF-8 but for a few bytes would be garbled by any code page."""
    text = raw.decode("utf-8", "replace")
    invalid = text.count("\ufffd")
    if len(text) - len(text.encode("ascii", "ignore")) > 3 * invalid:
        line = len(raw[: position + 1].splitlines())
        raise DataError(
            f"The file is UTF-8 except for a stray byte on line {line}. Correct that line, or name "
            "the file's code page with encoding=."
        )


def _code_page(raw: bytes) -> str:
    # Western text has an accented letter here and there; other scripts have whole words of them.
    # The bytes looked for are unused in Western tables, and some begin the Japanese kana.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", raw[:1_000_000])]
    if sum(runs) < 2.5 * len(runs) and not re.search(rb"[\x81-\x83\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = b" ".join(dict.fromkeys(re.findall(rb"[^\s,;]*[\x80-\xff][^\s,;]*", raw[:1_000_000])))
    best = from_bytes(words, cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def decoded(raw: bytes, encoding: str | None) -> str:
    """A file's text. A guess at a code page is announced, since no file can confirm one."""
    chosen = encoding or next((name for mark, name in _MARKS if raw.startswith(mark)), None)
    even, odd = raw[:2000:2].count(0), raw[1:2000:2].count(0)
    if chosen is None and max(even, odd) > len(raw[:2000]) / 4:
        chosen = "utf-16-be" if even > odd else "utf-16-le"
    try:
        try:
            text = raw.decode(chosen or "utf-8")
        except UnicodeDecodeError as error:
            if chosen is not None or b"\0" in raw:
                raise
            _refuse_damaged_utf8(raw, error.start)
            text = raw.decode(chosen := _code_page(raw))
            sample = re.search(r"[^\s,;]*[^\x00-\x7f][^\s,;]*", text)
            warn(
                f"The file is not UTF-8, and was read as {chosen}, which gives "
                f"{sample and sample[0]!r}. If that looks wrong, name the code page with "
                "encoding=.",
                DataWarning,
            )
    except (UnicodeError, LookupError) as error:
        raise DataError(
            f"The file is not text in {chosen or 'UTF-8'} ({error}). Name its encoding=."
        ) from None
    if "\0" in (text := text.lstrip("\ufeff").rstrip("\x1a\0")):
        raise DataError(
            "The file is not a table in text. Save it as CSV or xlsx, or name its encoding=."
        )
    return text


def _reader(text: str, delimiter: str, strict: bool) -> Any:
    return csv.reader(
        io.StringIO(text, newline=None), delimiter=delimiter, skipinitialspace=True, strict=strict
    )


def _delimiter(text: str) -> str:
    """The delimiter that splits the most lines into one same number of cells."""

    def agreement(delimiter: str) -> int:
        try:
            widths = Counter(
                len(row) for row in islice(_reader(text[:100_000], delimiter, False), 200)
            )
        except csv.Error:
            return 0
        return max((count for width, count in widths.items() if width > 1), default=0)

    scores = {delimiter: agreement(delimiter) for delimiter in _DELIMITERS}
    return next(d for d, score in scores.items() if score >= 0.8 * max(scores.values()))


def text_rows(text: str, delimiter: str | None) -> tuple[list[Row], str]:
    """The rows of delimited text, and the delimiter."""
    if hint := re.match(r'"?sep=(.)"?[ \t]*(?=[\r\n])', text):  # as Excel writes it
        text, delimiter = text[hint.end() :], delimiter or hint[1]
    delimiter = {"\\t": "\t", "tab": "\t"}.get(delimiter or "", delimiter) or _delimiter(text)
    if len(delimiter) != 1:
        raise DataError(f"delimiter must be one character; got {delimiter!r}.")
    if '"' in text:  # spaces after a closing quote are harmless
        text = re.sub(rf'"[ \xa0]+(?={re.escape(delimiter)}|\r|\n|$)', '"', text)
    reader, rows, line = _reader(text, delimiter, True), [], 1
    try:
        for cells in reader:
            rows.append((line, cells))
            line = reader.line_num + 1
    except csv.Error as error:
        raise DataError(
            f"Line {line} cannot be read ({error}). Look there for a stray quotation mark."
        ) from None
    return rows, delimiter


def workbook_rows(raw: bytes) -> dict[str, list[Row]]:
    """The rows of each sheet of an xlsx workbook. Formulas give their saved values."""
    import openpyxl

    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which play no part
            book, sheets = (
                openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=True),
                {},
            )
            for sheet in book.worksheets:
                sheet.reset_dimensions()  # some programs state them wrongly
                lines = enumerate(sheet.iter_rows(values_only=True), start=1)
                sheets[sheet.title] = [
                    (n, ["" if c is None else c for c in row]) for n, row in lines
                ]
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise DataError(
            f"The file is not a readable xlsx workbook ({error}). Save it again as xlsx or CSV."
        ) from None
    return sheets
