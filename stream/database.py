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

    Every commit is on disk before it returns. With no path, it is in memory. With no schema, it is another's.
    `schema` makes version 1, and each of the `migrations` leads to the next version.
    """

    def __init__(self, path: Path | None, schema: str, *migrations: str) -> None:
        self._path, self._steps = path, (schema, *migrations)
        self._connection: sqlite3.Connection | None = None
        self._inodes: dict[str, int | None] = {}
        self.replacements = 0
        """How often the file was found deleted or replaced."""

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Commits at the end. A full disk, a lock or an I/O error is raised as an `Outage`."""
        try:
            self._follow_replacement()
            connection = self._connection or self._open()
            with connection:
                yield connection
        except (sqlite3.OperationalError, OSError) as error:
            if self._connection and getattr(error, "sqlite_errorcode", None) == sqlite3.SQLITE_FULL:
                with suppress(sqlite3.Error):  # The log would otherwise keep the room that the failed write took.
                    self._connection.executescript("PRAGMA busy_timeout = 100; PRAGMA wal_checkpoint(TRUNCATE)")
            self.close()
            raise Outage(f"{self._path}: {error}") from error
        except sqlite3.DatabaseError as error:
            raise KustreamError(f"{self._path} is damaged: {error}; move it away to start anew") from error

    def used_bytes(self) -> int:
        with self.transaction() as database:
            return int(database.execute(USED_BYTES).fetchone()[0])

    def compact(self) -> None:
        """Give the disk back its room, if most of the file is unused. Until then SQLite uses that room again."""
        with self.transaction() as database:
            if database.execute(
                "SELECT 2 * freelist_count > page_count FROM pragma_freelist_count, pragma_page_count"
            ).fetchone()[0]:
                database.executescript("VACUUM; PRAGMA wal_checkpoint(TRUNCATE)")

    def _follow_replacement(self) -> None:
        """SQLite would go on using a file that nobody else can see."""
        changed = [name for name, inode in self._inodes.items() if _inode(name) != inode]
        if not changed:
            return
        if str(self._path) in changed:
            log.warning("%s was deleted or replaced; going on with what is there now", self._path)
            self.replacements += 1
            for name in self._inodes.keys() - changed:  # The old file's log would corrupt the new one.
                Path(name).unlink(missing_ok=True)
        self.close()
        self._inodes = {}

    def _open(self) -> sqlite3.Connection:
        if self._path:
            self._path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(
            self._path or ":memory:", timeout=10, isolation_level="IMMEDIATE", check_same_thread=False
        )
        try:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > len(self._steps):
                raise KustreamError(f"{self._path} has state format {version}; {upgrade_advice(len(self._steps))}")
            # Some builds overwrite what is deleted, so that freeing room would first need as much again.
            connection.executescript(
                "PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864; PRAGMA secure_delete = OFF"
            )
            if any(self._steps[version:]):
                self._migrate(connection)
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        self._inodes = {
            f"{self._path}{end}": _inode(f"{self._path}{end}") for end in ("", "-wal", "-shm") if self._path
        }
        return connection

    def _migrate(self, connection: sqlite3.Connection) -> None:
        """In one transaction, so a kill leaves the old version. Another process may have been quicker."""
        connection.execute("PRAGMA journal_mode = WAL")
        with connection:
            connection.execute("BEGIN IMMEDIATE")
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            for number, step in enumerate(self._steps[version:], version + 1):
                for statement in (*step.split(";"), f"PRAGMA user_version = {number}"):
                    connection.execute(statement)

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
        self._inodes = {name: inode for name, inode in self._inodes.items() if name == str(self._path)}


def _inode(name: str) -> int | None:
    try:
        return os.stat(name).st_ino
    except FileNotFoundError:
        return None
