"""Compressed files, which are unpacked in memory unless they swell beyond reason."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from typing import IO, BinaryIO

from phfit._errors import DataError
from phfit._text import listed

ZIP = b"PK\x03\x04"
_BZIP2 = re.compile(rb"BZh[1-9]1AY&SY")
_OTHER_ARCHIVES = (b"\x28\xb5\x2f\xfd", b"7z\xbc\xaf\x27\x1c", b"Rar!\x1a\x07")  # zstd, 7z, rar
# Tables shrink about tenfold. Only a file that was made to swell does so a hundredfold.
_ALWAYS_UNPACKED, _MOST_SWELLING = 50_000_000, 100
_UNPACK = "Unpack it, and read the table that it holds."


def _most_bytes(stream: BinaryIO) -> int:
    size = stream.seek(0, io.SEEK_END)
    stream.seek(0)
    return max(_ALWAYS_UNPACKED, _MOST_SWELLING * size)


def _refuse_swelling(size: int, most: int, remedy: str) -> None:
    if size > most:
        raise DataError(
            f"The file is compressed, and holds over {_MOST_SWELLING} times its size, above the "
            f"limit of {most / 1e6:,.0f} MB. {remedy}"
        )


def _zipped_table(stream: BinaryIO, most: int) -> IO[bytes] | None:
    """The only file in a zip archive, or None for a workbook, which is such an archive too."""
    archive = zipfile.ZipFile(stream)
    if "[Content_Types].xml" in archive.namelist():
        _refuse_swelling(
            sum(part.file_size for part in archive.infolist()), most, "Save it as CSV."
        )
        return None
    if "mimetype" in archive.namelist():
        raise DataError("The file is an OpenDocument spreadsheet. Save it as xlsx or CSV.")
    names = [n for n in archive.namelist() if not re.search(r"/$|^__MACOSX/|\.DS_Store$", n)]
    if len(names) != 1:
        raise DataError(f"The file is a compressed archive of {listed(names)}. {_UNPACK}")
    return archive.open(names[0])


def _opened(stream: BinaryIO, head: bytes, most: int) -> IO[bytes] | io.BufferedIOBase | None:
    if head.startswith(_OTHER_ARCHIVES):
        raise DataError(f"The file is compressed, but not by gzip, bzip2, xz or zip. {_UNPACK}")
    if head.startswith(b"\x1f\x8b"):
        return gzip.GzipFile(fileobj=stream)
    if _BZIP2.match(head):
        return bz2.BZ2File(stream)
    if head.startswith(b"\xfd7zXZ\0"):
        return lzma.LZMAFile(stream)
    return _zipped_table(stream, most) if head.startswith(ZIP) else None


def unpacked(stream: BinaryIO) -> BinaryIO:
    """The content of a compressed file, or else the stream itself; either from its start."""
    most, head = _most_bytes(stream), stream.read(16)
    stream.seek(0)
    try:
        if (packed := _opened(stream, head, most)) is None:
            stream.seek(0)
            return stream
        with packed:
            content = io.BytesIO()
            while block := packed.read(2**20):
                _refuse_swelling(content.tell() + content.write(block), most, _UNPACK)
    except (
        OSError,
        EOFError,
        RuntimeError,
        lzma.LZMAError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DataError(
            f"The file is not a readable xlsx workbook or compressed table ({error}). Copy or "
            "save it again."
        ) from None
    content.seek(0)
    head = content.read(262)
    if head.startswith(ZIP) or head.endswith(b"ustar"):
        raise DataError(f"The file is a compressed workbook or archive. {_UNPACK}")
    content.seek(0)
    return content
