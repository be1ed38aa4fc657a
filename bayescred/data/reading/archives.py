"""Unpack gzip, bzip2, xz and zip files, having first measured what they hold."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from dataclasses import replace
from pathlib import PurePosixPath

from bayescred.data.checks import listing
from bayescred.data.reading.request import ReadOptions, damaged
from bayescred.errors import DataError

ZIP = b"PK\x03\x04"
_STREAMS: dict[str, tuple[bytes, Callable[[io.BytesIO], io.BufferedIOBase]]] = {
    "gzip": (rb"\x1f\x8b", gzip.open),
    "bzip2": (rb"BZh[1-9]1AY&SY", bz2.open),
    "xz": (rb"\xfd7zXZ\x00", lzma.open),
}
_TABLES = {".csv", ".tsv", ".xlsx", ".xlsm", ".parquet", ".dta", ".sas7bdat", ".xpt", ".gz"}
_FAULTS = (EOFError, OSError, ValueError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
_CHUNK = 2**20
# An archive can be made to hold itself.
_MOST_LAYERS = 3


def unpack(data: bytes, request: ReadOptions) -> tuple[bytes, ReadOptions]:
    """The table's own bytes, and the request less a `sheet` that chose among zipped files."""
    for _ in range(_MOST_LAYERS + 1):
        kind = next((k for k, (start, _) in _STREAMS.items() if re.match(start, data)), None)
        try:
            if kind:
                data = _inflate(data, kind, request)
            elif not data.startswith(ZIP):
                return data, request
            else:
                archive = zipfile.ZipFile(io.BytesIO(data))
                if "[Content_Types].xml" in archive.namelist():
                    size = sum(member.file_size for member in archive.infolist())
                    request.allow(size, f"{size:,} bytes")
                    return data, request
                data, request = _unzip(archive, request)
        except DataError:
            raise
        except _FAULTS as error:
            raise damaged(kind or ".xlsx or .zip", error) from error
    raise DataError("The file holds archives within archives. Unpack it, and read the table.")


def _inflate(data: bytes, kind: str, request: ReadOptions) -> bytes:
    # These formats record no size that can be trusted, so one pass counts and keeps nothing.
    opened, size = _STREAMS[kind][1], 0
    with opened(io.BytesIO(data)) as stream:
        while chunk := stream.read(_CHUNK):
            size += len(chunk)
            request.allow(size, f"{size:,} bytes or more")
    with opened(io.BytesIO(data)) as stream:
        return stream.read(size)


def _unzip(archive: zipfile.ZipFile, request: ReadOptions) -> tuple[bytes, ReadOptions]:
    if {"mimetype", "content.xml"} <= set(archive.namelist()):
        raise DataError("The workbook is an .ods file. Save it as a plain .xlsx.")
    # macOS adds hidden companions to the files that it zips.
    paths = {m: PurePosixPath(m.filename) for m in archive.infolist() if not m.is_dir()}
    paths = {m: path for m, path in paths.items() if not path.name.startswith(".")}
    found = [m for m, path in paths.items() if path.suffix.lower() in _TABLES] or list(paths)
    named = [m for m, path in paths.items() if request.sheet in (m.filename, path.name, path.stem)]
    if named:
        found, request = named, replace(request, sheet=None)
    if not found:
        raise DataError("The zip file is empty. Export the table again.")
    if len(found) > 1:
        raise DataError(
            "Several files in the zip file could hold the table. Pass sheet='NAME' (--sheet NAME) "
            f"with one of {listing((repr(m.filename) for m in found), 30)}."
        )
    member = found[0]
    request.allow(member.file_size, f"{member.file_size:,} bytes")
    try:
        with archive.open(member) as stream:
            return stream.read(member.file_size), request
    except RuntimeError as error:
        raise DataError(
            "The zip file has a password, or a kind of compression that Python lacks. Unpack it, "
            "and read the table."
        ) from error
