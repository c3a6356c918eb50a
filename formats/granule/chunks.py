"""Read chosen rays from an HDF5 dataset, inflating only the chunks that hold them."""

import itertools
import math

import deflate
import h5py
import numpy as np

from kustream.core.errors import GranuleError
from kustream.core.profiles import Array
from kustream.formats.hdf5 import filters_of, missing_filter

_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE
_KNOWN_PIPELINES = ([_DEFLATE], [_SHUFFLE, _DEFLATE])
_SLAB_BYTES = 4 << 20


class RayReader:
    """Gathers rays from a (scan, ray, ...) dataset.

    Gzip chunks, shuffled or not, go straight to libdeflate, which is several times faster than HDF5's zlib.
    Any other layout or filter, and any chunk that is unwritten or unusual, is read through h5py.
    """

    def __init__(self, dataset: h5py.Dataset) -> None:
        self._dataset = dataset
        self._shape: tuple[int, ...] = dataset.shape
        self._dtype = dataset.dtype
        filters = filters_of(dataset)
        self._is_direct = filters in _KNOWN_PIPELINES and dataset.id.get_type() == h5py.h5t.py_create(self._dtype)
        self._is_shuffled = _SHUFFLE in filters
        scan_bytes = max(1, math.prod(self._shape[1:]) * self._dtype.itemsize)
        self._tile: tuple[int, ...] = dataset.chunks or (max(1, _SLAB_BYTES // scan_bytes), *self._shape[1:])
        if not self._is_direct:
            self._tile = (self._tile[0], *self._shape[1:])

    def take(self, scan: Array, ray: Array) -> Array:
        """`dataset[scan, ray]` for paired indices, with `scan` ascending."""
        out = np.empty((len(scan), *self._shape[2:]), self._dtype.newbyteorder("="))
        corners = list(itertools.product(*map(range, itertools.repeat(0), self._shape[2:], self._tile[2:])))
        tiles_across = -(-self._shape[1] // self._tile[1])
        tile = scan // self._tile[0] * tiles_across + ray // self._tile[1]
        order = np.argsort(tile, kind="stable")
        tiles, starts = np.unique(tile[order], return_index=True)
        inner_scan, inner_ray = scan % self._tile[0], ray % self._tile[1]
        for number, (start, stop) in zip(tiles.tolist(), itertools.pairwise([*starts, len(scan)]), strict=True):
            rows = order[start:stop]
            origin = (number // tiles_across * self._tile[0], number % tiles_across * self._tile[1])
            for corner in corners:
                target = out[(slice(None), *map(_span, corner, self._tile[2:]))]
                values = self._read_tile((*origin, *corner), inner_scan[rows], inner_ray[rows])
                target[rows] = values[(slice(None), *map(slice, target.shape[1:]))]
        return out

    def _read_tile(self, origin: tuple[int, ...], scan: Array, ray: Array) -> Array:
        inflated = self._inflate(origin) if self._is_direct else None
        values: Array
        if inflated is None:
            try:
                values = self._dataset[tuple(map(_span, origin, self._tile))][scan, ray]
            except OSError as error:
                if error.errno:
                    raise
                if lacking := missing_filter(self._dataset):
                    raise lacking from error
                where = f"{self._dataset.name} has a corrupt or undecodable chunk at scan {origin[0]}"
                raise GranuleError("corrupt", f"{where}: {error}") from error
        elif self._is_shuffled:
            planes = np.frombuffer(inflated, np.uint8).reshape(self._dtype.itemsize, *self._tile)[:, scan, ray]
            values = np.stack(list(planes), axis=-1).view(self._dtype)[..., 0]
        else:
            values = np.frombuffer(inflated, self._dtype).reshape(self._tile)[scan, ray]
        return values

    def _inflate(self, origin: tuple[int, ...]) -> bytearray | None:
        """None leaves it to h5py to read the chunk, or to say what is wrong with it."""
        size = math.prod(self._tile) * self._dtype.itemsize
        try:
            skipped_filters, stored = self._dataset.id.read_direct_chunk(origin)
            inflated: bytearray = bytearray() if skipped_filters else deflate.zlib_decompress(stored, size)
        except (OSError, RuntimeError, ValueError, MemoryError, deflate.DeflateError):
            return None
        return inflated if len(inflated) == size else None


def _span(start: int, length: int) -> slice:
    return slice(start, start + length)
