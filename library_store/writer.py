"""Add sources to a library and publish it. Published files never change, so a kill loses only new work."""

import functools
from collections import Counter
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from datetime import UTC, datetime
from pathlib import Path

import numpy as np

from kustream.core import srt_error
from kustream.core.arrays import Array
from kustream.core.attenuation import Coefficients
from kustream.core.errors import ConfigError, LibraryError
from kustream.core.matching.model import Model
from kustream.core.profiles import RainClass
from kustream.core.standards import RELIABLE_ABOVE, Standards, join_standards
from kustream.library_store.index import Index
from kustream.library_store.intake import GranuleStandards
from kustream.library_store.library import MODEL_ARRAYS, Library, identify, open_library
from kustream.library_store.manifest import (
    FORMAT_VERSION,
    MANIFEST,
    Manifest,
    Part,
    named_files,
    read_manifest,
    write_manifest,
)
from kustream.library_store.overlaps import Overlaps
from kustream.library_store.parts import PART_SUFFIX, PartWriter, verify_part
from kustream.library_store.segment import map_standards, standard_count, write_segment
from kustream.system.files import remove_abandoned
from kustream.system.locks import sole_writer

SEGMENT_STANDARDS = 12_000_000
"""About the most that one segment holds, which bounds the memory of a build of any size."""

_SPILL_STANDARDS = 1 << 18
_MERGE_RATIO = 4
"""A segment is merged with newer ones once they are a quarter of its size: few to search, seldom rewritten."""


def build_lock(folder: Path) -> AbstractContextManager[None]:
    return sole_writer(folder / ".lock", LibraryError(f"another build is writing to {folder}"))


@contextmanager
def write_library(folder: Path, coefficients: Coefficients | None, *, append: bool) -> Iterator["LibraryWriter"]:
    """Hold the folder's build lock. Whatever was not published is removed at the end."""
    folder.mkdir(parents=True, exist_ok=True)
    with build_lock(folder):
        base = open_library(folder) if append and (folder / MANIFEST).exists() else None
        if base and coefficients and not coefficients.accepts(base.manifest.coefficients):
            raise ConfigError(f"the library in {folder} has other k-Ze coefficients; rebuild it to change them")
        before = _published_files(folder)
        present = {path.name for path in folder.glob(f"*{PART_SUFFIX}")}
        try:
            yield LibraryWriter(folder, base.manifest.coefficients if base else coefficients or Coefficients(), base)
        finally:
            # Workers may still be on the library that this build replaced, so its files stay until the next.
            after = _published_files(folder)
            # With no readable manifest, there is no telling which of the files that were here are still wanted.
            kept = before | named_files(folder) if after else present
            for path in folder.glob(f"*{PART_SUFFIX}"):
                if path.name not in kept:
                    path.unlink(missing_ok=True)
            remove_abandoned(folder)


def _published_files(folder: Path) -> set[str]:
    with suppress(LibraryError):
        return {part.file for part in read_manifest(folder).parts}
    return set()


def _versions(sources: Array) -> list[str]:
    used = sources[sources["standards"] > 0]
    return [version.decode(errors="ignore") for version in np.unique(used["product_version"])]


