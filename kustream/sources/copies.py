"""Whether a file has the bytes that its source has now, told without downloading them."""

import filecmp
import hashlib
import math
import os
import re
from contextlib import suppress
from pathlib import Path

from kustream.sources.entry import Entry

_ATTRIBUTE = "user.kustream.revision"
_USUAL_PART_MIB = (8, 5, 16, 15, 32, 50, 64, 100, 128)
"""The sizes of part in which the usual tools upload a large object."""


def is_copy_of(path: Path, entry: Entry) -> bool:
    """NASA's listings give neither size nor checksum, but NASA never uses a name twice."""
    if not entry.is_remote:
        with suppress(OSError):  # The download will report it.
            return filecmp.cmp(path, entry.path, shallow=False)
        return False
    if entry.size not in (None, path.stat().st_size):
        return False
    return not entry.revision or _has_record(path, entry) or _has_etag(path, entry.revision)


def record_revision(path: Path, entry: Entry) -> None:
    """In an extended attribute, where the disk has them. An encrypted object's ETag cannot be worked out again."""
    with suppress(AttributeError, OSError):
        if entry.revision:
            os.setxattr(path, _ATTRIBUTE, _record(path, entry))


def _has_record(path: Path, entry: Entry) -> bool:
    with suppress(AttributeError, OSError):
        return os.getxattr(path, _ATTRIBUTE) == _record(path, entry)
    return False


def _record(path: Path, entry: Entry) -> bytes:
    return f"{entry.revision} {path.stat().st_mtime_ns}".encode()


def _has_etag(path: Path, etag: str) -> bool:
    """S3's ETag is the object's MD5; or the MD5 of its parts' MD5s, with their number."""
    size = path.stat().st_size
    if not (found := re.fullmatch(r"([0-9a-f]{32})(?:-(\d+))?", etag.lower())):
        return False
    if not found[2]:
        with path.open("rb") as file:
            return hashlib.file_digest(file, lambda: hashlib.md5(usedforsecurity=False)).hexdigest() == found[1]
    part_sizes = {min(mib << 20, size) for mib in _USUAL_PART_MIB if math.ceil(size / (mib << 20)) == int(found[2])}
    return any(_md5(_part_digests(path, part_size)).hex() == found[1] for part_size in part_sizes)


def _part_digests(path: Path, part_size: int) -> bytes:
    with path.open("rb") as file:
        return b"".join(map(_md5, iter(lambda: file.read(part_size), b"")))


def _md5(content: bytes) -> bytes:
    return hashlib.md5(content, usedforsecurity=False).digest()
