"""Keep a worker on the newest sound library."""

import logging
import time
from pathlib import Path

from kustream.core.attenuation import Coefficients
from kustream.core.errors import LibraryError
from kustream.library_store.manifest import Manifest, Part, read_manifest
from kustream.library_store.parts import verify_part
from kustream.stream.service.metrics import WorkerMetrics

log = logging.getLogger("kustream.stream.library_follower")

_REFUSED_RETRY_SECONDS = 30.0


class LibraryFollower:
    """Raises `LibraryError` if there is no sound library to start on."""

    def __init__(self, folder: Path, coefficients: Coefficients | None, metrics: WorkerMetrics) -> None:
        self._folder, self._coefficients, self._metrics = folder, coefficients, metrics
        self._refused: Manifest | None = None
        self._retry_at = 0.0
        self._last_problem: str | None = None
        self._adopt(read_manifest(folder), verified=[])

    def refresh(self) -> None:
        """Take up a newly published library, unless it is damaged. Only its new files are read."""
        try:
            published = read_manifest(self._folder)
            if published == self._refused and time.monotonic() < self._retry_at:
                return
            if published != self.manifest:
                self._refused, self._retry_at = published, time.monotonic() + _REFUSED_RETRY_SECONDS
                self._adopt(published, verified=self.manifest.parts)
            self._refused = self._last_problem = None
        except LibraryError as error:
            if str(error) != self._last_problem:
                log.error("refusing the new library and keeping %s: %s", self.manifest.id, error)
            self._last_problem = str(error)
        self._metrics.library_refused.set(self._last_problem is not None)

    def damage(self) -> str | None:
        """What has happened to the files of the library in use since they were verified, if anything."""
        try:
            for part in self.manifest.parts:
                verify_part(self._folder, part)
        except LibraryError as error:
            return str(error)
        return None

    def _adopt(self, manifest: Manifest, verified: list[Part]) -> None:
        if self._coefficients and not self._coefficients.accepts(manifest.coefficients):
            remedy = "rebuild it with `library build --config`"
            raise LibraryError(
                f"the library in {self._folder} was not built with the configured `coefficients`; {remedy}"
            )
        for part in manifest.parts:
            if part not in verified:
                verify_part(self._folder, part)
        self.manifest = manifest
        self._metrics.show_library(manifest)
        log.info("using library %s with %d standards", manifest.id, manifest.standards)
