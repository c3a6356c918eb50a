"""Each job with its state, each dead letter with whether it is still open, and the files that are no job."""

import json
import time
from collections.abc import Iterable, Mapping
from pathlib import Path
from typing import Literal, NamedTuple

from kustream.core.errors import GranuleError
from kustream.stream.bus.bus import Positions, Record, Topic
from kustream.stream.bus.messages import DeadLetter, Notice
from kustream.stream.database import Database
from kustream.stream.register.entries import enter_dismissal, enter_notice, enter_record

# These names are stored. `letters` holds the dead letters; `part` is a partition, and `place` an offset in it.
_SCHEMA = """
CREATE TABLE IF NOT EXISTS jobs (
    id TEXT PRIMARY KEY, granule TEXT, uri TEXT, state TEXT, arrived REAL, finished REAL,
    first_scan_time INTEGER, last_scan_time INTEGER, profiles INTEGER, corrected INTEGER, fallback INTEGER,
    bad_scans INTEGER, library_id TEXT, product TEXT, cause TEXT, error TEXT, replay_run TEXT,
    attempt INTEGER DEFAULT 0, notice BLOB, is_superseded INTEGER DEFAULT 0, is_pruned INTEGER DEFAULT 0);
CREATE INDEX IF NOT EXISTS by_granule ON jobs (granule);
CREATE INDEX IF NOT EXISTS by_arrival ON jobs (arrived);
CREATE INDEX IF NOT EXISTS by_state ON jobs (state) WHERE state != 'done';
CREATE INDEX IF NOT EXISTS by_run ON jobs (replay_run, state, finished) WHERE replay_run IS NOT NULL;
CREATE TABLE IF NOT EXISTS letters (
    id TEXT PRIMARY KEY, job TEXT, attempt INTEGER, granule TEXT, uri TEXT, is_dated INTEGER, failed REAL,
    part INTEGER, place INTEGER, message BLOB, closed TEXT);
CREATE TABLE IF NOT EXISTS files (uri TEXT PRIMARY KEY, granule TEXT, state TEXT, arrived REAL, cause TEXT, error TEXT);
CREATE TABLE IF NOT EXISTS runs (id TEXT PRIMARY KEY, total INTEGER, is_cancelled INTEGER DEFAULT 0);
CREATE TABLE IF NOT EXISTS covered (first_scan_time INTEGER, last_scan_time INTEGER);
CREATE TABLE IF NOT EXISTS positions (topic TEXT, part INTEGER, place INTEGER, PRIMARY KEY (topic, part));
CREATE TABLE IF NOT EXISTS milestones (name TEXT PRIMARY KEY, reached REAL);
INSERT OR IGNORE INTO milestones VALUES ('created', strftime('%s'))
"""
_OPEN_DEAD_LETTERS = """
SELECT message, part, place FROM letters WHERE closed IS NULL
AND NOT EXISTS (SELECT 1 FROM jobs WHERE id = job AND (state = 'done' OR attempt > letters.attempt))
AND NOT EXISTS (
    SELECT 1 FROM jobs WHERE granule = letters.granule AND state = 'done' AND finished >= failed
    AND (uri = letters.uri OR uri IS NULL OR is_dated))
ORDER BY failed
"""


class UnpublishedFile(NamedTuple):
    """A file that the watcher has seen and not published: it is `waiting`, `ignored` or a `duplicate`."""

    granule: str
    state: str
    cause: str
    error: str


