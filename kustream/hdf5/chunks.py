"""Read chosen rays from an HDF5 dataset, inflating only the chunks that hold them."""

import itertools
import math

import deflate
import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError
from kustream.hdf5.files import filters_of, missing_filter

_DEFLATE, _SHUFFLE = h5py.h5z.FILTER_DEFLATE, h5py.h5z.FILTER_SHUFFLE
_KNOWN_PIPELINES = ([_DEFLATE], [_SHUFFLE, _DEFLATE])
_SLAB_BYTES = 4 << 20
_JOINED_BYTES = 1 << 19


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
        self._is_shuffled = self._is_direct and _SHUFFLE in filters
        scan_bytes = max(1, math.prod(self._shape[1:]) * self._dtype.itemsize)
        self._tile: tuple[int, ...] = dataset.chunks or (max(1, _SLAB_BYTES // scan_bytes), *self._shape[1:])
        if not self._is_direct:
            self._tile = (min(self._tile[0], self._shape[0]) or 1, *self._shape[1:])
        self._tile_bytes = math.prod(self._tile) * self._dtype.itemsize

    def take(self, scan: Array, ray: Array) -> Array:
        """`dataset[scan, ray]` for paired indices, with `scan` ascending."""
        out = np.empty((len(scan), *self._shape[2:]), self._dtype.newbyteorder("="))
        corners = list(itertools.product(*map(range, itertools.repeat(0), self._shape[2:], self._tile[2:])))
        tiles_across = -(-self._shape[1] // self._tile[1])
        tile = scan // self._tile[0] * tiles_across + ray // self._tile[1]
        order = np.argsort(tile, kind="stable")
        is_first = np.diff(tile[order], prepend=-1) > 0
        tiles, tile_number = tile[order[is_first]], np.cumsum(is_first) - 1
        origins = np.column_stack([tiles // tiles_across, tiles % tiles_across]) * self._tile[:2]
        inside = (scan % self._tile[0] * self._tile[1] + ray % self._tile[1])[order]
        # Small tiles are joined, so that one NumPy call gathers from many.
        at_once = max(1, _JOINED_BYTES // self._tile_bytes)
        bounds = np.searchsorted(tile_number, np.arange(0, len(tiles) + at_once, at_once)).tolist()
        for first, (start, stop) in zip(range(0, len(tiles), at_once), itertools.pairwise(bounds), strict=True):
            for corner in corners:
                parts = [self._read_tile((*origin, *corner)) for origin in origins[first : first + at_once].tolist()]
                values = self._gather(parts, tile_number[start:stop] - first, inside[start:stop])
                target = out[(slice(None), *map(_span, corner, self._tile[2:]))]
                target[order[start:stop]] = values[(slice(None), *map(slice, target.shape[1:]))]
        return out

    def _gather(self, tiles: list[bytearray | bytes], tile: Array, inside: Array) -> Array:
        """The rays numbered `inside` their `tile`."""
        joined, rays = tiles[0] if len(tiles) == 1 else b"".join(tiles), self._tile[0] * self._tile[1]
        if self._is_shuffled:
            planes = np.frombuffer(joined, np.uint8).reshape(len(tiles), self._dtype.itemsize, rays, *self._tile[2:])
            values: Array = np.stack(list(planes[tile, :, inside].swapaxes(0, 1)), axis=-1).view(self._dtype)[..., 0]
        else:
            values = np.frombuffer(joined, self._dtype).reshape(-1, *self._tile[2:]).take(tile * rays + inside, axis=0)
        return values

    def _read_tile(self, origin: tuple[int, ...]) -> bytearray | bytes:
        """Its bytes as inflating gives them: at full size, and shuffled if the dataset's are."""
        if self._is_direct and (inflated := self._inflate(origin)):
            return inflated
        try:
            values = self._dataset[tuple(map(_span, origin, self._tile))]
        except OSError as error:
            if error.errno:
                raise
            if lacking := missing_filter(self._dataset):
                raise lacking from error
            where = f"{self._dataset.name} has a corrupt or undecodable chunk at scan {origin[0]}"
            raise GranuleError("corrupt", f"{where}: {error}") from error
        tile = np.zeros(self._tile, self._dtype)
        tile[tuple(map(slice, values.shape))] = values
        return (tile.reshape(-1, 1).view(np.uint8).T if self._is_shuffled else tile).tobytes()

    def _inflate(self, origin: tuple[int, ...]) -> bytearray | None:
        """None leaves it to h5py to read the chunk, or to say what is wrong with it."""
        size = self._tile_bytes
        try:
            skipped_filters, stored = self._dataset.id.read_direct_chunk(origin)
            inflated: bytearray = bytearray() if skipped_filters else deflate.zlib_decompress(stored, size)
        except (OSError, RuntimeError, ValueError, MemoryError, deflate.DeflateError):
            return None
        return inflated if len(inflated) == size else None


def _span(start: int, length: int) -> slice:
    return slice(start, start + length)
