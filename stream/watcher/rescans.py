"""List the inbox now and then, because network mounts send no file events."""

import logging
import os
import time
from collections.abc import Iterator

from kustream.system.files import FolderTimes, walk_files

log = logging.getLogger("kustream.stream.rescans")

_CPU_SHARE = 0.001
"""In a large inbox each kind of rescan is spaced out to stay within this share of a core."""


class Rescans:
    """A quick rescan lists only the folders whose time has changed. A full one also finds files rewritten in place."""

    def __init__(self, inbox: str, interval: float) -> None:
        self._inbox, self._interval = inbox, interval
        self._folders: FolderTimes = {}
        self.unreadable: dict[str, str] = {}
        """The folders and files that cannot be looked at, each with the reason."""
        self.full_at = self.quick_at = 0.0

    @property
    def problem(self) -> str | None:
        if not self.unreadable:
            return None
        path, others = min(self.unreadable), len(self.unreadable) - 1
        return f"cannot list {path}: {self.unreadable[path]}" + (f" (and {others} more)" if others else "")

    def cannot_read(self, path: str, error: OSError) -> None:
        is_dangling = isinstance(error, FileNotFoundError) and os.path.islink(path)
        reason = f"it is a link to {os.readlink(path)}, which does not exist" if is_dangling else str(error.strerror)
        log.debug("cannot list %s: %s", path, reason)
        self.unreadable[path] = reason

    def full(self) -> Iterator[os.DirEntry[str]]:
        """Every file. What the caller does with them counts as the rescan's cost."""
        started, self._folders, self.unreadable = time.thread_time(), {}, {}
        yield from self.under(self._inbox)
        self.full_at = self._next(started)
        self.quick_at = time.monotonic() + self._interval

    def quick(self) -> Iterator[os.DirEntry[str]]:
        """The files of folders that have gained or lost a name."""
        started = time.thread_time()
        changed = [folder for folder, seen in self._folders.items() if seen is not None and _mtime(folder) != seen]
        self.quick_at = self._next(started)
        # Mending a permission does not change a folder's time.
        again = {path if path == self._inbox else os.path.dirname(path) for path in self.unreadable}
        self.unreadable = {}
        for folder in sorted({*changed, *again}):
            yield from self.under(folder)

    def under(self, folder: str) -> Iterator[os.DirEntry[str]]:
        """The files in a folder, and in those of its subfolders that are new."""
        self._folders.pop(folder, None)
        for entry in walk_files(folder, self._folders):
            if not isinstance(entry, OSError):
                yield entry
            elif entry.filename == self._inbox or not isinstance(entry, FileNotFoundError):
                self.cannot_read(entry.filename or folder, entry)

    def _next(self, started: float) -> float:
        return time.monotonic() + max(self._interval, (time.thread_time() - started) / _CPU_SHARE)


def _mtime(folder: str) -> int | None:
    try:
        return os.stat(folder).st_mtime_ns
    except OSError:
        return None
