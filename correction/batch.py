"""Correct many files into a folder of products."""

import functools
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from kustream.core.errors import GranuleError
from kustream.core.matching.matches import MatchSettings
from kustream.correction.pipeline import correct_granule, kustream_version, warnings_of
from kustream.correction.placing import holds_another
from kustream.formats.product import product_name
from kustream.library_store.library import Library
from kustream.sources.store import FolderStore
from kustream.system.files import printable, remove_abandoned
from kustream.system.isolation import map_isolated


@dataclass(frozen=True)
class Written:
    path: Path
    profiles: int
    matched: int
    bad_scans: int
    warnings: list[str]


def correct_files(
    paths: list[Path], library: Library, settings: MatchSettings, folder: Path, *, jobs: int
) -> Iterator[tuple[Path, Written | GranuleError]]:
    """Each file with its product or its error. A product is never overwritten by another of the same call."""
    owners: dict[str, Path] = {}
    for path in paths:
        name = product_name(printable(path.name))
        if (owner := owners.setdefault(name, path)) != path:
            yield path, GranuleError("bad_layout", f"its product {name} would overwrite that of {owner}; rename one")
    folder.mkdir(parents=True, exist_ok=True)
    remove_abandoned(folder)
    _ = kustream_version(), library.model, library.origins  # Looked up once here, not in every child.
    work = functools.partial(_correct_file, library=library, settings=settings, folder=folder)
    yield from map_isolated(work, owners.values(), jobs=jobs)


def _correct_file(path: Path, library: Library, settings: MatchSettings, folder: Path) -> Written:
    product = correct_granule(path, library, settings)
    matched, attributes = int(np.count_nonzero(product["match_flag"])), product.attributes
    warnings, name = warnings_of(attributes), product_name(attributes["granule"])
    if holds_another(FolderStore(folder), name, attributes):
        warnings.append(f"its product replaces {name}, which was made from another granule of that name")
    return Written(product.write(folder), len(product), matched, attributes["bad_scans"], warnings)
