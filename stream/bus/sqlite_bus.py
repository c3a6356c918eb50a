"""The embedded bus: one SQLite file, for the processes of one machine.

A topic's messages are spread over a few partitions. A worker holds a partition's file lock while it works on a record,
so if it is killed the kernel frees the partition for the others at once.
"""

import fcntl
import os
import sqlite3
import time
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any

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
_ADD_COMPRESSION = "ALTER TABLE messages ADD COLUMN is_packed INTEGER"
# A record that is committed ahead of others in its partition has a row of its own in `offsets` until they follow:
# the group's name with this ending, and the record's id as `part`. So older releases still open the file.
_AHEAD = "/ahead"
_PARTS = f"WITH parts(part) AS (VALUES {', '.join(f'({part})' for part in range(PARTITIONS))})"
_IS_UNCOMMITTED = f"""topic = :topic AND messages.part = parts.part
AND id > coalesce((SELECT id FROM offsets WHERE grp = :group AND topic = :topic AND offsets.part = parts.part), 0)
AND id NOT IN (SELECT id FROM offsets WHERE grp = :group || '{_AHEAD}' AND topic = :topic)"""
_UNCOMMITTED = f"{_PARTS} SELECT part, (SELECT {{}} FROM messages WHERE {_IS_UNCOMMITTED}) FROM parts"
_WAITING = f"""{_PARTS} SELECT parts.part, id, value, is_packed
FROM parts CROSS JOIN messages INDEXED BY by_partition WHERE {_IS_UNCOMMITTED}"""
_RECORDS = "SELECT part, id, value, is_packed FROM messages WHERE topic = ?"


def _compressed(message: Outgoing) -> tuple[bytes, bool]:
    """What to store, and whether it is compressed. Only results are large enough to gain."""
    return (gzip(message.value), True) if message.topic in _RESULT_TOPICS else (message.value, False)


def _record(topic: Topic, part: int, offset: int, value: bytes, is_packed: bool | None) -> Record:
    return Record(topic, part, offset, gunzip(value) if is_packed else value)


def _open_lock_file(path: Path) -> IO[str]:
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        return path.open("a")
    except OSError as error:
        raise Outage(f"{path.parent}: {error.strerror}") from error


