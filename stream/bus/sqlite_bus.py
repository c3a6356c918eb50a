"""The embedded bus: one SQLite file, for the processes of one machine.

A topic is dealt into a few partitions. A member holds a partition's file lock while it works on a record,
so if it is killed the kernel frees the partition for the others at once.
"""

import fcntl
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO

from kustream.core.errors import Outage
from kustream.stream.bus.bus import NOTICE_TOPICS, Lag, Outgoing, Positions, Record, Topic, gunzip, gzip
from kustream.stream.config.config import EmbeddedSection
from kustream.stream.database import USED_BYTES, Database

PARTITIONS = 16
_POLL_SECONDS = 0.1
_PRUNED_AT_ONCE = 200
_RESULT_TOPICS = (Topic.CORRECTED, Topic.FALLBACK)

_SCHEMA = """
CREATE TABLE IF NOT EXISTS messages (
    id INTEGER PRIMARY KEY AUTOINCREMENT, topic TEXT, part INTEGER, sent REAL, value BLOB);
CREATE INDEX IF NOT EXISTS by_partition ON messages (topic, part, id);
CREATE INDEX IF NOT EXISTS by_topic ON messages (topic, id, sent);
CREATE TABLE IF NOT EXISTS offsets (grp TEXT, topic TEXT, part INTEGER, id INTEGER, PRIMARY KEY (grp, topic, part))
"""
_PACKING = "ALTER TABLE messages ADD COLUMN is_packed INTEGER"
_UNCOMMITTED = f"""
WITH parts(part) AS (VALUES {", ".join(f"({part})" for part in range(PARTITIONS))})
SELECT part, (
    SELECT {{}} FROM messages WHERE topic = :topic AND messages.part = parts.part AND id > coalesce(
        (SELECT id FROM offsets WHERE grp = :group AND topic = :topic AND offsets.part = parts.part), 0))
FROM parts
"""
_RECORDS = "SELECT part, id, value, is_packed FROM messages WHERE topic = ?"


def _packed(message: Outgoing) -> tuple[bytes, bool]:
    """What to store, and whether it is compressed. Only results are large enough to gain."""
    return (gzip(message.value), True) if message.topic in _RESULT_TOPICS else (message.value, False)


def _record(topic: Topic, part: int, offset: int, value: bytes, is_packed: bool | None) -> Record:
    return Record(topic, part, offset, gunzip(value) if is_packed else value)


