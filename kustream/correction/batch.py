"""Correct many granules into a folder or a bucket of products."""

import functools
import os
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from kustream.core.errors import GranuleError
from kustream.core.matching.matches import MatchSettings
from kustream.correction.existing import is_made_from, matching_attributes, remote_identity
from kustream.correction.pipeline import correct_granule, settings_attributes, warnings_of
from kustream.library_store.library import Library
from kustream.products.joined import SETTINGS
from kustream.products.product import encode_product
from kustream.products.storing import is_another_granule, product_name, stored_attributes
from kustream.sources.entry import Entry
from kustream.sources.granules import Granules
from kustream.sources.store import FolderStore, Store
from kustream.system.files import printable, remove_abandoned
from kustream.system.version import kustream_version


@dataclass(frozen=True)
class Written:
    name: str
    profiles: int
    matched: int
    bad_scans: int
    warnings: list[str]
    changed: list[str]
    """The settings in which it differs from the product that it replaces."""


@dataclass(frozen=True)
class Skipped:
    name: str


def correct_files(
    granules: Granules,
    library: Library,
    settings: MatchSettings,
    store: Store,
    *,
    jobs: int,
    skip_existing: bool = False,
) -> Iterator[tuple[Entry, Written | Skipped | GranuleError | None]]:
    """Each granule with its product or its error. A product is never overwritten by another of the same call."""
    owners: dict[str, Entry] = {}
    skipped = set()
    for entry in granules.entries:
        name = product_name(printable(entry.name))
        if (owner := owners.setdefault(name, entry)) != entry:
            yield (
                entry,
                GranuleError("bad_layout", f"its product {name} would overwrite that of {owner.address}; rename one"),
            )
        elif (
            skip_existing
            and entry.is_remote
            and matching_attributes(
                store, name, settings_attributes(library, settings) | {"granule_source": remote_identity(entry)}
            )
        ):
            skipped.add(entry)
            yield entry, Skipped(name)
    folder = store.folder if isinstance(store, FolderStore) else None
    if folder:
        folder.mkdir(parents=True, exist_ok=True)
        remove_abandoned(folder)
    _ = (
        kustream_version(),
        library.model,
        library.origins,
        library.provenance,
        library.srt_error_factors,
        library.content_id,
    )  # Looked up once here, not in every child.
    work = functools.partial(
        _correct_file, library=library, settings=settings, store=store, skip_existing=skip_existing
    )
    yield from granules.only(entry for entry in owners.values() if entry not in skipped).map(
        work, jobs=jobs, folder=folder
    )


def _correct_file(
    path: os.PathLike[str], entry: Entry, library: Library, settings: MatchSettings, store: Store, skip_existing: bool
) -> Written | Skipped:
    name = product_name(printable(entry.name))
    if (
        skip_existing
        and (old := matching_attributes(store, name, settings_attributes(library, settings)))
        and is_made_from(path, old)
    ):
        return Skipped(name)
    product = correct_granule(path, library, settings)
    matched, attributes = int(np.count_nonzero(product["match_flag"])), product.attributes
    attributes |= {"granule_source": remote_identity(entry)} if entry.is_remote else {}
    warnings = warnings_of(attributes)
    earlier = stored_attributes(store, name)
    changed = [key for key in SETTINGS if earlier.get(key, attributes[key]) != attributes[key]]
    if is_another_granule(earlier, attributes):
        warnings.append(f"its product replaces {name}, which was made from another granule of that name")
    store.put(name, encode_product(product))
    return Written(name, len(product), matched, attributes["bad_scans"], warnings, changed)
