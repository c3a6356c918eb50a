"""Each job with its state, and each dead letter with whether it is still open."""

import sqlite3
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

from kustream.core.errors import GranuleError
from kustream.formats.granule.header import start_in_name
from kustream.stream.bus.bus import Positions, Record, Topic
from kustream.stream.bus.database import Database
from kustream.stream.bus.messages import DeadLetter, Notice, Summary

_SCHEMA = """
CREATE TABLE IF NOT EXISTS jobs (
    id TEXT PRIMARY KEY, granule TEXT, uri TEXT, state TEXT, arrived REAL, finished REAL,
    first_scan_time INTEGER, last_scan_time INTEGER, profiles INTEGER, corrected INTEGER, fallback INTEGER,
    bad_scans INTEGER, library_id TEXT, product TEXT, cause TEXT, error TEXT, replay_run TEXT,
    attempt INTEGER DEFAULT 0, notice BLOB, is_superseded INTEGER DEFAULT 0);
CREATE INDEX IF NOT EXISTS by_granule ON jobs (granule);
CREATE INDEX IF NOT EXISTS by_state ON jobs (state) WHERE state != 'done';
CREATE INDEX IF NOT EXISTS by_run ON jobs (replay_run) WHERE replay_run IS NOT NULL;
CREATE TABLE IF NOT EXISTS letters (
    id TEXT PRIMARY KEY, job TEXT, attempt INTEGER, granule TEXT, uri TEXT, is_dated INTEGER, failed REAL,
    part INTEGER, place INTEGER, message BLOB, closed TEXT);
CREATE TABLE IF NOT EXISTS positions (topic TEXT, part INTEGER, place INTEGER, PRIMARY KEY (topic, part))
"""
_OPEN_LETTERS = """
SELECT message, part, place FROM letters WHERE closed IS NULL
AND NOT EXISTS (SELECT 1 FROM jobs WHERE id = job AND (state = 'done' OR attempt > letters.attempt))
AND NOT EXISTS (
    SELECT 1 FROM jobs WHERE granule = letters.granule AND state = 'done' AND finished >= failed
    AND (uri = letters.uri OR uri IS NULL OR is_dated))
ORDER BY failed
"""
_RESULTS = (
    "finished",
    "first_scan_time",
    "last_scan_time",
    "profiles",
    "corrected",
    "fallback",
    "bad_scans",
    "library_id",
    "product",
)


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
                    if record.topic == Topic.DONE:
                        _enter_summary(database, Summary.decode(record.value))
                    elif record.topic == Topic.FAILED:
                        _enter_letter(database, DeadLetter.decode(record.value), record)
                    else:
                        _enter_notice(database, Notice.decode(record.value))
                except GranuleError:
                    continue  # A worker turns a malformed notice into a dead letter.
            places = {(record.topic, record.partition): record.offset + 1 for record in records}
            database.executemany(
                "INSERT OR REPLACE INTO positions VALUES (?, ?, ?)", [(*key, at) for key, at in places.items()]
            )

    def sent(self, notices: Iterable[Notice]) -> None:
        """Enter notices that this machine has published, and keep them in case the bus loses them."""
        with self.database.transaction() as database:
            for notice in notices:
                _enter_notice(database, notice)
                database.execute(
                    "UPDATE jobs SET notice = ? WHERE id = ? AND state = 'queued'", (notice.encode(), notice.id)
                )

    def unfinished(self, topic: Topic) -> dict[str, bytes | None]:
        """The queued jobs of a topic, each with its notice if this machine sent it."""
        query = "SELECT id, notice FROM jobs WHERE state != 'done' AND state = 'queued' AND (replay_run IS NULL) = ?"
        with self.database.transaction() as database:
            return dict(database.execute(query, (topic == Topic.GRANULES,)))

    def assume_done(self, jobs: Iterable[str]) -> None:
        """For jobs that the workers have passed, and whose summaries left the bus before they were taken in."""
        with self.database.transaction() as database:
            database.executemany(
                "UPDATE jobs SET state = 'done' WHERE id = ? AND state = 'queued'", [(job,) for job in jobs]
            )

    def failed_attempt(self, job: str) -> int | None:
        """Which attempt failed, if the job stands as failed because its file could not be read."""
        query = "SELECT attempt FROM jobs WHERE id = ? AND state = 'failed' AND cause = 'unreadable'"
        with self.database.transaction() as database:
            row = database.execute(query, (job,)).fetchone()
        return int(row[0]) if row else None

    def open_letters(self) -> list[tuple[DeadLetter, int, int]]:
        """Those that nobody has retried or dismissed and whose granule has not succeeded since, with partition and
        offset.
        """
        with self.database.transaction() as database:
            return [
                (DeadLetter.decode(message), part, place) for message, part, place in database.execute(_OPEN_LETTERS)
            ]

    def close_letters(self, letters: Iterable[str], how: str) -> None:
        """`how` is `retried` or `dismissed`."""
        with self.database.transaction() as database:
            for letter in letters:
                database.execute("UPDATE letters SET closed = ? WHERE id = ?", (how, letter))
                if how == "dismissed":
                    job = "(SELECT coalesce(job, id) FROM letters WHERE id = ?)"
                    database.execute(
                        f"UPDATE jobs SET state = 'dismissed' WHERE state = 'failed' AND id = {job}", (letter,)
                    )

    def close(self) -> None:
        self.database.close()


