"""Find the holes that a download in segments leaves in a file of full length.

A hole reads as zeros, but so does much of an uncompressed granule. So each long run of zeros is looked up in the file's
own structure, to see whether zeros belong there.
"""

import os
from collections.abc import Iterable, Iterator
from contextlib import suppress
from dataclasses import dataclass
from typing import IO, Any

import h5py
import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import GranuleError
from kustream.hdf5.container import open_regular
from kustream.hdf5.decompression import is_compressed_file
from kustream.hdf5.files import filters_of, missing_filter, open_hdf5, translate_errors

BLOCK_BYTES = 1 << 20

_CELL = 512
_LEAST_RUN = 7 * _CELL
"""Any 4 kB of zeros hold this many whole cells. A compressed granule's own runs are shorter."""
_PAGE = 4096
_NEVER_ZERO = ("zFactorMeasured", "binStormTop", "binZeroDeg", "typePrecip", "binNode")
_NEVER_ALL_ZERO = ("Latitude", "Longitude", "binClutterFreeBottom", "binRealSurface")


@dataclass(frozen=True)
class Zeros:
    """Runs as (run, 2): the first byte and the one past the last."""

    runs: Array
    unwritten: Array
    """Those that the file system never stored."""


def blocks_of(file: IO[bytes]) -> Iterator[bytes]:
    file.seek(0)
    return iter(lambda: file.read(BLOCK_BYTES), b"")


def zero_runs(blocks: Iterable[bytes]) -> Array:
    """The long runs of zeros in a file that is given by `blocks_of`."""
    flags = [np.zeros(1, bool)]
    for block in blocks:
        cells = np.frombuffer(block, np.uint64, len(block) // _CELL * _CELL // 8).reshape(-1, _CELL // 8)
        is_zero = cells[:, 0] == 0
        is_zero[is_zero] = ~cells[is_zero].any(axis=1)
        flags.append(is_zero)
    runs = np.flatnonzero(np.diff(np.concatenate([*flags, flags[0]]))).reshape(-1, 2) * _CELL
    long: Array = runs[runs[:, 1] - runs[:, 0] >= _LEAST_RUN]
    return long


def unwritten_runs(path: str | os.PathLike[str]) -> Array:
    """The runs that the file system never stored, where it can tell. This reads nothing."""
    edges = []
    with suppress(AttributeError, OSError), open(path, "rb", buffering=0) as file:
        size, end = os.fstat(file.fileno()).st_size, 0
        while (start := file.seek(end, os.SEEK_HOLE)) < size:
            edges += [start, size]
            end = edges[-1] = file.seek(start, os.SEEK_DATA)
    return np.array(edges, np.int64).reshape(-1, 2)


def check_for_holes(path: str | os.PathLike[str]) -> None:
    """Search the whole file, and raise `truncated` if it has a hole."""
    with open_regular(path) as raw:
        runs, is_compressed = zero_runs(blocks_of(raw)), is_compressed_file(raw)
    if len(runs) and not is_compressed:
        check_zeros(path, Zeros(runs, unwritten_runs(path)))


def check_zeros(path: str | os.PathLike[str], zeros: Zeros) -> bool:
    """Raise `truncated` if the zeros are a hole. Returns True if they may be one, in data that may also be zero."""
    try:
        with open_hdf5(path) as file, translate_errors():
            datasets: list[h5py.Dataset] = []
            file.visititems(lambda _, item: datasets.append(item) if isinstance(item, h5py.Dataset) else None)
            dict(file.attrs)
            may_be_holes = [_check_dataset(dataset, zeros) for dataset in datasets if dataset.size]
    except GranuleError as error:
        if error.cause != "corrupt":
            raise
        raise hole_error(zeros.runs) from error
    # A copy that skips zeros skips them all. Stored zeros beside skipped ones mean that a part was never written.
    pages = np.column_stack([-(-zeros.runs[:, 0] // _PAGE), zeros.runs[:, 1] // _PAGE])
    if any(may_be_holes) and np.diff(pages).clip(0).sum() * _PAGE > np.diff(zeros.unwritten).sum() + 16 * _PAGE:
        raise hole_error(zeros.unwritten)
    return any(may_be_holes)


def hole_error(runs: Array) -> GranuleError:
    start, stop = runs[np.diff(runs).argmax()]
    return GranuleError("truncated", f"the file is incomplete: it has a hole of zeros from byte {start} to {stop}")


def _check_dataset(dataset: h5py.Dataset, zeros: Zeros) -> bool:
    if dataset.chunks:
        chunks: list[Any] = []
        dataset.id.chunk_iter(chunks.append)
        origins, spans = [chunk.chunk_offset for chunk in chunks], [(chunk.byte_offset, chunk.size) for chunk in chunks]
    elif (offset := dataset.id.get_offset()) is not None:
        origins, spans = [(0,) * dataset.ndim], [(offset, dataset.id.get_storage_size())]
    else:
        return False
    extents = np.cumsum(np.array(spans, np.int64).reshape(-1, 2), axis=1)
    if dataset.chunks and filters_of(dataset):
        for chunk in np.flatnonzero(_overlap(extents, zeros.runs)) if not missing_filter(dataset) else ():
            dataset[tuple(slice(start, start + 1) for start in origins[chunk])]  # Zeros do not decompress.
        return False
    # A chunk at the edge is padded with zeros.
    extents = extents[[bool(np.all(np.add(origin, dataset.chunks or 0) <= dataset.shape)) for origin in origins]]
    if _overlap(extents, zeros.runs).any() and _cannot_be_zero(dataset):
        raise GranuleError("corrupt", f"{dataset.name} holds zeros")
    return bool(_overlap(extents, zeros.unwritten).any())


def _overlap(extents: Array, runs: Array) -> Array:
    """Which extents share at least a cell with a run."""
    started = np.searchsorted(runs[:, 0], extents[:, 1] - _CELL, side="right")
    shares: Array = (started > np.searchsorted(runs[:, 1], extents[:, 0] + _CELL)) & (np.diff(extents)[:, 0] >= _CELL)
    return shares


def _cannot_be_zero(dataset: h5py.Dataset) -> bool:
    """Whether the rest of the dataset shows that it has other ways to say "nothing"."""
    if not dataset.name.endswith(_NEVER_ZERO + _NEVER_ALL_ZERO) or dataset.dtype.kind not in "if" or not dataset.ndim:
        return False
    sample = dataset[:: max(1, len(dataset) // 16)]
    return bool(np.any(~(sample >= -999) if dataset.name.endswith(_NEVER_ZERO) else sample != 0))
