"""Every table's columns in a few plain types, whichever library or file they came from.

Numbers become int64 or float64, text `str`, and dates datetime64. Whole numbers with gaps are
`Int64`, since floats would round long policy numbers. Categoricals keep their order.
"""

from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

# In a table's attrs: the columns that came in 32 bits, with numbers too long to be exact in them.
_COARSE = "bayescred_32_bit_columns"
_EXACT_IN_32_BITS, _EXACT_IN_64_BITS = 2**24, 2**53
_NUMBERS = ("integer", "integer-na", "floating", "mixed-integer-float", "decimal")


def plain_table(frame: pd.DataFrame) -> pd.DataFrame:
    """The table with plain columns. It is not copied if it has no others."""
    out = frame
    for place, (name, values) in enumerate(frame.items()):
        if (made := plain(values)) is not values:
            out = frame.copy(deep=False) if out is frame else out
            out.isetitem(place, made.set_axis(frame.index))
            note_lost_digits(out, str(name), values)
    return out


def plain(values: pd.Series) -> pd.Series:
    """The same values in a plain type: `values` itself if it has one."""
    dtype = values.dtype
    if isinstance(dtype, pd.ArrowDtype):
        return _from_arrow(values)
    if isinstance(dtype, pd.CategoricalDtype):
        return _with_plain_categories(values)
    if isinstance(dtype, pd.SparseDtype):
        return plain(values.sparse.to_dense())
    if isinstance(dtype, pd.StringDtype):
        return values if dtype == "str" else values.astype("str")
    if dtype.kind == "f" and dtype != np.float64:
        stored = values.to_numpy(getattr(dtype, "numpy_dtype", dtype), na_value=np.nan)
        return pd.Series(widened(stored), values.index)
    if dtype.kind in "iu" and dtype != np.int64:
        signed = dtype.kind == "i" or not (values >= 2**63).any()
        kind = "Int64" if signed else "UInt64"
        kind = kind if values.hasnans else kind.lower()
        return values if dtype == kind else values.astype(kind)
    if isinstance(dtype, pd.BooleanDtype):
        return values if values.hasnans else values.astype(bool)
    return _from_objects(values) if pd.api.types.is_object_dtype(dtype) else values


def widened(numbers: np.ndarray) -> np.ndarray:
    """Floats in 64 bits, as the decimals that they stand for: 0.1, and not 0.10000000149."""
    if numbers.dtype.itemsize >= 8:
        return numbers.astype(float)
    if numbers.dtype.itemsize < 4:
        return numbers.astype(str).astype(float)
    codes, distinct = pd.factorize(numbers, use_na_sentinel=False)
    return pa.array(distinct).cast(pa.string()).cast(pa.float64()).to_numpy()[codes]


def note_lost_digits(table: pd.DataFrame, name: str, stored: pd.Series) -> None:
    """Remember, for `exact_below`, that a column of `table` was widened from `stored`."""
    if isinstance(stored.dtype, pd.CategoricalDtype):
        stored = pd.Series(stored.cat.categories)
    dtype = getattr(stored.dtype, "numpy_dtype", stored.dtype)
    if dtype == np.float32 and (stored.abs() >= _EXACT_IN_32_BITS).any():
        table.attrs[_COARSE] = sorted({*table.attrs.get(_COARSE, ()), name})


def exact_below(frame: pd.DataFrame, name: str, labels: pd.Index) -> float:
    """The size from which the column's `labels` may have lost their last digits."""
    if name in frame.attrs.get(_COARSE, ()):
        numbers = pd.to_numeric(labels.astype(object), errors="coerce").to_numpy(float)
        if (widened(numbers.astype(np.float32)) == numbers).all():  # else they were replaced
            return _EXACT_IN_32_BITS
    if labels.dtype == np.float32:
        return _EXACT_IN_32_BITS
    return _EXACT_IN_64_BITS if labels.dtype.kind == "f" else np.inf


def as_flag(values: pd.Series) -> pd.Series:
    """Text that is all TRUE or FALSE, in any case, as a flag; any other column as it is."""
    if values.dtype.kind != "O":
        return values
    codes, distinct = pd.factorize(values)
    spelt = [str(value).strip().lower() for value in distinct]
    if (codes < 0).any() or not set(spelt) <= {"true", "false"}:
        return values
    return pd.Series((np.array(spelt, str) == "true")[codes], values.index)


def with_sorted_categories(frame: pd.DataFrame) -> pd.DataFrame:
    """Arrow and Polars list unordered levels as they meet them, but the base level must not
    depend on which row comes first."""
    out = frame.copy(deep=False)
    for place, (_, values) in enumerate(frame.items()):
        if isinstance(values.dtype, pd.CategoricalDtype) and not values.cat.ordered:
            out.isetitem(place, values.cat.reorder_categories(values.cat.categories.sort_values()))
    return out


def _from_arrow(values: pd.Series) -> pd.Series:
    cells = pa.array(values.array)
    if pa.types.is_string_view(cells.type):
        cells = cells.cast(pa.large_string())
    if pa.types.is_dictionary(cells.type):
        # A dictionary may itself hold a missing value or a repeat, which pandas refuses.
        chunks = pa.chunked_array(cells).unify_dictionaries().combine_chunks()
        levels = plain(pd.Series(pd.arrays.ArrowExtensionArray(chunks.dictionary)))
        codes, kept = pd.factorize(levels, sort=not cells.type.ordered)
        rows = np.append(codes, -1)[chunks.indices.cast(pa.int64()).fill_null(-1).to_numpy()]
        return pd.Series(pd.Categorical.from_codes(rows, kept, cells.type.ordered), values.index)
    if getattr(cells.type, "extension_name", "").startswith("pandas."):
        return pd.Series(cells.type.to_pandas_dtype().__from_arrow__(cells), values.index)
    made = cells.to_pandas(date_as_object=False, integer_object_nulls=True)
    return plain(made.set_axis(values.index))


def _with_plain_categories(values: pd.Series) -> pd.Series:
    levels = pd.Series(values.cat.categories)
    made = plain(levels)
    if made is levels or made.hasnans or not made.is_unique:
        return values
    return values.cat.rename_categories(pd.Index(made))


def _from_objects(values: pd.Series) -> pd.Series:
    kind = pd.api.types.infer_dtype(values)
    if kind == "string":
        return values.astype("str")
    if kind == "boolean":
        return plain(values.astype("boolean"))
    if kind not in _NUMBERS:
        return values
    codes, distinct = pd.factorize(values.to_numpy())
    # A 32-bit float prints as the decimal that it stands for.
    numbers = [float(str(v)) if isinstance(v, np.floating) else v for v in distinct]
    exact = [v for v in numbers if not isinstance(v, float)]
    if len(exact) == len(numbers) and all(_is_whole(v) and abs(v) < 2**63 for v in exact):
        whole = pd.array([int(v) for v in numbers], dtype="Int64")
        return plain(pd.Series(whole.take(codes, allow_fill=True), values.index))
    if any(_is_whole(v) and abs(v) >= _EXACT_IN_64_BITS for v in exact):
        return values
    return pd.Series(np.array([*numbers, np.nan], dtype=float)[codes], values.index)


def _is_whole(number: int | Decimal) -> bool:
    return not isinstance(number, Decimal) or (number.is_finite() and number == int(number))
