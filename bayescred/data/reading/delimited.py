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
from bayescred.data.reading.headers import SEARCHED_ROWS, find_header, matches
from bayescred.errors import DataError

_Record = tuple[int, list[str]]


def read_delimited(
    text: str, wanted: Sequence[str], separator: str | None, header_row: int | None
) -> Grid:
    """Find the separator and the header, and return the rows below."""
    if declared := re.match(r'"?sep=(.)"?[,;\t]*\n', text, re.IGNORECASE):
        separator = separator or declared[1]
        text = text[declared.end() - 1 :]
    start = text[: 1_000_000 + 1000 * (header_row or 0)]
    skipped = (header_row or 1) - 1
    separator = separator or max("\t;|,", key=lambda s: _fit(_head(start, s, skipped), wanted, s))
    head = _head(start, separator, 0, skipped + SEARCHED_ROWS)
    line = find_header(head, wanted, header_row)
    header, below = head[line], [number for number in head if number > line]
    if not below:
        return Grid(header, pd.DataFrame())

    # A separator may close the header only, or every row but the header.
    named = max(i for i, name in enumerate(header) if name.strip()) + 1
    usual = Counter(len(head[number]) for number in below).most_common(1)[0][0]
    width = usual if usual >= named else len(header)
    rest = text.split("\n", below[0] - 1)[-1]
    body = _split_regular(rest, separator, width, below[0])
    if body is None:
        body = _split_irregular(rest, separator, range(named, width + 1), below[0])
    overflow = body.iloc[:, len(header) :].apply(lambda cells: cells.str.strip() != "")
    if overflow.any(axis=None):
        raise _ragged(list(body.index[overflow.any(axis=1)]), len(header), separator)
    return Grid((header + [""] * width)[:width], body, separator=separator)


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
        "(--separator ';') or header_row=N (--header-row N)."
    )
