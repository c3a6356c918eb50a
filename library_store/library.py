"""An open library of standards."""

import functools
import os
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from kustream.core import clutter
from kustream.core.errors import LibraryError
from kustream.core.matching import intervals, local_fit
from kustream.core.matching.model import Model
from kustream.library_store.index import Index
from kustream.library_store.manifest import Manifest, read_manifest
from kustream.library_store.parts import map_part, verify_part
from kustream.library_store.places import folder_to_read

MODEL_ARRAYS: dict[str, Any] = {
    "lines": local_fit.LINE,
    "spreads": intervals.SPREAD,
    "zeta_range": "<f8",
    "continuations": clutter.CONTINUATION,
    "storms": "<i8",
}
"""How the catalogue stores a `Model`, from format 2 on."""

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


class Library:
    """A memory-mapped library of ocean profiles. Get one from `open_library`; `len()` counts its standards.

    It stays as it was opened, whatever is published in its folder later. Attributes are private.
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.index = Index.open(folder, manifest.segments)
        stored_model = MODEL_ARRAYS if manifest.format_version >= 2 else {}
        self._catalogue = map_part(folder, manifest.catalogue, {"sources": SOURCE} | stored_model)
        self.sources = self._catalogue.pop("sources")

    @functools.cached_property
    def model(self) -> Model:
        """Format 1 stored none, so there it is learned on first use."""
        return Model(**self._catalogue) if self._catalogue else Model.learn(self.index.lessons())

    def __len__(self) -> int:
        return self.manifest.standards

    @functools.cached_property
    def origins(self) -> dict[tuple[str, str], int]:
        """How many standards come from each satellite and product version."""
        counts: Counter[tuple[str, str]] = Counter()
        for satellite, version, standards in self.sources[["satellite", "product_version", "standards"]].tolist():
            counts[satellite.decode(errors="ignore"), version.decode(errors="ignore")] += standards
        return dict(sorted((+counts).items()))

    @property
    def mixture_warning(self) -> str | None:
        """What to tell the user if the standards come from several satellites or major versions."""
        if len({(satellite, version[:3]) for satellite, version in self.origins}) < 2:
            return None
        return f"the library mixes {' and '.join(map(' '.join, self.origins))}, whose calibration may differ"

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
                "satellite": source["satellite"].decode(errors="ignore"),
                "standards": int(source["standards"]),
            }
            for source in self.sources
        ]
        return {
            "id": manifest.id,
            "format_version": manifest.format_version,
            "updated": manifest.updated,
            "standards": manifest.standards,
            "standards_by_class": manifest.standards_by_class,
            "bytes": sum(part.size for part in manifest.parts),
            "product_versions": manifest.product_versions,
            "satellites": sorted({satellite for satellite, _ in self.origins}),
            "standards_by_origin": {" ".join(origin): count for origin, count in self.origins.items()},
            "warnings": list(filter(None, [self.mixture_warning])),
            "synthetic": manifest.synthetic,
            "intervals_calibrated": self.model.is_calibrated,
            "coefficients": asdict(manifest.coefficients),
            "sources": sources,
        }


def open_library(folder: str | os.PathLike[str], *, verify: bool = False) -> Library:
    """Open the library in `folder`, at once whatever its size. With `verify`, also read and checksum all of it."""
    folder = folder_to_read(folder)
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
