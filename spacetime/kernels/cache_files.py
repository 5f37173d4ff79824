"""All that rests on Numba's private cache classes. A change in them costs only the cache."""

import pickle
import zlib
from collections.abc import Callable
from typing import Any

from numba.core.caching import FunctionCache, IndexDataCacheFile


class _CheckedFiles(IndexDataCacheFile):
    """Numba's cache files with a checksum, since damaged machine code would crash or miscompute."""

    def save(self, key: Any, data: Any) -> None:
        pickled = self._dump(data)
        super().save(key, (zlib.crc32(pickled), pickled))

    def load(self, key: Any) -> Any:
        stored = super().load(key)
        if stored is None:
            return None
        checksum, pickled = stored
        if zlib.crc32(pickled) != checksum:
            raise ValueError("wrong checksum")
        return pickle.loads(pickled)


class ForgivingCache(FunctionCache):
    """Numba's cache of one function. What it cannot load or store is compiled, with a notice."""

    def __init__(self, function: Any, warn: Callable[[Exception], None]) -> None:
        super().__init__(function)
        self._warn = warn
        stamp = self._impl.locator.get_source_stamp()
        self._cache_file = _CheckedFiles(self.cache_path, self._impl.filename_base, stamp)
        self._is_damaged = False

    def load_overload(self, *arguments: Any) -> Any:
        try:
            # Numba would first register all that it can compile, which takes a sixth of a second.
            # Stored kernels call none of it.
            with self._guard_against_spurious_io_errors():
                return self._load_overload(*arguments)
        except Exception:  # unpickling damaged bytes can raise anything
            self._warn(pickle.UnpicklingError())
            self._is_damaged = True
            return None

    def save_overload(self, *arguments: Any) -> None:
        try:
            if self._is_damaged:
                self.flush()  # saving reads the index first
                self._is_damaged = False
            super().save_overload(*arguments)
        except Exception as error:
            self._warn(error)
