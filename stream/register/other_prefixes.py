"""Carry the live jobs over when `topic_prefix` has changed.

Each prefix has its own topics and its own register, but they share the watcher's ledger. So the watcher would never
publish again what it had queued under the old prefix, where no worker looks any more.
"""

import logging
from contextlib import closing
from typing import Any

from kustream.stream.bus.messages import Notice
from kustream.stream.config.config import Config
from kustream.stream.register.register import Register

log = logging.getLogger("kustream.stream.register")


def adopt_other_prefixes(register: Register, config: Config) -> None:
    """Copy the live jobs that the state folder's other registers have gained since this was last done.

    Those that were queued or failed there are queued here, and the watcher publishes them as it does a lost notice.
    """
    for path in sorted(config.state.glob("granules.*.sqlite")) if config.state else ():
        prefix = path.name.removeprefix("granules.").removesuffix(".sqlite")
        if prefix != config.topic_prefix:
            with closing(Register(config.state, prefix)) as other:
                if count := _adopt(register, other, f"adopted from {prefix}"):
                    log.warning("%d granules were unfinished under the topic prefix %s; queued again", count, prefix)


def _adopt(register: Register, other: Register, milestone: str) -> int:
    """Returns how many are queued."""
    with register.database.transaction() as database:
        earlier = database.execute("SELECT reached FROM milestones WHERE name = ?", (milestone,)).fetchone()
    with other.database.transaction() as database:
        query = "SELECT * FROM jobs WHERE replay_run IS NULL AND arrived > ?"
        cursor = database.execute(query, earlier or (0,))
        columns = [column[0] for column in cursor.description]
        jobs = [_requeued(dict(zip(columns, row, strict=True))) for row in cursor]
        covered = [] if earlier else database.execute("SELECT * FROM covered").fetchall()
    if not jobs:
        return 0
    insert = f"INSERT OR IGNORE INTO jobs ({', '.join(columns)}) VALUES (:{', :'.join(columns)})"
    with register.database.transaction() as database:
        added = [job for job in jobs if database.execute(insert, job).rowcount]
        database.executemany("INSERT INTO covered VALUES (?, ?)", covered)
        latest = max(job["arrived"] for job in jobs)
        database.execute("INSERT OR REPLACE INTO milestones VALUES (?, ?)", (milestone, latest))
    return sum(job["state"] == "queued" for job in added)


def _requeued(job: dict[str, Any]) -> dict[str, Any]:
    """A failed job is queued too, since its dead letter lies in the old topic, where `retry` cannot reach it."""
    if not job["uri"] or not (job["state"] == "queued" or (job["state"] == "failed" and not job["is_superseded"])):
        return job
    notice = Notice(id=job["id"], uri=job["uri"], size=0, mtime_ns=0, arrived=job["arrived"], attempt=job["attempt"])
    return (
        job
        | dict.fromkeys(("finished", "cause", "error"))
        | {"state": "queued", "notice": job["notice"] or notice.encode()}
    )
