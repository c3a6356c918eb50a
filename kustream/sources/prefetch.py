"""Download several granules at once, read each as soon as it is whole, and delete it then."""

import collections
import functools
import os
import queue
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, wait
from contextlib import ExitStack, closing
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeVar

from kustream.core.errors import GranuleError
from kustream.sources.download import Download
from kustream.sources.entry import Entry
from kustream.sources.inside import look_inside
from kustream.sources.retries import ATTEMPTS
from kustream.sources.rules import FILES_OF_AN_OUTAGE, FileFailure, SourceMonitor
from kustream.sources.selection import Selection
from kustream.sources.source import CONNECTIONS, Source
from kustream.system.background import in_background
from kustream.system.files import remove_abandoned
from kustream.system.isolation import DEFAULT_TIMEOUT_SECONDS, Isolated, may_have_children
from kustream.system.scratch import Alias, Scratch

Result = TypeVar("Result")

_LOOK_AHEAD = 64
"""How many results may wait in memory for a slow download before them."""
_MAX_READERS = 4


@dataclass(frozen=True)
class Progress:
    done: int
    total: int
    received_bytes: int = 0
    expected_bytes: int = 0
    """0 until a size is known. Granules of unknown size count as the average of the others."""


class Prefetch:
    """At most `CONNECTIONS` granules, and one for each reader, are on the disk at a time."""

    def __init__(
        self, sources: dict[Entry, Source], selection: Selection, folder: Path, on_progress: Callable[[Progress], None]
    ) -> None:
        self._sources, self._selection, self._folder, self._on_progress = sources, selection, folder, on_progress
        self._connections, self._cancelled = threading.Semaphore(CONNECTIONS), threading.Event()
        self._downloads: dict[Entry, Download] = {}
        self._readers: queue.SimpleQueue[Isolated[Any, Any]] = queue.SimpleQueue()
        self._monitors = {
            source: SourceMonitor(source, [entry.address for entry, own in sources.items() if own is source])
            for source in set(sources.values())
        }
        self._failed_in_a_row = 0

    def map(
        self,
        function: Callable[[os.PathLike[str], Entry], Result],
        *,
        jobs: int,
        keep_as: dict[Entry, Path] | None = None,
    ) -> Iterator[tuple[Entry, Any]]:
        """As `Granules.map`. With `keep_as`, a file that passes the function is put there, which is its outcome."""
        remove_abandoned(self._folder)
        waiting = collections.deque(self._sources)
        started: collections.deque[tuple[Entry, Future[Any]]] = collections.deque()
        readers, done = min(jobs, len(waiting), _MAX_READERS if may_have_children() else 1), 0
        with ExitStack() as stack:
            for _ in range(readers):  # They are forked before there is any thread.
                read = functools.partial(_read, function, self._selection)
                reader = stack.enter_context(closing(Isolated(read, DEFAULT_TIMEOUT_SECONDS, "fork")))
                reader.start()
                self._readers.put(reader)
            stack.callback(self._cancelled.set)
            while waiting or started:
                running = [future for _, future in started if not future.done()]
                while waiting and len(running) < CONNECTIONS + readers and len(started) < _LOOK_AHEAD:
                    entry = waiting.popleft()
                    running.append(in_background(functools.partial(self._handle, entry, keep_as)))
                    started.append((entry, running[-1]))
                if not started[0][1].done():
                    wait(running, 0.25, FIRST_COMPLETED)
                for _, future in started:
                    if future.done():
                        future.result()  # What concerns the whole run is raised at once.
                while started and started[0][1].done():
                    entry, future = started.popleft()
                    done += 1
                    yield entry, future.result()
                self._on_progress(self._progress(done))

    def _handle(self, entry: Entry, keep_as: dict[Entry, Path] | None) -> Any:
        with closing(Scratch(self._folder)) as scratch:
            try:
                self._download(entry, scratch)
            except GranuleError as error:
                return error
            outcome = self._in_reader(Alias(entry.name, scratch.path), entry)
            if keep_as is None or outcome is None or isinstance(outcome, GranuleError):
                return outcome
            scratch.keep(keep_as[entry])
            return keep_as[entry]

    def _download(self, entry: Entry, scratch: Scratch) -> None:
        """An outage is raised as `SourceError`, which ends the run."""
        with self._connections:
            download = self._downloads[entry] = Download(scratch.file, cancelled=self._cancelled)
            # Otherwise each of many failing files would hold a connection through all its waits.
            attempts = ATTEMPTS if self._failed_in_a_row < FILES_OF_AN_OUTAGE else 2
            try:
                download.granule(self._monitors[self._sources[entry]], entry.address, attempts)
            except FileFailure:
                self._failed_in_a_row += 1
                raise
            self._failed_in_a_row = 0

    def _in_reader(self, file: Alias, entry: Entry) -> Any:
        reader = self._readers.get()
        try:
            reader.submit((file, entry))
            outcome = reader.result()
        finally:
            self._readers.put(reader)
        if isinstance(outcome, Exception) and not isinstance(outcome, GranuleError):
            raise outcome
        return outcome

    def _progress(self, done: int) -> Progress:
        downloads = self._downloads.copy()
        sizes = [getattr(downloads.get(e), "size", None) or e.size or e.rough_size for e in self._sources]
        known = list(filter(None, sizes))
        expected = sum(known) * len(sizes) // max(1, len(known))
        return Progress(done, len(sizes), sum(download.received for download in downloads.values()), expected)


def _read(function: Callable[[Alias, Entry], Any], selection: Selection, task: tuple[Alias, Entry]) -> Any:
    if selection.must_look_inside(task[1]) and look_inside(*task, selection) is None:
        return None
    return function(*task)
