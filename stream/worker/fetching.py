"""Download the granule of a remote notice, for as long as its job lasts."""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import wait
from contextlib import closing, contextmanager, suppress

from kustream.core.errors import GranuleError, SourceError
from kustream.sources.download import Download
from kustream.sources.entry import Entry
from kustream.sources.rules import GaveWay, Replaced, SourceMonitor, Vanished, may_pass
from kustream.sources.source import Source
from kustream.stream.bus.messages import Notice, content_of
from kustream.stream.service.inspection import listed_job
from kustream.stream.service.loop import Loop
from kustream.stream.service.metrics import WorkerMetrics
from kustream.stream.service.roots import Roots
from kustream.stream.worker.job import Downloaded
from kustream.system.background import in_background
from kustream.system.scratch import Alias, Scratch

_STALL_SECONDS, _STALL_BYTES = 4.0, 100_000
"""A download that gains less than this in that time gives way to a new granule."""


class Fetcher:
    """It tries once. `should_give_way` is asked about a notice whose download has stalled."""

    def __init__(self, loop: Loop, metrics: WorkerMetrics, should_give_way: Callable[[Notice], bool]) -> None:
        self._loop, self._metrics, self._should_give_way = loop, metrics, should_give_way
        self._monitors: dict[Source, SourceMonitor] = {}

    @contextmanager
    def copy_of(
        self, notice: Notice, roots: Roots, *, is_overdue: bool
    ) -> Iterator[Downloaded | GranuleError | SourceError | None]:
        """The download, or why there is none. None for a notice of a local file."""
        if not notice.is_remote:
            yield None
            return
        folder = self._loop.service.config.download_folder
        with closing(self._loop.retry_forever("storage", lambda: Scratch(folder))) as scratch:
            outcome = self._loop.retry_forever("storage", lambda: self._download(notice, roots, scratch, is_overdue))
            self._metrics.downloads.labels("ok" if isinstance(outcome, Downloaded) else "failed").inc()
            yield outcome

    def _download(
        self, notice: Notice, roots: Roots, scratch: Scratch, is_overdue: bool
    ) -> Downloaded | GranuleError | SourceError:
        download = Download(scratch.file, int(self._loop.service.config.downloads.max_gb * 1e9))
        try:
            source = roots.source_of(notice.uri)
            monitor = self._monitors.setdefault(source, SourceMonitor(source))
            found = self._wait_for(lambda: _fetch(notice, download, monitor, is_overdue), notice, download)
        except (GranuleError, SourceError) as error:
            return error
        finally:
            download.cancelled.set()
        self._metrics.downloaded_bytes.inc(download.received)
        return Downloaded(Alias(found.granule, scratch.path), found)

    def _wait_for(self, fetch: Callable[[], Notice], notice: Notice, download: Download) -> Notice:
        future, received, gained_at = in_background(fetch), 0, time.monotonic()
        while not wait([future], 0.25).done:
            self._loop.beat()
            self._loop.while_waiting()
            if abs(download.received - received) >= _STALL_BYTES or download.received == download.size:
                received, gained_at = download.received, time.monotonic()
            elif time.monotonic() - gained_at > _STALL_SECONDS and self._should_give_way(notice):
                raise GaveWay("download", "its download stalled while a new granule was waiting")
        return future.result()


def _fetch(notice: Notice, download: Download, monitor: SourceMonitor, is_overdue: bool) -> Notice:
    try:
        download.granule(monitor, notice.uri, attempts=1, is_overdue=is_overdue)
    except Vanished as error:
        if not (moved := next((entry for entry in error.listing if _is_same_object(entry, notice)), None)):
            raise
        notice = notice.model_copy(update={"uri": moved.address})
        download.granule(monitor, notice.uri, attempts=1)
    except GranuleError as error:
        if not may_pass(error.cause, is_remote=True) and _as_downloaded(notice, download, monitor.source) != notice:
            raise Replaced.by_content_with(error, is_remote=True) from None
        raise
    return _as_downloaded(notice, download, monitor.source)


def _is_same_object(entry: Entry, notice: Notice) -> bool:
    """A live job's id comes from its content. A replayed one has only its name and size to go by."""
    if notice.replay_run:
        return bool(entry.revision) and (entry.name, entry.size) == (notice.path.name, notice.size)
    return listed_job(entry) == content_of(notice.id)


def _as_downloaded(notice: Notice, download: Download, source: Source) -> Notice:
    """The notice under another id, if the object was replaced since it was listed. Only a bucket reuses a name."""
    if notice.replay_run or not notice.uri.startswith("s3://"):
        return notice
    job = listed_job(Entry(notice.uri, size=download.size, revision=download.revision))
    if job != content_of(notice.id):
        with suppress(SourceError):  # The listing must agree: some servers give a download another ETag.
            if all(listed_job(entry) != content_of(notice.id) for entry in source.list_around(notice.uri)):
                return notice.model_copy(update={"id": job})
    return notice
