"""From a file's bytes to its text, a block at a time."""

import codecs
import io
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import BinaryIO

from phfit._errors import DataError, DataWarning, warn

BLOCK_SIZE = 2**18
_BYTE_ORDER_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = [
    f"cp{n}" for n in (1252, 1250, 1251, 1253, 1254, 1255, 1256, 1257, 932, 936, 949, 950)
]


def _byte_blocks(stream: BinaryIO) -> Iterator[bytes]:
    stream.seek(0)
    while block := stream.read(BLOCK_SIZE):
        yield block + stream.readline()


def _first_invalid_byte(stream: BinaryIO) -> int | None:
    """Where the file stops being UTF-8."""
    for block in _byte_blocks(stream):
        try:
            block.decode("utf-8")
        except UnicodeDecodeError as error:
            return stream.tell() - len(block) + error.start
    return None


def _refuse_damaged_utf8(stream: BinaryIO, position: int) -> None:
    """Text that is UTF-8 but for a few bytes would be garbled by any code page."""
    foreign = invalid = 0
    for block in _byte_blocks(stream):
        text = block.decode("utf-8", "replace")
        foreign += len(text) - len(text.encode("ascii", "ignore"))
        invalid += text.count("\ufffd")
        if invalid > 10_000:
            break
    if foreign > 3 * invalid:
        stream.seek(0)
        line = len(stream.read(position + 1).splitlines())
        raise DataError(
            f"The file is UTF-8 except for a stray byte on line {line}. Correct that line, or name "
            "the file's code page with encoding=."
        )


def _code_page(raw: bytes) -> str:
    # Western text has an accented letter here and there; other scripts have whole words of them.
    # The bytes looked for are unused in Western tables, and some begin the Japanese kana.
    runs = [len(run) for run in re.findall(rb"[\x80-\xff]+", raw)]
    if sum(runs) < 2.5 * len(runs) and not re.search(rb"[\x81-\x83\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    from charset_normalizer import from_bytes

    words = (word for word in re.split(rb"[\s,;]", raw) if not word.isascii())
    best = from_bytes(b" ".join(dict.fromkeys(words)), cp_isolation=_CODE_PAGES).best()
    return "cp1252" if best is None else best.encoding


def detect_encoding(stream: BinaryIO) -> str:
    """A file's encoding. A guess at a code page is announced, since no file can confirm one."""
    stream.seek(0)
    head = stream.read(2000)
    for mark, name in _BYTE_ORDER_MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[::2].count(0), head[1::2].count(0)
    if max(even, odd) > len(head) / 4:
        return "utf-16-be" if even > odd else "utf-16-le"
    if b"\0" in head or (position := _first_invalid_byte(stream)) is None:
        return "utf-8"
    _refuse_damaged_utf8(stream, position)
    stream.seek(max(0, position - 100))
    sample = stream.read(BLOCK_SIZE) + stream.readline()
    encoding = _code_page(sample)
    words = re.split(r"[\s,;]", sample[:1000].decode(encoding, "replace"), flags=re.A)
    example = next((word for word in words if not word.isascii()), "")
    warn(
        f"The file is not UTF-8, and was read as {encoding}, which gives {example!r}. If that "
        "looks wrong, name the code page with encoding=.",
        DataWarning,
    )
    return encoding


@dataclass(frozen=True)
class TextFile:
    """An open file whose text can be read more than once, without holding all of it."""

    stream: BinaryIO
    encoding: str

    @property
    def size(self) -> int:
        """The number of bytes."""
        return self.stream.seek(0, io.SEEK_END)

    def blocks(self) -> Iterator[str]:
        """The text in runs of whole lines, each of which ends with a line feed."""
        try:
            b"a".decode(self.encoding, "ignore")  # refuses what is no encoding of text
            decoder = io.IncrementalNewlineDecoder(
                codecs.getincrementaldecoder(self.encoding)(), translate=True
            )
            position, rest = 0, ""
            while True:
                self.stream.seek(position)
                raw = self.stream.read(BLOCK_SIZE)
                text = rest + decoder.decode(raw, final=not raw)
                if position == 0:
                    text = text.lstrip("\ufeff")
                if not raw:
                    break
                position += len(raw)
                end = text.rfind("\n") + 1
                rest = text[end:]
                if end:
                    yield _checked(text[:end])
            if text := text.rstrip("\x1a\0"):
                yield _checked(text.removesuffix("\n") + "\n")
        except (UnicodeError, LookupError) as error:
            raise DataError(
                f"The file is not text in {self.encoding} ({error}). Name its encoding=."
            ) from None


def _checked(text: str) -> str:
    if "\0" in text:
        raise DataError(
            "The file is not a table in text. Save it as CSV or xlsx, or name its encoding=."
        )
    return text
