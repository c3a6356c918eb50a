"""The SQLite files in the state folder."""

import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from kustream.core.errors import KustreamError, upgrade_advice
from kustream.stream.bus.bus import Outage

FORMAT_VERSION = 1


class Database:
    """One versioned file, opened on first use. Every commit is on disk before it returns."""

    def __init__(self, path: Path, schema: str) -> None:
        self._path, self._schema = path, schema
        self._connection: sqlite3.Connection | None = None

    @contextmanager
    def transaction(self) -> Iterator[sqlite3.Connection]:
        """Commits at the end. A full disk, a lock or an I/O error is raised as an `Outage`."""
        try:
            connection = self._connection or self._open()
            with connection:
                yield connection
        except (sqlite3.OperationalError, OSError) as error:
            self.close()
            raise Outage(f"{self._path}: {error}") from error
        except sqlite3.DatabaseError as error:
            raise KustreamError(f"{self._path} is damaged: {error}") from error

    def _open(self) -> sqlite3.Connection:
        self._path.parent.mkdir(parents=True, exist_ok=True)
        connection = sqlite3.connect(self._path, timeout=10, isolation_level="IMMEDIATE", check_same_thread=False)
        try:
            (version,) = connection.execute("PRAGMA user_version").fetchone()
            if version > FORMAT_VERSION:
                advice = upgrade_advice(FORMAT_VERSION)
                raise KustreamError(f"{self._path} has state format {version}; {advice}")
            connection.executescript("PRAGMA synchronous = FULL; PRAGMA journal_size_limit = 67108864")
            if version == 0:
                connection.execute("PRAGMA journal_mode = WAL")
                connection.executescript(
                    f"BEGIN IMMEDIATE; {self._schema}; PRAGMA user_version = {FORMAT_VERSION}; COMMIT"
                )
        except BaseException:
            connection.close()
            raise
        self._connection = connection
        return connection

    def close(self) -> None:
        if self._connection:
            self._connection.close()
            self._connection = None
