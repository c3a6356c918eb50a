"""Download granules into a folder, to keep."""

import hashlib
import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, Literal, NamedTuple

from kustream.core.errors import ConfigError, GranuleError
from kustream.hdf5.container import open_regular
from kustream.hdf5.holes import check_for_holes
from kustream.sources.copies import is_copy_of, record_revision
from kustream.sources.download import check_whole
from kustream.sources.entry import Entry
from kustream.sources.granules import Granules
from kustream.sources.inputs import needs_listing, resolve
from kustream.system.files import printable
from kustream.system.isolation import available_cores, map_isolated


class Fetched(NamedTuple):
    entry: Entry
    outcome: Literal["fetched", "present", "left out", "failed"]
    path: Path
    error: GranuleError | None = None
    warning: str | None = None


def fetch_granules(granules: Granules, folder: Path) -> Iterator[Fetched]:
    """What became of each. One that is already there, whole and the same as its source, is not downloaded again."""
    owners: dict[str, Entry] = {}
    targets = {}
    for entry in granules.entries:
        is_first = owners.setdefault(entry.name, entry) == entry
        subfolder = "" if is_first else hashlib.sha256(ascii(entry.address).encode()).hexdigest()[:8]
        targets[entry] = folder / subfolder / entry.name
    existing = [(path, entry) for entry, path in targets.items() if os.path.isfile(path)]
    different = set()
    for (path, entry), is_same in map_isolated(_is_copy, existing, jobs=available_cores()):
        if is_same is True:
            yield Fetched(entry, "present", targets.pop(entry))
        elif is_same is False:
            different.add(path)
    folder.mkdir(parents=True, exist_ok=True)
    prefetch = granules.prefetch(list(targets), folder)
    for entry, outcome in prefetch.map(_check_download, jobs=available_cores(), keep_as=targets):
        path = targets[entry]
        if isinstance(outcome, GranuleError):
            yield Fetched(entry, "failed", path, outcome)
        elif outcome:
            record_revision(path, entry)
            warning = f"{path} differed from its source, and was replaced" if path in different else None
            yield Fetched(entry, "fetched", path, warning=warning)
        else:
            yield Fetched(entry, "left out", path)


def _is_copy(task: tuple[Path, Entry]) -> bool:
    """Raises `GranuleError` if the file is not whole."""
    path, entry = task
    with open_regular(path) as file:
        check_whole(file)
    check_for_holes(path)
    return is_copy_of(path, entry)


def _check_download(path: os.PathLike[str], entry: Entry) -> bool:
    """A source's own file may have a hole."""
    check_for_holes(path)
    return True


@contextmanager
def granule_file(given: Any, name: str) -> Iterator[Any]:
    """The file of one granule, for as long as it is needed. If several are given, it is the one called `name`.

    What is no location, such as an open file or None, comes back as it is.
    """
    if not isinstance(given, str | os.PathLike | list | tuple):
        yield given
    elif isinstance(given, str | os.PathLike) and not needs_listing(given):
        yield resolve(given)
    elif (granules := _only_one(Granules.find(given).required(), name)).entries[0].is_remote:
        with tempfile.TemporaryDirectory(prefix="kustream-") as folder:
            (fetched,) = fetch_granules(granules, Path(folder))
            if fetched.error:
                raise fetched.error
            yield fetched.path
    else:
        yield granules.entries[0].path


def _only_one(granules: Granules, name: str) -> Granules:
    named = [entry for entry in granules.entries if printable(entry.name) == name or len(granules) == 1]
    if len(named) != 1:
        where = ", ".join(source.address for source in granules.sources)
        count = f"{len(granules):,} granules, of which {len(named) or 'none'} {'are' if named else 'is'} called {name}"
        raise ConfigError(f"found {count}; name the product's own among {printable(where, 200)}")
    return granules.only(named)
