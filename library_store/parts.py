"""A part: raw little-endian arrays, one after another in one immutable file."""

import math
import mmap
import os
import uuid
from collections.abc import Iterable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import deflate
import numpy as np

from kustream.core.arrays import Array
from kustream.core.errors import LibraryError
from kustream.library_store.manifest import Part, StoredArray

PART_SUFFIX = ".kulib"
_ALIGNMENT = 64
_READ_BYTES = 1 << 20


class PartWriter:
    """Appends arrays to a new file, which is no part of the library until a manifest names it."""

    def __init__(self, folder: Path, kind: str) -> None:
        self._path = folder / f"{kind}-{uuid.uuid4().hex[:16]}{PART_SUFFIX}"
        self._path.touch(exist_ok=False)
        self._size = self._crc32 = 0
        self._arrays: dict[str, StoredArray] = {}

    def add(self, name: str, pieces: Iterable[Array]) -> None:
        """Store one array, given as one or more pieces along its first axis."""
        offset, shape = self._size, [0]
        with self._path.open("ab") as file:
            for piece in pieces:
                shape = [shape[0] + len(piece), *piece.shape[1:]]
                file.write(self._counted(np.ascontiguousarray(piece).reshape(-1).view(np.uint8).data))
            file.write(self._counted(bytes(-self._size % _ALIGNMENT)))
            file.flush()
            os.fsync(file.fileno())
        self._arrays[name] = StoredArray(offset, shape)

    def _counted(self, content: bytes | memoryview) -> bytes | memoryview:
        self._size += len(content)
        self._crc32 = deflate.crc32(content, self._crc32)
        return content

    @property
    def part(self) -> Part:
        """What has been stored so far."""
        return Part(self._path.name, self._size, self._crc32, dict(self._arrays))


def map_part(folder: Path, part: Part, dtypes: Mapping[str, Any]) -> dict[str, Array]:
    """Memory-map the named arrays, read-only. Checks the file's size but reads none of it."""
    try:
        with (folder / part.file).open("rb") as file:
            if (size := os.fstat(file.fileno()).st_size) < part.size:
                raise _damaged(folder, part, f"has {size} bytes instead of {part.size}")
            memory = mmap.mmap(file.fileno(), 0, access=mmap.ACCESS_READ)
    except OSError as error:
        raise _damaged(folder, part, f"cannot be opened ({error.strerror})") from error
    stored = {name: part.arrays[name] for name in dtypes}
    return {
        name: np.frombuffer(memory, dtypes[name], math.prod(array.shape), array.offset).reshape(array.shape)
        for name, array in stored.items()
    }


def verify_part(folder: Path, part: Part) -> None:
    """Read the whole file and compare its checksum."""
    crc32, buffer = 0, memoryview(bytearray(_READ_BYTES))
    try:
        with (folder / part.file).open("rb", buffering=0) as file:
            while count := file.readinto(buffer):
                crc32 = deflate.crc32(buffer[:count], crc32)
    except OSError as error:
        raise _damaged(folder, part, f"cannot be read ({error.strerror})") from error
    if crc32 != part.crc32:
        raise _damaged(folder, part, "does not match its checksum")


def matches_checksum(path: Path, part: Part) -> bool:
    """Whether the file at `path`, under whatever name, is this part."""
    try:
        verify_part(path.parent, replace(part, file=path.name))
    except LibraryError:
        return False
    return True


def _damaged(folder: Path, part: Part, fault: str) -> LibraryError:
    return LibraryError(f"the library in {folder} is damaged: {part.file} {fault}")
