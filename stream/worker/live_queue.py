"""Choose the live notice to handle next, so that a new granule waits neither for a backlog nor for files that fail."""

import time
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import dataclass

from kustream.core.errors import GranuleError
from kustream.granules.names import start_in_name
from kustream.stream.bus.bus import Record, Subscription, Topic
from kustream.stream.bus.messages import Notice
from kustream.stream.worker.retry_policy import RetryPolicy

_FUTURE_SECONDS = 86400


@dataclass(frozen=True)
class _Waiting:
    record: Record
    notice: Notice
    observed: float
    """The Unix time in its name. 0 if there is none, or if it lies in the future."""


class LiveQueue:
    """While all goes well, only a granule that is newer than any taken so far goes ahead of the bus's own order.

    While some fail, the order is: a new granule, the newest, those not yet tried, and last the retries that are due.
    """

    def __init__(self, subscription: Subscription, policy: RetryPolicy) -> None:
        self._subscription, self._policy = subscription, policy
        self._decoded: dict[Record, _Waiting | None] = {}
        self._newest_taken = self._latest_arrival_taken = 0.0
        self.is_in_bus_order = True
        """Whether the bus's next live notice is the right one, if `claim_next` gave none."""

    def claim_next(self) -> Record | None:
        waiting = self._waiting()
        if not self._decoded:
            self._policy.forget(Topic.GRANULES)
        has_failures = self._policy.has_just_failed or any(one.notice.waiting_since for one in waiting)
        self.is_in_bus_order = not (waiting and has_failures)
        return next((record for record in self._by_priority(waiting) if self._subscription.claim(record)), None)

    def note_taken(self, notice: Notice) -> None:
        if not notice.replay_run:
            self._newest_taken = max(self._newest_taken, _observed(notice))
            self._latest_arrival_taken = max(self._latest_arrival_taken, min(notice.arrived, time.time()))

    def has_one_before(self, notice: Notice) -> bool:
        """Whether a notice waits that should go before this one, if this one's download has stalled."""
        arrived = 0 if notice.replay_run or notice.waiting_since else notice.arrived
        return any(not one.notice.waiting_since and one.notice.arrived > arrived for one in self._waiting())

    def _waiting(self) -> list[_Waiting]:
        known = self._decoded
        records = self._subscription.waiting(Topic.GRANULES)
        self._decoded = {record: known[record] if record in known else _decode(record) for record in records}
        for record, notice in self._policy.held.items():
            if one := self._decoded.get(record):
                self._decoded[record] = _Waiting(record, notice, one.observed)
        return list(filter(None, self._decoded.values()))

    def _by_priority(self, waiting: list[_Waiting]) -> Iterator[Record]:
        """A new granule is tried even during an outage: it may be the first that works."""
        untried = [one for one in waiting if not one.notice.waiting_since]
        newest = max(untried, key=lambda one: one.observed, default=None)
        if newest and newest.observed > self._newest_taken:
            yield newest.record
        if self.is_in_bus_order:
            return
        yield from (record for record, one in self._decoded.items() if one is None)  # Each becomes a dead letter.
        untried.sort(key=lambda one: one.notice.arrived, reverse=True)
        if untried and self._latest_arrival_taken < untried[0].notice.arrived <= time.time():
            yield untried[0].record
        if not self._policy.is_paused(Topic.GRANULES):
            newest = max(waiting, key=lambda one: (one.observed, one.notice.arrived))
            retries = sorted((one for one in waiting if one.notice.waiting_since), key=_retry_time)
            yield from (one.record for one in (newest, *untried, *retries) if self._policy.is_due(one.notice))


def _decode(record: Record) -> _Waiting | None:
    with suppress(GranuleError):
        notice = Notice.decode(record.value)
        return _Waiting(record, notice, _observed(notice))
    return None


def _observed(notice: Notice) -> float:
    start = start_in_name(notice.granule)
    return start.timestamp() if start and start.timestamp() < time.time() + _FUTURE_SECONDS else 0


def _retry_time(one: _Waiting) -> float:
    return one.notice.retry_at or 0
