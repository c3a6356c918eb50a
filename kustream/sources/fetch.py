"""Download granules into a folder, to keep."""

import hashlib
from collections.abc import Iterator
from pathlib import Path
from typing import Literal, NamedTuple

from kustream.core.errors import GranuleError
from kustream.hdf5.container import open_regular
from kustream.sources.download import check_whole
from kustream.sources.entry import Entry
from kustream.sources.granules import Granules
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


def _is_there(path: Path, entry: Entry) -> bool:
    try:
        with open_regular(path) as file:
            check_whole(file)
        return (entry.size if entry.is_remote else entry.path.stat().st_size) in (None, path.stat().st_size)
    except (GranuleError, OSError):
        return False
