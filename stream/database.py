"""The SQLite files in the state folder."""

import logging
import os
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from kustream.core.errors import KustreamError, Outage, upgrade_advice

log = logging.getLogger("kustream.stream.database")

USED_BYTES = """
SELECT (page_count - freelist_count) * page_size FROM pragma_page_count, pragma_freelist_count, pragma_page_size
"""


class Database:
    """One versioned file, opened on first use.

    Every commit is on disk before it returns. `schema` makes version 1, and each of the `migrations` leads to the next
    version. An empty `schema` opens a file that another class defines, and leaves its tables alone.

    With no `path` the database is in memory. With `create=False` it is in memory, and so empty, only for as long as
    the file is missing.
    """

    def __init__(self, path: Path | None, schema: str, *migrations: str, create: bool = True) -> None:
        self._path, self._steps, self._create = path, (schema, *migrations), create
        self._awaits_file = False
        self._connection: sqlite3.Connection | None = None
        self._inodes: dict[str, int | None] = {}
        self.replacements = 0
        """How often the file was found deleted or replaced."""

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Commits at the end. A full disk, a lock or an I/O error is raised as an `Outage`."""
        try:
            self._close_if_replaced()
            connection = self._connection or self._open()
            with connection:
                yield connection
        except (sqlite3.OperationalError, OSError) as error:
            if self._connection and getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
                with suppress(sqlite3.Error):  # Or the write-ahead log keeps the failed write's disk space.
                    self._connection.executescript("PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE)")
            self.close()
            raise Outage(f"{self._path}: {error}") from error
        except sqlite3.DatabaseError as error:
            raise KustreamError(f"{self._path} is damaged: {error}; move it away to start anew") from error

    def used_bytes(self) -> int:
        with self.transaction() as database:
            return int(database.execute(USED_BYTES).fetchone()[0])

    def compact(self) -> None:
        """Shrink the file if over half of it is unused. Until then SQLite reuses the free pages."""
        with self.transaction() as database:
            if database.execute(
                "SELECT 2 * freelist_count > page_count FROM pragma_freelist_count, pragma_page_count"
            ).fetchone()[0]:
                database.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")

    def _close_if_replaced(self) -> None:
        """SQLite would go on using a deleted or replaced file, which no other process can see."""
        if self._awaits_file and _inode(str(self._path)) is not None:
            self.close()
        changed = [name for name, inode in self._inodes.items() if _inode(name) != inode]
        if not changed:
            return
        if str(self._path) in changed:
            log.warning("%s was deleted or replaced; going on with what is there now", self._path)
            self.replacements += 1
            for name in self._inodes.keys() - changed:  # The old write-ahead log would corrupt the new file.
                Path(name).unlink(missing_ok=True)
        self.close()
        self._inodes = {}

    def _open(self) -> sqlite3.Connection:
        self._awaits_file = self._path is not None and not self._create and _inode(str(self._path)) is None
        path = None if self._awaits_file else self._path
        if path:
            path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(
            path or ":memory:", timeout=10, isolation_level="IMMEDIATE", check_same_thread=False
        )
        try:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > len(self._steps):
                raise KustreamError(f"{self._path} has state format {version}; {upgrade_advice(len(self._steps))}")
            # Some builds default to secure_delete, which rewrites deleted pages: on a full disk a delete would fail.
            connection.executescript(
                "PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = OFF"
            )
            if any(self._steps[version:]):
                self._migrate(connection)
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        self._inodes = {f"{path}{suffix}": _inode(f"{path}{suffix}") for suffix in ("", "-wal", "-shm") if path}
        return connection

    def _migrate(self, connection: sqlite3.Connection) -> None:
        """Upgrade in one transaction, so that a killed process leaves the old version whole."""
        connection.execute("PRAGMA journal_mode = WAL")
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            # Another process may have upgraded the file while this one waited for the lock.
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            for number, step in enumerate(self._steps[version:], version + 1):
                for statement in (*step.split(";"), f"PRAGMA user_version = {number}"):
                    connection.execute(statement)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
        # SQLite deletes -wal and -shm with the last connection, which must not count as a replacement.
        self._inodes = {name: inode for name, inode in self._inodes.items() if name == str(self._path)}


def _inode(name: str) -> int | None:
    try:
        return os.stat(name).st_ino
    except FileNotFoundError:
        return None
