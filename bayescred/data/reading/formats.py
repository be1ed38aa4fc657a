"""Recognise a file by its contents."""

from dataclasses import replace
from pathlib import Path

from bayescred.data.reading import typed
from bayescred.data.reading.archives import ZIP, unpack
from bayescred.data.reading.cells import Grid
from bayescred.data.reading.decoding import decode
from bayescred.data.reading.delimited import read_delimited
from bayescred.data.reading.request import CELL_BYTES, NoSuchSheet, ReadOptions
from bayescred.data.reading.workbook import read_workbook
from bayescred.errors import DataError


def load(path: Path, request: ReadOptions) -> Grid:
    """The header and rows of a file in any supported format."""
    try:
        data = path.read_bytes()
    except OSError as error:
        raise DataError(f"Cannot open {str(path)!r}: {error.strerror}. Check the path.") from error
    # The limit is on expansion: a file is never refused merely for being large on disk.
    request = replace(request, size_limit=max(request.size_limit, CELL_BYTES * len(data)))
    data, request = unpack(data, request)
    if data.startswith(ZIP):
        return read_workbook(data, request)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("The workbook is an old .xls or has a password. Save it as a plain .xlsx.")
    if request.sheet is not None:
        raise NoSuchSheet("The file is not a workbook: leave out sheet= (--sheet).")
    if reader := typed.reader_for(data):
        return reader(data, request)
    return read_delimited(decode(data, request.encoding), request)
