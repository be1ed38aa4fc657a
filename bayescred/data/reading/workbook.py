"""Load a sheet of an Excel workbook. Cells are kept sparsely, so a stray one costs nothing."""

import io
import re
import zlib
from contextlib import closing
from itertools import islice
from typing import TYPE_CHECKING
from zipfile import BadZipFile, ZipFile

import pandas as pd

from bayescred.data.checks import listing
from bayescred.data.reading.cells import NUL_SIGN, STORED, Grid
from bayescred.data.reading.headers import SEARCHED_ROWS, find_header, matches
from bayescred.data.reading.margins import NOTE_ROWS, first_note, warn_of_notes
from bayescred.data.reading.request import CELL_BYTES, NoSuchSheet, ReadOptions, damaged
from bayescred.errors import DataError

if TYPE_CHECKING:
    from openpyxl import Workbook
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_Rows = dict[int, dict[int, str]]  # the filled cells, by row and column
_LAST_ROW = 1_048_576
_NO_RESULT = ("", STORED + "0", "00:00:00")  # the last is a zero in a cell formatted as a date
# How a workbook stores the characters that XML cannot, and an underscore that would look like one.
_ESCAPED = re.compile("_x(00[01][0-9A-F]|005F|FFF[EF])_")


def read_workbook(data: bytes, request: ReadOptions) -> Grid:
    rows = _read_cells(data, request)
    lines = sorted(rows)
    occupied = sorted({i for row in rows.values() for i in row})
    request.allow_cells(len(lines), len(occupied))

    def dense(chosen: list[int]) -> dict[int, list[str]]:
        return {line: [rows[line].get(i, "") for i in occupied] for line in chosen}

    head = dense(lines[: SEARCHED_ROWS + (request.header_row or 0)])
    top = find_header(head, request.wanted, request.header_row)
    below = [line for line in lines if line > top]
    tail = dense(below[-NOTE_ROWS:])
    if note := first_note(tail, head[top], request.notes):
        warn_of_notes(tail, note, "row", request.notes)
        below = [line for line in below if line < note]
    columns = {
        place: pd.array([rows[line].get(i, "") for line in below], dtype="str")
        for place, i in enumerate(occupied)
    }
    return Grid(head[top], pd.DataFrame(columns, index=below), unit="row", positions=occupied)


def _read_cells(data: bytes, request: ReadOptions) -> _Rows:
    import openpyxl

    def opened(values: bool) -> "closing[Workbook]":
        return closing(openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=values))

    try:
        with opened(values=True) as book:
            title = _choose_sheet(book, request)
            rows, valueless = _sheet_rows(book[title], request)
        stale = _awaits_calculation(data)
        if valueless or stale:
            with opened(values=False) as book:
                written = _sheet_rows(book[title], request)[0]
            for line, i in _uncalculated(rows, written, valueless, stale):
                rows.setdefault(line, {})[i] = STORED + "=formula"
    except DataError:
        raise
    except (BadZipFile, LookupError, OSError, SyntaxError, ValueError, zlib.error) as error:
        raise damaged(".xlsx", error) from error
    return rows


def _awaits_calculation(data: bytes) -> bool:
    """Whether the workbook has formulas, and asks to have them worked out when it is opened."""
    with ZipFile(io.BytesIO(data)) as archive:

        def found(pattern: bytes, part: str) -> bool:
            names = (name for name in archive.namelist() if re.search(part, name))
            return any(re.search(pattern, archive.read(name)) for name in names)

        asks = found(rb"fullCalcOnLoad=.(1|true)", r"workbook\d*\.xml$")
        return asks and found(rb"[<:]f[ >]", r"worksheets/[^/]*\.xml$")


def _uncalculated(
    values: _Rows, written: _Rows, valueless: set[tuple[int, int]], stale: bool
) -> list[tuple[int, int]]:
    """Formulas with no result. Programs that cannot calculate store nothing, or 0 for each."""
    formulas = {
        (line, i): shown
        for line, row in written.items()
        for i, text in row.items()
        if (shown := values.get(line, {}).get(i, "")) != text
    }
    calculated = {i for (_, i), shown in formulas.items() if shown not in _NO_RESULT}
    return [cell for cell in formulas if cell in valueless or (stale and cell[1] not in calculated)]


def _choose_sheet(book: "Workbook", request: ReadOptions) -> str:
    titles, sheet = [page.title for page in book.worksheets], request.sheet
    if sheet is None:
        scores = {}
        for page in book.worksheets:
            if page.sheet_state == "visible":
                head = _sheet_rows(page, request, SEARCHED_ROWS)[0]
                rows = [list(row.values()) for row in head.values()]
                # A sheet with one cell to a row holds notes.
                if ranks := [(matches(row, request.wanted), len(row) > 1) for row in rows]:
                    scores[page.title] = max(ranks)
        found = [t for t in scores if scores[t] == max(scores.values())] or titles[:1]
    else:
        found = [t for t in titles if t.strip().casefold() == str(sheet).strip().casefold()]
        found = found or [t for i, t in enumerate(titles, 1) if str(i) == str(sheet)]
    if len(found) != 1:
        cause = "Several sheets could hold the table" if found else f"There is no sheet {sheet!r}"
        raise (DataError if found else NoSuchSheet)(
            f"{cause}. Pass sheet='NAME' (--sheet NAME) with one of "
            f"{listing(map(repr, found or titles), 30)}."
        )
    return found[0]


def _sheet_rows(
    page: "ReadOnlyWorksheet", request: ReadOptions, limit: int | None = None
) -> tuple[_Rows, set[tuple[int, int]]]:
    """The rows that are not empty, and the cells that exist but have no value."""
    from openpyxl.cell.read_only import EMPTY_CELL

    # Some programs record too small a size, which would hide rows.
    page.reset_dimensions()
    rows: _Rows = {}
    valueless, size = set(), 0
    for line, cells in enumerate(islice(page.iter_rows(), limit), 1):
        if line > _LAST_ROW:
            raise damaged(".xlsx", "it has more rows than a worksheet can")
        row = {}
        for cell in [cell for cell in cells if cell is not EMPTY_CELL]:
            if text := _cell_text(cell):
                row[cell.column - 1] = text
                size += max(len(text) - CELL_BYTES, 0)
            elif cell.value is None and cell.data_type == "n":
                valueless.add((line, cell.column - 1))
        size += CELL_BYTES * len(cells)
        request.allow(size, f"by row {line:,}, which has {len(cells):,} columns")
        if any(text.strip() for text in row.values()):
            rows[line] = row
    return rows, valueless


def _cell_text(cell: "ReadOnlyCell") -> str:
    value = cell.value
    if isinstance(value, str):
        return _ESCAPED.sub(_unescaped, value) if "_x" in value else value
    if type(value) not in (int, float):
        return "" if value is None else str(value).removesuffix(" 00:00:00" * cell.is_date)
    digits = repr(value).removesuffix(".0")
    # The format 000 shows the identifier 7 as 007.
    if digits.isdigit() and re.fullmatch("00+", cell.number_format):
        digits = digits.zfill(len(cell.number_format))
    return STORED + digits


def _unescaped(found: re.Match[str]) -> str:
    character = chr(int(found[1], 16))
    return NUL_SIGN if character == STORED and found.start() == 0 else character
