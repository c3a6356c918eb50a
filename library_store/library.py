"""An open library of standards."""

import functools
import hashlib
import os
from collections import Counter
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from kustream.core import clutter, srt_error
from kustream.core.arrays import Array
from kustream.core.attenuation import Coefficients
from kustream.core.errors import LibraryError
from kustream.core.matching import intervals, local_fit
from kustream.core.matching.model import Model
from kustream.legacy.libraries import stores_model, stores_srt_errors
from kustream.library_store.coverage import (
    coverage_warnings,
    describe,
    describe_srt_error,
    measure_coverage,
    size_warning,
)
from kustream.library_store.index import Index
from kustream.library_store.locations import folder_to_read
from kustream.library_store.manifest import Manifest, read_manifest
from kustream.library_store.parts import map_part, verify_part
from kustream.library_store.suitability import Provenance, major_version
from kustream.system.display import html_card

MODEL_ARRAYS: dict[str, Any] = {
    "lines": local_fit.LINE,
    "spreads": intervals.SPREAD,
    "zeta_range": "<f8",
    "continuations": clutter.CONTINUATION,
    "storms": "<i8",
}
"""How the catalogue stores a `Model`."""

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

_SOURCES_SHOWN = 50


def identify(coefficients: Coefficients, digests: Array) -> str:
    """A library's id, from the digests of its sources."""
    laws = [(*law.alpha, law.beta) for law in vars(coefficients).values()]
    return hashlib.sha256(np.array(laws, "<f8").tobytes() + digests.tobytes()).hexdigest()[:16]


class Library:
    """A memory-mapped library of ocean profiles, the standards. Get one from `open_library`; `len()` counts them.

    It stays as it was opened, whatever is published in its folder later. Its arguments and attributes are private.

    Example:
        >>> library = kustream.open_library("library")
        >>> len(library) == library.info()["standards"]
        True
    """

    def __init__(self, folder: Path, manifest: Manifest) -> None:
        self.folder, self.manifest = folder, manifest
        self.index = Index.open(folder, manifest.segments)
        stored_model = MODEL_ARRAYS if stores_model(manifest.format_version) else {}
        stored_errors = {"srt_errors": "<i8"} if stores_srt_errors(manifest.format_version) else {}
        self._catalogue = map_part(folder, manifest.catalogue, {"sources": SOURCE} | stored_model | stored_errors)
        self.sources = self._catalogue.pop("sources")
        self.srt_errors = self._catalogue.pop("srt_errors", np.zeros(srt_error.COUNTS_SHAPE, np.int64))

    @functools.cached_property
    def srt_error_factors(self) -> Array:
        """SRT's real error over its stated deviation, by surface and incidence angle."""
        return srt_error.error_factors(self.srt_errors)

    @functools.cached_property
    def model(self) -> Model:
        """What was learned from the standards."""
        return Model(**self._catalogue) if self._catalogue else Model.learn(self.index.training_set())

    def __len__(self) -> int:
        return self.manifest.standards

    def __reduce__(self) -> tuple[Any, ...]:
        """Another process maps the same files."""
        return Library, (self.folder, self.manifest)

    def __repr__(self) -> str:
        return (
            f"<kustream.Library in {self.folder}"
            + "".join(f"\n  {name:<10} {text}" for name, text in describe(self.info()))
            + ">"
        )

    def _repr_html_(self) -> str:
        facts = self.info()
        rows = [(source["name"], f"{source['standards']:,} standards") for source in facts["sources"][:_SOURCES_SHOWN]]
        title = "Granules" if len(rows) == len(facts["sources"]) else f"The first {len(rows)} granules"
        return html_card(f"kustream.Library in {self.folder}", describe(facts), title, rows)

    @functools.cached_property
    def content_id(self) -> str:
        """Like the manifest's id, but the same in whatever order the granules were given."""
        return identify(self.manifest.coefficients, np.sort(self.sources["digest"][self.sources["standards"] > 0]))

    @functools.cached_property
    def coverage(self) -> dict[str, Any]:
        return measure_coverage(self.index)

    @functools.cached_property
    def origins(self) -> dict[tuple[str, str], int]:
        """How many standards come from each satellite and product version."""
        counts: Counter[tuple[str, str]] = Counter()
        for satellite, version, standards in self.sources[["satellite", "product_version", "standards"]].tolist():
            counts[satellite.decode(errors="ignore"), version.decode(errors="ignore")] += standards
        return dict(sorted((+counts).items()))

    @functools.cached_property
    def provenance(self) -> Provenance:
        return Provenance.of(self.sources)

    @property
    def size_warning(self) -> str | None:
        """What to tell the user of a correction if `info` would call the library too small."""
        warning = size_warning(len(self))
        return warning and f"the library is {warning}"

    @property
    def mixture_warning(self) -> str | None:
        """What to tell the user if the standards come from several satellites or major versions."""
        if len({(satellite, major_version(version)) for satellite, version in self.origins}) < 2:
            return None
        return f"the library mixes {' and '.join(map(' '.join, self.origins))}, whose calibration may differ"

    def verify(self) -> None:
        """Read every file and compare its checksum.

        Raises:
            LibraryError: A file is missing or damaged.

        Example:
            >>> kustream.open_library("library").verify()
        """
        for part in self.manifest.parts:
            verify_part(self.folder, part)

    def info(self) -> dict[str, Any]:
        """What `kustream library info --json` prints: its size, sources, coverage (PIA in dB) and warnings.

        Example:
            >>> sorted(kustream.open_library("library").info()["coverage"]["pia_db"])
            ['greatest', 'least', 'median', 'percentile_99']
        """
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
            "warnings": [
                *filter(None, [self.mixture_warning]),
                *coverage_warnings(manifest.standards_by_class, self.coverage),
            ],
            "coverage": self.coverage,
            "synthetic": manifest.synthetic,
            "intervals_calibrated": self.model.is_calibrated,
            "srt_error": describe_srt_error(self.srt_errors),
            "coefficients": asdict(manifest.coefficients),
            "sources": sources,
        }


def open_library(folder: str | os.PathLike[str], *, verify: bool = False) -> Library:
    """Open a library, at once whatever its size.

    Args:
        folder: Its folder; or ``"s3://bucket/prefix"``, which is first copied to this machine's cache.
        verify: Also read all of it, and compare its checksums.

    Raises:
        LibraryError: There is no library, or it is damaged, or from a newer release.
        SourceError: The bucket cannot be reached.

    Example:
        >>> library = kustream.open_library("library", verify=True)
        >>> product = kustream.correct("granule.HDF5", library)
    """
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
