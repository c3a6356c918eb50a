"""Where products and libraries are stored by name: a folder here, and a bucket in `s3.py`."""

import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple, Protocol

from kustream.system.files import write_atomically


class Stored(NamedTuple):
    name: str
    size: int
    modified: float
    """Unix time."""


class Store(Protocol):
    """Failures are raised as `OSError`."""

    address: str

    def list(self) -> list[Stored]:
        """Its files, without links and subfolders."""

    def get(self, name: str) -> bytes: ...

    def put(self, name: str, content: bytes, *, replace: bool = True) -> None:
        """All or nothing. Without `replace`, raises `FileExistsError` if the name is taken."""

    def delete(self, name: str) -> None: ...


class FolderStore:
    def __init__(self, folder: Path) -> None:
        self.folder, self.address = folder, str(folder)

    def list(self) -> list[Stored]:
        found = []
        with suppress(FileNotFoundError), os.scandir(self.folder) as entries:
            for entry in entries:
                with suppress(FileNotFoundError):
                    if entry.is_file(follow_symlinks=False):
                        found.append(Stored(entry.name, entry.stat().st_size, entry.stat().st_mtime))
        return found

    def get(self, name: str) -> bytes:
        return (self.folder / name).read_bytes()

    def put(self, name: str, content: bytes, *, replace: bool = True) -> None:
        write_atomically(self.folder / name, content, replace=replace)

    def delete(self, name: str) -> None:
        (self.folder / name).unlink(missing_ok=True)
