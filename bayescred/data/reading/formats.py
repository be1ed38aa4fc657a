"""Recognise a file by its contents, and load workbooks and Parquet."""

import gzip
import io
import re
import zlib
from collections.abc import Sequence
from contextlib import closing
from itertools import islice
from pathlib import Path
from typing import Any
from zipfile import BadZipFile

import pandas as pd
import pyarrow as pa

from bayescred.data.checks import listing
from bayescred.data.reading.cells import STORED, Grid
from bayescred.data.reading.decoding import decode
from bayescred.data.reading.delimited import read_delimited
from bayescred.data.reading.headers import SEARCHED_ROWS, find_header, matches
from bayescred.errors import DataError

_Rows = dict[int, list[str]]


def load(
    path: Path,
    wanted: Sequence[str],
    encoding: str | None,
    separator: str | None,
    header_row: int | None,
    sheet: str | int | None,
) -> Grid:
    """The header and rows of a file in any supported format."""
    try:
        data = path.read_bytes()
        if data.startswith(b"\x1f\x8b"):
            data = gzip.decompress(data)
    except (EOFError, gzip.BadGzipFile, zlib.error) as error:
        raise _damaged("gzip", error) from error
    except OSError as error:
        raise DataError(f"Cannot open {str(path)!r}: {error.strerror}. Check the path.") from error
    if data.startswith(b"PK\x03\x04"):
        return _read_workbook(data, wanted, header_row, sheet)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise DataError("The workbook is an old .xls or has a password. Save it as a plain .xlsx.")
    if sheet is not None:
        raise DataError("The file is not a workbook: leave out sheet= (--sheet).")
    if data.startswith(b"PAR1"):
        return _read_parquet(data)
    return read_delimited(decode(data, encoding), wanted, separator, header_row)


def _damaged(kind: str, error: Exception) -> DataError:
    return DataError(
        f"The file is not a whole {kind} file; it may be cut short or damaged ({error}). "
        "Copy or export it again."
    )


def _read_parquet(data: bytes) -> Grid:
    import pyarrow.parquet

    try:
        table = pyarrow.parquet.ParquetFile(pa.BufferReader(data)).read()
    except (pa.ArrowException, OSError) as error:
        raise _damaged("Parquet", error) from error
    names = table.column_names
    kept = [i for i, name in enumerate(names) if not name.startswith("__index_level_")]
    body = pd.DataFrame({i: _from_arrow(table.column(i)) for i in kept})
    body.index += 1
    return Grid([names[i] for i in kept], body, unit="row")


def _from_arrow(cells: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_dictionary(cells.type):
        cells = cells.cast(cells.type.value_type)
    if pa.types.is_decimal(cells.type) or (pa.types.is_integer(cells.type) and cells.null_count):
        # A direct cast to float would round long identifiers.
        return STORED + cells.cast(pa.string()).to_pandas()
    if pa.types.is_boolean(cells.type):
        return cells.cast(pa.string()).to_pandas().str.capitalize()
    if getattr(cells.type, "extension_name", "") == "pandas.period":
        return pd.Series(cells.type.to_pandas_dtype().__from_arrow__(cells))
    return cells.to_pandas(date_as_object=False)


def _read_workbook(
    data: bytes, wanted: Sequence[str], header_row: int | None, sheet: str | int | None
) -> Grid:
    import openpyxl

    def opened(values: bool) -> Any:
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values))

    try:
        with opened(values=True) as book:
            title = _choose_sheet(book, wanted, sheet)
            rows, valueless = _sheet_rows(book[title])
        if valueless:
            # A formula that was never calculated must not pass for an empty cell.
            with opened(values=False) as book:
                for line, row in _sheet_rows(book[title])[0].items():
                    for i, cell in enumerate(row):
                        if cell and (line, i) in valueless:
                            rows.setdefault(line, [""] * len(row))[i] = STORED + "=formula"
    except DataError:
        raise
    except (BadZipFile, KeyError, OSError, SyntaxError, ValueError, zlib.error) as error:
        raise _damaged(".xlsx", error) from error
    lines = sorted(rows)
    head = {n: rows[n] for n in lines[: SEARCHED_ROWS + (header_row or 0)]}
    line = find_header(head, wanted, header_row)
    below = [n for n in lines if n > line]
    width = max(map(len, rows.values()))
    header, *body = (rows[n] + [""] * (width - len(rows[n])) for n in [line, *below])
    return Grid(header, pd.DataFrame(body, index=below, dtype="str"), unit="row")


def _choose_sheet(book: Any, wanted: Sequence[str], sheet: str | int | None) -> str:
    titles = [page.title for page in book.worksheets]
    if sheet is None:
        visible = [page for page in book.worksheets if page.sheet_state == "visible"]
        heads = {page.title: _sheet_rows(page, SEARCHED_ROWS)[0].values() for page in visible}
        # A sheet with one cell to a row holds notes.
        scores = {
            title: max((matches(row, wanted), sum(map(bool, row)) > 1) for row in rows)
            for title, rows in heads.items()
            if rows
        }
        found = [t for t in scores if scores[t] == max(scores.values())] or titles[:1]
    else:
        found = [t for t in titles if t.strip().casefold() == str(sheet).strip().casefold()]
        found = found or [t for i, t in enumerate(titles, 1) if str(i) == str(sheet)]
    if len(found) != 1:
        cause = "Several sheets could hold the table" if found else f"There is no sheet {sheet!r}"
        raise DataError(
            f"{cause}. Pass sheet='NAME' (--sheet NAME) with one of "
            f"{listing(map(repr, found or titles), 30)}."
        )
    return found[0]


def _sheet_rows(page: Any, limit: int | None = None) -> tuple[_Rows, set[tuple[int, int]]]:
    """The rows that are not empty, and the cells that exist but have no value."""
    # Some programs record too small a size, which would hide rows.
    page.reset_dimensions()
    rows, valueless = {}, set()
    for line, cells in enumerate(islice(page.iter_rows(), limit), 1):
        row = [_cell_text(cell) for cell in cells]
        if "".join(row).strip():
            rows[line] = row
        valueless |= {
            (line, i)
            for i, cell in enumerate(cells)
            if cell.value is None and cell.data_type == "n" and hasattr(cell, "row")
        }
    return rows, valueless


def _cell_text(cell: Any) -> str:
    value = cell.value
    if type(value) not in (int, float):
        return "" if value is None else str(value).removesuffix(" 00:00:00" * cell.is_date)
    digits = repr(value).removesuffix(".0")
    # The format 000 shows the identifier 7 as 007.
    if digits.isdigit() and re.fullmatch("00+", cell.number_format):
        digits = digits.zfill(len(cell.number_format))
    return STORED + digits
