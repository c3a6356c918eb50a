"""An array that xarray indexes without loading it, with no need for dask."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from kustream.core.arrays import Array


def lazy(shape: tuple[int, ...], dtype: Any, read: Callable[[Array], Array]) -> Any:
    """`read` takes ascending indices on the first axis, and returns those rows whole."""
    array: Any = indexing.LazilyIndexedArray(_Rows(shape, np.dtype(dtype), read))
    return indexing.CopyOnWriteArray(array)


class _Rows(BackendArray):
    _AT_ONCE = 1 << 23

    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[Array], Array]) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER_1VECTOR, self._take)

    def _take(self, key: tuple[Any, ...]) -> Array:
        """A few million values at a time, so that one bin of every profile takes little memory."""
        rows, step = np.arange(self.shape[0])[key[0]], max(1, self._AT_ONCE // math.prod(self.shape[1:]))
        parts = []
        for start in range(0, max(1, rows.size), step):
            values = self._read(rows.reshape(-1)[start : start + step])
            for axis in range(len(key) - 1, 0, -1):
                values = values[(*[slice(None)] * axis, key[axis])]
            parts.append(values.copy())
        found: Array = np.concatenate(parts)
        return found.reshape(rows.shape + found.shape[1:])
