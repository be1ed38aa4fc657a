"""The HDF5 container of a saved file, checked before the HDF5 library is trusted with it.

That library can crash or loop for ever on damaged bytes, and allocates whatever a file declares.
The byte layouts here are those of the HDF5 File Format Specification, with 8-byte offsets.
"""

import hashlib
import math
import os
import struct
from collections.abc import Iterator
from typing import BinaryIO

import h5py
import numpy as np

from bayescred.errors import FileFormatError

# A file may unpack to this many bytes, or to this multiple of its own size if that is more.
_MOST_BYTES, _MOST_EXPANSION = 2**30, 50
_SEAL = b"\nbayescred sha256\n"
_SEAL_SIZE = len(_SEAL) + hashlib.sha256().digest_size
_BLOCK, _SECTOR = 2**22, 2**12
_HEAP = b"GCOL\x01\x00\x00\x00"
_HEAP_HEADER = struct.Struct("<H6xQ")  # of an object: its number and size
_TEXT_REFERENCE = np.dtype([("length", "<u4"), ("place", "V12")])
# The bytes that the libraries spend on each thing, beside its values.
_PER_NODE, _PER_CHUNK, _PER_TEXT = 2**17, 2**12, 64
_DEEPEST = 16


def allowance(size: int) -> int:
    """The bytes that opening a file of `size` bytes may allocate."""
    return max(_MOST_BYTES, _MOST_EXPANSION * size)


def _blocks(file: BinaryIO, end: int, overlap: int = 0) -> Iterator[tuple[int, bytes]]:
    for start in range(0, end, _BLOCK):
        file.seek(start)
        yield start, file.read(min(_BLOCK + overlap, end - start))


def _checksum(file: BinaryIO, end: int) -> bytes:
    digest = hashlib.sha256()
    for _, block in _blocks(file, end):
        digest.update(block)
    return digest.digest()


def seal(file: BinaryIO, needed: int) -> None:
    """End the file with a checksum of all its bytes, where HDF5 does not look. A file that packs
    too well for the `needed` bytes to be allowed is padded first."""
    size = file.seek(0, os.SEEK_END)
    least = math.ceil(needed / _MOST_EXPANSION) if needed > allowance(size) else size
    # The seal starts a sector, so that no lost sector takes both it and something that it guards.
    size += file.write(bytes(_SECTOR * math.ceil(least / _SECTOR) - size))
    checksum = _checksum(file, size)
    file.seek(size)
    file.write(_SEAL + checksum)


def seal_is_broken(file: BinaryIO) -> bool:
    """A file has no seal if an early release wrote it, or another program wrote it again."""
    end = file.seek(max(file.seek(0, os.SEEK_END) - _SEAL_SIZE, 0))
    tail = file.read()
    return tail.startswith(_SEAL) and tail != _SEAL + _checksum(file, end)


def _longest_text(file: BinaryIO) -> int:
    """Walk the heaps that hold text. They have no checksum, and HDF5 never gets past an object
    whose header has been zeroed."""
    size, longest = file.seek(0, os.SEEK_END), 0
    starts = []
    for offset, block in _blocks(file, size, overlap=len(_HEAP) - 1):
        found = -1
        while (found := block.find(_HEAP, found + 1)) >= 0:
            starts.append(offset + found)
    for start, limit in zip(starts, [*starts[1:], size]):
        file.seek(start + len(_HEAP))
        heap_size = int.from_bytes(file.read(8), "little")
        if not _HEAP_HEADER.size <= heap_size <= limit - start:
            raise ValueError("its store of text is cut short")
        heap, place = file.read(heap_size - _HEAP_HEADER.size), 0
        while place + _HEAP_HEADER.size <= len(heap):
            number, length = _HEAP_HEADER.unpack_from(heap, place)
            # Number 0 is the free space at the end, whose size includes its header.
            place += _HEAP_HEADER.size + 8 * math.ceil(length / 8) if number else length
            if place > len(heap) or (not number and place < len(heap)):
                raise ValueError("its store of text is broken")
            longest = max(longest, length if number else 0)
    return longest


