"""Open HDF5 files, and tell damage from the other reasons for which the HDF5 library fails."""

import importlib
import os
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from typing import IO

import h5py

from kustream.core.errors import GranuleError
from kustream.hdf5.container import check_container, open_regular
from kustream.hdf5.decompression import decompressed, is_compressed_file
from kustream.system.files import printable

_FILTERS = {
    307: "bzip2",
    32001: "Blosc",
    32004: "LZ4",
    32008: "bitshuffle",
    32013: "ZFP",
    32015: "Zstandard",
    32026: "Blosc2",
}
_INDEX_CACHE_BYTES = 1 << 17
_NOT_DAMAGE = (
    "already open",
    "flag values don't match",
    "unable to lock",
    "memory allocation failed",
    "invalid identifier",
)


@contextmanager
def open_hdf5(source: str | os.PathLike[str] | IO[bytes]) -> Iterator[h5py.File]:
    """Open a whole HDF5 file for reading, unpacking it if need be. Raises `GranuleError`."""
    with ExitStack() as stack:
        path = source if isinstance(source, str | os.PathLike) else None
        with ExitStack() as checks:
            raw = checks.enter_context(open_regular(source)) if isinstance(source, str | os.PathLike) else source
            if is_compressed_file(raw):
                path, source = None, stack.enter_context(decompressed(raw))
                raw = source
            elif path and not os.fstat(raw.fileno()).st_nlink:  # HDF5 opens by path only what has a name.
                source, path = stack.enter_context(open(path, "rb")), None
            check_container(raw)
        with translate_errors():
            try:
                file = h5py.File(source, "r", rdcc_nbytes=0, **{"locking": False} if path else {})
            except OSError as error:
                if not path or not any(text in str(error) for text in _NOT_DAMAGE):
                    raise
                # This program has it open with other settings. Through a file object, HDF5 cannot tell.
                file = h5py.File(stack.enter_context(open(path, "rb")), "r", rdcc_nbytes=0)
        yield stack.enter_context(file)


def limit_index_cache(file: h5py.File) -> None:
    """For one pass through a file. HDF5 would keep its index of every chunk, in ten times the memory that it counts."""
    settings = file.id.get_mdc_config()
    settings.set_initial_size = True
    settings.initial_size = settings.min_size = settings.max_size = _INDEX_CACHE_BYTES
    file.id.set_mdc_config(settings)


@contextmanager
def translate_errors() -> Iterator[None]:
    """h5py reports damage with several exception types; only a failing file system sets errno."""
    try:
        yield
    except (OSError, RuntimeError, KeyError, ValueError, TypeError) as error:
        if isinstance(error, OSError) and error.errno:
            raise GranuleError("unreadable", f"cannot read the file: {os.strerror(error.errno)}") from error
        if any(text in str(error).lower() for text in _NOT_DAMAGE):
            raise GranuleError("unreadable", f"HDF5 cannot read the file just now: {printable(str(error))}") from error
        raise GranuleError("corrupt", f"the HDF5 structure is corrupt: {printable(str(error))}") from error


def filters_of(dataset: h5py.Dataset) -> list[int]:
    """The numbers of the filters that its chunks went through. Loads hdf5plugin if one needs it and it is installed."""
    properties = dataset.id.get_create_plist()
    filters = [properties.get_filter(index)[0] for index in range(properties.get_nfilters())]
    if not all(map(h5py.h5z.filter_avail, filters)):
        with suppress(ImportError):
            importlib.import_module("hdf5plugin")
    return filters


def missing_filter(dataset: h5py.Dataset) -> GranuleError | None:
    """The error for a dataset that this installation cannot decompress."""
    for number in filters_of(dataset):
        if not h5py.h5z.filter_avail(number):
            name = f"{_FILTERS[number]} ({number})" if number in _FILTERS else number
            remedy = "`pip install hdf5plugin` adds the usual ones, and HDF5_PLUGIN_PATH finds others"
            return GranuleError(
                "missing_filter", f"{dataset.name} needs the HDF5 filter {name}, which is not installed; {remedy}"
            )
    return None
