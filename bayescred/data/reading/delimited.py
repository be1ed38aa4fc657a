"""Split CSV and TSV text into cells."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from itertools import batched, islice

import pandas as pd
import pyarrow as pa
import pyarrow.csv

from bayescred.data.reading.cells import Grid, places
from bayescred.data.reading.headers import SEARCHED_ROWS, find_header, matches, trim
from bayescred.data.reading.margins import NOTE_ROWS, first_note, warn_of_notes
from bayescred.data.reading.request import ReadOptions
from bayescred.errors import DataError, DataWarning, warn

_Record = tuple[int, list[str]]
# R's write.table separates quoted names by spaces.
_SPACED_HEADER = r'"[^"\n]*"(?: "[^"\n]*")+\n'


def read_delimited(text: str, request: ReadOptions) -> Grid:
    """Find the separator and the header, and return the rows below."""
    wanted, separator, header_row = request.wanted, request.separator, request.header_row
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    start = text[: 1_000_000 + 1000 * (header_row or 0)]
    skipped = (header_row or 1) - 1
    if not separator and re.match(_SPACED_HEADER, start):
        separator = " "
    separator = separator or max("\t;|,", key=lambda s: _fit(_head(start, s, skipped), wanted, s))
    head = _head(start, separator, 0, skipped + SEARCHED_ROWS)
    short = _short_header(head, header_row)
    line = short or find_header(head, wanted, header_row)
    header, below = head[line], [number for number in head if number > line]
    if not below:
        return Grid(header, pd.DataFrame())
    rest = text.split("\n", below[0] - 1)[-1]
    rest, note = _without_notes(rest, separator, below[0], header, request.notes)
    below = [number for number in below if note is None or number < note]

    # A separator may close the header only, or every row but the header.
    named = max(i for i, name in enumerate(header) if name.strip()) + 1
    usual = Counter(len(head[number]) for number in below).most_common(1)[0][0]
    width = usual if usual >= named else len(header)
    request.allow_cells(rest.count("\n"), width)
    body = _split_regular(rest, separator, width, below[0])
    if body is None:
        body = _split_irregular(rest, separator, range(named, width + 1), below[0])
    overflow = body.iloc[:, len(header) :].apply(lambda cells: cells.str.strip() != "")
    if width == len(header) + 1 and request.row_names is not False:
        quoted = rest.startswith('"')
        if request.row_names or (
            overflow.any(axis=None) and _has_row_names(body, quoted, separator)
        ):
            return Grid(["", *header], body, separator=separator)
    if overflow.any(axis=None):
        raise _ragged(list(body.index[overflow.any(axis=1)]), len(header), separator)
    return Grid((header + [""] * width)[:width], body, separator=separator)


def _short_header(head: dict[int, list[str]], given: int | None) -> int | None:
    """The first line, if it is full and every row under it has one more cell, as R writes them."""
    rows = list(head.values())
    if given is not None or len(rows) < 2 or len(rows[0]) < 2 or not all(rows[0]):
        return None
    longer = all(len(row) == len(rows[0]) + 1 for row in rows[1:])
    return next(iter(head)) if longer and rows[1][0].isdigit() else None


def _has_row_names(body: pd.DataFrame, quoted: bool, separator: str) -> bool:
    """Whether the column with no header is the first, as in R's write.table, and not the last."""
    body = body[(body != "").any(axis=1)]
    names = body.iloc[:, 0]
    if not names.is_unique or (names == "").any():
        return False
    if quoted and names.str.isdigit().all():
        return True
    # Sorting and filtering leave the numbers in any order, and a repeated row 4 is named 4.1.
    counted = names.str.fullmatch(r"[1-9]\d*(\.\d+)*").all()
    # Policies 1, 2, 3 with amounts such as 12,50 would look just the same.
    whole = body.iloc[:, 1:].apply(lambda cells: cells.str.fullmatch(r"-?\d+").all()).to_numpy()
    split_amount = separator == "," and (whole[1:] & whole[:-1]).any()
    if not (quoted or counted) or (split_amount and not quoted):
        return False
    warn(
        "The header is one name short, so the first column was taken for row names, as R writes "
        "them. Pass row_names=True (--row-names) to confirm, or add the missing name.",
        DataWarning,
    )
    return True


