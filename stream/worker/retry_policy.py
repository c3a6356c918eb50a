"""When to try a granule again and when to give up, for each kind of failure in `kustream/sources/rules.py`."""

import logging
import time
from dataclasses import dataclass, field

from kustream.core.errors import GranuleError, LoginError, SourceError
from kustream.sources.retries import LONGEST_RETRY_AFTER_SECONDS
from kustream.sources.rules import Archived, GaveWay, Replaced, Unmounted, Vanished, may_pass
from kustream.stream.bus.bus import NOTICE_TOPICS, Record, Topic
from kustream.stream.bus.messages import Notice
from kustream.stream.service.loop import Loop

log = logging.getLogger("kustream.stream.worker")

_SHORTEST_DELAY_SECONDS = 1.0
_LONGEST_DELAY_SECONDS = {"source": 30.0, "inbox": 2.0}
"""Asking a server costs more than looking in a folder."""
_DRAIN_REFUSALS = 3


@dataclass
class _Outage:
    component: str
    problem: str = ""
    failures: int = 0
    began: float = field(default_factory=lambda: time.monotonic())


class RetryPolicy:
    """A notice that is to be tried again is published anew with the time for that, and its record is committed.

    If no other notice waits behind it, it stays where it is, and is `held` with that time instead.
    """

    def __init__(self, loop: Loop, *, drain: bool) -> None:
        self._loop, self._drain, self._config = loop, drain, loop.service.config
        self._paused_until = dict.fromkeys(NOTICE_TOPICS, 0.0)
        self._outages: dict[Topic, _Outage] = {}
        self._no_outage_since = time.time()
        self.held: dict[Record, Notice] = {}
        self.has_just_failed = False
        """Whether the last download failed."""

    def is_paused(self, topic: Topic) -> bool:
        return time.monotonic() < self._paused_until[topic]

    def pause(self, topic: Topic, seconds: float = _SHORTEST_DELAY_SECONDS) -> None:
        self._paused_until[topic] = time.monotonic() + seconds

    def is_due(self, notice: Notice) -> bool:
        """A time further ahead than any delay was written under another clock."""
        return not 0 < (notice.retry_at or 0) - time.time() <= LONGEST_RETRY_AFTER_SECONDS

    def is_overdue(self, notice: Notice) -> bool:
        """Whether it has been failing for so long that one more failure of its own makes it a dead letter."""
        if not notice.waiting_since:
            return False
        if not notice.is_remote:
            return time.time() - notice.waiting_since > self._config.work.read_retry_seconds
        limit = self._config.work.read_retry_seconds if self._drain else self._config.watch.stall_seconds
        return time.time() - max(notice.waiting_since, self._no_outage_since) > limit

    def forget(self, topic: Topic) -> None:
        """Nothing waits on the topic any more: another worker may have dealt with it."""
        self.held = {record: notice for record, notice in self.held.items() if record.topic != topic}
        self._end_outage(topic)

    def after_success(self, record: Record) -> None:
        self.has_just_failed = False
        self._end_outage(record.topic)

    def after_failure(self, record: Record, notice: Notice, error: GranuleError | SourceError) -> GranuleError | bool:
        """The error for its dead letter, or else whether it has been published anew, and so is to be committed."""
        self.has_just_failed = notice.is_remote
        if isinstance(error, SourceError) or (isinstance(error, Unmounted) and not self._drain):
            return self._wait_out(record, notice, error)
        if not (isinstance(error, Vanished | GaveWay) and notice.is_remote):  # Those show no file to be readable.
            self._end_outage(record.topic)
        if self._is_final(notice, error):
            return error
        if not notice.waiting_since:
            log.warning("%s; other granules go first, and it will be tried again", error)
        component = _component(notice)
        self._loop.service.metrics.retries.labels(component).inc()
        waited = time.time() - (notice.waiting_since or time.time())
        delay = min(max(waited / 2, _SHORTEST_DELAY_SECONDS), _LONGEST_DELAY_SECONDS[component])
        return self._postpone(record, notice, max(delay, getattr(error, "retry_after", 0)), may_requeue=True)

    def _is_final(self, notice: Notice, error: GranuleError) -> bool:
        if isinstance(error, Vanished):
            # A new file can take a while to show in another machine's mount.
            age = time.time() - min(notice.arrived, notice.waiting_since or notice.arrived)
            return notice.is_remote or notice.attempt > 0 or age > self._config.work.read_retry_seconds
        if isinstance(error, Archived | Replaced) or not may_pass(error.cause, is_remote=notice.is_remote):
            return True
        return self.is_overdue(notice) and not isinstance(error, GaveWay)

    def _wait_out(self, record: Record, notice: Notice, error: SourceError | Unmounted) -> bool:
        """In an outage, two notices are tried and then the topic is paused: the newest, and another in case the
        newest is at fault itself.
        """
        outage = self._outages.setdefault(record.topic, _Outage(_component(notice)))
        outage.problem, outage.failures, self._no_outage_since = str(error), outage.failures + 1, time.time()
        is_refused = isinstance(error, LoginError) and outage.failures >= _DRAIN_REFUSALS
        if self._drain and (is_refused or time.monotonic() - outage.began > self._config.work.read_retry_seconds):
            raise error  # Nobody will mend it while we wait, and the notices stay queued.
        self._loop.report(outage.component, outage.problem)
        retry_after = getattr(error, "retry_after", 0)
        delay = max(
            retry_after, min(2.0 ** min((outage.failures - 1) // 2, 10), _LONGEST_DELAY_SECONDS[outage.component])
        )
        # The live queue can be taken in any order, so its notices need not move.
        is_requeued = self._postpone(record, notice, delay, may_requeue=record.topic == Topic.REPLAY)
        if retry_after or outage.failures % 2 == 0:
            self.pause(record.topic, delay)
        return is_requeued

    def _end_outage(self, topic: Topic) -> None:
        if ended := self._outages.pop(topic, None):
            self.pause(topic, 0)
            others = (outage.problem for outage in self._outages.values() if outage.component == ended.component)
            self._loop.report(ended.component, next(others, None))

    def _postpone(self, record: Record, notice: Notice, delay: float, *, may_requeue: bool) -> bool:
        now = time.time()
        times = {
            "waiting_since": notice.waiting_since or now,
            "retry_at": now + min(delay, LONGEST_RETRY_AFTER_SECONDS),
        }
        self.held[record] = notice.model_copy(update=times)
        if not may_requeue:
            return False
        lag = self._loop.retry_forever("bus", lambda: self._loop.bus.lag(record.topic, self._config.group))
        self._loop.report_lost_notices(record.topic, lag)
        if lag.count > 1:
            self._loop.publish([self.held[record].outgoing()])
        return lag.count > 1


def _component(notice: Notice) -> str:
    return "source" if notice.is_remote else "inbox"
