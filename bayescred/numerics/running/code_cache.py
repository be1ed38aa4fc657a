"""A cache of compiled code that can only save time: what cannot be read is compiled again, and
what cannot be written stays in memory.

Numba's own cache raises an error for an empty file or a full disk, and runs damaged machine code.
"""

import hashlib
import pickle
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress

from numba.core import caching, dispatcher, serialize


class _CheckedFiles(caching.IndexDataCacheFile):
    def save(self, key: object, data: object) -> None:
        # The index is written first, so after a failed write it can name an older entry's file.
        entry = serialize.dumps((self._source_stamp, key, data))
        super().save(key, (hashlib.sha256(entry).digest(), entry))

    def load(self, key: object) -> object:
        with suppress(Exception):  # a damaged pickle can raise anything
            checksum, entry = super().load(key)
            if hashlib.sha256(entry).digest() == checksum:
                source_stamp, own_key, data = pickle.loads(entry)
                if source_stamp == self._source_stamp and own_key == key:
                    return data
        return None

    def _load_index(self) -> dict[object, str]:
        with suppress(Exception):
            index = super()._load_index()
            if all(name == self._data_name(int(name.split(".")[-2])) for name in index.values()):
                return index
        return {}


class _CheckedCache(caching.FunctionCache):
    def __init__(self, function: Callable[..., object]) -> None:
        try:
            super().__init__(function)
        except (RuntimeError, OSError):  # nowhere to write a cache
            self._cache_path = None
            self.disable()
            return
        # Under names of its own, since Numba cannot read these entries.
        name = f"{self._impl.filename_base}.checked"
        self._cache_file = _CheckedFiles(
            self.cache_path, name, self._impl.locator.get_source_stamp()
        )

    def save_overload(self, signature: object, compiled: object) -> None:
        with suppress(OSError):
            super().save_overload(signature, compiled)


@contextmanager
def checked_caches() -> Iterator[None]:
    """Functions that Numba decorates with `cache=True` in this block get the checked cache."""
    names = vars(dispatcher)
    before, names["FunctionCache"] = names["FunctionCache"], _CheckedCache
    try:
        yield
    finally:
        names["FunctionCache"] = before
