"""Load the formats whose columns already have types: Parquet, Stata and SAS."""

import io
import re
import struct
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute
import pyarrow.parquet

from bayescred.data.reading.cells import NUL_SIGN, STORED, Grid
from bayescred.data.reading.decoding import decode_labels
from bayescred.data.reading.request import CELL_BYTES, ReadOptions, damaged
from bayescred.errors import DataError

_STATA = rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01"
_SAS = rb"\x00{12}\xc2\xea\x81\x60"
_TRANSPORT = rb"HEADER RECORD\*{7}LIB"
# pandas' readers do not check their input, so damage surfaces as any of these.
_FAULTS = (
    ValueError,
    LookupError,
    TypeError,
    ArithmeticError,
    OSError,
    struct.error,
    AttributeError,
    AssertionError,
    StopIteration,
    pa.ArrowException,
)
_SAS_DATES = r"(?i)DATE|(DDMMYY|MMDDYY|YYMMDD)[BCDNPS]?|[EB]8601DA|MONYY"


def reader_for(data: bytes) -> Callable[[bytes, ReadOptions], Grid] | None:
    readers = {b"PAR1": _parquet, _STATA: _stata, _SAS: _sas, _TRANSPORT: _transport}
    return next((read for start, read in readers.items() if re.match(start, data)), None)


@contextmanager
def _reading(kind: str) -> Iterator[None]:
    try:
        yield
    except (DataError, MemoryError):
        raise
    except _FAULTS as error:
        raise damaged(kind, error) from error


def _grid(names: list[str], columns: list[pd.Series]) -> Grid:
    body = pd.DataFrame(dict(enumerate(columns)))
    return Grid(names, body.set_axis(pd.RangeIndex(1, len(body) + 1)), unit="row")


def _parquet(data: bytes, request: ReadOptions) -> Grid:
    with _reading("Parquet"):
        about = pyarrow.parquet.read_metadata(pa.BufferReader(data))
        request.allow_cells(about.num_rows, about.num_columns)
        leaves = [about.schema.column(i) for i in range(about.num_columns)]
        size = 0
        for group in map(about.row_group, range(about.num_row_groups)):
            for i, leaf in enumerate(leaves):
                chunk = group.column(i)
                plain = chunk.num_values * max(CELL_BYTES, leaf.length)
                size += max(plain, chunk.total_uncompressed_size)
        request.allow(size, f"{size:,} bytes")
        # A long label is stored once however many rows repeat it, so it is measured in that form.
        text = [leaf.path for leaf in leaves if leaf.physical_type == "BYTE_ARRAY"]
        table = pyarrow.parquet.ParquetFile(pa.BufferReader(data), read_dictionary=text).read()
    size = sum(_text_bytes(part) for cells in table.columns for part in cells.chunks)
    request.allow(size, f"{size:,} bytes of text")
    names = table.column_names
    kept = [i for i, name in enumerate(names) if not name.startswith("__index_level_")]
    with _reading("Parquet"):
        index = _range_index(table)
    columns = [_from_arrow(table.column(i)) for i in kept]
    return _grid([*(names[i] for i in kept), *index], [*columns, *index.values()])


def _range_index(table: pa.Table) -> dict[str, pd.Series]:
    """pandas stores an index of consecutive numbers only as a note of where they start and stop."""
    found = {}
    for index in (table.schema.pandas_metadata or {}).get("index_columns", ()):
        if isinstance(index, dict) and index["name"] not in (None, *table.column_names):
            numbers = range(index["start"], index["stop"], index["step"])
            if len(numbers) == len(table):  # else another program has filtered the rows
                found[str(index["name"])] = pd.Series(numbers)
    return found


def _text_bytes(cells: pa.Array) -> int:
    if not pa.types.is_dictionary(cells.type) or pa.types.is_primitive(cells.type.value_type):
        return 0
    lengths = pyarrow.compute.binary_length(cells.dictionary).take(cells.indices)
    return pyarrow.compute.sum(lengths).as_py() or 0