def enter(
    database: sqlite3.Connection, job: str, facts: dict[str, Any], changes: dict[str, Any], condition: str = "1"
) -> None:
    """Add a job with `facts` and `changes`. If it is there, make only the `changes`, and only on `condition`."""
    row = {"id": job} | facts | changes
    updates = ", ".join(
        f"{name} = coalesce(excluded.{name}, {name})" if name == "uri" else f"{name} = excluded.{name}"
        for name in changes
    )
    insert = f"INSERT INTO jobs ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
    database.execute(f"{insert} ON CONFLICT (id) DO UPDATE SET {updates} WHERE {condition}", tuple(row.values()))
    supersede(database, row["granule"])


def _enter_notice(database: sqlite3.Connection, notice: Notice) -> None:
    facts = {"granule": notice.granule, "arrived": notice.arrived, "replay_run": notice.replay_run}
    changes = {
        "state": "queued",
        "uri": notice.uri,
        "attempt": notice.attempt,
        "cause": None,
        "error": None,
        "finished": None,
    }
    enter(database, notice.id, facts, changes, "state != 'done' AND excluded.attempt > attempt")
    database.execute("UPDATE jobs SET uri = ? WHERE id = ? AND uri IS NULL", (notice.uri, notice.id))


def _enter_summary(database: sqlite3.Connection, summary: Summary) -> None:
    changes = {name: getattr(summary, name) for name in ("granule", "uri", *_RESULTS)}
    changes |= {"state": "done", "cause": None, "error": None, "notice": None}
    for job in dict.fromkeys([summary.notice or summary.job, summary.job]):
        enter(database, job, {"arrived": summary.arrived, "replay_run": summary.replay_run}, changes)


def _enter_letter(database: sqlite3.Connection, letter: DeadLetter, record: Record) -> None:
    try:
        notice = Notice.decode(letter.original)
    except GranuleError:
        notice = None
    # NASA's names are unique, so a success under one mends its failure in any folder.
    is_dated = bool(letter.granule and start_in_name(letter.granule))
    row = (
        letter.id,
        notice and notice.id,
        notice and notice.attempt,
        letter.granule,
        letter.uri,
        is_dated,
        letter.failed,
    )
    database.execute(
        "INSERT OR IGNORE INTO letters VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL)",
        (*row, record.partition, record.offset, record.value),
    )
    if notice:
        facts = {"granule": notice.granule, "arrived": notice.arrived, "replay_run": notice.replay_run}
        changes = {"state": "failed", "uri": notice.uri, "attempt": notice.attempt, "finished": letter.failed}
        changes |= {"cause": letter.cause, "error": letter.error, "notice": None}
        enter(
            database, notice.id, facts, changes, "excluded.attempt - attempt >= (state != 'queued') AND state != 'done'"
        )


def supersede(database: sqlite3.Connection, granule: str) -> None:
    """Mark the jobs of this name that a later job of the same granule has overtaken, so that each is listed once."""
    query = (
        "SELECT id, uri, state, product, is_superseded FROM jobs WHERE granule "
        "= ? ORDER BY coalesce(finished, arrived) DESC, rowid DESC"
    )
    rows = database.execute(query, (granule,)).fetchall()
    changes = [
        (is_over, row[0]) for row, is_over in zip(rows, _overtaken(rows, granule), strict=True) if is_over != row[4]
    ]
    database.executemany("UPDATE jobs SET is_superseded = ? WHERE id = ?", changes)


def _overtaken(rows: list[Any], granule: str) -> Iterator[bool]:
    """A finished granule is known by its product, and any other by its address. `rows` are the newest first."""
    products, addresses, unfinished = set(), set(), set()
    for _, uri, state, product, _ in rows:
        if state == "done" and product:
            yield product in products or uri in unfinished
            products.add(product)
        else:
            yield uri in addresses or bool(products and state in ("failed", "dismissed") and start_in_name(granule))
            unfinished.update([] if uri in addresses else [uri])
        addresses.add(uri)