class LibraryWriter:
    """Collects sources, on top of `base` if there is one."""

    def __init__(self, folder: Path, coefficients: Coefficients, base: Library | None) -> None:
        self.folder, self.coefficients, self.base = folder, coefficients, base
        self._entries = [base.sources] if base else []
        self._digests = set(base.sources["digest"].tolist()) if base else set()
        self._by_class = Counter(base.manifest.standards_by_class if base else {})
        self._is_synthetic = bool(base and base.manifest.synthetic)
        self._segments = list(base.manifest.segments) if base else []
        self._buffered: list[Standards] = []
        self._spilled: list[Part] = []
        self._overlaps, self._has_new_granule = Overlaps(base), False
        self._srt_errors = base.srt_errors if base else np.zeros(srt_error.COUNTS_SHAPE, np.int64)

    def add(self, source: GranuleStandards) -> bool:
        """Add the standards that the library does not have yet. Returns False if it had them all."""
        digest = source.entry["digest"].item()
        if digest in self._digests:
            return False
        standards, entry = self._overlaps.admit(source), source.entry.copy()
        records = standards.records
        entry["standards"] = len(records)
        records["source"] = len(self._digests)
        self._digests.add(digest)
        self._entries.append(entry)
        self._is_synthetic |= source.is_synthetic and len(records) > 0
        for rain_class, count in zip(*np.unique(records["rain_class"], return_counts=True), strict=True):
            self._by_class[RainClass(rain_class).name.lower()] += int(count)
        self._buffered.append(standards)
        if sum(len(part.records) for part in self._buffered) >= _SPILL_STANDARDS:
            self._spill()
            if sum(map(standard_count, self._spilled)) >= SEGMENT_STANDARDS:
                self._seal()
        is_new = len(records) > 0 or not len(source.standards.records)
        self._srt_errors = self._srt_errors + is_new * source.srt_errors
        self._has_new_granule |= is_new
        return is_new

    @property
    def left_out_by_version(self) -> Counter[str]:
        return self._overlaps.left_out_by_version

    @property
    def standards(self) -> int:
        return self._by_class.total()

    def publish(self) -> None:
        """Index what was added, learn from the standards, and replace the manifest."""
        if not self.standards:
            needed = f"raining profiles over ice-free ocean with reliabFactor > {RELIABLE_ABOVE:g}"
            raise LibraryError(f"no usable standard in the granules given: a library needs {needed}")
        sources = np.concatenate(self._entries)
        if self._changes_nothing(sources):
            return  # Publishing would push out the version that a rollback goes back to.
        self._spill()
        self._seal()
        catalogue = PartWriter(self.folder, "catalogue")
        catalogue.add("sources", [sources])
        catalogue.add("srt_errors", [self._srt_errors.astype("<i8")])
        model = Model.learn(Index.open(self.folder, self._segments).training_set())
        for name, dtype in MODEL_ARRAYS.items():
            catalogue.add(name, [np.asarray(getattr(model, name), dtype)])
        manifest = Manifest(
            id=identify(self.coefficients, sources["digest"]),
            updated=f"{datetime.now(UTC):%FT%TZ}",
            standards_by_class=dict(sorted(self._by_class.items())),
            product_versions=_versions(sources),
            synthetic=self._is_synthetic,
            coefficients=self.coefficients,
            segments=self._segments,
            catalogue=catalogue.part,
        )
        if self.base:
            verify_part(self.folder, self.base.manifest.catalogue)
        write_manifest(self.folder, manifest)

    def _changes_nothing(self, sources: Array) -> bool:
        """Whether the published library is already this one. A build does replace it if it is damaged or older."""
        if self.base:
            return not self._has_new_granule
        with suppress(LibraryError):
            published = read_manifest(self.folder)
            if (published.id, published.format_version) == (
                identify(self.coefficients, sources["digest"]),
                FORMAT_VERSION,
            ):
                Library(self.folder, published).verify()
                return published.product_versions == _versions(sources)
        return False

    def _spill(self) -> None:
        standards, self._buffered = join_standards(self._buffered), []
        if len(standards.records):
            writer = PartWriter(self.folder, "spill")
            writer.add("records", [standards.records])
            writer.add("columns", [standards.columns])
            writer.add("places", [standards.positions])
            self._spilled.append(writer.part)

    def _seal(self) -> None:
        parts, self._spilled = self._spilled, []
        spills = list(parts)
        while parts and self._segments:
            new, previous = sum(map(standard_count, parts)), standard_count(self._segments[-1])
            if previous > _MERGE_RATIO * new or previous + new > SEGMENT_STANDARDS:
                break
            # Copying would give damaged bytes a fresh checksum.
            verify_part(self.folder, self._segments[-1])
            parts.insert(0, self._segments.pop())
        if parts:
            runs = [functools.partial(map_standards, self.folder, part) for part in parts]
            self._segments.append(write_segment(self.folder, runs))
        for spill in spills:
            (self.folder / spill.file).unlink()
