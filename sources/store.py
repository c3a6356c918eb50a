"""A place that holds files by name: a folder here, and a bucket in `s3.py`."""

from pathlib import Path
from typing import Protocol

from kustream.system.files import write_atomically


class Store(Protocol):
    """Failures are raised as `OSError`."""

    def get(self, name: str) -> bytes: ...

    def put(self, name: str, content: bytes, *, replace: bool = True) -> None:
        """All or nothing. Without `replace`, raises `FileExistsError` if the name is taken."""


class FolderStore:
    def __init__(self, folder: Path) -> None:
        self.folder = folder

    def get(self, name: str) -> bytes:
        return (self.folder / name).read_bytes()

    def put(self, name: str, content: bytes, *, replace: bool = True) -> None:
        write_atomically(self.folder / name, content, replace=replace)
