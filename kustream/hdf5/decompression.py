"""Granules that were delivered compressed as a whole: gzip, bzip2 or xz."""

import bz2
import gzip
import lzma
import tempfile
import zlib
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import IO, Any

from kustream.core.errors import GranuleError
from kustream.hdf5.container import START_BYTES, declared_size, describe_other, read_at

MAX_DECOMPRESSED_BYTES = 4 << 30
"""An orbit with no compression inside takes about half of this."""

_OPENERS: dict[bytes, Callable[[IO[bytes]], Any]] = {b"\x1f\x8b": gzip.open, b"BZh": bz2.open, b"\xfd7zXZ\0": lzma.open}
_BLOCK_BYTES = 1 << 20


def is_compressed_file(file: IO[bytes]) -> bool:
    return read_at(file, 0, 6).startswith(tuple(_OPENERS))


def holds_hdf5(file: IO[bytes]) -> bool:
    """Whether a file starts as HDF5 does, compressed or not."""
    try:
        return (
            declared_size(next(decompress(file)) if is_compressed_file(file) else read_at(file, 0, START_BYTES))
            is not None
        )
    except GranuleError as error:
        return error.cause == "too_large"


def decompress(file: IO[bytes]) -> Iterator[bytes]:
    """A compressed HDF5 file's content, in blocks. It may not grow much past the length that its HDF5 header gives."""
    start = read_at(file, 0, 6)
    opener = next(opener for magic, opener in _OPENERS.items() if start.startswith(magic))
    file.seek(0)
    try:
        with opener(file) as content:
            block, size = content.read(START_BYTES), 0
            if (declared := declared_size(block)) is None:
                raise GranuleError("not_hdf5", f"unpacked, it is {describe_other(block)}")
            if declared > MAX_DECOMPRESSED_BYTES:
                raise GranuleError(
                    "too_large", f"it unpacks to {declared} bytes; the limit is {MAX_DECOMPRESSED_BYTES}"
                )
            while block:
                if (size := size + len(block)) > declared + _BLOCK_BYTES:
                    raise GranuleError("too_large", f"it unpacks to more than the {declared} bytes that it declares")
                yield block
                block = content.read(_BLOCK_BYTES)
    except EOFError:
        raise GranuleError("truncated", "the file is truncated: its compressed stream breaks off") from None
    except (OSError, zlib.error, lzma.LZMAError) as error:
        if isinstance(error, OSError) and error.errno:
            raise
        raise GranuleError("corrupt", f"its compressed stream is corrupt: {error}") from None


@contextmanager
def decompressed(file: IO[bytes]) -> Iterator[IO[bytes]]:
    """The content in a temporary file with no name, which not even a kill can leave behind."""
    with tempfile.TemporaryFile() as content:
        for block in decompress(file):
            try:
                content.write(block)
                content.flush()
            except OSError as error:
                where = f"cannot unpack it into {tempfile.gettempdir()}: {error.strerror}"
                raise GranuleError("unreadable", f"{where}; TMPDIR names another folder") from error
        yield content
