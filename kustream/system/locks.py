"""File locks, on systems that have POSIX locks and on those that do not."""

import importlib
from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import IO, Any

try:
    fcntl: Any = importlib.import_module("fcntl")
except ImportError:
    fcntl = None


def is_locked(file: IO[bytes]) -> bool:
    """Whether a writer holds the lock that HDF5 takes. Where a lock is mandatory, reading fails by itself."""
    if fcntl is None:
        return False
    try:
        fcntl.flock(file, fcntl.LOCK_SH | fcntl.LOCK_NB)
        fcntl.flock(file, fcntl.LOCK_UN)
    except BlockingIOError:
        return True
    except OSError:
        pass  # Some network file systems have no locks.
    return False


@contextmanager
def sole_writer(path: Path, refusal: Exception) -> Iterator[None]:
    """Hold a lock that ends with this process and that its children do not inherit, or raise `refusal`."""
    if fcntl is None:
        import sqlite3  # It knows how to lock a file on every system.

        with closing(sqlite3.connect(path, timeout=0, isolation_level=None)) as lock:
            try:
                lock.execute("BEGIN EXCLUSIVE")
            except sqlite3.OperationalError:
                raise refusal from None
            yield
        return
    with path.open("w") as file:
        try:
            fcntl.lockf(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except (BlockingIOError, PermissionError):
            raise refusal from None
        yield
