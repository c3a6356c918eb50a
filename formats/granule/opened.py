"""A granule that the caller has open already: in h5py, as a file object, or in xarray."""

import io
import os
import shutil
import sys
import tempfile
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager
from typing import Any, NamedTuple
from urllib.parse import urlsplit

import h5py

from kustream.core.errors import ConfigError
from kustream.core.profiles import Array
from kustream.formats.granule.granule import Granule, open_granule
from kustream.formats.hdf5 import explained, open_hdf5
from kustream.system.files import is_address, printable


class Numbering(NamedTuple):
    """For a subset that remembers them, the numbers that its scans and rays have in the whole granule."""

    scans: Array
    rays: Array


@contextmanager
def open_any(source: Any) -> Iterator[tuple[Granule, Numbering | None]]:
    """Like `open_granule`. What the caller had open stays open, and as it was."""
    xarray, numbering = sys.modules.get("xarray"), None
    with ExitStack() as stack:
        if isinstance(source, str | os.PathLike):
            yield stack.enter_context(open_granule(source)), None
            return
        if xarray and isinstance(source, xarray.Dataset | xarray.DataTree):
            from kustream.formats.granule.from_xarray import as_hdf5

            file, name, numbering = stack.enter_context(as_hdf5(source))
        elif isinstance(source, h5py.Group):
            if not source:
                raise ConfigError("the h5py file has been closed")
            file, name = source.file, "" if source.file.driver == "fileobj" else source.file.filename
        elif callable(getattr(source, "read", None)):
            file = stack.enter_context(open_hdf5(stack.enter_context(_seekable(source))))
            name = getattr(source, "name", None) or getattr(source, "path", "")
        else:
            kinds = "a path, an h5py file, a binary file object, or an xarray Dataset or DataTree"
            raise ConfigError(f"a granule is {kinds}, not {type(source).__name__}")
        # An address may have a signature in its query.
        name = urlsplit(name).path if is_address(name) else name
        with explained():
            granule = Granule(file, printable(os.path.basename(name)) if isinstance(name, str | os.PathLike) else "")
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
