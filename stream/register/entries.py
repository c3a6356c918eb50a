"""What each kind of message changes in the register. Messages may come in any order, and more than once."""

import sqlite3
from collections.abc import Iterable, Iterator
from typing import Any

from kustream.core.errors import GranuleError
from kustream.granules.names import start_in_name
from kustream.legacy import state as legacy_state
from kustream.stream.bus.bus import Record, Topic
from kustream.stream.bus.messages import DeadLetter, Decision, Notice, Summary
from kustream.system.files import printable

_RESULTS = (
    "uri",
    "finished",
    "last_scan_time",
    "profiles",
    "corrected",
    "fallback",
    "bad_scans",
    "library_id",
    "product",
)
_CANCELLED = "state = 'dismissed', cause = 'cancelled', error = 'its replay was cancelled', notice = NULL"


def enter_record(database: sqlite3.Connection, record: Record) -> None:
    """Raises `GranuleError` for a malformed message."""
    if record.topic == Topic.DONE:
        _enter_summary(database, Summary.decode(record.value))
    elif record.topic == Topic.FAILED:
        _enter_dead_letter(database, DeadLetter.decode(record.value), record)
    elif record.topic == Topic.CONTROL:
        decision = Decision.decode(record.value)
        enter_dismissal(database, decision.dismissed_letters)
        if decision.cancelled_run:
            _enter_cancellation(database, decision.cancelled_run)
    else:
        enter_notice(database, Notice.decode(record.value))


def enter(
    database: sqlite3.Connection, job: str, facts: dict[str, Any], changes: dict[str, Any], condition: str = "1"
) -> None:
    """Add a job with `facts` and `changes`. If it is there, make only the `changes`, and only on `condition`."""
    row = {name: _printable(value) for name, value in ({"id": job} | facts | changes).items()}
    updates = ", ".join(
        f"{name} = coalesce(excluded.{name}, {name})" if name == "uri" else f"{name} = excluded.{name}"
        for name in changes
    )
    insert = f"INSERT INTO jobs ({', '.join(row)}) VALUES ({', '.join('?' * len(row))})"
    database.execute(f"{insert} ON CONFLICT (id) DO UPDATE SET {updates} WHERE {condition}", tuple(row.values()))
    _supersede(database, row["granule"])


def _printable(value: Any) -> Any:
    """`granules` prints stored text as it is, so control characters from the bus are escaped here."""
    return printable(value, 4000) if isinstance(value, str) and not value.isprintable() else value


def enter_notice(database: sqlite3.Connection, notice: Notice) -> None:
    facts = {"granule": notice.granule, "arrived": notice.arrived, "replay_run": notice.replay_run}
    changes = {"state": "queued", "uri": notice.uri, "attempt": notice.attempt} | dict.fromkeys(
        ("cause", "error", "finished")
    )
    enter(database, notice.id, facts, changes, "state != 'done' AND excluded.attempt - attempt >= (state != 'lost')")
    database.execute("UPDATE jobs SET uri = ? WHERE id = ? AND uri IS NULL", (_printable(notice.uri), notice.id))
    if (
        notice.replay_run
        and database.execute("SELECT 1 FROM runs WHERE id = ? AND is_cancelled", (notice.replay_run,)).fetchone()
    ):
        _cancel(database, "id", notice.id)


def _enter_summary(database: sqlite3.Connection, summary: Summary) -> None:
    first = summary.first_scan_time
    if first is None and summary.last_scan_time is not None:
        first = legacy_state.first_scan_time(summary.last_scan_time, summary.scans, summary.satellite)
    changes = {name: getattr(summary, name) for name in ("granule", *_RESULTS)} | dict.fromkeys(
        ("cause", "error", "notice")
    )
    changes |= {"state": "done", "first_scan_time": first, "is_pruned": 0}
    facts = {"arrived": summary.arrived, "replay_run": summary.replay_run}
    if summary.notice not in (None, summary.job):
        replaced = {"cause": "replaced", "error": "the file had other content by the time that it was read"}
        enter(database, str(summary.notice), facts, changes | replaced)
    enter(database, summary.job, facts, changes)


