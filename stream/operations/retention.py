"""Delete what kustream wrote, once it is too old or there is too much. Nothing in an inbox is ever deleted."""

import io
import math
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kustream.core.errors import ConfigError, KustreamError
from kustream.granules.names import start_in_name
from kustream.library_store.locations import mirror_of
from kustream.products.netcdf import open_netcdf
from kustream.products.storing import product_name
from kustream.sources.connect import open_store
from kustream.sources.store import FolderStore, Store, Stored
from kustream.stream.config.config import Config, LimitSection
from kustream.system.files import PRODUCT_SUFFIX, abandoned

_COPY_OF_A_LIBRARY = re.compile(r"library-[0-9a-f]{16}")


class Pruned(NamedTuple):
    kind: str
    """products, downloads or state."""
    what: str
    number: int = 1
    size: int = 0
    """In bytes, where known."""


class _ProductFacts(NamedTuple):
    is_ours: bool
    """By its content, and by having the name that we gave it: a copy that someone renamed is theirs."""
    observed: float | None
    """Unix time of its first scan."""


_known_products: dict[tuple[str, Stored], _ProductFacts] = {}
_MOST_KNOWN_PRODUCTS = 100_000


def expired(
    files: Iterable[Stored],
    limit: LimitSection,
    is_ours: Callable[[Stored], bool],
    observed: Callable[[Stored], float] = lambda file: file.modified,
) -> Iterator[Stored]:
    """Those written more than `limit.days` ago, and then those `observed` first, until the rest fits in `limit.gb`.

    `is_ours` is asked only about those that would go. A file that fails it stays, and its size no longer counts.
    """
    oldest_kept, kept = time.time() - limit.days * 86400 if limit.days else -math.inf, []
    for file in sorted(files, key=lambda file: (file.modified, file.name)):
        if file.modified >= oldest_kept:
            kept.append(file)
        elif is_ours(file):
            yield file
    excess = sum(file.size for file in kept) - (limit.gb or math.inf) * 1e9
    for file in sorted(kept, key=observed) if excess > 0 else ():
        if excess <= 0:
            return
        excess -= file.size
        if is_ours(file):
            yield file


def prune_products(config: Config, *, dry_run: bool) -> Iterator[Pruned]:
    limit = config.retention.products
    if config.products is None or not (limit.days or limit.gb):
        yield from _prune_abandoned(config, config.products, "products", dry_run)
        return
    if _is_in_inbox(config, config.products):
        raise ConfigError("`retention.products` is not applied, because `products` lies in the inbox or the source")
    yield from _prune_abandoned(config, config.products, "products", dry_run)
    store = open_store(config.products)
    files = [file for file in store.list() if file.name.endswith(PRODUCT_SUFFIX)]
    for file in expired(files, limit, lambda file: _facts(store, file).is_ours, lambda file: _observed(store, file)):
        if not dry_run:
            store.delete(file.name)
        yield Pruned("products", f"{store.address}/{file.name}", size=file.size)


def prune_downloads(config: Config, *, dry_run: bool) -> Iterator[Pruned]:
    """A granule is deleted as soon as it is used.

    That leaves what a crash left, and copies of libraries no longer in use.
    """
    yield from _prune_abandoned(config, config.download_folder, "downloads", dry_run)
    if not (cache := config.cache_folder) or not cache.is_dir() or _is_in_inbox(config, cache):
        return
    in_use = mirror_of(config.library, cache).folder if isinstance(config.library, str) else None
    copies = []
    for folder in cache.iterdir():
        if _COPY_OF_A_LIBRARY.fullmatch(folder.name) and (folder / ".mirror.lock").exists() and not folder.is_symlink():
            files = FolderStore(folder).list()
            modified = time.time() if folder == in_use else max(file.modified for file in files)
            copies.append(Stored(folder.name, sum(file.size for file in files), modified))
    for copy in expired(copies, config.retention.downloads, lambda copy: cache / copy.name != in_use):
        if not dry_run:
            shutil.rmtree(cache / copy.name)
        yield Pruned("downloads", str(cache / copy.name), size=copy.size)


def _prune_abandoned(config: Config, folder: Path | str | None, kind: str, dry_run: bool) -> Iterator[Pruned]:
    if isinstance(folder, Path) and not _is_in_inbox(config, folder):
        for path, size in abandoned(folder):
            if not dry_run:
                path.unlink(missing_ok=True)
            yield Pruned(kind, str(path), size=size)


def _is_in_inbox(config: Config, location: Path | str) -> bool:
    if isinstance(location, str):
        return f"{location}/".startswith(f"{config.source}/")
    return bool(config.inbox and location.resolve().is_relative_to(config.inbox.resolve()))


def _observed(store: Store, file: Stored) -> float:
    """Unix time: the start in its name, or else its first scan, or else when it was written.

    Other people's files come first, so that they take no room from ours.
    """
    if start := start_in_name(file.name):
        return start.timestamp()
    facts = _facts(store, file)
    return (facts.observed or file.modified) if facts.is_ours else -math.inf


def _facts(store: Store, file: Stored) -> _ProductFacts:
    """Each file is read once in a service's life, not at every pass."""
    if (store.address, file) not in _known_products:
        if len(_known_products) >= _MOST_KNOWN_PRODUCTS:
            _known_products.clear()
        _known_products[store.address, file] = _read_facts(store, file.name)
    return _known_products[store.address, file]


def _read_facts(store: Store, name: str) -> _ProductFacts:
    try:
        content = store.get(name)  # If the store is down, this pass ends, and nothing wrong is remembered.
    except FileNotFoundError:
        return _ProductFacts(False, None)
    with suppress(KustreamError, KeyError), open_netcdf(io.BytesIO(content)) as (_, attributes):
        marks = ("", f".{attributes.get('granule_digest', '')[:8]}")
        is_ours = name in (product_name(attributes["granule"], mark) for mark in marks)
        scan_ms = attributes.get("first_scan_time", attributes.get("last_scan_time", -1))
        return _ProductFacts(is_ours, scan_ms / 1000 if scan_ms >= 0 else None)
    return _ProductFacts(False, None)