class Register:
    """With no state folder it lives in memory, and knows only what is still on the bus."""

    def __init__(self, state: Path | None, prefix: str) -> None:
        self.database = Database(state and state / f"granules.{prefix}.sqlite", _SCHEMA)

    def positions(self, topic: Topic) -> Positions:
        """How far the topic has been taken in."""
        with self.database.transaction() as database:
            return dict(database.execute("SELECT part, place FROM positions WHERE topic = ?", (topic,)))

    def take(self, records: list[Record]) -> None:
        """Enter messages of one topic. Taking one twice changes nothing."""
        with self.database.transaction() as database:
            for record in records:
                try:
                    enter_record(database, record)
                except GranuleError:
                    continue  # A worker turns a malformed notice into a dead letter.
            positions = {(record.topic, record.partition): record.offset + 1 for record in records}
            database.executemany(
                "INSERT OR REPLACE INTO positions VALUES (?, ?, ?)", [(*key, at) for key, at in positions.items()]
            )

    def sent(self, notices: Iterable[Notice]) -> None:
        """Enter notices that this machine has published, and keep them in case the bus loses them."""
        with self.database.transaction() as database:
            for notice in notices:
                enter_notice(database, notice)
                database.execute("DELETE FROM files WHERE uri = ? AND ? IS NULL", (notice.uri, notice.replay_run))
                database.execute(
                    "UPDATE jobs SET notice = ? WHERE id = ? AND state = 'queued'", (notice.encode(), notice.id)
                )

    def unfinished(self, topic: Topic) -> dict[str, bytes | None]:
        """The queued jobs of a topic, each with its notice if this machine sent it."""
        query = "SELECT id, notice FROM jobs WHERE state != 'done' AND state = 'queued' AND (replay_run IS NULL) = ?"
        with self.database.transaction() as database:
            return dict(database.execute(query, (topic == Topic.GRANULES,)))

    def duplicates_of(self, content: str) -> list[str]:
        """The addresses of the files that were skipped for having this content."""
        with self.database.transaction() as database:
            query = "SELECT uri FROM files WHERE state = 'duplicate' AND instr(error, ?)"
            return [uri for (uri,) in database.execute(query, (content,))]

    def open_dead_letters(self) -> list[tuple[DeadLetter, int, int]]:
        """Those that nobody has retried or dismissed and whose granule has not succeeded since, with partition and
        offset.
        """
        with self.database.transaction() as database:
            return [
                (DeadLetter.decode(message), part, offset)
                for message, part, offset in database.execute(_OPEN_DEAD_LETTERS)
            ]

    def close_dead_letters(self, dead_letters: Iterable[str], how: Literal["retried", "dismissed"]) -> None:
        with self.database.transaction() as database:
            if how == "dismissed":
                enter_dismissal(database, dead_letters)
            else:
                database.executemany("UPDATE letters SET closed = ? WHERE id = ?", [(how, id) for id in dead_letters])

    def record_unpublished(
        self, files: Mapping[str, UnpublishedFile | None], *, replacing: tuple[str, ...] = ()
    ) -> None:
        """Enter files by their address, or with None take them out. Earlier ones in the states `replacing` go first."""
        with self.database.transaction() as database:
            database.executemany("DELETE FROM files WHERE state = ?", [(state,) for state in replacing])
            database.executemany("DELETE FROM files WHERE uri = ?", [(uri,) for uri in files])
            rows = [(uri, time.time(), *file) for uri, file in files.items() if file]
            database.executemany(
                "INSERT INTO files (uri, arrived, granule, state, cause, error) VALUES (?, ?, ?, ?, ?, ?)", rows
            )

    def granule_of(self, job: str) -> str | None:
        with self.database.transaction() as database:
            row = database.execute("SELECT granule FROM jobs WHERE id = ?", (job,)).fetchone()
        return str(row[0]) if row else None

    def begin_run(self, run: str, total: int) -> None:
        with self.database.transaction() as database:
            database.execute(
                "INSERT INTO runs (id, total) VALUES (?, ?) ON CONFLICT DO UPDATE SET total = excluded.total",
                (run, total),
            )

    def is_cancelled(self, run: str) -> bool:
        with self.database.transaction() as database:
            return bool(database.execute("SELECT 1 FROM runs WHERE id = ? AND is_cancelled", (run,)).fetchone())

    def mark_pruned(self, remaining: Iterable[str], listed: float) -> None:
        """By the products that were there at a Unix time. So it does not matter who deleted one, or how."""
        is_gone = "(product NOT IN (SELECT value FROM json_each(:remaining)))"
        query = (
            f"UPDATE jobs SET is_pruned = {is_gone} WHERE coalesce(finished, 0) < :listed AND is_pruned != {is_gone}"
        )
        with self.database.transaction() as database:
            database.execute(
                f"{query} AND product IS NOT NULL", {"remaining": json.dumps(list(remaining)), "listed": listed}
            )

    def close(self) -> None:
        self.database.close()