def _enter_dead_letter(database: sqlite3.Connection, dead_letter: DeadLetter, record: Record) -> None:
    try:
        notice = Notice.decode(dead_letter.original)
    except GranuleError:
        notice = None
    # NASA's names are unique, so a success under one mends its failure in any folder.
    is_dated = bool(dead_letter.granule and start_in_name(dead_letter.granule))
    row = (
        dead_letter.id,
        notice and notice.id,
        notice and notice.attempt,
        dead_letter.granule,
        dead_letter.uri,
        is_dated,
        dead_letter.failed,
    )
    database.execute(
        "INSERT OR IGNORE INTO letters VALUES (?, ?, ?, ?, ?, ?, ?, ?, ?, ?, NULL)",
        (*row, record.partition, record.offset, record.value),
    )
    if notice:
        facts = {"granule": notice.granule, "arrived": notice.arrived, "replay_run": notice.replay_run}
        changes = {"state": "failed", "uri": notice.uri, "attempt": notice.attempt, "finished": dead_letter.failed}
        changes |= {"cause": dead_letter.cause, "error": dead_letter.error, "notice": None}
        is_open = "(state IN ('queued', 'lost') OR cause IS 'cancelled')"
        enter(database, notice.id, facts, changes, f"excluded.attempt - attempt >= (NOT {is_open}) AND state != 'done'")


def enter_dismissal(database: sqlite3.Connection, dead_letters: Iterable[str]) -> None:
    for dead_letter in dead_letters:
        database.execute("UPDATE letters SET closed = 'dismissed' WHERE id = ?", (dead_letter,))
        own = "(SELECT job, attempt FROM letters WHERE id = ?)"
        database.execute(
            f"UPDATE jobs SET state = 'dismissed' WHERE state = 'failed' AND (id, attempt) = {own}", (dead_letter,)
        )
        for (granule,) in database.execute("SELECT granule FROM letters WHERE id = ?", (dead_letter,)).fetchall():
            _supersede(database, granule)


def _enter_cancellation(database: sqlite3.Connection, run: str) -> None:
    database.execute(
        "INSERT INTO runs (id, is_cancelled) VALUES (?, 1) ON CONFLICT DO UPDATE SET is_cancelled = 1", (run,)
    )
    _cancel(database, "replay_run", run)


def _cancel(database: sqlite3.Connection, column: str, value: str) -> None:
    """What `retry` has resent since is still wanted."""
    which = f"{column} = ? AND state IN ('queued', 'lost') AND attempt = 0"
    granules = database.execute(f"SELECT granule FROM jobs WHERE {which}", (value,)).fetchall()
    database.execute(f"UPDATE jobs SET {_CANCELLED} WHERE {which}", (value,))
    for (granule,) in granules:
        _supersede(database, granule)


def _supersede(database: sqlite3.Connection, granule: str) -> None:
    """Mark the jobs of this name that a later job of the same granule has replaced, so that each is listed once."""
    # A file that is replaced while a worker has it is still queued when the old one finishes.
    is_awaited = "state = 'queued' AND arrived = max(arrived) OVER ()"
    order = f"state = 'dismissed', {is_awaited} DESC, coalesce(finished, arrived) DESC"
    order += ", cause IS 'replaced', rowid DESC"
    query = f"SELECT id, uri, state, product, is_superseded FROM jobs WHERE granule = ? ORDER BY {order}"
    rows = database.execute(query, (granule,)).fetchall()
    marks = zip(rows, _superseded(rows, granule), strict=True)
    database.executemany(
        "UPDATE jobs SET is_superseded = ? WHERE id = ?", [(mark, row[0]) for row, mark in marks if mark != row[4]]
    )


def _superseded(rows: list[Any], granule: str) -> Iterator[bool]:
    """`rows` are the newest first, and the dismissed last. A finished granule is known by its product, and any other by
    its address or, since NASA never uses one twice, by a name of NASA's.
    """
    products, addresses, unfinished = set[str](), set[str](), set[str]()
    has_nasa_name = len(rows) > 1 and start_in_name(granule) is not None
    for _, uri, state, product, _ in rows:
        uri = granule if has_nasa_name else uri
        if state == "done" and product:
            yield product in products or uri in unfinished
            products.add(product)
        else:
            yield uri in addresses
            unfinished.update([] if uri in addresses else [uri])
        addresses.add(uri)
