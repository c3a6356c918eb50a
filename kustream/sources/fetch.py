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
from kustream.sources.download import check_whole
from kustream.sources.entry import Entry
from kustream.sources.granules import Granules
from kustream.sources.inputs import needs_listing, resolve
from kustream.system.files import printable
from kustream.system.isolation import available_cores


class Fetched(NamedTuple):
    entry: Entry
    outcome: Literal["fetched", "present", "left out", "failed"]
    path: Path
    error: GranuleError | None = None


def fetch_granules(granules: Granules, folder: Path) -> Iterator[Fetched]:
    """What became of each. One that is already there and whole is not downloaded again."""
    owners: dict[str, Entry] = {}
    targets = {}
    for entry in granules.entries:
        is_first = owners.setdefault(entry.name, entry) == entry
        subfolder = "" if is_first else hashlib.sha256(ascii(entry.address).encode()).hexdigest()[:8]
        target = folder / subfolder / entry.name
        if _is_there(target, entry):
            yield Fetched(entry, "present", target)
        else:
            targets[entry] = target
    folder.mkdir(parents=True, exist_ok=True)
    for entry, outcome in granules.prefetch(list(targets), folder).map(None, jobs=available_cores(), keep_as=targets):
        if isinstance(outcome, GranuleError):
            yield Fetched(entry, "failed", targets[entry], outcome)
        else:
            yield Fetched(entry, "fetched" if outcome else "left out", targets[entry])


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


def _is_there(path: Path, entry: Entry) -> bool:
    try:
        with open_regular(path) as file:
            check_whole(file)
        return (entry.size if entry.is_remote else entry.path.stat().st_size) in (None, path.stat().st_size)
    except (GranuleError, OSError):
        return False
