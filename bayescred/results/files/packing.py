"""A `storable` dataclass, or anything that one may hold, as JSON and named arrays.

JSON's own values stand for themselves. Anything else is an object with one key, which says what
it is. Nothing is pickled, so unpacking can build only what this file lists.
"""

import datetime
import re
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayescred.data.schema.storable import STORABLE, built, check_fields, stored_fields
from bayescred.errors import FileFormatError
from bayescred.results.files import columns

type Json = Any
type Arrays = dict[str, np.ndarray]

_MOST_INLINE = 256  # a netCDF variable costs kilobytes and milliseconds, so fewer values are JSON
_COLLECTIONS: dict[str, type] = {"tuple": tuple, "frozenset": frozenset}
_SEASONS = pd.DatetimeIndex(["2020-01-15", "2020-07-15"], tz="UTC")  # to stand for a time zone


def pack(value: object) -> tuple[Json, Arrays]:
    """Each array is named after the fields and keys that lead to it."""
    packer = _Packer()
    return packer.packed(value, ""), packer.arrays


class _Packer:
    def __init__(self) -> None:
        self.arrays: Arrays = {}

    def packed(self, value: Any, path: str) -> Json:
        kind = type(value)
        if STORABLE.get(kind.__name__) is kind:
            fields = {name: getattr(value, name) for name in stored_fields(kind)}
            check_fields(kind, fields)  # now, while the fit is still at hand
            return {"dataclass": [kind.__name__, self._by_name(fields, path)]}
        if isinstance(value, list):
            return [self.packed(item, path) for item in value]
        if kind in _COLLECTIONS.values():
            items = sorted(value, key=str) if kind is frozenset else list(value)
            return {kind.__name__: self.packed(items, path)}
        if isinstance(value, Mapping):
            items = [[key, item] for key, item in value.items()]
            return {"dict": [self.packed(item, f"{path}.{item[0]}") for item in items]}
        if isinstance(value, np.ndarray):
            return self._array(value, path)
        if sparse.issparse(value):
            rows = sparse.csr_array(value)
            parts = [rows.data, rows.indices, rows.indptr, list(rows.shape)]
            return {"sparse": [value.format, self.packed(parts, path)]}
        if isinstance(value, pd.DataFrame):
            arrays, about = columns.to_arrays(value)
            return {"table": [about, self._by_name(arrays, path)]}
        if isinstance(value, pd.Index):
            tag = "multi_index" if isinstance(value, pd.MultiIndex) else "index"
            return {tag: self.packed(pd.DataFrame(index=value), path)}
        if isinstance(value, slice):
            return {"slice": self.packed([value.start, value.stop, value.step], path)}
        if isinstance(value, datetime.tzinfo):
            return {"zone": self.packed(_SEASONS.tz_convert(value), path)}
        if isinstance(value, pd.PeriodDtype):
            return {"period_type": value.name}
        if hasattr(kind, "__dataclass_fields__") or hasattr(kind, "_fields"):
            raise FileFormatError(f"{kind.__name__} cannot be saved: it is no @storable dataclass.")
        return columns.label_to_json(value)

    def _by_name(self, values: Mapping[str, object], path: str) -> Json:
        return {name: self.packed(value, f"{path}.{name}") for name, value in values.items()}

    def _array(self, values: np.ndarray, path: str) -> Json:
        if values.dtype.kind not in "iufb":
            flat = self.packed(list(values.ravel()), path)
            return {"labels": [values.dtype.str.rstrip("0123456789"), list(values.shape), flat]}
        if values.size <= _MOST_INLINE:
            return {"values": [values.dtype.name, list(values.shape), values.ravel().tolist()]}
        name = re.sub(r"[^\w.]", "_", path.lstrip("."), flags=re.ASCII)[:200] or "values"
        while name in self.arrays:
            name = f"{name}.{len(self.arrays)}"
        self.arrays[name] = values.astype(np.int8) if values.dtype == bool else values
        return {"array": [values.dtype.name, name]}


def unpack(packed: Json, arrays: Arrays) -> Any:
    """It takes the arrays out of `arrays`, so that a small file cannot use one many times."""
    if isinstance(packed, list):
        return [unpack(item, arrays) for item in packed]
    if not isinstance(packed, dict):
        return packed
    [(tag, content)] = packed.items()
    match tag:
        case "dataclass":
            return built(STORABLE[content[0]], _by_name(content[1], arrays))
        case "tuple" | "frozenset":
            return _COLLECTIONS[tag](unpack(content, arrays))
        case "dict":
            return dict(unpack(content, arrays))
        case "array":
            return arrays.pop(content[1]).astype(_dtype(content[0], "iufb"), copy=False)
        case "values":
            return np.array(content[2], _dtype(content[0], "iufb")).reshape(content[1])
        case "labels":
            flat = np.fromiter(unpack(content[2], arrays), object)
            dtype = _dtype(content[0], "OUMm")
            if dtype.kind == "U":  # which is as wide as its longest label, in every entry
                dtype = np.dtype(object if max(map(len, flat), default=0) > _MOST_INLINE else str)
            return flat.astype(dtype).reshape(content[1])
        case "sparse":
            *parts, shape = unpack(content[1], arrays)
            matrix = sparse.csr_array(tuple(parts), shape=tuple(shape))
            matrix.check_format()
            return matrix.asformat(content[0])
        case "table":
            return columns.from_arrays(_by_name(content[1], arrays), content[0])
        case "index":
            return unpack(content, arrays).index
        case "multi_index":
            index = unpack(content, arrays).index
            return index if index.nlevels > 1 else pd.MultiIndex.from_arrays([index])
        case "slice":
            return slice(*content)
        case "zone":
            return getattr(unpack(content, arrays), "tz", None)
        case "period_type":
            return pd.PeriodDtype(content)
    return columns.label_from_json(packed)


def _by_name(packed: Json, arrays: Arrays) -> dict[str, Any]:
    return {name: unpack(value, arrays) for name, value in packed.items()}


def _dtype(name: str, kinds: str) -> np.dtype:
    if (dtype := np.dtype(name)).kind not in kinds:
        raise ValueError("one of its arrays has the wrong type")
    return dtype


def bytes_to_unpack(packed: Json, arrays: Arrays) -> int:
    """What the tables would allocate, beside the arrays themselves."""
    return sum(
        columns.bytes_to_decode(_by_name(own, dict(arrays)), about)
        for about, own in _tables(packed)
    )


def _tables(packed: Json) -> Iterator[Json]:
    match packed:
        case {"table": table}:
            yield table
        case {"dataclass": [_, fields]}:
            yield from _tables(list(fields.values()))
        case dict():
            yield from _tables(list(packed.values()))
        case list():
            for inner in packed:
                if isinstance(inner, dict | list):
                    yield from _tables(inner)
