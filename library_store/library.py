"""An open library of standards."""

import os
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from kustream.core.errors import LibraryError
from kustream.core.matching import intervals
from kustream.core.profiles import Array
from kustream.core.standards import RECORD
from kustream.library_store.manifest import FORMAT_VERSION, Manifest, Part, read_manifest
from kustream.library_store.parts import map_part, verify_part
from kustream.library_store.segment import Segment, open_segment, standard_count

_SAMPLE_STANDARDS = 8192

SOURCE = np.dtype(
    [
        ("name", "S256"),
        ("digest", "S32"),
        ("product_version", "S16"),
        ("satellite", "S16"),
        ("size", "<i8"),
        ("mtime_ns", "<i8"),
        ("start_ms", "<i8"),
        ("stop_ms", "<i8"),
        ("standards", "<i8"),
    ]
)
"""One granule that a library was built from. `digest` covers its standards, not the file that held them."""


@dataclass(frozen=True)
class Index:
    """The standards that can be searched, numbered across segments."""

    segments: list[Segment]

    @classmethod
    def open(cls, folder: Path, parts: list[Part]) -> "Index":
        first_ids = np.cumsum([0, *map(standard_count, parts)]).tolist()
        return cls([open_segment(folder, part, first) for part, first in zip(parts, first_ids, strict=False)])

    def __len__(self) -> int:
        return sum(len(segment.standards.records) for segment in self.segments)

    def records(self, ids: Array) -> Array:
        """The records of the given standards, in the shape of `ids`; zeros for -1."""
        found = np.zeros(ids.shape, RECORD)
        # NumPy copies opaque rows far faster than structured ones.
        opaque = f"V{RECORD.itemsize}"
        for segment in self.segments:
            rows = ids - segment.first_id
            inside = (rows >= 0) & (rows < len(segment.standards.records))
            found.view(opaque)[inside] = segment.standards.records.view(opaque)[rows[inside]]
        return found

    def sample(self) -> Array:
        """The records of evenly spaced standards; of all, in a small library."""
        return self.records(np.unique(np.linspace(0, len(self) - 1, _SAMPLE_STANDARDS).astype(np.int64)))


class Library:
    """A memory-mapped library of ocean profiles. Get one from `open_library`; `len()` counts its standards.

    It stays as it was opened, whatever is published in its folder later. Attributes are private.
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.index = Index.open(folder, manifest.segments)
        catalogue = map_part(folder, manifest.catalogue, {"sources": SOURCE, "errors": intervals.ERROR})
        self.sources, self.errors = catalogue["sources"], catalogue["errors"]

    def __len__(self) -> int:
        return self.manifest.standards

    def verify(self) -> None:
        """Read every file and raise `LibraryError` if one does not match its checksum."""
        for part in self.manifest.parts:
            verify_part(self.folder, part)

    def info(self) -> dict[str, Any]:
        """What `kustream library info --json` prints."""
        manifest = self.manifest
        sources = [
            {
                "name": source["name"].decode(errors="ignore"),
                "product_version": source["product_version"].decode(errors="ignore"),
                "standards": int(source["standards"]),
            }
            for source in self.sources
        ]
        return {
            "id": manifest.id,
            "format_version": FORMAT_VERSION,
            "updated": manifest.updated,
            "standards": manifest.standards,
            "standards_by_class": manifest.standards_by_class,
            "bytes": sum(part.size for part in manifest.parts),
            "product_versions": manifest.product_versions,
            "synthetic": manifest.synthetic,
            "intervals_calibrated": len(self.errors) >= intervals.MIN_ERRORS,
            "coefficients": asdict(manifest.coefficients),
            "sources": sources,
        }


def open_library(folder: str | os.PathLike[str], *, verify: bool = False) -> Library:
    """Open the library in `folder`, at once whatever its size. With `verify`, also read and checksum all of it."""
    folder = Path(folder)
    manifest = read_manifest(folder)
    try:
        library = Library(folder, manifest)
        if verify:
            library.verify()
    except LibraryError:
        if read_manifest(folder) == manifest:
            raise
        return open_library(folder, verify=verify)  # A build replaced it under us.
    return library
