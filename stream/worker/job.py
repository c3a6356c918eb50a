"""The part of a worker's job that touches the granule. It runs in a child process that may hang or crash."""

import os
from dataclasses import dataclass
from pathlib import Path

from kustream.core.errors import GranuleError
from kustream.core.matching.matches import MatchSettings
from kustream.correction.pipeline import correct_granule
from kustream.correction.stopwatch import Stopwatch
from kustream.formats.product import Product, encode_product
from kustream.library_store.library import Library
from kustream.library_store.manifest import Manifest
from kustream.stream.bus.messages import Notice
from kustream.stream.service.inspection import inspect
from kustream.stream.service.roots import Roots


class MissingFile(GranuleError):
    """The granule is not where its notice says."""


class MissingMount(MissingFile):
    """Nothing at all is under the granule's root."""


@dataclass(frozen=True)
class Job:
    notice: Notice
    roots: Roots
    manifest: Manifest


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
        notice = _as_found(job.notice, job.roots.containing(job.notice.path))
        product = correct_granule(notice.path, self._library, self._settings, stopwatch)
        product.attributes["replay_run"] = notice.replay_run or ""
        file = encode_product(product)
        stopwatch.lap("write")
        return Finished(notice, product, file, stopwatch.seconds)


def _as_found(notice: Notice, root: Path) -> Notice:
    """A live file that changed since its notice is the job that the watcher will announce next, so take that id."""
    try:
        status = notice.path.stat()
    except (FileNotFoundError, NotADirectoryError):
        if root != notice.path and _is_empty(root):  # `replay` may have been given this one file.
            raise MissingMount("unreadable", f"no such file, and {root} is empty or missing: is it mounted?") from None
        raise MissingFile("unreadable", f"no such file: {notice.path} has vanished") from None
    except OSError as error:
        raise GranuleError("unreadable", f"cannot read the file: {error.strerror}") from None
    if notice.replay_run or (status.st_size, status.st_mtime_ns) == (notice.size, notice.mtime_ns):
        return notice
    return notice.model_copy(update={"id": inspect(notice.path, status).job})


def _is_empty(root: Path) -> bool:
    try:
        with os.scandir(root) as entries:
            return next(entries, None) is None
    except OSError:
        return True
