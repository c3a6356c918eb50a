"""Files that not even a kill leaves behind, because they have no name until they are kept."""

import os
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import IO

from kustream.system.files import sync, temporary_name


@dataclass(frozen=True)
class Alias:
    """A path that another process can open, with the name by which people know the file."""

    name: str
    path: str

    def __fspath__(self) -> str:
        return self.path


class Scratch:
    """An empty file on the disk of `folder`.

    Where the system has no nameless files, it gets a hidden name, which `remove_abandoned` knows.
    """

    def __init__(self, folder: Path) -> None:
        folder.mkdir(parents=True, exist_ok=True)
        self._name = folder / temporary_name()
        nameless = _open_nameless(folder)
        self.file: IO[bytes] = nameless or self._name.open("x+b", buffering=0)
        self.path = f"/proc/{os.getpid()}/fd/{self.file.fileno()}" if nameless else str(self._name)

    def keep(self, target: Path) -> None:
        """Give the file the name `target`, durably. `target` must be on the same disk."""
        os.fsync(self.file.fileno())
        if self.path != str(self._name):
            # Python follows the /proc link only when it is given a descriptor. For an absolute path, any will do.
            os.link(self.path, self._name, src_dir_fd=self.file.fileno(), follow_symlinks=True)
        self.file.close()
        target.parent.mkdir(parents=True, exist_ok=True)
        self._name.replace(target)
        sync(target.parent)

    def close(self) -> None:
        if not self.file.closed:
            self.file.truncate(0)  # A forked child may still hold it open.
            self.file.close()
        self._name.unlink(missing_ok=True)


def _open_nameless(folder: Path) -> IO[bytes] | None:
    if hasattr(os, "O_TMPFILE") and os.path.isdir(f"/proc/{os.getpid()}/fd"):
        with suppress(OSError):
            return open(os.open(folder, os.O_TMPFILE | os.O_RDWR, 0o666), "r+b", buffering=0)
    return None
