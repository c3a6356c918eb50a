"""Poll a remote source's listing, and announce what is new in it."""

import logging
import time
from datetime import UTC, datetime, timedelta

from kustream.core.errors import LoginError, SourceError
from kustream.sources.connect import open_source
from kustream.sources.entry import Entry
from kustream.sources.selection import Selection, in_time_order
from kustream.sources.versions import list_selected
from kustream.stream.bus.messages import Notice, short_hash
from kustream.stream.service import logs
from kustream.stream.service.loop import STARTING, Loop
from kustream.stream.service.metrics import WatcherMetrics
from kustream.stream.watcher.announcer import Announcer

log = logging.getLogger("kustream.stream.watcher")

LOOK_BACK = timedelta(days=14)
"""An archive gets a granule two or three days after it was measured, and later after an outage."""
_ARCHIVE_SLOWER = 10


class Feed:
    """It has the methods of `Inbox`. With `drain`, a listing that fails for good ends the run."""

    problem: str | None = None

    def __init__(self, loop: Loop, announcer: Announcer, metrics: WatcherMetrics, *, drain: bool) -> None:
        config = loop.service.config
        self._loop, self._announcer, self._metrics, self._drain = loop, announcer, metrics, drain
        self._source, self._watch = open_source(str(config.source)), config.watch
        self._interval = config.watch.poll_seconds * (_ARCHIVE_SLOWER if self._source.is_archive else 1)
        self._seen: set[Entry] = set()
        self._list_at, self._failures, self._has_listed = 0.0, 0, False
        loop.service.health.report(loop.name, "source", STARTING)

    def start(self) -> None:
        log.info("polling %s every %g s", self._source.address, self._interval)

    def forget(self) -> None:
        self._seen, self._list_at, self._has_listed = set(), 0.0, False

    def step(self) -> bool:
        """Returns whether all that was listed has been announced."""
        if time.monotonic() < self._list_at:
            return False
        selection = self._selection()
        try:
            entries, note = self._loop.wait_for(lambda: list_selected(self._source, selection))
        except SourceError as error:
            self._metrics.count_listing(is_ok=False)
            if self._drain:
                raise
            self._loop.report("source", f"cannot list {self._source.address}: {error}")
            self._failures = min(self._failures + 1, 20)
            delay = self._interval if isinstance(error, LoginError) else min(2.0**self._failures, self._interval)
            self._list_at = time.monotonic() + max(delay, error.retry_after)
            return False
        self._metrics.count_listing(is_ok=True)
        self._loop.report("source", None)
        if not entries and (self._seen or not self._has_listed):
            since = f" since {selection.start:%F}; `watch.since` names an earlier time" if selection.start else ""
            log.warning("%s lists no granule%s", self._source.address, since)
        if note and set(entries) != self._seen:
            log.info("%s", note)
        for entry in in_time_order([entry for entry in entries if entry not in self._seen]):
            self._loop.beat()
            with logs.about(entry.name):
                self._announce(entry)
        self._seen, self._failures, self._has_listed = set(entries), 0, True
        self._list_at = time.monotonic() + self._interval
        return True

    def wait(self) -> None:
        self._loop.pause(min(self._list_at - time.monotonic(), 1))

    def _selection(self) -> Selection:
        """An archive is listed from a little before the last arrival, which covers any time that we were down."""
        start = self._watch.since
        if self._source.is_archive and (self._has_listed or not start):
            last = self._loop.retry_forever("storage", self._announcer.ledger.last_arrival)
            recent = datetime.fromtimestamp(last or time.time(), UTC) - LOOK_BACK
            start = max(start or recent, recent)
        return Selection(start, version=self._watch.product_version)

    def _announce(self, entry: Entry) -> None:
        """NASA never uses a name twice. In a bucket the revision is a hash of the content, as a file's job id is."""
        job = short_hash(entry.revision or entry.name, entry.size)
        signature = entry.size or 0, int(job[:15], 16)
        if self._loop.retry_forever("storage", lambda: self._announcer.ledger.signature(entry.address)) == signature:
            return
        notice = Notice(
            id=job, uri=entry.address, size=entry.size or entry.rough_size or 0, mtime_ns=0, arrived=time.time()
        )
        earlier = self._announcer.announce(notice, entry.address, signature, is_granule=True)
        log.info("%s", f"skipped: the same granule as {earlier}" if earlier else "published")

    def close(self) -> None:
        pass
