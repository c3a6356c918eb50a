"""Whether a file is a whole HDF5 container, told from its first bytes without running the HDF5 library."""

import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from typing import IO

from kustream.core.errors import GranuleError
from kustream.system.locks import is_locked

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAD_BYTES = 128
START_BYTES = 8192 + _HEAD_BYTES
"""Enough to recognise HDF5 behind any usual user block."""
_OTHER_FORMATS = {
    b"\x0e\x03\x13\x01": "an HDF4 file; only HDF5 and netCDF-4 granules (V05 and later) can be read",
    b"cdf": "a classic netCDF file; only HDF5 and netCDF-4 granules can be read",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"(\xb5/\xfd": "a Zstandard archive; unpack it first",
    b"pk\x03\x04": "a zip archive; unpack it first",
    b"<?xml": "an XML document, probably a server's error message",
    b"<": "an HTML page, probably a login or error page saved by a failed download",
}


@contextmanager
def open_regular(path: str | os.PathLike[str]) -> Iterator[IO[bytes]]:
    """Open a file that no writer holds locked. Any I/O error, in the body too, becomes `unreadable`."""
    try:
        # Without O_NONBLOCK, opening a named pipe would wait for ever.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | getattr(os, "O_NONBLOCK", 0))) as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise GranuleError("not_hdf5", "not a regular file")
            if is_locked(file):
                raise GranuleError("unreadable", "the file is locked for writing, by another program or by this one")
            yield file
    except FileNotFoundError as error:
        raise GranuleError("unreadable", f"no such file: {os.fspath(path)}") from error
    except OSError as error:
        raise GranuleError("unreadable", f"cannot read the file: {error.strerror or error}") from error


def read_at(file: IO[bytes], offset: int, count: int) -> bytes:
    file.seek(offset)
    return file.read(count)


def declared_size(start: bytes) -> int | None:
    """The length that an HDF5 file claims to have, from its first bytes; None if they hold no whole HDF5 header."""
    offset = 0
    while offset + _HEAD_BYTES <= len(start):
        if start.startswith(_SIGNATURE, offset):
            return _declared_size(start[offset : offset + _HEAD_BYTES])
        offset = max(512, 2 * offset)
    return None


def describe_other(start: bytes) -> str:
    """What to say of a file with these first bytes, which is not HDF5."""
    start = start.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    kind = next((text for magic, text in _OTHER_FORMATS.items() if start.startswith(magic)), None)
    return f"not an HDF5 file: it is {kind}" if kind else "not an HDF5 or netCDF-4 file"


def check_container(file: IO[bytes]) -> None:
    """Raise `truncated` for a file that may yet be completed, and `not_hdf5` for one that is something else."""
    file.seek(0, os.SEEK_END)
    size = file.tell()
    if size == 0:
        raise GranuleError("truncated", "the file is empty")
    offset = 0
    while offset < size:  # The superblock is at 0, or after a user block of 512, 1024, ... bytes.
        head = read_at(file, offset, _HEAD_BYTES)
        if _SIGNATURE.startswith(head[: len(_SIGNATURE)]):
            if len(head) < _HEAD_BYTES:
                raise GranuleError("truncated", f"the file is truncated: it has only {size} bytes")
            if size < (declared := _declared_size(head)):
                raise GranuleError("truncated", f"the file is truncated: it has {size} of {declared} bytes")
            return
        offset = max(512, 2 * offset)
    head = read_at(file, 0, 512)
    if not head.strip(b"\0"):
        raise GranuleError("truncated", "the file is incomplete: it starts with zeros where HDF5's header belongs")
    raise GranuleError("not_hdf5", describe_other(head))


def _declared_size(superblock: bytes) -> int:
    """The end-of-file address: the third address in every version of the superblock."""
    version = superblock[8]
    width, first = (superblock[13], 24 + 4 * version) if version < 2 else (superblock[9], 12)
    return int.from_bytes(superblock[first + 2 * width : first + 3 * width], "little")
