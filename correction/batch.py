"""Correct many granules into a folder or a bucket of products."""

import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kustream.core.errors import GranuleError
from kustream.core.matching.matches import MatchSettings
from kustream.correction.pipeline import correct_granule, kustream_version, warnings_of
from kustream.correction.placing import holds_another
from kustream.formats.product import encode_product, product_name
from kustream.library_store.library import Library
from kustream.sources.granules import Granules
from kustream.sources.source import Entry
from kustream.sources.store import FolderStore, Store
from kustream.system.files import printable, remove_abandoned


@dataclass(frozen=True)
class Written:
    name: str
    profiles: int
    matched: int
    bad_scans: int
    warnings: list[str]


def correct_files(
    granules: Granules, library: Library, settings: MatchSettings, store: Store, *, jobs: int
) -> Iterator[tuple[Entry, Written | GranuleError | None]]:
    """Each granule with its product or its error. A product is never overwritten by another of the same call."""
    owners: dict[str, Entry] = {}
    for entry in granules.entries:
        name = product_name(printable(entry.name))
        if (owner := owners.setdefault(name, entry)) != entry:
            yield (
                entry,
                GranuleError("bad_layout", f"its product {name} would overwrite that of {owner.address}; rename one"),
            )
    folder = store.folder if isinstance(store, FolderStore) else None
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        remove_abandoned(folder)
    _ = kustream_version(), library.model, library.origins  # Looked up once here, not in every child.
    work = functools.partial(_correct_file, library=library, settings=settings, store=store)
    yield from granules.only(owners.values()).map(work, jobs=jobs, folder=folder)


def _correct_file(
    path: os.PathLike[str], entry: Entry, library: Library, settings: MatchSettings, store: Store
) -> Written:
    product = correct_granule(path, library, settings)
    matched, attributes = int(np.count_nonzero(product["match_flag"])), product.attributes
    warnings, name = warnings_of(attributes), product_name(attributes["granule"])
    if holds_another(store, name, attributes):
        warnings.append(f"its product replaces {name}, which was made from another granule of that name")
    store.put(name, encode_product(product))
    return Written(name, len(product), matched, attributes["bad_scans"], warnings)
