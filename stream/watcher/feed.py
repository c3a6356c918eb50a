"""Poll a remote source's listing, and announce what is new in it."""

import logging
import time
from datetime import UTC, datetime, timedelta

from kustream.core.errors import LoginError, SourceError
from kustream.sources.connect import open_source
from kustream.sources.entry import Entry
from kustream.sources.selection import Selection, in_time_order
from kustream.sources.versions import list_selected
from kustream.stream.bus.messages import Notice
from kustream.stream.service import logs
from kustream.stream.service.inspection import listed_job
from kustream.stream.service.loop import STARTING, Loop
from kustream.stream.service.metrics import WatcherMetrics
from kustream.stream.watcher.announcer import Announcer

log = logging.getLogger("kustream.stream.watcher")

LOOK_BACK = timedelta(days=14)
"""An archive gets a granule two or three days after it was measured, and later after an outage."""
_ARCHIVE_SLOWER = 10
_LEAST_PUBLISHING_SECONDS = 2.0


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
        self._is_behind, self._last_selection = False, Selection()
        """Whether some of the last listing is still to be announced, and what that listing was of."""
        self._note: str | None = None
        loop.service.health.report(loop.name, "source", STARTING)

    def start(self) -> None:
        log.info("polling %s every %g s", self._source.address, self._interval)

    def forget(self) -> None:
        self._seen, self._list_at, self._has_listed = set(), 0.0, False

    def step(self) -> bool:
        """Returns whether all that was listed has been announced."""
        if time.monotonic() < self._list_at:
            return False
        selection, listed_at = self._selection(), time.monotonic()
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
        if note and note != self._note:
            log.info("%s", note)
        self._note, self._failures, self._list_at = note, 0, listed_at + self._interval
        self._has_listed = True
        return self._announce_new(entries)

    def _announce_new(self, entries: list[Entry]) -> bool:
        """The newest first. A long backlog is broken off when the next listing is due, and goes on after it."""
        again, now = self._announcer.to_announce_again(), time.time()
        self._seen &= set(entries)
        new = in_time_order([entry for entry in entries if entry not in self._seen or entry.address in again])
        break_at = max(self._list_at, time.monotonic() + _LEAST_PUBLISHING_SECONDS)
        self._is_behind = True
        for older, entry in enumerate(reversed(new)):
            self._loop.beat()
            with logs.about(entry.name):
                # A microsecond apart, so that whatever lists granules by their arrival has them in time order.
                self._announce(entry, now - older * 1e-6, is_recheck=entry.address in again)
            self._seen.add(entry)
            if time.monotonic() > break_at and not self._drain:
                return False
        self._is_behind = False
        return True

    def wait(self) -> None:
        self._loop.pause(min(self._list_at - time.monotonic(), 1))

    def _selection(self) -> Selection:
        """An archive is listed from a little before the last arrival, which covers any time that we were down."""
        if self._is_behind and self._has_listed:
            return self._last_selection
        start = self._watch.since
        if self._source.is_archive and (self._has_listed or not start):
            last = self._loop.retry_forever("storage", self._announcer.ledger.last_arrival)
            recent = datetime.fromtimestamp(last or time.time(), UTC) - LOOK_BACK
            start = max(start or recent, recent)
        self._last_selection = Selection(start, version=self._watch.product_version)
        return self._last_selection

    def _announce(self, entry: Entry, arrived: float, *, is_recheck: bool) -> None:
        job = listed_job(entry)
        signature = entry.size or 0, int(job[:15], 16)
        known = self._loop.retry_forever("storage", lambda: self._announcer.ledger.signature(entry.address))
        if is_recheck or known != signature:
            notice = Notice(
                id=job, uri=entry.address, size=entry.size or entry.rough_size or 0, mtime_ns=0, arrived=arrived
            )
            self._announcer.announce(notice, entry.address, signature, is_granule=True)

    def close(self) -> None:
        pass
