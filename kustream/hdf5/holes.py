"""Find the holes that a download in segments leaves in a file of full length.

A hole reads as zeros, but so does much of an uncompressed granule. So each long run of zeros is looked up in the file's
own structure, to see whether zeros belong there. Only the bytes count: a copy may store any run of zeros sparsely.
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
from kustream.hdf5.container import open_regular, read_at
from kustream.hdf5.decompression import is_compressed_file
from kustream.hdf5.files import filters_of, missing_filter, open_hdf5, translate_errors

BLOCK_BYTES = 1 << 20

_CELL = 512
_LEAST_RUN = 7 * _CELL
"""Any 4 kB of zeros hold this many whole cells. A compressed granule's own runs are shorter."""
_PAGE = 4096
_NEVER_ZERO = (
    *("zFactorMeasured", "zFactorFinal", "zFactorCorrected", "pathAtten", "reliabFactor"),
    *("binStormTop", "binZeroDeg", "typePrecip", "binNode"),
)
_NEVER_ALL_ZERO = ("Latitude", "Longitude", "binClutterFreeBottom", "binRealSurface")


@dataclass(frozen=True)
class Zeros:
    """Runs as (run, 2): the first byte and the one past the last."""

    runs: Array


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
        check_zeros(path, Zeros(runs))


def check_zeros(path: str | os.PathLike[str], zeros: Zeros) -> bool:
    """Raise `truncated` if the zeros are a hole. Otherwise it returns False."""
    try:
        with open_hdf5(path) as file, translate_errors():
            datasets: list[h5py.Dataset] = []
            file.visititems(lambda _, item: datasets.append(item) if isinstance(item, h5py.Dataset) else None)
            dict(file.attrs)
            whole_pages = _whole_pages(path, zeros.runs)
            for dataset in datasets:
                _check_dataset(dataset, zeros.runs, whole_pages)
    except GranuleError as error:
        if error.cause != "corrupt":
            raise
        raise hole_error(zeros.runs) from error
    return False


def hole_error(runs: Array) -> GranuleError:
    start, stop = runs[np.diff(runs).argmax()]
    return GranuleError("truncated", f"the file is incomplete: it has a hole of zeros from byte {start} to {stop}")


def _whole_pages(path: str | os.PathLike[str], runs: Array) -> Array:
    """The runs that start and stop exactly where pages do, as a hole does. One in a million others does so too."""
    found = []
    with open(path, "rb") as file:
        for start, stop in runs[(runs % _PAGE == 0).all(axis=1)].tolist():
            if any(read_at(file, max(0, start - 4), 4)) and any(read_at(file, stop, 4)):
                found.append((start, stop))
    return np.array(found, np.int64).reshape(-1, 2)


def _check_dataset(dataset: h5py.Dataset, runs: Array, whole_pages: Array) -> None:
    if not dataset.size:
        return
    if dataset.chunks:
        chunks: list[Any] = []
        dataset.id.chunk_iter(chunks.append)
        origins, spans = [chunk.chunk_offset for chunk in chunks], [(chunk.byte_offset, chunk.size) for chunk in chunks]
    elif (offset := dataset.id.get_offset()) is not None:
        origins, spans = [(0,) * dataset.ndim], [(offset, dataset.id.get_storage_size())]
    else:
        return
    extents = np.cumsum(np.array(spans, np.int64).reshape(-1, 2), axis=1)
    if dataset.chunks and filters_of(dataset):
        for chunk in np.flatnonzero(_overlap(extents, runs)) if not missing_filter(dataset) else ():
            dataset[tuple(slice(start, start + 1) for start in origins[chunk])]  # Zeros do not decompress.
        return
    # A chunk at the edge is padded with zeros.
    extents = extents[[bool(np.all(np.add(origin, dataset.chunks or 0) <= dataset.shape)) for origin in origins]]
    extents = extents[np.argsort(extents[:, 0])]
    if not _overlap(extents, runs).any():
        return
    if _is_only_run(extents, runs, whole_pages) or _cannot_be_zero(dataset) or _has_lost_rain(dataset):
        own = runs[_overlap(runs, extents)]
        raise hole_error(own if len(own) else runs)


def _overlap(extents: Array, runs: Array) -> Array:
    """Which extents share at least a cell with a run."""
    started = np.searchsorted(runs[:, 0], extents[:, 1] - _CELL, side="right")
    shares: Array = (started > np.searchsorted(runs[:, 1], extents[:, 0] + _CELL)) & (np.diff(extents)[:, 0] >= _CELL)
    return shares


def _is_only_run(extents: Array, runs: Array, whole_pages: Array) -> bool:
    """Whether the dataset's one long run of zeros is of whole pages, and cuts into its values."""
    own = runs[_overlap(runs, extents)]
    if len(own) != 1 or own[0, 0] not in whole_pages[:, 0]:
        return False
    return bool(((extents[:, :1] < own[0]) & (own[0] < extents[:, 1:])).any())


def _has_lost_rain(dataset: h5py.Dataset) -> bool:
    """Whether it is the rain flag, and calls rays dry to which the granule gives a type of rain."""
    if not dataset.name.endswith("flagPrecip"):
        return False
    rain_type = dataset.file.get(
        dataset.name.replace("PRE/flagPrecip", "CSF/typePrecip").replace("flagPrecip", "typePrecip")
    )
    if not isinstance(rain_type, h5py.Dataset) or rain_type.shape != dataset.shape:
        return False
    flags, is_typed = dataset[()].ravel(), rain_type[()].ravel() > 0
    # A hole is one long run. A user who has masked some rays has left others.
    runs = np.flatnonzero(np.diff(flags == 0, prepend=False, append=False)).reshape(-1, 2)
    return any(is_typed[start:stop].any() for start, stop in runs if (stop - start) * flags.itemsize >= _LEAST_RUN)


def _cannot_be_zero(dataset: h5py.Dataset) -> bool:
    """Whether the rest of the dataset shows that it has other ways to say "nothing"."""
    if not dataset.name.endswith(_NEVER_ZERO + _NEVER_ALL_ZERO) or dataset.dtype.kind not in "if" or not dataset.ndim:
        return False
    sample = dataset[:: max(1, len(dataset) // 16)]
    return bool(np.any(~(sample >= -999) if dataset.name.endswith(_NEVER_ZERO) else sample != 0))