def _from_arrow(cells: pa.ChunkedArray) -> pd.Series:
    if pa.types.is_dictionary(cells.type):
        text = pa.types.is_string(cells.type.value_type)
        cells = cells.cast(pa.large_string() if text else cells.type.value_type)
    if pa.types.is_decimal(cells.type) or (pa.types.is_integer(cells.type) and cells.null_count):
        # A direct cast to float would round long identifiers.
        return STORED + cells.cast(pa.string()).to_pandas()
    if pa.types.is_boolean(cells.type):
        return cells.cast(pa.string()).to_pandas().str.capitalize()
    if getattr(cells.type, "extension_name", "") == "pandas.period":
        return pd.Series(cells.type.to_pandas_dtype().__from_arrow__(cells))
    if pa.types.is_string(cells.type) or pa.types.is_large_string(cells.type):
        return cells.to_pandas().str.replace(f"^{STORED}", NUL_SIGN, regex=True)
    return cells.to_pandas(date_as_object=False)


def _stata(data: bytes, request: ReadOptions) -> Grid:
    with _reading("Stata"):
        try:
            table = pd.read_stata(io.BytesIO(data))
        except ValueError as error:
            if "not unique" not in str(error):
                raise
            # Two codes share a value label, and only the codes keep them apart.
            table = pd.read_stata(io.BytesIO(data), convert_categoricals=False)
    columns = []
    for _, cells in table.items():
        if isinstance(cells.dtype, pd.CategoricalDtype):
            # A code that has no label stays a number.
            levels = cells.cat.categories
            texts = [v if isinstance(v, str) else STORED + f"{v:.17g}" for v in levels]
            size = int(np.array([*map(len, texts), 0])[cells.cat.codes].sum())
            request.allow(size, f"{size:,} bytes of text")
            cells = cells.cat.rename_categories(texts).astype("str")
        columns.append(cells)
    return _grid(list(table.columns), columns)


def _sas(data: bytes, request: ReadOptions) -> Grid:
    from pandas.io.sas.sas7bdat import SAS7BDATReader

    with _reading("SAS"), SAS7BDATReader(io.BytesIO(data)) as reader:
        rows = reader.row_count
        request.allow(rows * reader.row_length, f"{rows:,} rows of {reader.row_length:,} bytes")
        request.allow_cells(rows, reader.column_count)
        table = reader.read()
    if len(table) < rows:
        raise damaged("SAS", f"it has {len(table):,} of its {rows:,} rows")
    declared = reader.inferred_encoding
    return _sas_grid(table, request.encoding or (None if "unknown" in declared else declared))


def _transport(data: bytes, request: ReadOptions) -> Grid:
    from pandas.io.sas.sas_xport import XportReader

    if data.startswith(b"HEADER RECORD*******LIBV8") or data.count(b"*******MEMBER  HEADER") > 1:
        raise DataError(
            "The SAS transport file is of version 8, or holds several tables. Export one table "
            "as version 5, as .sas7bdat or as CSV."
        )
    with _reading("SAS transport"), warnings.catch_warnings():
        warnings.filterwarnings("error", "xport file may be corrupted")
        try:
            reader = XportReader(io.BytesIO(data), encoding=None)
        except UserWarning:
            raise ValueError("its last record is incomplete") from None
        # pandas takes blank text in the last rows for the file's padding, and loses those rows.
        records = data[reader.record_start :]
        reader.nobs = -(-len(records.rstrip(b" ")) // reader.record_length)
        table = reader.read()
    for name, field in zip(table.columns, reader.fields):
        if field["ntype"] == "numeric":
            # pandas reads zero as 16 ** -65, the format's smallest number.
            table[name] = table[name].mask(table[name].abs() <= 16.0**-65, 0.0)
            if re.fullmatch(_SAS_DATES, field["nform"].decode("latin-1")):
                table[name] = pd.to_datetime(table[name], unit="D", origin="1960-01-01")
    return _sas_grid(table, request.encoding)


def _sas_grid(table: pd.DataFrame, encoding: str | None) -> Grid:
    columns = [
        decode_labels(cells, encoding) if cells.dtype == object else cells
        for _, cells in table.items()
    ]
    return _grid([str(name) for name in table.columns], columns)
