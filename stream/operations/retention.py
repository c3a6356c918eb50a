"""Delete what kustream wrote, once it is too old or there is too much. Nothing in an inbox is ever deleted."""

import io
import re
import shutil
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from kustream.core.errors import ConfigError, KustreamError
from kustream.library_store.locations import mirror_of
from kustream.products.netcdf import open_netcdf
from kustream.products.product import product_name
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


def expired(files: Iterable[Stored], limit: LimitSection, is_ours: Callable[[Stored], bool]) -> Iterator[Stored]:
    """Oldest first. `is_ours` is asked only about those that would go; the others' files count for nothing."""
    files = sorted(files, key=lambda file: (file.modified, file.name))
    total, oldest_kept = sum(file.size for file in files), time.time() - limit.days * 86400 if limit.days else 0
    for file in files:
        if file.modified >= oldest_kept and not (limit.gb and total > limit.gb * 1e9):
            return
        total -= file.size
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
    for file in expired(
        (f for f in store.list() if f.name.endswith(PRODUCT_SUFFIX)), limit, lambda f: _is_our_product(store, f.name)
    ):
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


def _is_our_product(store: Store, name: str) -> bool:
    """By its content, and by having the name that we gave it: a copy that someone renamed is theirs."""
    with suppress(KustreamError, FileNotFoundError, KeyError), open_netcdf(io.BytesIO(store.get(name))) as (_, facts):
        return name in (
            product_name(facts["granule"], mark) for mark in ("", f".{facts.get('granule_digest', '')[:8]}")
        )
    return False
