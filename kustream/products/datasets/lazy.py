"""An array that xarray indexes without loading it, with no need for dask."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from xarray.backends import BackendArray
from xarray.core import indexing

from kustream.core.arrays import Array

_VALUES_AT_ONCE = 1 << 20


def lazy(shape: tuple[int, ...], dtype: Any, read: Callable[[Sequence[Array]], Array]) -> Any:
    """`read` takes ascending indices for each axis, and returns the block that they select."""
    array: Any = indexing.LazilyIndexedArray(_Backend(shape, np.dtype(dtype), read))
    return indexing.CopyOnWriteArray(array)


def lazy_rows(shape: tuple[int, ...], dtype: Any, read_rows: Callable[[Array], Array]) -> Any:
    """Like `lazy`, for a source that can only give whole rows. `read_rows` takes indices on the first axis."""
    return lazy(shape, dtype, functools.partial(_read_in_parts, read_rows, math.prod(shape[1:]), dtype))


def _read_in_parts(read_rows: Callable[[Array], Array], row_size: int, dtype: Any, indices: Sequence[Array]) -> Array:
    """A million values at a time, so that one bin of every profile takes little memory."""
    rows, step = indices[0], max(1, _VALUES_AT_ONCE // row_size)
    block = np.empty([len(index) for index in indices], dtype)
    for start in range(0, len(rows), step):
        values = read_rows(rows[start : start + step])
        for axis, wanted in enumerate(indices[1:], 1):
            if not np.array_equal(wanted, np.arange(values.shape[axis])):
                values = values.take(wanted, axis)
        block[start : start + step] = values
    return block


class _Backend(BackendArray):
    def __init__(self, shape: tuple[int, ...], dtype: np.dtype[Any], read: Callable[[Sequence[Array]], Array]) -> None:
        self.shape, self.dtype, self._read = shape, dtype, read

    def __getitem__(self, key: Any) -> Any:
        return indexing.explicit_indexing_adapter(key, self.shape, indexing.IndexingSupport.OUTER, self._take)

    def _take(self, key: tuple[Any, ...]) -> Array:
        indices = [np.arange(size)[part] for size, part in zip(self.shape, key, strict=True)]
        block = self._read([np.atleast_1d(index) for index in indices])
        return block.reshape([len(index) for index in indices if index.ndim])  # A single index drops its axis.