def _without_notes(
    text: str, separator: str, first: int, header: list[str], choice: str | None
) -> tuple[str, int | None]:
    """The rows less any notes under them, and the line on which those start."""
    end = len(text.rstrip(f"\n {separator}"))
    start = end
    for _ in range(NOTE_ROWS):
        start = max(text.rfind("\n", 0, start), 0)
    start += start > 0
    lines, top = text[start:].split("\n"), first + text.count("\n", 0, start)
    tail = {
        number: row
        for number, line in enumerate(lines, top)
        for _, row in _records(line, separator, number, strict=False)
        if any(map(trim, row))
    }
    note = first_note(tail, header, choice)
    if note is None:
        return text, None
    cut = "\n".join(lines[note - top :])
    if cut.count('"') % 2:  # the end of a cell that runs over several lines
        return text, None
    warn_of_notes(tail, note, "line", choice)
    return text[: len(text) - len(cut)], note


def _records(text: str, separator: str, first: int, strict: bool) -> Iterator[_Record]:
    """The rows that are not empty, each with the line it starts on."""
    padded = f'{separator} "' in text
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=padded)
    if strict:
        # Padding after a closing quote is harmless, but the strict parser would refuse it.
        text = re.sub(f'" +(?=[{re.escape(separator)}\n])', '"', text)
        reader = csv.reader(io.StringIO(text), reader.dialect, strict=True)
    line = first
    try:
        for row in reader:
            if "".join(row).strip():
                yield line, row
            line = first + reader.line_num
    except csv.Error:
        if strict:
            raise DataError(
                f"A quotation mark on line {line} is not closed properly. Correct it, or "
                "export the file again if it is cut short."
            ) from None


def _head(text: str, separator: str, skip: int, rows: int = SEARCHED_ROWS) -> dict[int, list[str]]:
    records = (r for r in _records(text, separator, 1, strict=False) if r[0] > skip)
    return dict(islice(records, rows))


def _fit(head: dict[int, list[str]], wanted: Sequence[str], separator: str) -> tuple[int, ...]:
    """Rank a separator by the headers it reveals, then by the rows it splits evenly."""
    widths = Counter(len(row) for row in head.values() if len(row) > 1)
    found = max((matches(row, wanted) for row in head.values()), default=0)
    return found, max(widths.values(), default=0), not widths and separator == ","


def _split_regular(text: str, separator: str, width: int, first: int) -> pd.DataFrame | None:
    """The fast route, for text with one whole row on each line."""
    if f'{separator} "' in text:
        return None
    names = [str(i) for i in range(width)]
    # The added empty line makes a quote left open on the last row upset the line count.
    data = text.encode() + b"\n\n"
    try:
        table = pyarrow.csv.read_csv(
            pa.BufferReader(data),
            pyarrow.csv.ReadOptions(column_names=names, use_threads=False),
            pyarrow.csv.ParseOptions(
                delimiter=separator, newlines_in_values=True, ignore_empty_lines=False
            ),
            pyarrow.csv.ConvertOptions(column_types=dict.fromkeys(names, pa.large_string())),
        )
    except pa.ArrowInvalid:
        return None
    if len(table) != data.count(b"\n"):
        return None
    return table.to_pandas().set_axis(pd.RangeIndex(first, first + len(table)))


def _split_irregular(text: str, separator: str, widths: range, first: int) -> pd.DataFrame:
    """The slower route, which follows cells over line breaks and locates faults."""
    width, parts, ragged = widths[-1], [], []
    for batch in batched(_records(text, separator, first, strict=True), 20_000):
        ragged += [line for line, row in batch if len(row) not in widths]
        if not ragged:
            lines, rows = zip(*batch)
            part = pd.DataFrame(list(rows), index=list(lines), dtype="str")
            parts.append(part.reindex(columns=range(width), fill_value="").fillna(""))
    if ragged:
        raise _ragged(ragged, widths[0], separator)
    return pd.concat(parts)


def _ragged(lines: list[int], width: int, separator: str) -> DataError:
    return DataError(
        f"The header has {width} fields, but there are more or fewer on {places('line', lines)}. "
        f"Quote values that contain {separator!r}, delete notes and totals, or export the file "
        "again if it is cut short. If the layout was misjudged, pass separator=';' "
        "(--separator ';') or header_row=N (--header-row N); for R's row names, "
        "row_names=True (--row-names); for notes at the end, notes='drop' (--notes drop)."
    )
