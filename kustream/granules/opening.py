"""Open a granule: from a path, or from what the caller has open already in h5py, as a file object or in xarray."""

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any
from urllib.parse import urlsplit

import h5py

from kustream.core.errors import ConfigError, GranuleError
from kustream.granules.granule import Granule
from kustream.granules.numbering import Numbering
from kustream.hdf5.files import limit_index_cache, open_hdf5, translate_errors
from kustream.hdf5.holes import check_for_holes, unwritten_runs
from kustream.system.files import as_path, is_address, printable
from kustream.system.scratch import Alias


@contextmanager
def open_granule(path: str | os.PathLike[str]) -> Iterator[Granule]:
    """Open a granule. Whatever is wrong with it, now or while it is read, is raised as a `GranuleError`."""
    name, path = file_name(path), as_path(path)
    try:
        with open_hdf5(path) as file:
            with translate_errors():
                limit_index_cache(file)
                granule = Granule(file, name)
            # Zeros in compressed data fail when they are read. Otherwise only a search of the whole file finds them.
            # That search takes time, so it needs a reason, such as a part that the file system has not stored.
            if len(unwritten_runs(path)) or not granule.is_compressed:
                check_for_holes(path)
            yield granule
    except GranuleError as error:
        if error.cause == "corrupt":
            check_for_holes(path)
        raise


def file_name(path: str | os.PathLike[str]) -> str:
    """What products and libraries call the granule in this file."""
    return printable(path.name if isinstance(path, Alias) else as_path(path).name)


@contextmanager
def open_any(source: Any) -> Iterator[tuple[Granule, Numbering | None]]:
    """Like `open_granule`. What the caller had open stays open, and as it was."""
    xarray, numbering = sys.modules.get("xarray"), None
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            yield stack.enter_context(open_granule(source)), None
            return
        if xarray and isinstance(source, xarray.Dataset | xarray.DataTree):
            from kustream.granules.from_xarray import as_hdf5

            file, name, numbering = stack.enter_context(as_hdf5(source))
        elif isinstance(source, h5py.Group):
            if not source:
                raise ConfigError("the h5py file has been closed")
            file, name = source.file, "" if source.file.driver == "fileobj" else source.file.filename
        elif callable(getattr(source, "read", None)):
            file = stack.enter_context(open_hdf5(stack.enter_context(_seekable(source))))
            name = getattr(source, "name", None) or getattr(source, "path", "")
            if (tarfile := sys.modules.get("tarfile")) and isinstance(source, tarfile.ExFileObject):
                name = ""  # It has the archive's name, so the granule's header must say its own.
        else:
            kinds = "a path, an h5py file, a binary file object, or an xarray Dataset or DataTree"
            raise ConfigError(f"a granule is {kinds}, not {type(source).__name__}")
        # An address may have a signature in its query.
        name = urlsplit(name).path if is_address(name) else name
        with translate_errors():
            granule = Granule(
                file, printable(os.path.basename(name)) if isinstance(name, str | os.PathLike) else "", numbering
            )
        yield granule, numbering


@contextmanager
def _seekable(source: Any) -> Iterator[Any]:
    if isinstance(source, io.TextIOBase) or getattr(source, "closed", False):
        raise ConfigError("the granule's file must be open, in binary mode ('rb')")
    if getattr(source, "seekable", lambda: hasattr(source, "seek"))():
        position = source.tell()
        try:
            yield source
        finally:
            source.seek(position)
    else:
        with tempfile.TemporaryFile() as copy:
            shutil.copyfileobj(source, copy)
            yield copy
