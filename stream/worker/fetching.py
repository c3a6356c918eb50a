"""Download the granule of a remote notice, for as long as its job lasts."""

import time
from collections.abc import Iterator
from contextlib import closing, contextmanager

from kustream.core.errors import GranuleError, SourceError
from kustream.sources.download import Download
from kustream.stream.bus.messages import Notice
from kustream.stream.service.loop import Loop
from kustream.stream.service.metrics import WorkerMetrics
from kustream.stream.service.roots import Roots
from kustream.system.scratch import Alias, Scratch


class Fetcher:
    def __init__(self, loop: Loop, metrics: WorkerMetrics) -> None:
        self._loop, self._metrics = loop, metrics
        self.last_success = 0.0
        """Unix time."""
        self.failures = 0
        """How often in a row the source has failed."""

    @contextmanager
    def copy_of(self, notice: Notice, roots: Roots) -> Iterator[Alias | GranuleError | SourceError | None]:
        """The downloaded file, or why there is none. None for a notice of a local file."""
        if not notice.is_remote:
            yield None
            return
        with closing(
            self._loop.retry_forever("storage", lambda: Scratch(self._loop.service.config.download_folder))
        ) as scratch:
            error = self._loop.retry_forever("storage", lambda: self._download(notice, roots, scratch))
            self._metrics.downloads.labels("failed" if error else "ok").inc()
            yield error or Alias(notice.granule, scratch.path)

    def _download(self, notice: Notice, roots: Roots, scratch: Scratch) -> GranuleError | SourceError | None:
        download = Download(scratch.file, int(self._loop.service.config.downloads.max_gb * 1e9))
        try:
            source = roots.source_of(notice.uri)
            self._loop.wait_for(lambda: download.granule(source, notice.uri))
        except SourceError as error:
            self.failures += 1
            return error
        except GranuleError as error:
            return error
        finally:
            download.cancelled.set()
        self.last_success, self.failures = time.time(), 0
        self._metrics.downloaded_bytes.inc(download.received)
        self._loop.report("source", None)
        return None
