"""What the watcher has published, so that a restart or a remount publishes nothing again."""

import os
import time
from collections.abc import Callable
from pathlib import Path
from typing import TypeAlias

from kustream.stream.bus.messages import content_of
from kustream.stream.database import Database

Signature: TypeAlias = tuple[int, int]
"""A file's size and modification time in ns."""

_SCHEMA = """
CREATE TABLE IF NOT EXISTS files (path BLOB PRIMARY KEY, size INTEGER, mtime_ns INTEGER) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS jobs (id TEXT PRIMARY KEY, path BLOB, arrived REAL) WITHOUT ROWID
"""


class Ledger:
    """Paths are relative to the inbox, or are addresses. A row takes about 200 bytes."""

    def __init__(self, state: Path) -> None:
        self._database = Database(state / "watcher.sqlite", _SCHEMA)

    def signature(self, path: str) -> Signature | None:
        """The file as it was when it was last dealt with."""
        with self._database.transaction() as database:
            query = "SELECT size, mtime_ns FROM files WHERE path = ?"
            row: Signature | None = database.execute(query, (os.fsencode(path),)).fetchone()
        return row

    def path_of(self, job: str) -> str | None:
        """Where a published job's file was last seen."""
        with self._database.transaction() as database:
            row = database.execute("SELECT path FROM jobs WHERE id = ?", (content_of(job),)).fetchone()
        return os.fsdecode(row[0]) if row else None

    def last_arrival(self) -> float:
        """Unix time; 0 before the first. A time in the future was written under a wrong clock."""
        with self._database.transaction() as database:
            return float(
                database.execute("SELECT max(arrived) FROM jobs WHERE arrived <= ?", (time.time(),)).fetchone()[0] or 0
            )

    def record(self, job: str, path: str, signature: Signature | None, *, is_granule: bool = True) -> None:
        """Note a job as published. Without a signature the file was broken, and is still to be watched."""
        with self._database.transaction() as database:
            upsert = "INSERT INTO jobs VALUES (?, ?, ?) ON CONFLICT (id) DO UPDATE SET path = excluded.path"
            database.execute(upsert, (job, os.fsencode(path), time.time() if signature and is_granule else None))
            if signature:
                database.execute("INSERT OR REPLACE INTO files VALUES (?, ?, ?)", (os.fsencode(path), *signature))

    def forget(self, before: float, is_gone: Callable[[str], bool], *, dry_run: bool) -> int:
        """Drop the jobs from before a Unix time whose file is gone. Any other would be published again."""
        with self._database.transaction() as database:
            old = database.execute("SELECT id, path FROM jobs WHERE arrived < ?", (before,)).fetchall()
        gone = [(job, path) for job, path in old if is_gone(os.fsdecode(path))]
        if gone and not dry_run:
            with self._database.transaction() as database:
                database.executemany("DELETE FROM jobs WHERE id = ? AND path = ?", gone)
                database.executemany("DELETE FROM files WHERE path = ?", [(path,) for _, path in gone])
            self._database.compact()
        return len(gone)

    def replacements(self) -> int:
        """How often the file has been deleted or replaced under us."""
        with self._database.transaction():
            return self._database.replacements

    def close(self) -> None:
        self._database.close()
