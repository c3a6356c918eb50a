"""Drop old records from the state folder. Unfinished work, open failures and the record of what is covered all stay."""

import time
from collections.abc import Iterator
from contextlib import closing

from kustream.stream.bus.sqlite_bus import SqliteBus
from kustream.stream.config.config import Config
from kustream.stream.operations.retention import Pruned
from kustream.stream.register.follower import REGISTERED_TOPICS
from kustream.stream.register.gaps import granule_spans, merged, pruned_spans
from kustream.stream.register.register import Register
from kustream.stream.watcher.ledger import Ledger
from kustream.system.files import is_address

_IS_OLD = """arrived < :before AND coalesce(finished, 0) < :before
AND (state IN ('done', 'dismissed', 'lost') OR (state = 'failed' AND is_superseded))"""
_FEED_KEEPS_SECONDS = 30 * 86400
"""Far longer than PPS does."""


def prune_state(config: Config, register: Register, *, dry_run: bool) -> Iterator[Pruned]:
    state, before = config.need("state"), _cutoff(config, register)
    counts = {"records of granules": _prune_register(register, before, dry_run)}
    if (state / "watcher.sqlite").exists():
        with closing(Ledger(state)) as ledger:
            counts["records of files that are gone"] = ledger.forget(
                before, lambda path: _is_gone(config, path, before), dry_run=dry_run
            )
    if not config.kafka and (state / "bus.sqlite").exists():
        taken = {topic: register.positions(topic) for topic in REGISTERED_TOPICS}
        with closing(SqliteBus(state, config.topic_prefix, config.embedded)) as bus:
            counts["messages"] = bus.forget(before, config.group, taken, dry_run=dry_run)
    yield from (Pruned("state", f"{count:,} {what}", count) for what, count in counts.items() if count)


def _cutoff(config: Config, register: Register) -> float:
    """The Unix time before which records go. Over the size limit, it leaves the newest that fit."""
    limit = config.retention.state
    before = time.time() - limit.days * 86400 if limit.days else 0
    if limit.gb and (used := register.database.used_bytes()) > limit.gb * 1e9:
        with register.database.transaction() as database:
            (count,) = database.execute("SELECT count(*) FROM jobs").fetchone()
            newest_dropped = "SELECT max(arrived, coalesce(finished, 0)) FROM jobs ORDER BY 1 DESC LIMIT 1 OFFSET ?"
            row = database.execute(newest_dropped, (int(count * limit.gb * 1e9 / used),)).fetchone()
        before = max(before, ((row and row[0]) or 0) + 1e-6)
    return before


def _prune_register(register: Register, before: float, dry_run: bool) -> int:
    old = {"before": before}
    with register.database.transaction() as database:
        count: int = database.execute(f"SELECT count(*) FROM jobs WHERE {_IS_OLD}", old).fetchone()[0]
    if dry_run or not count:
        return count
    spans = merged([*pruned_spans(register), *(span for _, span in granule_spans(register, _IS_OLD, **old))])
    still_open = {dead_letter.id for dead_letter, _, _ in register.open_dead_letters()}
    with register.database.transaction() as database:
        database.execute("DELETE FROM covered")
        database.executemany("INSERT INTO covered VALUES (?, ?)", spans)
        # A dead letter that a later success has closed must not open again when that success is forgotten.
        old_ids = database.execute("SELECT id FROM letters WHERE failed < :before", old).fetchall()
        database.executemany("DELETE FROM letters WHERE id = ?", [row for row in old_ids if row[0] not in still_open])
        database.execute(f"DELETE FROM jobs WHERE {_IS_OLD}", old)
        database.execute("DELETE FROM files WHERE arrived < :before AND state = 'duplicate'", old)
        database.execute(
            "UPDATE runs SET total = NULL WHERE id < strftime('%Y%m%dT%H%M%SZ~', :before, 'unixepoch')", old
        )
    register.database.compact()
    return count


def _is_gone(config: Config, path: str, before: float) -> bool:
    """Whether the watcher will never see this file again.

    An empty inbox does not count, since it may be unmounted. A bucket or an archive may list a granule for ever.
    """
    if is_address(path):
        return path.startswith("pps://nrt/") and before < time.time() - _FEED_KEEPS_SECONDS
    inbox = config.inbox
    return bool(inbox and not (inbox / path).exists() and inbox.is_dir() and next(inbox.iterdir(), None))
