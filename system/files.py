"""Finding granule files, naming them safely, and writing files so that no reader sees half of one."""

import contextlib
import os
import time
import uuid
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TypeAlias

from kustream.core.errors import ConfigError

GRANULE_SUFFIXES = (".hdf5", ".h5", ".hdf", ".he5", ".nc", ".nc4", ".rt-h5", ".rt-nc")
PRODUCT_SUFFIX = ".kustream.nc"

FolderTimes: TypeAlias = dict[str, int | None]
"""Modification times in ns; None for a second way into a folder."""

_TEMPORARY_PREFIX = ".kustream-tmp-"
_ABANDONED_AFTER_SECONDS = 3600


def is_granule_name(name: str) -> bool:
    """Whether a file in a folder is worth opening. What it is, is then decided by its content."""
    lower = name.lower()
    return lower.endswith(GRANULE_SUFFIXES) and not lower.endswith(PRODUCT_SUFFIX) and not name.startswith(".")


def walk_files(folder: str, listed: FolderTimes) -> Iterator[os.DirEntry[str] | OSError]:
    """Everything but folders under `folder`, following links once. Hidden subfolders and those `listed` are skipped.

    Each folder that is listed joins `listed`. One that cannot be yields its error, and the walk goes on.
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
                    if not _is_folder(entry):
                        yield entry
                    elif not entry.name.startswith(".") and entry.path not in listed:
                        pending.append(entry.path)
            listed[current] = status.st_mtime_ns
        except OSError as error:
            yield error


def _is_folder(entry: os.DirEntry[str]) -> bool:
    try:
        return entry.is_dir()
    except OSError:
        return False


def find_granules(paths: Iterable[str | os.PathLike[str]]) -> list[Path]:
    """The files named, and the granules under the folders named, each once."""
    given = [Path(path) for path in paths]
    found: list[Path] = []
    for path in given:
        if not path.exists():
            raise ConfigError(f"{path}: no such file or folder")
        if not path.is_dir():
            found.append(path)
            continue
        inside = []
        for entry in walk_files(str(path), {}):
            if isinstance(entry, OSError):
                inside.append(Path(entry.filename))  # So that it is reported like any input that cannot be read.
            elif is_granule_name(entry.name):
                inside.append(Path(entry.path))
        found.extend(sorted(inside))
    if not found:
        raise ConfigError(f"no granule in {', '.join(map(str, given))}: looked for {', '.join(GRANULE_SUFFIXES)}")
    first_names: dict[str, Path] = {}
    for path in found:
        first_names.setdefault(os.path.realpath(path), path)
    return list(first_names.values())


def printable(text: str, limit: int = 1000) -> str:
    """Text from a file or a message as one bounded line, with control characters and stray bytes escaped."""
    return "".join(char if char.isprintable() else ascii(char)[1:-1] for char in text[:limit])


def write_atomically(path: Path, content: bytes | memoryview) -> None:
    """Replace `path` with `content`, durably, or leave it as it was."""
    path.parent.mkdir(parents=True, exist_ok=True)
    temporary = path.with_name(_TEMPORARY_PREFIX + uuid.uuid4().hex)
    try:
        with temporary.open("xb") as file:
            file.write(content)
            file.flush()
            os.fsync(file.fileno())
        temporary.replace(path)
    except BaseException:
        temporary.unlink(missing_ok=True)
        raise
    sync(path.parent)


def sync(path: Path) -> None:
    """Make a file's content, or a folder's list of names, survive a power cut."""
    descriptor = os.open(path, os.O_RDONLY)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def remove_abandoned(folder: Path) -> None:
    """Delete the temporary files that killed writers left in `folder`."""
    for path in folder.glob(_TEMPORARY_PREFIX + "*"):
        with contextlib.suppress(OSError):
            if time.time() - path.stat().st_mtime > _ABANDONED_AFTER_SECONDS:
                path.unlink()
