"""From a path to a table. The format is told from the content, never from the name."""

import bz2
import gzip
import io
import lzma
import os
import re
import sys
import zipfile
import zlib
from collections.abc import Callable, Sequence
from typing import IO, Any

from jaxcp.io import _binary, _delimited, _layout
from jaxcp.io._column import Column, Reading, listed
from jaxcp.io._limits import check_size
from jaxcp.io._table import Table

_CHUNK = 1 << 24
_UNPACKERS: dict[bytes, Callable[..., Any]] = {
    b"\x1f\x8b": gzip.open,
    b"BZh91AY": bz2.open,
    b"\xfd7zXZ": lzma.open,
}
_OTHER_FORMATS = {
    (b"CDF\x01", b"CDF\x02", b"CDF\x05", b"\x89HDF", b"SIMPLE  ="): (
        "this is a NetCDF, HDF5 or FITS file; maps of the sphere need --model sphere"
    ),
    (b"\xd0\xcf\x11\xe0",): "this is an .xls or password-protected workbook; save it as .xlsx",
    (b"\x80\x02", b"\x80\x03", b"\x80\x04", b"\x80\x05"): (
        "this is a pickle, which is never read because it can run code; save it as .npy or Parquet"
    ),
}
_DELIMITERS = {"tab": "\t", "\\t": "\t", "space": " ", "comma": ",", "semicolon": ";", "none": ""}
_DECIMALS = {"point": ".", ".": ".", "comma": ",", ",": ","}


def read_table(
    file: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    date_order: str | None = None,
    header: bool | None = None,
    skip_rows: int = 0,
    missing: Sequence[str] = (),
    sheet: str | None = None,
) -> Table:
    """Read delimited text, plain numbers, xlsx, Parquet or `.npy`, compressed or not.

    Each setting is found from the file unless it is given, as by the flag of the same name.

    Args:
        file: A path, or "-" for standard input.
        encoding: The name of a codec.
        delimiter: A character, or "tab", "space" or "none".
        decimal: "point" or "comma".
        date_order: "dmy", "mdy" or "ymd".
        header: Whether the first row holds the column names.
        skip_rows: Lines to drop from the top.
        missing: Further marks of a missing value. With "", a blank row is a missing sample.
        sheet: The name or number of a workbook's sheet.
    """
    if delimiter is not None:
        delimiter = _DELIMITERS.get(delimiter.lower(), delimiter)
        if len(delimiter) > 1 or not delimiter.isascii() or delimiter in {'"', "\n", "\r"}:
            raise ValueError(f"--delimiter is one character, tab, space or none, not {delimiter!r}")
    if decimal not in {None, *_DECIMALS}:
        raise ValueError(f"--decimal is point or comma, not {decimal!r}")
    if date_order not in {None, "dmy", "mdy", "ymd"}:
        raise ValueError(f"--date-order is dmy, mdy or ymd, not {date_order!r}")
    marks = [missing] if isinstance(missing, str) else missing
    reading = Reading(
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal and _DECIMALS[decimal],
        date_order=date_order,
        header=header,
        skip_rows=skip_rows,
        missing=frozenset(mark.strip().lower() for mark in marks),
        sheet=sheet,
    )
    columns = _columns(_unpacked(_content(file)), reading)
    if len(columns) == 1 and delimiter is None:
        columns = _split_again(columns[0]) or columns
    if not columns or len(columns[0].cells) == 0:
        raise ValueError("the file has no rows of data")
    return Table(columns, reading.notes)


def _split_again(column: Column) -> list[Column]:
    """A spreadsheet that expects another delimiter puts each whole line into its first column."""
    found = re.search(r"\S([,;])\S", column.heading or "")
    if not (found and column.is_text and all(found[1] in cell for cell in column.sample)):
        return []
    column.reading.delimiter = found[1]
    lines = [column.name, *column.cells.to_pylist()]
    grid = _delimited.split("\n".join(lines).encode(), found[1], int(column.lines[0]) - 1)
    return _layout.find_table(grid, column.reading)


def _content(file: str | os.PathLike[str]) -> bytes:
    if file == "-":
        return _within_limit(sys.stdin.buffer)
    with open(file, "rb") as stream:
        check_size(bytes=os.fstat(stream.fileno()).st_size)
        return _within_limit(stream)


def _within_limit(stream: IO[bytes]) -> bytes:
    content = io.BytesIO()
    while chunk := stream.read(_CHUNK):
        check_size(bytes=content.tell() + len(chunk))
        content.write(chunk)
    return content.getvalue()


def _unpacked(content: bytes) -> bytes:
    try:
        for magic, unpack in _UNPACKERS.items():
            if content.startswith(magic):
                content = _within_limit(unpack(io.BytesIO(content)))
        return _unzipped(content) if content.startswith(b"PK\x03\x04") else content
    except (EOFError, OSError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile) as e:
        raise ValueError(f"the file is damaged or cut short, and cannot be unpacked: {e}") from e


def _unzipped(content: bytes) -> bytes:
    """The only file of an archive. A workbook, which is an archive too, stays as it is."""
    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        check_size(bytes=sum(member.file_size for member in archive.infolist()))
        names = [n for n in archive.namelist() if not n.endswith("/") and "__MACOSX" not in n]
        if any(name.startswith("xl/") for name in names):
            return content
        if len(names) != 1:
            raise ValueError(f"this archive holds {listed(names)}; save one table as CSV or .xlsx")
        return archive.read(names[0])


def _columns(content: bytes, reading: Reading) -> list[Column]:
    if content.startswith(b"PK\x03\x04"):
        return _layout.find_table(_binary.read_workbook(content, reading), reading)
    if reading.sheet is not None:
        raise ValueError("--sheet applies to .xlsx workbooks, and this file is not one")
    if content.startswith(b"PAR1") and b"\x00" in content[:4096]:
        return _binary.read_parquet(content, reading)
    if content.startswith(b"\x93NUMPY"):
        return _binary.read_npy(content, reading)
    for magics, advice in _OTHER_FORMATS.items():
        if content.startswith(magics):
            raise ValueError(advice)
    return _layout.find_table(_delimited.read(content, reading), reading)
