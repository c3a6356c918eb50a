"""Keep a worker on the newest sound library."""

import functools
import logging
import threading
import time
from contextlib import suppress
from pathlib import Path

from kustream.core.errors import LibraryError
from kustream.library_store.locations import mirror_of
from kustream.library_store.manifest import Manifest, Part, read_manifest
from kustream.library_store.parts import verify_part
from kustream.stream.service.loop import STARTING, Loop
from kustream.stream.service.metrics import WorkerMetrics

log = logging.getLogger("kustream.stream.library_follower")

VERIFY_SECONDS = 30.0
_VERIFY_SHARE = 0.0005
"""Of a core. A library that takes a second to read is verified about every half hour."""
_REFUSED_RETRY_SECONDS = 30.0


class LibraryFollower:
    """Raises `LibraryError` if there is no sound library to start on: at once, or for a bucket in `start`."""

    def __init__(self, location: Path | str, loop: Loop, metrics: WorkerMetrics) -> None:
        config = loop.service.config
        self._loop, self._coefficients, self._metrics = loop, config.laws, metrics
        self._mirror = None if isinstance(location, Path) else mirror_of(location, config.cache_folder)
        self.folder = self._mirror.folder if self._mirror else Path(location)
        self._refused: Manifest | None = None
        self._retry_at = self._copy_at = 0.0
        self._last_problem: str | None = None
        self._closing = threading.Event()
        self.is_suspect = False
        """Whether the library in use has failed a check since it was taken up."""
        if self._mirror:
            loop.service.health.report(loop.name, "library", STARTING)
        else:
            self._adopt(read_manifest(self.folder), verified=[])

    def start(self) -> None:
        """Waits for a bucket that does not answer."""
        if mirror := self._mirror:
            self._loop.retry_forever("library", lambda: self._loop.wait_for(mirror.update))
            self._adopt(read_manifest(self.folder), verified=[])
        threading.Thread(target=self._verify_now_and_then, name="verifier", daemon=True).start()

    def _verify_now_and_then(self) -> None:
        """Files can be damaged or overwritten under a worker that runs for a year."""
        seconds = 0.0
        while not self._closing.wait(max(VERIFY_SECONDS, seconds / _VERIFY_SHARE)):
            manifest, began = self.manifest, time.monotonic()
            try:
                for part in manifest.parts:
                    verify_part(self.folder, part)
                self._metrics.library_verified.set_to_current_time()
            except LibraryError:
                self.is_suspect |= manifest is self.manifest
            seconds = time.monotonic() - began

    def close(self) -> None:
        self._closing.set()

    def refresh(self) -> None:
        """Take up a newly published library, unless it is damaged. Only its new files are read."""
        if time.monotonic() < self._copy_at:
            return
        try:
            self._copy()
            published = read_manifest(self.folder)
            if published == self._refused and time.monotonic() < self._retry_at:
                return
            if published != self.manifest:
                self._refused, self._retry_at = published, time.monotonic() + _REFUSED_RETRY_SECONDS
                self._adopt(published, verified=[] if self.is_suspect else self.manifest.parts)
            self._refused = self._last_problem = None
        except (LibraryError, OSError) as error:
            if str(error) != self._last_problem:
                log.error("refusing the new library and keeping %s: %s", self.manifest.id, error)
            self._last_problem = str(error)
        self._metrics.library_refused.set(self._last_problem is not None)

    def _copy(self, *, verify_again: bool = False) -> None:
        """After a failure the bucket is left alone for a while, so that granules do not wait for it."""
        if self._mirror:
            try:
                self._loop.wait_for(functools.partial(self._mirror.update, verify_again=verify_again))
            except (LibraryError, OSError):
                self._copy_at = time.monotonic() + _REFUSED_RETRY_SECONDS
                raise

    def damage(self) -> str | None:
        """What has happened to the files of the library in use since they were verified, if anything."""
        try:
            for part in self.manifest.parts:
                verify_part(self.folder, part)
        except LibraryError as error:
            with suppress(LibraryError, OSError):
                self._copy(verify_again=True)  # A damaged copy is fetched again.
            self.is_suspect = True
            return f"{error}; build it again, or use `kustream library rollback`"
        self.is_suspect = False
        return None

    def _adopt(self, manifest: Manifest, verified: list[Part]) -> None:
        if self._coefficients and not self._coefficients.accepts(manifest.coefficients):
            remedy = "rebuild it with `library build --config`"
            raise LibraryError(
                f"the library in {self.folder} was not built with the configured `coefficients`; {remedy}"
            )
        for part in manifest.parts:
            if part not in verified:
                verify_part(self.folder, part)
        self.manifest = manifest
        self._metrics.library_verified.set_to_current_time()
        self._metrics.show_library(manifest)
        log.info("using library %s with %d standards", manifest.id, manifest.standards)
