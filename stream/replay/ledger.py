"""What `replay` has sent, so that it can resume, and which paths it was given."""

import os
import uuid
from collections.abc import Iterable
from contextlib import closing
from datetime import UTC, datetime
from pathlib import Path

from kustream.sources.connect import as_location
from kustream.stream.config.config import Config
from kustream.stream.database import Database

_FILE = "replay.sqlite"
_SCHEMA = """
CREATE TABLE IF NOT EXISTS unfinished (request TEXT PRIMARY KEY, run TEXT);
CREATE TABLE IF NOT EXISTS sent (run TEXT, job TEXT, PRIMARY KEY (run, job)) WITHOUT ROWID;
CREATE TABLE IF NOT EXISTS roots (path BLOB PRIMARY KEY) WITHOUT ROWID
"""


class ReplayLedger:
    def __init__(self, state: Path) -> None:
        self._database = Database(state / _FILE, _SCHEMA)

    def begin(self, request: str, roots: Iterable[Path | str], *, restart: bool) -> tuple[str, set[str]]:
        """The run for this request and the jobs that it has sent: the unfinished one, or a new one."""
        with self._database.transaction() as database:
            database.executemany("INSERT OR IGNORE INTO roots VALUES (?)", [(os.fsencode(root),) for root in roots])
            fresh = f"{datetime.now(UTC):%Y%m%dT%H%M%SZ}-{uuid.uuid4().hex[:8]}"
            database.execute(
                f"INSERT OR {'REPLACE' if restart else 'IGNORE'} INTO unfinished VALUES (?, ?)", (request, fresh)
            )
            (run,) = database.execute("SELECT run FROM unfinished WHERE request = ?", (request,)).fetchone()
            return run, {job for (job,) in database.execute("SELECT job FROM sent WHERE run = ?", (run,))}

    def record(self, run: str, jobs: Iterable[str]) -> None:
        with self._database.transaction() as database:
            database.executemany("INSERT OR IGNORE INTO sent VALUES (?, ?)", [(run, job) for job in jobs])

    def finish(self, run: str) -> None:
        with self._database.transaction() as database:
            database.execute("DELETE FROM unfinished WHERE run = ?", (run,))
            database.execute("DELETE FROM sent WHERE run NOT IN (SELECT run FROM unfinished)")

    def roots(self) -> tuple[Path | str, ...]:
        with self._database.transaction() as database:
            return tuple(as_location(os.fsdecode(path)) for (path,) in database.execute("SELECT path FROM roots"))

    def close(self) -> None:
        self._database.close()


def replayed_paths(config: Config) -> tuple[Path | str, ...]:
    """The files, folders and sources that an operator has given to `replay` on this state folder."""
    if config.roots is not None or config.state is None or not (config.state / _FILE).exists():
        return ()
    with closing(ReplayLedger(config.state)) as ledger:
        return ledger.roots()