class SqliteBus:
    def __init__(self, state: Path, prefix: str, retention: EmbeddedSection, *, create: bool = True) -> None:
        self.database = Database(state / "bus.sqlite", _SCHEMA, _ADD_COMPRESSION, create=create)
        self.locks = state / "locks"
        self._prefix, self._retention = prefix, retention

    def name(self, topic: Topic) -> str:
        return f"{self._prefix}.{topic}"

    def publish(self, messages: Sequence[Outgoing]) -> None:
        stored = [
            _compressed(message) for message in messages
        ]  # Compress first: other workers wait during the transaction.
        with self.database.transaction() as database:
            self._prune(database)
            database.commit()  # On a full disk, keep what was pruned even if the insert below fails.
            database.execute("BEGIN IMMEDIATE")
            for message, packed in zip(messages, stored, strict=True):
                name = self.name(message.topic)
                # Keyed messages share partition 0, which keeps them in order.
                next_part = "SELECT (part + 1) % ? FROM messages WHERE topic = ? ORDER BY id DESC LIMIT 1"
                row = None if message.key else database.execute(next_part, (PARTITIONS, name)).fetchone()
                insert = "INSERT INTO messages (topic, part, sent, value, is_packed) VALUES (?, ?, ?, ?, ?)"
                database.execute(insert, (name, row[0] if row else 0, time.time(), *packed))

    def _prune(self, database: sqlite3.Connection) -> None:
        """Results expire as they do on Kafka. The other messages are small, and stay until `forget`."""
        oldest_kept = time.time() - self._retention.retention_hours * 3600
        first = "SELECT id, sent FROM messages WHERE topic = ? ORDER BY id LIMIT 1"
        for _ in range(_PRUNED_AT_ONCE):
            rows = [database.execute(first, (self.name(topic),)).fetchone() for topic in _RESULT_TOPICS]
            if not any(rows):
                return
            oldest_id, sent = min(filter(None, rows))
            if sent >= oldest_kept and database.execute(USED_BYTES).fetchone()[0] <= self._retention.retention_gb * 1e9:
                return
            database.execute("DELETE FROM messages WHERE id = ?", (oldest_id,))

    def forget(self, before: float, group: str, taken: dict[Topic, Positions], *, dry_run: bool) -> int:
        """Delete the messages sent `before` a Unix time, and return how many.

        `taken` says how far the register has read each topic, and nothing beyond that is deleted. Nor is a notice
        that `group` has not committed.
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
                self._prune(database)  # `publish` prunes too, but results must also expire on an idle bus.
        return count

    def membership_file(self, group: str) -> Path:
        """The file on which each member of the group holds a shared lock."""
        return self.locks / f"{group}@{self._prefix}"

    def has_members(self, group: str) -> bool:
        try:
            with self.membership_file(group).open() as file:
                fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return True
        except FileNotFoundError:
            return False
        except OSError as error:
            raise Outage(f"{self.locks}: {error.strerror}") from error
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
        """Its partitions are never down, but opening the file may raise `Outage`."""
        with self.database.transaction():
            return

    def missing(self, topics: Sequence[Topic]) -> list[str]:
        """Its topics need not be created."""
        return []

    def advice(self, topics: Sequence[Topic]) -> list[str]:
        return []

    def read_from(self, topic: Topic, positions: Positions) -> Iterator[Record]:
        with self.database.transaction() as database:
            (end,) = database.execute("SELECT seq + 1 FROM sqlite_sequence").fetchone() or (0,)
        # A position past the end belongs to an earlier file that this one has replaced.
        was_replaced = max(positions.values(), default=0) > end
        query = f"{_RECORDS} AND part = ? AND id >= ? AND id < ? ORDER BY id LIMIT 500"
        for part in range(PARTITIONS):
            position = 0 if was_replaced else positions.get(part, 0)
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
        self._membership: IO[str] | None = None

    def poll(self, timeout: float, topics: Sequence[Topic]) -> Record | None:
        self._join()
        deadline = time.monotonic() + timeout
        while True:
            for topic in topics:
                if record := self._claim_oldest(topic):
                    return record
            self._release()
            if (left := deadline - time.monotonic()) <= 0:
                return None
            time.sleep(min(left, _POLL_SECONDS))

    def _join(self) -> None:
        # A file with no links was deleted, so `has_members` would no longer see our lock on it.
        if self._membership is None or not os.fstat(self._membership.fileno()).st_nlink:
            self.close()
            self._membership = _open_lock_file(self._bus.membership_file(self._group))
            fcntl.flock(self._membership, fcntl.LOCK_SH)

    def waiting(self, topic: Topic) -> list[Record]:
        return [_record(topic, *row) for row in self._select_waiting(topic, "ORDER BY id")]

    def claim(self, record: Record) -> bool:
        self._join()
        if not self._take_lock(record.topic, record.partition):
            return False
        rows = self._select_waiting(record.topic, f"AND id = {record.offset:d}")
        return [_record(record.topic, *row) for row in rows] == [record]

    def _select_waiting(self, topic: Topic, clause: str) -> list[Any]:
        with self._bus.database.transaction() as database:
            names = {"topic": self._bus.name(topic), "group": self._group}
            return database.execute(f"{_WAITING} {clause}", names).fetchall()

    def _claim_oldest(self, topic: Topic) -> Record | None:
        """The oldest uncommitted record in a partition that no other worker has locked. That partition stays locked."""
        oldest_ids = self._bus.uncommitted("min(id)", topic, self._group)
        for part in sorted(oldest_ids, key=oldest_ids.__getitem__):
            if not self._take_lock(topic, part):
                continue
            # Ask again: another worker may have committed that record just before we got the lock.
            if oldest_id := self._bus.uncommitted("min(id)", topic, self._group).get(part):
                return self._bus.first_after(topic, oldest_id - 1)
        return None

    def _take_lock(self, topic: Topic, part: int) -> bool:
        self._release()
        self._lock = _open_lock_file(self._bus.locks / f"{self._group}@{self._bus.name(topic)}@{part}")
        try:
            fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except BlockingIOError:
            return False
        except OSError as error:
            raise Outage(f"{self._bus.locks}: {error.strerror}") from error
        return True

    def commit(self, record: Record) -> bool:
        """Mark the record, and then move the partition's offset past the marks that no uncommitted record precedes."""
        names: dict[str, Any] = {"topic": self._bus.name(record.topic), "group": self._group}
        names |= {"ahead": self._group + _AHEAD, "part": record.partition, "id": record.offset, "value": record.value}
        # Commit only if that message is still at this offset. In a replaced file the offset would skip others.
        mark = """INSERT OR REPLACE INTO offsets SELECT :ahead, topic, id, id FROM messages
            WHERE id = :id AND topic = :topic AND (is_packed OR value = :value)"""
        first_uncommitted = f"SELECT * FROM ({_UNCOMMITTED.format('min(id)')}) WHERE part = :part"
        in_order = """offsets AS marks WHERE grp = :ahead AND topic = :topic
            AND (SELECT part FROM messages WHERE id = marks.id) = :part AND id < coalesce(:first, id + 1)"""
        with self._bus.database.transaction() as database:
            is_committed = database.execute(mark, names).rowcount > 0
            names["first"] = database.execute(first_uncommitted, names).fetchone()[1]
            (names["last"],) = database.execute(f"SELECT max(id) FROM {in_order}", names).fetchone()
            if names["last"]:
                advance = "ON CONFLICT DO UPDATE SET id = max(id, excluded.id)"
                database.execute(f"INSERT INTO offsets VALUES (:group, :topic, :part, :last) {advance}", names)
                database.execute(f"DELETE FROM {in_order}", names)
        self._release()
        return is_committed

    def keep_alive(self) -> None:
        """The lock does not expire."""

    def close(self) -> None:
        self._release()
        if self._membership:
            self._membership.close()
            self._membership = None

    def _release(self) -> None:
        if self._lock:
            self._lock.close()
            self._lock = None
