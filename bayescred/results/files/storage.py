"""The file format: one netCDF file of ArviZ groups, plus a group `bayescred`."""

import hashlib
import io
import json
import os
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np
import xarray as xr

from bayescred._version import __version__
from bayescred.errors import FileFormatError
from bayescred.numerics.running.threads import slices
from bayescred.results.files import columns, container, packing
from bayescred.results.files.destination import atomic, is_locked, refuse_other_formats

FORMAT_VERSION = 3
_VERSION_KEY, _GROUP = "bayescred_format", "bayescred"
_READ_BY_RESULTS = {"posterior", "sample_stats", "prior", "log_prior"}
_HASHED_AT_ONCE = 2**20
_PER_JSON_VALUE = 64  # bytes, once it is parsed


class Stored(NamedTuple):
    idata: xr.DataTree
    header: dict[str, Any]  # JSON
    arrays: dict[str, np.ndarray]
    version: int


def check_name(path: str | os.PathLike[str]) -> None:
    remedy = (
        "save writes a netCDF file, so name it .nc. For a table of premiums, use "
        "result.premiums().to_excel(path) or .to_csv(path)."
    )
    refuse_other_formats(path, [".nc"], remedy)


def _digest(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> str:
    """Of the header and its arrays, so that an edit by another program is noticed."""
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        values = np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<"))
        digest.update(f"{name} {values.dtype.str} {values.shape}".encode())
        digest.update(values.data)
    return digest.hexdigest()


def _draw_digests(idata: xr.DataTree) -> dict[str, str]:
    """One for each array of numbers, so that another program may add arrays of its own. Results
    also read the arrays' dims, and what a group says of its draws."""
    digests = {}
    for node in idata.subtree:
        for name, array in node.to_dataset(inherit=False).variables.items():
            if array.dtype.kind in "iufb":
                digest = hashlib.sha256(str(array.shape).encode())
                for part in slices(array.size, _HASHED_AT_ONCE):
                    block = array.values.flat[part].astype("<f8")
                    digest.update(np.where(np.isnan(block), np.nan, block).data)  # one NaN of many
                digests[f"{node.path}/{name}"] = digest.hexdigest()
                digests[f"{node.path}/{name} dims"] = " ".join(map(str, array.dims))
        digests[f"{node.path} draws_from"] = str(node.attrs.get("draws_from"))
    return digests


def _drop_added_draws(idata: xr.DataTree, digests: dict[str, str]) -> None:
    """No result is to use a number that the digest does not cover."""
    for name in idata.children.keys() & _READ_BY_RESULTS:
        group = idata[name].to_dataset()
        numbers = (key for key, array in group.items() if array.dtype.kind in "iufb")
        if added := [key for key in numbers if f"/{name}/{key}" not in digests]:
            idata[name] = group.drop_vars(added)


def _header_bytes(text: bytes) -> int:
    """What parsing it would allocate."""
    return 2 * len(text) + _PER_JSON_VALUE * sum(map(text.count, (b",", b"[", b"{")))


def _table_bytes(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> int:
    if "table" in header:  # before format 3, one table stood beside the header
        return columns.bytes_to_decode(arrays, header["table"])
    return packing.bytes_to_unpack(header.get("record"), arrays)


def _refuse_nul(idata: xr.DataTree) -> None:
    for node in idata.subtree:
        for labels in node.coords.values():
            if labels.dtype.kind in "OUT" and (bad := [v for v in labels.values if "\0" in str(v)]):
                raise FileFormatError(
                    f"The label {str(bad[0])!r} has a NUL character, which netCDF cannot hold. "
                    "Remove it from its column, and refit."
                )


def write(path: str | os.PathLike[str], idata: xr.DataTree, record: object) -> None:
    """`record` is a storable dataclass."""
    check_name(path)
    packed_record, arrays = packing.pack(record)
    header = {"record": packed_record}
    added = {"written_by": __version__, "draw_digests": _draw_digests(idata)}
    header = json.loads(json.dumps(header | added))
    text = json.dumps(header | {"digest": _digest(header, arrays)}).encode()
    arrays = arrays | {"header": np.frombuffer(text, dtype=np.uint8)}
    _refuse_nul(idata)
    out = idata.copy()
    out[_GROUP] = xr.Dataset(
        {n: ([f"{n}_{i}" for i in range(a.ndim)], a) for n, a in arrays.items()}
    )
    out.attrs = {**out.attrs, _VERSION_KEY: FORMAT_VERSION}
    # The checksum turns a damaged byte into an error instead of a wrong premium.
    packed = {"zlib": True, "complevel": 1, "fletcher32": True}
    encoding = {
        node.path: {
            n: packed
            for n, v in node.data_vars.items()
            if v.ndim and v.size and v.dtype.kind in "iufb"
        }
        for node in out.subtree
    }
    with atomic(path) as temporary:
        # HDF5 kills the interpreter if one of its writes fails, so it never sees the disk.
        content = io.BytesIO()
        out.to_netcdf(content, engine="h5netcdf", encoding=encoding)
        needed = container.bytes_to_open(content, Path(path).name)
        container.seal(content, needed + _header_bytes(text) + _table_bytes(header, arrays))
        temporary.write_bytes(content.getvalue())


def _refuse_unless_allowed(needed: int, file: Path) -> None:
    if needed > (limit := container.allowance(file.stat().st_size)):
        raise FileFormatError(
            f"{file.name} would take {needed:,} bytes of memory, far more than its size allows "
            f"({limit:,}), so it was not opened. Restore it from a copy."
        )


def _changed(file: Path) -> FileFormatError:
    return FileFormatError(
        f"{file.name} is damaged: it was changed after it was saved. Restore it from a copy."
    )


def _groups(content: BinaryIO, file: Path) -> tuple[xr.DataTree, int]:
    """The file's groups, and the bytes that they take."""
    if container.seal_is_broken(content):
        raise _changed(file)
    try:
        _refuse_unless_allowed(needed := container.bytes_to_open(content, file.name), file)
        content.seek(0)
        with xr.open_datatree(content, engine="h5netcdf", phony_dims="access") as opened:
            version = opened.attrs.get(_VERSION_KEY)
            stored = opened.load() if version in range(1, FORMAT_VERSION + 1) else None
    except (PermissionError, MemoryError, FileFormatError):
        raise
    except Exception as error:
        raise FileFormatError(
            f"{file.name} is not a whole netCDF file: it is truncated, damaged or of another kind "
            f"({error}). Restore it from a copy, or refit and save again."
        ) from None
    if not isinstance(version, int | np.integer):
        raise FileFormatError(
            f"{file.name} was not saved by bayescred. Open it with ArviZ or xarray."
        )
    if stored is None:
        raise FileFormatError(
            f"{file.name} has format version {version}, from a newer bayescred than this one "
            f"({__version__}, format {FORMAT_VERSION}). Upgrade bayescred."
        )
    return stored, needed


def _read(content: BinaryIO, file: Path) -> Stored:
    stored, needed = _groups(content, file)
    version, idata = int(stored.attrs[_VERSION_KEY]), stored.drop_nodes(_GROUP)
    arrays = {name: array.values for name, array in stored[_GROUP].data_vars.items()}
    text = arrays.pop("header").tobytes()
    _refuse_unless_allowed(needed := needed + _header_bytes(text), file)
    header = json.loads(text)
    # A later file that calls itself an earlier one would be read by the wrong rules.
    if ("record" in header) != (version > 2):
        raise _changed(file)
    if (version > 1 or "digest" in header) and (
        version == 1 or header.pop("digest") != _digest(header, arrays)
    ):
        raise _changed(file)
    if "draw_digests" in header and header["draw_digests"].items() - _draw_digests(idata).items():
        raise _changed(file)
    if "record" in header:
        _drop_added_draws(idata, header["draw_digests"])
    _refuse_unless_allowed(needed + _table_bytes(header, arrays), file)
    return Stored(idata, header, arrays, version)


def read(path: str | os.PathLike[str]) -> Stored:
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)}.")
    # Given a name, HDF5 would refuse a sound file that another program has locked.
    with open(file, "rb") as content:
        try:
            return _read(content, file)
        except FileFormatError:
            if is_locked(content):
                raise BlockingIOError(
                    f"{file.name} is in use: another program is writing to it, and it cannot be "
                    "read as it stands. Close it there, and try again."
                ) from None
            raise
