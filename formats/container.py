"""Whether a file is a whole HDF5 container, told from its first bytes without running the HDF5 library."""

import fcntl
import os
import stat
from collections.abc import Iterator
from contextlib import contextmanager
from io import BufferedReader

from kustream.core.errors import GranuleError

_SIGNATURE = b"\x89HDF\r\n\x1a\n"
_HEAD_BYTES = 128
_OTHER_FORMATS = {
    b"\x0e\x03\x13\x01": "an HDF4 file; only HDF5 and netCDF-4 granules (V05 and later) can be read",
    b"cdf": "a classic netCDF file; only HDF5 and netCDF-4 granules can be read",
    b"\x1f\x8b": "a gzip archive; unpack it first",
    b"pk\x03\x04": "a zip archive; unpack it first",
    b"<?xml": "an XML document, probably a server's error message",
    b"<": "an HTML page, probably a login or error page saved by a failed download",
}


@contextmanager
def open_regular(path: str | os.PathLike[str]) -> Iterator[BufferedReader]:
    """Open a file that no writer holds locked. Any I/O error, in the body too, becomes `unreadable`."""
    try:
        # Without O_NONBLOCK, opening a named pipe would wait for ever.
        with open(path, "rb", opener=lambda name, flags: os.open(name, flags | os.O_NONBLOCK)) as file:
            if not stat.S_ISREG(os.fstat(file.fileno()).st_mode):
                raise GranuleError("not_hdf5", "not a regular file")
            if _is_locked(file):
                raise GranuleError("unreadable", "another program has the file locked for writing")
            yield file
    except OSError as error:
        raise GranuleError("unreadable", f"cannot read the file: {error.strerror or error}") from error


def _is_locked(file: BufferedReader) -> bool:
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_UN)
    except BlockingIOError:
        return True
    except OSError:
        pass  # Some network file systems have no locks.
    return False


def check_container(file: BufferedReader) -> None:
    """Raise `truncated` for a file that may yet be completed, and `not_hdf5` for one that is something else."""
    size = os.fstat(file.fileno()).st_size
    if size == 0:
        raise GranuleError("truncated", "the file is empty")
    offset = 0
    while offset < size:  # The superblock is at 0, or after a user block of 512, 1024, ... bytes.
        head = os.pread(file.fileno(), _HEAD_BYTES, offset)
        if _SIGNATURE.startswith(head[: len(_SIGNATURE)]):
            if len(head) < _HEAD_BYTES:
                raise GranuleError("truncated", f"the file is truncated: it has only {size} bytes")
            if size < (declared := _declared_size(head)):
                raise GranuleError("truncated", f"the file is truncated: it has {size} of {declared} bytes")
            return
        offset = max(512, 2 * offset)
    head = os.pread(file.fileno(), 512, 0)
    if not head.strip(b"\0"):
        raise GranuleError("truncated", "the file is incomplete: it starts with zeros where HDF5's header belongs")
    start = head.removeprefix(b"\xef\xbb\xbf").lstrip().lower()
    kind = next((text for magic, text in _OTHER_FORMATS.items() if start.startswith(magic)), None)
    raise GranuleError("not_hdf5", f"not an HDF5 file: it is {kind}" if kind else "not an HDF5 or netCDF-4 file")


def _declared_size(superblock: bytes) -> int:
    """The end-of-file address: the third address in every version of the superblock."""
    version = superblock[8]
    width, first = (superblock[13], 24 + 4 * version) if version < 2 else (superblock[9], 12)
    return int.from_bytes(superblock[first + 2 * width : first + 3 * width], "little")