class SqliteBus:
    def __init__(self, state: Path, prefix: str, retention: EmbeddedSection) -> None:
        self.database = Database(state / "bus.sqlite", _SCHEMA, _PACKING)
        self.locks = state / "locks"
        self._prefix, self._retention = prefix, retention

    def name(self, topic: Topic) -> str:
        return f"{self._prefix}.{topic}"

    def publish(self, messages: Sequence[Outgoing]) -> None:
        stored = [_packed(message) for message in messages]  # Before the lock, for which other workers wait.
        with self.database.transaction() as database:
            self._prune(database)
            database.commit()  # On a full disk the room must be freed even if these messages do not fit yet.
            database.execute("BEGIN IMMEDIATE")
            for message, packed in zip(messages, stored, strict=True):
                name = self.name(message.topic)
                # Keyed messages share partition 0, which keeps them in order.
                turn = "SELECT (part + 1) % ? FROM messages WHERE topic = ? ORDER BY id DESC LIMIT 1"
                row = None if message.key else database.execute(turn, (PARTITIONS, name)).fetchone()
                insert = "INSERT INTO messages (topic, part, sent, value, is_packed) VALUES (?, ?, ?, ?, ?)"
                database.execute(insert, (name, row[0] if row else 0, time.time(), *packed))

    def _prune(self, database: sqlite3.Connection) -> None:
        """Results expire as they do on Kafka. The other messages are small, and stay until `forget`."""
        oldest_kept = time.time() - self._retention.retention_hours * 3600
        first = "SELECT id, sent FROM messages WHERE topic = ? ORDER BY id LIMIT 1"
        for _ in range(_PRUNED_AT_ONCE):
            heads = [database.execute(first, (self.name(t),)).fetchone() for t in _RESULT_TOPICS]
            head = min(filter(None, heads), default=None)
            if not head:
                return
            if (
                head[1] >= oldest_kept
                and database.execute(USED_BYTES).fetchone()[0] <= self._retention.retention_gb * 1e9
            ):
                return
            database.execute("DELETE FROM messages WHERE id = ?", (head[0],))

    def forget(self, before: float, group: str, taken: dict[Topic, Positions], *, dry_run: bool) -> int:
        """Delete the small messages sent before a Unix time, as far as the register has `taken` them and the workers
        have committed them. Returns how many.
        """
        count, verb = 0, "SELECT count(*)" if dry_run else "DELETE"
        for topic, positions in taken.items():
            limits = self.lag(topic, group).committed if topic in NOTICE_TOPICS else positions
            with self.database.transaction() as database:
                for part, position in positions.items():
                    where = (self.name(topic), part, min(position, limits.get(part, 0)), before)
                    cursor = database.execute(
                        f"{verb} FROM messages WHERE topic = ? AND part = ? AND id < ? AND sent < ?", where
                    )
                    count += cursor.fetchone()[0] if dry_run else cursor.rowcount
        if not dry_run:
            with self.database.transaction() as database:
                self._prune(database)  # A bus on which nothing is published lets its results expire too.
        return count

    def presence(self, group: str) -> IO[str]:
        """The file on which each member holds a shared lock."""
        try:
            self.locks.mkdir(parents=True, exist_ok=True)
            return (self.locks / f"{group}@{self._prefix}").open("a")
        except OSError as error:
            raise Outage(f"{self.locks}: {error.strerror}") from error

    def has_members(self, group: str) -> bool:
        with self.presence(group) as file:
            try:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
            except BlockingIOError:
                return True
        return False

    def subscribe(self, topics: Sequence[Topic], group: str) -> "SqliteSubscription":
        return SqliteSubscription(self, group)

    def uncommitted(self, aggregate: str, topic: Topic, group: str) -> dict[int, int]:
        """An SQL aggregate of the group's uncommitted messages, for each partition that has some."""
        with self.database.transaction() as database:
            rows = database.execute(_UNCOMMITTED.format(aggregate), {"topic": self.name(topic), "group": group})
            return {part: value for part, value in rows if value}

    def backlog(self, topic: Topic, group: str) -> int:
        return sum(self.uncommitted("count(*)", topic, group).values())

    def lag(self, topic: Topic, group: str) -> Lag:
        with self.database.transaction() as database:
            query = "SELECT part, id + 1 FROM offsets WHERE grp = ? AND topic = ?"
            committed = dict(database.execute(query, (group, self.name(topic))))
        return Lag(self.backlog(topic, group), committed, committed)

    def commit(self, topic: Topic, group: str, positions: Positions) -> None:
        with self.database.transaction() as database:
            rows = [(group, self.name(topic), part, position - 1) for part, position in positions.items()]
            database.executemany("INSERT OR REPLACE INTO offsets VALUES (?, ?, ?, ?)", rows)

    def problem(self, topics: Sequence[Topic]) -> None:
        with self.database.transaction():
            return

    def advice(self, topics: Sequence[Topic]) -> list[str]:
        return []

    def read_from(self, topic: Topic, positions: Positions) -> Iterator[Record]:
        with self.database.transaction() as database:
            (end,) = database.execute("SELECT seq + 1 FROM sqlite_sequence").fetchone() or (0,)
        is_anew = max(positions.values(), default=0) > end
        query = f"{_RECORDS} AND part = ? AND id >= ? AND id < ? ORDER BY id LIMIT 500"
        for part in range(PARTITIONS):
            position = 0 if is_anew else positions.get(part, 0)
            while True:
                with self.database.transaction() as database:
                    rows = database.execute(query, (self.name(topic), part, position, end)).fetchall()
                if not rows:
                    break
                position = rows[-1][1] + 1
                yield from (_record(topic, *row) for row in rows)

    def read(self, topic: Topic, *, last: int | None = None, follow: bool = False) -> Iterator[Record]:
        from_end = "SELECT id FROM messages WHERE topic = ? ORDER BY id DESC LIMIT 1 OFFSET ?"
        with self.database.transaction() as database:
            (end,) = database.execute(from_end, (self.name(topic), 0)).fetchone() or (0,)
            before = None if last is None else database.execute(from_end, (self.name(topic), last)).fetchone()
        position, replacements = before[0] if before else 0, self.database.replacements
        while follow or position < end:
            if replacements != self.database.replacements:
                position, replacements = 0, self.database.replacements
            if record := self.first_after(topic, position):
                position = record.offset
                yield record
            elif follow:
                time.sleep(_POLL_SECONDS)
            else:
                return

    def first_after(self, topic: Topic, offset: int) -> Record | None:
        with self.database.transaction() as database:
            row = database.execute(f"{_RECORDS} AND id > ? ORDER BY id LIMIT 1", (self.name(topic), offset)).fetchone()
        return _record(topic, *row) if row else None

    def close(self) -> None:
        self.database.close()


class SqliteSubscription:
    def __init__(self, bus: SqliteBus, group: str) -> None:
        self._bus, self._group = bus, group
        self._lock: IO[str] | None = None
        self._presence: IO[str] | None = None

    def poll(self, timeout: float, topics: Sequence[Topic]) -> Record | None:
        if self._presence is None or not os.fstat(self._presence.fileno()).st_nlink:
            self.close()
            self._presence = self._bus.presence(self._group)
            fcntl.flock(self._presence, fcntl.LOCK_SH)
        deadline = time.monotonic() + timeout
        while True:
            for topic in topics:
                if record := self._claim(topic):
                    return record
            self._release()
            if (left := deadline - time.monotonic()) <= 0:
                return None
            time.sleep(min(left, _POLL_SECONDS))

    def _claim(self, topic: Topic) -> Record | None:
        heads = self._bus.uncommitted("min(id)", topic, self._group)
        for part in sorted(heads, key=heads.__getitem__):
            # Another member may have committed the head before we got the lock.
            if self._take_lock(topic, part) and (
                head := self._bus.uncommitted("min(id)", topic, self._group).get(part)
            ):
                return self._bus.first_after(topic, head - 1)
        return None

    def _take_lock(self, topic: Topic, part: int) -> bool:
        self._release()
        try:
            self._bus.locks.mkdir(parents=True, exist_ok=True)
            self._lock = (self._bus.locks / f"{self._group}@{self._bus.name(topic)}@{part}").open("a")
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError as error:
            raise Outage(f"{self._bus.locks}: {error.strerror}") from error
        return True

    def commit(self, record: Record) -> bool:
        name = self._bus.name(record.topic)
        # In a file that has been replaced, this offset would skip other messages.
        insert = """INSERT OR REPLACE INTO offsets
            SELECT ?, topic, part, id FROM messages WHERE id = ? AND topic = ? AND (is_packed OR value = ?)"""
        with self._bus.database.transaction() as database:
            is_committed = database.execute(insert, (self._group, record.offset, name, record.value)).rowcount > 0
        self._release()
        return is_committed

    def keep_alive(self) -> None:
        """The lock does not expire."""

    def close(self) -> None:
        self._release()
        if self._presence:
            self._presence.close()
            self._presence = None

    def _release(self) -> None:
        if self._lock:
            self._lock.close()
            self._lock = None
