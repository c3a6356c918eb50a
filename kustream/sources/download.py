"""Turn a stream that may break off into a whole file."""

import functools
import threading
import time
from collections.abc import Callable
from concurrent.futures import CancelledError
from contextlib import AbstractContextManager
from typing import IO

from kustream.core.errors import GranuleError, LoginError, SourceError
from kustream.hdf5.container import check_container, read_at
from kustream.hdf5.decompression import decompress, is_compressed_file
from kustream.sources.retries import ATTEMPTS, with_retries
from kustream.sources.rules import SourceMonitor
from kustream.sources.source import Source, Stream, is_page

MAX_BYTES = 4 * 10**9
"""For one granule. An orbit of 2A-DPR with no compression inside is smaller."""

_LEAST_BYTES_PER_SECOND, _RATE_WINDOW_SECONDS = 1000, 60.0


class Download:
    """One transfer into an empty file. Other threads may read `received` and `size`, and set `cancelled`."""

    def __init__(self, file: IO[bytes], max_bytes: int = MAX_BYTES, cancelled: threading.Event | None = None) -> None:
        self._file, self._max_bytes = file, max_bytes
        self._most_received = 0
        self.revision: str | None = None
        self.cancelled = cancelled or threading.Event()
        self.received = 0
        self.size: int | None = None

    def granule(
        self, monitor: SourceMonitor, address: str, attempts: int = ATTEMPTS, *, is_overdue: bool = False
    ) -> None:
        """Returns only once the file holds a whole HDF5 container. What it raises is classified by `rules.py`.

        A granule that `is_overdue` is blamed for a failure only if other files can be read.
        """
        source = monitor.source

        def attempt() -> None:
            try:
                self._attempt(functools.partial(source.open, address), lambda: _check_granule(self._file, source))
            except (GranuleError, SourceError) as error:
                self._sleep(0)
                raise monitor.classify(address, error, is_last_try=is_overdue) from None

        with_retries(attempt, attempts, sleep=self._sleep)
        monitor.note_success(address)

    def run(self, open_at: Callable[[int], AbstractContextManager[Stream]], check: Callable[[], None]) -> None:
        """For any other file. One that has arrived but fails its `check` is started again."""
        with_retries(lambda: self._attempt(open_at, check), sleep=self._sleep)

    def _attempt(self, open_at: Callable[[int], AbstractContextManager[Stream]], check: Callable[[], None]) -> None:
        """A transfer that breaks off is resumed at once, as long as each gets further than any before it."""
        while True:
            self._sleep(0)
            try:
                with open_at(self.received if self.received != self.size else self._restart()) as stream:
                    self._receive(stream)
                break
            except SourceError:
                if self.received <= self._most_received:
                    raise
                self._most_received = self.received
        try:
            check()
        except BaseException:
            self._restart()
            raise

    def _receive(self, stream: Stream) -> None:
        is_same_file = (stream.size, stream.revision) == (self.size, self.revision)
        if stream.offset and not (is_same_file and stream.offset <= self.received):
            self._restart()
            raise SourceError("the file changed on the server during its transfer")
        self._restart(stream.offset)
        self.size, self.revision = stream.size, stream.revision
        window_start, received_before = time.monotonic(), self.received
        for block in stream.blocks:
            self._sleep(0)
            if max(self.size or 0, self.received + len(block)) > self._max_bytes:
                raise GranuleError(
                    "too_large", f"it is larger than the limit of {self._max_bytes:,} bytes for a download"
                )
            self._write(block)
            if (seconds := time.monotonic() - window_start) > _RATE_WINDOW_SECONDS:
                if self.received - received_before < _LEAST_BYTES_PER_SECOND * seconds:
                    raise SourceError("the transfer has slowed to a trickle")
                window_start, received_before = time.monotonic(), self.received
        if self.size is not None and self.received != self.size:
            raise SourceError(f"the transfer broke off at {self.received:,} of {self.size:,} bytes")

    def _write(self, block: bytes) -> None:
        while block:  # On a disk that is filling, an unbuffered write may take only a part.
            written = self._file.write(block)
            self.received, block = self.received + written, block[written:]

    def _restart(self, offset: int = 0) -> int:
        self._file.truncate(offset)
        self.received = self._file.seek(offset)
        return offset

    def _sleep(self, seconds: float) -> None:
        if self.cancelled.wait(seconds):
            raise CancelledError


def _check_granule(file: IO[bytes], source: Source) -> None:
    from kustream.sources.web import is_login_page

    if source.login_advice and is_page(start := read_at(file, 0, 1 << 20)):
        if is_login_page(start):
            raise LoginError(f"a login page came in place of the granule. {source.login_advice}")
        raise SourceError(
            f"{source.address} sent a web page in place of the granule; it is out of order, or: {source.login_advice}"
        )
    check_whole(file)


def check_whole(file: IO[bytes]) -> None:
    """Raise `GranuleError` unless the file is an HDF5 container of its full length, packed or not."""
    if is_compressed_file(file):
        for _ in decompress(file):
            pass
    else:
        check_container(file)
