"""The part of a worker's job that touches the granule. It runs in a child process that may hang or crash."""

from dataclasses import dataclass
from pathlib import Path

from kustream.core.errors import GranuleError
from kustream.core.matching.matches import MatchSettings
from kustream.correction.pipeline import correct_granule
from kustream.correction.stopwatch import Stopwatch
from kustream.library_store.library import Library
from kustream.library_store.manifest import Manifest
from kustream.products.product import Product, encode_product
from kustream.sources.rules import Replaced, may_pass
from kustream.stream.bus.messages import Notice
from kustream.stream.service.roots import Roots
from kustream.stream.worker.locating import folder_of, locate
from kustream.system.scratch import Alias


@dataclass(frozen=True)
class Downloaded:
    file: Alias
    notice: Notice
    """With the address at which the granule was found, and the id of the content that came."""


@dataclass(frozen=True)
class Job:
    notice: Notice
    roots: Roots
    manifest: Manifest
    copy: Downloaded | None = None
    """The download, if the granule is remote."""


@dataclass(frozen=True)
class Finished:
    notice: Notice
    """With the id of the content that was read."""
    product: Product
    file: bytes
    stage_seconds: dict[str, float]


class JobRunner:
    """Keeps the library mapped from one job to the next."""

    def __init__(self, library_folder: Path, settings: MatchSettings) -> None:
        self._folder, self._settings = library_folder, settings
        self._library: Library | None = None

    def __call__(self, job: Job) -> Finished:
        stopwatch = Stopwatch()
        if self._library is None or self._library.manifest != job.manifest:
            self._library = Library(self._folder, job.manifest)
        notice = job.copy.notice if job.copy else locate(job.notice, job.roots)
        file = job.copy.file if job.copy else notice.path
        try:
            product = correct_granule(file, self._library, self._settings, stopwatch)
        except GranuleError as error:
            # A local notice with no time is of a file that was broken when it was announced.
            is_replaced = notice.id != job.notice.id and (notice.is_remote or notice.mtime_ns)
            if is_replaced and not may_pass(error.cause, is_remote=False):
                raise Replaced.by_content_with(error, is_remote=notice.is_remote) from None
            raise
        product.attributes["replay_run"] = notice.replay_run or ""
        product.attributes["granule_folder"] = folder_of(notice, job.roots)
        content = encode_product(product)
        stopwatch.lap("write")
        return Finished(notice, product, content, stopwatch.seconds)
