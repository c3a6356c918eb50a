"""Give a granule that cannot be had just now more time, without holding up the granules behind it."""

import math
import time

from kustream.core.errors import GranuleError, LoginError, SourceError
from kustream.stream.bus.bus import NOTICE_TOPICS, Record, Topic
from kustream.stream.bus.messages import Notice
from kustream.stream.service.loop import Loop
from kustream.stream.worker.fetching import Fetcher
from kustream.stream.worker.locating import MissingFile, MissingMount

_AGAIN_SECONDS, _LONGEST_PAUSE_SECONDS = 1.0, 60.0
_DRAIN_REFUSALS = 3


class RetryPolicy:
    """A notice waits at the head of its queue, or steps aside: it is published again, saying since when."""

    def __init__(self, loop: Loop, fetcher: Fetcher, *, drain: bool) -> None:
        self._loop, self._fetcher, self._drain, self._config = loop, fetcher, drain, loop.service.config
        self._paused_until = dict.fromkeys(NOTICE_TOPICS, 0.0)
        self._waiting: dict[Topic, tuple[Record, float]] = {}
        """The record that is to be tried again, and since when."""

    def open_topics(self) -> list[Topic]:
        return [topic for topic in NOTICE_TOPICS if self._paused_until[topic] <= time.monotonic()]

    def forget(self, topic: Topic, *, is_empty: bool = False) -> None:
        """What we were waiting for is done with, or has gone to another worker."""
        if self._waiting.pop(topic, None) and not self._waiting:
            self._loop.report("inbox", None)
        if is_empty and not self._waiting and len(self.open_topics()) == len(NOTICE_TOPICS):
            self._loop.report("source", None)

    def put_off(self, record: Record, notice: Notice, error: GranuleError | SourceError) -> GranuleError | bool:
        """The error for its dead letter, or else whether it has stepped aside, and so is to be committed."""
        if isinstance(error, SourceError):
            return self._wait_for_source(record, notice, error)
        is_missing, limit = isinstance(error, MissingFile), self._limit(notice, error)
        if not limit or (is_missing and notice.attempt):
            return error
        # A new file can take a while to show on another machine; an old one that is gone is gone.
        since = self._since(record, notice, notice.arrived if is_missing else math.inf)
        is_unmounted = isinstance(error, MissingMount) and not self._drain
        if time.time() - since > limit and not is_unmounted:
            return error
        if not notice.is_remote:
            self._loop.report("inbox", str(error))
        steps_aside = not is_unmounted and self._step_aside(record, notice, since)
        if notice.waiting_since or not steps_aside:
            self._pause(record.topic, _AGAIN_SECONDS * (5 if notice.is_remote else 1))
        return steps_aside

    def _limit(self, notice: Notice, error: GranuleError | SourceError) -> float:
        """Seconds. A file that a server lists may still be being written there."""
        short = self._config.work.read_retry_seconds
        if isinstance(error, SourceError) or (notice.is_remote and error.cause == "truncated"):
            return short if self._drain else self._config.watch.stall_seconds
        return short if error.cause in ("unreadable", "download") else 0

    def _wait_for_source(self, record: Record, notice: Notice, error: SourceError) -> GranuleError | bool:
        """The granule is blamed only if others have come from the source while it kept failing."""
        since, failures = self._since(record, notice, math.inf), self._fetcher.failures
        is_overdue = time.time() - since > self._limit(notice, error)
        if is_overdue and self._fetcher.last_success > since:
            return GranuleError("download", str(error))
        if self._drain and (is_overdue or (isinstance(error, LoginError) and failures >= _DRAIN_REFUSALS)):
            raise error  # Nobody will mend it while we wait, and the notices stay queued.
        self._loop.report("source", str(error))
        self._pause(record.topic, max(error.retry_after, min(2.0 ** min(failures - 1, 10), _LONGEST_PAUSE_SECONDS)))
        has_had_its_turn = self._drain or time.time() - since > self._config.work.read_retry_seconds
        return has_had_its_turn and self._step_aside(record, notice, since)

    def _since(self, record: Record, notice: Notice, first: float) -> float:
        waiting, since = self._waiting.get(record.topic, (None, 0.0))
        if waiting != record:
            since = min(notice.waiting_since or first, time.time())
            self._waiting[record.topic] = record, since
        return since

    def _pause(self, topic: Topic, seconds: float) -> None:
        self._paused_until[topic] = time.monotonic() + seconds

    def _step_aside(self, record: Record, notice: Notice, since: float) -> bool:
        """Only if others wait."""
        lag = self._loop.retry_forever("bus", lambda: self._loop.bus.lag(record.topic, self._config.group))
        self._loop.report_lost_notices(record.topic, lag)
        if lag.count > 1:
            self._loop.publish([notice.model_copy(update={"waiting_since": since}).outgoing()])
        return lag.count > 1
