"""Walking folders, naming files safely, and writing files so that no reader sees half of one."""

import contextlib
import os
import re
import time
import uuid
from collections.abc import Iterator
from pathlib import Path
from typing import TypeAlias

from kustream.core.errors import ConfigError

GRANULE_SUFFIXES = (".hdf5", ".h5", ".hdf", ".he5", ".nc", ".nc4", ".rt-h5", ".rt-nc")
COMPRESSED_SUFFIXES = (".gz", ".bz2", ".xz")
PRODUCT_SUFFIX = ".kustream.nc"

FolderTimes: TypeAlias = dict[str, int | None]
"""Modification times in ns; None for a second way into a folder."""

_TEMPORARY_PREFIX = ".kustream-tmp-"
_ABANDONED_AFTER_SECONDS = 3600


def as_path(path: str | os.PathLike[str]) -> Path:
    """With `~` expanded, as a shell would have."""
    if not isinstance(path, str | os.PathLike):
        raise ConfigError(f"expected the path of a file or folder, not {type(path).__name__}")
    if is_address(path):
        raise ConfigError(f"expected a local file or folder, not an address in {str(path).partition(':')[0]}://")
    return Path(os.path.expanduser(path))


def is_address(location: object) -> bool:
    """Whether it is text such as `s3://bucket`, and so no path."""
    return isinstance(location, str) and bool(re.match(r"[A-Za-z][A-Za-z0-9+.-]+://", location))


def walk_files(folder: str, listed: FolderTimes) -> Iterator[os.DirEntry[str] | OSError]:
    """Everything but folders under `folder`, following links once. Subfolders that are `listed` are skipped.

    A hidden folder or a `lost+found` is not entered, but yielded like a file. Each folder that is listed joins
    `listed`. One that cannot be yields its error, and the walk goes on.
    """
    pending, visited = [folder], set()
    while pending:
        current = pending.pop()
        try:
            status = os.stat(current)
            if (status.st_dev, status.st_ino) in visited:
                listed[current] = None
                continue
            visited.add((status.st_dev, status.st_ino))
            with os.scandir(current) as entries:
                for entry in entries:
                    if is_hidden(entry.name) or not _is_folder(entry):
                        yield entry
                    elif entry.path not in listed:
                        pending.append(entry.path)
            listed[current] = status.st_mtime_ns
        except OSError as error:
            yield error


def is_hidden(name: str) -> bool:
    return name.startswith(".") or name == "lost+found"


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def printable(text: str, limit: int = 1000) -> str:
    """Text from a file or a message as one bounded line, with control characters and stray bytes escaped."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:limit])


def temporary_name() -> str:
    return _TEMPORARY_PREFIX + uuid.uuid4().hex


def write_atomically(path: Path, content: bytes | memoryview, *, replace: bool = True) -> None:
    """Put `content` at `path`, durably, or leave it as it was. Without `replace`, may raise `FileExistsError`."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(temporary_name())
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        if replace or not _link(temporary, path):
            temporary.replace(path)
    finally:
        temporary.unlink(missing_ok=True)
    sync(path.parent)


def _link(source: Path, target: Path) -> bool:
    """Unlike a rename, a link fails if its name is taken. Returns False on a file system that has no links."""
    try:
        os.link(source, target)
    except FileExistsError:
        raise
    except OSError:
        return False
    return True


def sync(path: Path) -> None:
    """Make a folder's list of names survive a power cut."""
    try:
        descriptor = os.open(path, os.O_RDONLY)
    except PermissionError:
        return  # Windows cannot open a folder.
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def abandoned(folder: Path) -> Iterator[tuple[Path, int]]:
    """The temporary files that killed writers left in `folder`, with their sizes."""
    for path in folder.glob(_TEMPORARY_PREFIX + "*"):
        with contextlib.suppress(OSError):
            if time.time() - (status := path.stat()).st_mtime > _ABANDONED_AFTER_SECONDS:
                yield path, status.st_size


def remove_abandoned(folder: Path) -> None:
    for path, _ in abandoned(folder):
        with contextlib.suppress(OSError):
            path.unlink()
