"""Whether content that was published before needs a notice once more.

A live job's id is the hash of its content. If other content has taken its name since, and it then comes back, it is
delivered again as a new job, `<hash>.2` and so on. So readers do not drop its results as repeats.
"""

import time
from collections.abc import Iterator
from typing import Any, NamedTuple

from kustream.sources.rules import may_pass
from kustream.stream.bus.messages import Notice, content_of
from kustream.stream.register.register import Register
from kustream.stream.register.unanswered import LOST_CAUSE

_LONGEST_RETRY_SECONDS = 86400.0
_REPLACED_WITHIN_SECONDS = 7 * 86400.0
_FINISHED = "coalesce({0}.finished, {0}.arrived, 0)"
_DELIVERIES = f"""
SELECT id, uri, state, cause, attempt, arrived, cause IS 'replaced' OR EXISTS (
    SELECT 1 FROM jobs AS other WHERE other.granule = jobs.granule AND other.uri = jobs.uri
    AND other.replay_run IS NULL AND other.cause IS NOT 'replaced' AND substr(other.id, 1, length(:id)) != :id
    AND (other.state = 'queued' OR {_FINISHED.format("other")} > {_FINISHED.format("jobs")}))
FROM jobs WHERE id = :id OR (id > :id || '.' AND id < :id || '/') ORDER BY length(id), id
"""
_FAILED = """SELECT id, uri, cause, attempt, coalesce(finished, arrived) FROM jobs
WHERE state != 'done' AND state IN ('failed', 'lost') AND cause NOT NULL AND replay_run IS NULL AND NOT is_superseded"""
_REUSED_ADDRESSES = """
SELECT uri, group_concat(id, ' '), max(finished) FROM jobs
WHERE replay_run IS NULL AND granule IN (SELECT granule FROM jobs WHERE finished > ? AND replay_run IS NULL)
GROUP BY uri HAVING count(*) > 1 AND uri IS NOT NULL AND NOT max(state = 'queued')
"""


class _Delivery(NamedTuple):
    id: str
    uri: str | None
    state: str
    cause: str | None
    attempt: int
    arrived: float | None
    is_replaced: bool


class Recheck(NamedTuple):
    """Contents that may need another notice, wherever the source has them now."""

    uri: str
    contents: tuple[str, ...]
    finished: float
    """When their last job ended. So one recheck is enough until another has ended."""


def _is_worth_retrying(cause: str, *, is_remote: bool) -> bool:
    return cause == LOST_CAUSE or may_pass(cause, is_remote=is_remote)


def next_notice(register: Register, notice: Notice) -> Notice | None:
    """`notice` as a retry or as a new delivery, if its content has been published and needs either."""
    with register.database.transaction() as database:
        deliveries = [_Delivery(*row) for row in database.execute(_DELIVERIES, {"id": notice.id})]
    if not deliveries or any(delivery.state == "queued" for delivery in deliveries):
        return None
    last = deliveries[-1]
    changes: dict[str, Any]
    if last.state in ("failed", "lost") and _is_worth_retrying(last.cause or "", is_remote=notice.is_remote):
        # It has had its time, so it goes after the new granules, and its next failure is a dead letter again.
        changes = {"id": last.id, "attempt": last.attempt + 1, "waiting_since": last.arrived}
    elif all(delivery.is_replaced for delivery in deliveries):
        changes = {"id": f"{notice.id}.{int(last.id.partition('.')[2] or 1) + 1}"}
    else:
        return None
    return notice.model_copy(update=changes)


def due_rechecks(register: Register, first_delay: float) -> Iterator[Recheck]:
    """The lost jobs, the failures that may have passed, and the addresses that have held several contents.

    The delay before a failure is retried doubles with each attempt. An address is rechecked because workers may have
    finished its contents out of order, or have read one that the watcher never saw.
    """
    with register.database.transaction() as database:
        failed = database.execute(_FAILED).fetchall()
        reused = database.execute(_REUSED_ADDRESSES, (time.time() - _REPLACED_WITHIN_SECONDS,)).fetchall()
    for job, uri, cause, attempt, finished in failed:
        delay = min(first_delay * 2.0 ** min(attempt, 40), _LONGEST_RETRY_SECONDS)
        is_due = not 0 <= time.time() - finished < delay
        if is_due and _is_worth_retrying(cause, is_remote=not uri.startswith("file:")):
            yield Recheck(uri, (content_of(job),), finished)
    for uri, jobs, finished in reused:
        yield Recheck(uri, tuple(sorted(set(map(content_of, jobs.split())))), finished)
