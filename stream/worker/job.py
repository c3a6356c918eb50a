"""The part of a worker's job that touches the granule. It runs in a child process that may hang or crash."""

from dataclasses import dataclass
from pathlib import Path

from kustream.core.matching.matches import MatchSettings
from kustream.correction.pipeline import correct_granule
from kustream.correction.stopwatch import Stopwatch
from kustream.library_store.library import Library
from kustream.library_store.manifest import Manifest
from kustream.products.product import Product, encode_product
from kustream.stream.bus.messages import Notice
from kustream.stream.service.roots import Roots
from kustream.stream.worker.locating import folder_of, locate
from kustream.system.scratch import Alias


@dataclass(frozen=True)
class Job:
    notice: Notice
    roots: Roots
    manifest: Manifest
    copy: Alias | None = None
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
        notice = job.notice if job.copy else locate(job.notice, job.roots)
        product = correct_granule(job.copy or notice.path, self._library, self._settings, stopwatch)
        product.attributes["replay_run"] = notice.replay_run or ""
        product.attributes["granule_folder"] = folder_of(notice, job.roots)
        file = encode_product(product)
        stopwatch.lap("write")
        return Finished(notice, product, file, stopwatch.seconds)