def _nodes(opened: h5py.File, name: str) -> list[h5py.Group | h5py.Dataset]:
    """Every group and array, if they form a tree within this file."""
    links: dict[str, object] = {}
    opened.visititems_links(links.__setitem__)
    nodes = [opened[path] for path, link in links.items() if isinstance(link, h5py.HardLink)]
    arrays = [node for node in nodes if isinstance(node, h5py.Dataset)]
    if len(nodes) < len(links) or any(array.external or array.is_virtual for array in arrays):
        raise FileFormatError(f"{name} points to other files, so it was not opened.")
    nodes.append(opened["/"])
    if len({node.id for node in nodes}) < len(nodes):
        raise ValueError("its groups do not form a tree")
    if any(path.count("/") > _DEEPEST for path in links):
        raise ValueError("its groups are nested too deeply")
    return nodes


def _refuse_broken_chunks(array: h5py.Dataset, file_size: int) -> None:
    """Their index has no checksum either, and HDF5 reads before the start of an empty chunk."""
    smallest = 4 * array.fletcher32 + 1
    broken = array.id.chunk_iter(
        lambda chunk: (
            chunk.size < smallest or chunk.byte_offset + chunk.size > file_size or None  # go on
        )
    )
    if broken:
        raise ValueError(f"the index of {array.name} is broken")


def _padded_shapes(arrays: list[h5py.Dataset]) -> list[list[int]]:
    """netCDF gives an array the length of the longest one that shares its dimension."""
    lengths: dict[object, int] = {}
    dimensions = []
    for array in arrays:
        own = [axis[0].id if len(axis) else (array.id, i) for i, axis in enumerate(array.dims)]
        if array.is_scale:
            own[:1] = [array.id]
        for dimension, length in zip(own, array.shape):
            lengths[dimension] = max(lengths.get(dimension, 0), length)
        dimensions.append(own[: array.ndim])
    return [[lengths[dimension] for dimension in own] for own in dimensions]


def _value_size(array: h5py.Dataset, file: BinaryIO, longest_text: int) -> int:
    """xarray may decode a number to eight bytes, and widens every label to the longest, at four
    bytes a character."""
    text = h5py.check_string_dtype(array.dtype)
    if text is None:
        if array.dtype.hasobject:
            raise ValueError(f"{array.name} holds neither numbers nor text")
        return max(array.dtype.itemsize, 8)
    length = text.length or longest_text
    if not text.length and (offset := array.id.get_offset()) is not None:
        stored = min(array.size * _TEXT_REFERENCE.itemsize, file.seek(0, os.SEEK_END) - offset)
        file.seek(offset)
        length = int(np.frombuffer(file.read(stored), _TEXT_REFERENCE)["length"].max(initial=0))
    return _PER_TEXT + 5 * length


def bytes_to_open(file: BinaryIO, name: str) -> int:
    """What reading every array would allocate, found without reading one. Raises an error for a
    structure that is not safe to read."""
    file_size, longest_text = file.seek(0, os.SEEK_END), _longest_text(file)
    with h5py.File(file, "r") as opened:
        nodes = _nodes(opened, name)
        arrays = [node for node in nodes if isinstance(node, h5py.Dataset)]
        sizes, working = [], [0]
        for array, shape in zip(arrays, _padded_shapes(arrays)):
            if _is_bare_dimension(array):
                continue
            value_size = _value_size(array, file, longest_text)
            sizes.append(math.prod(shape) * value_size)
            # Decoding holds the array as it was read, and a mask, beside the result.
            working.append(sizes[-1] * 9 // 8)
            if array.chunks:
                _refuse_broken_chunks(array, file_size)
                chunks = math.prod(-(-length // step) for length, step in zip(shape, array.chunks))
                working[-1] += chunks * _PER_CHUNK + math.prod(array.chunks) * value_size
        return sum(sizes) + max(working) + len(nodes) * _PER_NODE


def _is_bare_dimension(array: h5py.Dataset) -> bool:
    """netCDF records a dimension that has no labels as an array, which is never read."""
    return array.is_scale and b"not a netCDF variable" in bytes(array.attrs.get("NAME", b""))
