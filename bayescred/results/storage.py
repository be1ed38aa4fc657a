"""The file format: one netCDF file of ArviZ groups, plus a group `bayescred`."""

import hashlib
import json
import os
from dataclasses import asdict
from pathlib import Path
from typing import Any, NamedTuple

import h5py
import numpy as np
import xarray as xr

from bayescred._version import __version__
from bayescred.data.book import Book
from bayescred.errors import FileFormatError
from bayescred.results import columns
from bayescred.results.files import atomic, refuse_other_formats
from bayescred.results.fitted import Fitted

FORMAT_VERSION = 2
# A file may unpack to this many bytes, or to this multiple of its own size if that is more.
_MOST_BYTES, _MOST_EXPANSION = 2**30, 50
_VERSION_KEY, _GROUP = "bayescred_format", "bayescred"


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
    """Of all that premiums depend on, so that an edit by another program is noticed."""
    digest = hashlib.sha256(json.dumps(header, sort_keys=True).encode())
    for name in sorted(arrays):
        values = np.ascontiguousarray(arrays[name], arrays[name].dtype.newbyteorder("<"))
        digest.update(f"{name} {values.dtype.str} {values.shape}".encode())
        digest.update(values.data)
    return digest.hexdigest()


def write(
    path: str | os.PathLike[str],
    idata: xr.DataTree,
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
) -> None:
    check_name(path)
    header = json.loads(json.dumps(header | {"written_by": __version__}))
    text = json.dumps(header | {"digest": _digest(header, arrays)}).encode()
    arrays = arrays | {"header": np.frombuffer(text, dtype=np.uint8)}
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
        out.to_netcdf(temporary, engine="h5netcdf", encoding=encoding)


def refuse_unsafe_formula(book: Book) -> None:
    if part := book.formula.unsavable_part:
        raise FileFormatError(
            f"The formula cannot be saved: {part!r} is more than columns, numbers, arithmetic and "
            "the standard transforms, and opening a file must never run code. Compute it as a "
            "column of the table (or write its constants into the formula), and refit."
        )


def save_fit(
    path: str | os.PathLike[str],
    result: str,
    fitted: Fitted,
    idata: xr.DataTree,
) -> None:
    """The formula is stored as text with the rows it was fitted on, and rebuilt from them: that
    restores knots, centres and levels without storing any code."""
    rater = fitted.rater
    experience, book = rater.experience, rater.experience.book
    refuse_unsafe_formula(book)
    arrays, table = columns.to_arrays(
        book.frame[
            list(
                dict.fromkeys(
                    [*book.columns, *experience.cell_columns, *filter(None, [book.cover_end])]
                )
            )
        ]
    )
    header = {
        "result": result,
        "facts": asdict(fitted.facts),
        "rater": type(rater).__name__,
        "options": rater.options,
        "formula": book.formula.text,
        "roles": book.roles,
        "reading": book.options,
        "legacy": book.legacy,
        "counts": experience.counts,
        "cell": experience.cell_columns,
        "terms": experience.design.terms,
        "table": table,
    }
    write(path, idata, header, arrays | {"structures": fitted.structures})


def _refuse_unless_contained(file: Path) -> None:
    """Before any array is read: HDF5 can point to other files, and declare arrays of any size."""
    with h5py.File(file, "r") as opened:
        links: dict[str, object] = {}
        opened.visititems_links(links.__setitem__)
        items = [opened[name] for name, link in links.items() if isinstance(link, h5py.HardLink)]
        arrays = [item for item in items if isinstance(item, h5py.Dataset)]
        if len(items) < len(links) or any(array.external or array.is_virtual for array in arrays):
            raise FileFormatError(f"{file.name} points to other files, so it was not opened.")
        declared = sum(array.nbytes for array in arrays)
    limit = max(_MOST_BYTES, _MOST_EXPANSION * file.stat().st_size)
    if declared > limit:
        raise FileFormatError(
            f"{file.name} declares {declared:,} bytes of arrays, far more than its size allows "
            f"({limit:,}), so it was not opened. Restore it from a copy."
        )


def read(path: str | os.PathLike[str]) -> Stored:
    file = Path(path).expanduser()
    if not file.is_file():
        raise FileNotFoundError(f"There is no file {os.fspath(path)}.")
    try:
        _refuse_unless_contained(file)
        with xr.open_datatree(file, engine="h5netcdf", phony_dims="access") as opened:
            version = opened.attrs.get(_VERSION_KEY)
            stored = opened.load() if version in range(1, FORMAT_VERSION + 1) else None
    except (PermissionError, FileFormatError):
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
    arrays = {name: array.values for name, array in stored[_GROUP].data_vars.items()}
    header = json.loads(arrays.pop("header").tobytes())
    # A later file that calls itself format 1 would be read by the wrong rules.
    if (version > 1 or "digest" in header) and (
        version == 1 or header.pop("digest") != _digest(header, arrays)
    ):
        raise FileFormatError(
            f"{file.name} is damaged: it was changed after it was saved. Restore it from a copy."
        )
    return Stored(stored.drop_nodes(_GROUP), header, arrays, int(version))
